"""The finest level's bias, extrapolated from noisy differences between levels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_RATES = np.linspace(0.5, 3.0, 51)
_PRIOR_RATE, _PRIOR_SPREAD = 1.0, 0.75
_MISFIT = 0.1
"""How far, per level, a coarser difference may stray from the power law."""


@dataclass(frozen=True)
class Bias:
    value: float
    error: float
    """One standard deviation of `value`, with the doubt about the rate."""
    noise: float
    """What the sampling error of the finest difference alone amounts to."""
    rate: float | None
    """α, if there are differences enough to fit it."""

    def verdict(self, limit: float) -> str:
        """Whether the bias is "below" or "above" `limit`, "near" it, or still "open"."""
        if self.value + 1.5 * self.error <= limit:
            return "below"
        if self.value - 2 * self.error > limit:
            return "above"
        if not self.noise <= limit / 3:
            return "open"
        return "below" if self.value <= limit else "near"


def extrapolate(sizes: np.ndarray, errors: np.ndarray, widths: np.ndarray) -> Bias:
    """Fit |E Y_ℓ| = b (h_(ℓ+1)^α − h_ℓ^α), in which b is the bias, since h_0 = 1.

    `sizes` and their standard `errors` are (n,), finest first; the cell `widths` h are (n + 1,).
    A line through logarithms would follow the noise of a small difference. So each α on a grid
    gets its weighted least-squares b, and these are averaged by likelihood times a prior on α.
    """
    rates = _RATES if len(sizes) > 1 else np.array([_PRIOR_RATE])
    shapes = np.diff((widths / widths[0]) ** rates[:, None])
    scale = max(sizes.max(), errors.max())
    if scale == 0:
        return Bias(0.0, 0.0, 0.0, None)
    y = sizes / scale
    strays = _MISFIT * np.arange(len(y)) * np.maximum.accumulate(y)
    weights = 1 / ((errors / scale) ** 2 + strays**2 + 1e-12)
    precision = shapes**2 @ weights
    values = shapes @ (weights * y) / precision
    misfit = (y - values[:, None] * shapes) ** 2 @ weights
    misfit += ((rates - _PRIOR_RATE) / _PRIOR_SPREAD) ** 2
    belief = np.exp(-0.5 * (misfit - misfit.min()))
    belief /= belief.sum()
    value = belief @ values
    error = np.sqrt(belief @ (1 / precision + (values - value) ** 2))
    noise = errors[0] * (belief @ (1 / shapes[:, 0]))
    rate = float(belief @ rates) if len(sizes) > 1 else None
    return Bias(float(value * scale), float(error * scale), float(noise), rate)
