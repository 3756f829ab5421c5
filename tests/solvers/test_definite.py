import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from spdesampler import ConvergenceError, ResourceError
from spdesampler.mesh.box.grid import Grid
from spdesampler.parallel import world
from spdesampler.solvers import petsc
from spdesampler.solvers.cholesky import Cholesky
from spdesampler.solvers.multigrid import Multigrid


def laplacian(shape, spread, seed=0):
    edges = sp.triu(Grid.box(shape, shape).graph()).tocsr().astype(float)
    edges.data = np.exp(spread * np.random.default_rng(seed).normal(size=edges.nnz))
    edges = edges + edges.T
    matrix = (sp.diags_array(edges.sum(axis=1) + 1e-3) - edges).tocsr()
    matrix.sort_indices()
    return matrix


@settings(max_examples=40)
@given(st.integers(1, 300), st.floats(0, 0.1), st.integers(1, 5), st.integers(0, 99), st.booleans())
def test_cholesky_solves_any_pattern_in_any_order(n, density, columns, seed, shuffled):
    rng = np.random.default_rng(seed)
    root = sp.csr_array(rng.normal(size=(n, n)) * (rng.random((n, n)) < density))
    matrix = (root @ root.T + sp.eye_array(n)).tocsr()
    solver = Cholesky(matrix, rng.permutation(n) if shuffled else None)
    x = rng.normal(size=(n, columns))
    for scale in (1, 3):
        solver.update(scale * matrix.data)
        assert solver.solve(matrix @ x)[0] == pytest.approx(x / scale, abs=1e-10)


def test_cholesky_handles_large_fronts_and_refuses_an_indefinite_matrix():
    matrix = laplacian((18, 18, 18), 1)
    solver = Cholesky(matrix)
    solver.update(matrix.data)
    x = np.random.default_rng(0).normal(size=(matrix.shape[0], 3))
    assert np.abs(solver.solve(matrix @ x)[0] - x).max() < 1e-9
    with pytest.raises(ConvergenceError, match="broke down"):
        solver.update(-matrix.data)


@pytest.mark.parametrize("shape", [(50, 50), (200, 200), (30, 30, 30)])
@pytest.mark.parametrize("spread", [0, 3])
def test_multigrid_iterations_depend_little_on_size_and_contrast(shape, spread):
    matrix = laplacian(shape, spread)
    solver = Multigrid(matrix)
    solver.update(matrix.data)
    x = np.random.default_rng(0).normal(size=(matrix.shape[0], 1))
    solution, iterations = solver.solve(matrix @ x, 1e-8)
    error = solution - x
    assert (error.T @ matrix @ error).item() < 1e-14 * (x.T @ matrix @ x).item()
    assert iterations <= 50


@pytest.mark.parallel
@pytest.mark.hypre
def test_a_problem_past_the_index_range_is_refused_on_all_ranks():
    comm = world()
    beyond = int(np.iinfo(petsc.load(comm).IntType).max) + 1
    with pytest.raises(ResourceError, match="64-bit-indices"):
        petsc.require_indices(comm, beyond)
    with pytest.raises(ResourceError, match="more ranks"):
        petsc.require_indices(comm, 10, beyond * (comm.rank == comm.size - 1))
