"""The distribution function of one number, from the samples of a multilevel sum.

It is the coarsest level's empirical distribution function, plus a correction from each set of
pairs. A pair's indicators differ only if the threshold falls between its members, which few pairs
ever show. So the corrections are smoothed, and only they: they are small, and the error of
smoothing is a small part of them. Beside an atom nothing is smoothed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .alignment import Alignment, Scores
from .uncertainty import unseen_share

_WIDTH = 0.6
"""The kernel's deviation in normal scores is this over the fourth root of the pairs. At that
rate, the error of smoothing falls faster than the sampling error."""
_TRUSTED = 6.0
"""With this many samples near a threshold, their own variance counts as much as the expected."""
_CHUNK = 512


class Local(NamedTuple):
    """An estimate to first order, as a sum of one mean for each term, finest first."""

    levels: np.ndarray
    """The value on each term's finer level. The first is the estimate."""
    variances: np.ndarray
    """Of one sample of each term."""
    plain: float
    """The variance of one sample of plain Monte Carlo."""
    probability: float
    """Of the values up to this one, kept clear of 0 and 1."""
    sensitivity: float
    """How far the estimate moves if all values move by 1."""


def bandwidth(pairs: float) -> float:
    return _WIDTH * pairs**-0.25


def disagreement(probability: float, gap: float, width: float) -> float:
    """The variance of a pair's correction, if the gap between its scores has this variance."""
    from scipy.special import ndtri

    spread = math.sqrt(2 / math.pi) * (math.sqrt(2 * width**2 + gap) - math.sqrt(2) * width)
    return float(_density(ndtri(probability), width)) * spread


