"""How far the answer may lie from its mean, as a table and as a figure."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..mlmc import Result, Statistic

MOST_VALUES = 50
"""Of an array quantity, beyond which it is a field rather than a list of answers."""
_MOST_PANELS = 6
_USUAL = (0.1, 0.5, 0.9)

_CONVENTION = (
    "P10 is the low case: the answer stays beneath it with a probability of 10%, and beneath P90 "
    "with 90%. Reserves are often stated the other way round, with P90 as the low case."
)


def labels(result: Result, given: object) -> list[str]:
    """A name for each of the quantity's values."""
    count = np.size(result.mean)
    if isinstance(given, list) and len(given) == count:
        return [str(label) for label in given]
    shape = np.shape(result.mean)
    return [str(list(index)) for index in np.ndindex(shape)] if shape else ["value"]


def table(result: Result, names: list[str]) -> tuple[list[list[str]], list[str]]:
    """A row for each statistic of each value, and the notes that belong beneath them."""
    shares = sorted({*_USUAL, *(float(each.at) for each in result.quantiles)})
    statistics = [*map(result.quantile, shares), *result.probabilities]
    columns = [("mean", result.mean, result.standard_error, *result.interval)]
    columns += [(s.label, s.value, s.standard_error, *s.interval) for s in statistics]
    header = ["", "estimate", "standard error", f"{100 * result.confidence:g}% interval"]
    rows = [header]
    for entry, name in enumerate(names):
        for label, *arrays in columns:
            value, error, low, high = (float(np.ravel(array)[entry]) for array in arrays)
            ends = f"{_number(low, error)} to {_number(high, error)}"
            title = f"{name}: {label}" if np.ndim(result.mean) else label
            rows.append([title, _number(value, error), _number(error, error), ends])
    notes = [
        f"{_CONVENTION} P10 to P90 is the spread that the unknown field causes, and more samples "
        "do not narrow it. The standard errors and intervals are those of the sampling."
    ]
    return rows, notes + list(dict.fromkeys(s.reason for s in statistics if s.reason))


def _number(value: float, error: float) -> str:
    """Down to the second digit of the error."""
    if not math.isfinite(value):
        return "unknown"
    if not (0 < error < math.inf and value):
        return f"{value:.5g}"
    last = math.floor(math.log10(error)) - 1
    digits = min(max(math.floor(math.log10(abs(value))) - last + 1, 2), 8)
    if 1e-4 <= abs(value) < 1e9 and last >= -8:
        return f"{round(value, -last) or value:,.{max(-last, 0)}f}"
    return f"{value:.{digits}g}"


def figure(result: Result, names: list[str], title: str) -> Figure | None:
    """The distribution function of the first few values. None if the samples support none."""
    from matplotlib.figure import Figure

    known = result.quantile(np.linspace(0.005, 0.995, 199)).value
    known = np.reshape(known, (199, -1))
    entries = [n for n, each in enumerate(known.T) if len(set(each[np.isfinite(each)])) > 1]
    if not (entries := entries[:_MOST_PANELS]):
        return None
    usual = result.quantile(_USUAL)
    drawn = Figure(figsize=(6.4, 0.6 + 2.3 * len(entries)), layout="constrained")
    for entry, ax in zip(entries, drawn.subplots(len(entries), squeeze=False)[:, 0], strict=True):
        low, high = np.nanmin(known[:, entry]), np.nanmax(known[:, entry])
        x = np.linspace(low - 0.05 * (high - low), high + 0.05 * (high - low), 300)
        share, *band = _entry(result.probability(below=x), entry)
        ax.fill_between(x, *band, alpha=0.25, linewidth=0)
        ax.plot(x, share)
        for at, value in zip(_USUAL, _entry(usual, entry)[0], strict=True):
            if np.isfinite(value):
                ax.plot([x[0], value, value], [at, at, 0], color="0.4", linewidth=0.7)
        if x[0] < (mean := np.ravel(result.mean)[entry]) < x[-1]:
            ax.axvline(mean, color="firebrick", linewidth=1, linestyle="--")
            ax.secondary_xaxis("top").set_ticks([mean], ["mean"], color="firebrick")
        ax.set_yticks([0, *_USUAL, 1], ["0", "P10", "P50", "P90", "1"])
        ax.set(xlim=x[[0, -1]], ylim=(0, 1), ylabel="probability of less")
        ax.set_xlabel(
            f"{names[entry]}: {title}" if np.ndim(result.mean) else title, parse_math=False
        )
    return drawn


def _entry(statistic: Statistic, entry: int) -> list[np.ndarray]:
    """One entry's value and the ends of its interval, for each of the statistic's arguments."""
    arrays = (statistic.value, *statistic.interval)
    return [np.reshape(array, (np.size(statistic.at), -1))[:, entry] for array in arrays]
