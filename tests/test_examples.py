"""Each example of the gallery runs, small, and shows what it says that it shows."""

import itertools
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest

from spdesampler.parallel import world

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
pytestmark = pytest.mark.parallel


@pytest.fixture
def run(common_tmp, monkeypatch):
    """Run an example in an empty folder, and return its variables."""

    def run(name, options=""):
        monkeypatch.chdir(common_tmp)
        monkeypatch.setattr(sys, "argv", [name, *options.split()])
        variables = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        world().barrier()
        assert plt.imread(f"output/{name}.png").std() > 0.05
        return SimpleNamespace(**variables)

    yield run
    plt.close("all")


def whole(level, values):
    return level.comm.bcast(level.gather(values))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("levels", ""),
        ("metis_levels", "--cells 72 132"),
        ("reservoir", "--cells 10 30 4 --correlation-length 600"),
    ],
)
def test_levels_show_the_same_sample(run, name, options):
    example = run(name, options)
    assert len(example.fields) >= 3
    for index, (fine, coarse) in enumerate(itertools.pairwise(example.fields)):
        level, coarser = example.hierarchy[index], example.hierarchy[index + 1]
        pair = whole(coarser, level.restrict(fine)), whole(coarser, coarse)
        assert np.corrcoef(pair)[0, 1] > 0.85


def test_embedding_removes_the_excess_variance_at_the_rim(run):
    example = run("disc_embedding", "--levels 2 --samples 300")
    radius, variances = world().bcast((example.radius, example.variances))
    assert variances["none"][radius > 0.93].mean() > 1.7
    assert variances["auto"][radius > 0.93].mean() == pytest.approx(1, abs=0.12)


def test_larger_nu_is_smoother_with_the_same_noise(run):
    profiles = list(run("smoothness").profiles.values())
    for rough, smooth in itertools.pairwise(profiles):
        assert np.diff(smooth).std() < np.diff(rough).std()
        assert np.corrcoef(rough, smooth)[0, 1] > 0.7


def test_beds_follow_the_rotation_and_the_mean(run):
    example = run("anisotropy")
    flat, dipping, shifted = (whole(example.level, f).reshape(100, 400) for f in example.fields)
    for field, rise in ((flat, 0), (dipping, 3)):  # 17 tan 10° = 3
        changes = [np.std(field[k : 90 + k, 17:] - field[:90, :-17]) for k in range(7)]
        assert np.argmin(changes) == rise
    np.testing.assert_allclose((shifted - dipping).ravel(), -4.0 * example.bed, atol=1e-9)


def test_samples_honour_the_wells(run):
    example = run("conditioning", "--samples 100")
    np.testing.assert_allclose(example.at_wells, example.exact_values, atol=1e-8)
    spread = example.level.values_at(example.fields.std(axis=0), example.noisy)
    assert ((spread > 0.3) & (spread < 0.6)).all()


def test_nearby_points_have_like_values(run):
    from scipy.spatial import KDTree

    example = run("point_cloud")
    nearest = KDTree(example.points).query(example.points, 2)[1][:, 1]
    assert np.corrcoef(example.values, example.values[nearest])[0, 1] > 0.9


def test_truncation_loses_variance(run):
    few, more, every, spde = run("karhunen_loeve", "--cells 20").variances
    assert few < more < every
    assert (every, spde) == pytest.approx((1, 1), abs=0.1)


def test_samples_have_each_librarys_covariance(run):
    pytest.importorskip("gstools")
    errors = world().bcast(run("conventions", "--samples 400").errors)
    assert len(errors) == 3
    assert max(errors) < 0.08


def test_own_model_has_the_known_temperature(run):
    pytest.importorskip("skfem")
    example = run("own_model", "--samples 20 200")
    # With a conductivity of 1 the peak is 0.149; the mean over the fields stays near it.
    assert example.result.mean.shape == example.result.variance.shape == (1536,)
    assert example.result.mean.max() == pytest.approx(0.149, rel=0.2)


def test_head_is_lowest_at_the_well(run):
    example = run("pumping_well", "--samples 10 60")
    assert abs(example.x[example.result.mean.argmin()] - 600) == 10
    assert (example.result.mean < 30 - 4 * example.x / 1000).all()


def test_agglomerated_levels_reduce_the_variance(run):
    result = run("unstructured_mlmc", "--cells 32 --rtol 0.05").result
    assert result.levels[0].cells == 2 * 32**2
    assert result.levels[0].variance < result.levels[2].variance < result.levels[3].variance
    # In 2D the effective permeability is near the geometric mean, 1.
    assert result.mean == pytest.approx(1.05, abs=0.15)


def test_the_unstructured_example_meets_its_own_target(run):
    result = run("unstructured_mlmc").result
    assert result.converged and not result.warnings


def test_refinement_on_demand_agrees_with_plain_monte_carlo(run):
    example = run("diagnostics", "--rtol 0.01 --plain 100")
    result, plain = example.result, example.plain
    assert len(result.levels) > 2
    assert result.levels[0].cells == plain.levels[0].cells
    assert abs(result.mean - plain.mean) < 4 * np.hypot(result.standard_error, plain.standard_error)


def test_posterior_finds_the_barrier(run):
    example = run("posterior", "--samples 300 4000")
    result, lowest = example.result, example.result.mean.argmin()
    assert 1 <= whole(example.level, example.level.centers)[lowest, 0] <= 1.4
    assert result.interval[1][lowest] < 0


def test_the_wells_of_the_reservoir_balance(run):
    injected, produced = run("reek", "--rtol 0.2").result.mean
    assert injected > 0 and produced == pytest.approx(-injected, rel=1e-4)


def test_tracer_is_conserved_and_arrives_on_time(run):
    example = run("tracer", "--cells 40 --samples 3")
    assert len(example.curves) == 3
    # The mean arrival time is the pore volume over the discharge: 5000 m² / (5 m²/day).
    uniform = example.transport(0)[1]
    assert example.STEP * (1 - uniform[1:]).sum() == pytest.approx(1000, rel=1e-4)

    theta = example.sampler.sample(1)
    history, curve = example.transport(theta)
    assert history.min() >= 0 and history.max() <= 1 + 1e-5
    discharge = abs(example.darcy.solve(theta).flux[example.on_boundary]).sum() / 2
    kept = discharge * example.STEP * (1 - curve[1:]).sum()
    assert example.pores @ history[-1] == pytest.approx(kept, rel=1e-4)


def test_samples_pass_through_the_logs(run):
    example = run("well_logs")
    for field in example.fields:
        assert example.level.values_at(field, example.points) == pytest.approx(example.logs)


def test_facies_and_porosity_are_those_of_the_wells(run):
    example = run("facies")
    for field, data in zip(example.fields, (example.seen, example.measured), strict=True):
        assert example.level.values_at(field, example.wells) == pytest.approx(data)
