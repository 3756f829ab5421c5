import multiprocessing
import os
import sys
from types import SimpleNamespace

import pytest
from launch import mpirun

import spdesampler as spde
from spdesampler.parallel import SERIAL, comm, launchers, world
from spdesampler.parallel.threads import threads

STEP = "SLURM_PROCID=2 SLURM_STEP_NUM_TASKS=4"


@pytest.fixture
def environment(monkeypatch):
    """Sets "A=1 B=2" in a process that no launcher started, and that has no MPI."""
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.delitem(sys.modules, "mpi4py.MPI", raising=False)
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    monkeypatch.setattr(comm, "_mpi_world", comm._mpi_world.__wrapped__)
    monkeypatch.setattr(comm, "_HEAD_START", 0)
    return lambda text: os.environ.update(word.split("=") for word in text.split())


@pytest.mark.parametrize(
    "variables, place",
    [
        ("OMPI_COMM_WORLD_SIZE=8 OMPI_COMM_WORLD_RANK=5 PMIX_RANK=5", (8, 5)),
        (f"OMPI_COMM_WORLD_SIZE=8 OMPI_COMM_WORLD_RANK=5 {STEP}", (8, 5)),
        (f"PMI_SIZE=8 PMI_RANK=0 PMI_FD=6 {STEP}", (8, 0)),
        ("PMI_SIZE=8 PMI_RANK=5 PMI_KVS=abc", (8, 5)),
        (f"PMI_PORT=node:4000 PMI_ID=5 {STEP}", (6, 5)),
        ("MV2_COMM_WORLD_SIZE=8 MV2_COMM_WORLD_RANK=5", (8, 5)),
        ("PALS_RANKID=0 PALS_LOCAL_SIZE=4", (4, 0)),
        ("ALPS_APP_PE=3", (4, 3)),
        ("PMIX_RANK=1 FLUX_TASK_RANK=1 FLUX_JOB_SIZE=6", (6, 1)),
        ("PMI_RANK=0 PMI_SIZE=1", (1, 0)),
        (f"PMIX_RANK=2 {STEP}", (4, 2)),
        (f"I_MPI_PMI_LIBRARY=libpmi.so {STEP}", (4, 2)),
        (f"PMI_CONTROL_PORT=4000 {STEP}", (4, 2)),
        (f"SPDESAMPLER_MPI=yes {STEP}", (4, 2)),
        ("PMI_FD=6", None),
    ],
)
def test_no_rank_of_any_launcher_runs_alone_or_fails_quietly(environment, variables, place):
    environment(variables)
    assert comm.launched() == place
    if place == (1, 0):
        assert world() is SERIAL
        return
    assert threads() == 1
    with pytest.raises(spde.MissingDependencyError, match="pip install mpi4py"):
        world()
    environment("SPDESAMPLER_MPI=No")
    assert world() is SERIAL and comm.launched() is None


@pytest.mark.parametrize(
    "variables",
    [
        STEP,
        "SLURM_PROCID=0 SLURM_NTASKS=512",
        "FLUX_TASK_RANK=1 FLUX_JOB_SIZE=4",
        "I_MPI_PMI_LIBRARY=libpmi.so",
        "PMI_RANK= PMI_SIZE=",
    ],
)
def test_tasks_without_mpi_stay_alone(environment, variables, capsys):
    environment(variables)
    assert world() is SERIAL and comm.launched() is None
    assert capsys.readouterr().err == ""


def test_the_first_of_independent_tasks_says_so_once(environment, capsys):
    environment("SLURM_PROCID=0 SLURM_STEP_NUM_TASKS=7")
    assert world() is world() is SERIAL
    assert capsys.readouterr().err.count("7 tasks without MPI") == 1


def test_a_pools_worker_is_not_the_rank_that_started_it(environment, monkeypatch):
    environment("PMI_SIZE=4 PMI_RANK=1")
    monkeypatch.setattr(multiprocessing, "current_process", lambda: SimpleNamespace(name="Pool-1"))
    assert world() is SERIAL


def test_a_mistyped_setting_is_refused(environment):
    environment("SPDESAMPLER_MPI=nope")
    with pytest.raises(spde.InputError, match="yes, no or auto"):
        world()


@pytest.mark.parametrize(
    "variables, count",
    [
        (f"{STEP} SLURM_STEP_TASKS_PER_NODE=32(x15),3 SLURM_NODEID=14", 32),
        (f"{STEP} SLURM_STEP_TASKS_PER_NODE=32(x15),3 SLURM_NODEID=15", 3),
        (f"{STEP} SLURM_STEP_TASKS_PER_NODE=1(x4) MPI_LOCALNRANKS=16", 16),
        ("FLUX_TASK_RANK=1 FLUX_JOB_SIZE=7 FLUX_JOB_NNODES=2", 4),
        ("SLURM_NTASKS=512", 1),
    ],
)
def test_ranks_on_a_node_are_counted(environment, variables, count):
    environment(variables)
    assert launchers.ranks_on_node() == count


def test_processes_told_to_stay_serial_do_so_even_if_mpi_starts():
    script = "import spdesampler.parallel as p; p.comm.load_mpi(); print(p.world().size, end='')"
    script += "; assert p.comm.load_mpi().COMM_WORLD.size == 1"
    job = mpirun(2, ["-c", script], env={"SPDESAMPLER_MPI": "no"})
    assert (job.returncode, job.stdout) == (0, "11"), job.stderr
