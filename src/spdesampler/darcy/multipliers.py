"""Transmissibility multipliers, as thin membranes on the faces of cells.

A multiplier m < 1 adds (1/m − 1) times the two-point resistance from each cell's centre to the
face. As a resistance times an area, that belongs to the user's mesh, and stays the same when the
cells are refined. A multiplier above 1 raises the cell's permeability along that axis instead,
and membranes then make up for it on the cell's other side.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .. import checks
from ..errors import InputError
from ..fem.mimetic import half_resistances
from ..mesh import Mesh

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_SEALED = 1e-9
"""The multiplier that stands for 0."""


def checked(mesh: Mesh, multipliers: ArrayLike | None) -> np.ndarray | None:
    """(n, 2d), or None if they are all 1."""
    if multipliers is None:
        return None
    values, shape = checks.finite("multipliers", multipliers), (mesh.n_cells, 2 * mesh.dimension)
    if mesh.grid is None and mesh.cartesian is None:
        raise InputError(
            "multipliers need the sides I−, I+, … of a corner-point grid, a DIS grid or a box."
        )
    if values.shape != shape or (values < 0).any():
        raise InputError(
            f"multipliers must have shape {shape}, with a value of at least 0 for each cell's "
            f"sides I−, I+, J−, …; these have shape {values.shape} and go down to {values.min():g}."
        )
    return None if (values == 1).all() else values.copy()


def apply(
    mesh: Mesh, resistance: np.ndarray, multipliers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cells' new resistance, and the membranes (n_total, 2d), by `Submesh.root_sides`."""
    part, width = mesh.part(), multipliers.shape[1]
    faces, sides = part.faces, part.root_sides()
    cells = np.repeat(np.arange(mesh.n_total), np.diff(faces.offsets))
    logical = mesh.logical_sides[sides]
    own = np.ones((mesh.n_total, width))
    own[mesh.inside] = multipliers
    # Both cells have a say at a face. As in a simulator, nothing is multiplied on the boundary.
    product = np.exp(np.bincount(faces.index, np.log(np.maximum(own[cells, logical], _SEALED))))
    between = ((np.bincount(faces.index) == 2) & (faces.labels == 0))[faces.index]
    normals, arms = part.entry_geometry()
    areas = np.linalg.norm(normals, axis=1)

    def mean_by_side(values: np.ndarray, weights: np.ndarray, otherwise: float) -> np.ndarray:
        sums, total = (
            np.bincount(cells * width + logical, w, own.size) for w in (values * weights, weights)
        )
        means = np.divide(sums, total, out=np.full(own.size, otherwise), where=total > 0)
        return means.reshape(own.shape)

    factors = mean_by_side(np.maximum(product, _SEALED)[faces.index], areas * between, 1.0)
    if (gain := np.maximum(factors.reshape(len(own), -1, 2).max(axis=2), 1)).max() > 1:
        if resistance.ndim == 3:
            raise InputError("multipliers above 1 need a permeability of shape (n,) or (n, d).")
        resistance, factors = resistance / gain, factors / np.repeat(gain, 2, axis=1)
    # The arm to a side's centre, not to the pieces into which a fault cuts it.
    arms = np.dstack([mean_by_side(arm, areas, 0.0) for arm in arms.T])
    units = np.dstack([mean_by_side(n / np.maximum(areas, 1e-300), areas, 0.0) for n in normals.T])
    if resistance.ndim == 2:
        heights = np.maximum(np.abs((units * arms).sum(axis=2)), 1e-300)
        halves = np.repeat(resistance, 2, axis=1) * (arms**2).sum(axis=2) / heights
    else:
        halves = half_resistances(units, arms, resistance[:, None])
    return resistance, ((1 / factors - 1) * halves)[:, mesh.logical_sides]
