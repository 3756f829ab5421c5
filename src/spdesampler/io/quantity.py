"""Which columns hold the permeability, and how they become an array for `Darcy`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from ..formats.columns import Name, Role
from .header import Header

CHOOSE = "Choose with column= (--permeability-column on the command line)."

_ANY_QUANTITY = {"estimate", "simulatedvalue", "simulation", "realization", "realisation", "data"}
_NOT_VALUES = (Role.COORDINATE, Role.GEOGRAPHIC, Role.INDEX, Role.ROW_OR_COLUMN, Role.CELL)


def value_columns(header: Header) -> list[int]:
    """The columns of numbers that do not say where a row belongs."""
    return [c for c in header.numeric if header[c].role not in (*_NOT_VALUES, Role.LABEL)]


def permeability_columns(header: Header, axes: str) -> list[int]:
    """One column, one for each axis, or the d × d of a tensor, row by row.

    `axes` are the file's names for the mesh's axes: "xy", "xyz", or "xz" on a vertical section.
    """
    named = header.having(Role.PERMEABILITY)
    # A table often has both k and its logarithm.
    named = [c for c in named if not header[c].logarithm] or named
    found: dict[str, list[int]] = {}
    for column in named:
        found.setdefault("".join(sorted(header[column].axis)), []).append(column)
    if "" in found and "x" not in found and found.keys() & {"y", "z"}:
        # MODFLOW's K, K22 and K33.
        found["h" if "y" not in found and len(axes) == 3 else "x"] = found.pop("")
    if found.keys() - {""}:
        return _components(header, found, axes)
    generic = [c for c in header.having(Role.VALUE) if header[c].stem not in ("theta", "θ")]
    generic += [c for c in header.numeric if header[c].stem in _ANY_QUANTITY]
    if len(columns := named or generic) == 1:
        return columns
    if columns:
        raise header.unclear(f"{header.quoted(columns)} could each be the permeability. {CHOOSE}")
    raise header.unclear(f"{_advice(axes)} None of these names is known as permeability.")


def _advice(axes: str) -> str:
    components = ", ".join("k" + axis for axis in axes)
    return f"Name them k, or {components}; or c{CHOOSE[1:]}"


def _components(header: Header, found: dict[str, list[int]], axes: str) -> list[int]:
    def columns(keys: Sequence[str]) -> list[int]:
        return [header.only(found[key]) for key in keys]

    mixed = [a + b for a in axes for b in axes if a < b]
    if found.keys() >= set(axes):
        if not found.keys() & set(mixed):
            return columns(axes)
        if found.keys() >= set(mixed):
            return [_entry(header, found, a, b) for a in axes for b in axes]
    elif len(axes) == 3 and found.keys() in ({"h", "v"}, {"h", "z"}):
        return columns(["h", "h", "v" if "v" in found else "z"])
    elif axes == "xz" and found.keys() == {"h", "v"}:
        return columns("hv")
    elif found.keys() - {""} in ({"x"}, {"h"}):
        return columns(["" if "" in found else min(found)])
    raise header.unclear(f"They do not give every component on this mesh. {_advice(axes)}")


def _entry(header: Header, found: dict[str, list[int]], a: str, b: str) -> int:
    """A tensor's entry; kxy stands in for kyx if that is absent."""
    columns = found["".join(sorted({a, b}))]
    return header.only([c for c in columns if header[c].axis == a + b] or columns)


def undo_logarithm(values: np.ndarray, name: Name, header: Header) -> np.ndarray:
    """The permeability, from a column that may hold its logarithm."""
    if name.logarithm == "log":
        raise InputError(
            f"{header.file}: the {header.noun} {name} is a logarithm, but its base could be e or "
            "10. Rename it ln_k or log10_k."
        )
    with np.errstate(over="ignore"):
        if name.logarithm:
            return np.exp(values) if name.logarithm == "ln" else 10.0**values
    return values


def assembled(values: np.ndarray, dimension: int) -> np.ndarray:
    """(n, 1), (n, d) or (n, d²) as (n,), (n, d) or (n, d, d)."""
    if values.shape[1] == dimension**2:
        return values.reshape(-1, dimension, dimension)
    return values[:, 0] if values.shape[1] == 1 else values
