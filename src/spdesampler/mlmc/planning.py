"""Which samples to take next.

Each round's plan follows from the last plan and the values of its samples, so a run repeats on
any number of ranks and after any kill. Clocks enter only where the cost model is far off.
"""

from __future__ import annotations

import math

import numpy as np

from . import survey
from .aims import Aimed, targets
from .analysis import FEW_EFFECTIVE, POOR_EVIDENCE, Analysis
from .costs import Costs, cost, enlist, pilot, rounded, solve_seconds
from .statistics import COARSE, FINE, cheapest_counts
from .storage import Plan, Run, Settings, Term

_GROWTH = 4
_WASTE, _WASTED_SECONDS = 1.5, 5.0
"""Measured costs replace the model if it would take this many times, and seconds, longer."""
_WASTE_BENEATH, _WASTED_BENEATH = 1.1, 1.0
"""The same with levels beneath the mesh, whose cells say little of their cost."""
_KEEP_CHOICE = 4
"""A stored choice of levels serves a new target that needs up to this many times the samples."""
_WEIGHT_SEARCH = 64
"""How many pilots' worth of samples a posterior spends on finding some that fit the data."""
_EVENT_SEARCH, _CHANGE_SEARCH = 64, 4
"""The same, on finding a value that differs: if all were 0 or 1, and if they were anything else."""
_GAP_SEARCH = 2.5
"""A quantile whose interval is too wide gets an error this many times below its target."""
_USUAL_DOUBT, _DOUBT_WEIGHT = 0.1, 2.0
"""The error's variance may be this uncertain; of the rest, so many deviations are added to it."""
_LEAST_ROOM = 0.2
"""Of its share, the least that sampling keeps when it makes room for the bias."""
_SKEWED, _TAIL_SEARCH = 0.15, 16
"""An estimate more skewed than this gets up to so many times the samples that its target needs."""


def start(run: Run, settings: Settings, may_skip: bool) -> None:
    """Plan the first round for `settings`, counting on the samples that the run has.

    Only a sampler that `may_skip` levels gets a survey of those beneath the mesh.
    """
    before, run.settings = run.plan, settings
    plan = Plan(settings.finest, settings.coarsest, {})
    if may_skip and settings.select_levels and settings.coarsest < 0 <= settings.finest:
        if not _choice_serves(run):
            plan.coarsest, plan.chain, plan.untried = 0, [], list(range(settings.coarsest, 0))
        elif before.chain is not None:
            plan.coarsest, plan.chain, plan.costs = 0, before.chain, before.costs
    run.plan = plan
    for place, term in enumerate(run.plan.terms):
        enlist(run, term)
        if settings.samples is not None:
            # A field's sums cannot be taken apart again.
            least = run.tables[term].extent if run.kind == "field" else 0
            run.plan.counts[term] = max(min(run.plan.counts[term], settings.samples[place]), least)


def _choice_serves(run: Run) -> bool:
    """Whether the stored plan has done so much beneath the mesh that it is best continued."""
    if not run.plan.counts or not run.settings.coarsest <= run.plan.terms[-1].depth < 0:
        return False
    stats = targets(run)[0]
    return bool(stats.terms) and stats.error**2 <= _KEEP_CHOICE * (stats.limit or 0) ** 2


def add_level(run: Run, cells: int) -> None:
    run.plan.finest += 1
    run.cells[run.plan.finest] = cells
    enlist(run, Term(run.plan.finest, 1))


def advance(run: Run) -> tuple[str, float]:
    """After a whole round, plan the next one.

    Returns "continue", "refine" or why the run ends; and the model's cost of the whole run.
    """
    plan, settings = run.plan, run.settings
    if settings.samples is not None:
        wanted = dict(zip(plan.terms, settings.samples, strict=True))
        return "continue" if _step(plan, wanted, 2 * _GROWTH) else "samples", _total(run, wanted)
    stats = Analysis(run)
    if _seek_weight(stats):
        return "continue", _total(run, {})
    if stats.all_equal:
        return "continue" if _seek_event(stats) else "all equal", _total(run, {})
    ending = "tolerance"
    for target in targets(run, stats):
        outcome, total = _pursue(target)
        if outcome in ("continue", "refine"):
            return outcome, total
        ending = ending if outcome == "tolerance" else outcome
    return ending, _total(run, {})


