"""The sampling error of a sum of independent means, and how far that error can be trusted.

A sample variance misleads in two ways. If a quantity jumps rarely, the samples may hold no jump
at all. If it has a heavy tail, most sets of samples lack the large values, so that their mean and
their variance are too low together.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_UNSEEN_JUMPS = 2.0
"""Added to the jumps that were seen, as in Agresti and Coull's interval for a proportion."""
_SKEW_WEIGHT = 4.0
"""Samples show too little of a tail's skewness. Set by the coverage of lognormal quantities."""


def _middle(values: np.ndarray) -> np.ndarray:
    """A median that is one of the values, and so is the commonest if most are equal."""
    return np.partition(values, len(values) // 2, axis=0)[len(values) // 2]


def jumps_seen(values: np.ndarray) -> np.ndarray:
    """For each column of (samples, entries), how many values differ from the usual one."""
    return np.count_nonzero(values != _middle(values), axis=0)


def jump_sizes(members: Sequence[np.ndarray]) -> np.ndarray:
    """(entries,): how far a quantity may jump; 0 where it varies smoothly.

    `members` are (samples, entries) values of the quantity on any levels. An entry jumps if a
    quarter of the largest set share one value. If it has never moved, it is taken to jump as far
    as the other entries do. If none has, then by its own size, or from 0 to 1.
    """
    largest = max(members, key=len)
    tied = len(largest) - jumps_seen(largest) >= max(2, len(largest) / 4)
    high = np.max([member.max(axis=0) for member in members], axis=0)
    ranges = high - np.min([member.min(axis=0) for member in members], axis=0)
    if not ranges.any():
        return np.where(high == 0, np.abs(high).max() or 1.0, np.abs(high)) * tied
    return np.where(ranges > 0, ranges, (ranges * tied).max()) * tied


def unseen_variance(values: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """What jumps that these (samples, entries) happen to lack may add to their variance."""
    if not jumps.any():
        return np.zeros_like(jumps)
    offsets = values - _middle(values)
    seen = np.count_nonzero(offsets, axis=0)
    typical = ((offsets**2).sum(axis=0) + jumps**2) / (seen + 1)
    return unseen_share(len(values)) * typical * ((jumps > 0) & (seen <= 0.75 * len(values)))


def unseen_share(count: int) -> float:
    """The probability that is set aside for jumps that `count` samples did not show."""
    return _UNSEEN_JUMPS / (count + 2 * _UNSEEN_JUMPS)


@dataclass(frozen=True)
class Uncertainty:
    """Of an estimate; each member has a value for each of its entries."""

    variance: np.ndarray
    skewness: np.ndarray
    freedom: np.ndarray
    """Degrees of freedom: `variance` has the relative standard deviation √(2 / freedom)."""

    @classmethod
    def of_sum(
        cls,
        counts: Sequence[int],
        variances: Sequence[np.ndarray],
        skewnesses: Sequence[np.ndarray],
        kurtoses: Sequence[np.ndarray],
    ) -> Uncertainty:
        """Of the sum of one mean for each term, from the moments of the terms' samples.

        The freedom is Welch and Satterthwaite's, lowered for tails heavier than normal ones.
        """
        total = np.sum([v / n for v, n in zip(variances, counts, strict=True)], axis=0)
        skewness, doubt = np.zeros_like(total), np.zeros_like(total)
        for n, variance, skew, kurtosis in zip(
            counts, variances, skewnesses, kurtoses, strict=True
        ):
            share = variance / n / np.where(total > 0, total, 1)
            skewness += share**1.5 * skew / np.sqrt(n)
            doubt += share**2 * (2 / max(n - 1, 1) + np.maximum(kurtosis - 3, 0) / n)
        return cls(total, skewness, np.maximum(2 / np.maximum(doubt, 1e-300), 1))

    @property
    def doubt(self) -> np.ndarray:
        """The relative standard deviation of `variance`."""
        return np.sqrt(2 / self.freedom)

    def margins(self, confidence: float) -> tuple[np.ndarray, np.ndarray]:
        """How far the interval reaches below and above the estimate.

        It is Student's, lengthened towards the tail by the first Cornish–Fisher term of a
        studentized mean, skewness × (2z² + 1) / 6. The other side is not shortened.
        """
        from scipy.special import ndtri, stdtrit

        probability = (1 + confidence) / 2
        # Rounding down is on the safe side, and leaves few distinct values in a large map.
        whole = np.floor(np.minimum(self.freedom, 1000) + 1e-9)
        distinct, which = np.unique(whole, return_inverse=True)
        student = stdtrit(distinct, probability)[which]
        shift = _SKEW_WEIGHT * self.skewness * (2 * ndtri(probability) ** 2 + 1) / 6
        error = np.sqrt(self.variance)
        return error * (student + np.maximum(-shift, 0)), error * (student + np.maximum(shift, 0))
