"""Distributions for `Sampler.transformed`: a match to a histogram, and facies."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from . import checks
from .errors import InputError

__all__ = ["facies", "histogram"]

_ROUNDED = 0.011
"""Proportions that are rounded to whole percent may miss their sum by this much."""


@dataclass(frozen=True, eq=False)
class Histogram:
    """Maps standard normal scores to `values`, which lie at the cumulative `shares`."""

    values: np.ndarray
    shares: np.ndarray

    def __call__(self, scores: ArrayLike) -> np.ndarray:
        return np.asarray(np.interp(ndtr(scores), self.shares, self.values))

    def scores(self, values: np.ndarray, deviations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Measurements and their errors as normal scores. An error is linearized."""
        low, high = self.values[[0, -1]]
        slack = 3 * deviations + 1e-9 * max(abs(low), abs(high))
        for row in np.flatnonzero((values < low - slack) | (values > high + slack))[:1]:
            raise InputError(
                f"Measurement in row {row} (from 0): {values[row]:g} lies outside the histogram, "
                f"which runs from {low:g} to {high:g}. Give measurements in the histogram's units, "
                "and include them in its values."
            )
        values = values.clip(low, high)
        spans = self._score(values + deviations) - self._score(values - deviations)
        return self._score(values), spans / 2

    def _score(self, values: np.ndarray) -> np.ndarray:
        # A value that occurs several times stands for the middle of its shares.
        values = values.clip(*self.values[[0, -1]])
        rising = np.interp(values, self.values, self.shares)
        falling = np.interp(-values, -self.values[::-1], self.shares[::-1])
        return np.asarray(ndtri((rising + falling) / 2))


@dataclass(frozen=True, eq=False)
class Facies:
    """Maps standard normal scores between two consecutive `cuts` to one of `values`."""

    values: np.ndarray
    cuts: np.ndarray

    def __call__(self, scores: ArrayLike) -> np.ndarray:
        return np.asarray(self.values[np.searchsorted(self.cuts[1:-1], np.asarray(scores))])

    def kinds(self, values: np.ndarray, deviations: np.ndarray) -> np.ndarray:
        """The place among the facies of each measurement."""
        if deviations.any():
            raise InputError("A facies is observed exactly, so it takes no standard_deviation.")
        matches = np.isclose(values[:, None], self.values, 1e-6, 0)
        for row in np.flatnonzero(matches.sum(axis=1) != 1)[:1]:
            problem = "of several facies" if matches[row].any() else "of no facies"
            raise InputError(
                f"Measurement in row {row} (from 0): {values[row]:g} is the value {problem}. "
                f"Those that occur have {', '.join(f'{value:g}' for value in self.values)}. "
                "To condition on a facies, give it a value of its own and a proportion above 0."
            )
        return np.asarray(matches.argmax(axis=1))


def histogram(values: ArrayLike, weights: ArrayLike | None = None) -> Histogram:
    """Make a field's values follow the distribution of some data, by a normal score transform.

    The distribution is linear between the data, and never leaves their range.

    Parameters
    ----------
    values : array_like
        The data themselves, such as all porosities of the logs; not counts in bins.
    weights : array_like, optional
        One for each value, as from declustering.

    Returns
    -------
    callable
        For `Sampler.transformed`. Called on its own, it takes standard normal values.

    Raises
    ------
    InputError
        If a value is not finite, fewer than two differ, or a weight is not positive.

    Examples
    --------
    >>> spde.transforms.histogram([0.1, 0.15, 0.3])([-5, 0, 5]).tolist()
    [0.1, 0.15, 0.3]
    """
    data = checks.finite("values", values).ravel()
    if not len(data) or not np.ptp(data):
        raise InputError("A histogram needs at least two different values.")
    masses = np.ones(len(data)) if weights is None else checks.positive("weights", weights).ravel()
    if len(masses) != len(data):
        raise InputError(f"There are {len(data):,} values, but {len(masses):,} weights.")
    order = np.lexsort((masses, data))
    return Histogram(data[order], (np.cumsum(masses[order]) - masses[order] / 2) / masses.sum())


def facies(proportions: ArrayLike, values: ArrayLike | None = None) -> Facies:
    """Cut a field into facies, as in a truncated Gaussian simulation.

    The first facies lies where the field is lowest. So each borders on those next to it in the
    list, and on the others only where a cell is too large to show what lies between.

    Parameters
    ----------
    proportions : array_like
        Each facies' share of the volume, on average over the samples. They sum to 1.
    values : array_like, optional
        What the field holds in each, such as a log-permeability; by default 0, 1, 2, ….

    Returns
    -------
    callable
        For `Sampler.transformed`. Called on its own, it takes standard normal values.

    Raises
    ------
    InputError
        If the proportions are negative or do not sum to 1, or there are not as many values.

    Examples
    --------
    >>> spde.transforms.facies([0.3, 0.7], [-4, 2])([-1, 0, 1]).tolist()
    [-4.0, 2.0, 2.0]
    """
    shares = checks.finite("proportions", proportions)
    if shares.ndim != 1 or (shares < 0).any() or abs(shares.sum() - 1) > _ROUNDED:
        raise InputError(
            "proportions must be a list of shares that are not negative and sum to 1, such as "
            f"[0.3, 0.7], not {shares.tolist()}."
        )
    held = checks.finite("values", range(len(shares)) if values is None else values)
    if held.shape != shares.shape:
        raise InputError(f"values must have one number for each of the {len(shares)} proportions.")
    sums = np.r_[0, np.cumsum(shares[shares > 0])]
    return Facies(held[shares > 0], ndtri(sums / sums[-1]))
