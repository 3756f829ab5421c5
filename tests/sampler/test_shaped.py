"""Lengths that vary, barriers, and the same noise under another covariance."""

import pickle

import numpy as np
import pytest
from cases import alone, covariances, hierarchy, linear_map, quiet, triangles, whole

from spdesampler import AccuracyWarning, Hierarchy, InputError, KarhunenLoeve, Matern, Mesh, Sampler
from spdesampler.covariance import correlation
from spdesampler.parallel import SERIAL
from spdesampler.sampler import normalization
from spdesampler.sampler.exact import exact_moments
from spdesampler.transforms import facies


def length(x):
    assert ((x >= 0) & (x <= 1)).all()
    return 0.25 + 0.15 * x[:, 0]


def variance(x):
    return 1 + x[:, 1]


def single(mesh, levels=1):
    return Hierarchy.refine(mesh, levels, SERIAL)


def square_average(width, nu=1):
    """The variance of the average over a square of this many correlation lengths."""
    corners = width * np.array([(0, 0), (1, 0), (0, 1), (1, 1)])
    return exact_moments(np.array([[corners, corners]]), nu)[0, 0]


def correlations(sampler, points):
    level = sampler.hierarchy[0]
    cells = level.locate(points)
    C = covariances(sampler, cells)[:, cells]
    return C / np.sqrt(np.outer(C.diagonal(), C.diagonal())), C.diagonal(), level.centers[cells]


def test_a_slow_change_keeps_the_local_correlation():
    def angle(x):
        return 0.5 * x[:, 0]

    covariance = Matern(lambda x: (0.12 + 0.04 * x[:, 1:]) * [1.5, 1], rotation=angle)
    sampler = Sampler(single(Mesh.box((1, 1), 32)), covariance)
    for start in [(0.5, 0.5), (0.01, 0.01), (0.01, 0.8)]:
        found, _, x = correlations(sampler, np.add(start, [(0, 0), (0.15, 0), (0.12, 0.12)]))
        expected = [covariance.at((x[0] + y) / 2)(y - x[0]) for y in x]
        assert found[0] == pytest.approx(expected, abs=0.04)


@pytest.mark.parametrize("nu", [1, 2.5])
@quiet
def test_every_cell_has_its_variance_at_a_jump_a_barrier_and_the_boundary(nu):
    mesh = Mesh.box((1, 1), 10)
    x, y = mesh.centers.T
    covariance = Matern(lambda p: np.where(p[:, 0] < 0.5, 0.15, 0.6), variance, nu)
    sampler = Sampler(single(mesh), covariance, barriers=(abs(y - 0.45) < 0.01) & (x < 0.7))
    averages = np.where(x < 0.5, square_average(0.1 / 0.15, nu), square_average(0.1 / 0.6, nu))
    assert (linear_map(sampler)[1] ** 2).sum(axis=1) == pytest.approx(averages * (1 + y), rel=0.01)


@quiet
@pytest.mark.parametrize("kind", ["box", "triangles with a barrier"])
def test_a_large_level_takes_its_factors_from_a_coarser_one(kind, monkeypatch):
    mesh = triangles(6) if "triangles" in kind else Mesh.box((1, 1), 12)
    barriers = abs(mesh.centers[:, 0] - 0.45) < 0.06 if "barrier" in kind else None

    def field():
        covariance = Matern(lambda x: 0.8 + 2 * x[:, 0] ** 2)
        return Sampler(single(mesh, 2), covariance, barriers=barriers).sample(0)

    exact = field()
    monkeypatch.setitem(normalization._SMALL, 2, 900 if barriers is None else 1)
    monkeypatch.setitem(normalization._RESOLVING, True, 0.35)
    assert 1e-6 < np.abs(field() / exact - 1).max() < (0.05 if "triangles" in kind else 0.02)


@pytest.mark.parametrize("kind", ["box", "quadrilaterals", "triangles", "padded"])
def test_no_correlation_passes_a_barrier(kind):
    mesh = Mesh.box((1, 1), 30, padding=0.3 * (kind == "padded"))
    mesh = triangles(24) if kind == "triangles" else mesh
    barriers = abs(mesh.centers[:, 0] - 0.25) < 0.02
    if kind in ("quadrilaterals", "triangles"):
        vertices, cells, _ = mesh.part().connectivity()
        mesh, barriers = Mesh.from_arrays(vertices, cells, attributes=1 + 6 * barriers), [7]
    sampler = Sampler(single(mesh), Matern(0.1), barriers=barriers)
    points = [(0.19, 0.02), (0.31, 0.02), (0.25, 0.5), (0.65, 0.52), (0.75, 0.52)]
    found, variances, x = correlations(sampler, points)
    assert abs(found[0, 1]) < 1e-6
    assert found[3, 4] == pytest.approx(correlation(np.linalg.norm(x[4] - x[3]) / 0.1, 1), abs=0.03)
    assert variances == pytest.approx(square_average(1 / 3), rel=0.02)
    assert ("own cells" in sampler.describe()) == (kind == "triangles")


