"""The public matrices, through public names alone."""

from itertools import pairwise

import numpy as np
import pytest
from cases import alone, every_kind, hierarchy, quiet

import spdesampler as spde
from spdesampler import fem

pytestmark = [quiet, pytest.mark.parallel]


def close(actual, expected):
    actual, expected = actual.toarray(), expected.toarray()
    assert np.abs(actual - expected).max(initial=0) <= 1e-10 * np.abs(expected).max(initial=0)


@every_kind
def test_coarse_matrices_are_galerkin_products(kind):
    levels = list(hierarchy(kind))
    for level, coarser in pairwise(levels):
        fine, coarse = fem.matrices(level), fem.matrices(coarser)
        P_u, P_theta = fem.prolongators(level)
        close(P_u.T @ fine.M @ P_u, coarse.M)
        close(P_theta.T @ fine.B @ P_u, coarse.B)
        close(P_theta.T @ fine.W @ P_theta, coarse.W)


@every_kind
@pytest.mark.parametrize("solver", ["auto", "amg"])
@pytest.mark.parametrize("barriers", [False, True])
def test_the_divergence_of_the_flux_is_the_sources(kind, solver, barriers):
    levels = hierarchy(kind)
    x, y = levels.mesh.centers.T[:2]
    k = 1 - barriers * (np.abs(x - 0.5) < 0.15) * (y < 0.6)
    darcy = spde.Darcy(levels, k, "xmin", solver=solver, sources=k * np.sin(9 * x), tolerance=1e-9)
    for level in (level for level in levels if level.depth >= 0):
        matrices, flux = fem.matrices(level), darcy.solve(level.centers[:, 1], level).flux
        expected = matrices.W @ level.inherit(k * np.sin(9 * x))
        assert np.allclose(matrices.B @ flux, expected, 0, 1e-7)


@every_kind
def test_the_flux_has_the_energy_of_the_flow(kind):
    level = alone(hierarchy(kind))[0]
    solution = spde.Darcy(level.hierarchy, 3, "xmin", "ymax", "cholesky").solve(0)
    matrices, flux = fem.matrices(level), solution.flux
    assert flux @ matrices.M @ flux / 3 == pytest.approx(solution.outflow)
    outlet = np.isin(matrices.labels, level.hierarchy.mesh.side("ymax").labels)
    assert (matrices.B @ (flux * outlet)).sum() == pytest.approx(solution.outflow)


def test_what_has_no_operator_is_refused():
    levels = hierarchy("box")
    with pytest.raises(spde.InputError, match="such as hierarchy"):
        fem.matrices(0)
    with pytest.raises(spde.InputError, match="coarsest"):
        fem.prolongators(levels[-1])
    with pytest.raises(spde.InputError, match="beneath the mesh"):
        _ = spde.Darcy(levels).solve(0, -1).flux
