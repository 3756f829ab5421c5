"""From a run to its result: the interval, the rates, the checks and what to warn of."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .analysis import Analysis
from .planning import FEW_EFFECTIVE, POOR_EVIDENCE, cost
from .result import LevelResult, Result
from .statistics import COARSE, FINE
from .storage import Run, Term

_ENDINGS = {
    "max_seconds": "The run reached max_seconds.",
    "SIGTERM": "The run was stopped by SIGTERM.",
    "SIGINT": "The run was interrupted.",
    "failure": "The run ended with an error.",
    "unfinished": "The run is still going, or was killed.",
}


def summarize(run: Run) -> Result:
    stats = Analysis(run)
    levels = tuple(_level(stats, term) for term in stats.terms)
    mean = error = variance = margin = np.full(1, math.nan)
    bias = limit = None
    if levels:
        mean, error, variance = stats.mean, np.sqrt(stats.error_variance), stats.variance
        margin = error * _student(stats.freedom, (1 + run.confidence) / 2)
        bias, limit = stats.bias, stats.limit
    verdict = None if bias is None or limit is None else bias.verdict(limit)
    pairs = stats.differences if levels else []

    def shaped(values: np.ndarray) -> Any:
        return values.reshape(stats.shape) if stats.shape else float(values[0])

    gamma = _rate(stats, pairs, [stats.seconds(term) for term in pairs])
    reached = run.stopped == "tolerance" and verdict in (None, "below") and not _few_weights(stats)
    return Result(
        mean=shaped(mean),
        standard_error=shaped(error),
        variance=None if run.kind == "posterior" else shaped(variance),
        interval=(shaped(mean - margin), shaped(mean + margin)),
        confidence=run.confidence,
        bias=None if bias is None else bias.value,
        bias_error=None if bias is None else bias.error,
        tolerance=None if limit is None else limit * math.sqrt(2),
        converged=reached or run.stopped == "samples",
        stopped=run.stopped,
        levels=levels,
        dropped_levels=run.plan.coarsest - run.settings.coarsest,
        alpha=None if bias is None else bias.rate,
        beta=_rate(stats, pairs, [stats.moments[term].variance() for term in pairs]),
        gamma=None if gamma is None else -gamma,
        seconds=run.seconds,
        core_seconds=sum(level.samples * level.seconds_per_sample for level in levels),
        monte_carlo_seconds=_plain_cost(stats) if levels else None,
        costs="model" if run.plan.costs is None else "measured",
        effective_samples=stats.effective_samples,
        seed=run.seed,
        warnings=tuple(_warnings(stats, levels, verdict)),
        metadata=run.metadata,
    )


def _student(freedom: Any, probability: float) -> Any:
    from scipy.special import stdtrit

    # Rounding down is on the safe side, and leaves few distinct values in a large map.
    distinct, which = np.unique(np.floor(np.minimum(freedom, 1000) + 1e-9), return_inverse=True)
    return stdtrit(distinct, probability)[which]


def duration(seconds: float) -> str:
    """A long time in words, such as "3.5 days"."""
    for unit, size in (("years", 365.25 * 86400), ("days", 86400), ("hours", 3600)):
        if seconds >= 2 * size or unit == "hours":
            count = float(f"{seconds / size:.2g}")
            break
    return f"{count:,.0f} {unit}" if count >= 10 else f"{count:g} {unit}"


def _level(stats: Analysis, term: Term) -> LevelResult:
    moments = stats.moments[term]
    return LevelResult(
        depth=term.depth,
        cells=stats.run.cells[term.depth],
        samples=moments.count,
        mean=moments.mean(),
        variance=moments.variance(),
        seconds_per_sample=stats.seconds(term),
        quantity_mean=moments.mean(FINE),
        quantity_variance=moments.variance(FINE),
        kurtosis=moments.kurtosis,
        consistency=_consistency(stats, term),
        ranks_per_sample=stats.run.ranks.get(term.depth, 1),
    )


def _consistency(stats: Analysis, term: Term) -> float:
    """The gap between two estimates of the next level's mean, over three times their errors."""
    if not term.paired:
        return math.nan
    below = stats.moments[stats.terms[stats.terms.index(term) + 1]]
    sets = stats.moments[term].coarse, below.fine
    if stats.run.kind == "field":
        # Rows average over cells, which on uneven meshes differs from level to level.
        above = stats.moments[term]
        parents = stats.run.parents[term.depth]
        gap = math.sqrt(
            above.weights @ (above.sums.mean[COARSE] - below.sums.mean[FINE][parents]) ** 2
        )
        variances = [above.variance(COARSE), below.variance(FINE)]
    else:
        gap = math.sqrt(np.mean((sets[0].mean(axis=0) - sets[1].mean(axis=0)) ** 2))
        variances = [stats.moments[term].variance(COARSE), below.variance(FINE)]
    # If the levels are consistent the variances are equal, and few samples tend to miss tails.
    variance = max(variances)
    allowed = sum(3 * math.sqrt(variance / len(rows)) for rows in sets)
    allowed += 1e-6 * abs(below.mean(FINE))
    return gap / allowed if allowed > 0 else math.nan


