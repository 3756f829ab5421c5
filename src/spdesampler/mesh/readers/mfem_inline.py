"""MFEM's inline format, a few lines that describe a box of any size."""

from __future__ import annotations

import math
import re

from ...errors import InputError
from ..data import require_cells, unsupported

# The dimension, and the cells into which each small box is cut.
_TYPES = {"quad": (2, 1), "tri": (2, 2), "hex": (3, 1), "wedge": (3, 2), "tet": (3, 6)}


def checked(content: bytes) -> bytes:
    """The description as MFEM wants it, if the mesh can be made."""
    text = re.sub(r"#.*", "", content.decode(errors="replace"))
    settings = dict(re.findall(r"(\w+)\s*=\s*([^\s;]+)", text))
    kind = settings.get("type", "")
    if kind in ("segment", "pyramid"):
        raise unsupported("1D" if kind == "segment" else "pyramids")
    if kind not in _TYPES:
        raise InputError(f"The inline mesh needs type = one of {', '.join(_TYPES)}, not {kind!r}.")
    dimension, parts = _TYPES[kind]
    axes = "xyz"[:dimension]
    counts = {f"n{axis}": int(_positive(settings, f"n{axis}", whole=True)) for axis in axes}
    lengths = {f"s{axis}": _positive(settings, f"s{axis}", whole=False) for axis in axes}
    require_cells(parts * math.prod(counts.values()))
    lines = [f"{name} = {value}\n" for name, value in {"type": kind, **counts, **lengths}.items()]
    return "".join(["MFEM INLINE mesh v1.0\n", *lines]).encode()


def _positive(settings: dict[str, str], name: str, whole: bool) -> float:
    try:
        value = float(settings.get(name, ""))
    except ValueError:
        value = 0.0
    if not 0 < value < 1e100 or (whole and not value.is_integer()):
        found = f"is {settings[name][:30]!r}" if name in settings else "is missing"
        raise InputError(
            f"{name} {found}, but the inline mesh needs a positive {'whole ' * whole}number there."
        )
    return value
