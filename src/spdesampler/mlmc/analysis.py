"""What the samples 0…N−1 of each term say. Arrays and fields are measured by root mean square."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from .statistics import COARSE, DIFFERENCE, FINE, Bias, Moments, Sums, extrapolate
from .storage import Run, Term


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
        if not self.terms:
            return
        rows = {
            term: (run.tables[term].fine[:count], run.tables[term].coarse[:count])
            for term, count in counts.items()
            if term in self.terms or (count > 1 and term.depth <= self.terms[0].depth)
        }
        if run.kind == "posterior":
            rows = self._linearized(rows)
        self.shape = rows[self.terms[0]][0].shape[1:]
        for term, (fine, coarse) in rows.items():
            fine, coarse = fine.reshape(len(fine), -1), coarse.reshape(len(fine), -1)
            sums = run.tables[term].settled or Sums.of(fine, coarse)
            weights = run.volumes[term.depth] if run.kind == "field" else np.ones(fine.shape[1])
            self.moments[term] = Moments(sums, weights / weights.sum(), fine, coarse)
        if run.kind == "field":
            self.shape = (run.cells[self.terms[0].depth],)

    def _linearized(
        self, rows: dict[Term, tuple[np.ndarray, np.ndarray]]
    ) -> dict[Term, tuple[np.ndarray, np.ndarray]]:
        """Replace (log w, Q) by r + w (Q − r) / Z, where r = E[wQ] / Z and Z = E[w].

        Its multilevel mean is the ratio estimate r, and its variance is that of r to first
        order, so everything else treats a posterior like any other quantity.
        """
        members = {term: pair[: 1 + term.paired] for term, pair in rows.items()}
        # Likelihoods underflow unless they are taken relative to the largest.
        peak = max(member[:, 0].max() for term in self.terms for member in members[term])

        def weight(member: np.ndarray) -> np.ndarray:
            return np.exp(np.minimum(member[:, 0] - peak, 100))

        evidence, spread, total = 0.0, 0.0, np.zeros(())
        for term in self.terms:
            signed = [(1 - 2 * i) * weight(member) for i, member in enumerate(members[term])]
            gap = np.sum(signed, axis=0).reshape(len(signed[0]), -1)[:, 0]
            evidence += gap.mean()
            spread += gap.var() / len(gap)
            for w, member in zip(signed, members[term], strict=True):
                total = total + (w * member[:, 1]).mean(axis=0)
        coarsest = members[self.terms[-1]][0]
        logs = coarsest.reshape(len(coarsest), -1)[:, 0]
        relative = np.exp(logs - logs.max())
        self.effective_samples = float(relative.sum() ** 2 / (relative @ relative))
        self.evidence_error = math.sqrt(spread) / float(evidence) if evidence > 0 else math.inf
        if evidence > 0:
            ratio = total / evidence
        else:
            # The differences outweigh the coarsest level, whose ratio is all there is to go by.
            ratio, evidence = np.average(coarsest[:, 1], 0, relative), math.sqrt(spread) or 1.0
        result = {}
        for term, pair in members.items():
            values = [ratio + weight(member) * (member[:, 1] - ratio) / evidence for member in pair]
            result[term] = (values[0], values[1] if term.paired else np.zeros_like(values[0]))
        return result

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
    def error_variance(self) -> np.ndarray:
        return self._telescoped([sums.variance[DIFFERENCE] / sums.count for sums in self._sums])

    @cached_property
    def variance(self) -> np.ndarray:
        """Of Q on the finest level: unbiased, and so not always positive."""
        return self._telescoped([s.variance[FINE] - s.variance[COARSE] for s in self._sums])

    @cached_property
    def freedom(self) -> np.ndarray:
        """Welch and Satterthwaite's degrees of freedom of `error_variance`."""
        scale = self.error_variance.max() or 1.0
        parts = [
            (s.variance[DIFFERENCE] / s.count / scale) ** 2 / max(s.count - 1, 1)
            for s in self._sums
        ]
        return np.maximum(
            (self.error_variance / scale) ** 2 / (self._telescoped(parts) + 1e-300), 1
        )

    def average(self, values: np.ndarray) -> float:
        return float(self.moments[self.terms[0]].weights @ values)

    @property
    def size(self) -> float:
        return math.sqrt(self.average(self.mean**2))

    @property
    def error(self) -> float:
        return math.sqrt(self.average(self.error_variance))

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
        return extrapolate(np.array([m.size for m in moments]), np.array(errors), np.array(widths))

    def timings(self, term: Term) -> np.ndarray:
        """Core seconds of the term's samples, of those without set-up."""
        table, count = self.run.tables[term], self.moments[term].count
        return table.seconds[:count][table.warm[:count]]

    def seconds(self, term: Term) -> float:
        """Core seconds of one sample; with set-up only if there is no sample without."""
        timings = self.timings(term)
        if timings.size:
            return float(timings.mean())
        return float(self.run.tables[term].seconds[: self.moments[term].count].min())
