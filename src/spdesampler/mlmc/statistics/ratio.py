"""A posterior's ratio E[wQ] / E[w], as an ordinary multilevel sum."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .moments import DIFFERENCE, FINE, Sums


@dataclass(frozen=True)
class Ratio:
    """The estimate r = E[wQ] / Z, with Z = E[w].

    Samples are (count, 2, ...) arrays of log w and Q.
    """

    value: np.ndarray
    evidence: float
    """Z, in units of exp(`peak`): likelihoods underflow unless taken relative to the largest."""
    peak: float
    evidence_error: float
    """The relative standard error of Z."""
    effective_samples: float
    """How many equally weighted samples those of the coarsest term are worth."""

    @classmethod
    def of(cls, terms: Sequence[Sequence[np.ndarray]]) -> Ratio:
        """From each term's fine samples and, if it is paired, its coarse ones; finest first."""
        peak = max(member[:, 0].max() for members in terms for member in members)
        evidence, spread, total = 0.0, 0.0, np.zeros(())
        for members in terms:
            signed = [(1 - 2 * i) * _weight(member, peak) for i, member in enumerate(members)]
            gap = np.sum(signed, axis=0).reshape(len(signed[0]), -1)[:, 0]
            evidence += gap.mean()
            spread += gap.var() / len(gap)
            for w, member in zip(signed, members, strict=True):
                total = total + (w * member[:, 1]).mean(axis=0)
        coarsest = terms[-1][0]
        logs = coarsest.reshape(len(coarsest), -1)[:, 0]
        relative = np.exp(logs - logs.max())
        effective = float(relative.sum() ** 2 / (relative @ relative))
        if evidence > 0:
            error = math.sqrt(spread) / float(evidence)
            return cls(total / evidence, evidence, peak, error, effective)
        # The differences outweigh the coarsest level, whose ratio is all there is to go by.
        value = np.average(coarsest[:, 1], 0, relative)
        return cls(value, math.sqrt(spread) or 1.0, peak, math.inf, effective)

    def linearized(self, samples: np.ndarray) -> np.ndarray:
        """r + w (Q − r) / Z, whose multilevel mean is r, with r's variance to first order."""
        weights = _weight(samples, self.peak)
        return self.value + weights * (samples[:, 1] - self.value) / self.evidence

    def weights(self, samples: np.ndarray) -> np.ndarray:
        """(count,): w / Z."""
        return _weight(samples, self.peak).reshape(len(samples), -1)[:, 0] / self.evidence

    def both(self, members: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
        """The members of a term, each linearized."""
        return tuple(map(self.linearized, members))

    def of_maps(self, terms: Sequence[Sums]) -> np.ndarray:
        """r in each cell, from the weighted sums of the terms, all on the same cells."""
        if math.isinf(self.evidence_error):
            total = terms[-1].mean[FINE]
        else:
            total = np.sum([s.in_units_of(self.peak).mean[DIFFERENCE] for s in terms], axis=0)
        return total[:-1] / total[-1]

    def linearized_maps(self, sums: Sums, value: np.ndarray, paired: bool) -> Sums:
        """The sums that `linearized` would give for each cell, whose r is `value`."""
        sums = sums.in_units_of(self.peak)
        assert sums.cross is not None
        mean = (sums.mean[:, :-1] - value * sums.mean[:, -1:]) / self.evidence
        mean += np.outer([1, paired, not paired], value)
        squares = sums.squares[:, :-1] - 2 * value * sums.cross[:, :-1]
        squares = np.maximum(squares + value**2 * sums.squares[:, -1:], 0)
        return Sums(sums.count, mean, squares / self.evidence**2)


def _weight(samples: np.ndarray, peak: float) -> np.ndarray:
    return np.exp(np.minimum(samples[:, 0] - peak, 100))
