"""Where particles went, and how long they took."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np

from ...hierarchy import Level

MOVING, BOUNDARY, WELL, SINK, MAX_TIME, BARRIER, STAGNANT, LOOP = range(8)
FATES = ("moving", "boundary", "well", "sink", "max_time", "barrier", "stagnant", "loop")


@dataclass(frozen=True, eq=False, repr=False)
class Paths:
    """The paths of m particles, as `Darcy.paths` returns them. All ranks hold all of them.

    Attributes
    ----------
    level : Level
        The level that the flow was on.
    times : ndarray
        (m,) the travel times. A particle that never leaves has infinity, or `max_time`.
    fates : ndarray
        (m,) strings. A particle leaves at the "boundary", in a "well" or in a "sink" among the
        sources, or is still on its way at "max_time". It never leaves if it starts in a
        "barrier", comes to rest in "stagnant" water, or goes round in a "loop".
    wells : ndarray
        (m,) the place in `Darcy.wells` of the well that took each particle, or −1.
    ends : ndarray
        (m, d) where the paths end.
    lines : list of ndarray
        For each particle, points along its path, of shape (k, d).
    line_times : list of ndarray
        For each particle, the times at those points, of shape (k,).

    Examples
    --------
    >>> darcy = spde.Darcy(spde.Hierarchy.refine(spde.Mesh.box((1, 1), 4), levels=1))
    >>> darcy.paths(0, [(0.3, 0.2), (0.6, 0.9)])
    <Paths of 2 particles: 2 boundary>
    """

    level: Level
    times: np.ndarray
    fates: np.ndarray
    wells: np.ndarray
    ends: np.ndarray
    lines: list[np.ndarray]
    line_times: list[np.ndarray]

    def __repr__(self) -> str:
        counts = ", ".join(f"{n} {fate}" for fate, n in Counter(self.fates.tolist()).most_common())
        return f"<Paths of {len(self.times)} particle{'s' * (len(self.times) > 1)}: {counts}>"
