"""How many samples each term of a sum should have."""

from __future__ import annotations

import numpy as np


def cheapest_counts(
    variances: np.ndarray, costs: np.ndarray, counts: np.ndarray, error: float
) -> np.ndarray:
    """The cheapest counts, none below `counts`, that give the sum the standard `error`.

    They are proportional to √(variance / cost), but for the terms that have enough already.
    """
    counts = np.array(counts, float)
    if (variances / counts).sum() > error**2:
        # Aiming a little beyond the target saves a tail of very short rounds.
        variances = variances / (0.98 * max(error**2, 1e-24 * variances.max()))
        free = variances > 0
        while free.any():
            room = 1 - (variances / counts)[~free].sum()
            best = np.sqrt(variances / costs) * np.sqrt(variances * costs)[free].sum() / room
            if (best >= counts)[free].all():
                counts[free] = np.ceil(best[free])
                break
            free &= best >= counts
    return counts
