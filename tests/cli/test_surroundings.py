"""What the doctor says of an installation, a machine and a job that lack something."""

import sys
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import spdesampler as spde
from spdesampler.cli import surroundings
from spdesampler.cli.probes import outcome
from spdesampler.mesh.elements.reference import load_mfem


@pytest.mark.parametrize("name", ["mfem", "pymetis"])
def test_a_package_without_a_wheel_is_missing_and_no_failure(monkeypatch, name):
    for module in (name, "mfem.ser"):
        monkeypatch.setitem(sys.modules, module, None)
    status, detail = outcome(name)
    assert status == "missing" and f"pip install {name}" in detail
    with pytest.raises(spde.MissingDependencyError, match=f"pip install {name}.*Mesh.box"):
        if name == "mfem":
            load_mfem()
        spde.Hierarchy.agglomerate(spde.Mesh.box((1, 1), 8), 2)


def test_a_package_below_its_bound_is_named(monkeypatch):
    monkeypatch.setattr(metadata, "requires", lambda name: ["numpy>=1.9", "scipy>=100.2"])
    status, detail = outcome("packages")
    assert status == "failed" and "pip install 'scipy>=100.2'" in detail


def test_having_nowhere_to_write_is_reported_with_its_remedy(monkeypatch):
    monkeypatch.setattr(surroundings, "is_writable", lambda folder: False)
    status, detail = outcome("kernels")
    assert status == "missing" and "SPDESAMPLER_CACHE" in detail


def test_locks_are_tried_in_the_working_folder_without_a_trace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "fcntl", None)
    assert outcome("locks") == ("ok", f"a second writer of a run file is refused in {Path.cwd()}")
    assert not list(tmp_path.iterdir())


def test_a_slurm_step_without_mpi_is_reported_with_its_memory(monkeypatch):
    step = {"PROCID": 0, "STEP_NUM_TASKS": 2, "STEP_TASKS_PER_NODE": 2, "MEM_PER_NODE": 200}
    for name, value in step.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert "--mpi=pmix" in outcome("job")[1]
    assert outcome("memory")[1].startswith("0.1 GB for each rank, as set by Slurm")


@pytest.mark.parametrize(
    "system, machine, kernel, expected",
    [
        ("linux", "x86_64", "#1 SMP Debian", {"mfem", "pymetis"}),
        ("linux", "aarch64", "#1 SMP Debian", set()),
        ("win32", "AMD64", "10.0.22631", set()),
        ("darwin", "arm64", "Darwin Kernel Version 24.1.0: Thu", {"mfem", "pymetis"}),
        ("darwin", "arm64", "Darwin Kernel Version 22.6.0: Wed", {"pymetis"}),
        ("darwin", "x86_64", "Darwin Kernel Version 24.1.0: Thu", {"pymetis"}),
    ],
)
def test_only_what_has_wheels_is_required(system, machine, kernel, expected):
    toml = pytest.importorskip("tomllib" if sys.version_info >= (3, 11) else "tomli")
    project = toml.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
    there = {"sys_platform": system, "platform_machine": machine, "platform_version": kernel}
    there["python_version"] = "3.12"
    needs = map(Requirement, project["project"]["dependencies"])
    assert {need.name for need in needs if need.marker and need.marker.evaluate(there)} == expected
