"""The coarse de Rham sequence is exact and commutes with the mesh's, whatever the agglomerates."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array

from spdesampler import Mesh
from spdesampler.fem.derham import MeshSequence, coarse_sequence
from spdesampler.fem.derham.algebra import null_space, solve_blocks
from spdesampler.fem.family import FluxSpaceFamily
from spdesampler.hierarchy import partition
from spdesampler.hierarchy.distribution import MeshDistribution
from spdesampler.parallel import SERIAL


def rank(matrix):
    return int((np.linalg.svd(matrix, compute_uv=False) > 1e-10).sum()) if matrix.size else 0


def close(actual, expected):
    assert np.abs(actual - expected).max(initial=0) <= 1e-10


def check_sequence(mesh, agglomerates, active=None, cavities=0, tunnels=0):
    """On every level. In 2D a hole in the domain counts as a cavity."""
    d, stack = mesh.dimension, MeshDistribution(mesh, agglomerates).stack(SERIAL)
    spaces = FluxSpaceFamily(np.diag([1.0, 5, 2][:d])[None], active)
    fine = MeshSequence.of(stack[0].part, spaces.covered(stack[0]))
    fluxes = np.eye(len(fine.normals))
    for depth in range(-1, -len(agglomerates) - 1, -1):
        fluxes = fluxes @ spaces.prolongation(stack[depth + 1])
        sequence = coarse_sequence(spaces, stack[depth])
        divergence = spaces.at(stack[depth]).divergence().toarray()
        curl = sequence.derivatives[0].toarray()
        edges = sequence.prolong_edges(np.eye(curl.shape[1]))
        close(fine.derivatives[0] @ edges, fluxes @ curl)
        assert rank(edges) == curl.shape[1]
        close(divergence @ curl, 0)
        assert len(curl) - rank(divergence) == rank(curl) + cavities
        vertices = sequence.prolong_vertices(np.eye(len(sequence.coordinates)))
        close(vertices.sum(axis=1), 1)
        if d == 2:
            assert curl.shape[1] - rank(curl) == 1
        else:
            gradient = sequence.derivatives[1].toarray()
            close(fine.derivatives[1] @ vertices, edges @ gradient)
            close(curl @ gradient, 0)
            assert curl.shape[1] - rank(curl) == rank(gradient) + tunnels
            assert gradient.shape[1] - rank(gradient) == 1
        # The interpolations reproduce the constant vector fields.
        size = np.ptp(mesh.bounds, axis=0).max()
        to_faces, *to_edges = sequence.interpolations()
        for axis in range(d):
            flux = fluxes @ to_faces[axis].sum(axis=1)
            close((flux - fine.normals[:, axis]) / size ** (d - 1), 0)
            for parts in to_edges:
                close(
                    (parts[axis].sum(axis=1) - gradient @ sequence.coordinates[:, axis]) / size, 0
                )


def connected(mesh, colours):
    """Agglomerates: the connected sets of cells of one colour."""
    from scipy.sparse.csgraph import connected_components

    graph = mesh.graph().tocoo()
    same = colours[graph.row] == colours[graph.col]
    links = csr_array((np.ones(same.sum()), (graph.row[same], graph.col[same])), shape=graph.shape)
    return connected_components(links, directed=False)[1].astype(np.int64)


SHAPES = st.lists(st.integers(2, 9), min_size=2, max_size=2) | st.lists(
    st.integers(1, 3), min_size=3, max_size=3
)


@settings(max_examples=20)
@given(
    cells=SHAPES,
    jitter=st.sampled_from([0, 1e-7, 0.2]),
    ratio=st.integers(2, 12),
    scale=st.sampled_from([1e-4, 1, 1e5]),
    seed=st.integers(0, 99),
)
def test_the_sequence_is_exact_and_commutes_on_any_mesh(cells, jitter, ratio, scale, seed):
    size = scale * np.arange(1, len(cells) + 1)
    mesh = Mesh.triangulated_box(size, cells, jitter=jitter, seed=seed)
    graph, agglomerates = mesh.graph(), []
    for _ in range(3):
        agglomerates.append(partition.agglomerate(graph, np.ones(graph.shape[0], bool), ratio))
        graph = partition.quotient(graph, agglomerates[-1])
    check_sequence(mesh, agglomerates)


@settings(max_examples=20)
@given(
    cells=SHAPES,
    simplices=st.booleans(),
    share=st.sampled_from([0.15, 0.3, 0.5]),
    seed=st.integers(0, 99),
)
def test_it_is_so_on_sponges_of_random_cells(cells, simplices, share, seed):
    size = (1,) * len(cells)
    if simplices:
        mesh = Mesh.triangulated_box(size, cells, jitter=0.2, seed=seed)
    else:
        mesh = Mesh.box(size, [n + 2 for n in cells])
    colours = np.random.default_rng(seed).random(mesh.n_cells) < share
    check_sequence(mesh, [connected(mesh, colours)])


FAULTS = {
    "a cavity": lambda x, y, z: (x == 0) & (y == 0) & (z == 0),
    "a cavity in a cavity": lambda x, y, z: np.max(np.abs([x, y, z]), axis=0),
    "a tunnel": lambda x, y, z: (x == 0) & (y == 0),
    "an enclosed ring": lambda x, y, z: (np.maximum(abs(x), abs(y)) == 1) & (z == 0),
    "a face with a hole": lambda x, y, z: (z > 0) + 2 * ((x == 0) & (y == 0) & (z == 1)),
    "a face in two pieces": lambda x, y, z: np.where((x == 0) & (z == 0), 2, z > 0),
    "cells that touch along an edge": lambda x, y, z: (x == y) & (z == 0),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_it_is_so_on_agglomerates_with(fault):
    mesh = Mesh.box((5, 5, 5), (5, 5, 5))
    colours = FAULTS[fault](*np.rint(mesh.part().centers - 2.5).T)
    check_sequence(mesh, [connected(mesh, colours)])


@pytest.mark.parametrize(
    "d, axes, holes", [(2, 2, {"cavities": 1}), (3, 3, {"cavities": 1}), (3, 2, {"tunnels": 1})]
)
def test_it_keeps_the_holes_of_the_domain_and_adds_none(d, axes, holes):
    mesh = Mesh.triangulated_box((3,) * d, (3,) * d)
    active = (np.abs(mesh.part().centers[:, :axes] - 1.5) > 0.5).any(axis=1)
    for ratio in (6, 40, 400):
        check_sequence(mesh, [partition.agglomerate(mesh.graph(), active, ratio)], active, **holes)


def test_sound_agglomerates_get_the_sequence_of_the_coarse_grid():
    mesh = Mesh.box((2, 2, 2), (6, 6, 6))
    blocks = (mesh.part().centers // 1 @ [1, 2, 4]).astype(int)
    cells = MeshDistribution(mesh, [blocks]).stack(SERIAL)[-1]
    curl, gradient = coarse_sequence(FluxSpaceFamily(np.eye(3)[None]), cells).derivatives
    assert (curl.shape, gradient.shape) == ((36, 54), (54, 27))


@settings(max_examples=15)
@given(rows=st.integers(0, 25), seed=st.integers(0, 99))
def test_sparse_null_spaces_and_block_solves_agree_with_dense_ones(rows, seed):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(rows, 40)) * (random.random((rows, 40)) < 0.1)
    matrix = np.vstack([matrix, matrix[::2] / 3])
    basis, free = null_space(csr_array(matrix))
    close(matrix @ basis, 0)
    close(basis[free].toarray(), np.eye(40 - rank(matrix)))
    block = random.integers(0, 3, len(matrix))
    blocks = np.eye(len(block)) + (block == block[:, None]) * random.random(len(block))
    close(blocks @ solve_blocks(csr_array(blocks), csr_array(matrix)), matrix)
