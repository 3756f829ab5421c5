"""An outside program as the quantity."""

import os
import pickle
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from cases import whole

import spdesampler as spde
from spdesampler import InputError, Simulator, SimulatorError

posix = pytest.mark.skipif(os.name != "posix", reason="needs process groups")
MEAN = "v = list(map(float, open('theta.txt'))); print(sum(v) / len(v), file=open('out', 'w'))"


def python(code, folder, *arguments, read="out", **options):
    command = [sys.executable, "-I", "-S", "-c", code, *arguments]
    return Simulator(command, "theta.txt", read, folder=folder, **options)


def levels(comm=spde.parallel.SERIAL):
    return spde.Hierarchy.refine(spde.Mesh.box((1, 1), 4), 2, comm)


def run(simulator):
    return simulator(np.arange(16), levels()[1])


def ends_soon(pid):
    for _ in range(1000):
        try:
            if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        time.sleep(0.01)
    return False


@pytest.mark.parallel
def test_an_estimate_equals_that_of_the_same_function(common_tmp):
    sampler = spde.Sampler(levels(spde.world()), spde.Matern(0.3))
    simulator = pickle.loads(pickle.dumps(python(MEAN, common_tmp / "runs")))
    ours = spde.mlmc.estimate(sampler, lambda t, level: whole(level, t).mean(), samples=[2, 3])
    for ranks in {1, spde.world().size}:
        theirs = spde.mlmc.estimate(sampler, simulator, samples=[2, 3], ranks_per_sample=ranks)
        assert theirs.mean == pytest.approx(ours.mean, abs=1e-6)
    assert not list((common_tmp / "runs").iterdir())


@pytest.mark.parallel
def test_a_failure_names_the_sample_and_keeps_its_folder(common_tmp):
    sampler = spde.Sampler(levels(spde.world()), spde.Matern(0.3), seed=4)
    simulator = python("print('no convergence'); raise SystemExit(3)", common_tmp)
    with pytest.raises(spde.mlmc.SampleError, match=r"(?s)seed 4.*status 3.*\n +no conv") as caught:
        spde.mlmc.estimate(sampler, simulator, samples=[2, 2], ranks_per_sample=spde.world().size)
    error = caught.value
    kept = np.loadtxt(Path(str(error).rpartition("kept in ")[2], "theta.txt"))
    field = sampler.sample(error.index, error.level)
    assert np.allclose(kept, whole(sampler.hierarchy[error.level], field), atol=1e-6)


@pytest.mark.parametrize("text", [None, "", "nan", "1,5", "oil 3"])
def test_a_missing_or_unclear_result_is_an_error(tmp_path, text):
    code = "pass" if text is None else f"open('out', 'w').write({text!r})"
    with pytest.raises(SimulatorError, match="result could not be read") as caught:
        run(python(code, tmp_path))
    assert (pickle.loads(pickle.dumps(caught.value)).folder / "theta.txt").exists()


def test_files_are_copied_and_arguments_meet_no_shell(tmp_path):
    (tmp_path / "include").mkdir()
    (tmp_path / "include" / "k").write_text("1.5D+02 2")
    code = "import sys; assert sys.argv[1] == '$HOME; *'; print(open('include/k').read())"
    options = {"read": "simulator.log", "files": [tmp_path / "include"], "keep": True}
    assert run(python(code, tmp_path / "a b", "$HOME; *", **options)).tolist() == [150, 2]
    assert len(list((tmp_path / "a b").glob("level1-*/theta.txt"))) == 1


def test_the_launchers_variables_are_not_inherited(tmp_path, monkeypatch):
    level, names = levels()[1], ["OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_FD", "SLURM_PROCID"]
    for name in [*names, "LICENCE"]:
        monkeypatch.setenv(name, "1")
    code = f"import os; print(*[os.environ.get(n, 0) for n in {[*names, 'LICENCE', 'MORE']}])"
    simulator = python(code, tmp_path, read="simulator.log", environment={"MORE": 7})
    assert simulator(np.zeros(16), level).tolist() == [0, 0, 0, 0, 1, 7]


@posix
def test_the_timeout_ends_all_that_the_program_started(tmp_path):
    command = ["sh", "-c", "sleep 60 & echo $!; wait"]
    with pytest.raises(SimulatorError, match="timeout of 1 s") as caught:
        run(Simulator(command, "theta.npy", "out", folder=tmp_path, timeout=1))
    assert ends_soon(int((caught.value.folder / "simulator.log").read_text()))
    assert np.load(caught.value.folder / "theta.npy").tolist() == list(range(16))


@posix
def test_the_program_does_not_outlive_a_killed_run(tmp_path):
    script = (
        "import spdesampler as spde\n"
        "level = spde.Hierarchy.refine(spde.Mesh.box((1, 1), 1), 1)[0]\n"
        "command = ['sh', '-c', 'sleep 60 & echo $! > ../pid; sleep 1; kill -9 $PPID; wait']\n"
        "spde.Simulator(command, 'theta.txt', 'out')([0], level)"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == -9
    assert ends_soon(int((tmp_path / "simulations" / "pid").read_text()))


@pytest.mark.parametrize(
    "change, message",
    [
        ({"command": "flow CASE.DATA"}, "must be a list"),
        ({"command": ["no such program"]}, "not found"),
        ({"write": "../theta.txt"}, "within the sample's folder"),
        ({"files": ["missing.inc"]}, "does not exist"),
        ({"files": ["."]}, "samples' own folders"),
        ({"files": ["out"]}, "pass for a result"),
        ({"timeout": 0}, "timeout"),
    ],
)
def test_bad_input_is_named(tmp_path, monkeypatch, change, message):
    monkeypatch.chdir(tmp_path)
    Path("out").write_text("1")
    with pytest.raises(InputError, match=message):
        Simulator(**{"command": [sys.executable], "write": "theta.txt", "read": "out", **change})


@pytest.mark.parametrize("program", ["flow", "no-such-flow"])
def test_the_opm_flow_example(tmp_path, monkeypatch, program):
    import runpy

    example = str(Path(__file__).resolve().parents[1] / "examples" / "opm_flow.py")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        sys, "argv", [example, *f"--cells 8 --samples 2 4 --flow {program}".split()]
    )
    if not shutil.which(program):
        with pytest.raises(SystemExit, match="apt install"):
            runpy.run_path(example)
        return
    pytest.importorskip("resfo")
    variables = runpy.run_path(example)
    variables["plt"].close("all")
    # No more oil comes out than water goes in, and the water breaks through late.
    assert 0.6 * 200_000 < variables["result"].mean < 200_000
