"""A user's permeability, as the resistance that the mass matrices need."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .. import checks
from ..errors import InputError
from ..mesh import Mesh

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_FLOOR = 1e-9
"""A direction that does not conduct gets this share of the cell's best one, as 1/k is needed."""

_BLOCKED = 1e3
"""Blocks beneath a box average over barriers, as cells of this times the greatest resistance."""

_ROUNDING = 1e-5
"""Tensors from files with six digits are symmetric and semi-definite only to this share."""


class Permeability:
    """`values` for the cells of the domain: a number, or of shape (n,), (n, d) or (n, d, d)."""

    def __init__(self, mesh: Mesh, values: ArrayLike) -> None:
        self._mesh = mesh
        self.values = k = _checked(mesh, values)
        conducts = k.reshape(len(k), -1).any(axis=1)
        if not conducts.any():
            raise InputError("permeability is 0 everywhere, but must be positive and finite.")
        self.barriers = not conducts.all()
        """Whether any cell of the domain is closed."""
        self.open = np.array(mesh.inside) if mesh.has_embedding or self.barriers else None
        """Which of all cells conduct; None if they all do."""
        if self.open is not None:
            self.open[mesh.inside] = conducts
        self.uniform = float(k.flat[0]) if k.ndim < 3 and k.min() == k.max() else None
        """The value, if it is the same in all cells and directions."""

    def resistance(self) -> np.ndarray:
        """1/k for all cells, embedding included: (n_total, d) or (n_total, d, d)."""
        mesh, k, d = self._mesh, self.values, self._mesh.dimension
        if self.barriers:
            k = k[k.reshape(len(k), -1).any(axis=1)]
        if k.ndim == 3:
            principal, axes = np.linalg.eigh(k)
            inverse = np.einsum("nai,ni,nbi->nab", axes, _inverse(principal), axes)
        else:
            inverse = np.broadcast_to(_inverse(k.reshape(len(k), -1)), (len(k), d))
        if self.open is None:
            return inverse
        result = np.empty((mesh.n_total, *inverse.shape[1:]))
        result[:] = np.eye(d) if k.ndim == 3 else 1
        if self.barriers:
            result[mesh.inside] *= _BLOCKED * inverse.max()
        result[self.open] = inverse
        return result

    def follows_turned_cells(self) -> bool:
        """Whether the values are along grid lines that are not x, y and z, and that matters."""
        if self.values.ndim != 2 or self._mesh.cartesian is None:
            return False
        along_lines = self.resistance()
        tensors = self._mesh.part().tensors(along_lines)
        change = np.abs(tensors - along_lines[:, :, None] * np.eye(3)).max(axis=(1, 2))
        return bool((change > 1e-9 * along_lines.min(axis=1)).any())


def _inverse(k: np.ndarray) -> np.ndarray:
    if k.min() > 0:
        return 1 / k
    return 1 / np.where(k > 0, k, _FLOOR * k.max(axis=1, keepdims=True))


def _checked(mesh: Mesh, values: ArrayLike) -> np.ndarray:
    k, d = checks.finite("permeability", values), mesh.dimension
    if k.ndim == 0:
        k = np.broadcast_to(k, mesh.n_cells)
    elif k.shape[1:] in ((), (d,), (d, d)) and len(k) in (mesh.n_cells, mesh.n_total):
        k = k.copy() if len(k) == mesh.n_cells else k[mesh.inside]
    else:
        n = mesh.n_cells
        raise InputError(
            f"permeability has shape {k.shape}, but must be a number or have shape ({n},) or "
            f"({n}, {d}) or ({n}, {d}, {d}): a row for each cell of the mesh as it was given, "
            "before refinement, on every rank."
        )
    if k.ndim == 3:
        return _checked_tensors(k)
    if (wrong := np.flatnonzero((k < 0).reshape(len(k), -1).any(axis=1))).size:
        raise InputError(
            f"permeability must be positive and finite, or 0 for a barrier, but cell {wrong[0]} "
            f"has {k[wrong[0]]}. If these are logarithms, pass their exponentials."
        )
    return k


def _checked_tensors(k: np.ndarray) -> np.ndarray:
    size = np.abs(k).max(axis=(1, 2))
    lopsided = np.abs(k - k.transpose(0, 2, 1)).max(axis=(1, 2)) > _ROUNDING * size
    k = (k + k.transpose(0, 2, 1)) / 2
    principal, axes = np.linalg.eigh(k)
    for wrong, wanted in (
        (lopsided, "be symmetric"),
        (principal[:, 0] < -_ROUNDING * size, "have no negative eigenvalue"),
    ):
        if wrong.any():
            raise InputError(
                f"A permeability tensor must {wanted}, unlike that of cell {wrong.argmax()}. "
                "Check the order of its components."
            )
    # The zero eigenvalue of a turned tensor comes out as a rounding error of either sign.
    flat = (principal[:, 0] < _FLOOR * size) & (size > 0)
    floored = np.maximum(principal[flat], _FLOOR * size[flat, None])
    k[flat] = np.einsum("nai,ni,nbi->nab", axes[flat], floored, axes[flat])
    return k
