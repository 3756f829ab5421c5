"""From a run to its result: the interval, the rates, the checks and what to warn of."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from .aims import Aimed, targets
from .analysis import Analysis
from .result import LevelResult, Result
from .spread import Statistic, Values
from .statistics import COARSE, FINE, Bias, power_law
from .storage import Run, Term

_ENDINGS = {
    "max_seconds": "The run reached max_seconds.",
    "SIGTERM": "The run was stopped by SIGTERM.",
    "SIGINT": "The run was interrupted.",
    "failure": "The run ended with an error.",
    "unfinished": "The run is still going, or was killed.",
}
_DOUBTS = {
    "single": "one difference between levels does not tell how fast they converge",
    "irregular": "the differences between levels still grow or change sign",
    "stalled": "the differences between levels hardly shrink",
    "law": "the finest difference is so much smaller than the next that it may be changing sign",
}
_DOMINATED = 0.3
"""Kurtosis over count is about 1 / k if k samples make up the variance."""


def summarize(run: Run) -> Result:
    stats = Analysis(run)
    levels = tuple(_level(stats, term) for term in stats.terms)
    mean = error = variance = low = high = np.full(1, math.nan)
    bias = limit = None
    goals = targets(run, stats)
    if levels:
        mean, error, variance = stats.mean, np.sqrt(stats.uncertainty.variance), stats.variance
        low, high = _interval(stats)
        bias, limit = stats.bias, None if run.settings.aims else stats.limit
    pairs = stats.differences if levels else []

    def shaped(values: np.ndarray) -> Values:
        return values.reshape(stats.shape) if stats.shape else float(values[0])

    moments = [stats.moments[term] for term in pairs]
    widths = np.array([stats.width(term.depth) for term in pairs])
    noise = np.array([math.sqrt((max(m.kurtosis, 3) - 1) / (m.count - 1)) for m in moments])
    beta = power_law(widths, np.array([m.variance() for m in moments]), noise)
    gamma = power_law(widths, np.array([stats.seconds(term) for term in pairs]), 0 * widths)
    reached = run.stopped == "tolerance" and not stats.few_weights and all(map(_met, goals))
    asked = _asked(stats, goals)
    return Result(
        mean=shaped(mean),
        standard_error=shaped(error),
        variance=None if run.kind == "posterior" or stats.ratio else shaped(variance),
        interval=(shaped(low), shaped(high)),
        confidence=run.confidence,
        bias=None if bias is None else bias.value,
        bias_error=None if bias is None else _bias_error(bias),
        tolerance=None if limit is None else limit * math.sqrt(2),
        converged=reached or run.stopped == "samples",
        stopped=run.stopped,
        levels=levels,
        dropped_levels=_dropped(run),
        alpha=None if bias is None else bias.rate,
        beta=beta,
        gamma=None if gamma is None else -gamma,
        seconds=run.seconds,
        core_seconds=sum(level.samples * level.seconds_per_sample for level in levels),
        monte_carlo_seconds=_plain_cost(goals[0]) if levels else None,
        costs="model" if run.plan.costs is None else "measured",
        effective_samples=stats.effective_samples,
        seed=run.seed,
        warnings=tuple(_warnings(stats, levels, goals, asked)),
        metadata=run.metadata,
        asked=run.asked,
        quantiles=tuple(each for each in asked if each.kind == "quantile"),
        probabilities=tuple(each for each in asked if each.kind != "quantile"),
        _spread=stats.spread,
    )


def _met(goal: Analysis) -> bool:
    return goal.verdict in (None, "below") and not _on_a_gap(goal)


def _on_a_gap(goal: Analysis) -> bool:
    """Whether a quantile's interval stayed wide, though the distribution function is accurate."""
    return isinstance(goal, Aimed) and goal.run.stopped == "tolerance" and goal.too_wide


