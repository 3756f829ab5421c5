"""Are fields right, or is there a warning? Seeded random meshes and covariances, for accuracy.md.

The truth is found without the sampler's own estimate: a field's covariances by applying its
operator twice, and the exact ones by averaging the Matérn function over points in the cells.

  python benchmarks/accuracy.py --cases 300
"""

import argparse
import functools
import itertools
import time
import warnings
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import gamma, kv
from scipy.stats import qmc

import spdesampler as spde

VARIANCE, DIFFERENCE = 0.05, 0.25
"""The errors beyond which a field is wrong."""


class Case(NamedTuple):
    name: str
    hierarchy: spde.Hierarchy
    covariance: spde.Matern
    option: str


class Outcome(NamedTuple):
    route: str
    warned: bool
    variance: float
    """The largest true error of a variance."""
    difference: float
    """The same for the standard deviation of the difference between neighbours."""
    stated: float
    """The sampler's own figure for `variance`."""
    seconds: float
    """Of processor time, to build the sampler."""


def random_case(seed, dimensions=(2, 2, 2, 3)):
    rng = np.random.default_rng(seed)

    def between(low, high, chance=1.0):
        value = np.exp(rng.uniform(np.log(low), np.log(high)))
        return value if rng.random() < chance else low

    d = int(rng.choice(dimensions))
    kind = rng.choice(["box", "hexahedra", "simplices", "simplices"])
    option = rng.choice(["supplied", "own", "mesh", "none", "kl"], p=[0.45, 0.3, 0.1, 0.05, 0.1])
    n = int(rng.integers(5, 13) if d == 2 else rng.integers(2, 5))
    aspect, grading = between(1, 100, 0.6), between(1, 1000, 0.5 * (kind != "box"))
    shape = aspect ** -rng.permutation([0.0, 1.0, rng.random()][:d])
    # The covariance is isotropic, as flat as the cells, or flat in a way of its own.
    lengths = [np.ones(d), shape, between(1, 100) ** -rng.permutation([0.0, 1.0, 0.5][:d])]
    rotation = rng.uniform(0, np.pi) if d == 2 else Rotation.random(None, rng).as_matrix()
    covariance = spde.Matern(
        lengths[rng.integers(3)],
        between(0.1, 10),
        between(0.25, 3),
        rotation=rotation if rng.random() < 0.5 else None,
    )
    metric = covariance.metric(d)
    widest = shape * between(0.03, 1.2) / np.abs(metric * shape).sum(axis=1).max()
    padding = rng.uniform(1.5, 5) * np.linalg.norm(np.linalg.inv(metric), axis=1)
    padding *= option in ("own", "mesh")
    if kind == "box":
        # A box's padding has cells like its own, so keep their number bearable.
        padding = np.minimum(padding, widest * (100 if d == 2 else 10))
        mesh = spde.Mesh.box(n * widest, n, padding)
    else:
        focus = rng.choice([0, 0.5, 1], d)
        distance = np.abs(np.linspace(0, 1, n) - focus[:, None])
        distance -= distance.min(axis=1, keepdims=True)
        widths = widest[:, None] * grading ** (
            distance / (distance.max(axis=1)[:, None] + 1e-12) - 1
        )
        mesh = lattice(widths, padding, kind == "simplices", rng.choice([0, 0.3]), rng)
    levels = int(rng.integers(1, 4 if d == 2 else 3)) if option != "kl" else 1
    levels = levels if mesh.n_total * 2 ** (d * (levels - 1)) < 8000 else 1
    name = f"{d}D {kind}, aspect {aspect:.0f}, grading {grading:.0f}, nu {covariance.nu:.2f}"
    return Case(name, spde.Hierarchy.refine(mesh, levels), covariance, str(option))


