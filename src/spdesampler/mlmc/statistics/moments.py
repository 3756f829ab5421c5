"""Means, variances and higher moments of the samples of one term."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

FINE, COARSE, DIFFERENCE = range(3)


@dataclass(frozen=True)
class Sums:
    """Means and sums of squared deviations, each (3, entries): fine, coarse, their difference."""

    count: int
    mean: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, fine: np.ndarray, coarse: np.ndarray) -> Sums:
        """From two arrays with a row for each sample."""
        values = np.stack([fine, coarse, fine - coarse]).reshape(3, len(fine), -1)
        mean = values.mean(axis=1)
        values -= mean[:, None]
        return cls(len(fine), mean, np.einsum("kne,kne->ke", values, values))

    @property
    def variance(self) -> np.ndarray:
        return self.squares / (self.count - 1 if self.count > 1 else np.nan)


def pooled(a: Sums | None, b: Sums | None) -> Sums | None:
    """The sums of two sets of samples together, without the cancellation of raw powers."""
    if a is None or b is None:
        return a or b
    count, shift = a.count + b.count, b.mean - a.mean
    squares = a.squares + b.squares + shift**2 * (a.count * b.count / count)
    return Sums(count, a.mean + shift * (b.count / count), squares)


@dataclass(frozen=True)
class Moments:
    """Of one term."""

    sums: Sums
    weights: np.ndarray
    """Of the entries; they add up to one."""
    fine: np.ndarray
    """(count, entries), as is `coarse`. Of a field, there is only its average."""
    coarse: np.ndarray

    @property
    def count(self) -> int:
        return self.sums.count

    def mean(self, member: int = DIFFERENCE) -> float:
        """The mean of a number; the size of the mean of anything else."""
        mean = self.sums.mean[member]
        return float(mean[0]) if mean.size == 1 else math.sqrt(self.weights @ mean**2)

    def variance(self, member: int = DIFFERENCE) -> float:
        return float(self.weights @ self.sums.variance[member])

    @property
    def error(self) -> float:
        return math.sqrt(self.variance() / self.count)

    @property
    def size(self) -> float:
        """|E Y|. The noise of many entries adds up instead of cancelling, so it is taken out."""
        if self.weights.size == 1:
            return abs(self.mean())
        return math.sqrt(max(self.mean() ** 2 - self.error**2, 0))

    @property
    def kurtosis(self) -> float:
        """Of Y, pooled over the entries."""
        deviations = self.fine - self.coarse
        deviations = deviations - deviations.mean(axis=0)
        if not (largest := np.abs(deviations).max()):
            return math.nan
        squares = (deviations / largest) ** 2
        return float((squares**2).mean(axis=0).sum() / (squares.mean(axis=0) ** 2).sum())
