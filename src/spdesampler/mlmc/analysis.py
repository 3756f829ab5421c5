"""What the samples 0…N−1 of each term say. Arrays and fields are measured by root mean square."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from .maps import Maps, ancestors
from .spread import Spread
from .statistics import (
    COARSE,
    DIFFERENCE,
    FINE,
    LEAST_PAIRS,
    Bias,
    Link,
    Moments,
    Ratio,
    Sums,
    Uncertainty,
    Verdict,
    Weighting,
    covariance,
    extrapolate,
    jump_sizes,
    jumps_seen,
    unseen_variance,
    weighted_variances,
)
from .storage import Run, Term

_LEAST_SHARE = 0.05
"""Of a pair's time, for its fine member: noisy timings must not leave it nothing."""
FEW_EFFECTIVE, POOR_EVIDENCE = 50, 0.25


class Analysis:
    """The estimate from the samples that the run's plan wants and its tables have."""

    def __init__(self, run: Run) -> None:
        self.run = run
        counts = {term: run.tables[term].usable(n) for term, n in run.plan.counts.items()}
        counts = {term: count for term, count in counts.items() if not term.probe}
        self.terms: list[Term] = []
        """Finest first. A run that was stopped may not have reached its finest levels."""
        for term in reversed(run.plan.terms):
            if counts[term] < min(2, run.plan.counts[term]):
                break
            self.terms.insert(0, term)
        self.shape: tuple[int, ...] = ()
        self.effective_samples: float | None = None
        self.evidence_error = 0.0
        """The relative standard error of a posterior's denominator."""
        self.moments: dict[Term, Moments] = {}
        """Of the samples as they are, also of terms that were dropped from the sum."""
        self.ratio: Ratio | None = None
        self.jumps = np.zeros(1)
        """For each entry, how far it may jump; 0 where it varies smoothly."""
        self.is_probability = False
        """Whether all values are 0 or 1."""
        self.one_sign = False
        """Whether no two values have opposite signs, so that the mean is not zero."""
        self.all_equal = False
        """Whether no term has varied, so that nothing is known of the variance."""
        self._members: dict[Term, tuple[np.ndarray, ...]] = {}
        if not self.terms:
            return
        rows = {
            term: (run.tables[term].fine[:count], run.tables[term].coarse[:count])
            for term, count in counts.items()
            if term in self.terms or (count > 1 and term.depth <= self.terms[0].depth)
        }
        members = {term: pair[: 1 + term.paired] for term, pair in rows.items()}
        self._members, values, inflation = members, members, 1.0
        maps = {term: sums for term in rows if (sums := run.tables[term].settled)}
        if run.kind == "posterior" or any(sums.cross is not None for sums in maps.values()):
            # From here on, a posterior is treated like any other quantity.
            self.ratio = ratio = Ratio.of([members[term] for term in self.terms])
            self.effective_samples = ratio.effective_samples
            self.evidence_error = ratio.evidence_error
            inflation = counts[self.terms[-1]] / ratio.effective_samples
            values = {term: tuple(m[:, 1] for m in both) for term, both in members.items()}
            members = {term: ratio.both(both) for term, both in members.items()}
        self.shape = members[self.terms[0]][0].shape[1:]
        if run.kind == "field":
            self.shape = (run.cells[self.terms[0].depth],)
            found = Maps(run, maps, self.terms, self.ratio)
            maps, unseen, self.jumps = found.sums, found.unseen, np.full(1, found.jump)
            self.all_equal = found.all_equal
            self.is_probability = self.one_sign = found.events
        else:
            unseen = self._unseen_in_rows(values)
        for term, both in members.items():
            fine, coarse = _columns(both)
            sums, weights = maps.get(term) or Sums.of(fine, coarse), np.ones(fine.shape[1])
            if run.kind == "field":
                weights = run.volumes[(term if self._nested else self.terms[0]).depth]
            weights = weights / weights.sum()
            self.moments[term] = Moments(sums, weights, fine, coarse, inflation * unseen[term])

    def _unseen_in_rows(self, values: dict[Term, tuple[np.ndarray, ...]]) -> dict[Term, np.ndarray]:
        members = [m.reshape(len(m), -1) for both in values.values() for m in both]
        self.is_probability = all(((m == 0) | (m == 1)).all() for m in members)
        self.all_equal = max(map(len, members)) > 1 and all((m == m[0]).all() for m in members)
        self.one_sign = not min(map(np.min, members)) < 0 < max(map(np.max, members))
        self.jumps = jumps = jump_sizes(members)
        return {t: unseen_variance(np.subtract(*_columns(v)), jumps) for t, v in values.items()}

    @property
    def _nested(self) -> bool:
        """Whether each term has maps on its own cells."""
        return bool(self.run.parents) and self.ratio is None

    @property
    def smooth(self) -> bool:
        """Whether the quantity has no jumps."""
        return not self.jumps.any()

    @property
    def few_weights(self) -> bool:
        """Whether a posterior rests on too few samples to be trusted."""
        if self.effective_samples is None:
            return False
        return self.effective_samples < FEW_EFFECTIVE or self.evidence_error > POOR_EVIDENCE

    @cached_property
    def spread(self) -> Spread:
        """The samples, for the distribution function."""
        if self.run.kind == "field":
            obstacle = (
                "Of a Field only sums are kept. Return the values at the points of interest as "
                "an array instead."
            )
        elif not self.terms or min(self.moments[term].count for term in self.terms) < 2:
            obstacle = "A level has fewer than two samples. Take more."
        elif self.few_weights:
            obstacle = "Few samples carry the posterior's weight. Take more."
        else:
            return self._spread([self._members[term] for term in self.terms])
        return Spread(self.shape, self.run.confidence, [], None, obstacle)

    def spread_of_pairs(self, term: Term) -> Spread:
        """Of a term that is not in the sum, with its own coarse members as the level beneath."""
        return self._spread([self._members[term], self._members[term][1:]])

    def _spread(self, terms: list[tuple[np.ndarray, ...]]) -> Spread:
        weights = None
        if self.ratio is not None:
            weights = [[self.ratio.weights(member) for member in term] for term in terms]
            terms = [tuple(member[:, 1] for member in term) for term in terms]
        values = [[member.reshape(len(member), -1) for member in term] for term in terms]
        return Spread(self.shape, self.run.confidence, values, weights)

    def _weighable(self, term: Term, count: int) -> np.ndarray:
        """The entries for which a pair's coarse member gets a weight."""
        run = self.run
        chosen = run.plan.chain is not None and term.paired and term.partner < 0
        return (self.jumps == 0) & (chosen and run.kind == "values" and count >= LEAST_PAIRS)

    @cached_property
    def _free(self) -> list[np.ndarray]:
        return [self._weighable(term, self.moments[term].count) for term in self.terms]

    @cached_property
    def _weighting(self) -> Weighting | None:
        if not np.any(self._free):
            return None
        moments = [self.moments[term] for term in self.terms]
        return Weighting.of([(m.fine, m.coarse) for m in moments], self._free)

    @property
    def weights(self) -> list[np.ndarray]:
        """Of each term's level, for each entry."""
        return self._weighting.weights if self._weighting else [np.ones(1)] * len(self.terms)

    @cached_property
    def parts(self) -> dict[Term, Moments]:
        """The terms with their weights, as they enter the estimate."""
        parts = {term: self.moments[term] for term in self.terms}
        if self._weighting is not None:
            for (term, plain), values in zip(parts.items(), self._weighting.values, strict=True):
                zero = np.zeros_like(values)
                sums = Sums.of(values, zero)
                parts[term] = Moments(sums, plain.weights, values, zero, plain.unseen)
        return parts

    def reweighted(self, counts: np.ndarray) -> np.ndarray:
        """By what factor each term's variance will change, once the weights suit `counts`."""
        if self._weighting is None:
            return np.ones(len(self.terms))
        present = np.array([sums.count for sums in self._sums])
        now, then = (
            weighted_variances(self._sums, self._free, n).mean(axis=1) for n in (present, counts)
        )
        unseen = np.array([self.moments[term].unseen.mean() for term in self.terms]) + 1e-300
        return (then + unseen) / (now + unseen)

    def link(self, term: Term) -> Link | None:
        """From a term's pairs, or from the probes that could make some. None without either."""
        run, probe = self.run, term._replace(probe=True)
        if probe in run.plan.counts:
            own, probes = run.tables[Term(term.depth, 0)], run.tables[probe]
            count = min(own.complete, probes.usable(run.plan.counts[probe]))
            if count < 2:
                return None
            members = own.fine[:count], probes.fine[:count]
            fine, coarse = _columns(self.ratio.both(members) if self.ratio else members)
            sums, shares = Sums.of(fine, coarse), np.ones(fine.shape[1])
            unseen = unseen_variance(fine - coarse, self.jumps * (self.ratio is None))
        elif (moments := self.moments.get(term)) is not None:
            sums, shares, unseen = moments.sums, moments.weights, moments.unseen
        else:
            return None
        variance, free = sums.variance, self._weighable(term, sums.count)
        if not (total := float(shares @ variance[FINE])) > 0:
            return None
        residual = variance[DIFFERENCE] + unseen
        if free.any():
            explained = covariance(sums) ** 2 / np.maximum(variance[COARSE], 1e-300)
            # Fitting the weight uses up a sample, and its error adds about another's worth.
            fitted = np.maximum(variance[FINE] - explained, 0) * sums.count / (sums.count - 2)
            residual = np.where(free, fitted, residual)
        shares = shares / total
        return Link(float(shares @ residual), float(shares @ variance[COARSE]), bool(free.any()))

    def parents(self, term: Term) -> np.ndarray:
        """For a field: the coarse member's cell that holds each of the fine member's."""
        if not self._nested:
            return np.arange(self.shape[0])
        return ancestors(self.run, term.depth, term.partner)

    def _telescoped(self, parts: list[np.ndarray]) -> np.ndarray:
        """The sum of one array for each term, on the finest level's cells if they are maps."""
        total = parts[-1]
        for term, part in zip(self.terms[-2::-1], parts[-2::-1], strict=True):
            total = part + (total[self.parents(term)] if self._nested else total)
        return total

    @property
    def _sums(self) -> list[Sums]:
        return [self.moments[term].sums for term in self.terms]

    @cached_property
    def mean(self) -> np.ndarray:
        return self._telescoped([m.sums.mean[DIFFERENCE] for m in self.parts.values()])

    @cached_property
    def uncertainty(self) -> Uncertainty:
        moments = list(self.parts.values())
        variances = [m.sums.variance[DIFFERENCE] + m.unseen for m in moments]
        if self._nested:
            variances = [self._on_finest(place, v) for place, v in enumerate(variances)]
        # A field's cells are taken to have the tails of its average.
        skewnesses, kurtoses = zip(*(m.tails for m in moments), strict=True)
        return Uncertainty.of_sum([m.count for m in moments], variances, skewnesses, kurtoses)

    def _on_finest(self, place: int, values: np.ndarray) -> np.ndarray:
        """A map of the term at `place`, on the cells of the finest level."""
        for term in reversed(self.terms[:place]):
            values = values[self.parents(term)]
        return values

    def pooled(self, values: np.ndarray) -> float:
        """An average over the entries, weighted by their shares in the sampling error."""
        variance = self.uncertainty.variance
        total = self.average(variance)
        return self.average(values * variance) / total if total > 0 else 0.0

    @property
    def doubt(self) -> float:
        """The relative standard deviation of `error` squared."""
        return self.pooled(self.uncertainty.doubt)

    @property
    def skewness(self) -> float:
        """The size of the estimate's skewness."""
        return self.pooled(np.abs(self.uncertainty.skewness))

    @property
    def few_events(self) -> bool:
        """Whether some level has seen too few of the quantity's jumps to compare variances."""
        if self.run.kind != "values":
            return self.all_equal
        return any(m.unseen.any() and jumps_seen(m.fine).max() < 10 for m in self.moments.values())

    @cached_property
    def variance(self) -> np.ndarray:
        """Of Q on the finest level: unbiased, and so not always positive."""
        weights = self.weights
        terms = zip(self._sums, weights, [*weights[1:], weights[-1]], strict=True)
        return self._telescoped(
            [w**2 * s.variance[FINE] - below**2 * s.variance[COARSE] for s, w, below in terms]
        )

    def average(self, values: np.ndarray) -> float:
        return float(self.moments[self.terms[0]].weights @ values)

    @property
    def size(self) -> float:
        return math.sqrt(self.average(self.mean**2))

    @property
    def error(self) -> float:
        return math.sqrt(self.average(self.uncertainty.variance))

    @property
    def limit(self) -> float | None:
        """What the standard error and the bias may each be."""
        settings = self.run.settings
        if settings.rtol is not None:
            return settings.rtol * self.size / math.sqrt(2)
        return None if settings.mse is None else math.sqrt(settings.mse / 2)

    @cached_property
    def differences(self) -> list[Term]:
        """The pairs that tell of discretization error: the refined ones, if there are any."""
        depth = finest = self.terms[0].depth
        cells, found = self.run.cells, []
        pairs = {t.depth: t for t, m in self.moments.items() if t.paired and m.count > 1}
        while (depth > 0 or finest <= 0) and (term := pairs.get(depth)):
            if cells[depth] <= cells[term.partner] or (term.partner < 0 and self.run.surrogates):
                break
            found.append(term)
            depth = term.partner
        return found

    @property
    def bias_is_a_hint(self) -> bool:
        """Whether it comes from levels that were chosen for being cheap, and so decides nothing.

        It does decide if the run was to refine as the bias demands, and could not.
        """
        plan = self.run.plan
        return plan.chain is not None and self.terms[0].depth <= 0 and not plan.unrefinable

    def width(self, depth: int) -> float:
        return float(self.run.cells[depth] ** (-1 / self.run.dimension))

    @cached_property
    def bias(self) -> Bias | None:
        if not (terms := self.differences[:3]):
            return None
        moments = [self.moments[term] for term in terms]
        # A standard error from few samples is itself uncertain.
        errors = [m.error * math.sqrt(1 + 4 / (m.count - 1)) for m in moments]
        widths = [self.width(terms[0].depth), *(self.width(term.partner) for term in terms)]
        means = [m.mean() if m.weights.size == 1 else m.size for m in moments]
        hidden = self.hidden(terms[0])
        return extrapolate(np.array(means), np.array(errors), np.array(widths), hidden)

    def hidden(self, term: Term) -> float:
        """How large errors of both signs may be that cancel in the term's mean."""
        return self.moments[term].hidden

    @property
    def allowed_bias(self) -> float | None:
        """The bias's share of the tolerance, and whatever the sampling error leaves of its own."""
        if (limit := self.limit) is None:
            return None
        return math.sqrt(2 * limit**2 - self.error**2) if self.error < limit else limit

    @property
    def verdict(self) -> Verdict | None:
        allowed = self.allowed_bias
        if self.bias is None or allowed is None or self.bias_is_a_hint:
            return None
        return self.bias.verdict(allowed)

    def timings(self, term: Term) -> np.ndarray:
        """Core seconds of the term's samples, of those without set-up."""
        table, count = self.run.tables[term], self.moments[term].count
        return table.seconds[:count][table.warm[:count]]

    @property
    def plain_seconds(self) -> float:
        """Core seconds of one sample of the finest level, without a coarse partner."""
        finest = self.terms[0]
        table = self.run.tables.get(Term(finest.depth, 0))
        if finest.paired and table is not None and table.warm.any():
            return min(float(np.median(table.seconds[table.warm])), self.seconds(finest))
        # A pair takes as long as its members, so each level's time follows from the next one's.
        alone = 0.0
        for term in reversed(self.terms):
            alone = max(self.seconds(term) - alone, _LEAST_SHARE * self.seconds(term))
        return alone

    def seconds(self, term: Term) -> float:
        """Core seconds of one sample; with set-up only if there is no sample without."""
        timings = self.timings(term)
        if timings.size:
            return float(timings.mean())
        return float(self.run.tables[term].seconds[: self.moments[term].count].min())


def _columns(members: tuple[np.ndarray, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The fine and the coarse values as (samples, entries); zeros if there are no coarse ones."""
    fine, *coarse = (member.reshape(len(member), -1) for member in members)
    return fine, coarse[0] if coarse else np.zeros_like(fine)
