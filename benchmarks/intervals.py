"""How often the 95% interval holds the exact expectation, with the real sampler.

The field is linear in its noise, so its variances on the finest level are known exactly, and with
them every expectation below.
"""

import sys
import warnings
from functools import cache

import numpy as np
from harness import table
from scipy.special import ndtri

import spdesampler as spde

LENGTH, POINT = 0.3, (0.51, 0.51)


def model(variance=1.0, embedding="auto"):
    """A function from a seed to a sampler, and the finest cells' standard deviations."""
    hierarchy = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (4, 4)), levels=3)

    def sampler(seed):
        return spde.Sampler(
            hierarchy, spde.Matern(LENGTH, variance), seed=seed, embedding=embedding
        )

    first = sampler(0)
    return sampler, np.linalg.norm(first.field(np.eye(first.noise_size())), axis=0)


def smooth():
    sampler, deviations = model()
    return sampler, lambda theta, level: 1 + np.mean(theta**2), 1 + np.mean(deviations**2)


def event(probability):
    # These rows need the most samples, and an embedding would triple their cost.
    sampler, deviations = model(embedding="none")
    cell = cache(lambda level: level.locate([POINT])[0])
    threshold = -ndtri(probability) * deviations[cell(sampler(0).hierarchy[0])]
    return sampler, lambda theta, level: theta[cell(level)] > threshold, probability


def lognormal(variance):
    sampler, deviations = model(variance)
    return sampler, lambda theta, level: np.exp(theta).mean(), np.exp(deviations**2 / 2).mean()


ROWS = [
    ("1 + mean of θ²", smooth, (), 0.05),
    ("probability 0.03", event, (0.03,), 0.3),
    ("probability 0.01", event, (0.01,), 0.5),
    ("probability 0.001", event, (0.001,), 0.8),
    ("mean of exp θ, σ² = 1", lognormal, (1,), 0.1),
    ("mean of exp θ, σ² = 2", lognormal, (2,), 0.2),
    ("mean of exp θ, σ² = 4", lognormal, (4,), 0.3),
]


def row(name, problem, arguments, rtol, seeds):
    sampler, quantity, truth = problem(*arguments)
    results = [spde.mlmc.estimate(sampler(seed), quantity, rtol=rtol) for seed in range(seeds)]
    covers = np.array([r.interval[0] <= truth <= r.interval[1] for r in results])
    quiet = np.array([r.converged and not r.warnings for r in results])
    samples = np.median([sum(level.samples for level in r.levels) for r in results])
    shares = (f"{share.mean():.1%}" for share in (quiet, covers[quiet], covers))
    return name, rtol, f"{samples:,.0f}", *shares


def coverage(places=None, seeds=200):
    """The share of the 95% intervals that hold the exact value, over 200 seeds a row."""
    warnings.filterwarnings("ignore", "With embedding")
    rows = ROWS if places is None else [ROWS[place] for place in places]
    header = ["Quantity", "`rtol`", "Samples", "Converged, no warning", "Those cover", "All cover"]
    table(header, (row(*entry, seeds) for entry in rows))


if __name__ == "__main__":
    coverage([int(place) for place in sys.argv[1:]] or None)
