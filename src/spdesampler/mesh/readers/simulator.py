"""The grids of reservoir simulators."""

from __future__ import annotations

import re
from pathlib import Path

from ...errors import InputError
from ...formats import binary, grdecl
from ..data import MeshData
from .streams import content_of

_FIRST_KEYWORDS = re.compile(
    rb"^[ \t]*(RUNSPEC|SPECGRID|DIMENS|COORD|ZCORN|MAPAXES|GRIDUNIT|INCLUDE)(\s|$)",
    re.IGNORECASE | re.MULTILINE,
)


def recognizes(file: Path) -> bool:
    """Whether the file's name, or else its first keywords, are those of a simulator's grid."""
    if {suffix.lower() for suffix in file.suffixes[-2:]} & set(grdecl.SUFFIXES):
        return True
    try:
        head = content_of(file, 2**16)
        if binary.recognizes(file):
            return True
    except InputError:
        return False
    return bool(_FIRST_KEYWORDS.search(head.replace(b"\0", b"").replace(b"\r", b"\n")))


def read(file: Path, coordinates: str | None) -> MeshData:
    from .cornerpoint import read_cornerpoint

    grid = read_cornerpoint(file, on_map=coordinates == "map")
    return MeshData(
        grid.vertices,
        grid.cells,
        boundary=grid.boundary,
        boundary_attributes=grid.boundary_attributes,
        dimension=3,
        cartesian=(grid.dimensions, grid.indices),
        seams=grid.seams,
        mirrored=grid.mirrored,
        flow_keywords=grid.flow_keywords,
        unapplied_map="MAPAXES" if grid.has_map and coordinates is None else None,
    )
