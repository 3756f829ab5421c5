"""The examples and the doctor, in processes of their own."""

import json
import re
from pathlib import Path

import pytest
from launch import kill, mpirun, start

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
SPE10, CUBE = EXAMPLES / "spe10_mlmc.py", EXAMPLES / "cube_mlmc.py"


def record(ranks, script, words, cwd):
    done = mpirun(ranks, [script, *words.split(), "--json", "--no-plots"], cwd=cwd)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_the_stand_in_is_named_first_and_last_and_in_the_run_file(tmp_path):
    done = mpirun(2, [SPE10, "--samples", "2,4", "-o", "run.h5"], cwd=tmp_path)
    lines = done.stdout.splitlines()
    assert "stand-in" in lines[0] and lines[-1] == lines[0] and lines.count(lines[0]) == 2
    pictures = {path.name for path in (tmp_path / "output").iterdir()}
    assert pictures == {"spe10_levels.png", "spe10_sample.png"}
    assert "stand-in" in record(0, SPE10, "--samples 2,4 -o run.h5", tmp_path)["notice"]


def test_spe10_without_randomness_has_its_known_permeability(tmp_path, shared):
    (tmp_path / "data").symlink_to(shared / "spe10/spe_perm.dat.gz")
    found = record(0, SPE10, "--data data --layer 85 --variance 1e-14 --samples 2,2", tmp_path)
    assert found["mean"] == pytest.approx(105.4727714, 1e-5) and found["notice"] is None


def test_a_target_that_takes_years_is_told(tmp_path):
    words = "mlmc --box 1,1 --cells 8,8 --correlation-length 0.3 --rtol 1e-7 --max-seconds 60"
    with start(2, ["-m", "spdesampler", *words.split(), "--no-progress"], cwd=tmp_path) as job:
        try:
            # MPI may have remarks of its own, about the network for instance.
            line = next((line for line in job.stderr if line.startswith("spdesampler:")), "")
        finally:
            kill(job)
    assert re.match(r"spdesampler: warning: This run will take about [\d,]+ years.* 2 ranks", line)


@pytest.mark.hypre
def test_the_mean_depends_on_neither_solver_nor_ranks(tmp_path):
    alone = record(0, CUBE, "--samples 2,3,5", tmp_path)
    shared = record(4, CUBE, "--samples 2,3,5 --solver paper --ranks-per-sample 2", tmp_path)
    assert [level["cells"] for level in shared["levels"]] == [16**3, 8**3, 4**3]
    assert shared["mean"] == pytest.approx(alone["mean"], 1e-5)


@pytest.mark.parametrize("words", ["--data absent", "--variance 0", "--levels 20"])
def test_an_error_is_printed_once_under_mpirun(tmp_path, words):
    done = mpirun(3, [SPE10, *words.split()], cwd=tmp_path)
    assert done.returncode and done.stderr.count("spdesampler: error:") == 1
    assert "Traceback" not in done.stderr and not done.stdout


def test_help_is_printed_once_under_mpirun():
    done = mpirun(2, ["-m", "spdesampler", "mlmc", "--help"])
    assert done.returncode == 0 and done.stdout.count("usage:") == 1


def doctor(ranks, **env):
    done = mpirun(ranks, ["-m", "spdesampler", "doctor", "--json"], timeout=300, env=env)
    return done.returncode, {check["name"]: check for check in json.loads(done.stdout)["checks"]}


@pytest.mark.hypre
def test_the_doctor_finds_a_sound_stack_under_mpirun():
    status, checks = doctor(2)
    assert status == 0 and {check["status"] for check in checks.values()} == {"ok"}
    assert "2 ranks" in checks["launcher"]["detail"]


def test_the_doctor_survives_without_mpi(tmp_path):
    status, checks = doctor(0, MPI4PY_LIBMPI=tmp_path / "absent.so")
    assert status == 0 and checks["flow auto"]["status"] == "ok"
    assert checks["MPI"]["status"] == "missing" and "apt-get" in checks["MPI"]["detail"]


@pytest.mark.hypre
def test_the_doctor_finds_a_petsc_that_crashes_and_a_foreign_launcher(tmp_path):
    (tmp_path / "petsc4py.py").write_text("import os; os._exit(9)")
    (tmp_path / "mpirun").write_text('#!/bin/sh\nshift 2\nPMI_SIZE=2 PMI_RANK=0 exec "$@"\n')
    (tmp_path / "mpirun").chmod(0o755)
    status, checks = doctor(0, PYTHONPATH=tmp_path, PATH=f"{tmp_path}:/usr/bin:/bin")
    assert status == 1 and checks["MPI"]["status"] == checks["field auto"]["status"] == "ok"
    assert checks["PETSc"]["status"] == "failed" and "make setup" in checks["PETSc"]["detail"]
    assert "does not match" in checks["launcher"]["detail"]
