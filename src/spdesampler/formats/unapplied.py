"""Keywords that change a simulator's flow beyond what we take from the deck."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Sequence

import numpy as np

from ..errors import InputError
from .edits import edits, targets
from .multipliers import fault_factors
from .pillars import is_block_centred, pinch_options
from .properties import cell_arrays
from .records import Keyword
from .vocabulary import (
    CHANGE_THE_FLOW,
    EDITS,
    MULTIPLIERS,
    NEXT_FILE,
    SECTIONS,
    UNDERSTOOD,
    WITHOUT_EFFECT,
)

_PREFIXES = ("MULTX", "MULTY", "MULTZ", "TRANX", "TRANY", "TRANZ", "PERM")
_WITHOUT_RECORDS = ("DUALPORO", "DUALPERM", "RADIAL", "SPIDER")


def unapplied(
    keywords: Sequence[Keyword], dimensions: tuple[int, int, int], applied: Collection[str] = ()
) -> list[str]:
    """Those of the file's keywords that are not `applied`. Multipliers of 1 are left out."""
    present = {keyword.name for keyword in keywords}
    names = {k.name for k in keywords if k.records or k.name in _WITHOUT_RECORDS}
    names |= {name for k in keywords if k.name in EDITS for _, name in targets(k)}
    names = {name for name in names if name in CHANGE_THE_FLOW or name.startswith(_PREFIXES)}
    names -= WITHOUT_EFFECT | {"PERMX", "PERMY", "PERMZ", *applied}
    for name in names & {"NTG", "MULTFLT", *MULTIPLIERS}:
        with contextlib.suppress(InputError, KeyError):
            if _is_idle(keywords, name, dimensions):
                names.remove(name)
    if {"NONNC", "ZCORN"} <= present and not is_block_centred(keywords):
        names.add("NONNC")
    if (pinch := pinch_options(keywords)) and pinch.through_all:
        names.add("ALL in item 4 of PINCH")
    return sorted(names)


def unknown(keywords: Sequence[Keyword]) -> list[Keyword]:
    """The keywords of a deck's GRID and EDIT sections whose effect we cannot tell.

    Outside a deck there are none: an export may have properties of any name.
    """
    sources = {edit.source for keyword in keywords for edit in edits(keyword)}
    found: dict[str, Keyword] = {}
    inside = False
    for keyword in keywords:
        name = keyword.name
        if name in SECTIONS or name == NEXT_FILE:
            inside = name in ("GRID", "EDIT")
        if inside and keyword.line and keyword.records:
            harmless = name in UNDERSTOOD or name in sources or name.startswith(("RPT", "FIP"))
            if not harmless and not name.startswith(_PREFIXES):
                found.setdefault(name, keyword)
    return list(found.values())


def _is_idle(keywords: Sequence[Keyword], name: str, dimensions: tuple[int, int, int]) -> bool:
    if name == "MULTFLT":
        return not fault_factors(keywords)
    # A cell whose NTG is 0 is removed anyway.
    idle = (0, 1) if name == "NTG" else (1,)
    return bool(np.isin(cell_arrays(keywords, [name], dimensions)[name], idle).all())
