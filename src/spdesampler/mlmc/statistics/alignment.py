"""Putting the values of all levels on one scale, so that their thresholds correspond.

A cheap level may follow the finest one closely and still be a fifth too high. The members of a
pair then often lie on opposite sides of a threshold. Any function of a level's values keeps a
multilevel sum unbiased if both of the level's terms use it, so each level gets the one that gives
its values the mean and the deviation of their partners.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .weights import LEAST_PAIRS

_ATOM = 0.02
"""A value that this share of a set of samples have in common is an atom of the distribution."""
_SCORES = np.linspace(-3, 3, 13)


class Alignment:
    """Maps from each level's values to the finest level's: straight lines, or powers.

    `terms` hold the fine and, but for the last, the coarse values of each term, finest first.
    Atoms, such as a time at which all particles are stopped, stay where they are.
    """

    def __init__(self, terms: Sequence[Sequence[np.ndarray]]) -> None:
        members, last = [member for term in terms for member in term], terms[-1][0]
        self.atoms = np.unique(np.concatenate([_atoms(member) for member in members]))
        self.discrete = bool(np.isin(last, self.atoms).mean() > 0.5)
        low, high = min(map(np.min, members)), max(map(np.max, members))
        self._ends = (low if low in self.atoms else -np.inf, high if high in self.atoms else np.inf)
        sign = 1 if low > 0 else -1 if high < 0 else 0
        self._sign = sign if sign and _skew(np.log(sign * last)) < _skew(last) else 0
        self._lines = [(0.0, 1.0)]
        self.fitted: list[int] = []
        """For each pair of levels, how many parameters its samples gave."""
        for fine, coarse in terms[:-1]:
            free = ~(np.isin(fine, self.atoms) | np.isin(coarse, self.atoms) | self.discrete)
            shift, slope, fitted = _line(self.straight(fine[free]), self.straight(coarse[free]))
            above = self._lines[-1]
            self._lines.append((above[0] + above[1] * shift, above[1] * slope))
            self.fitted.append(fitted)

    def straight(self, values: np.ndarray) -> np.ndarray:
        """The values, or their logarithms if those are the more symmetric. It keeps the order."""
        if not self._sign:
            return values
        return self._sign * np.log(np.maximum(self._sign * values, 1e-300))

    def _along(self, values: np.ndarray, shift: float, slope: float) -> np.ndarray:
        if (shift, slope) == (0, 1):
            return values
        moved = shift + slope * self.straight(values)
        if self._sign:
            moved = self._sign * np.exp(np.clip(self._sign * moved, -700, 700))
        return np.where(np.isin(values, self.atoms), values, np.clip(moved, *self._ends))

    def to_finest(self, values: np.ndarray, level: int) -> np.ndarray:
        return self._along(values, *self._lines[level])

    def from_finest(self, values: np.ndarray, level: int) -> np.ndarray:
        shift, slope = self._lines[level]
        return self._along(values, -shift / slope, 1 / slope)


def _atoms(values: np.ndarray) -> np.ndarray:
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts >= max(2, _ATOM * len(values))]


def _skew(values: np.ndarray) -> float:
    deviations = values - values.mean()
    if not (largest := np.abs(deviations).max()):
        return 0.0
    deviations = deviations / largest
    squares = deviations * deviations
    return float(abs(squares @ deviations) / len(values) / squares.mean() ** 1.5)


def _line(fine: np.ndarray, coarse: np.ndarray) -> tuple[float, float, int]:
    """The shift and the slope from `coarse` to `fine`, and how many of the two were fitted."""
    if len(fine) < 3:
        return 0.0, 1.0, 0
    sloped = len(fine) >= LEAST_PAIRS and fine.std() > 0 and coarse.std() > 0
    slope = float(fine.std() / coarse.std()) if sloped else 1.0
    return float(fine.mean() - slope * coarse.mean()), slope, 1 + int(sloped)


class Scores:
    """A piecewise linear map under which weighted `values` are about standard normal."""

    def __init__(self, values: np.ndarray, weights: np.ndarray) -> None:
        from scipy.special import ndtr, ndtri

        distinct, which = np.unique(values, return_inverse=True)
        masses = np.bincount(which, weights) / weights.sum()
        below = np.cumsum(masses)
        # The outermost few samples are too far apart to give a slope.
        least = min(3 * (weights @ weights) / weights.sum() ** 2, 0.25)
        at = np.unique(np.searchsorted(below, np.clip(ndtr(_SCORES), least, 1 - least)))
        self._values, self._scores = distinct[at], ndtri(below[at] - masses[at] / 2)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        x, z = self._values, self._scores
        if len(x) < 2:
            return np.sign(values - x[0])
        reach = min(2, len(x) - 1)
        first, last = ((z[a] - z[b]) / (x[a] - x[b]) for a, b in ((0, reach), (-1, -1 - reach)))
        beyond = first * np.minimum(values - x[0], 0) + last * np.maximum(values - x[-1], 0)
        return np.clip(np.interp(values, x, z) + beyond, -8, 8)
