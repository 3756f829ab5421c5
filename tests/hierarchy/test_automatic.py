"""The levels of `coarsened("auto")`, and quantities of many fields at a time."""

import functools
import pickle
import tempfile
from pathlib import Path

import numpy as np
import pytest
from cases import alone, hierarchy, linear_map, quiet, tetrahedra, triangles, whole, with_domain
from grids import grdecl, layers

import spdesampler as spde
from spdesampler import Darcy, Hierarchy, InputError, Matern, Mesh, Sampler, Well
from spdesampler.hierarchy import lattice

pytestmark = quiet
parallel = pytest.mark.parallel


def faulted():
    zcorn = layers(9, 9, 3) / 3
    zcorn[..., 4:, :] += 0.4
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "grid.grdecl")).write_text(grdecl(zcorn, step=(1 / 9, 1 / 9)))
        return Mesh.read(path)


MESHES = {
    "box": lambda: Mesh.box((1, 1), (13, 10)),
    "padded cube": lambda: Mesh.box((1, 1, 1), (6, 5, 4), padding=0.4),
    "triangles": lambda: triangles(14),
    "tetrahedra": lambda: tetrahedra(5),
    "embedded": lambda: with_domain(Mesh.triangulated_box((2, 2), (20, 20)), 0, 1),
    "faulted": faulted,
}
every_mesh = pytest.mark.parametrize("kind", list(MESHES))


@functools.cache
def levels_of(kind):
    return Hierarchy.refine(MESHES[kind](), 1).coarsened("auto", fewest_cells=4)


def rock(levels, barriers=False):
    random = np.random.default_rng(1)
    k = np.exp(random.normal(size=levels.mesh.n_cells))
    x, y = levels.mesh.centers.T[:2]
    return np.where(barriers & (abs(y - 0.55) < 0.06) & (x < 0.7), 0, k)


def wells(levels, **control):
    def line(x, y):
        return [(x, y, 0.45), (x, y, 0.95)] if levels.mesh.dimension == 3 else (x, y)

    return [Well(line(0.21, 0.23), 1e-3, **control), Well(line(0.83, 0.81), 1e-3, pressure=1)]


def models(levels):
    """Pairs of a flow and the names of its quantities."""
    sides = {"inlet": "ymin", "outlet": "ymax"}
    yield Darcy(levels, rock(levels, True), **sides), ["outflow", "effective_permeability"]
    yield Darcy(levels, rock(levels), wells=wells(levels, pressure=3)), ["well_rates"]
    driven = Darcy(levels, rock(levels), wells=wells(levels, rate=2), sources=0.7, **sides)
    yield driven, ["outflow", "well_rates", "well_pressures"]


def on_mesh(level, values):
    """The values of a level's cells, copied to the cells of the mesh."""
    for finer in reversed(list(level.hierarchy)[: level.index]):
        values = finer.prolong(values)
    return values


@parallel
@every_mesh
def test_a_uniform_field_has_the_flow_of_the_mesh(kind):
    levels = levels_of(kind)
    assert len(levels) > 1
    for darcy, names in models(levels):
        fine = darcy.solve(0.8)
        for level in list(levels)[1:]:
            coarse = darcy.solve(0.8, level)
            for name in names:
                assert getattr(coarse, name) == pytest.approx(getattr(fine, name), rel=1e-5)
        if len(names) == 1:
            coarse = darcy.solve(0.8, 1)
            assert np.allclose(coarse.pressure, levels[0].restrict(fine.pressure), atol=1e-6)
            assert np.allclose(coarse.velocity, levels[0].restrict(fine.velocity), atol=1e-5)


