"""What the samples 0…N−1 of each term say. Arrays and fields are measured by root mean square."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from .statistics import (
    COARSE,
    DIFFERENCE,
    FINE,
    Bias,
    Moments,
    Ratio,
    Sums,
    Uncertainty,
    Verdict,
    extrapolate,
    jump_sizes,
    jumps_seen,
    unseen_share,
    unseen_variance,
)
from .storage import Run, Term

_LEAST_SHARE = 0.05
"""Of a pair's time, for its fine member: noisy timings must not leave it nothing."""


class Analysis:
    """The estimate from the samples that the run's plan wants and its tables have."""

    def __init__(self, run: Run) -> None:
        self.run = run
        counts = {term: run.tables[term].usable(n) for term, n in run.plan.counts.items()}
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
        self.is_probability = False
        """Whether all values are 0 or 1."""
        self.one_sign = False
        """Whether no two values have opposite signs, so that the mean is not zero."""
        self.all_equal = False
        """Whether no term has varied, so that nothing is known of the variance."""
        if not self.terms:
            return
        rows = {
            term: (run.tables[term].fine[:count], run.tables[term].coarse[:count])
            for term, count in counts.items()
            if term in self.terms or (count > 1 and term.depth <= self.terms[0].depth)
        }
        members = {term: pair[: 1 + term.paired] for term, pair in rows.items()}
        values, inflation = members, 1.0
        if run.kind == "posterior":
            # From here on, a posterior is treated like any other quantity.
            ratio = Ratio.of([members[term] for term in self.terms])
            self.effective_samples = ratio.effective_samples
            self.evidence_error = ratio.evidence_error
            inflation = counts[self.terms[-1]] / ratio.effective_samples
            values = {term: tuple(m[:, 1] for m in both) for term, both in members.items()}
            members = {term: tuple(map(ratio.linearized, both)) for term, both in members.items()}
        self.shape = members[self.terms[0]][0].shape[1:]
        if run.kind == "field":
            self.shape = (run.cells[self.terms[0].depth],)
            unseen = self._unseen_in_maps(list(rows))
        else:
            unseen = self._unseen_in_rows(values)
        for term, both in members.items():
            fine, coarse = _columns(both)
            sums = run.tables[term].settled or Sums.of(fine, coarse)
            weights = run.volumes[term.depth] if run.kind == "field" else np.ones(fine.shape[1])
            weights = weights / weights.sum()
            self.moments[term] = Moments(sums, weights, fine, coarse, inflation * unseen[term])

    def _unseen_in_rows(self, values: dict[Term, tuple[np.ndarray, ...]]) -> dict[Term, np.ndarray]:
        members = [m.reshape(len(m), -1) for both in values.values() for m in both]
        self.is_probability = all(((m == 0) | (m == 1)).all() for m in members)
        self.all_equal = max(map(len, members)) > 1 and all((m == m[0]).all() for m in members)
        self.one_sign = not min(map(np.min, members)) < 0 < max(map(np.max, members))
        jumps = jump_sizes(members)
        return {t: unseen_variance(np.subtract(*_columns(v)), jumps) for t, v in values.items()}

    def _unseen_in_maps(self, terms: list[Term]) -> dict[Term, np.ndarray]:
        """Of a field there are only sums. They still show if it is constant, or only 0 and 1."""
        maps = {term: sums for term in terms if (sums := self.run.tables[term].settled)}
        means = np.concatenate([sums.mean[FINE] for sums in maps.values()])
        spreads = np.concatenate([sums.squares[FINE] / sums.count for sums in maps.values()])
        self.is_probability = np.allclose(spreads, means * (1 - means), rtol=1e-9, atol=1e-100)
        self.all_equal = not spreads.any() and any(sums.count > 1 for sums in maps.values())
        self.one_sign = self.is_probability
        jump = 1.0 if self.is_probability else np.abs(means).max() * self.all_equal
        return {
            term: np.full(sums.mean.shape[1], unseen_share(sums.count) * jump**2)
            for term, sums in maps.items()
        }

    def _telescoped(self, parts: list[np.ndarray]) -> np.ndarray:
        """The sum of one array for each term, on the finest level's cells if they are maps."""
        total = parts[-1]
        for term, part in zip(self.terms[-2::-1], parts[-2::-1], strict=True):
            total = part + (total[self.run.parents[term.depth]] if self.run.parents else total)
        return total

    @property
    def _sums(self) -> list[Sums]:
        return [self.moments[term].sums for term in self.terms]

    @cached_property
    def mean(self) -> np.ndarray:
        return self._telescoped([sums.mean[DIFFERENCE] for sums in self._sums])

    @cached_property
    def uncertainty(self) -> Uncertainty:
        moments = [self.moments[term] for term in self.terms]
        variances = [m.sums.variance[DIFFERENCE] + m.unseen for m in moments]
        if self.run.parents:
            variances = [self._on_finest(place, v) for place, v in enumerate(variances)]
        # A field's cells are taken to have the tails of its average.
        skewnesses, kurtoses = zip(*(m.tails for m in moments), strict=True)
        return Uncertainty.of_sum([m.count for m in moments], variances, skewnesses, kurtoses)

    def _on_finest(self, place: int, values: np.ndarray) -> np.ndarray:
        """A map of the term at `place`, on the cells of the finest level."""
        for term in reversed(self.terms[:place]):
            values = values[self.run.parents[term.depth]]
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
        return self._telescoped([s.variance[FINE] - s.variance[COARSE] for s in self._sums])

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
        finest, cells, found = self.terms[0].depth, self.run.cells, []
        for depth in range(finest, 0 if finest > 0 else min(cells), -1):
            term = Term(depth, True)
            if term not in self.moments or self.moments[term].count < 2:
                break
            if cells[depth] <= cells[depth - 1]:
                break
            found.append(term)
        return found

    def width(self, depth: int) -> float:
        return float(self.run.cells[depth] ** (-1 / self.run.dimension))

    @cached_property
    def bias(self) -> Bias | None:
        if not (terms := self.differences[:3]):
            return None
        moments = [self.moments[term] for term in terms]
        # A standard error from few samples is itself uncertain.
        errors = [m.error * math.sqrt(1 + 4 / (m.count - 1)) for m in moments]
        widths = [self.width(terms[0].depth - step) for step in range(len(terms) + 1)]
        means = [m.mean() if m.weights.size == 1 else m.size for m in moments]
        return extrapolate(np.array(means), np.array(errors), np.array(widths), moments[0].hidden)

    @property
    def allowed_bias(self) -> float | None:
        """The bias's share of the tolerance, and whatever the sampling error leaves of its own."""
        if (limit := self.limit) is None:
            return None
        return math.sqrt(2 * limit**2 - self.error**2) if self.error < limit else limit

    @property
    def verdict(self) -> Verdict | None:
        allowed = self.allowed_bias
        return None if self.bias is None or allowed is None else self.bias.verdict(allowed)

    def timings(self, term: Term) -> np.ndarray:
        """Core seconds of the term's samples, of those without set-up."""
        table, count = self.run.tables[term], self.moments[term].count
        return table.seconds[:count][table.warm[:count]]

    @property
    def plain_seconds(self) -> float:
        """Core seconds of one sample of the finest level, without a coarse partner."""
        finest = self.terms[0]
        table = self.run.tables.get(Term(finest.depth, False))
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
