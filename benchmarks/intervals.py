"""How often the 95% interval holds the exact expectation, with the real sampler.

The field is linear in its noise, so its variances on the finest level are known exactly, and with
them every expectation below. The levels are those of `coarsened("auto")`, and each run chooses and
weights its own. On so small a mesh the true times would make none of them pay, so the runs get a
clock that charges for each cell, as a simulator would. Run alone, this takes the numbers of rows,
and `--seeds`.
"""

import argparse
import warnings
from functools import cache
from unittest import mock

import numpy as np
from harness import table
from scipy.special import ndtri

import spdesampler as spde
from spdesampler.mlmc.execution import evaluation

LENGTH, CENTRE, RADIUS = 0.3, (0.4, 0.55), 0.25
SECONDS_PER_CELL = 5e-4


class Charged:
    """The quantity of a function of one field or of many, and the clock that it advances."""

    def __init__(self, function):
        self.function, self.seconds = function, 0.0

    def __call__(self, theta, level):
        self.seconds += SECONDS_PER_CELL * theta.size
        return self.function(theta, level)

    batch = __call__

    def perf_counter(self):
        return self.seconds


def estimates(sampler, function, seeds, **options):
    quantity = Charged(function)
    with (
        mock.patch.object(evaluation, "time", quantity),
        mock.patch.object(evaluation, "_BATCH_SECONDS", 1e3),
    ):
        return [spde.mlmc.estimate(sampler(seed), quantity, **options) for seed in range(seeds)]


def local_mean(theta, level):
    """The mean of θ under a Gaussian weight."""
    return theta @ _bump(level)


@cache
def _bump(level):
    weights = np.exp(-((level.centers - CENTRE) ** 2).sum(axis=1) / (2 * RADIUS**2))
    return weights / weights.sum()


@cache
def model(variance=1.0, embedding="auto", refined=False):
    """A function from a seed to a sampler, and the deviations of its cells and its local mean."""
    warnings.simplefilter("ignore", spde.AccuracyWarning)
    hierarchy = spde.Hierarchy.refine(spde.Mesh.box((1, 1), 16), 1)
    hierarchy = hierarchy.coarsened("auto", fewest_cells=16)
    if refined:
        hierarchy = spde.Hierarchy.refine(spde.Mesh.box((1, 1), 4), levels=3)

    def sampler(seed):
        covariance = spde.Matern(LENGTH, variance)
        return spde.Sampler(hierarchy, covariance, seed=seed, embedding=embedding)

    first = sampler(0)
    fields = first.field(np.eye(first.noise_size()))
    return sampler, np.linalg.norm(fields, axis=0), np.linalg.norm(local_mean(fields, hierarchy[0]))


def smooth():
    sampler, deviations, _ = model()
    return sampler, lambda theta, _: 1 + np.mean(theta**2, axis=-1), 1 + np.mean(deviations**2)


def event(probability):
    # These rows need the most samples, and an embedding would triple their cost.
    sampler, _, deviation = model(embedding="none")
    threshold = -ndtri(probability) * deviation
    return sampler, lambda theta, level: local_mean(theta, level) > threshold, probability


def lognormal(variance):
    sampler, deviations, _ = model(variance)
    return sampler, lambda theta, _: np.exp(theta).mean(axis=-1), np.exp(deviations**2 / 2).mean()


ROWS = [
    ("1 + mean of θ²", smooth, (), 0.025),
    ("probability 0.03", event, (0.03,), 0.2),
    ("probability 0.01", event, (0.01,), 0.35),
    ("probability 0.001", event, (0.001,), 0.8),
    ("mean of exp θ, σ² = 1", lognormal, (1,), 0.06),
    ("mean of exp θ, σ² = 2", lognormal, (2,), 0.08),
    ("mean of exp θ, σ² = 4", lognormal, (4,), 0.15),
]


def percent(flags):
    return f"{np.mean(flags):.1%}" if len(flags) else "-"


def samples(results):
    """The medians on the finest level and in all."""
    counts = [(r.levels[0].samples, sum(level.samples for level in r.levels)) for r in results]
    return "{:,.0f} of {:,.0f}".format(*np.median(counts, axis=0))


def row(name, problem, arguments, rtol, seeds):
    sampler, function, truth = problem(*arguments)
    results = estimates(sampler, function, seeds, rtol=rtol)
    covers = np.array([r.interval[0] <= truth <= r.interval[1] for r in results])
    quiet = np.array([r.converged and not r.warnings for r in results])
    cheap = [len(r.levels) > 1 for r in results]
    weighted = [any(level.weight != 1 for level in r.levels) for r in results]
    shares = map(percent, (cheap, weighted, quiet, covers[quiet], covers))
    return name, rtol, samples(results), *shares


def coverage(places=(), seeds=200):
    """The share of the 95% intervals that hold the exact value, over 200 seeds a row."""
    rows = [ROWS[place] for place in places] or ROWS
    header = ["Quantity", "`rtol`", "Samples on the mesh", "Use cheap levels", "Weight them"]
    header += ["Converged, no warning", "Those cover", "All cover"]
    table(header, (row(*entry, seeds) for entry in rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("places", nargs="*", type=int, help=f"rows, from 0 to {len(ROWS) - 1}")
    parser.add_argument("--seeds", type=int, default=200)
    coverage(**vars(parser.parse_args()))
