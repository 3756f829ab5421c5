"""Mesh files. The content decides the format where it can, and else the file's name."""

from __future__ import annotations

import os
import re
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..data import MeshData
from ..modflow import sources as modflow
from ..modflow.grid import mesh_of
from ..plane import Plane
from ..unstructured import repair
from . import (
    gmsh,
    isolated,
    mfem_inline,
    mfem_text,
    simulator,
    through_meshio,
    vtk_cells,
    vtk_legacy,
    vtk_xml,
)
from .streams import content_of, naming, plain

__all__ = ["cell_data", "is_mesh_file", "is_modflow_package", "naming", "plane_of", "read"]

_COMMENTS = rb"(?:#.*\n\s*)*"
_SIGNATURES = {
    "modflow": modflow.BINARY,
    "gmsh": rb"(?m)^[ \t]*\$(MeshFormat|NOD\s)",
    "inline": rb"\A" + _COMMENTS + rb"MFEM\s+INLINE",
    "for mfem": rb"\A(linemesh|areamesh2|curved_areamesh2|NETGEN|TrueGrid)",
    "mfem": rb"\A" + _COMMENTS + rb"MFEM",
    "vtk": rb"(?i)\A#\s*vtk\s+DataFile",
    "vtk xml": rb"<VTKFile[\s>]",
    "modflow simulation": modflow.SIMULATION,
    "modflow package": modflow.PACKAGE,
}
# Tables and decks have these endings too, so the name is not enough to tell a mesh.
_SHARED_SUFFIXES = {
    ".dat": rb"(?im)^\s*ZONE\b[^\n]*=",
    ".inp": rb"(?im)^\s*\*(NODE|HEADING|INCLUDE)",
    ".xml": rb"<dolfin",
}


def read(
    path: str | os.PathLike[str], coordinates: str | None = None, *, with_data: bool = False
) -> MeshData:
    """The mesh of a file; `with_data` makes sure of its cell data too."""
    if not isinstance(path, (str, os.PathLike)):
        raise InputError(f"path must be the name of a mesh file, not {path!r:.80}.")
    file = Path(path).expanduser()
    if _is_simulators(file):
        return simulator.read(file, coordinates)
    with naming(path):
        head = _head(file)
        if not head:
            raise InputError("The file is empty.")
        kind = _format(file, head)
        if kind == "modflow":
            return mesh_of(modflow.of_binary(content_of(file)), coordinates)
        if kind == "modflow simulation":
            return mesh_of(modflow.of_simulation(file), coordinates)
        if kind == "modflow package":
            raise InputError(
                "This is one file of a MODFLOW model. Read the simulation's mfsim.nam, or the "
                "binary grid file (.dis.grb or .disv.grb) that MODFLOW writes."
            )
        if kind == "gmsh":
            return gmsh.parse(content_of(file), with_data)
        if kind == "vtk":
            return vtk_cells.mesh_of(vtk_legacy.parse(content_of(file)))
        if kind == "vtk xml":
            return vtk_cells.mesh_of(vtk_xml.read(file))
        if kind is None:
            through_meshio.formats_of(file)
            return isolated.with_meshio(file)
        content = plain(content_of(file))
        if kind == "inline":
            return isolated.with_mfem(mfem_inline.checked(content))
        return (kind == "mfem" and mfem_text.parse(content)) or isolated.with_mfem(content)


def cell_data(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    """The arrays that a mesh file holds on its cells, by name.

    Parameters
    ----------
    path : str or path
        A VTK file, a Gmsh file with `$ElementData`, or a format of meshio's with cell data.
        MFEM's format and simulators' grids give no arrays.

    Returns
    -------
    dict
        Arrays of shape (n_total,) or (n_total, components), in the file's types, which may be
        text. They have a row for each cell that `Mesh.read` keeps, in its order and with the
        embedding: `values[mesh.inside]` is the domain's. A cell without a value has NaN. Vectors
        and tensors are in the file's x, y and z, also on a 2D mesh: see `plane_of`.

    Raises
    ------
    InputError
        If the file is no mesh that can be read.

    Examples
    --------
    >>> k = cell_data("section.vtu")["permeability"]  # doctest: +SKIP
    """
    data = read(path, with_data=True)
    if data.original is None:
        return data.cell_data
    return {name: a[data.original.places] for name, a in data.original.grid.cell_data.items()}


def plane_of(path: str | os.PathLike[str]) -> Plane | None:
    """The plane in which the 2D cells of a mesh file lie, as `Mesh.read(path).plane` has it.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Plane or None
        None for 3D cells, and for a file with only two coordinates.

    Raises
    ------
    InputError
        If the file is no mesh that can be read.

    Examples
    --------
    >>> k = plane_of("section.vtu").tensors(cell_data("section.vtu")["k"])  # doctest: +SKIP
    """
    data = read(path)
    with naming(path):
        return repair.plane_of(data)


def is_mesh_file(path: str | os.PathLike[str]) -> bool:
    """Whether a file's first lines, or else its name, are those of a mesh for `cell_data`.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    bool
        False for tables, for what cannot be opened, and for simulators' grids, whose properties
        are keywords. True for MODFLOW's packages, which hold named arrays.

    Examples
    --------
    >>> is_mesh_file("no such file.vtu")
    False
    """
    file = Path(path).expanduser()
    try:
        head = _head(file)
        if _format(file, head):
            return True
        suffix = Path(file.name.lower().removesuffix(".gz")).suffix
        if simulator.recognizes(file) or not re.search(_SHARED_SUFFIXES.get(suffix, b""), head):
            return False
        return bool(through_meshio.formats_of(file))
    except InputError:
        return False


def is_modflow_package(path: Path) -> bool:
    """Whether this is one of the input files of a MODFLOW 6 model that hold or list arrays."""
    return _format(path, _head(path)) == "modflow package"


def _head(file: Path) -> bytes:
    head = content_of(file, 2**16)
    return head[:200] if re.match(modflow.BINARY, head) else plain(head).lstrip()


def _format(file: Path, head: bytes) -> str | None:
    """The format, if it is not left to meshio."""
    by_name = (dict.fromkeys(vtk_xml.SUFFIXES, "vtk xml") | {".grb": "modflow"}).get(
        file.suffix.lower()
    )
    return next((name for name, mark in _SIGNATURES.items() if re.search(mark, head)), by_name)


def _is_simulators(file: Path) -> bool:
    """A mesh may have a title or a section that looks like a simulator's keyword."""
    if not simulator.recognizes(file):
        return False
    try:
        return _format(file, _head(file)) is None
    except InputError:
        return True
