"""The Matérn correlation as a function of distance."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import kve

from .. import checks
from ..errors import InputError

_NEAR, _FAR = 1e-100, 1e8
"""SciPy's Bessel function is used between these distances; far outside them it is not finite."""


def correlation(r: ArrayLike, nu: float) -> np.ndarray:
    """The Matérn correlation r^ν K_ν(r) / (2^(ν−1) Γ(ν)).

    Parameters
    ----------
    r
        Distances in correlation lengths, from 0 to infinity. NaN gives NaN.
    nu
        The smoothness ν, above 0.

    Returns
    -------
    numpy.ndarray
        Values from 1 down to 0, in the shape of `r`.

    Raises
    ------
    InputError
        If a distance is negative.

    Examples
    --------
    >>> correlation([0, 1, 1e300], nu=1.5).round(4).tolist()
    [1.0, 0.7358, 0.0]
    """
    r = np.asarray(r, float)
    if (r < 0).any():
        raise InputError(f"Distances cannot be negative, but one is {np.nanmin(r):g}.")
    if nu == 0.5:
        return np.exp(-r)
    return np.exp(np.minimum(_log_correlation(r.ravel(), nu), 0)).reshape(r.shape)


def _log_correlation(r: np.ndarray, nu: float) -> np.ndarray:
    x = r.clip(_NEAR, _FAR)
    logarithm = nu * np.log(x / 2) + np.log(kve(nu, x)) - x + (math.log(2) - math.lgamma(nu))
    if (overflowed := np.isposinf(logarithm)).any():
        logarithm[overflowed] = _by_recurrence(x[overflowed], nu)
    near = r < _NEAR
    logarithm[near] = 0
    if nu < 1:  # so rough that the leading term of 1 − correlation may show even here
        gammas = math.gamma(1 - nu) / math.gamma(1 + nu)
        logarithm[near] = np.log1p(-gammas * r[near] ** (2 * nu) / 4**nu)
    return logarithm


def _by_recurrence(r: np.ndarray, nu: float) -> np.ndarray:
    """The logarithm where K_ν overflows, by ρ(ν + 1) = ρ(ν) + r² ρ(ν − 1) / (4 ν (ν − 1))."""
    steps = math.floor(nu) - 2
    first = nu - steps  # below 3, so that K does not overflow at `_NEAR`
    before, now = _log_correlation(r, first - 1), _log_correlation(r, first)
    square = 2 * np.log(r / 2)
    for order in first + np.arange(steps):
        before, now = now, np.logaddexp(now, before + square - math.log(order * (order - 1)))
    return now


def reach(nu: float, level: float) -> float:
    """The distance in correlation lengths, to the next 0.1, at which correlation is `level`."""
    level, count = checks.fraction("level", level), 600
    while not (below := correlation(np.arange(count) / 10, nu) < level).any():
        count *= 2
    return int(below.argmax()) / 10
