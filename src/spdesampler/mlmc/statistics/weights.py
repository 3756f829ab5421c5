"""Weights for levels that follow the finer one closely, but on another scale.

With an estimate m of the coarse level's mean, the fine level's is the average of

    fine − β (coarse − m)

over the pairs. That is unbiased for any β, and β = 1 is the plain multilevel sum. Each sample
gets the β that is best for the other samples, so that fitting β adds no bias, and the spread of
these values includes the error of the fit.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .moments import COARSE, DIFFERENCE, FINE, Sums

LEAST_PAIRS = 6
"""Fewer pairs than this keep the weight 1."""


def covariance(sums: Sums) -> np.ndarray:
    """Of the fine and the coarse member, for each entry."""
    variance = sums.variance
    return (variance[FINE] + variance[COARSE] - variance[DIFFERENCE]) / 2


def _ratio(above: np.ndarray, below: np.ndarray, free: np.ndarray) -> np.ndarray:
    """1 where an entry is not `free` to be weighted."""
    free = free & (below > 0)
    return np.where(free, above / np.where(free, below, 1), 1)


@dataclass(frozen=True)
class Weighting:
    """Each list has an item for each term, finest first."""

    values: list[np.ndarray]
    """(samples, entries): their means add up to the estimate."""
    weights: list[np.ndarray]
    """(entries,): of the term's fine member."""

    @classmethod
    def of(
        cls, members: Sequence[tuple[np.ndarray, np.ndarray]], free: Sequence[np.ndarray]
    ) -> Weighting:
        """From fine and coarse values, and the entries that may be weighted in each term."""
        last = members[-1][0]
        values, slopes = [last], list[np.ndarray]()
        mean, noise = last.mean(axis=0), last.var(axis=0, ddof=1) / len(last)
        for (fine, coarse), allowed in zip(members[-2::-1], free[-2::-1], strict=True):
            n = len(fine)
            x, y = coarse - coarse.mean(axis=0), fine - fine.mean(axis=0)
            products, squares = ((z.sum(axis=0) - z * (n / (n - 1))) for z in (x * y, x * x))
            each = _ratio(products, squares + (n - 2) * n * noise, allowed)
            corrected, slope = fine - each * (coarse - mean), each.mean(axis=0)
            values.insert(0, corrected - slope * mean)
            slopes.insert(0, slope)
            mean, noise = (
                corrected.mean(axis=0),
                corrected.var(axis=0, ddof=1) / n + slope**2 * noise,
            )
        weights = list(np.cumprod([np.ones_like(mean), *slopes], axis=0))
        return cls([w * v for w, v in zip(weights, values, strict=True)], weights)


def weighted_variances(
    sums: Sequence[Sums], free: Sequence[np.ndarray], counts: np.ndarray
) -> np.ndarray:
    """(terms, entries): the terms' variances under the weights that are best for `counts`."""
    variances = [sums[-1].variance[FINE]]
    noise = variances[0] / counts[-1]
    for term, allowed, n in zip(sums[-2::-1], free[-2::-1], counts[-2::-1], strict=True):
        fine, coarse, shared = term.variance[FINE], term.variance[COARSE], covariance(term)
        slope = _ratio(shared, coarse + n * noise, allowed)
        own = np.maximum(fine - 2 * slope * shared + slope**2 * coarse, 1e-14 * fine)
        variances = [own, *(slope**2 * variance for variance in variances)]
        noise = own / n + slope**2 * noise
    return np.array(variances)


@dataclass(frozen=True)
class Link:
    """How well a coarse level stands in for a finer one, in shares of the finer one's variance."""

    residual: float
    """The variance of the difference; if `weighted`, under the best weight."""
    coarse: float
    weighted: bool

    def effort(self, pair: float, beneath: float) -> float:
        """√(cost × variance) of the best estimate for the finer level, were its own variance 1.

        `pair` is the cost of one pair, and `beneath` is the effort for the coarse level.
        """
        if not self.weighted:
            return math.sqrt(self.residual * pair) + math.sqrt(self.coarse) * beneath
        explained = max(1 - self.residual, 0)
        if explained * pair <= beneath**2:
            return math.sqrt(pair)
        return math.sqrt(explained) * beneath + math.sqrt(self.residual * (pair - beneath**2))
