"""A run that is aimed at quantiles or probabilities. To first order, each of them is a mean."""

from __future__ import annotations

import math

import numpy as np

from .analysis import Analysis
from .spread import Spread, label
from .statistics import Distribution, Link, Local, Moments, Sums, bandwidth, disagreement
from .storage import Aim, Run, Term

_USUAL_PAIRS = 64
"""Levels are compared by their variance with the kernel that this many pairs get."""


def targets(run: Run, stats: Analysis | None = None) -> list[Analysis]:
    """What the tolerance is for: the mean, or else the aims, with the hardest first."""
    stats = stats or Analysis(run)
    if not run.settings.aims or stats.all_equal or not stats.spread.size:
        return [stats]
    aims = run.settings.aims

    def linearized(spread: Spread) -> list[list[Local]]:
        """By aim and entry."""
        by_entry = [
            [_local(each, aim) for aim in aims] for each in spread.distributions(whole=True)
        ]
        return [list(entries) for entries in zip(*by_entry, strict=True)]

    summed = linearized(stats.spread)
    # Pairs that were dropped from the sum still tell of the bias.
    dropped = {
        term: linearized(stats.spread_of_pairs(term))
        for term in stats.moments
        if term.paired and term not in stats.terms
    }
    aimed = [
        Aimed(stats, aim, summed[i], {term: each[i] for term, each in dropped.items()})
        for i, aim in enumerate(aims)
    ]
    return sorted(
        aimed, key=lambda each: -each.error / (1e-300 if each.limit == 0 else each.limit or 1)
    )


def _local(distribution: Distribution, aim: Aim) -> Local:
    if aim.kind == "quantile":
        return distribution.near_quantile(aim.at)
    local = distribution.near_threshold(aim.at, inclusive=aim.kind == "above")
    return local._replace(levels=1 - local.levels) if aim.kind == "above" else local


class Aimed(Analysis):
    """The analysis of one aim, whose terms' moments stand in for those of the quantity."""

    def __init__(
        self, stats: Analysis, aim: Aim, summed: list[Local], dropped: dict[Term, list[Local]]
    ) -> None:
        super().__init__(stats.run)
        self.aim, self.label = aim, label(*aim)
        self.statistic = stats.spread.statistic(aim.kind, np.array(aim.at))
        self._stats, self._summed = stats, summed
        self.moments = {t: self._moments(t, summed, i) for i, t in enumerate(self.terms)}
        self.moments |= {term: self._moments(term, each, 0) for term, each in dropped.items()}
        self.one_sign = aim.kind != "quantile" or (self.one_sign and self.size > 0)

    def _moments(self, term: Term, entries: list[Local], place: int) -> Moments:
        own = self._stats.moments[term]
        fine = np.array([local.levels[place] for local in entries])
        plain = np.array([local.plain for local in entries])
        variance = np.array([local.variances[place] for local in entries])
        coarse = zero = np.zeros_like(fine)
        if term.paired:
            coarse = np.array([local.levels[place + 1] for local in entries])
        squares = (own.count - 1) * np.array([plain, plain * term.paired, variance])
        sums = Sums(own.count, np.array([fine, coarse, fine - coarse]), squares)
        return Moments(sums, own.weights, zero[None], zero[None], zero)

    def _weighable(self, term: Term, count: int) -> np.ndarray:
        """None: the distribution function has put the levels on one scale already."""
        return np.zeros(len(self._summed), bool)

    @property
    def few_events(self) -> bool:
        return self._stats.few_events

    def hidden(self, term: Term) -> float:
        sensitivity = math.sqrt(np.mean([local.sensitivity**2 for local in self._summed]))
        return min(sensitivity * self._stats.hidden(term), math.sqrt(self.moments[term].variance()))

    def link(self, term: Term) -> Link | None:
        if (link := self._stats.link(term)) is None:
            return None
        gap = link.residual
        if link.weighted:
            gap = 2 * (1 - math.sqrt(max(1 - link.residual, 0)))
        width = bandwidth(_USUAL_PAIRS) if self.smooth else 0.0
        shares = [local.probability for local in self._summed]
        residual = np.mean([disagreement(p, gap, width) / (p * (1 - p)) for p in shares])
        return Link(float(residual), 1.0, weighted=False)

    @property
    def supported(self) -> bool:
        return bool(np.all(self.statistic.supported))

    @property
    def too_wide(self) -> bool:
        """Whether a quantile's interval misses the target, whatever its linearization says."""
        error = math.sqrt(np.mean(np.square(self.statistic.standard_error)))
        return self.limit is not None and error > 1.001 * max(self.limit, self.error)

    @property
    def never_seen(self) -> bool:
        """Whether it is a probability of 0, to which no relative tolerance can be met."""
        return self.aim.kind != "quantile" and self.limit == 0
