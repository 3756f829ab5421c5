"""Quantiles and probabilities, from the samples that a result keeps."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from .statistics import Distribution

Values = float | np.ndarray
"""A number, or an array of the quantity's shape."""

_KEPT = 2_000_000
"""Up to this many values, their distribution functions are kept for the next question."""


@dataclass(frozen=True, repr=False, eq=False)
class Statistic:
    """A quantile or a probability of the quantity on the finest level.

    Arrays have the shape of `at`, followed by the quantity's.

    Attributes
    ----------
    kind : str
        "quantile", "above" or "below".
    at : float or ndarray
        The quantile's probability, or the threshold.
    value, standard_error : float or ndarray
        The estimate and its sampling error. NaN for a quantile that is not `supported`.
    interval : tuple
        Holds the true value with the probability `confidence`, for each entry on its own. An end
        that the samples cannot place is infinite for a quantile, and 0 or 1 for a probability.
    confidence : float
        The run's.
    supported : bool or ndarray
        False for a quantile whose interval has an open end, and for a threshold beyond all samples.
    reason : str or None
        Why it is not supported, and the remedy. None if all entries are.
    bias, tolerance : float or None
        As in `Result`. Only the statistics that the run was asked for have them.

    Examples
    --------
    >>> import spdesampler as spde
    >>> hierarchy = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (8, 8)), levels=2)
    >>> sampler = spde.Sampler(hierarchy, spde.Matern(0.3))
    >>> result = spde.mlmc.estimate(sampler, lambda theta, level: theta.max(), samples=[40, 200])
    >>> result.quantile([0.5, 0.9999]).supported
    array([ True, False])
    """

    kind: str
    at: Values
    value: Values
    standard_error: Values
    interval: tuple[Values, Values]
    confidence: float
    supported: bool | np.ndarray
    reason: str | None
    bias: float | None = None
    tolerance: float | None = None

    @property
    def label(self) -> str:
        """Such as "P10" for the 0.1 quantile, or "P(Q > 5)"."""
        at = np.ravel(self.at)
        if len(at) > 6:
            return f"{len(at):,} {'quantiles' if self.kind == 'quantile' else 'probabilities'}"
        return ", ".join(label(self.kind, each) for each in at)

    @property
    def text(self) -> str:
        """The value and its interval, as the printed result shows them."""
        if isinstance(self.value, np.ndarray):
            text = f"{listed(self.value)} ± {listed(np.asarray(self.standard_error), 2)}"
            return f"{text} (standard error){'; not all are supported' * bool(self.reason)}"
        low, high = self.interval
        ends = f"{100 * self.confidence:g}% interval {low:.5g} to {high:.5g}"
        if math.isnan(self.value):
            return f"not supported by the samples ({ends})"
        return f"{self.value:.5g} ± {self.standard_error:.2g} ({ends})"

    def __repr__(self) -> str:
        return f"<{self.label}: {self.text}{f'. {self.reason}' * bool(self.reason)}>"


def label(kind: str, at: float) -> str:
    if kind == "quantile":
        return f"P{100 * at:.10g}"
    return f"P(Q {'>' if kind == 'above' else '<'} {at:g})"


def listed(values: np.ndarray, digits: int = 5) -> str:
    """A few values in full, and the range of many."""
    known = values[np.isfinite(values)]
    if values.size <= 6:
        return " ".join(f"{v:.{digits}g}" if math.isfinite(v) else "-" for v in values.flat)
    low, high = (f"{end(known):.{digits}g}" if known.size else "-" for end in (np.min, np.max))
    return f"{values.size:,} values from {low} to {high}"


def checked(kind: str, name: str, at: ArrayLike) -> np.ndarray:
    """The probabilities of quantiles, or thresholds."""
    values = np.array(checks.finite(name, at), float)
    if values.ndim > 1:
        raise InputError(f"{name} must be a number or a list of numbers, not shape {values.shape}.")
    if kind == "quantile" and (wrong := values[(values <= 0) | (values >= 1)]).size:
        raise InputError(
            f"{name} must lie between 0 and 1, not {wrong[0]:g}. P10 is 0.1, and P90 is 0.9."
        )
    return values


