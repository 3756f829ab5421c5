"""Cell values from files. Each rank reads for itself; nothing here communicates."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from .. import checks
from ..errors import InputError
from ..formats import binary, grdecl
from ..formats.columns import Role, heads_a_table, plain, understand
from ..formats.missing import is_missing_code, stray_codes
from ..formats.raster import Raster
from ..formats.table import Table
from ..formats.text import existing_file, read_text
from ..mesh import Mesh
from ..mesh.readers import is_mesh_file
from ..parallel import warn
from . import keywords, tables
from .arrays import from_raster, on_cells
from .files import load_array, parse_text
from .mesh_files import CellArrays

_MISSING = "has a code for a missing value, which must be filled in"


def read_permeability(
    path: str | os.PathLike[str], mesh: Mesh, column: str | Sequence[str] | None = None
) -> np.ndarray:
    """Permeability for `Darcy`, for each cell of the mesh's domain.

    Parameters
    ----------
    path
        GRDECL keywords, a table, a GSLIB file, an ESRI raster, a NumPy array, or a mesh file with
        cell data. A table's coordinates, indices or cell numbers put its rows in place.
    mesh
        The mesh that the values belong to.
    column
        The name of the column, keyword or array to read, or one name for each axis. By default
        they are found by their names, and a warning tells which others were left out. A column
        named as a logarithm, such as ``ln_k`` or ``log10_k``, is converted to permeability.

    Returns
    -------
    numpy.ndarray
        Shape (n,); (n, d) with a value for each axis; or (n, d, d) for tensors. 0 is a barrier.

    Raises
    ------
    InputError
        If the file does not fit the mesh, can be read in two ways, or has a value that is
        negative or missing.

    Examples
    --------
    >>> path = Path("rock.csv")
    >>> _ = path.write_text("x,y,sand,clay\\n15,5,200,2\\n5,5,100,1\\n")
    >>> spde.io.read_permeability(path, spde.Mesh.box((20, 10), (2, 1)), column="sand").tolist()
    [100.0, 200.0]
    """
    file, wanted = existing_file(path), _wanted(column, mesh.dimension)

    def known(name: str) -> bool:
        chosen = plain(name) in map(plain, wanted)
        return chosen or heads_a_table(name) or understand(name).role is Role.OTHER

    source = _open(file, mesh, known, pairs=mesh.dimension == 2)
    if isinstance(source, Table):
        values = tables.permeability(source, mesh, wanted)
    elif isinstance(source, CellArrays):
        values = source.permeability(wanted)
    elif isinstance(source, list) and wanted:
        values = _chosen_keywords(source, mesh, wanted, file)
    elif isinstance(source, list):
        values = keywords.permeability(source, mesh, file)
    elif wanted:
        raise InputError(f"{file} has no names in it, so no column is called {wanted[0]!r}.")
    elif isinstance(source, Raster):
        values = from_raster(source, mesh, file)
    else:
        values = on_cells(source, mesh, file, components=True)
    return _checked_permeability(values, file)


def read_property(path: str | os.PathLike[str], mesh: Mesh, keyword: str) -> np.ndarray:
    """One value for each cell of the mesh's domain, as it is written.

    Parameters
    ----------
    path
        A file in one of the formats of `read_permeability`.
    mesh
        The mesh that the values belong to.
    keyword
        The name of the GRDECL keyword, the column or the array. It is not needed to find the
        values of a file that has no names, such as a raster.

    Returns
    -------
    numpy.ndarray
        Shape (n,).

    Raises
    ------
    InputError
        If the file does not fit the mesh, has no such name, or lacks a cell's value.

    Examples
    --------
    >>> path = Path("rock.csv")
    >>> _ = path.write_text("cell,poro\\n2,0.3\\n1,0.1\\n")
    >>> spde.io.read_property(path, spde.Mesh.box((20, 10), (2, 1)), "PORO").tolist()
    [0.1, 0.3]
    """
    if not isinstance(keyword, str) or not keyword.strip():
        raise InputError(f"keyword must be a name such as 'PORO', not {keyword!r}.")
    file = existing_file(path)

    def known(name: str) -> bool:
        if plain(name) == plain(keyword):
            return True
        return heads_a_table(name) and understand(name).role is not Role.VALUE

    source = _open(file, mesh, known, pairs=False)
    if isinstance(source, Table):
        values = tables.named(source, mesh, keyword)
    elif isinstance(source, CellArrays):
        values = source.named(keyword)
    elif isinstance(source, list):
        return keywords.named(source, mesh, keyword.strip().upper(), file)
    elif isinstance(source, Raster):
        values = from_raster(source, mesh, file)
    else:
        values = on_cells(source, mesh, file, components=False)
    values = checks.finite(f"The array in {file}", values)
    _refuse(stray_codes(values), values, f"{file} {_MISSING}")
    return values


def _wanted(column: str | Sequence[str] | None, dimension: int) -> list[str]:
    if column is None:
        return []
    names = list(column) if isinstance(column, (list, tuple)) else [column]
    texts = [name.strip() for name in names if isinstance(name, str) and name.strip()]
    if len(texts) != len(names) or len(texts) not in (1, dimension):
        raise InputError(
            f"column must be a name, or {dimension} names, one for each axis; not {column!r}."
        )
    return texts


def _open(
    file: Path, mesh: Mesh, known: Callable[[str], bool], pairs: bool
) -> np.ndarray | Raster | Table | CellArrays | list[grdecl.Keyword]:
    if (array := load_array(file)) is not None:
        return array
    if binary.recognizes(file):
        return grdecl.read_keywords(file)
    if is_mesh_file(file):
        return CellArrays(file, mesh)
    text = read_text(file)
    if file.suffix.lower() == ".grdecl" or grdecl.looks_like_grdecl(text):
        return grdecl.read_keywords(file)
    return parse_text(text, file, known, pairs)


def _chosen_keywords(
    source: list[grdecl.Keyword], mesh: Mesh, wanted: list[str], file: Path
) -> np.ndarray:
    arrays = [keywords.named(source, mesh, name.upper(), file) for name in wanted]
    if removing := {keyword.name for keyword in source} & {"ACTNUM", "MINPV", "MINPVV", "PORO"}:
        warn(
            f"{file}: with column=, the values are read as they are written, so no cell became a "
            f"barrier through {' or '.join(sorted(removing))}. Leave column= out to apply that."
        )
    return np.column_stack(arrays) if len(arrays) > 1 else arrays[0]


def _checked_permeability(values: np.ndarray, file: Path) -> np.ndarray:
    name = f"The permeability in {file}"
    values = checks.finite(name, values)
    _refuse(is_missing_code(values), values, f"{name} {_MISSING}")
    # A tensor may be negative off its diagonal.
    along = np.diagonal(values, axis1=1, axis2=2) if values.ndim == 3 else values
    _refuse(along < 0, along, f"{name} must be positive, or 0 for a barrier, and not negative")
    return values


def _refuse(wrong: np.ndarray, values: np.ndarray, cause: str) -> None:
    if wrong.any():
        first = tuple(np.argwhere(wrong)[0])
        raise InputError(
            f"{cause}: entry {first[0]} is {values[first]:g} ({np.count_nonzero(wrong):,} of "
            f"{wrong.size:,} values are like it)."
        )
