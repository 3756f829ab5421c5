"""Whole MLMC runs: the tuned path against the paper's, and against reference values."""

import json
import math
import os
import subprocess
import time

import numpy as np
import problems
from harness import HERE, ONE_THREAD, check, isolated, launcher, table, timed, use_cpu_time

import spdesampler as spde


def run(name, levels, solvers, beneath, target):
    sampler, darcy = problems.build(name, levels, solvers, beneath)
    seconds, result = timed(
        lambda: spde.mlmc.estimate(sampler, darcy.effective_permeability, **target)
    )
    return None if sampler.hierarchy.comm.rank else result.to_dict() | {"wall": seconds}


def example():
    """The SPE10 example with both solver settings, on the same samples."""
    script = [*launcher(0), HERE.parent / "examples" / "spe10_mlmc.py", "--json", "--no-plots"]
    results = {}
    for solver in ("auto", "paper"):
        command = [*script, "--samples", "5,20,200", "--solver", solver]
        seconds, output = timed(
            lambda c=command: subprocess.check_output(
                c, env=os.environ | ONE_THREAD, stderr=subprocess.DEVNULL
            )
        )
        results[solver] = seconds, json.loads(output)["mean"]
    check(abs(results["auto"][1] / results["paper"][1] - 1) < 1e-5, results)
    table(
        ["`--solver`", "Whole command", "Mean", "Lead"],
        [
            (
                name,
                f"{t:.1f} s",
                f"{mean:.7f}",
                f"**{results['paper'][0] / t:.1f}×**" * (name == "auto"),
            )
            for name, (t, mean) in results.items()
        ],
    )


ROWS = {
    "1": (1, 3, 0.002, [3, 6, 30]),
    "36": (36, 3, 0.002, [3, 6, 30]),
    "85": (85, 3, 0.002, [3, 6, 30]),
    "cube": ("cube", 4, 0.001, [4, 10, 30, 60]),
}
"""The problem, its levels, the relative standard error, and the samples that time the paper's."""


def ours(name, levels, relative, seed=0):
    use_cpu_time()
    began = time.process_time()
    sampler, darcy = problems.build(name, levels, beneath="auto", seed=seed)
    # Half of the mean square error goes to sampling.
    result = spde.mlmc.estimate(sampler, darcy.effective_permeability, rtol=relative * 2**0.5)
    return result.to_dict() | {"cpu": time.process_time() - began}


def terms(name, levels, solvers, counts):
    use_cpu_time()
    return run(name, levels, solvers, 0, {"samples": counts})


def paper(name, levels, pilot):
    """The paper's Σ √(V C), and the mean and its error by the paper's levels."""
    costs = isolated(terms, name, levels, problems.PAPER, pilot)
    # Both settings have the same samples, so the cheap one can give the variances.
    plain = isolated(terms, name, levels, problems.AUTO, [15 * count for count in pilot])
    pairs = zip(costs["levels"], plain["levels"], strict=True)
    return {
        "effort": sum(math.sqrt(a["seconds_per_sample"] * b["variance"]) for a, b in pairs),
        "mean": plain["mean"],
        "error": plain["standard_error"],
        "costs": [level["seconds_per_sample"] for level in costs["levels"]],
        "variances": [level["variance"] for level in plain["levels"]],
    }


def time_to_error(names=()):
    """The CPU time to a relative standard error."""

    def row(name, levels, relative, pilot):
        tuned, theirs = isolated(ours, name, levels, relative), paper(name, levels, pilot)
        mean, error = tuned["mean"], tuned["standard_error"]
        check(error <= 1.001 * relative * mean, "the target is missed")
        check(abs(mean - theirs["mean"]) < 4 * math.hypot(error, theirs["error"]), (mean, theirs))
        seconds = (theirs["effort"] / (relative * mean)) ** 2
        return (
            f"{problems.title(name)}, {levels} levels, {relative:.1%}",
            f"{mean:.4f} ± {error:.4f}",
            f"{tuned['cpu']:.1f} s",
            f"{seconds:,.0f} s",
            f"**{seconds / tuned['cpu']:.0f}×**",
        )

    header = ["Problem", "Estimate", "`auto`, measured", "`paper`, computed", "Lead"]
    table(header, (row(*ROWS[name]) for name in names or ROWS))


def expectations():
    """The expected effective permeability against independent Monte Carlo values."""

    def rows():
        cores = os.cpu_count()
        for name, levels, beneath, tuned, paper, references in [
            (1, 3, 1, [100, 400, 3000, 60000], [6, 24, 600], [(1.792, 4), (1.782, 4), (1.759, 3)]),
            ("cube", 3, 0, [1500, 6000, 20000], [80, 300, 1000], [(1.103, 2)]),
        ]:
            results = [
                isolated(run, name, levels, *case, {"samples": counts}, ranks=cores)["levels"]
                for case, counts in (
                    ((problems.AUTO, beneath), tuned),
                    ((problems.PAPER, 0), paper),
                )
            ]
            for finest, (value, thousandths) in enumerate(references):
                row = [f"{problems.title(name)}, {results[0][finest]['cells']:,} cells"]
                for terms in results:
                    mean = sum(term["mean"] for term in terms[finest:])
                    error = (
                        sum(term["variance"] / term["samples"] for term in terms[finest:]) ** 0.5
                    )
                    bound = 3 * np.hypot(error, thousandths / 1000) + 0.003 * value
                    check(abs(mean - value) < bound, f"{mean} for {value}")
                    row.append(f"{mean:.3f} ± {error:.3f}")
                yield (
                    *row,
                    f"{value} ± {thousandths / 1000}",
                    f"{results[0][finest]['variance']:.2g}",
                )

    table(["Finest level", "`auto`", "`paper`", "Reference", "Variance of Y"], rows())
