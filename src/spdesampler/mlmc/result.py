"""The estimate as users see it."""

from __future__ import annotations

import dataclasses
import math
import textwrap
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from .spread import Spread, Statistic, Values, checked, listed


@dataclass(frozen=True, repr=False)
class LevelResult:
    """One term Y of the sum: Q less Q on the next coarser level, or on the coarsest Q itself.

    Each Q is multiplied by its level's `weight`, and levels that did not pay are left out.
    For an array or a field, means are root mean squares and variances are averages over the
    entries. What the samples cannot tell is NaN.

    Attributes
    ----------
    depth : int
        Refinements above the user's mesh; negative beneath it.
    cells, samples : int
        The level's cells, and the term's samples.
    mean, variance, kurtosis : float
        Of the samples of Y.
    seconds_per_sample : float
        Core seconds, without set-up.
    quantity_mean, quantity_variance : float
        Of Q itself on this level.
    consistency : float
        Above 1 if the coarse members of these pairs disagree with the next level's samples.
    ranks_per_sample : int
        How many ranks shared a sample.
    weight : float
        Of this level's Q, here and in the term above. 1 unless the level is beneath the mesh.
    """

    depth: int
    cells: int
    samples: int
    mean: float
    variance: float
    seconds_per_sample: float
    quantity_mean: float
    quantity_variance: float
    kurtosis: float
    consistency: float
    ranks_per_sample: int
    weight: float = 1.0

    def __repr__(self) -> str:
        return (
            f"<LevelResult: {self.samples:,} samples on {self.cells:,} cells, "
            f"mean {_number(self.mean, 5)}, variance {_number(self.variance)}>"
        )


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """An estimate, the same on all ranks. `print` shows its table once, from rank 0.

    Attributes
    ----------
    mean, standard_error : float or ndarray
        The estimate for the finest level and its sampling error, in the quantity's shape.
    variance : float or ndarray or None
        Of the quantity itself on the finest level. None for a posterior.
    interval : tuple
        Holds the finest level's expectation with the probability `confidence`. It is longer on
        the side of a heavy tail. The bias is not in it.
    bias, bias_error : float or None
        The estimated size of the error that is due to the cells' size, and its standard
        deviation. The embedding's own error is not in it. None with one level.
    tolerance : float or None
        The root mean square error that was asked of the mean.
    converged : bool
        Whether the samples and the levels show that the tolerance is met. With `samples`, whether
        all were taken.
    stopped : str
        Why: "tolerance", "samples", "zero mean", "all equal", "never seen", "max_seconds",
        "SIGTERM", "SIGINT", "failure" or, for the file of a run that was killed or still runs,
        "unfinished".
    warnings : tuple of str
        Whatever casts doubt on the estimate.
    levels : tuple of LevelResult
        Finest first.
    dropped_levels : int
        How many levels did not pay, and are not in the sum.
    alpha, beta, gamma : float or None
        With the cell width h, the mean of Y goes as h^alpha, its variance as h^beta and its cost
        as h^−gamma. None where the levels and samples are too few to tell.
    seconds, core_seconds : float
        Wall time, with that of earlier runs on the same file; core time of the samples used.
    monte_carlo_seconds : float or None
        Core seconds that plain Monte Carlo would need for the same standard error.
    costs : str
        "model", or "measured" if timings decided the sample counts.
    effective_samples : float or None
        For a posterior: how many equally weighted samples the coarsest level's are worth.
    seed : int
        The sampler's.
    metadata : dict
        As given to the estimator.
    asked : dict
        The problem in words: the date of the run's start, mesh, covariance, field, quantity and
        command, and for a flow its background permeability, sides and wells.
    quantiles, probabilities : tuple of Statistic
        Those that the run was asked for. If there are any, the tolerance is theirs, and so are
        `converged` and `monte_carlo_seconds`.

    Examples
    --------
    >>> import spdesampler as spde
    >>> hierarchy = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (8, 8)), levels=2)
    >>> sampler = spde.Sampler(hierarchy, spde.Matern(0.3))
    >>> result = spde.mlmc.estimate(sampler, lambda theta, level: theta.max(), samples=[20, 80])
    >>> result.stopped, result.to_dict()["levels"][0]["samples"]
    ('samples', 20)
    """

    mean: Values
    standard_error: Values
    variance: Values | None
    interval: tuple[Values, Values]
    confidence: float
    bias: float | None
    bias_error: float | None
    tolerance: float | None
    converged: bool
    stopped: str
    levels: tuple[LevelResult, ...]
    dropped_levels: int
    alpha: float | None
    beta: float | None
    gamma: float | None
    seconds: float
    core_seconds: float
    monte_carlo_seconds: float | None
    costs: str
    effective_samples: float | None
    seed: int
    warnings: tuple[str, ...]
    metadata: dict[str, object]
    _silent: bool = field(default=False)
    # Programs build results from the members above, so later ones need defaults.
    asked: dict[str, str] = field(default_factory=dict)
    quantiles: tuple[Statistic, ...] = ()
    probabilities: tuple[Statistic, ...] = ()
    _spread: Spread = field(default_factory=lambda: Spread((), 0.95, [], None, _NO_SAMPLES))

    def quantile(self, q: ArrayLike) -> Statistic:
        """The value that the quantity stays beneath with the probability `q`, on the finest level.

        Parameters
        ----------
        q : float or sequence of float
            Between 0 and 1: P10 is 0.1. A sequence gives the answers a first axis.

        Returns
        -------
        Statistic
            With `value` and `interval`. If it is not `supported`, its value is NaN.

        Raises
        ------
        InputError
            If `q` does not lie between 0 and 1.

        Examples
        --------
        >>> import spdesampler as spde
        >>> hierarchy = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (8, 8)), levels=2)
        >>> sampler = spde.Sampler(hierarchy, spde.Matern(0.3))
        >>> result = spde.mlmc.estimate(sampler, lambda theta, _: theta.max(), samples=[40, 200])
        >>> result.quantile(0.1).value < result.mean < result.quantile(0.9).value
        True
        """
        return self._spread.statistic("quantile", checked("quantile", "q", q))

    def probability(
        self, *, above: ArrayLike | None = None, below: ArrayLike | None = None
    ) -> Statistic:
        """The probability that the quantity lies beyond a threshold, on the finest level.

        Parameters
        ----------
        above, below : float or sequence of float
            Give one of them. A value that equals the threshold is neither above nor below it. A
            sequence gives the answers a first axis, and costs hardly more than one threshold.

        Returns
        -------
        Statistic
            With `value` and `interval`. Both are monotone in the threshold, and within 0 and 1.

        Raises
        ------
        InputError
            If both or neither are given, or a threshold is not finite.

        Examples
        --------
        >>> import spdesampler as spde
        >>> hierarchy = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (8, 8)), levels=2)
        >>> sampler = spde.Sampler(hierarchy, spde.Matern(0.3))
        >>> result = spde.mlmc.estimate(sampler, lambda theta, _: theta.mean(), samples=[40, 200])
        >>> round(result.probability(above=0).value * 2)
        1
        """
        kind, at = ("above", above) if below is None else ("below", below)
        if at is None or (above is not None and below is not None):
            raise InputError("Give exactly one of above and below, as in probability(above=5).")
        return self._spread.statistic(kind, checked(kind, kind, at))

    @property
    def silent(self) -> bool:
        """True on all ranks but 0, which alone prints, plots and reports the result."""
        return self._silent

    def for_other_ranks(self) -> Result:
        """Without the samples, if a copy on every rank would take much memory.

        :meta private:
        """
        if (spread := self._spread).size <= _SHARED:
            return self
        obstacle = "The samples are so many that only rank 0 keeps them. Ask there."
        empty = Spread(spread.shape, spread.confidence, [], None, obstacle)
        return dataclasses.replace(self, _spread=empty)

    def to_dict(self) -> dict[str, object]:
        """Everything as plain lists and numbers for JSON, with None for NaN."""
        return _members(self)

    def __str__(self) -> str:
        return "" if self._silent else repr(self)

    def __repr__(self) -> str:
        lines = []
        if self.levels:
            rows = self.table()
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
            lines += ["", *(f"{name:<18} {text}" for name, text in self.summary().items())]
        for warning in self.warnings:
            lines += textwrap.wrap(f"Warning: {warning}", 96, subsequent_indent="  ")
        return "\n".join(lines)

    def table(self) -> list[list[str]]:
        """The printed table's cells: the header, then a row for each level."""
        header = "level|cells|samples|mean Y|var Y|mean Q|var Q|kurtosis|s/sample|ranks"
        rows = [header.split("|")]
        for index, level in enumerate(self.levels):
            rows.append(
                [
                    *(f"{count:,}" for count in (index, level.cells, level.samples)),
                    _number(level.mean, 5),
                    _number(level.variance),
                    _number(level.quantity_mean, 5),
                    _number(level.quantity_variance),
                    _number(level.kurtosis),
                    _number(level.seconds_per_sample),
                    str(level.ranks_per_sample),
                ]
            )
        return rows

    def summary(self) -> dict[str, str]:
        """The printed lines beneath the table, by their labels."""
        if isinstance(self.mean, np.ndarray):
            rows = {
                "mean": listed(self.mean),
                "standard error": listed(np.asarray(self.standard_error)),
            }
        else:
            low, high = (_number(float(end), 6) for end in self.interval)
            error = _number(float(self.standard_error), 2)
            rows = {
                "mean": f"{self.mean:.6g} ± {error} (standard error)",
                f"{100 * self.confidence:g}% interval": f"{low} to {high}",
            }
        asked = (*self.quantiles, *self.probabilities)
        rows |= {each.label: each.text for each in asked}
        rows["bias"] = "unknown"
        if self.bias is not None:
            size = f"{self.bias:.2g} ± {_number(self.bias_error, 2)}"
            rows["bias"] = f"{size} (of the cells' size; the embedding's own error is not in it)"
            if asked:
                others = (f", {each.bias:.2g} in {each.label}" for each in asked if each.bias)
                rows["bias"] = rows["bias"].replace(size, f"{size} in the mean{''.join(others)}")
        targets = [f"{e.tolerance:.3g} in {e.label}" for e in asked if e.tolerance is not None]
        if targets := targets if self.tolerance is None else [f"{self.tolerance:.3g}"]:
            measured = self.bias is not None and self.levels[0].depth > 0
            rows["target"] = f"root mean square error {', '.join(targets)}: " + (
                "not met" if not self.converged else "met" if measured else _UNCHECKED
            )
        if self.effective_samples is not None:
            rows["effective samples"] = f"{self.effective_samples:,.0f}"
        rates = {"α": self.alpha, "β": self.beta, "γ": self.gamma}
        if known := [f"{name} = {rate:.2f}" for name, rate in rates.items() if rate is not None]:
            rows["rates"] = ", ".join(known)
        if self.dropped_levels:
            whole = self.levels[0].depth - self.levels[-1].depth + 1 == len(self.levels)
            which = f"{'the coarsest ' * whole}{self.dropped_levels}"
            rows["levels dropped"] = f"{which}, which did not pay"
            if len(self.levels) == 1:
                rows["levels dropped"] += ", so this is plain Monte Carlo"
        if any(level.weight != 1 for level in self.levels):
            rows["weights"] = ", ".join(_number(level.weight) for level in self.levels)
        if self.costs == "measured":
            rows["sample counts"] = "from measured times, so another run may choose others"
        rows["time"] = (
            f"{_seconds(self.seconds)} s; {_seconds(self.core_seconds)} core s in samples"
        )
        if self.monte_carlo_seconds is not None and len(self.levels) > 1:
            rows["plain Monte Carlo"] = f"would take {_seconds(self.monte_carlo_seconds)} core s"
            if self.monte_carlo_seconds < self.core_seconds:
                rows["plain Monte Carlo"] += ", so it is faster: multilevel did not pay here"
        return rows


_UNCHECKED = "met by the sampling error"
_NO_SAMPLES = "This result was not made by an estimator, and holds no samples."
_SHARED = 20_000_000
"""Values."""


def _number(value: float | None, digits: int = 3) -> str:
    return f"{value:.{digits}g}" if value is not None and math.isfinite(value) else "-"


def _seconds(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _members(record: object) -> dict[str, object]:
    return {name: _plain(item) for name, item in vars(record).items() if not name.startswith("_")}


def _plain(value: object) -> object:
    if dataclasses.is_dataclass(value):
        return _members(value)
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, np.ndarray):
        return np.where(np.isfinite(value), value.astype(object), np.array(None)).tolist()
    if isinstance(value, (list, tuple)):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
