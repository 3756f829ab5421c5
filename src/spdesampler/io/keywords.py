"""Cell values from GRDECL keywords."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..formats import grdecl
from ..formats.vocabulary import ROCK, UNREAD
from ..mesh.deck import DeckGrid, logical_grid

if TYPE_CHECKING:
    from ..mesh import Mesh

__all__ = ["logical_grid", "named", "permeability"]


def permeability(source: list[grdecl.Keyword], mesh: Mesh, file: Path) -> np.ndarray:
    """(n,) or (n, d), with 0 in the cells that a simulator would remove."""
    grid = DeckGrid(source, mesh, file)
    values = grid.permeability()
    grid.warn_of_unapplied("the flow uses permeability alone, and not", [])
    return values


def named(source: list[grdecl.Keyword], mesh: Mesh, name: str, file: Path) -> np.ndarray:
    name = grdecl.ALIASES.get(name, name)
    if source and source[-1].name == UNREAD and name not in ROCK:
        raise InputError(source[-1].record.text)
    arrays = DeckGrid(source, mesh, file).arrays([name], np.ones(mesh.n_cells, bool))
    if not arrays:
        present = ", ".join(list(dict.fromkeys(k.name[:20] for k in source))[:30]) or "none"
        raise InputError(f"{file} does not define {name}. Its keywords are: {present}.")
    return arrays[name]
