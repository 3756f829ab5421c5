"""Means, variances and higher moments of the samples of one term."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

FINE, COARSE, DIFFERENCE = range(3)


@dataclass(frozen=True)
class Sums:
    """Means and sums of squared deviations, each (3, entries): fine, coarse, their difference."""

    count: int
    mean: np.ndarray
    squares: np.ndarray
    cross: np.ndarray | None = None
    """Of a posterior's field, whose entries are w Q in each cell and then the weight w: the sums of
    the products of each entry's deviation and the weight's."""
    peak: float = 0.0
    """Such weights are in units of exp(`peak`), since likelihoods underflow."""

    @classmethod
    def of(cls, fine: np.ndarray, coarse: np.ndarray) -> Sums:
        """From two arrays with a row for each sample."""
        values = np.stack([fine, coarse, fine - coarse]).reshape(3, len(fine), -1)
        mean = values.mean(axis=1)
        values -= mean[:, None]
        return cls(len(fine), mean, np.einsum("kne,kne->ke", values, values))

    @classmethod
    def weighted(cls, members: Sequence[np.ndarray]) -> Sums:
        """From the fine member and any coarse one, each (samples, 2, cells) of log w and Q."""
        peak = float(max(member[:, 0, 0].max() for member in members))
        fine, *rest = (
            np.exp(m[:, 0, :1] - peak) * np.c_[m[:, 1], np.ones(len(m))] for m in members
        )
        coarse = rest[0] if rest else np.zeros_like(fine)
        sums = cls.of(fine, coarse)
        deviations = np.stack([fine, coarse, fine - coarse]) - sums.mean[:, None]
        cross = np.einsum("kne,kn->ke", deviations, deviations[:, :, -1])
        return cls(sums.count, sums.mean, sums.squares, cross, peak)

    def in_units_of(self, peak: float) -> Sums:
        if self.cross is None:
            return self
        factor = math.exp(min(self.peak - peak, 100))
        squares, cross = factor**2 * self.squares, factor**2 * self.cross
        return Sums(self.count, factor * self.mean, squares, cross, peak)

    def packed(self) -> np.ndarray:
        """As files hold them: (2, 3, entries), or with weights (4, 3, entries)."""
        rest = [] if self.cross is None else [self.cross, np.full_like(self.cross, self.peak)]
        return np.array([self.mean, self.squares, *rest])

    @classmethod
    def unpacked(cls, count: int, packed: np.ndarray) -> Sums:
        if len(packed) == 2:
            return cls(count, packed[0], packed[1])
        return cls(count, packed[0], packed[1], packed[2], float(packed[3, 0, 0]))

    @property
    def variance(self) -> np.ndarray:
        return self.squares / (self.count - 1 if self.count > 1 else np.nan)


def pooled(a: Sums | None, b: Sums | None) -> Sums | None:
    """The sums of two sets of samples together, without the cancellation of raw powers."""
    if a is None or b is None:
        return a or b
    peak = max(a.peak, b.peak)
    a, b = a.in_units_of(peak), b.in_units_of(peak)
    count, shift = a.count + b.count, b.mean - a.mean
    share, cross = a.count * b.count / count, None
    if a.cross is not None and b.cross is not None:
        cross = a.cross + b.cross + shift * shift[:, -1:] * share
    squares = a.squares + b.squares + shift**2 * share
    return Sums(count, a.mean + shift * (b.count / count), squares, cross, peak)


@dataclass(frozen=True)
class Moments:
    """Of one term."""

    sums: Sums
    weights: np.ndarray
    """Of the entries; they add up to one."""
    fine: np.ndarray
    """(count, entries), as is `coarse`. Of a field, there is only its average."""
    coarse: np.ndarray
    unseen: np.ndarray
    """(entries,): what jumps that the samples lack may add to the variance of Y."""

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
    def safe_variance(self) -> float:
        """Of Y, with the jumps that were not seen."""
        return self.variance() + float(self.weights @ self.unseen)

    @property
    def error(self) -> float:
        return math.sqrt(self.safe_variance / self.count)

    @property
    def size(self) -> float:
        """|E Y|. The noise of many entries adds up instead of cancelling, so it is taken out."""
        if self.weights.size == 1:
            return abs(self.mean())
        return math.sqrt(max(self.mean() ** 2 - self.variance() / self.count, 0))

    @property
    def kurtosis(self) -> float:
        """Of Y, pooled over the entries."""
        deviations = self.fine - self.coarse
        deviations = deviations - deviations.mean(axis=0)
        if not (largest := np.abs(deviations).max()):
            return math.nan
        squares = (deviations / largest) ** 2
        return float((squares**2).mean(axis=0).sum() / (squares.mean(axis=0) ** 2).sum())

    @cached_property
    def tails(self) -> tuple[np.ndarray, np.ndarray]:
        """The skewness and the kurtosis of each column of Y; 0 where it does not vary."""
        deviations = self.fine - self.coarse
        deviations = deviations - deviations.mean(axis=0)
        largest = np.abs(deviations).max(axis=0)
        deviations /= np.where(largest > 0, largest, 1)
        squares = deviations**2
        second = np.where(largest > 0, squares.mean(axis=0), 1)
        third, fourth = (squares * deviations).mean(axis=0), (squares**2).mean(axis=0)
        return third / second**1.5, fourth / second**2

    @property
    def hidden(self) -> float:
        """How large errors of both signs may be that cancel in the mean of Y.

        Terms of second order in the field's error have about the size V[Y] / σ[Q]. For a jump
        that is too much, and E|Y| is the bound.
        """
        deviation = math.sqrt(max(self.variance(FINE), self.variance(COARSE)))
        size = self.variance() / deviation if deviation > 0 else 0.0
        if self.fine.shape[1] == self.weights.size:
            size = min(size, math.sqrt(np.mean(np.abs(self.fine - self.coarse).mean(axis=0) ** 2)))
        return size