def _rate(stats: Analysis, terms: list[Term], values: list[float]) -> float | None:
    """The exponent of the cell width in `values`."""
    if len(terms) < 2 or not all(value > 0 for value in values):
        return None
    widths = [stats.width(term.depth) for term in terms]
    return float(np.polyfit(np.log(widths), np.log(values), 1)[0])


def _plain_cost(stats: Analysis) -> float | None:
    run, finest = stats.run, stats.terms[0]
    if not stats.error > 0:
        return None
    variance = stats.average(stats.variance)
    if not variance > 0:
        variance = stats.moments[finest].variance(FINE)
    share = cost(run, Term(finest.depth, False), run.plan.costs) / cost(run, finest, run.plan.costs)
    return variance / stats.error**2 * stats.seconds(finest) * share


def _few_weights(stats: Analysis) -> bool:
    if stats.effective_samples is None:
        return False
    return stats.effective_samples < FEW_EFFECTIVE or stats.evidence_error > POOR_EVIDENCE


def _warnings(
    stats: Analysis, levels: tuple[LevelResult, ...], verdict: str | None
) -> Iterator[str]:
    run = stats.run
    if run.stopped in _ENDINGS:
        so_far = "This is the estimate so far." if levels else "There is no estimate yet."
        yield f"{_ENDINGS[run.stopped]} {so_far}"
    if not levels:
        return
    if absent := run.plan.finest - levels[0].depth:
        yield (
            f"The finest {absent} of the levels had too few samples yet, so this is the estimate "
            f"for the level with {levels[0].cells:,} cells."
        )
    if run.stopped == "zero mean":
        yield (
            "The mean cannot be told from zero, so a relative tolerance cannot be met. "
            "Give mse instead of rtol."
        )
    yield from _bias_warnings(stats, verdict)
    if _few_weights(stats):
        yield (
            f"Few samples carry the weight: the coarsest level's {levels[-1].samples:,} are worth "
            f"{stats.effective_samples:.1f}, and the sum of the weights is uncertain by "
            f"{min(stats.evidence_error, 1):.0%}{' or more' * (stats.evidence_error > 1)}. Do not "
            "trust the estimate or its error. Take more samples, leave out coarse levels that "
            "miss the data, or check that the noise is not too small."
        )
    if stats.error == 0:
        yield (
            "All samples gave the same value, so the standard error is zero. If the quantity "
            "marks a rare event, take more samples."
        )
    for index, level in enumerate(levels):
        if level.samples == 1:
            yield f"Level {index} has one sample, so the standard error is unknown."
        if level.kurtosis > 100 or (level.samples >= 50 and level.kurtosis > 0.75 * level.samples):
            yield (
                f"On level {index} a few samples dominate (kurtosis {level.kurtosis:.0f}), so its "
                "variance, and the standard error, may be too low. Take more samples, or smooth "
                "the quantity if it jumps."
            )
        if level.consistency > 1 and not _few_weights(stats):
            yield (
                f"The coarse members of level {index}'s pairs and the samples of level "
                f"{index + 1} have different means (consistency {level.consistency:.1f}), so the "
                "estimate may be biased. The quantity must depend on the field and level alone."
            )


def _bias_warnings(stats: Analysis, verdict: str | None) -> Iterator[str]:
    bias = stats.bias
    if bias is None:
        yield (
            "The bias is unknown, since there is no coarser level to compare the finest with. "
            "The error shown is that of sampling alone."
        )
        return
    sizes = f"its bias is about {bias.value:.2g} ± {bias.error:.2g}"
    if verdict == "above":
        yield (
            f"The finest level is too coarse for the target: {sizes}, and {stats.limit:.2g} is "
            "allowed. More samples will not help. Add a finer level, or loosen the tolerance."
        )
    elif verdict == "near":
        yield (
            f"The finest level may be too coarse for the target: {sizes}, and {stats.limit:.2g} "
            "is allowed. Add a finer level, or loosen the tolerance."
        )
    if stats.differences[0].depth <= 0:
        yield (
            "The bias is only a rough guide: it is extrapolated from levels coarser than the "
            "mesh. A refined level would measure it."
        )
    elif bias.rate is not None and bias.rate < 0.6:
        yield (
            "The differences between levels hardly shrink, so the bias may be larger than "
            "estimated. The meshes may be too coarse to resolve the field or the quantity."
        )
