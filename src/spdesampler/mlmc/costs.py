"""What a sample costs: by a model that needs no clock, or as measured."""

from __future__ import annotations

import math

import numpy as np

from .storage import Run, Term

Costs = dict[int, float]
"""Of one solve, by depth."""

_OVERHEAD = 400
"""The fixed cost of a solve, in cells."""
_PILOT_COST, PILOT_RANGE = 1e6, (8, 100)


def cost(run: Run, term: Term, costs: Costs | None = None) -> float:
    """Of one sample: in cells by the model, or by `costs` where they are given."""

    def solve(depth: int) -> float:
        if costs is None:
            return run.cells[depth] + _OVERHEAD
        known = min(costs, key=lambda other: abs(other - depth))
        return costs[known] * (run.cells[depth] + _OVERHEAD) / (run.cells[known] + _OVERHEAD)

    return sum(map(solve, term.solved))


def pilot(run: Run, term: Term) -> int:
    return run.settings.pilot or int(np.clip(_PILOT_COST // cost(run, term), *PILOT_RANGE))


def enlist(run: Run, term: Term) -> None:
    """Plan the term's pilot, or all the samples that it has already."""
    if not term.paired:
        run.tables.reuse_pairs(term.depth)
    table = run.tables[term]
    held = table.extent if run.kind == "field" else table.complete
    run.plan.counts[term] = max(pilot(run, term), held, run.plan.counts.get(term, 0))


def typical_seconds(run: Run, term: Term) -> float | None:
    """The median core seconds of the term's samples without set-up, if there are any."""
    table = run.tables.get(term)
    if table is None or not table.warm.any():
        return None
    return max(float(np.median(table.seconds[table.warm])), 1e-9)


def solve_seconds(run: Run, terms: list[Term]) -> Costs:
    """Core seconds of one solve on the levels of `terms`, as far as they have been timed."""
    solves: Costs = {}
    for term in sorted(terms):
        if (time := typical_seconds(run, term)) is not None:
            beneath = solves.get(term.partner, 0) if term.paired else 0
            solves[term.depth] = max(time - beneath, time / 2)
    return solves


def rounded(seconds: Costs) -> Costs:
    """Relative costs in powers of two, so that most repetitions of a run still agree."""
    least = min(seconds.values())
    return {depth: 2.0 ** round(math.log2(time / least)) for depth, time in seconds.items()}
