"""A lattice's hat functions on the faces of a mesh, and their adaptation to the permeability.

A box has 2^d hats. Each has the *slot* that the parities of its vertex's indices spell, so a hat
has the same slot in all boxes. Values are (entries, 2^d): a cell that juts out of its box continues
that box's polynomials, so that it couples no more unknowns than any other.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numba import njit

from ..hierarchy.lattice import Lattice
from ..mesh.box.submesh import ravel
from ..parallel import Comm
from ..parallel.exchange import Numbering, Route
from .hybrid import Hybrid
from .space import FluxSpace

_STEPS = 20
"""Of the conjugate gradients that bend the hats. On SPE10, more gain nothing."""


def vertices(lattice: Lattice, boxes: np.ndarray) -> np.ndarray:
    """(n, 2^d) for each of `boxes` (n, d), the number of the vertex in each slot, x fastest."""
    d = boxes.shape[1]
    bits = np.arange(2**d)[:, None] >> np.arange(d) & 1
    corners = boxes[:, None] + (bits ^ boxes[:, None] & 1)
    return ravel(list(corners.reshape(-1, d).T), [n + 1 for n in lattice.shape]).reshape(-1, 2**d)


def multilinear(lattice: Lattice, boxes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(e, 2^d) the hats of `boxes` (e, d) at `points` (e, d)."""
    hats = np.ones((2 ** len(lattice.edges), len(points)))
    for axis, (edges, box, x) in enumerate(zip(lattice.edges, boxes.T, points.T, strict=True)):
        odd = box & 1
        even_edge, odd_edge = edges[box + odd], edges[box + 1 - odd]
        t, done = (x - even_edge) / (odd_edge - even_edge), 2**axis
        hats[done : 2 * done] = hats[:done] * t
        hats[:done] *= 1 - t
    return np.ascontiguousarray(hats.T)


def bend(hats: np.ndarray, names: np.ndarray, free: np.ndarray, hybrid: Hybrid, comm: Comm) -> None:
    """Lower the hats' total energy, keeping their supports and their sum (Mandel et al. 1999).

    They then are flat along a channel, and steep where the rock is tight. `names` (e, 2^d) has the
    hats' vertices, and `free` (f,) the faces on which they may change. Collective.
    """
    space = hybrid.space
    index, local = space.index.astype(np.int64), (space.offsets.astype(np.int64), hybrid.blocks)
    total, collect = _sum_over_ranks(space, comm), abs(space.to_entries()).T.tocsr()
    names = names.astype(float)
    sides, first, second = (total(collect @ v) for v in (np.ones(len(index)), names, names**2))
    # A hat may change on a face only if the cells on all its sides have that hat.
    allowed = 1.0 * ((sides[:, None] * second == first**2) & free[:, None])
    shares = allowed / np.maximum(allowed.sum(axis=1, keepdims=True), 1)
    diagonal = total(collect @ hybrid.blocks[space.diagonal_places()])
    inverse = (1 / np.where(diagonal > 0, diagonal, np.inf))[:, None]
    once = 1 / total(np.ones(len(free)))

    def pushed(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        sums = total(_push(*local, index, values, rows, len(free)))
        sums -= np.einsum("fs,fs->f", sums, shares)[:, None]
        return np.multiply(sums, allowed, out=sums)

    def dot(a: np.ndarray, b: np.ndarray) -> float:
        return comm.allreduce(float(np.einsum("fs,fs->f", a, b) @ once))

    residual = -pushed(hats, np.arange(len(index)))
    change, direction = np.zeros_like(residual), residual * inverse
    initial = size = dot(residual, direction)
    for _ in range(_STEPS):
        image = pushed(direction, index)
        if size <= 1e-12 * initial or (curvature := dot(direction, image)) <= 0:
            break
        change += size / curvature * direction
        residual -= size / curvature * image
        scaled = residual * inverse
        previous, size = size, dot(residual, scaled)
        direction = scaled + size / previous * direction
    hats += change[index]


def _sum_over_ranks(space: FluxSpace, comm: Comm) -> Callable[[np.ndarray], np.ndarray]:
    if comm.size == 1:
        return lambda values: values
    numbering = Numbering(comm, space.keys)
    route = Route.to_ranges(comm, numbering.starts, numbering.numbers)
    return lambda values: route.fetch(route.add(values))


@njit(cache=True, fastmath={"contract"})
def _push(
    offsets: np.ndarray,
    blocks: np.ndarray,
    index: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
    faces: int,
) -> np.ndarray:
    """Σ A λ over the cells, where each entry has the row `rows[entry]` of `values`."""
    sums, at = np.zeros((faces, values.shape[1])), 0
    for c in range(len(offsets) - 1):
        for e in range(offsets[c], offsets[c + 1]):
            face = np.uint64(index[e])
            for other in range(offsets[c], offsets[c + 1]):
                weight, row = blocks[at], np.uint64(rows[other])
                for slot in range(values.shape[1]):
                    sums[face, slot] += weight * values[row, slot]
                at += 1
    return sums
