"""Geometry, RT0 and refinement of unstructured cells."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

from spdesampler.fem import local
from spdesampler.mesh import Mesh
from spdesampler.mesh.data import MeshData
from spdesampler.mesh.elements import keys
from spdesampler.mesh.unstructured.whole import Unstructured

TENSOR = np.array([[2.0, 0.5, 0.1], [0.5, 1.0, -0.2], [0.1, -0.2, 3.0]])


def owners(part):
    return np.repeat(np.arange(part.size), np.diff(part.faces.offsets))


def blocks(part, resistance=None):
    flat = local.mass(part, np.ones(part.centers.shape) if resistance is None else resistance)
    lengths = np.diff(part.faces.offsets)
    pieces = np.split(flat, np.cumsum(lengths**2)[:-1])
    squares = [sp.coo_array(p.reshape(k, k)) for p, k in zip(pieces, lengths, strict=True)]
    return sp.block_diag(squares, "csr")


def spread(part):
    faces = part.faces
    return sp.csr_array((faces.signs * 1.0, faces.index, np.arange(len(faces.index) + 1)))


def divergence(part):
    faces = part.faces
    return sp.csr_array((faces.signs * 1.0, faces.index, faces.offsets))


def places(whole, some):
    """Where each of the keys `some` is among the keys `whole`."""
    table = {tuple(key): i for i, key in enumerate(whole.tolist())}
    return np.array([table[tuple(key)] for key in some.tolist()], int)


def test_cells_fill_the_box_on_every_level(mesh):
    part, size = mesh.part(), mesh.bounds[1]
    for _ in range(2):
        fine = part.refine()
        assert_array_equal(fine.ids, np.arange(part.size * 2**mesh.dimension))
        assert_allclose(np.bincount(fine.parents, fine.volumes), part.volumes, rtol=1e-12)
        assert_array_equal(fine.roots, part.roots[fine.parents])
        assert_allclose(fine.volumes @ fine.centers, 6 * size / 2, rtol=1e-12)
        part = fine
    faces = part.faces
    assert_array_equal(np.bincount(faces.index), 2 - faces.walls)
    assert_array_equal(faces.labels > 0, faces.walls)
    on_top = np.isin(faces.labels, mesh.side("ymax").labels)
    assert_array_equal(on_top, np.isclose(faces.centers[:, 1], 2))
    areas = np.linalg.norm(faces.normals[on_top], axis=1)
    assert_allclose(areas @ faces.centers[on_top, 0], 3 * 1.5)


def test_normals_close_each_cell_and_signs_point_outward(mesh):
    part = mesh.part().refine()
    faces = part.faces
    assert_allclose(divergence(part) @ faces.normals, 0, atol=1e-14)
    away = faces.centers[faces.index] - part.centers[owners(part)]
    assert ((spread(part) @ faces.normals * away).sum(axis=1) > 0).all()


@pytest.mark.parametrize("jitter", [0, 0.3])
def test_matrices_agree_with_mfem(kind, jitter, arrays, to_mfem):
    """B M⁻¹ Bᵀ does not depend on how the faces are numbered, oriented or scaled."""
    import mfem.ser as mfem

    vertices, cells = arrays(kind, jitter)
    d = vertices.shape[1]
    mesh = Mesh.from_arrays(vertices @ TENSOR[:d, :d], cells)
    theirs = to_mfem(mesh)
    collections = mfem.RT_FECollection(0, d), mfem.L2_FECollection(0, d)
    flux, pressure = (mfem.FiniteElementSpace(theirs, c) for c in collections)
    tensor = mfem.MatrixConstantCoefficient(mfem.DenseMatrix(TENSOR[:d, :d].copy()))
    mass, div = mfem.BilinearForm(flux), mfem.MixedBilinearForm(flux, pressure)
    markers = []
    for geometry in np.unique(mesh.part().connectivity()[2]).tolist():
        # One accurate rule for each kind of cell, selected by attribute.
        markers.append(mfem.intArray([int(a == geometry) for a in range(1, 7)]))
        integrator = mfem.VectorFEMassIntegrator(tensor)
        if hasattr(integrator, "SetIntRule"):
            integrator.SetIntRule(mfem.IntRules.Get(geometry, 12))
        elif jitter and kind not in ("triangles", "tetrahedra"):
            pytest.skip("PyMFEM 4.8 has only the default rule, which is exact on affine cells")
        mass.AddDomainIntegrator(integrator, markers[-1])
    for i in range(theirs.GetNE()):
        theirs.SetAttribute(i, theirs.GetElementBaseGeometry(i))
    theirs.SetAttributes()
    for marker in markers:
        marker.SetSize(theirs.attributes.Max())
    div.AddDomainIntegrator(mfem.VectorFEDivergenceIntegrator())
    dense = []
    for form in (mass, div):
        form.Assemble()
        form.Finalize()
        matrix = form.SpMat()
        data = matrix.GetDataArray(), matrix.GetJArray(), matrix.GetIArray()
        dense.append(sp.csr_array(data).toarray())
    expected = dense[1] @ np.linalg.solve(dense[0], dense[1].T)

    part = mesh.part()
    M = (spread(part).T @ blocks(part, TENSOR[None, :d, :d]) @ spread(part)).toarray()
    B = divergence(part).toarray()
    tolerance = 1e-4 if jitter and kind not in ("triangles", "tetrahedra") else 1e-12
    assert_allclose(B @ np.linalg.solve(M, B.T), expected, atol=tolerance * expected.max())


def test_uniform_flow_has_its_exact_energy_and_mean(kind, arrays):
    vertices, cells = arrays(kind, 0.3 * (kind not in ("hexahedra", "wedges", "mixed 3D")))
    part = Mesh.from_arrays(vertices, cells).part()
    velocity = np.array([1.0, -2.0, 0.5])[: vertices.shape[1]]
    resistance = np.random.default_rng(1).uniform(1, 9, part.centers.shape)
    u = spread(part) @ (part.faces.normals @ velocity)
    energies = np.bincount(owners(part), u * (blocks(part, resistance) @ u))
    assert_allclose(energies, part.volumes * (resistance @ velocity**2), rtol=1e-12)
    means = np.add.reduceat(local.moments(part) * u[:, None], part.faces.offsets[:-1])
    assert_allclose(means, np.outer(part.volumes, velocity), rtol=1e-11)


def test_coarse_fluxes_are_fine_fluxes(mesh):
    coarse = mesh.part()
    fine = coarse.refine()
    P = fine.flux_prolongation()
    M = blocks(coarse).toarray()
    assert_allclose((P.T @ blocks(fine) @ P).toarray(), M, atol=1e-4 * M.max())
    assert_allclose(P.T @ local.moments(fine), local.moments(coarse), atol=1e-13)
    u = np.random.default_rng(0).normal(size=len(coarse.faces.keys))
    entries = P @ (spread(coarse) @ u)
    jumps = np.bincount(fine.faces.index, entries)
    assert_allclose(jumps[~fine.faces.walls], 0, atol=1e-13)
    outflow = (divergence(coarse) @ u)[fine.parents] / 2**mesh.dimension
    assert_allclose(np.bincount(owners(fine), entries), outflow, atol=1e-13)


def test_incidence_obeys_stokes(mesh):
    part = mesh.part().refine()
    incidence, normals = part.incidence(), part.faces.normals
    along = incidence.gradient @ incidence.coordinates
    if mesh.dimension == 2:
        assert_allclose(along[:, ::-1] * [1, -1], normals, atol=1e-14)
        return
    middles = abs(incidence.gradient) @ incidence.coordinates / 2
    assert_allclose(incidence.curl @ np.cross(middles, along) / 2, normals, atol=1e-13)
    assert abs(incidence.curl @ incidence.gradient).max() == 0
    assert len(incidence.coordinates) - len(along) + len(normals) - part.size == 1


def test_a_share_of_the_cells_refines_as_in_the_whole_mesh(kind, arrays):
    vertices, cells = arrays(kind)
    attributes = 1 + (np.arange(len(cells)) > len(cells) // 2)
    mesh = Mesh.from_arrays(vertices, cells, attributes=attributes, domain=1)
    ids = np.flatnonzero(np.random.default_rng(2).random(mesh.n_total) < 0.4)
    whole, share = mesh.part().refine().refine(), mesh.part(ids).refine().refine()
    assert_array_equal(share.inside, attributes[share.roots] == 1)
    (x, rows, _), (y, own, _) = whole.connectivity(), share.connectivity()
    assert_array_equal(x[rows[share.ids]][own >= 0], y[own][own >= 0])
    same = places(whole.faces.keys, share.faces.keys)
    for name in ("labels", "walls", "normals", "centers"):
        assert_array_equal(getattr(share.faces, name), getattr(whole.faces, name)[same])
    ours, theirs = share.incidence(), whole.incidence()
    assert_array_equal(y, x[places(theirs.vertex_keys, ours.vertex_keys)])
    if mesh.dimension == 3:
        edges = places(theirs.edge_keys, ours.edge_keys)
        assert abs(theirs.curl[same][:, edges] - ours.curl).max() == 0
        assert_array_equal(ours.gradient @ y, (theirs.gradient @ x)[edges])


@pytest.mark.parallel
def test_ranks_agree_on_the_faces_between_them():
    from spdesampler.parallel import world

    comm = world()
    mesh = Mesh.triangulated_box((1, 1, 1), 3, jitter=0.5)
    part = mesh.part(np.arange(comm.rank, mesh.n_total, comm.size)).refine()
    faces = part.faces
    inner = ~faces.walls[faces.index]
    shared = comm.allgather((faces.keys[faces.index][inner], faces.signs[inner]))
    names, signs = (np.concatenate(column) for column in zip(*shared, strict=True))
    index = np.unique(names, axis=0, return_inverse=True)[1].ravel()
    assert (np.bincount(index) == 2).all()
    assert not np.bincount(index, signs).any()


def test_a_part_may_be_empty(mesh):
    part, d = mesh.part(np.array([], int)).refine(), mesh.dimension
    assert part.centers.shape == local.moments(part).shape == part.faces.normals.shape == (0, d)
    assert local.mass(part, np.ones((0, d))).size == part.volumes.size == part.inside.size == 0
    assert part.flux_prolongation().shape == part.incidence().gradient.shape == (0, 0)
    assert part.locate(np.ones((2, d))).tolist() == [-1, -1]


@pytest.mark.parametrize("kind", ["mixed 2D", "mixed 3D"])
def test_refinement_is_that_of_mfem(mesh, to_mfem):
    theirs = to_mfem(mesh)
    theirs.UniformRefinement()
    centers = Mesh.from_mfem(theirs).part().centers
    distances, nearest = KDTree(centers).query(mesh.part().refine().centers)
    assert distances.max() < 1e-13
    assert len(set(nearest)) == len(centers)


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_tetrahedra_keep_their_quality(seed):
    def worst(part):
        x, cells, _ = part.connectivity()
        squares = ((x[cells][:, :, None] - x[cells][:, None]) ** 2).sum(axis=(1, 2, 3))
        return (part.volumes ** (2 / 3) / squares).min()

    vertices = np.random.default_rng(seed).normal(size=(4, 3))
    part = Mesh.from_arrays(vertices, [[0, 1, 2, 3]]).part().refine()
    assert worst(part.refine().refine().refine()) > 0.999 * worst(part)


def test_points_are_found_in_their_cells(mesh):
    part = mesh.part().refine()
    assert_array_equal(part.locate(part.centers), np.arange(part.size))
    points = np.random.default_rng(0).uniform(-0.1, 1.1, (2000, mesh.dimension)) * mesh.bounds[1]
    held = ((points > 0) & (points < mesh.bounds[1])).all(axis=1)
    found = part.locate(points)
    assert_array_equal(found >= 0, held)
    assert_array_equal(part.parents[found[held]], mesh.part().locate(points[held]))
    vertices, cells, _ = part.connectivity()
    first = [np.argwhere(cells == vertex)[0, 0] for vertex in range(len(vertices))]
    assert_array_equal(part.locate(vertices), first)


def test_points_in_the_embedding_are_not_found(arrays):
    vertices, cells = arrays("quadrilaterals")
    part = Mesh.from_arrays(vertices, cells, attributes=np.arange(12) % 2, domain=1).part()
    assert_array_equal(part.locate(part.centers), np.where(part.inside, part.ids, -1))


def test_coordinates_in_the_millions_lose_no_digits(kind, arrays):
    vertices, cells = arrays(kind)
    shift = np.array([4.6e5, 5.9e6, -2e6])[: vertices.shape[1]]
    far = Mesh.from_arrays(vertices + shift, cells).part().refine()
    near = Mesh.from_arrays(vertices + shift - shift, cells).part().refine()
    assert_allclose(far.volumes, near.volumes, rtol=1e-13)
    assert abs(blocks(far) - blocks(near)).max() < 1e-12
    assert_allclose(far.centers - shift, near.centers, atol=1e-8)
    assert (far.locate(far.connectivity()[0]) >= 0).all()


def pinched(depths):
    """Two layers of two hexahedra; `depths` are the three pillars' three corners."""
    corners = [
        (i + di, dj, depths[i + di][k + dk])
        for k, i in np.ndindex(2, 2)
        for dk in (0, 1)
        for di, dj in ((0, 0), (1, 0), (1, 1), (0, 1))
    ]
    vertices, index = np.unique(np.array(corners, float), axis=0, return_inverse=True)
    data = MeshData(vertices, index.reshape(4, 8), cartesian=((2, 1, 2), np.arange(4)))
    return Mesh(Unstructured(data))


