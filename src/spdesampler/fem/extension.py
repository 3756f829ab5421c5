"""The compiled kernel of AMGe: the local mixed problem of every agglomerate."""

from __future__ import annotations

import numpy as np
from numba import njit


@njit(cache=True)
def extend(
    volumes: np.ndarray,
    offsets: np.ndarray,
    index: np.ndarray,
    signs: np.ndarray,
    flux: np.ndarray,
    block_offsets: np.ndarray,
    mass: np.ndarray,
    moments: np.ndarray,
    order: np.ndarray,
    members: np.ndarray,
    coarse_offsets: np.ndarray,
    column: np.ndarray,
    trace: np.ndarray,
    rows: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Extend traces; return the coarse local matrices and moments, and the prolongator's values.

    Agglomerate a has the cells `order[members[a]:members[a + 1]]`. A fine entry on its boundary
    has the values `trace[index[entry]]` in its basis functions from `column[entry]` on; inside,
    `column` is −1. The unknowns u inside solve, with cell volumes w,

        M u + Bᵀ p = −M u_trace,   B u + w μ = −B u_trace,   wᵀ p = 0.

    The prolongator's row for an entry goes to `rows[entry]`, unless `rows` is all zero.
    """
    total = 0
    for a in range(len(members) - 1):
        total += (coarse_offsets[a + 1] - coarse_offsets[a]) ** 2
    coarse_mass = np.zeros(total)
    coarse_moments = np.zeros((coarse_offsets[-1], moments.shape[1]))
    values = np.zeros(rows[-1])
    slot = np.full(len(flux), -1)
    written = 0
    for a in range(len(members) - 1):
        cells = order[members[a] : members[a + 1]]
        k = coarse_offsets[a + 1] - coarse_offsets[a]
        inner, entries, volume = 0, 0, 0.0
        for c in cells:
            volume += volumes[c]
            entries += offsets[c + 1] - offsets[c]
            for e in range(offsets[c], offsets[c + 1]):
                if column[e] < 0 and slot[index[e]] < 0:
                    slot[index[e]] = inner
                    inner += 1
        n = inner + len(cells) + 1
        system, right = np.zeros((n, n)), np.zeros((n, k))
        basis = np.zeros((entries, k))
        row = 0
        for number, c in enumerate(cells):
            start, m, p = offsets[c], offsets[c + 1] - offsets[c], inner + number
            system[p, n - 1] = system[n - 1, p] = volumes[c] / volume
            for j in range(m):
                unknown, sign, first = index[start + j], signs[start + j], column[start + j]
                width = min(trace.shape[1], k - first) if first >= 0 else 0
                for t in range(width):
                    basis[row + j, first + t] = trace[unknown, t]
                    right[p, first + t] -= flux[unknown] * trace[unknown, t]
                if first < 0:
                    system[p, slot[unknown]] = system[slot[unknown], p] = sign * flux[unknown]
                for i in range(m):
                    if column[start + i] < 0:
                        value = signs[start + i] * mass[block_offsets[c] + i * m + j]
                        equation = slot[index[start + i]]
                        if first < 0:
                            system[equation, slot[unknown]] += value * sign
                        for t in range(width):
                            right[equation, first + t] -= value * trace[unknown, t]
            row += m
        # Pivoting needs the two kinds of equation on one scale, whatever the units of k.
        largest = 0.0
        for i in range(inner):
            largest = max(largest, system[i, i])
        for i in range(inner):
            for j in range(inner):
                system[i, j] /= largest
            for j in range(k):
                right[i, j] /= largest
        solution = np.linalg.solve(system, right)

        weighted = np.zeros((entries, k))
        row = 0
        for c in cells:
            start, m = offsets[c], offsets[c + 1] - offsets[c]
            for j in range(m):
                e = start + j
                for t in range(k):
                    if column[e] < 0:
                        basis[row + j, t] = signs[e] * solution[slot[index[e]], t]
                    for axis in range(moments.shape[1]):
                        coarse_moments[coarse_offsets[a] + t, axis] += (
                            basis[row + j, t] * moments[e, axis]
                        )
                    if len(values):
                        values[rows[e] + t] = basis[row + j, t]
                for i in range(m):
                    value = mass[block_offsets[c] + i * m + j]
                    for t in range(k):
                        weighted[row + i, t] += value * basis[row + j, t]
            row += m
        energy = basis.T @ weighted
        for i in range(k):
            for j in range(k):
                coarse_mass[written + i * k + j] = (energy[i, j] + energy[j, i]) / 2
        written += k * k
    return coarse_mass, coarse_moments, values
