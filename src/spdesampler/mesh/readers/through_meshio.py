"""All formats that meshio reads and we do not."""

from __future__ import annotations

import contextlib
import io
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError, MissingDependencyError
from ..data import MeshData, attributes_among, stacked, unsupported, whole_numbers
from .streams import content_of, damaged, plain, without_declaration

if TYPE_CHECKING:
    import meshio

# The dimension and the corners of meshio's cell types, by a part of their name.
_FAMILIES = {
    "vertex": (0, 1),
    "empty": (0, 0),
    "line": (1, 2),
    "curve": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "pixel": (2, 4),
    "tetra": (3, 4),
    "hexahedron": (3, 8),
    "wedge": (3, 6),
    "pyramid": (3, 5),
}


def formats_of(file: Path) -> list[str]:
    """meshio's formats for this file's name. Gmsh files are recognised before."""
    import meshio

    suffixes = Path(file.name.lower().removesuffix(".gz")).suffixes
    endings = ["".join(suffixes[-count:]) for count in (2, 1)]
    formats = [f for ending in endings for f in meshio.extension_to_filetypes.get(ending, [])]
    if not formats:
        raise InputError(
            "This is not an MFEM, Gmsh or VTK mesh, and the name does not end like one of the "
            f"other formats: .grdecl, {', '.join(sorted(meshio.extension_to_filetypes))}."
        )
    if "vtk" in formats:
        raise InputError(
            "A .vtk file starts with the line '# vtk DataFile Version', and this does not."
        )
    return [name for name in dict.fromkeys(formats) if name != "gmsh"]


def legible(file: Path, folder: Path) -> Path:
    """The file, or a copy in the new `folder` if it is not the plain text that meshio expects."""
    copies = {}
    # TetGen's nodes and elements are two files.
    pair = [file.with_suffix(suffix) for suffix in (".node", ".ele")]
    for source in filter(Path.is_file, pair if file in pair else [file]):
        with source.open("rb") as stream:
            if stream.read(4) == b"\x89HDF":
                continue
        content, stored = content_of(source), source.read_bytes()
        if b"\0" not in content.rstrip(b"\0") and b"format binary" not in content[:99]:
            content = plain(content).strip()
            if content == stored.replace(b"\r\n", b"\n").removesuffix(b"\n"):
                continue
            content = without_declaration(content) + b"\n"
        if content != stored:
            copies[re.sub(r"(?i)\.gz$", "", source.name)] = content
    if not copies:
        return file
    folder.mkdir()
    for name, content in copies.items():
        (folder / name).write_bytes(content)
    # The file may refer to others beside it.
    for other in file.parent.iterdir():
        if other.name not in copies:
            with contextlib.suppress(OSError):
                (folder / other.name).symlink_to(other)
    return folder / re.sub(r"(?i)\.gz$", "", file.name)


