"""Where MODFLOW grids come from: binary grid files, FloPy's objects, and simulations."""

from __future__ import annotations

import contextlib
import copy
import io
import math
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError, MissingDependencyError
from ..data import require_cells
from ..vtk_grid import Ragged
from .grid import UNSTRUCTURED, ModflowGrid, lattice

if TYPE_CHECKING:
    from types import ModuleType

    from flopy.discretization.grid import Grid as FlopyGrid

BINARY = rb"\AGRID +DIS\w* {20}"
SIMULATION = rb"(?im)^[ \t]*BEGIN[ \t]+MODELS\b"
PACKAGE = rb"(?im)^[ \t]*BEGIN[ \t]+(GRIDDATA|PACKAGES)\b"
"""How a binary grid file, a simulation's name file, and the model's other files are known."""

_LINE = 50
"""The length of each of the four lines with which a binary grid file starts."""
_TYPES = {"INTEGER": "<i4", "SINGLE": "<f4", "DOUBLE": "<f8", "CHARACTER": "S1"}


def of_binary(content: bytes) -> ModflowGrid:
    """The grid of a .grb file."""
    pattern = rb"GRID +(\w+)\s+VERSION +(\d+)\s+NTXT +(\d+)\s+LENTXT +([1-9]\d*)\s*"
    if not (header := re.fullmatch(pattern, content[: 4 * _LINE])):
        raise _damaged("It does not start as a binary grid file of MODFLOW 6 does.")
    kind = header[1].decode()
    if kind == "DISU":
        raise InputError(UNSTRUCTURED)
    if kind not in ("DIS", "DISV"):
        raise InputError(f"A {kind} grid is not supported, only the DIS and DISV of a flow model.")
    arrays = _records(content, int(header[3]), int(header[4]))

    def array(name: str, size: int | None = None) -> np.ndarray:
        if name not in arrays or arrays[name].dtype.kind == "S":
            raise _damaged(f"{name} is missing.")
        if size not in (None, arrays[name].size):
            raise _damaged(f"{name} has {arrays[name].size:,} values, and should have {size:,}.")
        return arrays[name].astype(np.int64 if arrays[name].dtype.kind == "i" else float)

    names = ("NLAY", "NROW", "NCOL") if kind == "DIS" else ("NLAY", "NCPL")
    shape = tuple(int(array(name, 1)[0]) for name in names)
    if min(shape) < 1:
        raise _damaged(f"The grid is said to have the shape {shape}.")
    bottoms, top = array("BOTM", math.prod(shape)), array("TOP", math.prod(shape[1:]))
    if kind == "DIS":
        points, rings = lattice(array("DELR", shape[2]), array("DELC", shape[1]))
    else:
        points = array("VERTICES", 2 * int(array("NVERT", 1)[0])).reshape(-1, 2)
        rings = Ragged(
            array("JAVERT").astype(int) - 1, array("IAVERT", shape[1] + 1).astype(int) - 1
        )
        if rings.offsets[0] or rings.offsets[-1] != len(rings.values) or (rings.sizes < 0).any():
            raise _damaged("IAVERT does not rise from 1 to the end of JAVERT.")
    x, y, angle = (float(array(name, 1)[0]) for name in ("XORIGIN", "YORIGIN", "ANGROT"))
    return ModflowGrid(shape, points, rings, top, bottoms, array("IDOMAIN"), (x, y), angle)