def test_correlation_goes_round_the_end_of_a_barrier():
    mesh = Mesh.box((1, 1), 25)
    x, y = mesh.centers.T
    sampler = Sampler(single(mesh), Matern(0.08), barriers=(abs(x - 0.5) < 0.01) & (y < 0.6))
    found = correlations(sampler, [(0.46, 0.2), (0.54, 0.2), (0.46, 0.58), (0.54, 0.58)])[0]
    assert found[0, 1] < 0.01 and 0.1 < found[2, 3] < correlation(1, 1)


def automatic():
    return Hierarchy.refine(Mesh.box((1, 1), 12), 2).coarsened("auto", fewest_cells=9)


@quiet
@pytest.mark.parametrize(
    "kind, barrier",
    [
        pytest.param("automatic", False, marks=pytest.mark.parallel),
        pytest.param("embedded triangles", True, marks=pytest.mark.parallel),
        ("agglomerated box", True),
        ("agglomerated triangles", False),
        ("tetrahedra", False),
    ],
)
def test_pairs_and_measurements_on_any_levels_and_ranks(kind, barrier):
    levels = automatic() if kind == "automatic" else hierarchy(kind)
    barriers = abs(levels.mesh.centers[:, 0] - 0.56) < 0.08 if barrier else None
    points = np.array([(0.1, 0.2, 0.3), (0.9, 0.8, 0.6)])[:, : levels.mesh.dimension]
    embedding = "none" if kind == "tetrahedra" else "auto"
    prior = Sampler(levels, Matern(length, variance), 3, embedding, "cholesky", barriers=barriers)
    sampler = prior.conditioned(points, [1, -0.5])
    copy = pickle.loads(pickle.dumps(sampler))
    assert copy.fingerprint == sampler.fingerprint
    for level in list(levels)[:-1]:
        fine, coarse = sampler.sample_pair(1, level)
        assert level.coarser.values_at(coarse, points) == pytest.approx([1, -0.5])
        assert copy.sample(1, level.index) == pytest.approx(whole(level, fine), abs=1e-8)
        fine, coarse = prior.sample_pair(1, level)
        gap = whole(level.coarser, level.restrict(fine) - coarse)
        assert np.sqrt(np.mean(gap**2)) < 0.35


@quiet
@pytest.mark.parametrize("barrier", [False, True])
def test_the_coarse_field_of_a_pair_is_the_coarse_levels_own(barrier):
    levels = alone(hierarchy("box"))
    barriers = np.arange(35) % 7 == 3 if barrier else None
    sampler = Sampler(levels, Matern(length), barriers=barriers)
    for level in (0, 1):
        coarse = sampler.coarsen_noise(np.eye(sampler.noise_size(level)), level)
        assert np.allclose(coarse.T @ coarse, np.eye(coarse.shape[1]))
        F = linear_map(sampler, level + 1)[1]
        assert np.allclose(covariances(sampler, [0], level + 1), F[0] @ F.T)


@pytest.mark.parametrize("solver", ["amg", pytest.param("ads", marks=pytest.mark.hypre)])
def test_all_solvers_give_one_field(solver):
    levels = Hierarchy.refine(Mesh.box((1, 1), 6), 2)
    exact, other = (
        Sampler(levels, Matern(length), solver=name, tolerance=1e-9).sample_pair(0)[0]
        for name in ("cholesky", solver)
    )
    assert other == pytest.approx(exact, abs=1e-5)


def test_a_constant_function_gives_the_field_of_the_constant():
    sampler = Sampler(single(Mesh.box((1, 1), 20)), Matern((0.3, 0.15), 2))
    other = sampler.with_covariance(Matern(lambda x: (0.3, 0.15), lambda x: 2))
    assert other.sample(0) == pytest.approx(sampler.sample(0), rel=0.015)


@quiet
@pytest.mark.parametrize("build", [Sampler, KarhunenLoeve])
def test_a_variance_that_varies_scales_the_field(build):
    levels = alone(hierarchy("box"))
    plain, scaled = (build(levels, Matern(0.3, each)).sample(2) for each in (1, variance))
    assert scaled == pytest.approx(plain * np.sqrt(variance(levels[0].centers)))


def test_facies_keep_their_proportions_where_the_length_varies():
    covariance = Matern(lambda x: 0.07 + 0.2 * x[:, 0], variance)
    sampler = Sampler(single(Mesh.box((1, 1), 12)), covariance)
    deviations = np.linalg.norm(linear_map(sampler)[1], axis=1)
    rock = sampler.transformed(facies([0.2, 0.8]))
    assert rock._finish(rock.hierarchy[0])._spread == pytest.approx(deviations, rel=0.01)


