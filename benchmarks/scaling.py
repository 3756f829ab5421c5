"""Scaling with the ranks. `run.py` starts these itself; on a cluster, launch one at any size:

srun python benchmarks/scaling.py weak --dimension 3 --cells-per-rank 11000
srun python benchmarks/scaling.py strong --samples 2000,8000,80000
"""

import argparse
import json
import math
import os
import warnings

import problems
from harness import finish, isolated, median, peak_bytes, start, table, timed

import spdesampler as spde


def weak_run(d, cells_per_rank, solver, levels=3):
    """The paper's experiment: all ranks share each sample, with as many cells on each."""
    warnings.filterwarnings("ignore", "With embedding")
    comm = spde.parallel.world()
    size = (1400, 2400) if d == 2 else (3000, 9000, 930)
    width = (math.prod(size) / (cells_per_rank * comm.size)) ** (1 / d) * 2 ** (levels - 1)

    def sampler_on(cells, length):
        hierarchy = spde.Hierarchy.refine(spde.Mesh.box(size, cells), levels)
        return spde.Sampler(hierarchy, spde.Matern(length), 0, "none", solver)

    sampler_on([2] * d, max(size)).sample(0, levels - 1)  # loads the libraries
    idle = peak_bytes()
    sampler = sampler_on([max(1, round(length / width)) for length in size], max(100, width))
    rows = []
    for level in sampler.hierarchy:
        times = [max(comm.allgather(timed(sampler.sample, k, level)[0])) for k in range(4)]
        rows.append([level.n_cells, times[0], median(times[1:]), sampler.iterations(level)])
    used = max(comm.allgather(peak_bytes() - idle))
    return None if comm.rank else {"ranks": comm.size, "levels": rows, "used": used}


def strong_run(samples):
    sampler, darcy = problems.build(1, len(samples))
    quantity = darcy.effective_permeability
    alone = sampler.hierarchy.on(spde.parallel.SERIAL)
    setup = timed(lambda: [quantity(sampler.sample(0, level), level) for level in alone])[0]
    comm = sampler.hierarchy.comm
    comm.barrier()
    seconds, result = timed(lambda: spde.mlmc.estimate(sampler, quantity, samples=samples))
    times = {"ranks": comm.size, "setup": setup, "wall": seconds}
    return None if comm.rank else result.to_dict() | times


def weak():
    """Weak scaling of CG with ADS and AMS, up to this machine's cores."""
    counts = [2**k for k in range(int(math.log2(os.cpu_count())) + 1)]

    def rows():
        for d, cells in ((2, 200_000), (3, 40_000)):
            for ranks in counts:
                levels = isolated(weak_run, d, cells, "ads", ranks=ranks)["levels"]
                yield (
                    f"{d}D",
                    ranks,
                    *(f"{n:,} cells: {t:.3g} s, {k} steps" for n, _, t, k in levels),
                )

    table(["", "Ranks", "Level 0", "Level 1", "Level 2"], rows())


def memory():
    """One large sample by CG with ADS, alone and on 8 ranks."""
    one, eight = (isolated(weak_run, 3, 540_000 // n, "ads", 2, ranks=n) for n in (1, 8))
    table(
        ["Ranks", "Cells", "Largest rank's memory above idle", "Share", "Iterations"],
        [
            (
                r["ranks"],
                f"{r['levels'][0][0]:,}",
                f"{r['used'] / 1e9:.2f} GB",
                f"{r['used'] / one['used']:.0%}",
                r["levels"][0][3],
            )
            for r in (one, eight)
        ],
    )


def strong():
    """MLMC on all cores against as many independent processes, and a projection from it."""
    cores, share = os.cpu_count(), [12, 50, 600]
    rows, shares = [], []
    for _ in range(5):
        apart = [finish(job) for job in [start(strong_run, share) for _ in range(cores)]]
        together = isolated(strong_run, [cores * count for count in share], ranks=cores)
        alone, wall = cores / sum(1 / r["wall"] for r in apart), together["wall"]
        # Unlike the ratio of two runs, this does not change with the machine's speed.
        shares.append(together["core_seconds"] / cores / wall)
        rows.append((f"{alone:.1f} s", f"{wall:.1f} s", f"{alone / wall:.0%}", f"{shares[-1]:.0%}"))
    header = [f"{cores} independent processes", f"{cores} ranks", "Throughput"]
    table([*header, "Ranks' time in samples"], rows)

    # A run ends at most one fine sample after the average rank, in each of its rounds.
    levels, rounds = together["levels"], 8
    effort = sum(math.sqrt(n["variance"] * n["seconds_per_sample"]) for n in levels)
    work = (effort / (3e-4 * together["mean"])) ** 2 / median(shares)
    fixed = together["setup"] + rounds * levels[0]["seconds_per_sample"]
    table(
        ["Ranks", "Projected, not measured: SPE10 to a standard error of 0.03%"],
        [(f"{n:,}", f"{work / n + fixed:,.0f} s") for n in (cores, 512, 3072)],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", choices=["weak", "strong"])
    parser.add_argument("--dimension", type=int, choices=[2, 3], default=2)
    parser.add_argument("--cells-per-rank", type=int, default=460_000)
    parser.add_argument("--solver", default="ads")
    parser.add_argument("--samples", default="24,100,1200")
    options = parser.parse_args()
    if options.experiment == "weak":
        found = weak_run(options.dimension, options.cells_per_rank, options.solver)
    else:
        found = strong_run([int(count) for count in options.samples.split(",")])
    if found is not None:
        print(json.dumps(found))
