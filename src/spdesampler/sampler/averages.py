"""The share of a Matérn field's variance that is left in its average over a cell, for all cells.

A cell counts as the box with the same second moments. The Matérn correlation is a mixture of
Gaussian ones, ∫ t^(ν−1) exp(−t − r²/4t) dt / Γ(ν), and each of those factors along a box's edges.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import erf

from ..covariance import Matern
from ..hierarchy import Level
from ..mesh import Mesh
from ..parallel import together
from ..parallel.exchange import sum_into
from .medium import part_in

_STEPS = 100
"""Widths are rounded to this many for each factor e, so that like cells are computed once."""


def kept_variance(spreads: np.ndarray, metrics: np.ndarray, nu: float) -> np.ndarray:
    """(n,) from the covariance of a point in each cell and the metric there, both (n, d, d)."""
    squares = 12 * np.linalg.eigvalsh(metrics @ spreads @ metrics.swapaxes(1, 2))
    steps = np.rint(_STEPS / 2 * np.log(squares.clip(1e-30, 1e30))).astype(np.int64)
    keys = steps @ (100 * _STEPS) ** np.arange(steps.shape[1])
    _, first, kind = np.unique(keys, return_index=True, return_inverse=True)
    widths = np.exp(steps[first] / _STEPS)
    logs = np.arange(-4 - 9 / nu, math.log(2 * nu + 20), min(0.7, nu**-0.5))
    weights = np.exp(nu * logs - np.exp(logs) - math.lgamma(nu))
    total = np.zeros(len(widths))
    for log, weight in zip(logs.clip(-500), weights / weights.sum(), strict=True):
        a = widths * (math.exp(-log / 2) / 2)
        total += weight * ((math.sqrt(math.pi) * a * erf(a) + np.expm1(-a * a)) / a**2).prod(axis=1)
    return total[kind]


def spread_rows(level: Level, count: int = 16) -> np.ndarray:
    """A few cells from all over a level, as rows like those of `Level.locate`."""
    wanted = np.unique(
        (np.arange(1, count + 1) * (5**0.5 / 2 - 0.5) % 1 * level.n_cells).astype(int)
    )
    rows = np.searchsorted(level.positions, wanted)
    return np.where(np.isin(wanted, level.positions), rows, -1)


def merged_spreads(
    spreads: np.ndarray, centers: np.ndarray, volumes: np.ndarray, owners: np.ndarray, count: int
) -> np.ndarray:
    """The spreads of `count` unions of cells."""
    shares = volumes / np.bincount(owners, volumes, count)[owners]
    arms = centers - sum_into(owners, shares[:, None] * centers, count)[owners]
    moments = spreads + arms[:, :, None] * arms[:, None]
    return sum_into(owners, shares[:, None, None] * moments, count)


def level_spreads(level: Level, mesh: Mesh) -> np.ndarray:
    """(size, d, d) for a level's cells, as they lie in `mesh`: the level's own, or it laid flat."""
    mesh_level, owners = level.drawable()
    part = part_in(mesh, level.hierarchy.mesh, mesh_level.local)
    inside = np.flatnonzero(part.inside)
    spreads = part.spreads(inside)
    if owners is None:
        return spreads
    return merged_spreads(spreads, part.centers[inside], part.volumes[inside], owners, level.size)


def level_metrics(level: Level, covariance: Matern) -> np.ndarray:
    """(size or 1, d, d) for a level's cells. Collective."""
    if level.depth >= 0 or not covariance.has_varying_metric:
        with together(level.comm):
            return covariance.metrics(level.centers)
    # The centre of an agglomerate need not lie in the domain.
    metrics = covariance.metrics(level.hierarchy.mesh.centers)
    tensors = level.inherit(metrics.swapaxes(1, 2) @ metrics)
    return np.asarray(np.linalg.cholesky(tensors).swapaxes(1, 2))