@pytest.mark.parametrize(
    "kind, first, second, least",
    [
        ("box", Matern(0.1), Matern(0.12), 0.97),
        pytest.param("box", Matern(0.1), Matern(0.4, 3, 1.5), 0.3, marks=pytest.mark.parallel),
        ("box", Matern((0.2, 0.1)), Matern((0.2, 0.1), rotation=0.2), 0.97),
        ("box", Matern(length), Matern(0.3), 0.97),
        ("triangles", Matern((0.2, 0.15), rotation=0.5), Matern(0.17), 0.97),
    ],
)
def test_another_covariance_keeps_the_noise_and_is_accurate(kind, first, second, least):
    levels = Hierarchy.refine(Mesh.box((1, 1), 10) if kind == "box" else triangles(7), 2)
    old = Sampler(levels, first, 2)
    new = old.with_covariance(second)
    assert np.array_equal(new.noise(0), old.noise(0))
    fields = [whole(levels[0], each.samples(range(4)).T).ravel() for each in (old, new)]
    assert least < np.corrcoef(fields)[0, 1] < 1 - 1e-4
    assert abs(new.accuracy().variance) < 0.03
    assert new.with_covariance(first).fingerprint == old.fingerprint != new.fingerprint


def test_another_covariance_keeps_the_cheap_levels_and_the_measurements():
    levels = alone(automatic())
    old = Sampler(levels, Matern(0.2)).conditioned([(0.5, 0.5)], [2])
    new = pickle.loads(pickle.dumps(old.with_covariance(Matern((0.3, 0.2))))).refined()
    assert new.hierarchy[0].values_at(new.sample(0), [(0.5, 0.5)]) == pytest.approx([2])
    fields = [each.samples(range(10), -1).ravel() for each in (old, new)]
    assert np.corrcoef(fields)[0, 1] > 0.9


def test_fingerprints_tell_functions_and_barriers_apart():
    levels, fault = single(Mesh.box((1, 1), 6)), np.arange(36) % 6 == 2
    samplers = [
        Sampler(levels, Matern(length)),
        Sampler(levels, Matern(lambda x: length(x) + 0.01 * (x[:, 1] < 0.03))),
        Sampler(levels, Matern(0.3), barriers=fault),
        Sampler(levels, Matern(0.3), barriers=np.roll(fault, 1)),
    ]
    assert len({sampler.fingerprint for sampler in samplers}) == 4
    assert Sampler(levels, Matern(lambda x: length(x))).fingerprint == samplers[0].fingerprint


@pytest.mark.parametrize(
    "covariance, message",
    [
        (Matern(lambda x: 0.01 + 0 * x[:, 0]), "correlation lengths wide"),
        (Matern((2, 0.1), rotation=lambda x: 0.7 + 0.1 * x[:, 0]), "differences between"),
        (Matern(0.3, rotation=lambda x: 90 * x[:, 0]), "degrees"),
    ],
)
def test_the_guard_warns(covariance, message):
    with pytest.warns(AccuracyWarning, match=message):
        Sampler(single(Mesh.box((1, 1), 12)), covariance)


@quiet
@pytest.mark.parametrize(
    "call, message",
    [
        (lambda h: Sampler(h, Matern(lambda x: x[:, 0] - 0.5)), r"positive .* gives -0.4"),
        (lambda h: Sampler(h, Matern(1, lambda x: x)), r"variance .* of shape \(\d+,\), not"),
        (lambda h: Sampler(h, Matern((1, 2), rotation=lambda x: np.ones((2, 2)))), "orthogonal"),
        (lambda h: Matern(length)([1, 0]), r"covariance.at\(point\)"),
        (lambda h: KarhunenLoeve(h, Matern(length)), "Use Sampler"),
        (lambda h: KarhunenLoeve(h, Matern(1)).with_covariance(Matern(2)), "Use Sampler"),
        (lambda h: Sampler(h, Matern(1), barriers=3), "No cell has the attribute 3 that barriers"),
        (lambda h: Sampler(h, Matern(1), barriers=1), "every cell"),
        (lambda h: Sampler(h, Matern(1), barriers=[True, False]), "each of the 32 cells"),
        (lambda h: Sampler(hierarchy("box"), Matern(1), barriers=1), "box has no attributes"),
        (lambda h: Sampler(h, Matern(1)).with_covariance(2), "must be a Matern"),
    ],
)
def test_what_cannot_work_is_refused_by_name(call, message):
    with pytest.raises(InputError, match=message):
        call(hierarchy("triangles"))
