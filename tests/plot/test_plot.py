import numpy as np
import pytest
from matplotlib import pyplot

import spdesampler as spde
from spdesampler import plot
from spdesampler.parallel import world

MESHES = {
    "box": lambda d: spde.Mesh.box((4, 3, 2)[:d], (4, 6, 2)[:d], padding=1),
    "simplices": lambda d: spde.Mesh.triangulated_box((4, 3, 2)[:d], (4, 6, 2)[:d]),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parallel
@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize(
    ("axis", "position"), [(None, None), ("z", 0.3), ("y", 3), ("x", 0), ("x", 2)]
)
def test_pixels_show_the_value_of_the_cell_at_their_place(name, axis, position):
    d = 3 if axis else 2
    level = spde.Hierarchy.refine(MESHES[name](d), 1)[0]
    values = level.positions * 0.618 % 1
    shown = [i for i in range(d) if "xyz"[i] != axis]
    # Just inside the cells that the slice shows.
    points = np.full((200, d), min((position or 0) + 1e-6, 3 - 1e-6))
    points[:, shown] = np.random.default_rng(0).uniform(0.02, 0.98, (200, 2))
    points[:, shown] *= np.array([4, 3, 2])[shown]
    expected = level.values_at(values, points)
    ax = plot.field(level, values, axis=axis, position=position, cmap="gray", vmin=0, vmax=1)
    assert (ax is None) == (world().rank > 0)
    if ax:
        ax.figure.canvas.draw()
        image = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
        x, y = ax.transData.transform(points[:, shown]).astype(int).T
        # A few points fall on the pixels at the border of a cell.
        assert np.mean(np.abs(image[y, x, 0] / 255 - expected) < 0.01) > 0.9


@pytest.mark.parallel
@pytest.mark.parametrize("d", [2, 3])
def test_outlines_enclose_the_agglomerates(d):
    hierarchy = spde.Hierarchy.agglomerate(MESHES["simplices"](d), 2)
    coarse, options = hierarchy[1], {"position": 0.3} if d == 3 else {}
    ax = plot.agglomerates(coarse, **options)
    sides = ax and np.concatenate([line.get_xydata() for line in ax.lines]).reshape(-1, 3, 2)
    a, b = np.moveaxis(world().bcast(sides)[:, :2], 1, 0)
    normals = (b - a) @ [[0, 1], [-1, 0]] * 1e-4
    left, right = ((a + b) / 2 + sign * normals for sign in (1, -1))
    inner = (np.minimum(left, right) > 0).all(axis=1) & (np.maximum(left, right) < (4, 3)).all(1)
    assert np.linalg.norm(normals[~inner], axis=1).sum() == pytest.approx(14e-4)
    owners = [
        coarse.values_at(coarse.positions, np.c_[p[inner], np.full(inner.sum(), 0.3)][:, :d])
        for p in (left, right)
    ]
    assert inner.any()
    assert (owners[0] != owners[1]).all()


@pytest.mark.parallel
def test_bad_requests_fail_on_all_ranks():
    level = spde.Hierarchy.refine(MESHES["box"](3), 1)[0]
    for values, options, message in [
        (np.ones(99), {}, "shape"),
        (level.volumes, {"position": 9}, "between 0 and 2"),
        (level.volumes, {"axis": "w"}, "axis"),
    ]:
        with pytest.raises(spde.InputError, match=message):
            plot.field(level, values, **options)


# Old releases of Matplotlib call pyparsing by names that it has deprecated.
@pytest.mark.filterwarnings("error::UserWarning:matplotlib", "ignore::DeprecationWarning")
@pytest.mark.parametrize("samples", [[4, 8, 16], [5]])
def test_four_plots_show_the_results_numbers(samples):
    hierarchy = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (4, 4)), len(samples))
    sampler = spde.Sampler(hierarchy, spde.Matern(0.2))
    result = spde.mlmc.estimate(sampler, lambda theta, level: theta.max(), samples=samples)
    figure = plot.levels(result, title="a $ b $ ^")
    figure.canvas.draw()
    names = "quantity_mean", "quantity_variance", "seconds_per_sample", "samples"
    for ax, name in zip(figure.axes, names, strict=True):
        expected = [abs(getattr(level, name)) for level in result.levels]
        np.testing.assert_allclose(ax.lines[0].get_ydata(), expected)
    if len(samples) > 1:
        differences = [level.variance for level in result.levels[:-1]]
        np.testing.assert_allclose(figure.axes[1].lines[1].get_ydata(), differences)