@parallel
@every_mesh
def test_a_flux_has_the_meshs_derivative_and_follows_it_beyond(kind):
    levels = levels_of(kind)
    level, step = levels[1], 1e-3
    theta = np.sin(4 * level.centers[:, 0] + 1) + np.cos(5 * level.centers[:, 1])
    for darcy, names in list(models(levels))[:2]:
        quantity = getattr(darcy, names[0])
        coarse, fine = (
            quantity.batch(np.outer([-step, step, 0.5], field), each)
            for field, each in ((theta, level), (on_mesh(level, theta), levels[0]))
        )
        assert coarse[1] - coarse[0] == pytest.approx(fine[1] - fine[0], rel=1e-4)
        # The error is of second order, and largest where θ jumps right beside a well.
        assert coarse[2] == pytest.approx(fine[2], rel=0.15)


@parallel
@pytest.mark.parametrize("kind", ["box", "tetrahedra", "agglomerated triangles", "automatic"])
def test_a_batch_has_the_values_of_its_fields(kind):
    levels = levels_of("faulted") if kind == "automatic" else hierarchy(kind)
    for darcy, names in list(models(levels))[1:]:
        quantities = [getattr(darcy, name) for name in names]
        for level in levels:
            fields = np.random.default_rng(2).normal(size=(9, level.n_cells))[:, level.positions]
            for quantity in [*quantities, darcy.pressure_at(levels.mesh.centers[:2])]:
                expected = np.array([quantity(theta, level) for theta in fields[[0, 8]]])
                assert quantity.batch(fields, level)[[0, 8]] == pytest.approx(expected, rel=1e-5)


@parallel
@pytest.mark.parametrize("kind", ["box", "tetrahedra", "embedded", "faulted"])
def test_fields_follow_the_meshs_on_any_ranks_and_leave_it_as_it_is(kind):
    levels = levels_of(kind)
    options = {"follow_layers": kind == "faulted", "seed": 3}
    sampler = Sampler(levels, Matern(0.4), **options)
    plain = Sampler(Hierarchy.refine(levels.mesh, 1), Matern(0.4), **options)
    fine = whole(levels[0], sampler.sample(2))
    assert np.allclose(fine, whole(plain.hierarchy[0], plain.sample(2)), atol=1e-5)
    for level in list(levels)[:-1]:
        fine, coarse = sampler.sample_pairs(range(8), level)
        serial = sampler.sample_pairs(range(8), alone(levels)[level.index])[1]
        assert np.allclose(whole(level.coarser, coarse.T), serial.T, atol=1e-5)
        missed = whole(level.coarser, coarse.T - level.restrict(fine.T))
        assert missed.std() < 0.7 * serial.std()


@pytest.mark.parametrize("kind", ["box", "triangles"])
def test_a_level_has_one_distribution_alone_and_in_a_pair(kind):
    levels = alone(levels_of(kind))
    sampler = Sampler(levels, Matern((0.3, 0.2)))
    for level in list(levels)[1:-1]:
        rows = sampler.coarsen_noise(np.eye(sampler.noise_size(level)), level)
        assert np.allclose(rows.T @ rows, np.eye(rows.shape[1]))
    # From the mesh's box, the rows are too many to list, but any one has the length 1.
    coarse = sampler.coarsen_noise(np.array([sampler.noise(i) for i in range(60)]))
    assert abs(coarse.var() - 1) < 4 * (2 / coarse.size) ** 0.5
    conditioned = sampler.conditioned([(0.3, 0.4)], [1.5])
    mean, spread = linear_map(conditioned, 1)
    row = levels[1].locate([(0.3, 0.4)])[0]
    assert mean[row] == pytest.approx(1.5) and np.abs(spread[row]).max() < 1e-6


def test_a_small_mesh_gets_a_level_and_a_tiny_one_none():
    for n, count in ((8, 2), (4, 1)):
        assert len(Hierarchy.refine(triangles(n), 1).coarsened("auto")) == count