def _asked(stats: Analysis, goals: list[Analysis]) -> list[Statistic]:
    """The statistics that the run was asked for, in their order."""
    found = {
        goal.aim: dataclasses.replace(
            goal.statistic,
            bias=None if goal.bias is None else goal.bias.value,
            tolerance=None if goal.limit is None else goal.limit * math.sqrt(2),
        )
        for goal in goals
        if isinstance(goal, Aimed)
    }
    return [
        found.get(aim) or stats.spread.statistic(aim.kind, np.array(aim.at))
        for aim in stats.run.settings.aims
    ]


def _dropped(run: Run) -> int:
    if run.plan.untried is not None and run.stopped != "tolerance":
        return 0
    return run.plan.finest - run.settings.coarsest + 1 - len(run.plan.terms)


def _interval(stats: Analysis) -> tuple[np.ndarray, np.ndarray]:
    below, above = stats.uncertainty.margins(stats.run.confidence)
    low, high = stats.mean - below, stats.mean + above
    if stats.is_probability:
        # A multilevel mean can itself lie outside, and the interval then still holds it.
        low = np.maximum(low, np.minimum(stats.mean, 0))
        high = np.minimum(high, np.maximum(stats.mean, 1))
    return low, high


def _bias_error(bias: Bias) -> float:
    """The doubt is a bound, and counts as two standard deviations."""
    return math.hypot(bias.error, bias.doubt / 2)


def duration(seconds: float) -> str:
    """A long time in words, such as "3.5 days"."""
    for unit, size in (("years", 365.25 * 86400), ("days", 86400), ("hours", 3600)):
        if seconds >= 2 * size or unit == "hours":
            count = float(f"{seconds / size:.2g}")
            break
    return f"{count:,.0f} {unit}" if count >= 10 else f"{count:g} {unit}"


