"""What a launcher such as mpirun or srun tells a process through its environment."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from ..errors import InputError


class Launch(NamedTuple):
    """One process's place among those that a launcher started."""

    name: str
    rank: int | None
    size: int | None
    """Rank and size are None where only the MPI library is told them."""
    offers_mpi: bool
    """False for tasks that have no means to find each other."""


# (name, the variable that marks it, rank, size). An inner launcher comes before those that may
# have started its daemons, because the ranks inherit the daemons' variables.
_WITH_MPI = (
    ("Open MPI", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("MVAPICH", "MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    # MPICH, Intel MPI, Microsoft MPI, Flux and `srun --mpi=pmi2`.
    ("PMI", "PMI_RANK", "PMI_RANK", "PMI_SIZE"),
    # MPICH's `mpiexec -pmi-port`.
    ("PMI", "PMI_PORT", "PMI_ID", ""),
    ("PALS", "PALS_RANKID", "PALS_RANKID", ""),
    ("ALPS", "ALPS_APP_PE", "ALPS_APP_PE", ""),
    # `srun --mpi=pmix`, `flux run -o pmi=pmix`, prterun and jsrun.
    ("PMIx", "PMIX_RANK", "PMIX_RANK", ""),
    ("PMI", "PMI_FD", "", ""),
)
# (name, rank, size). A batch script itself has SLURM_PROCID, but no step.
_SCHEDULERS = (
    ("Flux", "FLUX_TASK_RANK", "FLUX_JOB_SIZE"),
    ("Slurm", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
# With these, a scheduler's tasks reach MPI through a library: Intel MPI's, and Cray's.
_LIBRARY_HINTS = ("I_MPI_PMI_LIBRARY", "PMI_CONTROL_PORT")
_LOCAL_SIZES = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "PALS_LOCAL_SIZE",
    "PMI_LOCAL_SIZE",
)
_OF_A_JOB = re.compile(
    r"(PMIX?|PRTE|ORTE|HYDRA|PALS|ALPS|FLUX|SLURM|MV2_COMM|OMPI_COMM)_|I_MPI_PMI"
    r"|OMPI_(MCA_(ess|orte|pmix|initial)|APP_|UNIVERSE|FIRST|NUM_|ARGV|COMMAND|FILE)"
)


def whole_variable(name: str) -> int | None:
    """An environment variable's value, if it is a whole number."""
    text = os.environ.get(name, "").strip() if name else ""
    return int(text) if text.isdecimal() else None


def detect() -> Launch | None:
    """The launcher that started this process, whether or not MPI is to be used."""
    tasks = None
    for name, rank, size in _SCHEDULERS:
        if whole_variable(rank) is not None and whole_variable(size):
            hinted = any(os.environ.get(hint) for hint in _LIBRARY_HINTS)
            tasks = Launch(name, whole_variable(rank), whole_variable(size), hinted)
            break
    for name, mark, rank, size in _WITH_MPI:
        if os.environ.get(mark):
            launch = Launch(name, whole_variable(rank), whole_variable(size), True)
            # A step of one task may be another launcher's daemon, and says nothing of its ranks.
            if name == "PMIx" and tasks and tasks.rank == launch.rank and tasks.size != 1:
                return launch._replace(size=tasks.size)
            return launch
    return tasks


def mpi_setting() -> bool | None:
    """What `SPDESAMPLER_MPI` asks for; None leaves it to the launcher."""
    text = os.environ.get("SPDESAMPLER_MPI", "").strip().lower()
    if text in ("", "auto"):
        return None
    if text not in ("yes", "1", "true", "on", "no", "0", "false", "off"):
        raise InputError(f"SPDESAMPLER_MPI must be yes, no or auto, not {text!r}.")
    return text in ("yes", "1", "true", "on")


def in_pool() -> bool:
    """Whether this is a worker of multiprocessing, which inherits a rank's variables."""
    pools = sys.modules.get("multiprocessing")
    return pools is not None and pools.current_process().name != "MainProcess"


def mpi_launch() -> Launch | None:
    """The launch, if this process is to join the others in MPI."""
    setting, launch = mpi_setting(), detect()
    if launch is None or setting is False or in_pool():
        return None
    return launch if launch.offers_mpi or setting else None


def ranks_on_node() -> int:
    """How many processes of this launch share this node, or 1 if that is not known."""
    for name in _LOCAL_SIZES:
        if count := whole_variable(name):
            return count
    launch = detect()
    if launch is None:
        return 1
    if nodes := whole_variable("FLUX_JOB_NNODES"):
        return -(-(whole_variable("FLUX_JOB_SIZE") or 1) // nodes)
    # Slurm writes "32(x15),31" for 15 nodes with 32 tasks and one with 31.
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    if counts := [int(count) for count, times in runs for _ in range(int(times or 1))]:
        node = whole_variable("SLURM_NODEID")
        return max(1, counts[node] if node is not None and node < len(counts) else max(counts))
    # Microsoft MPI does not say, and mostly runs on one machine.
    return min(launch.size or 1, os.cpu_count() or 1) if "PMI_KVS" in os.environ else 1


def of_a_job(variable: str) -> bool:
    """Whether an environment variable ties a process to the job that it runs in."""
    return _OF_A_JOB.match(variable) is not None


@contextmanager
def hidden() -> Iterator[None]:
    """Hide the launcher, so that an MPI library that starts meanwhile makes a world of one."""
    taken = {name: os.environ.pop(name) for name in list(os.environ) if of_a_job(name)}
    try:
        yield
    finally:
        os.environ.update(taken)