def lattice(widths, padding, simplices, jitter, rng):
    """A mesh with these widths of cells along each axis, and an embedding of growing cells."""
    d, edges, inner = len(widths), [], []
    for row, width in zip(widths, padding, strict=True):
        count = (12 if d == 2 else 3) * (width > 0)
        low, high = (
            np.geomspace(min(w, width / count), width, count) if count else [] for w in row[[0, -1]]
        )
        edges.append(np.r_[-np.flip(low), 0, np.cumsum(row), row.sum() + np.array(high)])
        inner.append((count, count + len(row)))
    shape = [len(e) for e in edges]
    index = np.indices(shape).reshape(d, -1).T
    vertices = np.column_stack([e[i] for e, i in zip(edges, index.T, strict=True)])
    for axis, (e, i) in enumerate(zip(edges, index.T, strict=True)):
        room = np.minimum(np.diff(e, prepend=e[0]), np.diff(e, append=e[-1]))
        vertices[:, axis] += jitter * room[i] * rng.uniform(-0.5, 0.5, len(i))
    first = np.flatnonzero((index < np.array(shape) - 1).all(axis=1))
    low, high = np.transpose(inner)
    attributes = 2 - ((index[first] >= low) & (index[first] < high)).all(axis=1)
    steps = np.cumprod([1, *shape[:0:-1]])[::-1]
    ring = np.array([0, steps[0], steps[0] + steps[1], steps[1]])
    patterns = [ring if d == 2 else np.r_[ring, ring + steps[-1]]]
    if simplices:
        patterns = [np.cumsum([0, *order]) for order in itertools.permutations(steps)]
    cells = np.vstack([first[:, None] + pattern for pattern in patterns])
    attributes = np.tile(attributes, len(patterns))
    return spde.Mesh.from_arrays(vertices, cells, attributes=attributes, domain=1)


@functools.cache
def unit_points(d, power):
    return qmc.Sobol(2 * d, seed=0).random_base2(power).reshape(-1, 2, d).swapaxes(0, 1)


@functools.lru_cache(1)
def variogram_table(nu):
    """log(1 − correlation) as a function of log r, which is far quicker than Bessel's."""
    r = np.geomspace(1e-12, 500, 4000)
    values = 1 - r**nu * kv(nu, r) / (2 ** (nu - 1) * gamma(nu))
    # Where rounding has taken the digits, the table continues the power law.
    kept = values > 1e-9
    x, y = np.log(r[kept]), np.log(values[kept])
    slope = (y[20] - y[0]) / (x[20] - x[0])
    return functools.partial(np.interp, xp=np.r_[x[0] - 40, x], fp=np.r_[y[0] - 40 * slope, y])


def points_in(corners, unit):
    """Points of a simplex, quadrilateral or hexahedron, and their weights, from the unit cube."""
    d = corners.shape[1]
    if len(corners) == d + 1:
        shares = np.diff(np.sort(unit, axis=1), axis=1, prepend=0, append=1)
        return shares @ corners, np.ones(len(unit))
    ring = [(0, 0), (1, 0), (1, 1), (0, 1)]
    bits = np.array(ring if d == 2 else [(*xy, z) for z in (0, 1) for xy in ring])
    factors = np.where(bits, unit[:, None], 1 - unit[:, None])
    slopes = [np.delete(factors, a, 2).prod(axis=2) * (2 * bits[:, a] - 1) for a in range(d)]
    volumes = np.abs(np.linalg.det(np.stack([s @ corners for s in slopes], axis=1)))
    return factors.prod(axis=2) @ corners, volumes


def exact_pair(first, second, nu, power=12):
    """The variances of a unit Matérn field's averages over two cells, and of their difference."""
    unit = unit_points(first.shape[1], power)
    a, b = ([points_in(cell - first[0], u) for u in unit] for cell in (first, second))

    def variogram(one, other):
        r = np.maximum(np.linalg.norm(one[0] - other[0], axis=1), 1e-12)
        return np.average(np.exp(variogram_table(nu)(np.log(r))), weights=one[1] * other[1])

    within = np.array([variogram(*a), variogram(*b)])
    difference = variogram(a[0], b[1]) + variogram(b[0], a[1]) - within.sum()
    # A small variance, or the difference of two thin cells, is what remains of larger terms.
    if power == 12 and (within.max() > 0.7 or difference < 0.02 * within.sum()):
        return exact_pair(first, second, nu, 16)
    return (*(1 - within), difference)


