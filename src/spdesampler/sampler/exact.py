"""The exact variances of averages of a Matérn field over cells, and of their differences.

Coordinates are in correlation lengths, where the field is isotropic, with the spectral density
S(k) ∝ (1 + |k|²)^(−ν − d/2). If χ(k) is the average of exp(i k·x) over a cell, then the cell's
average has the variance ∫ S |χ|² dk, and the difference of two has ∫ S |χ₁ − χ₂|² dk. Both
integrands are positive. So a few thousand points give two digits even for thin or tiny cells,
whose covariances in space would cancel to many digits.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

_POINTS = 509
_GENERATOR = np.array([1, 151, 232])
"""A rank-1 lattice rule, from a search for the least error on smooth periodic integrands."""

_SCALE_RATIO = 4.0
"""Between one set of wave vectors and the next, from the correlation length down to the cell."""

_SMALL_PHASE = 0.02
"""Below this deviation of the phase in a simplex, its closed form would lose too many digits."""


def exact_moments(corners: np.ndarray, nu: float) -> np.ndarray:
    """(m, 3): the variances of the first cell of each pair, of the second, and of the difference.

    `corners` is (m, 2, 2^d, d), in correlation lengths. Each cell is a square or cube, perhaps
    collapsed, with its corners in the order x fastest. The field has the variance 1.
    """
    known: dict[bytes, np.ndarray] = {}
    moments = np.empty((len(corners), 3))
    for row, pair in zip(moments, corners - corners[:, :1, :1], strict=True):
        # Regular meshes repeat their pairs.
        key = pair.astype(np.float32).tobytes()
        if key not in known:
            k, weights = _wave_vectors(pair, nu)
            first, second = (_characteristic(cell, k) for cell in pair)
            known[key] = np.abs([first, second, first - second]) ** 2 @ weights
        row[:] = known[key]
    return moments


def _wave_vectors(pair: np.ndarray, nu: float) -> tuple[np.ndarray, np.ndarray]:
    """Points (q, d) and weights for integrals against S, dense where these two cells need them.

    They follow a mixture of Cauchy distributions along the principal axes of the cells.
    """
    d = pair.shape[-1]
    centred = pair - pair.mean(axis=1, keepdims=True)
    axes = np.linalg.svd(centred.reshape(-1, d), full_matrices=False)[2]
    cutoffs = 1 / np.maximum((centred @ axes.T).std(axis=1), 1e-30)
    lowest, highest = (1 + nu) ** -0.5, cutoffs.max()
    steps = math.ceil(math.log(max(highest / lowest, 1)) / math.log(_SCALE_RATIO))
    scales = np.minimum(np.geomspace(lowest, highest, min(steps, 20) + 1)[:, None], cutoffs.max(0))
    scales = np.vstack([np.minimum(lowest, cutoffs.min(axis=0)), scales])
    shifts = (np.arange(1, len(scales) + 1)[:, None, None] * np.sqrt([2, 3, 5])[:d]) % 1
    unit = (np.arange(_POINTS)[:, None] * _GENERATOR[:d] / _POINTS + shifts) % 1
    k = (scales[:, None] * np.tan(np.pi * (unit - 0.5))).reshape(-1, d)
    squares = np.ascontiguousarray(k.T) ** 2
    density = sum(1 / (np.pi * (s + squares / s)).prod(axis=0) for s in scales[:, :, None])
    constant = math.exp(math.lgamma(nu + d / 2) - math.lgamma(nu)) / np.pi ** (d / 2)
    return k @ axes, constant * (1 + squares.sum(axis=0)) ** -(nu + d / 2) / (_POINTS * density)


def _characteristic(cell: np.ndarray, k: np.ndarray) -> np.ndarray:
    """(q,) the average of exp(i k·x) over a cell, which is cut into d! simplices."""
    d = cell.shape[1]
    steps = 2 ** np.arange(d)
    edges = cell[steps] - cell[0]
    bits = np.arange(2**d)[:, None] // steps % 2
    if np.abs(cell[0] + bits @ edges - cell).max() <= 1e-6 * np.abs(edges).max(axis=1).min():
        sines = np.sinc(edges @ k.T / (2 * np.pi)).prod(axis=0)
        return np.asarray(sines * np.exp(1j * (k @ cell.mean(axis=0))))
    orders = np.array(list(itertools.permutations(range(d))))
    simplices = np.column_stack([np.zeros(len(orders), int), np.cumsum(steps[orders], axis=1)])
    volumes = np.linalg.det(cell[simplices[:, 1:]] - cell[0]) * np.linalg.det(np.eye(d)[orders])
    kept = np.abs(volumes) > 1e-7 * np.abs(volumes).max()
    phases = cell @ k.T
    waves = {corner: np.exp(1j * phases[corner]) for corner in np.unique(simplices[kept])}
    total = np.zeros(len(k), complex)
    for simplex, volume in zip(simplices[kept], volumes[kept], strict=True):
        x = phases[simplex]
        # The average over a simplex is the divided difference of exp(i x) at its corners.
        gaps = x[:, None] - x + np.eye(d + 1)[:, :, None]
        products = gaps.prod(axis=1)
        spread = x.var(axis=0) / (d + 2)
        small = (spread < _SMALL_PHASE**2) | (products == 0).any(axis=0)
        products[:, small] = 1
        average = sum(waves[corner] / p for corner, p in zip(simplex, products, strict=True))
        average *= math.factorial(d) / 1j**d
        average[small] = np.exp(1j * x[:, small].mean(axis=0) - spread[small] / 2)
        total += volume * average
    return np.asarray(total / volumes[kept].sum())
