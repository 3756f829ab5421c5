"""Hybridization: a mixed problem reduced, cell by cell, to pressures λ on the faces.

In a cell with outward unknowns u, total fluxes b, a source f and a reaction c,

    M u − b p + λ = 0,   bᵀu + c p = f.

With m = M⁻¹b, δ = bᵀm + c and A = M⁻¹ − m mᵀ/δ, this gives p = (f + mᵀλ)/δ and u = m f/δ − Aλ.
The outward fluxes cancel on every face, so (Σ A) λ = Σ m f/δ, which is positive definite. A face
with one cell and a free λ is thereby a wall.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse import csr_array

from ..hierarchy.local import LocalLevel
from ..mesh.box.submesh import unravel
from .space import FluxSpace


class Hybrid:
    """The local eliminations for a reaction of `shift` times the cells' volumes."""

    def __init__(self, space: FluxSpace, shift: float = 0.0) -> None:
        self.space = space
        mass = space.mass()
        self.blocks = np.empty_like(mass)
        """The local matrices A, flat."""
        self.pivots = np.empty(space.n_cells)
        """δ"""
        weights = np.empty(len(space.index))
        for cells, entries, places in space.batches():
            inverse = np.linalg.inv(mass[places])
            b = space.flux[space.index[entries]]
            m = np.einsum("cij,cj->ci", inverse, b)
            self.pivots[cells] = np.einsum("ci,ci->c", b, m) + shift * space.volumes[cells]
            weights[entries] = m / self.pivots[cells, None]
            inverse -= m[:, :, None] * weights[entries][:, None, :]
            # Symmetric to the bit, so that dropping zeros leaves a symmetric pattern.
            self.blocks[places] = (inverse + inverse.transpose(0, 2, 1)) / 2
        self.weights = weights
        """m/δ for each entry."""
        self.average = space.by_cell(weights)
        """Maps λ to mᵀλ/δ; its transpose maps f to the right-hand side."""


def assemble(
    space: FluxSpace, blocks: np.ndarray, kept: np.ndarray, signed: bool = False
) -> tuple[csr_array, csr_array]:
    """Sum local matrices over the unknowns `kept`, turned to the unknowns' directions if `signed`.

    Also returns the map from a factor for each cell's matrix to the values of the sum.
    """
    n = int(kept.sum())
    number = np.where(kept, np.cumsum(kept) - 1, -1)[space.index]
    keys = np.empty(len(blocks), np.int64)
    blocks = blocks.copy() if signed else blocks
    for _, entries, places in space.batches():
        i, j = number[entries][:, :, None], number[entries][:, None, :]
        keys[places] = np.where((i < 0) | (j < 0), -1, i * n + j)
        if signed:
            blocks[places] *= space.signs[entries][:, :, None] * space.signs[entries][:, None, :]
    used = np.flatnonzero((keys >= 0) & (blocks != 0))
    used = used[np.argsort(keys[used], kind="stable")]
    keys = keys[used]
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    index = np.int32 if len(blocks) < 2**31 else np.int64
    cells = np.repeat(np.arange(space.n_cells, dtype=index), space.lengths**2)[used]
    weigh = csr_array(
        (blocks[used], cells, np.r_[starts, len(used)].astype(index)),
        shape=(len(starts), space.n_cells),
    )
    keys = keys[starts]
    pattern = (keys % max(n, 1)).astype(index), np.searchsorted(keys, np.arange(n + 1) * n)
    values = weigh @ np.ones(space.n_cells)
    return csr_array((values, pattern[0], pattern[1].astype(index)), shape=(n, n)), weigh


def face_lattice(cells: LocalLevel, space: FluxSpace) -> np.ndarray | None:
    """On a grid, twice each face's place in units of cells, from which an order follows."""
    if cells.grid is None:
        return None
    d = cells.grid.dimension
    shape = [*(n + 1 for n in cells.grid.shape), d]
    # An outlet has no place, and needs none, as its pressure is given.
    *places, axis = unravel(
        (space.keys[:, 0] % np.uint64(math.prod(shape))).astype(np.int64), shape
    )
    return 2 * np.column_stack(places) + (axis[:, None] != np.arange(d))