def _level(stats: Analysis, term: Term) -> LevelResult:
    moments, part = stats.moments[term], stats.parts[term]
    return LevelResult(
        depth=term.depth,
        cells=stats.run.cells[term.depth],
        samples=moments.count,
        mean=part.mean(),
        variance=part.variance(),
        seconds_per_sample=stats.seconds(term),
        quantity_mean=moments.mean(FINE),
        quantity_variance=moments.variance(FINE),
        kurtosis=part.kurtosis,
        consistency=_consistency(stats, term),
        ranks_per_sample=stats.run.ranks.get(term.depth, 1),
        weight=float(stats.weights[stats.terms.index(term)].mean()),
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
        parents = stats.parents(term)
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


def _plain_cost(stats: Analysis) -> float | None:
    """Core seconds in which plain Monte Carlo on the finest level reaches the same error."""
    if stats.all_equal or not stats.error > 0:
        return None
    variance = stats.average(stats.variance)
    if not variance > 0:
        variance = stats.moments[stats.terms[0]].variance(FINE)
    return variance / stats.error**2 * stats.plain_seconds


def _warnings(
    stats: Analysis, levels: tuple[LevelResult, ...], goals: list[Analysis], asked: list[Statistic]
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
    if run.stopped in ("zero mean", "never seen"):
        subject = goals[0].label if isinstance(goals[0], Aimed) else "The mean"
        yield (
            f"{subject} cannot be told from zero, so a relative tolerance cannot be met. "
            "Give mse instead of rtol."
        )
    yield from dict.fromkeys(each.reason for each in asked if each.reason)
    for goal in goals:
        if isinstance(goal, Aimed) and _on_a_gap(goal):
            yield (
                f"{goal.label} lies at a gap between the quantity's values, so its interval stays "
                "wider than the target. Ask for the probability of a threshold instead."
            )
    worst = next((goal for goal in goals if goal.verdict not in (None, "below")), goals[0])
    yield from _bias_warnings(worst, worst.verdict)
    if stats.few_weights:
        yield (
            f"Few samples carry the weight: the coarsest level's {levels[-1].samples:,} are worth "
            f"{stats.effective_samples:.1f}, and the sum of the weights is uncertain by "
            f"{min(stats.evidence_error, 1):.0%}{' or more' * (stats.evidence_error > 1)}. Do not "
            "trust the estimate or its error. Take more samples, leave out coarse levels that "
            "miss the data, or check that the noise is not too small."
        )
    if stats.all_equal:
        reading = "an event too rare to have occurred" if stats.is_probability else "a rare jump"
        yield (
            "All samples gave the same value, so the variance is unknown. The error and the "
            f"interval allow for {reading}. If the quantity is not constant, take more samples: "
            "give samples, or a larger pilot."
        )
    elif run.kind == "values" and (
        zeros := np.count_nonzero((stats.uncertainty.variance == 0) & (stats.mean == 0))
    ):
        yield (
            f"In {zeros:,} of the quantity's entries all samples were 0, and so is the error "
            "shown. If such an entry marks a rare event, estimate it apart from the others."
        )
    for index, level in enumerate(levels):
        if level.samples == 1:
            yield f"Level {index} has one sample, so the standard error is unknown."
        moments = stats.parts[stats.terms[index]]
        share = moments.variance() / moments.count / (stats.error**2 or math.inf)
        dominated = level.samples >= 50 and share * level.kurtosis > _DOMINATED * level.samples
        if run.stopped == "tolerance":
            # Such a run has taken the samples that its tails need, and allowed for unseen jumps.
            dominated = dominated and not moments.unseen.any()
        if dominated or (level.kurtosis > 100 and run.stopped != "tolerance"):
            yield (
                f"On level {index} a few samples dominate (kurtosis {level.kurtosis:.0f}), so its "
                "variance, and the standard error, may be too low. Take more samples, or smooth "
                "the quantity if it jumps."
            )
        if level.consistency > 1 and not stats.few_weights:
            yield (
                f"The coarse members of level {index}'s pairs and the samples of level "
                f"{index + 1} have different means (consistency {level.consistency:.1f}), so the "
                "estimate may be biased. The quantity must depend on the field and level alone."
            )


def _bias_warnings(stats: Analysis, verdict: str | None) -> Iterator[str]:
    bias = stats.bias
    if bias is None:
        if stats.run.surrogates and stats.run.settings.coarsest < 0:
            return
        cause = "no coarser level was worth sampling"
        if stats.run.plan.chain is None:
            cause = "there is no coarser level to compare the finest with"
        yield f"The bias is unknown, since {cause}. The error shown is that of sampling alone."
        return
    allowed = f"{stats.allowed_bias:.2g} is allowed" if verdict else ""
    whose = f"its bias in {stats.label}" if isinstance(stats, Aimed) else "its bias"
    sizes = f"{whose} is about {bias.value:.2g} ± {_bias_error(bias):.2g}, and {allowed}"
    if verdict == "above":
        yield (
            f"The finest level is too coarse for the target: {sizes}. More samples will not "
            "help. Add a finer level, or loosen the tolerance."
        )
    elif verdict == "near":
        yield (
            f"The finest level may be too coarse for the target: {sizes}. Add a finer level, or "
            "loosen the tolerance."
        )
    elif verdict == "unknown":
        yield (
            f"The levels cannot show that the bias meets the target: {_DOUBTS[bias.basis]}. It "
            f"may be {bias.value + bias.doubt:.2g}, and {allowed}. Add a finer level, or let "
            "max_levels add them."
        )
    if stats.differences[0].depth <= 0:
        beyond = stats.bias_is_a_hint and bias.value > (stats.allowed_bias or math.inf)
        yield (
            "The bias is only a rough guide: it is extrapolated from levels coarser than the "
            f"mesh.{' It suggests that the mesh is too coarse for the target.' * beyond} A "
            "refined level would measure it."
        )
    elif bias.basis in ("stalled", "irregular") and verdict not in ("below", "unknown"):
        yield (
            f"The bias may be larger than estimated: {_DOUBTS[bias.basis]}. The meshes may be too "
            "coarse to resolve the field or the quantity."
        )