def _records(content: bytes, count: int, length: int) -> dict[str, np.ndarray]:
    """The arrays, which `count` lines of this `length` describe: name, type, NDIM and sizes."""
    position = 4 * _LINE + count * length
    if position > len(content):
        raise _damaged("It ends within the list of its arrays.")
    arrays = {}
    for start in range(4 * _LINE, position, length):
        line = content[start : start + length].decode("latin-1").partition("#")[0].strip()
        if not line:
            continue
        found = re.fullmatch(
            rf"(\w+) +({'|'.join(_TYPES)}) +NDIM +\d((?: +\d{{1,18}}){{0,3}})", line
        )
        if not found:
            raise _damaged(f"{line[:40]!r} does not describe an array.")
        dtype, size = np.dtype(_TYPES[found[2]]), math.prod(map(int, found[3].split()))
        if position + size * dtype.itemsize > len(content):
            raise _damaged(f"It ends within {found[1]}, which should have {size:,} values.")
        arrays[found[1]] = np.frombuffer(content, dtype, size, position)
        position += size * dtype.itemsize
    return arrays


def of_flopy(modelgrid: FlopyGrid) -> ModflowGrid:
    """The grid of one of FloPy's model grids."""
    kind = getattr(modelgrid, "grid_type", None)
    if kind == "unstructured":
        raise InputError(UNSTRUCTURED)
    if kind not in ("structured", "vertex"):
        _flopy("Mesh.from_flopy")
        raise InputError(
            "modelgrid must be a StructuredGrid or a VertexGrid of FloPy's, such as "
            f"model.modelgrid, not {type(modelgrid).__name__}. Mesh.read reads files."
        )
    # FloPy gives vertices on the map, and moving them back would round them.
    own = copy.deepcopy(modelgrid)
    own.set_coord_info(xoff=0.0, yoff=0.0, angrot=0.0)
    if not own.is_valid or own.top is None or own.botm is None:
        raise InputError("The model grid lacks its cells, its top or its botm. Give it all three.")
    if kind == "structured":
        points, rings = lattice(np.asarray(own.delr, float), np.asarray(own.delc, float))
    else:
        rows = [[vertex for vertex in row if vertex is not None] for row in own.iverts]
        points = np.asarray(own.verts, float)[:, :2]
        rings = Ragged.of_sizes(np.concatenate(rows).astype(int), np.array(list(map(len, rows))))
    shape = tuple(int(n) for n in own.shape)
    require_cells(math.prod(shape))
    idomain = np.ones(shape, int) if own.idomain is None else np.asarray(own.idomain)
    top, bottoms = np.asarray(own.top, float), np.asarray(own.botm, float)
    origin = float(modelgrid.xoffset), float(modelgrid.yoffset)
    return ModflowGrid(shape, points, rings, top, bottoms, idomain, origin, float(modelgrid.angrot))


def of_simulation(file: Path) -> ModflowGrid:
    """The grid of the one flow model that a simulation's mfsim.nam lists."""
    flopy = _flopy("Reading a simulation's input files")
    if file.name.lower() != "mfsim.nam":
        raise InputError("A simulation's name file must be called mfsim.nam. Rename it.")
    try:
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            simulation = flopy.mf6.MFSimulation.load(
                sim_ws=file.parent, load_only=["dis", "disv", "disu"], verbosity_level=0
            )
            models = map(simulation.get_model, simulation.model_names)
            grids = [model.modelgrid for model in models if model.model_type.startswith("gwf")]
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(
            f"FloPy cannot load the simulation ({' '.join(str(error).split())[:300]}). Correct it, "
            "or read the .grb file that MODFLOW writes."
        ) from None
    if len(grids) != 1:
        raise InputError(
            f"The simulation has {len(grids)} flow models. Read one's .grb file, or pass its "
            "modelgrid to Mesh.from_flopy."
        )
    return of_flopy(grids[0])


def _damaged(cause: str) -> InputError:
    return InputError(f"The file is truncated or damaged. {cause} Run MODFLOW to write it again.")


def _flopy(purpose: str) -> ModuleType:
    try:
        import flopy
    except ImportError:
        raise MissingDependencyError(
            f"{purpose} needs FloPy. Install it with `pip install 'spdesampler[modflow]'`. "
            "Mesh.read reads MODFLOW's binary grid file (.grb) without it."
        ) from None
    return flopy