def true_errors(sampler, work=5e6, pairs=4):
    """The largest errors of variances and of differences, on as many cells as `work` allows."""
    level, covariance = sampler.hierarchy[0], sampler.covariance
    vertices, cells, _, _ = level.outline()
    corners = vertices[cells] @ covariance.metric(level.dimension).T
    rng, nu = np.random.default_rng(0), covariance.smoothness(level.dimension)
    cost = sampler.noise_size() * (20 if "hybridized" in sampler.describe() else 1)
    count = int(np.clip(work / cost, 8, 300))
    chosen = np.r_[level.volumes.argmin(), level.volumes.argmax(), rng.permutation(level.size)]
    chosen = np.array(list(dict.fromkeys(chosen[:count].tolist())))

    def covariances(some):
        rows = (np.arange(level.size) == np.array(some)[:, None]).astype(float)
        return sampler._times_covariance(rows, level)[:, some] / covariance.variance

    batches = np.array_split(chosen, min(len(chosen), 1 + count * sampler.noise_size() // 2**22))
    found = np.concatenate([covariances(batch).diagonal() for batch in batches])
    # A rough value for all these cells, and then a careful one for the worst of them.
    rough = [exact_pair(corners[c], corners[c], nu, 8)[0] for c in chosen]
    worst = np.argsort(-np.abs(found / np.maximum(rough, 1e-9) - 1))[:pairs]
    variance = difference = 0.0
    for place in dict.fromkeys([0, 1, *worst]):
        cell = chosen[place]
        shared = np.isin(cells, cells[cell]).sum(axis=1)
        shared[cell] = 0
        around = np.flatnonzero(shared == shared.max())
        gaps = np.linalg.norm(corners[around].mean(axis=1) - corners[cell].mean(axis=0), axis=1)
        other = around[gaps.argmin()]
        exact, ours = (
            exact_pair(corners[cell], corners[other], nu),
            covariances([cell, other]),
        )
        variance = max(variance, *np.abs(ours.diagonal() / exact[:2] - 1))
        if exact[2] > 1e-11:
            difference = max(
                difference, abs(np.sqrt(max(ours @ [1, -1] @ [1, -1], 0) / exact[2]) - 1)
            )
    return variance, difference


def run(case, **effort):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", spde.AccuracyWarning)
        start = time.process_time()
        if case.option == "kl":
            terms = max(1, int(case.hierarchy[0].n_cells * 4 ** -(case.covariance.nu % 0.1 * 20)))
            sampler = spde.KarhunenLoeve(case.hierarchy, case.covariance, terms=terms)
            route = "Karhunen–Loève"
        else:
            embedding = "auto" if case.option in ("supplied", "own") else case.option
            sampler = spde.Sampler(case.hierarchy, case.covariance, embedding=embedding)
        seconds = time.process_time() - start
    if case.option != "kl":
        route = sampler.describe().split(" cells with ")[1].split(";")[0]
    warned = any(issubclass(w.category, spde.AccuracyWarning) for w in caught)
    stated = abs(sampler.accuracy().variance)
    return Outcome(route, warned, *true_errors(sampler, **effort), stated, seconds)


def classify(outcome):
    wrong = outcome.variance > VARIANCE or outcome.difference > DIFFERENCE
    if outcome.warned:
        return "wrong, warned" if wrong else "false alarm"
    return "missed" if wrong else "right, silent"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=300)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--verbose", action="store_true", help="print every case")
    options = parser.parse_args()
    routes = defaultdict(list)
    for seed in range(options.first, options.first + options.cases):
        case = random_case(seed)
        outcome = run(case)
        routes[outcome.route].append(outcome)
        if options.verbose or classify(outcome) in ("missed", "false alarm"):
            print(
                f"{seed}: {classify(outcome)}; {case.name}; {outcome.route}; variance "
                f"{outcome.variance:.1%} (stated {outcome.stated:.1%}), difference "
                f"{outcome.difference:.0%}; {outcome.seconds:.2f} s",
                flush=True,
            )
    columns = "right, silent", "wrong, warned", "false alarm", "missed"
    print(f"\n| Route | {' | '.join(columns)} | worst silent variance |\n{'|---' * 6}|")
    everything = [outcome for outcomes in routes.values() for outcome in outcomes]
    for route, outcomes in [*sorted(routes.items()), ("all", everything)]:
        counts = Counter(map(classify, outcomes))
        silent = [outcome.variance for outcome in outcomes if not outcome.warned]
        cells = [route, *(str(counts[c]) for c in columns), f"{max(silent):.1%}" if silent else ""]
        print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