def _pursue(stats: Analysis) -> tuple[str, float]:
    """`advance` for the mean, or for one of the run's aims."""
    run, limit = stats.run, stats.limit
    plan, settings = run.plan, run.settings
    assert limit is not None
    if isinstance(stats, Aimed) and stats.never_seen:
        if plan.untried is None or not _surveying(plan):
            return "continue" if _seek_event(stats) else "never seen", _total(run, {})
        # The survey goes on, for a target that takes about a hundred times the samples.
        limit = stats.error / 10
    if plan.untried is not None and (_surveying(plan) or not stats.few_events):
        survey.advance(stats, _allocation(stats, limit)[survey.MESH])
        return "continue", _total(run, {})
    if (plan.costs is None or plan.chain) and (costs := _costs_if_wasteful(stats)):
        plan.costs, plan.selected = costs, plan.selected and plan.costs is not None
    ready = plan.untried is None and not stats.few_events
    if settings.select_levels and not plan.selected and ready:
        plan.selected = True
        if (coarsest := _coarsest_that_pays(stats)) != plan.coarsest:
            plan.coarsest = coarsest
            if not (plan.chain and coarsest == 0):
                enlist(run, Term(coarsest, 0))
            return "continue", _total(run, {})
    if settings.rtol is not None and _mean_is_zero(stats):
        return "zero mean", _total(run, {})
    verdict = stats.verdict
    may_refine = plan.finest < settings.limit
    if may_refine and (verdict == "above" or (verdict is None and plan.finest <= 0)):
        return "refine", _total(run, {})
    # The variance is itself an estimate, and a low one is what would end the run.
    margin = 1 + _DOUBT_WEIGHT * max(stats.doubt - _USUAL_DOUBT, 0)
    wanted = _allocation(stats, limit / math.sqrt(margin))
    if _step(plan, wanted, _GROWTH, cautious=True):
        return "continue", _total(run, wanted)
    if _seek_support(stats) or _seek_tail(stats, limit):
        return "continue", _total(run, {})
    if stats.bias is not None and verdict == "open":
        term = stats.differences[0]
        shortfall = (3 * stats.bias.noise / limit) ** 2
        plan.counts[term] = math.ceil(plan.counts[term] * min(2, max(1.25, shortfall)))
        return "continue", _total(run, {})
    if stats.bias is not None and verdict in ("near", "unknown"):
        if may_refine:
            return "refine", _total(run, {})
        # A bias just beyond its share still fits the tolerance if the sampling error shrinks.
        room = 2 * limit**2 - stats.bias.bound**2
        if room >= _LEAST_ROOM * limit**2:
            wanted = _allocation(stats, math.sqrt(room))
            if _step(plan, wanted, 2):
                return "continue", _total(run, wanted)
    return "tolerance", _total(run, {})


def _surveying(plan: Plan) -> bool:
    return any(term.depth < 0 for term in plan.counts)


def seconds_left(run: Run) -> float:
    """Core seconds that the run still needs, as far as its samples tell; 0 during the pilot."""
    stats = Analysis(run)
    if run.plan.untried is not None and not stats.few_events:
        return 0.0
    if stats.terms != run.plan.terms or not all(stats.timings(t).size for t in stats.terms):
        return 0.0
    if run.settings.samples is not None:
        wanted = dict(zip(stats.terms, run.settings.samples, strict=True))
    else:
        stats = targets(run, stats)[0]
        limit = stats.limit or 0.0
        if run.settings.rtol is not None:
            # A mean that is still lost in its error may well be larger, and the run shorter.
            limit = run.settings.rtol * max(stats.size, 3 * stats.error) / math.sqrt(2)
        if stats.all_equal or not limit > 0:
            return 0.0
        if run.plan.chain is None and any(
            stats.moments[t].count < pilot(run, t) for t in stats.terms
        ):
            return 0.0
        wanted = _allocation(stats, limit)
    return sum(max(n - stats.moments[t].count, 0) * stats.seconds(t) for t, n in wanted.items())


def _total(run: Run, wanted: dict[Term, int]) -> float:
    return sum(max(n, wanted.get(t, 0)) * cost(run, t) for t, n in run.plan.counts.items())


def _step(plan: Plan, wanted: dict[Term, int], growth: float, cautious: bool = False) -> bool:
    """Move all counts towards `wanted` in proportion, none by more than a factor of `growth`."""
    ratio = max(count / plan.counts[term] for term, count in wanted.items())
    if ratio <= 1:
        return False
    # Variances from under half of the samples may be too high, so a long step stops short.
    share = min(growth / ratio, 0.75 if cautious and ratio > 2 else 1)
    for term, count in wanted.items():
        plan.counts[term] = max(plan.counts[term], math.ceil(share * count))
    return True


def _variances(stats: Analysis) -> np.ndarray:
    """Of the terms. A few samples often miss the tails, so refined levels get a floor."""
    variances = np.array([part.safe_variance for part in stats.parts.values()])
    for place in range(len(variances) - 3, -1, -1):
        term = stats.terms[place]
        if term.depth > 1 and stats.moments[term].count < 30:
            variances[place] = max(variances[place], variances[place + 1] / 32)
    return variances


def _allocation(stats: Analysis, limit: float) -> dict[Term, int]:
    """The cheapest counts, none below the present ones, with a standard error of `limit`."""
    run, terms = stats.run, stats.terms
    counts = np.array([run.plan.counts[term] for term in terms])
    costs = np.array([cost(run, term, run.plan.costs) for term in terms])
    variances = _variances(stats)
    best = cheapest_counts(variances, costs, counts, limit)
    if run.plan.chain and (best > counts).any():
        # Counts and weights depend on each other. The search starts from full weights.
        trial = 1e3 ** np.arange(len(terms))
        for _ in range(8):
            trial = cheapest_counts(variances * stats.reweighted(trial), costs, counts, limit)
        best = trial if (trial > counts).any() else best
    return {term: int(count) for term, count in zip(terms, best, strict=True)}


