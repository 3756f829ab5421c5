"""Triangles and tetrahedra that fill a box."""

from __future__ import annotations

import itertools
import math

import numpy as np

from ... import checks
from ...errors import InputError
from ...parallel import require_memory
from ..data import MeshData
from ..elements.geometry import corners_of, measure
from ..elements.shapes import SHAPES
from ..submesh import TETRAHEDRON, TRIANGLE
from .grid import Grid


def triangulate(grid: Grid, jitter: float, seed: int) -> MeshData:
    """Kuhn's triangulation of each cell, with the boundary attributes of the box."""
    amount = checks.finite("jitter", jitter)
    if amount.ndim or not 0 <= amount <= 1:
        raise InputError(f"jitter must be one number from 0 to 1, not {jitter!r}.")
    generator = np.random.default_rng(checks.whole("seed", seed))
    d = grid.dimension
    count = math.factorial(d) * grid.n_total
    require_memory(500.0 * count, f"A mesh of {count:,} cells")

    mesh = np.meshgrid(*grid.edges[::-1], indexing="ij")[::-1]
    vertices = np.stack(mesh, axis=-1).reshape(-1, d)
    numbers = np.arange(len(vertices)).reshape(mesh[0].shape)
    cells = _simplices(numbers)
    faces, attributes = [], []
    for attribute in range(1, 2 * d + 1):
        axis, high = divmod(grid.side(attribute).labels[0] - 1, 2)
        faces.append(_simplices(numbers.take(-high, axis=d - 1 - axis)))
        attributes.append(np.full(len(faces[-1]), attribute))
    boundary = np.vstack(faces)

    if amount:
        widths = np.ptp(grid.bounds, axis=0) / grid.shape
        moves = amount * widths * generator.uniform(-0.5, 0.5, vertices.shape)
        moves[boundary] = 0
        vertices = vertices + _damped(moves, vertices, cells, widths.prod() / math.factorial(d))
    return MeshData(vertices, cells, None, boundary, np.concatenate(attributes), dimension=d)


def _simplices(numbers: np.ndarray) -> np.ndarray:
    """One simplex for each path along the edges of each cell, from its lowest to its highest."""
    d = numbers.ndim
    paths = []
    for axes in itertools.permutations(range(d - 1, -1, -1)):
        window = [slice(0, -1)] * d
        path = [numbers[tuple(window)].ravel()]
        for axis in axes:
            window[axis] = slice(1, None)
            path.append(numbers[tuple(window)].ravel())
        if np.linalg.det(np.eye(d)[::-1][list(axes)]) < 0:
            path[-2:] = path[-1], path[-2]
        paths.append(np.column_stack(path))
    return np.stack(paths, axis=1).reshape(-1, d + 1)


def _damped(
    moves: np.ndarray, vertices: np.ndarray, cells: np.ndarray, volume: float
) -> np.ndarray:
    """Shorten the moves until every cell keeps a quarter of its `volume`."""
    shape = SHAPES[TRIANGLE if vertices.shape[1] == 2 else TETRAHEDRON]
    suspects = cells
    while len(suspects):
        moved = vertices + moves
        chunks = np.array_split(suspects, 1 + len(suspects) // 8192)
        volumes = np.concatenate([measure(corners_of(moved, c, shape), shape)[0] for c in chunks])
        guilty = np.zeros(len(vertices), bool)
        guilty[suspects[volumes < volume / 4]] = True
        moves[guilty] *= 0.7
        suspects = cells[guilty[cells].any(axis=1)]
    return moves
