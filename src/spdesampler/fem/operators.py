"""The matrices of a level, for models that users build themselves."""

from __future__ import annotations

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array, diags_array

from ..errors import InputError
from ..hierarchy import Hierarchy, Level
from .family import FluxSpaceFamily

_SPACES: WeakKeyDictionary[Hierarchy, FluxSpaceFamily] = WeakKeyDictionary()
"""Coarse spaces take a while to build, and each level's builds on the last."""


@dataclass(frozen=True)
class Matrices:
    """The mixed finite element matrices of n cells with f flux unknowns.

    On the cells of a mesh there is one unknown for each face: the volume per time that crosses it
    in the face's own direction. A face between two agglomerates may have a few more, which shift
    flux within the face and add nothing to its total.

    Attributes
    ----------
    M : scipy.sparse.csr_array
        (f, f) the mass matrix of the fluxes, for a permeability of 1.
    B : scipy.sparse.csr_array
        (n, f) the divergence: `B @ flux` is each cell's net outflow.
    W : scipy.sparse.csr_array
        (n, n) the cells' volumes, on the diagonal.
    labels : ndarray
        (f,) positive on the boundary of the domain, where they are those of `Mesh.side`.
    keys : ndarray
        (f, w) rows that name the unknowns. Ranks that share a face have the same row for it, and
        the same direction; each has its own cells' part of `M`.
    """

    M: csr_array
    B: csr_array
    W: csr_array
    labels: np.ndarray
    keys: np.ndarray

    def __repr__(self) -> str:
        return "<Matrices of {:,} cells and {:,} flux unknowns>".format(*self.B.shape)


def matrices(level: Level) -> Matrices:
    """The matrices M, B and W on this rank's cells of the domain, with every face's unknowns.

    Parameters
    ----------
    level : Level
        Such as `hierarchy[0]`.

    Returns
    -------
    Matrices

    Raises
    ------
    InputError
        If `level` is not a `Level`.

    Examples
    --------
    >>> hierarchy = spde.Hierarchy.refine(spde.Mesh.box((3, 1), (3, 1)), levels=1)
    >>> B = spde.fem.matrices(hierarchy[0]).B
    >>> flux = spde.Darcy(hierarchy, sources=[0, 5, 0]).solve(0).flux
    >>> np.allclose(B @ flux, [0, 5, 0])
    True
    """
    space = _spaces(level).at(level.local)
    volumes = csr_array(diags_array(space.volumes))
    return Matrices(space.mass_matrix(), space.divergence(), volumes, space.labels, space.keys)


def prolongators(level: Level) -> tuple[csr_array, csr_array]:
    """The maps from the unknowns of the next coarser level to those of this one.

    The coarse matrices are their Galerkin products: `P_u.T @ M @ P_u`, `P_theta.T @ B @ P_u` and
    `P_theta.T @ W @ P_theta`.

    Parameters
    ----------
    level : Level
        Any level but the coarsest.

    Returns
    -------
    P_u : scipy.sparse.csr_array
        For fluxes, in the unknowns of `matrices`.
    P_theta : scipy.sparse.csr_array
        For values in cells, which it copies.

    Raises
    ------
    InputError
        On the coarsest level, and on refined levels of a mesh with faults or hanging nodes.

    Examples
    --------
    >>> hierarchy = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (1, 1)), levels=2)
    >>> P_u, P_theta = spde.fem.prolongators(hierarchy[0])
    >>> P_u.shape, P_theta.shape
    ((12, 4), (4, 1))
    """
    spaces, coarse = _spaces(level), level.coarser
    parents = level.prolong(np.arange(coarse.size))
    copies = np.ones(level.size), parents, np.arange(level.size + 1)
    return spaces.prolongation(level.local), csr_array(copies, shape=(level.size, coarse.size))


def _spaces(level: Level) -> FluxSpaceFamily:
    if not isinstance(level, Level):
        raise InputError(f"level must be a Level, such as hierarchy[0], not {level!r:.60}.")
    mesh = level.hierarchy.mesh
    FluxSpaceFamily.require_flow(mesh)
    if level.hierarchy not in _SPACES:
        active = mesh.inside if mesh.has_embedding else None
        _SPACES[level.hierarchy] = FluxSpaceFamily(np.eye(mesh.dimension)[None], active)
    return _SPACES[level.hierarchy]
