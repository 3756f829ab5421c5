"""Fields have the variances of exact cell averages, or say that they do not."""

import importlib.util
from pathlib import Path

import numpy as np
import pytest
from cases import alone, covariances, hierarchy, quiet, whole

from spdesampler import AccuracyWarning, Hierarchy, InputError, KarhunenLoeve, Matern, Mesh, Sampler
from spdesampler.mesh.box.grid import Grid
from spdesampler.parallel import SERIAL
from spdesampler.sampler import guard
from spdesampler.sampler.averaging import graded_overlaps
from spdesampler.sampler.exact import exact_moments
from spdesampler.sampler.surrounding import cell_corners

_spec = importlib.util.spec_from_file_location(
    "accuracy_benchmark", Path(__file__).parents[2] / "benchmarks" / "accuracy.py"
)
truth = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(truth)

silent = pytest.mark.filterwarnings("error::spdesampler.AccuracyWarning")


def lattice(widths, padding=0, simplices=False):
    rng = np.random.default_rng(0)
    return truth.lattice(np.array(widths), np.full(len(widths), padding), simplices, 0, rng)


def graded():
    """Cells that shrink 300 times towards a point inside."""
    widths = 0.2 * np.r_[np.geomspace(1, 1 / 300, 6), np.geomspace(1 / 300, 1, 4)]
    return lattice([widths, widths[::-1]])


def flat_triangles():
    return lattice([[0.6] * 3, [0.03] * 3], padding=4, simplices=True)


SPOILED = {
    "rotated": (lambda: Mesh.box((1, 1), 8, padding=4), Matern((1.5, 0.15), 2, 1, rotation=2.2)),
    "flat": (flat_triangles, Matern(1, nu=1)),
    "graded": (graded, Matern(0.8, 3, nu=0.7)),
}


@pytest.mark.parametrize("nu", [0.25, 1, 3])
@pytest.mark.parametrize("size", [0.01, 3])
@pytest.mark.parametrize("d, simplices", [(2, False), (2, True), (3, False), (3, True)])
def test_exact_moments_agree_with_averages_over_points(d, simplices, size, nu):
    rng = np.random.default_rng(1)
    widths = size * np.array([[1, 0.5], [0.4, 0.4], [0.7, 1]])[:d]
    part = truth.lattice(widths, np.zeros(d), simplices, 0.4, rng).part()
    vertices, cells, _ = part.connectivity()
    pair = [0, 2**d if simplices else 1]
    found = exact_moments(cell_corners(part, np.zeros(d), np.eye(d))[pair][None], nu)[0]
    assert found == pytest.approx(truth.exact_pair(*vertices[cells[pair]], nu, 13), rel=0.025)


@pytest.mark.parametrize("kind", SPOILED)
@silent
def test_spoiled_fields_are_mended_in_silence(kind):
    mesh, covariance = SPOILED[kind]
    sampler = Sampler(Hierarchy.refine(mesh(), 1), covariance)
    variance, difference = truth.true_errors(sampler, work=1e6, pairs=3)
    assert variance < 0.05 and difference < (0.07 if kind == "graded" else 0.25)
    assert abs(sampler.accuracy().variance) == pytest.approx(variance, abs=0.015)
    assert "surrounding box" in repr(sampler) and str(sampler.accuracy()) in sampler.describe()


@pytest.mark.parametrize("kind", ["rotated", "flat"])
@silent
def test_the_meshs_embedding_can_be_kept_at_the_price_of_a_warning(kind):
    mesh, covariance = SPOILED[kind]
    levels = Hierarchy.refine(mesh(), 1)
    with pytest.warns(AccuracyWarning, match=r"variance is \d+% too large near.*embedding='auto'"):
        kept = Sampler(levels, covariance, embedding="mesh")
    variance, _ = truth.true_errors(kept, pairs=3)
    assert variance > 0.1 and kept.accuracy().variance == pytest.approx(variance, rel=0.1)
    assert kept.fingerprint != Sampler(levels, covariance).fingerprint


@silent
def test_a_good_embedding_is_kept_with_its_fingerprint():
    levels = Hierarchy.refine(Mesh.box((1, 1), 16, padding=1.2), 1)
    covariance = Matern((0.35, 0.3), rotation=0.4)
    auto, own = (Sampler(levels, covariance, embedding=e) for e in ("auto", "mesh"))
    assert auto.fingerprint == own.fingerprint and (auto.sample(0) == own.sample(0)).all()
    with pytest.raises(InputError, match="needs a mesh that has one"):
        Sampler(hierarchy("box"), covariance, embedding="mesh")


@pytest.mark.parallel
@pytest.mark.parametrize("kind", SPOILED)
@silent
def test_mended_levels_are_coupled_and_do_not_depend_on_ranks_or_solver(kind):
    mesh, covariance = SPOILED[kind]
    levels = Hierarchy.refine(mesh(), 1 + (kind == "graded")).coarsened(1, 4)
    shared, single = Sampler(levels, covariance, 3), Sampler(alone(levels), covariance, 3)
    assert shared.fingerprint == single.fingerprint
    assert shared.accuracy().variance == pytest.approx(single.accuracy().variance, abs=1e-6)
    for level in list(levels)[:-1]:
        coarser = levels[level.index + 1]
        fine, coarse = shared.sample_pair(1, level)
        expected = single.sample_pair(1, level.index)
        assert np.allclose(whole(level, fine), expected[0], 0, 1e-8)
        assert np.allclose(whole(coarser, coarse), expected[1], 0, 1e-8)
        fines, coarses = single.sample_pairs(range(8), level.index)
        gaps = single.hierarchy[level.index].restrict(fines.T).T - coarses
        assert np.mean(gaps**2) < 0.05 * covariance.variance
    if kind == "flat":
        other = Sampler(alone(levels), covariance, 3, solver="cholesky")
        assert np.allclose(other.sample(1), single.sample(1), 0, 1e-8)