def test_cells_that_pinch_out_meet_only_through_real_faces():
    mesh = pinched([(0, 1, 2), (1, 1, 1), (0, 1, 2)])
    assert mesh.unmatched is None
    assert sorted(zip(*mesh.graph().nonzero(), strict=True)) == [(0, 2), (1, 3), (2, 0), (3, 1)]
    part = mesh.part().refine().refine()
    assert_allclose(np.bincount(part.roots, part.volumes), 0.5)
    assert_array_equal(np.bincount(part.faces.index), 2 - part.faces.walls)
    assert_array_equal(part.locate(part.centers), np.arange(part.size))
    assert np.linalg.eigvalsh(blocks(mesh.part().refine()).toarray()).min() > 0
    assert abs(divergence(part) @ part.incidence().curl).max() == 0
    assert mesh.part().locate(np.array([[1.0, 0.5, 1.0], [1.0, 0.5, 1.1]])).tolist() == [0, -1]


def test_children_of_twisted_cells_have_positive_volumes():
    mesh = pinched([(0, 1, 2), (0, 1, 2), (0, 1, 0.7)])
    part = mesh.part().refine().refine().refine()
    assert part.volumes.min() > 0
    assert_allclose(np.bincount(part.roots, part.volumes), mesh.part().volumes)
    assert np.linalg.eigvalsh(blocks(mesh.part().refine()).toarray()).min() > 0


@given(st.lists(st.tuples(st.sampled_from([0, 1, 2**63, 2**63 + 1]), st.integers(0, 2))))
def test_keys_that_agree_in_some_bits_stay_distinct(rows):
    first, index = keys.distinct(np.array(rows, np.uint64).reshape(-1, 2))
    seen = list(dict.fromkeys(rows))
    assert first.tolist() == [rows.index(row) for row in seen]
    assert index.tolist() == [seen.index(row) for row in rows]