def read(file: Path, *formats: str) -> MeshData:
    """Read the file in the first of `formats` that fits."""
    import meshio

    printed = io.StringIO()
    try:
        # meshio reports by printing, and gives up by calling sys.exit.
        with (
            contextlib.redirect_stdout(printed),
            contextlib.redirect_stderr(printed),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore")
            mesh = meshio.read(file, formats[0])
    except ImportError as error:
        raise MissingDependencyError(
            f"Reading {file} needs the package {error.name}: `pip install {error.name}`."
        ) from None
    except MemoryError:
        raise
    except (Exception, SystemExit) as error:
        if len(formats) > 1:
            return read(file, *formats[1:])
        said = (
            printed.getvalue().partition("\n")[0] if isinstance(error, SystemExit) else str(error)
        )
        reason = f" ({said[:200].rstrip('.')})" if said else ""
        raise InputError(
            f"meshio cannot read it as a {formats[0]} file{reason}. If it is not truncated or "
            "damaged, save it in Gmsh's or MFEM's format."
        ) from None
    _require_complete(file, formats[0])
    return _convert(mesh)


def _require_complete(file: Path, file_format: str) -> None:
    """Here meshio returns some of the cells, and says nothing."""
    if file.suffix.lower() == ".mesh" and file_format == "medit" and b"End" not in content_of(file):
        raise damaged("The keyword End is missing.")


def _family(block: meshio.CellBlock) -> tuple[int, int]:
    name = block.type.lower()
    if name.startswith("polygon") and np.shape(block.data)[1:] in ((3,), (4,)):
        return 2, block.data.shape[1]
    for word, family in _FAMILIES.items():
        if word in name:
            return family
    raise unsupported(block.type)


def _convert(mesh: meshio.Mesh) -> MeshData:
    families = {i: _family(block) for i, block in enumerate(mesh.cells) if len(block.data)}
    if not families:
        raise InputError("The mesh has no cells.")
    dimension = max(family[0] for family in families.values())
    if dimension < 2:
        raise unsupported("1D")
    marks, names = _attributes(mesh)

    def collect(wanted: int) -> tuple[np.ndarray, np.ndarray | None]:
        chosen = [i for i, family in families.items() if family[0] == wanted]
        blocks = []
        for i in chosen:
            rows = whole_numbers("The vertex numbers", mesh.cells[i].data)
            if rows.ndim != 2 or rows.shape[1] < families[i][1] or (rows < 0).any():
                raise damaged(f"The cells of type {mesh.cells[i].type} are incomplete.")
            pixel = mesh.cells[i].type == "pixel"
            blocks.append(rows[:, [0, 1, 3, 2] if pixel else slice(families[i][1])])
        attributes = np.concatenate([marks[i] for i in chosen]) if marks and chosen else None
        return stacked(blocks), attributes

    data = MeshData(mesh.points, *collect(dimension), dimension=dimension)
    if marks:
        data.boundary, data.boundary_attributes = collect(dimension - 1)
    data.names = data.boundary_names = names
    kept = [i for i, family in families.items() if family[0] == dimension]
    # Names with a colon are a format's own tags.
    data.cell_data = {name: a for name, a in _cell_data(mesh, kept).items() if ":" not in name}
    data.curved = any(
        of == dimension and mesh.cells[i].data.shape[1] > corners
        for i, (of, corners) in families.items()
    )
    return data


def _cell_data(mesh: meshio.Mesh, chosen: list[int]) -> dict[str, np.ndarray]:
    """The arrays that have a row for each cell of the `chosen` blocks."""
    arrays = {}
    for name, blocks in mesh.cell_data.items():
        if [len(block) for block in blocks] == [len(block.data) for block in mesh.cells]:
            with contextlib.suppress(ValueError):
                rows = np.concatenate([np.reshape(blocks[i], (len(blocks[i]), -1)) for i in chosen])
                arrays[name] = rows[:, 0] if rows.shape[1] == 1 else rows
    return arrays


def _attributes(mesh: meshio.Mesh) -> tuple[list[np.ndarray], dict[str, list[int]]]:
    """Each block's attributes: from cell data with a usual name, or from named sets of cells."""
    starts = np.cumsum([0] + [len(block.data) for block in mesh.cells])
    marks = attributes_among(_cell_data(mesh, np.flatnonzero(np.diff(starts)).tolist()))
    if marks is not None:
        return np.split(marks, starts[1:-1]), {}
    sets = {name: blocks for name, blocks in mesh.cell_sets.items() if ":" not in name}
    if not sets:
        return [], {}
    # Sets may overlap, so each combination of them gets an attribute.
    member = np.zeros((starts[-1], len(sets)), bool)
    for column, blocks in enumerate(sets.values()):
        for start, block in zip(starts[:-1], blocks, strict=False):
            if block is not None:
                member[start + np.asarray(block, int), column] = True
    combinations, index = np.unique(~member, axis=0, return_inverse=True)
    names = {
        name: (np.flatnonzero(~c) + 1).tolist()
        for name, c in zip(sets, combinations.T, strict=True)
    }
    return np.split(index.ravel() + 1, starts[1:-1]), names
