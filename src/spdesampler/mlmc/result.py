"""The estimate as users see it."""

from __future__ import annotations

import dataclasses
import math
import textwrap
from dataclasses import dataclass, field
from typing import Any

import numpy as np

Values = float | np.ndarray
"""A number, or an array of the quantity's shape."""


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
        The root mean square error that was asked for.
    converged : bool
        Whether the samples and the levels show that the tolerance is met. With `samples`, whether
        all were taken.
    stopped : str
        Why: "tolerance", "samples", "zero mean", "all equal", "max_seconds", "SIGTERM", "SIGINT",
        "failure" or, for the file of a run that was killed or still runs, "unfinished".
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
    metadata: dict[str, Any]
    _silent: bool = field(default=False)

    @property
    def silent(self) -> bool:
        """True on all ranks but 0, which alone prints, plots and reports the result."""
        return self._silent

    def to_dict(self) -> dict[str, Any]:
        """Everything as plain lists and numbers for JSON, with None for NaN."""
        return _plain(self)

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
                "mean": _array(self.mean),
                "standard error": _array(np.asarray(self.standard_error)),
            }
        else:
            low, high = (_number(float(end), 6) for end in self.interval)
            error = _number(float(self.standard_error), 2)
            rows = {
                "mean": f"{self.mean:.6g} ± {error} (standard error)",
                f"{100 * self.confidence:g}% interval": f"{low} to {high}",
            }
        rows["bias"] = "unknown"
        if self.bias is not None:
            size = f"{self.bias:.2g} ± {_number(self.bias_error, 2)}"
            rows["bias"] = f"{size} (of the cells' size; the embedding's own error is not in it)"
        if self.tolerance is not None:
            checked = self.bias is not None and self.levels[0].depth > 0
            rows["target"] = f"root mean square error {self.tolerance:.3g}: " + (
                "not met" if not self.converged else "met" if checked else _UNCHECKED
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


def _number(value: float | None, digits: int = 3) -> str:
    return f"{value:.{digits}g}" if value is not None and math.isfinite(value) else "-"


def _seconds(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _array(values: np.ndarray) -> str:
    if values.size <= 6:
        return " ".join(_number(value, 5) for value in values.flat)
    return f"{values.size:,} values from {_number(values.min(), 5)} to {_number(values.max(), 5)}"


def _plain(value: object) -> Any:
    if dataclasses.is_dataclass(value):
        value = {name: item for name, item in vars(value).items() if not name.startswith("_")}
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, np.ndarray):
        return np.where(np.isfinite(value), value.astype(object), np.array(None)).tolist()
    if isinstance(value, (list, tuple)):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