def _coarsest_that_pays(stats: Analysis) -> int:
    """The depth at which the sum should end, for the least Σ √(V C).

    `effort` is that sum for Q on a level, per unit of its standard deviation. Both members'
    variances come from the same pairs, so the pilot's luck cancels.
    """
    run, costs = stats.run, stats.run.plan.costs
    if run.plan.chain is None:
        coarsest = run.settings.coarsest
        effort = math.sqrt(cost(run, Term(coarsest, 0), costs))
    else:
        coarsest, effort = 0, survey.effort(stats, run.plan.chain, costs)
    for depth in range(coarsest + 1, run.plan.finest + 1):
        pairs = stats.moments[Term(depth, 1)]
        alone = math.sqrt(cost(run, Term(depth, 0), costs))
        split = math.sqrt(pairs.variance() * cost(run, Term(depth, 1), costs))
        split += math.sqrt(pairs.variance(COARSE)) * effort
        deviation = math.sqrt(pairs.variance(FINE))
        if deviation > 0 and split > alone * deviation:
            coarsest, effort = depth, alone
        else:
            effort = split / deviation if deviation > 0 else alone
    return coarsest


def _costs_if_wasteful(stats: Analysis) -> Costs | None:
    """Measured costs of a solve by depth, if the present ones would waste much time."""
    run, terms = stats.run, stats.terms
    timings = [stats.timings(term) for term in terms]
    variances = _variances(stats)
    if min(map(len, timings)) < 3 or not (limit := stats.limit) or not variances.any():
        return None
    seconds = np.array([max(np.median(timing), 1e-9) for timing in timings])
    model = np.array([cost(run, term, run.plan.costs) for term in terms])
    taken = np.array([run.plan.counts[term] for term in terms])

    def time_left(costs: np.ndarray) -> float:
        counts = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum() / limit**2
        return float(np.maximum(counts - taken, 0) @ seconds)

    modelled, best, spent = time_left(model), time_left(seconds), taken @ seconds
    waste, wasted = _WASTE, _WASTED_SECONDS
    if run.plan.chain:
        waste, wasted = _WASTE_BENEATH, _WASTED_BENEATH
    if modelled + spent < waste * (best + spent) or modelled - best < wasted:
        return None
    return rounded(solve_seconds(run, terms))


def _mean_is_zero(stats: Analysis) -> bool:
    """Whether the mean is lost in its error, though that is under 1% of a sample's deviation."""
    if stats.size > 3 * stats.error or stats.error == 0 or stats.one_sign:
        return False
    return stats.error**2 < 1e-4 * max(m.variance(FINE) for m in stats.moments.values())


def _seek_event(stats: Analysis) -> bool:
    """Ask for more samples while all have been equal. Coarse levels may never see the event."""
    event = stats.is_probability or isinstance(stats, Aimed)
    run, search = stats.run, _EVENT_SEARCH if event else _CHANGE_SEARCH
    return _step(run.plan, {term: search * pilot(run, term) for term in stats.terms}, _GROWTH)


def _seek_support(stats: Analysis) -> bool:
    """Halve the variance while a quantile's interval has an open end, or may span a gap."""
    if not isinstance(stats, Aimed) or stats.aim.kind != "quantile":
        return False
    if stats.supported and not (stats.too_wide and _GAP_SEARCH * stats.error > (stats.limit or 0)):
        return False
    plan = stats.run.plan
    if stats.error > 0 and _step(plan, _allocation(stats, stats.error / math.sqrt(2)), _GROWTH):
        return True
    return _step(plan, {term: 2 * plan.counts[term] for term in stats.terms}, _GROWTH)


def _seek_tail(stats: Analysis, limit: float) -> bool:
    """Ask for more samples of the term that makes the estimate too skewed for its interval."""
    if stats.skewness <= _SKEWED or _TAIL_SEARCH * stats.error**2 <= limit**2:
        return False

    def third_moment(term: Term) -> float:
        moments = stats.parts[term]
        return float(np.abs(moments.tails[0]).mean()) * moments.error**3 / math.sqrt(moments.count)

    term = max(stats.terms, key=third_moment)
    stats.run.plan.counts[term] = math.ceil(1.5 * stats.run.plan.counts[term])
    return True


def _seek_weight(stats: Analysis) -> bool:
    """Ask for more samples while a posterior rests on too few to trust its variance."""
    if stats.effective_samples is None:
        return False
    run = stats.run
    if stats.evidence_error > POOR_EVIDENCE:
        terms = stats.terms
    else:
        terms = stats.terms[-1:] if stats.effective_samples < FEW_EFFECTIVE else []
    terms = [term for term in terms if run.plan.counts[term] < _WEIGHT_SEARCH * pilot(run, term)]
    for term in terms:
        run.plan.counts[term] *= 2
    return bool(terms)
