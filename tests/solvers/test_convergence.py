"""A solver's word is checked, and Cholesky takes over where it is false."""

import numpy as np
import pytest
import scipy.sparse as sp
from cases import quiet

from spdesampler import ConvergenceError, Darcy, Hierarchy, Matern, Mesh, ResourceError, Sampler
from spdesampler.solvers import multigrid, petsc
from spdesampler.solvers.fallback import Fallback
from spdesampler.solvers.krylov import conjugate_gradients

MATRIX = sp.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(50, 50)).tocsr()
EXACT = np.cos(np.arange(50.0))


def solve(operator=MATRIX.dot, right=MATRIX @ EXACT, preconditioner=np.copy):
    def evaluate(x):
        return right - MATRIX @ x, x @ (MATRIX @ x - 2 * right)

    x = np.zeros(50)
    conjugate_gradients(operator, preconditioner, evaluate, MATRIX.diagonal(), x, 1e-10)
    return x


def test_a_recurrence_that_drifts_is_corrected_or_refused():
    assert solve(lambda x: 1.0001 * (MATRIX @ x)) == pytest.approx(EXACT, abs=1e-8)
    with pytest.raises(ConvergenceError, match="true residual"):
        solve(lambda x: 2 * (MATRIX @ x))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("size", [np.nan, np.inf, 1e200])
def test_numbers_that_overflow_are_no_solution(size):
    with pytest.raises(ConvergenceError):
        solve(right=size * EXACT)


def test_only_a_right_hand_side_of_zero_gives_zero():
    assert not solve(right=np.zeros(50)).any()
    with pytest.raises(ConvergenceError):
        solve(preconditioner=np.zeros_like)


@pytest.fixture
def square():
    return Hierarchy.refine(Mesh.triangulated_box((1, 1), (20, 20)), 1)


def distort_petsc(monkeypatch, factor):
    """PETSc keeps its positive reason, but returns `factor` times the solution."""
    honest = petsc.Krylov._correction
    monkeypatch.setattr(petsc.Krylov, "_correction", lambda *given: factor * honest(*given))


@quiet
@pytest.mark.parallel
@pytest.mark.hypre
@pytest.mark.parametrize("factor, iterative", [(0.999, True), (0, False), (np.nan, False)])
def test_a_false_success_of_petsc_is_mended(square, monkeypatch, factor, iterative):
    exact = Sampler(square, Matern(0.3), 0, "none", "cholesky").sample(0)
    distort_petsc(monkeypatch, factor)
    solution = Darcy(square, 4, solver="minres").solve(0)
    assert np.allclose(solution.velocity, [0, 4], 0, 1e-4)
    sampler = Sampler(square, Matern(0.3), 0, "none", "ads")
    assert np.allclose(sampler.sample(0), exact, 0, 3e-4)
    assert (solution.iterations > 0) == (sampler.iterations() > 0) == iterative


@pytest.mark.parallel
@pytest.mark.hypre
def test_a_false_success_is_an_error_where_cholesky_does_not_fit(square, monkeypatch):
    darcy = Darcy(square, solver="minres")
    darcy.describe()
    distort_petsc(monkeypatch, 0.5)
    monkeypatch.setenv("SPDESAMPLER_MEMORY_GB", "1e-6")
    with pytest.raises(ConvergenceError, match="PETSc reports success, but the true residual"):
        darcy.solve(0)


@quiet
@pytest.mark.parallel
def test_cholesky_takes_over_from_multigrid_on_rank_0(square, monkeypatch):
    monkeypatch.setattr(petsc, "available", lambda comm: False)
    monkeypatch.setattr(multigrid.Multigrid, "cycle", lambda self, right: np.nan * right)
    solution = Darcy(square, 4, solver="amg").solve(0)
    assert solution.iterations == 0 and solution.outflow == pytest.approx(4, rel=1e-12)
    found, exact = (Sampler(square, Matern(0.3), 0, "none", s) for s in ("amg", "cholesky"))
    assert np.allclose(found.sample(0), exact.sample(0), 0, 1e-12)


def test_the_direct_solver_is_built_once_and_used_only_after_a_failure():
    built = []

    def iterative(size):
        if size > 1:
            raise ConvergenceError("CG stalled.")
        return "iterative"

    def direct(size):
        if size > 2:
            raise ResourceError("Too large.")
        return "direct"

    solvers = Fallback(iterative, lambda: built.append(direct) or direct)
    assert solvers.run(lambda one: one(1)) == "iterative" and not built
    answers = [solvers.run(lambda one, size=size: one(size)) for size in (2, 1, 2)]
    assert answers == ["direct", "iterative", "direct"] and len(built) == 1
    with pytest.raises(ConvergenceError, match=r"CG stalled\. Cholesky .* memory"):
        solvers.run(lambda one: one(3))
