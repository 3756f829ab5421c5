"""Mesh files. The content decides the format where it can, and else the file's name."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

from ...errors import InputError
from ..data import MeshData
from . import gmsh, isolated, mfem_text, simulator, through_meshio
from .streams import content_of

# The first words of the other formats that MFEM knows.
_FOR_MFEM = (b"MFEM INLINE", b"linemesh", b"areamesh2", b"curved_areamesh2", b"NETGEN", b"TrueGrid")


@contextlib.contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put the file's name in front of an `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None


def read(path: str | os.PathLike[str], coordinates: str | None = None) -> MeshData:
    if not isinstance(path, (str, os.PathLike)):
        raise InputError(f"path must be the name of a mesh file, not {path!r:.80}.")
    file = Path(path).expanduser()
    if simulator.recognizes(file):
        return simulator.read(file, coordinates)
    with naming(path):
        head = content_of(file, 4096).lstrip()
        if not head:
            raise InputError("The file is empty.")
        if re.search(rb"^\$MeshFormat", head, re.MULTILINE):
            return gmsh.parse(content_of(file))
        if head.startswith(_FOR_MFEM):
            return isolated.read(file, "mfem")
        if re.match(rb"(#.*\n\s*)*MFEM", head):
            return mfem_text.parse(content_of(file)) or isolated.read(file, "mfem")
        if head.startswith(b"# vtk DataFile"):
            return through_meshio.read(file, "vtk")
        if file.suffix.lower() == ".vtu":
            return through_meshio.read(file, "vtu")
        through_meshio.formats_of(file)
        return isolated.read(file, "meshio")
