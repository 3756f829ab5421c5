"""The sums of a whole field, as the terms of an estimate."""

from __future__ import annotations

import numpy as np

from .statistics import FINE, Ratio, Sums, unseen_share
from .storage import Run, Term


class Maps:
    """Of a field there are only sums. They still show if it is constant, or only 0 and 1.

    A posterior's are linearized by its `ratio`. That differs from cell to cell of the finest
    level, so all their terms are put on those cells.
    """

    def __init__(
        self, run: Run, sums: dict[Term, Sums], terms: list[Term], ratio: Ratio | None
    ) -> None:
        self.events = all(map(_are_events, sums.values()))
        if ratio is not None:
            sums = {t: _on(s, ancestors(run, terms[0].depth, t.depth)) for t, s in sums.items()}
            value = ratio.of_maps([sums[term] for term in terms])
            sums = {t: ratio.linearized_maps(s, value, t.paired) for t, s in sums.items()}
        self.sums = sums
        varied = any(each.squares[FINE].any() for each in sums.values())
        self.all_equal = not varied and any(each.count > 1 for each in sums.values())
        size = max(float(np.abs(each.mean[FINE]).max()) for each in sums.values())
        self.jump = 1.0 if self.events else size * self.all_equal
        self.unseen = {
            term: np.full(each.mean.shape[1], unseen_share(each.count) * self.jump**2)
            for term, each in sums.items()
        }


def ancestors(run: Run, fine: int, coarse: int) -> np.ndarray:
    """For each cell at the depth `fine`, the one at `coarse` that holds it."""
    cells = np.arange(run.cells[fine])
    for depth in range(fine, coarse, -1):
        cells = run.parents[depth][cells]
    return cells


def _on(sums: Sums, cells: np.ndarray) -> Sums:
    return Sums.unpacked(sums.count, sums.packed()[:, :, np.r_[cells, -1]])


def _are_events(sums: Sums) -> bool:
    """Whether all values are 0 or 1. Then Q² = Q, and with weights (w Q)² = w Q · w."""
    mean, spread = sums.mean[FINE], sums.squares[FINE] / sums.count
    same = mean * (1 - mean)
    if sums.cross is not None:
        spread, same = spread + mean**2, sums.cross[FINE] / sums.count + mean * mean[-1]
    return np.allclose(spread, same, rtol=1e-9, atol=1e-100)
