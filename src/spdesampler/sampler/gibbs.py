"""Normal values within bounds, by a Gibbs sampler: the hidden field where facies were observed.

Each update inverts the distribution function. So chains that share their random numbers draw
together, which makes the result insensitive to rounding, couples the two levels of a pair, and
shows how many sweeps it takes to forget the start.
"""

from __future__ import annotations

import math

import numpy as np
from numba import njit
from scipy.special import ndtr, ndtri

from .noise import Noise

_FEWEST, _MOST = 16, 4096
"""Sweeps."""

_FORGOTTEN = 0.02
"""In standard deviations: how close chains from opposite starts must have come."""

_STREAM = 4


class Gibbs:
    """For a vector with the covariance `among`, which is `values` except at the places `free`.

    There it lies between `low` and `high`. `names` picks each free place's random numbers from
    `count`, so that another level finds the same ones.
    """

    def __init__(
        self,
        among: np.ndarray,
        values: np.ndarray,
        free: np.ndarray,
        bounds: np.ndarray,
        names: np.ndarray,
        count: int,
        seed: int,
    ) -> None:
        spectrum, vectors = np.linalg.eigh(among)
        rows = vectors[free] / np.maximum(spectrum, 1e-13 * spectrum[-1]) @ vectors.T
        self._precision = np.ascontiguousarray(rows[:, free])
        self._pull = np.delete(rows, free, axis=1) @ np.delete(values, free)
        self._low, self._high = np.ascontiguousarray(bounds)
        self._names, self._count = names, count
        deviations = np.sqrt(np.diag(among)[free])
        low, high = ndtr((bounds / deviations).clip(-7, 7))
        lower, self._start, upper = (
            (deviations * ndtri(low + share * (high - low))).clip(*bounds)
            for share in (0.1, 0.5, 0.9)
        )
        # The number of sweeps is part of the random model, so it must not depend on the seed.
        self._noise, self._sweeps = Noise(0, _STREAM), _FEWEST
        while True:
            gaps = [self._run(k, upper) - self._run(k, lower) for k in range(2)]
            self.mixed = bool((np.abs(gaps) <= _FORGOTTEN * deviations).all())
            """Whether the chains forget their start."""
            if self.mixed or self._sweeps == _MOST:
                break
            self._sweeps *= 2
        self._noise = Noise(seed, _STREAM)

    def __call__(self, index: int, depth: int) -> np.ndarray:
        """The free values of a sample, whose cells' noise was drawn at `depth`."""
        return self._run(index, self._start, depth)

    def _run(self, index: int, start: np.ndarray, depth: int = 0) -> np.ndarray:
        x, step = start.copy(), _FEWEST
        # Counting backwards lets a longer chain end with the numbers of a shorter one.
        for block in reversed(range(self._sweeps // step)):
            normals = self._noise([index], depth * _MOST + block, step * self._count)
            shares = ndtr(normals.reshape(step, -1)[:, self._names], order="C")
            _sweep(self._precision, self._pull, self._low, self._high, shares, x)
        return x


@njit(cache=True)
def _sweep(
    precision: np.ndarray,
    pull: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    shares: np.ndarray,
    x: np.ndarray,
) -> None:
    for row in shares:
        for i in range(len(x)):
            mean = x[i] - (pull[i] + np.dot(precision[i], x)) / precision[i, i]
            root = math.sqrt(precision[i, i])
            a, b = (low[i] - mean) * root, (high[i] - mean) * root
            # The lower tail keeps its digits, so an interval above the mean is mirrored.
            z = _quantile(a, b, row[i]) if a + b < 0 else -_quantile(-b, -a, 1 - row[i])
            x[i] = min(max(mean + z / root, low[i]), high[i])


@njit(cache=True)
def _quantile(a: float, b: float, share: float) -> float:
    """Of the standard normal distribution between a and b."""
    if b < -30:  # so far out that the distribution is exponential
        return b - math.log(share + (1 - share) * math.exp(b * (b - a))) / b
    below = math.erfc(-a / math.sqrt(2)) / 2
    p = below + share * (math.erfc(-b / math.sqrt(2)) / 2 - below)
    target = math.log(max(min(p, 1 - p), 1e-300))
    z = -math.sqrt(-2 * target)
    for _ in range(6):  # Newton's method on a concave function, from below
        mass = math.erfc(-z / math.sqrt(2)) / 2
        z += (target - math.log(mass)) * mass * math.sqrt(2 * math.pi) * math.exp(z * z / 2)
    return z if p < 0.5 else -z