class Spread:
    """The values of each term's members, as (samples, entries), with a posterior's weights.

    Where they cannot give a distribution, there are none, and the `obstacle` says why.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        confidence: float,
        terms: list[list[np.ndarray]],
        weights: list[list[np.ndarray]] | None = None,
        obstacle: str | None = None,
    ) -> None:
        self.shape, self.confidence, self.obstacle = shape, confidence, obstacle
        self._terms, self._weights = terms, weights
        self.size = sum(member.size for term in terms for member in term)
        self._kept: dict[tuple[int, int], Distribution] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return Spread, (self.shape, self.confidence, self._terms, self._weights, self.obstacle)

    def distributions(self, whole: bool = False) -> Iterator[Distribution]:
        """One for each of the quantity's entries: from the `whole` sum, or the terms that help."""
        for entry in range(math.prod(self.shape) if self._terms else 0):
            found = self._distribution(entry, len(self._terms))
            count = len(self._terms) if whole else found.useful_terms()
            yield found if count == len(self._terms) else self._distribution(entry, count)

    def _distribution(self, entry: int, count: int) -> Distribution:
        def first(terms: list[list[np.ndarray]]) -> list[list[np.ndarray]]:
            return [*terms[: count - 1], terms[count - 1][:1]]

        if (distribution := self._kept.get((entry, count))) is None:
            terms = [[member[:, entry] for member in term] for term in first(self._terms)]
            weights = self._weights and first(self._weights)
            distribution = Distribution(terms, weights, self.confidence)
            if self.size <= _KEPT or not self.shape:
                self._kept[entry, count] = distribution
        return distribution

    def statistic(self, kind: str, at: np.ndarray) -> Statistic:
        asked, quantile = at.ravel(), kind == "quantile"
        rows = np.full((4, len(asked), math.prod(self.shape)), math.nan)
        rows[2], rows[3] = (-math.inf, math.inf) if quantile else (0, 1)
        supported = np.zeros(rows.shape[1:], bool)
        for entry, each in enumerate(() if self.obstacle else self.distributions()):
            if quantile:
                rows[:, :, entry] = each.quantiles(asked)
                supported[:, entry] = np.isfinite(rows[2:, :, entry]).all(axis=0)
                continue
            steps = each.steps(asked, inclusive=kind == "above")
            value, low, high = each.values[steps], each.low[steps], each.high[steps]
            if kind == "above":
                value, low, high = 1 - value, 1 - high, 1 - low
            rows[:, :, entry] = value, np.sqrt(each.variance[steps]), low, high
            supported[:, entry] = (value > 0) & (value < 1)
        if quantile:
            rows[:2, ~supported] = math.nan
        shape = at.shape + self.shape
        shaped = [row.reshape(shape) if shape else float(row[0, 0]) for row in rows]
        lacking = asked[~supported.all(axis=1)]
        return Statistic(
            kind=kind,
            at=at if at.ndim else float(at),
            value=shaped[0],
            standard_error=shaped[1],
            interval=(shaped[2], shaped[3]),
            confidence=self.confidence,
            supported=supported.reshape(shape) if shape else bool(supported[0, 0]),
            reason=(self.obstacle or _reason(kind, lacking)) if lacking.size else None,
        )


def _reason(kind: str, lacking: np.ndarray) -> str:
    which = label(kind, lacking[0]) + f" and {len(lacking) - 1} more" * (len(lacking) > 1)
    if kind == "quantile":
        return (
            f"The samples are too few to bound {which} on both sides. Take more, or aim the run "
            "with quantiles and a tolerance."
        )
    return (
        f"For {which}, the samples show values on one side of the threshold only, so the "
        "interval is all that is known. More samples would narrow it."
    )
