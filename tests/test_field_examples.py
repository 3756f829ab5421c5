"""The examples of docs/fields.md run, small, and show what they say that they show."""

import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(name, options=""):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *options.split()])
        monkeypatch.setattr(plt.Figure, "savefig", lambda figure, path, dpi: saved.append(path))
        variables = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        assert saved == [f"output/{name}.png"]
        return SimpleNamespace(**variables)

    saved = []
    yield run
    plt.close("all")


@pytest.mark.filterwarnings("ignore::spdesampler.AccuracyWarning")
def test_the_channel_has_the_larger_variance(run):
    example = run("meander", "--cells 24")
    squares = example.sampler.samples(range(20)) ** 2
    weights = example.channel(example.hierarchy[0].centers)
    assert squares[:, weights > 0.8].mean() > 3 * squares[:, weights < 0.1].mean()


def test_the_fault_stops_the_measurement(run):
    example = run("barriers")
    near, beyond = example.level.values_at(example.mean, [(370, 400), (570, 400)])
    assert near > 1.5 and abs(beyond) < 0.1


def test_the_terrain_has_a_field_of_the_right_variance(run):
    example = run("surfaces", "--subdivisions 3")
    assert example.mesh.cell_dimension == 2 and abs(example.sampler.accuracy().variance) < 0.01


def test_the_covariances_give_like_pictures(run):
    assert np.corrcoef(run("sensitivity").fields)[0].min() > 0.7


def test_the_fit_finds_the_true_length(run):
    pytest.importorskip("gstools")
    example = run("variogram")
    assert example.covariance.lengths(2)[0] == pytest.approx(80, rel=0.3)
    assert example.level.values_at(example.theta, example.points) == pytest.approx(example.values)
