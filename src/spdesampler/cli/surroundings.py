"""The trials of `spdesampler doctor` that concern the installation, the machine and the job.

Each returns what it found. It raises `MissingDependencyError` for what a user can do without.
"""

from __future__ import annotations

import importlib
import os
import re
import sys
import tempfile
from pathlib import Path

import numpy as np

from .. import datasets
from ..errors import Error, MissingDependencyError, missing
from ..parallel import cache_folder, launchers
from ..parallel.kernels import is_writable, kernel_folders
from ..parallel.memory import memory_limit

_MODULES = (
    "numpy scipy randomgen numba llvmlite h5py matplotlib meshio lz4 tqdm psutil threadpoolctl"
)


def packages() -> str:
    return ", ".join(map(_version, _MODULES.split()))


def mfem() -> str:
    return _optional("mfem.ser", "An unstructured mesh")


def pymetis() -> str:
    return _optional("pymetis", "Agglomerating a mesh, or sharing it among ranks,")


def _optional(module: str, purpose: str) -> str:
    try:
        return _version(module)
    except (ImportError, OSError) as error:
        raise missing(module.partition(".")[0], purpose, error) from error


def _version(module: str) -> str:
    """Import a module, and hold its version against the lower bound that we declare."""
    from importlib import metadata

    importlib.import_module(module)
    name = module.partition(".")[0]
    version = metadata.version(name)
    try:
        declared = "\n".join(metadata.requires("spdesampler") or [])
    except metadata.PackageNotFoundError:  # a checkout that is only on the path
        declared = ""
    bound = re.search(rf"^{name} ?>=([\d.]+)", declared, re.M)
    if bound and _numbers(version) < _numbers(bound[1]):
        raise Error(f"{name} {version} is too old: run `pip install '{name}>={bound[1]}'`.")
    return f"{name} {version}"


def _numbers(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)]


def kernels() -> str:
    places = kernel_folders(Path(__file__).parents[1] / "solvers")
    folder = next(filter(is_writable, places), None)
    remedy = "Set SPDESAMPLER_CACHE to a folder that lasts and can be written."
    if folder is None:
        raise MissingDependencyError(
            f"No folder for compiled kernels can be written, so every run compiles them. {remedy}"
        )
    temporary = folder.parent.name.startswith("spdesampler-kernels-")
    return f"kept in {folder}" + f", which is temporary. {remedy}" * temporary


def vectors() -> str:
    """The cosine transform's vector instructions rest on the internals of Numba and llvmlite."""
    import scipy.fft

    lines = np.sin(np.arange(240.0)).reshape(8, 30)
    known = scipy.fft.dct(lines, norm="ortho")
    try:
        from ..solvers.cosines import Cosines

        Cosines(30)(lines, 2)
    except Exception as error:
        raise MissingDependencyError(
            f"The compiled cosine transform does not build ({type(error).__name__}), so large "
            "boxes use SciPy's, which is slower. Upgrade spdesampler, or take an older Numba."
        ) from error
    if not np.allclose(lines, known):
        raise Error("The compiled cosine transform gives wrong values.")
    return "the compiled cosine transform agrees with SciPy's"


def locks() -> str:
    from ..formats.lock import FolderLock, LockedError

    here = Path.cwd()
    if not is_writable(here):
        return f"not tried, since {here} cannot be written. Run this where the run files will be."
    with tempfile.TemporaryDirectory(dir=here) as name, FolderLock(Path(name), "The trial"):
        try:
            FolderLock(Path(name), "The trial").release()
        except LockedError:
            return f"a second writer of a run file is refused in {here}"
    raise Error(f"Two jobs could write one run file in {here}. Use another file system.")


def data() -> str:
    try:
        datasets.spe10()
    except datasets.MissingDataError:
        advice = "`spdesampler fetch spe10` gets it"
        existing = next(filter(Path.exists, cache_folder().absolute().joinpath("_").parents))
        if not os.access(existing, os.W_OK):
            advice += (
                f", once SPDESAMPLER_CACHE names a folder that can be written: {existing} cannot"
            )
        return f"SPE10 is not here, so its example uses a stand-in; {advice}"
    return "SPE10 is here, and sound"


def memory() -> str:
    size, source = memory_limit()
    return (
        f"{size / 1e9:,.1f} GB for each rank, as set by {source}, with "
        f"{launchers.ranks_on_node()} on this node. SPDESAMPLER_MEMORY_GB overrides it."
    )


def job() -> str:
    launch = launchers.detect()
    if launchers.mpi_setting() is False:
        found = "SPDESAMPLER_MPI=no keeps every process alone."
    elif launch is None:
        found = "No launcher is seen. If one started this, set SPDESAMPLER_MPI=yes."
    elif launchers.mpi_launch():
        found = f"Started through {launch.name}. For independent tasks, set SPDESAMPLER_MPI=no."
    else:
        found = (
            f"{launch.name} started this without MPI, so each task runs alone. To share a job, "
            "use `srun --mpi=pmix` or mpirun."
        )
    if sys.platform == "win32":
        found += " Windows ends a job without a signal: use --max-seconds to stop a run in time."
    return found
