"""Fields with lengths that vary, with barriers, on a sphere, with facies and with shared noise."""

import time

import numpy as np
from harness import check, table
from numpy.polynomial.legendre import legval

import spdesampler as spde
from spdesampler.covariance import correlation


def single(mesh):
    return spde.Hierarchy.refine(mesh, 1)


def covariances(sampler, cells):
    """Those of some cells with all, computed and not sampled."""
    level = sampler.hierarchy[0]
    return sampler._times_covariance(1.0 * (level.positions == np.c_[cells]), level)


def variances(sampler, cells):
    parts = np.array_split(cells, 1 + len(cells) // 64)
    return np.concatenate([covariances(sampler, part)[:, part].diagonal() for part in parts])


def against_matern(sampler, points):
    """The largest error of a correlation between a point's cell and one within three lengths."""
    level, worst = sampler.hierarchy[0], 0
    cells, x = level.locate(points), level.centers
    for cell, row in zip(cells, covariances(sampler, cells), strict=True):
        metrics = sampler.covariance.metrics((x + x[cell]) / 2)
        r = np.linalg.norm(metrics @ (x - x[cell])[:, :, None], axis=(1, 2))
        near = np.flatnonzero(r < 3)
        near = near[:: 1 + len(near) // 60]
        found = row[near] / np.sqrt(row[cell] * variances(sampler, near))
        worst = max(worst, np.abs(found - correlation(r[near], 1)).max())
    return worst


def variance_error(sampler, cells=()):
    """Against the variance at a point, on `cells`, two corners and 150 cells from all over."""
    level = sampler.hierarchy[0]
    cells = np.r_[cells, np.linspace(0, level.size - 1, 152)].astype(int)
    return np.abs(variances(sampler, cells) - 1).max()


def varying():
    covariance = spde.Matern(lambda x: 0.06 + 0.06 * x[:, 0])
    points = [(0.5, 0.5), (0.001, 0.5), (0.999, 0.5), (0.001, 0.001), (0.999, 0.999)]
    for name, mesh in (
        ("100² squares", spde.Mesh.box((1, 1), 100)),
        ("7,200 triangles", spde.Mesh.triangulated_box((1, 1), 60, jitter=0.3)),
    ):
        sampler = spde.Sampler(single(mesh), covariance)
        errors = against_matern(sampler, points), variance_error(sampler)
        check(max(errors) < 0.05, f"a length that varies is off by {errors}")
        case = f"A length that doubles across {name}"
        yield case, "Correlation, against Matérn's at the midpoint", f"{errors[0]:.3f}"
        yield "", "Variance", f"{errors[1]:.1%}"


def barriers():
    for name, mesh in (
        ("100² squares", spde.Mesh.box((1, 1), 100)),
        ("7,200 triangles", spde.Mesh.triangulated_box((1, 1), 60, jitter=0.3)),
    ):
        x, y = mesh.centers.T
        gaps = np.abs(x - 0.2 - 0.2 * y)
        sampler = spde.Sampler(single(mesh), spde.Matern(0.08), barriers=(gaps < 0.012) & (y < 0.7))
        cells = sampler.hierarchy[0].locate([(0.24, 0.4), (0.32, 0.4)])
        pair = covariances(sampler, cells)[:, cells]
        across = pair[0, 1] / np.sqrt(pair[0, 0] * pair[1, 1])
        far, rim = (against_matern(sampler, [point]) for point in [(0.68, 0.5), (0.999, 0.5)])
        error = variance_error(sampler, np.flatnonzero(gaps < 0.03)[::3])
        check(across < 0.1 and far < 0.05 and error < 0.1, "a barrier is off")
        yield (
            f"A slanted barrier in {name}",
            "Correlation across it, at one length",
            f"{across:.4f}",
        )
        yield "", "Correlation far from it", f"{far:.3f}"
        yield "", "The same at the domain's boundary", f"{rim:.3f}"
        yield "", "Variance, also in and beside it", f"{error:.1%}"


def sphere():
    sampler, n = spde.Sampler(single(spde.Mesh.sphere(1, 5)), spde.Matern(0.3)), np.arange(1000)
    x, cells = sampler.hierarchy[0].centers, [0, 341, 1023, 7777]
    x = x / np.linalg.norm(x, axis=1, keepdims=True)
    terms = (2 * n + 1) / (1 + 0.3**2 * n * (n + 1)) ** 2
    error = np.abs(covariances(sampler, cells) - legval(x[cells] @ x.T, terms / terms.sum())).max()
    check(error < 0.03, f"the sphere is off by {error}")
    case = "A length of 0.3 radii on a sphere of 20,480 triangles"
    yield case, "Covariance, against the Legendre series", f"{error:.3f}"


def facies():
    shares = [0.15, 0.6, 0.25]
    for name, mesh in (
        ("32³ cubes", spde.Mesh.box((1, 1, 1), 32)),
        ("3,200 triangles", spde.Mesh.triangulated_box((1, 1), 40, jitter=0.3)),
    ):
        sampler = spde.Sampler(single(mesh), spde.Matern(0.04))
        rock = sampler.transformed(spde.transforms.facies(shares))
        found = sum(np.bincount(rock.sample(i).astype(int), mesh.volumes) for i in range(500)) / 500
        error = np.abs(found - shares).max()
        check(error < 0.01, f"the facies are off by {error}")
        yield f"Three facies on {name}", "Proportions over 500 samples", f"{error:.4f}"


def shared_noise():
    for name, mesh in (
        ("100² squares", spde.Mesh.box((1, 1), 100)),
        ("32³ cubes", spde.Mesh.box((1, 1, 1), 32)),
        ("3,200 triangles", spde.Mesh.triangulated_box((1, 1), 40, jitter=0.3)),
    ):
        first = spde.Sampler(single(mesh), spde.Matern(0.1))
        pair = [
            each.samples(range(20)) for each in (first, first.with_covariance(spde.Matern(0.12)))
        ]
        least = min(np.corrcoef(fields)[0, 1] for fields in zip(*pair, strict=True))
        check(least > 0.97, f"shared noise gives a correlation of {least}")
        yield f"Lengths 0.1 and 0.12 on {name}", "The least correlation of 20 pairs", f"{least:.3f}"


def shapes():
    """The largest errors on the unit square, cube or sphere, with the default ν."""
    parts = varying, barriers, sphere, facies, shared_noise
    table(["Field", "Measure", "Found"], (row for part in parts for row in part()))


def varying_mlmc():
    """The effective permeability of a meandering field on 64 × 32 cells; times of the processor."""
    covariance = spde.Matern(
        lambda x: (0.15 + 0.05 * x[:, :1]) * [2, 1],
        lambda x: 0.5 + x[:, 1],
        rotation=lambda x: np.arctan(np.cos(3 * x[:, 0])),
    )
    levels = spde.Hierarchy.refine(spde.Mesh.box((2, 1), (32, 16)), 2).coarsened("auto")
    flow = spde.Darcy(levels).effective_permeability

    def rows():
        results = []
        for seed, (name, method) in enumerate(
            [("MLMC", spde.mlmc.estimate), ("Plain Monte Carlo", spde.mlmc.monte_carlo)]
        ):
            begin = time.process_time()
            results.append(r := method(spde.Sampler(levels, covariance, seed), flow, rtol=0.01))
            yield (
                name,
                f"{r.mean:.4f} ± {r.standard_error:.4f}",
                f"{time.process_time() - begin:.0f} s",
            )
        gap, error = (
            results[0].mean - results[1].mean,
            np.hypot(*(r.standard_error for r in results)),
        )
        check(abs(gap) < 3 * error, f"the estimates differ by {gap / error:.1f} standard errors")

    table(["Method", "Estimate", "Time"], rows())


if __name__ == "__main__":
    shapes()
    varying_mlmc()