def test_a_batch_leaves_no_lanes_empty_on_a_large_level(monkeypatch):
    from spdesampler.solvers.batched import BatchedCholesky

    solve, counts = BatchedCholesky.solve, []

    def counted(self, factors, right):
        counts.append(right.shape[1])
        return solve(self, factors, right)

    monkeypatch.setattr(BatchedCholesky, "solve", counted)
    levels = alone(Hierarchy.refine(Mesh.box((1, 1), 48), 1).coarsened("auto"))
    outflow, theta = Darcy(levels).outflow, np.linspace(0, 1, 10)
    for level in list(levels)[:2]:
        fields = np.outer(theta, np.ones(level.size))
        assert outflow.batch(fields, level) == pytest.approx(np.exp(theta))
    assert counts == [8, 8]


def test_all_modes_of_a_box_give_its_own_averages(monkeypatch):
    monkeypatch.setattr("spdesampler.sampler.modes._MODES", 1000)
    levels = alone(levels_of("box"))
    sampler = Sampler(levels, Matern(0.3))
    fine, coarse = sampler.sample_pair(0)
    assert np.allclose(coarse, levels[0].restrict(fine))
    rows = sampler.coarsen_noise(np.eye(sampler.noise_size()))
    assert np.allclose(rows.T @ rows, np.eye(len(rows)))


@parallel
def test_a_large_box_is_cut_into_blocks_first(monkeypatch):
    monkeypatch.setattr(lattice, "_LARGEST_BASE", 300)
    levels = Hierarchy.refine(Mesh.box((1, 1), 32), 2).coarsened("auto", fewest_cells=16)
    assert [level.local.derived for level in levels] == [False] * 3 + [True] * 2
    darcy = Darcy(levels, rock(levels))
    assert darcy.outflow(0, 4) == pytest.approx(darcy.outflow(0, 2))
    for rotation in (None, 0.5):
        fine, coarse = Sampler(levels, Matern((0.4, 0.3), rotation=rotation)).sample_pair(0, 2)
        assert np.abs(coarse - levels[2].restrict(fine)).max(initial=0) < 0.5


@parallel
def test_an_estimate_agrees_with_plain_monte_carlo():
    levels = levels_of("triangles")
    sampler, darcy = Sampler(levels, Matern(0.3)), Darcy(levels, rock(levels))
    result = spde.mlmc.estimate(sampler, darcy.outflow, samples=[20, 100, 600][: len(levels)])
    fine = alone(levels)[0]
    values = darcy.outflow.batch(sampler.samples(range(1000, 1400), fine), fine)
    assert abs(result.mean - values.mean()) < 4 * np.hypot(result.standard_error, values.std() / 20)


def test_the_levels_are_known_by_their_fingerprint_and_survive_a_pickle():
    for kind in ("box", "faulted"):
        levels = alone(levels_of(kind))
        darcy = Darcy(levels, rock(levels), inlet="ymin")
        theta = np.cos(np.arange(levels[1].size))
        copy = pickle.loads(pickle.dumps(darcy))
        assert copy.outflow(theta, 1) == pytest.approx(darcy.outflow(theta, 1))
        again = levels.coarsened("auto", fewest_cells=levels[-1].n_cells)
        assert again.fingerprint == levels.fingerprint
    box = Hierarchy.refine(levels_of("box").mesh, 1)
    assert box.coarsened(2, 4).fingerprint != box.coarsened("auto", fewest_cells=10).fingerprint
    # Even without a level beneath the mesh, its refined pairs are others.
    assert box.coarsened("auto", fewest_cells=100).fingerprint != box.fingerprint


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda h: h.coarsened("best"), "auto"),
        (lambda h: h.coarsened("auto", 8), "leave ratio out"),
        (lambda h: h.coarsened(1), "fewest_cells"),
        (lambda h: Hierarchy.agglomerate(h, 2), "fewest_cells"),
        (lambda h: Darcy(h).outflow.batch(np.zeros(h[0].size)), "a row for each"),
        (lambda h: Darcy(h).outflow.batch(np.full((2, h[0].size), 1e3)), "logarithm"),
    ],
)
def test_mistakes_are_named(call, message):
    for kind in ("box", "triangles"):
        with pytest.raises(InputError, match=message):
            call(levels_of(kind))
