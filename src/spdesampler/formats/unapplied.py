"""Keywords that change a simulator's flow beyond what the permeability says."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Sequence

import numpy as np

from ..errors import InputError
from .grdecl import ALIASES, OPERATIONS, Keyword
from .properties import MULTIPLIERS, cell_arrays

_PREFIXES = ("MULTX", "MULTY", "MULTZ", "MULTR", "MULTTHT", "TRANX", "TRANY", "TRANZ", "PERM")
_NAMES = {"NTG", "MULTFLT", "NNC", "EDITNNC", "EDITNNCR", "AQUNUM", "AQUCON", "COARSEN"}
_NAMES |= {"DUALPORO", "DUALPERM", "HMMULTX", "HMMULTY", "HMMULTZ", "HMMULTFT", "PINCHXY"}
_HARMLESS = {"PERMX", "PERMY", "PERMZ", "PERMAVE", "PERMFACT", "MULTREGP", "MULTREAL"}
_EDITS = OPERATIONS | {"EQUALREG", "MULTIREG", "ADDREG", "OPERATE", "OPERATER", "COPYREG"}


def unapplied(
    keywords: Sequence[Keyword], dimensions: tuple[int, int, int], applied: Collection[str] = ()
) -> list[str]:
    """Those of the file's keywords that are not `applied`. Multipliers of 1 are left out."""
    names = {keyword.name for keyword in keywords if keyword.records or "DUAL" in keyword.name}
    for keyword in keywords:
        if keyword.name in _EDITS:
            names.update(r.items(2)[keyword.name.startswith("COPY")] or "" for r in keyword.records)
    names = {name for name in names if name in _NAMES or name.startswith(_PREFIXES)}
    names -= _HARMLESS | set(applied) | set(ALIASES)
    for name in names & {"NTG", *MULTIPLIERS}:
        with contextlib.suppress(InputError, KeyError):
            if np.isin(cell_arrays(keywords, [name], dimensions)[name], _idle(name)).all():
                names.remove(name)
    return sorted(names)


def _idle(name: str) -> tuple[int, ...]:
    """The values that leave the flow alone. A cell whose NTG is 0 is removed anyway."""
    return (0, 1) if name == "NTG" else (1,)
