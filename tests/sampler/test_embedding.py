"""The default sampler's exact covariance, against Matérn's."""

import numpy as np
import pytest
from cases import covariances, hierarchy, linear_map, quiet, three_kinds, triangles, with_domain

from spdesampler import AccuracyWarning, Hierarchy, Matern, Mesh, ResourceError, Sampler
from spdesampler.mesh.box.grid import Grid
from spdesampler.sampler import surrounding
from spdesampler.sampler.averaging import overlaps
from spdesampler.sampler.surrounding import cell_corners


@quiet
@three_kinds
@pytest.mark.parametrize("embedding", ["auto", "none"])
def test_the_covariance_used_here_is_that_of_the_fields(kind, embedding):
    sampler = Sampler(hierarchy(kind), Matern(0.2), embedding=embedding)
    _, F = linear_map(sampler, 1)
    assert covariances(sampler, [0, 5], 1) == pytest.approx(F[[0, 5]] @ F.T, abs=1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize("length", [0.1, 1, 30])
@pytest.mark.parametrize("d, coarsest, levels", [(2, 8, 3), (2, 45, 1), (3, 4, 3)])
def test_variance_at_the_corners_is_that_at_the_centre(d, coarsest, levels, length):
    n = coarsest * 2 ** (levels - 1)
    sampler = Sampler(Hierarchy.refine(Mesh.box((1,) * d, (coarsest,) * d), levels), Matern(length))
    cells = [sum(n // 2 * n**axis for axis in range(d)), 0, n - 1, n**d - 1]
    variances = covariances(sampler, cells)[range(4), cells]
    assert variances[1:] == pytest.approx(variances[0], rel=0.015)
    if length == 30:
        assert variances[0] == pytest.approx(1, abs=0.02)


def errors(levels, model, **options):
    """For each level, the largest error of the covariance with a cell near a corner."""
    sampler, found = Sampler(levels, model, **options), []
    for level in levels:
        cell = level.locate([0.13] * level.dimension)[0]
        exact = model(level.centers - level.centers[cell])
        found.append(np.abs(covariances(sampler, [cell], level)[0] - exact).max() / model.variance)
    return np.array(found)


@pytest.mark.parametrize("nu", [0.3, 0.5, 1, 1.5, 2.5, 3])
@pytest.mark.parametrize("d, levels", [(2, 5), (3, 3)])
def test_covariance_converges_to_matern(d, levels, nu):
    found = errors(Hierarchy.refine(Mesh.box((1,) * d, (8,) * d), levels), Matern(0.15, 3, nu))
    # Averaging over a cell takes O(h^2ν) off the variance, or O(h² log h) for ν = 1; the
    # padding leaves a floor.
    rate = 2 ** -min(2 * nu, 2) * (1.4 if nu == 1 else 1)
    assert (found[:-1] < 1.25 * rate * found[1:] + 0.008).all() and found[0] < found[-1]


@pytest.mark.parametrize(
    "mesh, levels, lengths",
    [
        (Mesh.box((1, 1), (10, 10)), 4, (0.5, 0.12)),
        (triangles(10), 4, (0.5, 0.12)),
        (Mesh.box((1, 1, 1), (6, 6, 6)), 3, (0.5, 0.2, 0.3)),
    ],
)
def test_a_rotated_anisotropic_covariance_converges(mesh, levels, lengths):
    found = errors(Hierarchy.refine(mesh, levels), Matern(lengths, nu=1.5, rotation=0.6))
    assert (found[:-1] < 0.5 * found[1:] + 0.005).all() and found[0] < 0.03


def test_a_rotated_covariance_converges_on_a_matching_embedding():
    mesh = with_domain(Mesh.triangulated_box((3, 3), (24, 24)), 1, 2)
    vertices, cells, _ = mesh.part().connectivity()
    mesh = Mesh.from_arrays(vertices - 1, cells, attributes=mesh.attributes, domain=1)
    found = errors(Hierarchy.refine(mesh, 3), Matern((0.3, 0.12), rotation=0.6))
    assert (found[:-1] < 0.5 * found[1:]).all() and found[0] < 0.03


def test_reservoir_anisotropy_needs_no_huge_embedding():
    levels = Hierarchy.refine(Mesh.box((1200, 2200, 170), (30, 55, 85)), 1)
    sampler = Sampler(levels, Matern((2000, 2000, 10)))
    assert sampler.noise_size() < 4 * levels[0].n_cells
    corner, centre = covariances(sampler, [0, 70125])[[0, 1], [0, 70125]]
    assert corner == pytest.approx(centre, rel=0.02)


@pytest.mark.parametrize(
    "name, levels, length", [("circle.mesh", 3, 0.05), ("fichera.mesh", 4, 0.5)]
)
def test_boundary_cells_vary_like_interior_ones(shared, name, levels, length):
    level = Hierarchy.refine(Mesh.read(shared / "meshes" / name), levels)[0]
    faces = level.local.part.faces
    walls = np.add.reduceat(faces.walls[faces.index], faces.offsets[:-1])
    outer = np.r_[np.argsort(-walls)[:8], np.flatnonzero(walls)[::25][:16]]
    distance = np.linalg.norm(level.centers[:, None] - faces.centers[faces.walls], axis=2).min(1)
    deep = np.flatnonzero(distance > 0.6 * distance.max())
    like = deep[np.abs(level.volumes[deep] - level.volumes[outer, None]).argmin(axis=1)]
    cells = np.r_[outer, like]
    ratios = {}
    for embedding in ("auto", "none"):
        sampler = Sampler(level.hierarchy, Matern(length), embedding=embedding)
        variances = covariances(sampler, cells)[range(len(cells)), cells]
        ratios[embedding] = variances[: len(outer)] / variances[len(outer) :]
    assert np.abs(ratios["auto"] - 1).max() < 0.05
    assert ratios["none"].mean() > 1.4


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("mesh_cells, box_cells", [(2, 23), (9, 2)])
def test_averaging_respects_large_and_small_cells(d, mesh_cells, box_cells):
    part = Mesh.triangulated_box((1,) * d, (mesh_cells,) * d, jitter=0.2).part()
    box = Grid.box((1,) * d, (box_cells,) * d)
    shares = overlaps(cell_corners(part, np.zeros(d), np.eye(d)), box)
    assert shares.sum(axis=1) == pytest.approx(1)
    # Each of the box's cells is used by its volume, and linear functions keep their averages.
    used = part.volumes @ shares / box.part().volumes
    assert np.abs(used - 1).mean() < 0.02 and used.min() > 0.8
    slack = 0.5 if box_cells < mesh_cells else 0.03
    assert np.abs(shares @ box.part().centers - part.centers).max() < slack / box_cells


@pytest.mark.parallel
def test_a_box_that_is_too_large_gives_way_to_a_graded_one_unless_that_is_forbidden(monkeypatch):
    monkeypatch.setattr(surrounding, "_LIMIT", (1, 1))
    levels = Hierarchy.refine(Mesh.triangulated_box((1, 1), 12, jitter=0.2), 1)
    assert "graded" in Sampler(levels, Matern(0.3)).describe()
    with pytest.raises(ResourceError, match="would need"):
        Sampler(levels, Matern(0.3), embedding="uniform")


@quiet
def test_a_strongly_graded_mesh_is_offered_its_own_cells():
    edges = np.r_[0, np.geomspace(1e-8, 1, 30)]
    levels = Hierarchy.refine(Mesh.from_arrays(*Grid([edges] * 2).part().connectivity()[:2]), 1)
    with pytest.raises(ResourceError, match=r"strongly graded.*embedding='none'"):
        Sampler(levels, Matern(0.004))
    with pytest.warns(AccuracyWarning, match=r"strongly graded.*embedding='none'"):
        Sampler(levels, Matern(0.3))
