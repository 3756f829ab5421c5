"""Conditioning on well logs."""

import time

import numpy as np
from harness import check, gigabytes, isolated, median, spread, table

import spdesampler as spde


def seconds(function, *arguments):
    """The processor's time for a call, and its result."""
    begin = time.process_time()
    result = function(*arguments)
    return time.process_time() - begin, result


def logs(deviation, rotation):
    levels = spde.Hierarchy.refine(spde.Mesh.box((2000, 2000, 50), (100, 100, 50)), 1)
    random = np.random.default_rng(0)
    wells = random.uniform(50, 1950, (40, 2))
    points = np.array([(x, y, z + 0.5) for x, y in wells for z in range(50)])
    values = random.normal(size=len(points))

    def first():
        lengths = (300, 200, 4) if rotation else (300, 300, 4)
        prior = spde.Sampler(levels, spde.Matern(lengths, rotation=rotation))
        posterior = prior.conditioned(points, values, deviation)
        return prior, posterior, posterior.sample(0)

    start, (prior, posterior, theta) = seconds(first)
    misfit = np.abs(levels[0].values_at(theta, points) - values).max()
    check(deviation or misfit < 1e-9, f"a sample misses exact data by {misfit:g}")
    times = [[seconds(s.sample, i)[0] for s in (prior, posterior)] for i in range(1, 10)]
    plain, later = zip(*times, strict=True)
    return {"first": start, "plain": plain, "later": later}


def well_logs():
    """2,000 points in 40 wells, on 500,000 cells; times of the processor."""

    def rows():
        for name, *case in (
            ("Noisy", 0.1, None),
            ("Exact", 0, None),
            ("Noisy, on a rotated surrounding box", 0.1, 0.5),
        ):
            r = isolated(logs, *case)
            ratio = f"{median(r['later']) / median(r['plain']):.1f}×"
            yield name, f"{r['first']:.1f} s", gigabytes(r), spread(r["later"]), ratio

    table(["Logs", "To the first sample", "Peak memory", "Later sample", "Of a plain one"], rows())


if __name__ == "__main__":
    well_logs()
