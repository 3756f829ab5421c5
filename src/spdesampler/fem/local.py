"""The matrices of single cells, for the basis functions φ with unit flux out through one face.

Boxes have closed forms. Other standard shapes map RT0 from their reference cell. Cells with any
number of faces are mimetic.
"""

from __future__ import annotations

from typing import TypeGuard

import numpy as np

from ..mesh.box.submesh import GridSubmesh
from ..mesh.contacts.submesh import ContactSubmesh
from ..mesh.elements import geometry, reference
from ..mesh.elements.shapes import HEXAHEDRON_SIDES, batches, offsets_of
from ..mesh.submesh import Submesh
from ..mesh.unstructured.submesh import UnstructuredSubmesh
from . import mimetic

_ANISOTROPY = 100.0
"""Up to this ratio of resistances, or the square of half a cell's aspect ratio, M is exact."""


def mass(part: Submesh, resistance: np.ndarray) -> np.ndarray:
    """The local matrices ∫ φᵢ·Rφⱼ, row by row and cell after cell, in one flat array.

    R is a `resistance` as `Submesh.tensors` takes it.
    """
    if isinstance(part, GridSubmesh):
        return _box_mass(part, resistance)
    if _is_mapped(part):
        return _mapped_mass(part, resistance)
    if (
        isinstance(part, ContactSubmesh)
        and part.corner_point
        and resistance.ndim == 2
        and part.size
    ):
        return _layered_mass(part, resistance)
    normals, arms = part.entry_geometry()
    return mimetic.mass(part.faces.offsets, normals, arms, part.volumes, part.tensors(resistance))


def moments(part: Submesh) -> np.ndarray:
    """(e, d) the integral of each entry's basis function over its cell."""
    if _is_mapped(part):
        return _mapped_moments(part)
    return part.entry_geometry()[1]


def _is_mapped(part: Submesh) -> TypeGuard[UnstructuredSubmesh]:
    return isinstance(part, UnstructuredSubmesh) and not isinstance(part, ContactSubmesh)


def _box_mass(part: GridSubmesh, resistance: np.ndarray) -> np.ndarray:
    d, widths = part.grid.dimension, part.widths
    local = np.zeros((part.size, d, 2, d, 2))
    for a, b in np.ndindex(d, d):
        if a == b or resistance.ndim == 3:
            value = resistance[:, a, b] if resistance.ndim == 3 else resistance[:, a]
            pattern = np.array([[2, -1], [-1, 2]]) / 6 if a == b else [[1, -1], [-1, 1]]
            scale = value * widths[:, a] * widths[:, b] / part.volumes / (1 if a == b else 4)
            local[:, a, :, b, :] = scale[:, None, None] * pattern
    return local.ravel()


def _mapped_mass(part: UnstructuredSubmesh, resistance: np.ndarray) -> np.ndarray:
    cells = part.elements
    starts = offsets_of(np.diff(cells.offsets) ** 2)
    result = np.empty(starts[-1])
    for shape, batch in batches(cells.kinds, 1024):
        element = reference.element(shape)
        corners = geometry.corners_of(cells.points, cells.rows[batch], shape)
        at, products = element.points, element.products
        if geometry.is_affine(corners, shape):
            at, products = at[:1], products.sum(axis=2)
        metric = _piola_metric(
            geometry.jacobians(corners, shape, at),
            resistance if len(resistance) == 1 else resistance[batch],
            part.corner_point,
        )
        f = len(shape.faces)
        local = metric.reshape(-1, len(batch)).T @ products.reshape(-1, f * f)
        local = local.reshape(-1, f, f)
        local = (local + local.transpose(0, 2, 1)) / 2
        result[starts[batch, None] + np.arange(f * f)] = local.reshape(-1, f * f)
    return result


def _piola_metric(J: np.ndarray, resistance: np.ndarray, corner_point: bool) -> np.ndarray:
    """(d, d, q, m): Jᵀ R J / det J, for R as in `mass`."""
    if resistance.ndim == 3:
        one = len(resistance) == 1
        weighted = (
            np.tensordot(resistance[0], J, 1) if one else np.einsum("mca,abqm->cbqm", resistance, J)
        )
    elif corner_point and np.ptp(resistance, axis=1).any():
        # The axes follow the cell from point to point. With one set of axes for a bent cell, flow
        # along a layer would have to cross it a little, and so feel the resistance across it.
        weighted = np.einsum("iaqm,abqm->ibqm", geometry.grid_axes(J, resistance), J)
        return np.asarray(
            np.einsum("iaqm,ibqm,mi->abqm", weighted, weighted, resistance) / _floored(J)
        )
    else:
        weighted = resistance.T[:, None, None, :] * J
    scale = _floored(J) if corner_point else geometry.determinant(J)
    return np.asarray(np.einsum("caqm,cbqm->abqm", J, weighted) / scale)


def _floored(J: np.ndarray) -> np.ndarray:
    """|det J|. Where a twisted cell folds over, a floor keeps its matrix positive definite."""
    scale = np.abs(geometry.determinant(J))
    return np.asarray(np.maximum(scale, 1e-3 * scale.mean(axis=0)))


def _mapped_moments(part: UnstructuredSubmesh) -> np.ndarray:
    cells = part.elements
    result = np.empty((cells.offsets[-1], part.dimension))
    for shape, batch in batches(cells.kinds):
        element = reference.element(shape)
        # ∫ J φ is linear in the vertices.
        weights = np.einsum("bqk,bqi->ik", shape.gradients(element.points), element.moments)
        moments = weights @ geometry.corners_of(cells.points, cells.rows[batch], shape)
        result[cells.offsets[batch, None] + np.arange(len(weights))] = moments.T
    return result


def _layered_mass(part: ContactSubmesh, resistance: np.ndarray) -> np.ndarray:
    entries, volumes = part.entries, part.volumes
    offsets, normals, arms = entries.faces.offsets, entries.normals, entries.arms
    # Flow along a layer moves a little across it, between the centres of unequal faces. If the
    # layer did not conduct across, that would stop it. So the resistance beyond a limit acts
    # on the faces of its own axis only, as all of it does in a simulator.
    axes, widths = part.grid_axes(resistance)
    best = np.take_along_axis(widths, resistance.argmin(axis=1)[:, None], axis=1)
    ratio = np.maximum(_ANISOTROPY, (best / np.maximum(2 * widths, 1e-9 * best + 1e-300)) ** 2)
    mild = np.minimum(resistance, ratio * resistance.min(axis=1, keepdims=True))
    tensors = np.einsum("nia,ni,nib->nab", axes, mild, axes)
    result = mimetic.mass(offsets, normals, arms, volumes, tensors)
    for axis in np.flatnonzero((mild < resistance).any(axis=0)):
        own = HEXAHEDRON_SIDES[entries.uncut % 6] // 2 == axis
        excess = (resistance - mild)[:, axis, None, None]
        tensors = excess * axes[:, axis, :, None] * axes[:, axis, None]
        result += mimetic.mass(offsets, normals, arms * own[:, None], volumes, tensors)
    return result