@silent
def test_a_graded_box_keeps_its_samples_under_more_levels():
    mesh, covariance = graded(), SPOILED["graded"][1]
    one, two = (Sampler(Hierarchy.refine(mesh, n), covariance) for n in (1, 2))
    assert one.fingerprint == two.fingerprint
    assert np.allclose(one.sample(2), two.sample(2, 1), 0, 1e-12)
    assert np.allclose(one.refined().sample(2), two.sample(2), 0, 1e-12)


@pytest.mark.parametrize("d", [2, 3])
def test_averages_of_a_graded_box_keep_constants_and_slopes(d):
    box = lattice([np.geomspace(1, 30, 25)] * d)
    edges = [np.unique(x) / x.max() for x in box.part().connectivity()[0].T]
    grid = Grid(edges)
    part = Mesh.triangulated_box((1,) * d, 2, jitter=0.3).part()
    shares = graded_overlaps(cell_corners(part, np.zeros(d), np.eye(d)), grid)
    assert shares.sum(axis=1) == pytest.approx(1) and shares.min() >= 0
    assert shares @ grid.part().centers == pytest.approx(part.centers, abs=0.01)


@pytest.mark.parallel
@quiet
@pytest.mark.parametrize("kind", ["box", "padded box", "triangles", "embedded triangles"])
def test_without_an_embedding_the_stated_error_is_the_largest(kind):
    sampler = Sampler(hierarchy(kind), Matern(0.3, 2), embedding="none")
    single = Sampler(alone(hierarchy(kind)), Matern(0.3, 2), embedding="none")
    assert sampler.accuracy().variance == pytest.approx(truth.true_errors(single)[0], rel=0.03)


def test_no_embedding_warns_once_and_sets_nothing_up():
    levels = Hierarchy.refine(Mesh.triangulated_box((1, 1), 8), 9)
    with pytest.warns(AccuracyWarning, match="embedding='none'.*boundary") as caught:
        Sampler(levels, Matern(0.3), embedding="none").refined()
    assert len(caught) == 1


@pytest.mark.parallel
@silent
def test_only_the_finest_level_can_warn():
    mesh, rough = Mesh.box((1, 1), 4), Matern(0.25, nu=0.25)
    sampler = Sampler(Hierarchy.refine(mesh, 3).coarsened(1), rough)
    sampler.sample_pairs([0], 2)
    assert sampler.accuracy(0).acceptable and not sampler.accuracy(2).acceptable
    assert "variances" in sampler.describe(2) and "variances" not in sampler.describe(3)
    with pytest.raises(InputError, match="beneath the mesh"):
        sampler.accuracy(3)
    with pytest.warns(AccuracyWarning, match="too large near.*Refine the mesh"):
        Sampler(Hierarchy.refine(mesh, 1, SERIAL), rough)


@pytest.mark.parallel
@silent
def test_a_large_level_is_vouched_for_by_a_smaller_one(monkeypatch):
    levels = Hierarchy.refine(Mesh.box((1, 1), 8, padding=1.2), 2)
    covariance = Matern((0.35, 0.3), rotation=0.4)
    direct = Sampler(levels, covariance).accuracy()
    monkeypatch.setattr(guard, "SMALL", 1000)
    screened = Sampler(levels, covariance)
    assert screened.describe().endswith("as measured on level 1")
    assert direct.excess < screened.accuracy().excess <= 1


@silent
def test_a_huge_box_is_measured_without_its_cells():
    sampler = Sampler(Hierarchy.refine(Mesh.box((1, 1, 1), 64), 3), Matern(0.1))
    assert 0 < abs(sampler.accuracy().variance) < 0.02


@silent
def test_a_truncated_expansion_is_announced():
    levels, covariance = Hierarchy.refine(Mesh.box((1, 1), 14), 1), Matern(0.4, 2)
    assert KarhunenLoeve(levels, covariance).accuracy().acceptable
    with pytest.warns(AccuracyWarning, match=r"truncated: its 5 of 196 terms hold \d\d\.\d%"):
        short = KarhunenLoeve(levels, covariance, terms=5)
    assert covariances(short, [0])[0, 0] / 2 - 1 == pytest.approx(
        short.accuracy().variance, abs=0.02
    )
    assert "5 terms" in repr(short) and str(short.accuracy()) in short.describe()
    with pytest.warns(AccuracyWarning, match="values at the cells' centres"):
        KarhunenLoeve(levels, Matern(0.1, nu=0.5))


@pytest.mark.parametrize("seed", range(1001, 1011))
def test_random_fields_are_right_or_warn_and_not_both(seed):
    outcome = truth.run(truth.random_case(seed, dimensions=(2,)), work=1e6, pairs=3)
    assert truth.classify(outcome) in ("right, silent", "wrong, warned")


@silent
def test_an_embedding_whose_matrices_are_singular_is_refused_by_name():
    case = truth.random_case(153)
    with pytest.raises(InputError, match="too flat to solve on"):
        Sampler(case.hierarchy, case.covariance, embedding="mesh")
