"""The trials of `spdesampler doctor`. They run in child processes, since a broken library aborts.

Each returns what it found, or raises.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..covariance import Matern
from ..darcy import Darcy
from ..errors import Error, MissingDependencyError
from ..hierarchy import Hierarchy
from ..mesh import Mesh
from ..parallel import SERIAL, Comm, world
from ..parallel.comm import launched, load_mpi
from ..sampler import Sampler
from . import surroundings

MARK = "spdesampler-probe "


def _mpi() -> str:
    library = load_mpi().Get_library_version().splitlines()[0].split(",")[0]
    return " ".join(library.strip("\0").split())


def _launcher() -> str:
    comm = world()
    if comm.size == 1 and launched() is None:
        raise Error(f"The launcher's processes are each alone: it does not match {_mpi()}.")
    _flow("auto", comm)
    return f"{comm.size} rank{'s' * (comm.size > 1)} shared a solve"


def _petsc() -> str:
    from ..solvers import petsc

    PETSc = petsc.load(SERIAL)
    version = ".".join(map(str, PETSc.Sys.getVersion()))
    return f"{version} with hypre and {np.iinfo(PETSc.IntType).bits}-bit indices"


def _cube(comm: Comm) -> Hierarchy:
    return Hierarchy.refine(Mesh.box((1, 1, 1), 6), 1, comm)


def _field(solver: str) -> str:
    """Constant noise gives a constant field, and every solver the cosine transform's samples."""
    tried, known = (Sampler(_cube(SERIAL), Matern(0.3), 0, "none", s) for s in (solver, "auto"))
    flat = tried.field(np.ones(tried.noise_size()))
    _require(max(np.ptp(flat) / flat.mean(), np.abs(tried.sample(0) - known.sample(0)).max()))
    return tried.describe().partition(";")[0]


def _flow(solver: str, comm: Comm = SERIAL) -> str:
    """Layers across the flow have the harmonic mean of their permeabilities."""
    layers = np.arange(1.0, 7.0)
    darcy = Darcy(_cube(comm), layers.repeat(36), solver=solver)
    _require(abs(darcy.effective_permeability(0) * np.mean(1 / layers) - 1))
    return darcy.describe()


def _require(error: float) -> None:
    if not error < 1e-3:
        raise Error(f"A small problem with a known answer came out wrong by {error:.2g}.")


PROBES: dict[str, Callable[[], str]] = {
    "packages": surroundings.packages,
    "mfem": surroundings.mfem,
    "pymetis": surroundings.pymetis,
    "kernels": surroundings.kernels,
    "vectors": surroundings.vectors,
    "locks": surroundings.locks,
    "data": surroundings.data,
    "memory": surroundings.memory,
    "job": surroundings.job,
    "MPI": _mpi,
    "launcher": _launcher,
    "PETSc": _petsc,
    **{f"field {name}": partial(_field, name) for name in ("auto", "cholesky", "amg", "ads")},
    **{f"flow {name}": partial(_flow, name) for name in ("auto", "cholesky", "amg", "minres")},
}


def outcome(name: str) -> tuple[str, str]:
    """A probe's status, and what it found."""
    try:
        return "ok", PROBES[name]()
    except Error as error:
        absent = isinstance(error, MissingDependencyError) and name != "launcher"
        return "missing" if absent else "failed", str(error)
    except Exception as error:
        return "failed", f"{type(error).__name__}: {error}"


def attempt(names: Sequence[str]) -> None:
    """Print a marked line of JSON as each probe ends, so that a crash loses no earlier one."""
    for name in names:
        # One write, so that the lines of several ranks do not run into each other.
        print(f"{MARK}{json.dumps([name, *outcome(name)])}\n", end="", flush=True)