class Distribution:
    """A step function from 0 to 1, with a band that holds each value with the `confidence`.

    `terms` hold each term's fine and, but for the last, coarse values; at least two of each.
    `weights` are a posterior's likelihoods for them, over the evidence.

    Arrays over the steps have one entry for all that lies beneath the first knot, and then one
    from each knot on.
    """

    def __init__(
        self,
        terms: Sequence[Sequence[np.ndarray]],
        weights: Sequence[Sequence[np.ndarray]] | None,
        confidence: float,
    ) -> None:
        from scipy.special import ndtri

        weights = weights or [[np.ones(len(member)) for member in term] for term in terms]
        self._alignment = alignment = Alignment(terms)
        terms = [
            [alignment.to_finest(member, level + i) for i, member in enumerate(term)]
            for level, term in enumerate(terms)
        ]
        self.knots = np.unique(np.concatenate([member for term in terms for member in term]))
        self._counts = np.array([len(term[0]) for term in terms])
        last, mass = terms[-1][0], weights[-1][0]
        self._effective = _effective(mass)
        self._least = 1 / (self._effective + 1)
        self._coarsest = np.clip(self._up_to(last, mass) / mass.sum(), 0, 1)
        self._shares = np.clip(self._coarsest, self._least, 1 - self._least)
        self._ranks = ndtri(self._shares)
        self._scores = Scores(alignment.straight(last), mass)

        sums = [self._sums(term, w) for term, w in zip(terms, weights, strict=True)]
        self._means = np.array([each[0] for each in sums])
        # Sorting a function that should rise never takes it further from the truth.
        self.values = np.sort(np.clip(self._means.sum(axis=0), 0, 1))
        self.values[0], self.values[-1] = 0, 1
        self._set_band(terms, weights, sums, confidence)

    def _up_to(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        steps = np.searchsorted(self.knots, values, "right")
        return np.cumsum(np.bincount(steps, weights, len(self.knots) + 1))

    def _score(self, values: np.ndarray) -> np.ndarray:
        return self._scores(self._alignment.straight(values))

    def _sharp(self, width: float) -> np.ndarray:
        """The steps whose kernel would reach an atom."""
        sharp = np.full(len(self.knots) + 1, self._alignment.discrete)
        for step in np.searchsorted(self.knots, self._alignment.atoms, "right"):
            low, high = self._ranks[max(step - 1, 0)], self._ranks[step]
            sharp |= (self._ranks > low - 2.5 * width) & (self._ranks < high + 2.5 * width)
        return sharp

    def _sums(self, term: Sequence[np.ndarray], weights: Sequence[np.ndarray]) -> np.ndarray:
        """(4, steps): the means of e, e² and e g, and the first one's change by more smoothing.

        e is a sample's weighted indicator, less its partner's. g is e beyond the last knot.
        """
        fine, w = term[0], weights[0]
        if len(term) == 1:
            squares = self._up_to(fine, w * w)
            return np.array([self._up_to(fine, w), squares, squares, 0 * squares]) / len(w)
        coarse, v, width = term[1], weights[1], bandwidth(_effective(w))
        sums = np.zeros((4, len(self.knots) + 1))
        if (sharp := self._sharp(width)).any():
            both = self._up_to(np.maximum(fine, coarse), w * v)
            sums[0] = self._up_to(fine, w) - self._up_to(coarse, v)
            sums[1] = self._up_to(fine, w * w) + self._up_to(coarse, v * v) - 2 * both
            sums[2] = self._up_to(fine, w * (w - v)) - self._up_to(coarse, v * (w - v))
        if not sharp.all():
            nodes, smooth = _smoothed(self._score(fine), self._score(coarse), w, v, width)
            at = self._score(np.r_[self.knots[0], self.knots][~sharp])
            sums[:, ~sharp] = [np.interp(at, nodes, row) for row in smooth]
        return sums / len(w)

    def _set_band(
        self,
        terms: Sequence[Sequence[np.ndarray]],
        weights: Sequence[Sequence[np.ndarray]],
        sums: Sequence[np.ndarray],
        confidence: float,
    ) -> None:
        """Wilson's interval, for a variance of which one part goes as p (1 − p)."""
        values, binomial = self.values, self._shares * (1 - self._shares)
        variances, fixed, doubt = [], np.zeros_like(values), np.zeros_like(values)
        for level, (term, w, (mean, squares, cross, blur)) in enumerate(
            zip(terms, weights, sums, strict=True)
        ):
            n, paired = len(w[0]), len(term) > 1
            g = w[0] - w[1] if paired else w[0]
            seen = squares - 2 * values * cross + values**2 * (g @ g / n)
            seen = np.maximum(seen - (mean - values * g.mean()) ** 2, 0)
            if paired:
                freedom = n - max(self._alignment.fitted[level], 1)
                expected, near = self._expected(term, w)
                expected = (expected + binomial * (g @ g / n)) * n / freedom
                seen = seen * n / freedom + self._alignment.discrete * unseen_share(n)
                # Twice the width adds the smoothing's error again at a kink, and thrice elsewhere.
                seen += n * blur**2 / 2
                fixed += seen / n
            else:
                expected = binomial * (g @ g / n)
                near = self._effective * np.minimum(self._coarsest, 1 - self._coarsest)
            # Few samples near a threshold often show none of its variance.
            variance = seen + np.maximum(expected - seen, 0) * _TRUSTED / (near + _TRUSTED)
            if paired:
                doubt += (variance / n) ** 2 / np.minimum(near + _TRUSTED, freedom)
            variances.append(variance)
        self._variances = np.array(variances)
        self.variance = (1 / self._counts) @ self._variances
        self._student = _student(doubt / np.maximum(self.variance, 1e-150) ** 2, confidence)
        coarsest = variances[-1] / self._counts[-1]
        pairs = np.maximum(self.variance - fixed - coarsest, 0) / binomial
        parts = self._student**2 * np.array([fixed, coarsest / binomial, pairs])
        self.low = np.sort(np.clip(self._end(-1, *parts), 0, values))
        self.high = np.sort(np.clip(self._end(1, *parts), values, 1))

    def _end(
        self, side: int, fixed: np.ndarray, coarsest: np.ndarray, pairs: np.ndarray
    ) -> np.ndarray:
        """The p whose squared distance from the estimate is fixed + (coarsest + pairs) p (1 − p).

        Far out, what is expected of the pairs is large beside p (1 − p). That must not be carried
        to a p nearer the middle.
        """
        from scipy.special import ndtri

        def excess(p: np.ndarray) -> np.ndarray:
            z = ndtri(p)
            return _growth(z) * _density(z, bandwidth(self._counts[0])) / (p * (1 - p))

        values, own, factor = self.values, excess(self._shares), np.ones(1)
        for _ in range(3 if pairs.any() else 1):
            a = coarsest + pairs * factor
            reach = np.sqrt(a * values * (1 - values) + a**2 / 4 + (1 + a) * fixed)
            end = (values + a / 2 + side * reach) / (1 + a)
            factor = np.minimum(excess(np.clip(end, self._least, 1 - self._least)) / own, 1)
        return end

    def _expected(
        self, term: Sequence[np.ndarray], weights: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """A term's variance, and its pairs near each step, from the gaps of all its pairs."""
        from scipy.special import erf

        count, products = _effective(weights[0]), weights[0] * weights[1]
        width, gaps = bandwidth(count), np.abs(self._score(term[0]) - self._score(term[1]))
        t = gaps / (2 * width)
        smooth = gaps * erf(t) + 2 * width / math.sqrt(math.pi) * np.expm1(-(t**2))
        sharp = self._sharp(width)
        widths = np.where(sharp, 0, width)
        density = _density(self._ranks, widths)
        growth = _growth(self._ranks)
        expected = np.where(
            sharp, np.sqrt(growth) * (products @ gaps), growth * (products @ smooth)
        )
        expected *= density / len(gaps)
        return expected, count * density * (2 * math.sqrt(math.pi) * widths + gaps.mean())

    def steps(self, thresholds: np.ndarray, inclusive: bool) -> np.ndarray:
        """The steps that hold the probability of values beneath the thresholds, or up to them."""
        return np.searchsorted(self.knots, thresholds, "right" if inclusive else "left")

    def quantiles(self, q: np.ndarray) -> np.ndarray:
        """(4, len(q)): values, standard errors, and the intervals' ends, perhaps infinite."""
        knots = np.r_[-np.inf, self.knots, np.inf]
        steps = np.searchsorted(self.values, q - 1e-12)
        low, high = (knots[np.searchsorted(band, q - 1e-12)] for band in (self.high, self.low))
        steps = np.maximum(steps, 1)
        error = np.sqrt(self.variance[steps]) * self._slope(q)
        # Where the distribution function is flat, its slope nearby says too little.
        wide = (high - low) / (2 * self._student[steps])
        error = np.where((wide > 2 * error) | (wide == 0), wide, error)
        return np.array([knots[steps], error, low, high])

    def _slope(self, q: np.ndarray) -> np.ndarray:
        """Of the quantile function, from a difference in normal scores."""
        from scipy.special import ndtr, ndtri

        z, edge = ndtri(q), -ndtri(self._least)
        reach = min(1.5 * self._effective**-0.2, edge)
        middle = np.clip(z, reach - edge, edge - reach)
        low, high = (np.searchsorted(self.values, ndtr(middle + s * reach)) for s in (-1, 1))
        return (self.knots[high - 1] - self.knots[low - 1]) / max(2 * reach, 1e-9) / _density(z, 0)

    def useful_terms(self) -> int:
        """How many terms to use, with the last one's fine members alone.

        A run that was aimed at the mean gives a level with few samples a small weight. Here all
        have the same, and such a level would add more error than it removes.
        """
        gains = []
        for q in (0.1, 0.5, 0.9):
            step = int(np.searchsorted(self.values, q))
            beneath = np.cumsum((self._variances[:, step] / self._counts)[::-1])[::-1]
            gains.append(beneath - self._plain(step, q) / self._counts)
        least = np.min(gains, axis=0)[:-1]
        return 1 + int(least.argmax()) if (least > 0).any() else len(self._counts)

    def _partial(self, step: int) -> np.ndarray:
        """The sum of the terms from each level down."""
        return np.cumsum(self._means[::-1, step])[::-1]

    def near_quantile(self, q: float) -> Local:
        value, error = self.quantiles(np.array([q]))[:2]
        slope = float(self._slope(np.array([q]))[0]) if error[0] else 0.0
        step = int(self.steps(value, inclusive=True)[0])
        partial = self._partial(step)
        levels = np.concatenate(
            [self._alignment.from_finest(value, i) for i in range(len(partial))]
        )
        variances = slope**2 * self._variances[:, step]
        if not self._least < q < 1 - self._least:
            # The outermost sample stands in for a quantile beyond it, and has too wide a variance.
            variances *= q * (1 - q) / (self._least * (1 - self._least))
        levels = levels - slope * (partial - partial[0])
        return Local(levels, variances, slope**2 * self._plain(step, q), q, 1.0)

    def near_threshold(self, threshold: float, inclusive: bool) -> Local:
        at = np.array([threshold])
        step = int(self.steps(at, inclusive)[0])
        levels = np.array(
            [
                self._partial(self.steps(self._alignment.to_finest(at, i), inclusive)[0])[i]
                for i in range(len(self._counts))
            ]
        )
        levels += self.values[step] - levels[0]
        p = float(np.clip(self.values[step], self._least, 1 - self._least))
        slope = float(self._slope(np.array([p]))[0])
        density = 1 / slope if slope > 0 else 0.0
        return Local(levels, self._variances[:, step], self._plain(step, p), p, density)

    def _plain(self, step: int, p: float) -> float:
        """p (1 − p), and more for a posterior's weights."""
        share = self._shares[step]
        return p * (1 - p) * float(self._variances[-1, step] / (share * (1 - share)))


def _effective(weights: np.ndarray) -> float:
    if not (largest := weights.max()) > 0:
        return 1.0
    relative = weights / largest
    return float(relative.sum() ** 2 / (relative @ relative))


def _growth(scores: np.ndarray) -> np.ndarray:
    """Of the squared gaps. Levels often part in the tails, where few pairs can show it."""
    return 1 + scores**2 / 2


def _density(scores: np.ndarray, width: float | np.ndarray) -> np.ndarray:
    """Of standard normal scores, as the square of a kernel of this width sees them."""
    variance = 1 + width**2 / 2
    return np.exp(-(scores**2) / (2 * variance)) / np.sqrt(2 * math.pi * variance)


def _smoothed(
    fine: np.ndarray, coarse: np.ndarray, w: np.ndarray, v: np.ndarray, width: float
) -> tuple[np.ndarray, np.ndarray]:
    """Nodes, and the sums of `Distribution._sums` on them, for the scores and weights of pairs."""
    from scipy.special import ndtr

    low, high = np.minimum(fine, coarse) - 5 * width, np.maximum(fine, coarse) + 5 * width
    nodes = np.arange(low.min(), high.max() + width, width / 3)
    sums, order = np.zeros((3, len(nodes))), np.argsort(low)
    for start in range(0, len(order), _CHUNK):
        at = order[start : start + _CHUNK]
        first, end = np.searchsorted(nodes, [low[at].min(), high[at].max()])
        x, g = nodes[first:end, None], w[at] - v[at]
        e = w[at] * ndtr((x - fine[at]) / width) - v[at] * ndtr((x - coarse[at]) / width)
        sums[:, first:end] += [e.sum(axis=1), (e * e).sum(axis=1), e @ g]
        sums[:, end:] += [[g.sum()], [g @ g], [g @ g]]
    # A second kernel of √3 widths, which are three nodes each, doubles the width.
    kernel = np.exp(-(np.arange(-21, 22) ** 2) / 54)
    blurred = np.convolve(np.pad(sums[0], 21, "edge"), kernel / kernel.sum(), "valid")
    return nodes, np.vstack([sums, blurred - sums[0]])


def _student(doubt: np.ndarray, confidence: float) -> np.ndarray:
    """Student's factor for 1 / `doubt` degrees of freedom."""
    from scipy.special import stdtrit

    table = np.linspace(1e-4, 1, 33) ** 2
    return np.exp(np.interp(doubt, table, np.log(stdtrit(1 / table, (1 + confidence) / 2))))
