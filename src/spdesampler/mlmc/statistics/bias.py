"""The finest level's bias and the rates of convergence, as far as noisy differences tell them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

_SLOWEST, _FASTEST_CREDIBLE = 0.5, 2.0
_RATES = np.linspace(_SLOWEST, 3.0, 51)
_PRIOR_RATE, _PRIOR_SPREAD = 1.0, 0.75
_MISFIT = 0.1
"""How far, per level, a coarser difference may stray from the power law."""
_CLEAR = 2.5
"""Standard errors beyond which a difference, or a change in it, is taken as real."""
_STALLED, _STALLED_DOUBT = 0.6, 0.3
"""Below this rate the differences hardly shrink, and the bias may be this much larger."""
_GROWTH = 1.5
"""Differences that follow no law yet may grow by so much before they begin to fall."""
_RATE_ERROR = 0.3
"""A rate with a larger standard deviation is not stated."""

Verdict = Literal["below", "above", "near", "unknown", "open"]


@dataclass(frozen=True)
class Bias:
    value: float
    error: float
    """One standard deviation of `value`, as far as the power law holds."""
    noise: float
    """What the sampling error of the finest difference alone amounts to."""
    rate: float | None = None
    """α, if the differences determine it."""
    doubt: float = 0.0
    """How much larger the bias may be if the law does not hold. Only finer levels can tell."""
    basis: Literal["law", "stalled", "irregular", "single"] = "law"
    """The differences shrink, hardly shrink, grow or change sign, or there is only one."""
    assumed: float = 0.0
    """The part of `value` that was not seen in the means, but that they may hide."""

    @property
    def bound(self) -> float:
        """The least limit that this bias counts as meeting."""
        return self.value + self.doubt + self.error / 2

    def verdict(self, limit: float) -> Verdict:
        """How the bias compares with `limit`.

        More samples would settle what is "open"; what is "unknown" needs a finer level.
        """
        if self.value + self.doubt + 1.5 * self.error <= limit:
            return "below"
        if self.value - self.assumed - 2 * self.error > limit:
            return "above"
        if self.assumed and self.value > limit:
            return "unknown"
        if not self.noise <= limit / 3:
            return "open"
        if self.bound <= limit:
            return "below"
        if self.noise > limit / 5:
            return "open"
        return "unknown" if self.value + self.error / 2 <= limit else "near"


def extrapolate(
    means: np.ndarray, errors: np.ndarray, widths: np.ndarray, hidden: float = 0.0
) -> Bias:
    """Fit |E Y_ℓ| = b (h_(ℓ+1)^α − h_ℓ^α), in which b is the bias, since h_0 = 1.

    The differences' `means` and their standard `errors` are (n,), finest first; the cell `widths`
    h are (n + 1,). A line through logarithms would follow the noise of a small difference. So each
    α on a grid gets its weighted least-squares b, and these are averaged by likelihood times a
    prior on α.

    Without a law to follow, the finest difference may be small only because errors of both signs
    cancel in it. `hidden` is how large these may be.
    """
    sizes, widths = np.abs(means), widths / widths[0]
    scale = max(sizes.max(), errors.max())
    if scale == 0:
        return Bias(0.0, 0.0, 0.0)
    if len(means) == 1 or _irregular(means, errors):
        return _guess(float(sizes[0]), float(errors[0]), float(widths[1]), hidden, len(means))
    shapes = np.diff(widths ** _RATES[:, None])
    y = sizes / scale
    strays = _MISFIT * np.arange(len(y)) * np.maximum.accumulate(y)
    weights = 1 / ((errors / scale) ** 2 + strays**2 + 1e-12)
    precision = shapes**2 @ weights
    values = shapes @ (weights * y) / precision
    misfit = (y - values[:, None] * shapes) ** 2 @ weights
    belief = _normalized(misfit + ((_RATES - _PRIOR_RATE) / _PRIOR_SPREAD) ** 2)
    value = belief @ values
    error = np.sqrt(belief @ (1 / precision + (values - value) ** 2))
    noise = errors[0] * (belief @ (1 / shapes[:, 0]))
    value, rate = float(value * scale), float(belief @ _RATES)
    if rate < _STALLED:
        doubt = _STALLED_DOUBT * value
        return Bias(value, float(error * scale), float(noise), None, doubt, "stalled")
    # A difference that falls faster than any method converges is passing through zero.
    least = (sizes[1] - errors[1]) / np.diff(widths**_FASTEST_CREDIBLE)[1]
    evidence = _normalized(misfit)
    known = math.sqrt(evidence @ (_RATES - evidence @ _RATES) ** 2) <= _RATE_ERROR
    known = known and int(np.count_nonzero(sizes > _CLEAR * errors)) >= 2
    doubt = max(float(least) - value, 0.0)
    return Bias(value, float(error * scale), float(noise), rate if known else None, doubt)


def _normalized(misfit: np.ndarray) -> np.ndarray:
    likelihood = np.exp(-0.5 * (misfit - misfit.min()))
    return likelihood / likelihood.sum()


def _irregular(means: np.ndarray, errors: np.ndarray) -> bool:
    """Whether the finest difference is clearly larger than the next, or has the other sign."""
    sizes = np.abs(means[:2])
    turned = means[0] * means[1] < 0 and (sizes > _CLEAR * errors[:2]).all()
    return bool(turned or sizes[0] - sizes[1] > _CLEAR * math.hypot(*errors[:2]))


def _guess(size: float, error: float, ratio: float, hidden: float, differences: int) -> Bias:
    """From the finest difference alone: first order, with the doubt of the slowest order."""
    first, slowest = 1 / (ratio**_PRIOR_RATE - 1), 1 / (ratio**_SLOWEST - 1)
    clear = math.sqrt(max(size**2 - error**2, 0))
    doubt = slowest * (_GROWTH * clear + hidden)
    value = max(first * size, _GROWTH * slowest * hidden)
    basis: Literal["single", "irregular"] = "single" if differences == 1 else "irregular"
    return Bias(value, first * error, first * error, None, doubt, basis, value - first * size)


def power_law(widths: np.ndarray, values: np.ndarray, errors: np.ndarray) -> float | None:
    """The exponent of the cell width in `values`, unless their relative `errors` hide it."""
    if len(values) < 2 or not (values > 0).all():
        return None
    x = np.log(widths) - np.log(widths).mean()
    weights = x / (x @ x)
    known = np.linalg.norm(weights * errors) <= _RATE_ERROR
    return float(weights @ np.log(values)) if known else None
