"""Averages of a grid's cells over the cells of a mesh."""

from __future__ import annotations

import numpy as np
from numba import njit
from scipy.sparse import csr_array

from ..mesh.box.grid import Grid

_DENSITY = 2.0
"""Pieces of a cell along the width of one of the grid's cells."""

_MOST_PIECES = {2: 128, 3: 12}
"""Of a cell along each of its edges, on a graded grid. A thin cell may have more along its
length, up to the same number in all."""


def overlaps(corners: np.ndarray, grid: Grid) -> csr_array:
    """(n, cells of `grid`): the share of each cell that lies in each of the grid's cells.

    `corners` is (n, 2^d, d), from `cell_corners`, inside the grid's uniform domain. Each cell
    is cut into pieces smaller than the grid's cells, and each piece is shared out as if it were a
    box of its own volume and spread. So a large cell sees every grid cell within it, and a small
    one is divided among those that it straddles. Rows sum to 1.
    """
    n, d = len(corners), grid.dimension
    counts = np.array(grid.inner_shape)
    scaled = np.zeros((n, 8, 3))
    np.subtract(corners, grid.bounds[0], out=scaled[:, : 2**d, :d])
    scaled[..., :d] *= counts / np.ptp(grid.bounds, axis=0)
    if d == 2:  # a thin slice of a single layer
        scaled[:, 4:] = scaled[:, :4] + [0, 0, 1e-3]
    strides = np.cumprod([1, *grid.shape[:-1]])
    first = int(strides @ [low for low, _ in grid.inner])
    data = _overlaps(scaled, np.r_[counts, 1][:3], np.r_[strides, 0][:3], first, d)
    return csr_array(data, shape=(n, grid.n_total))


@njit(cache=True, fastmath={"contract"}, error_model="numpy")
def _overlaps(
    corners: np.ndarray, counts: np.ndarray, strides: np.ndarray, first: int, d: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    indptr = np.zeros(len(corners) + 1, np.int64)
    values, columns = np.empty(16 * len(corners) + 16), np.empty(16 * len(corners) + 16, np.int64)
    low, span, pieces = np.empty(3, np.int64), np.empty(3, np.int64), np.empty(3, np.int64)
    edges, start, beyond = np.empty((3, 3)), np.empty(3, np.int64), np.empty(3)
    for cell, c in enumerate(corners):
        for a in range(3):
            least, most, longest = c[0, a], c[0, a], 0.0
            for v in range(8):
                least, most = min(least, c[v, a]), max(most, c[v, a])
                for b in range(3):
                    longest = max(longest, abs(c[v, b] - c[v ^ (1 << a), b]))
            low[a] = min(max(int(least), 0), counts[a] - 1)
            span[a] = min(max(int(most), 0), counts[a] - 1) + 1 - low[a]
            pieces[a] = max(3, int(_DENSITY * longest + 0.99)) if a < d else 1
        weights = np.zeros((span[2] + 1, span[1] + 1, span[0] + 1))
        for k, j, i in np.ndindex((pieces[2], pieces[1], pieces[0])):
            s, t, u = (i + 0.5) / pieces[0], (j + 0.5) / pieces[1], (k + 0.5) / pieces[2]
            for a in range(3):
                e0, e1 = c[1, a] - c[0, a], c[3, a] - c[2, a]
                e2, e3 = c[5, a] - c[4, a], c[7, a] - c[6, a]
                x0, x2 = c[0, a] + s * e0, c[4, a] + s * e2
                near, far = c[2, a] + s * e1 - x0, c[6, a] + s * e3 - x2
                rise = x2 - x0 + t * (far - near)
                along = e0 + t * (e1 - e0)
                edges[0, a] = (along + u * (e2 + t * (e3 - e2) - along)) / pieces[0]
                edges[1, a] = (near + u * (far - near)) / pieces[1]
                edges[2, a] = rise / pieces[2]
                width = np.sqrt(edges[0, a] ** 2 + edges[1, a] ** 2 + edges[2, a] ** 2) + 1e-30
                left = x0 + t * near + u * rise - low[a] - width / 2
                start[a] = min(max(int(left), 0), span[a] - 1)
                over = min(max((left + width - start[a] - 1) / width, 0.0), 1.0)
                beyond[a] = over if start[a] + 1 < span[a] else 0.0
            volume = abs(
                edges[0, 0] * (edges[1, 1] * edges[2, 2] - edges[1, 2] * edges[2, 1])
                + edges[0, 1] * (edges[1, 2] * edges[2, 0] - edges[1, 0] * edges[2, 2])
                + edges[0, 2] * (edges[1, 0] * edges[2, 1] - edges[1, 1] * edges[2, 0])
            )
            for z in range(2):
                for y in range(2):
                    share = (beyond[2] if z else 1 - beyond[2]) * (
                        beyond[1] if y else 1 - beyond[1]
                    )
                    weights[start[2] + z, start[1] + y, start[0]] += (
                        volume * share * (1 - beyond[0])
                    )
                    weights[start[2] + z, start[1] + y, start[0] + 1] += volume * share * beyond[0]
        at, total = indptr[cell], weights.sum()
        if at + weights.size > len(values):
            values = np.concatenate((values, np.empty(len(values) + weights.size)))
            columns = np.concatenate((columns, np.empty(len(columns) + weights.size, np.int64)))
        corner = first + low[0] + low[1] * strides[1] + low[2] * strides[2]
        for k, j, i in np.ndindex(weights.shape):
            if weights[k, j, i] > 0:
                values[at] = weights[k, j, i] / total
                columns[at] = corner + i + j * strides[1] + k * strides[2]
                at += 1
        indptr[cell + 1] = at
    return values[: indptr[-1]].copy(), columns[: indptr[-1]].copy(), indptr


def graded_overlaps(corners: np.ndarray, grid: Grid) -> csr_array:
    """Like `overlaps`, for a grid with any edges. A piece may then cover many of its cells."""
    n, d = len(corners), grid.dimension
    cubes = np.zeros((n, 8, 3))
    cubes[:, : 2**d, :d] = corners
    if d == 2:
        cubes[:, 4:] = cubes[:, :4] + [0, 0, 1]
    edges = tuple(np.array(e, float) for e in (*grid.edges, [0, 1])[:3])
    data = _graded_overlaps(cubes, edges, d, _MOST_PIECES[d] ** d)
    return csr_array(data, shape=(n, grid.n_total))


@njit(cache=True, error_model="numpy")
def _graded_overlaps(
    corners: np.ndarray, edges: tuple[np.ndarray, ...], d: int, most: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    nx, ny, nz = len(edges[0]) - 1, len(edges[1]) - 1, len(edges[2]) - 1
    indptr = np.zeros(len(corners) + 1, np.int64)
    values, columns = np.empty(16 * len(corners) + 16), np.empty(16 * len(corners) + 16, np.int64)
    # Each cell's weights gather in an array over the whole grid, with a list of those in use.
    weights, used = np.zeros(nx * ny * nz), np.empty(nx * ny * nz, np.int64)
    pieces, start, stop = np.empty(3, np.int64), np.zeros(3, np.int64), np.empty(3, np.int64)
    steps, shares = np.empty((3, 3)), np.empty((3, max(nx, ny, nz)))
    ends, lines = np.array([nx, ny, nz]), np.empty((3, max(nx, ny, nz) + 1))
    for a in range(3):
        lines[a, : ends[a] + 1] = edges[a]
    for cell, c in enumerate(corners):
        _count_pieces(c, edges, d, most, pieces)
        count, total = 0, 0.0
        for k, j, i in np.ndindex((pieces[2], pieces[1], pieces[0])):
            s, t, u = (i + 0.5) / pieces[0], (j + 0.5) / pieces[1], (k + 0.5) / pieces[2]
            for a in range(3):
                e0, e1 = c[1, a] - c[0, a], c[3, a] - c[2, a]
                e2, e3 = c[5, a] - c[4, a], c[7, a] - c[6, a]
                x0, x2 = c[0, a] + s * e0, c[4, a] + s * e2
                near, far = c[2, a] + s * e1 - x0, c[6, a] + s * e3 - x2
                rise, along = x2 - x0 + t * (far - near), e0 + t * (e1 - e0)
                steps[0, a] = (along + u * (e2 + t * (e3 - e2) - along)) / pieces[0]
                steps[1, a] = (near + u * (far - near)) / pieces[1]
                steps[2, a] = rise / pieces[2]
                width = np.sqrt(steps[0, a] ** 2 + steps[1, a] ** 2 + steps[2, a] ** 2)
                left = x0 + t * near + u * rise - width / 2
                start[a], stop[a] = _share_out(lines, ends[a], a, left, width, start[a], shares)
            volume = 1e-300 + abs(
                steps[0, 0] * (steps[1, 1] * steps[2, 2] - steps[1, 2] * steps[2, 1])
                + steps[0, 1] * (steps[1, 2] * steps[2, 0] - steps[1, 0] * steps[2, 2])
                + steps[0, 2] * (steps[1, 0] * steps[2, 1] - steps[1, 1] * steps[2, 0])
            )
            for z in range(start[2], stop[2]):
                for y in range(start[1], stop[1]):
                    for x in range(start[0], stop[0]):
                        place = x + nx * (y + ny * z)
                        share = volume * shares[2, z] * shares[1, y] * shares[0, x]
                        if weights[place] == 0 and share > 0:
                            used[count] = place
                            count += 1
                        weights[place] += share
                        total += share
        at = indptr[cell]
        if at + count > len(values):
            values = np.concatenate((values, np.empty(len(values) + count)))
            columns = np.concatenate((columns, np.empty(len(columns) + count, np.int64)))
        for entry in range(count):
            columns[at + entry], values[at + entry] = used[entry], weights[used[entry]] / total
            weights[used[entry]] = 0
        indptr[cell + 1] = at + count
    return values[: indptr[-1]].copy(), columns[: indptr[-1]].copy(), indptr


@njit(cache=True)
def _count_pieces(
    cube: np.ndarray, edges: tuple[np.ndarray, ...], d: int, most: int, pieces: np.ndarray
) -> None:
    """Fill `pieces` with the number along each of a cell's edges, by the grid's cells crossed."""
    for a in range(3):
        crossed = 0
        for v in range(8):
            for b in range(d):
                one, other = cube[v, b], cube[v ^ (1 << a), b]
                crossed = max(crossed, abs(_cell_at(edges[b], one) - _cell_at(edges[b], other)))
        pieces[a] = max(3, int(_DENSITY * crossed)) if a < d else 1
    while pieces[0] * pieces[1] * pieces[2] > most:
        for a in range(d):
            pieces[a] = max(3, int(0.9 * pieces[a]))


@njit(cache=True)
def _cell_at(edges: np.ndarray, x: float) -> int:
    return min(max(int(np.searchsorted(edges, x)) - 1, 0), len(edges) - 2)


@njit(cache=True, error_model="numpy", inline="always")
def _share_out(
    lines: np.ndarray, n: int, a: int, left: float, width: float, start: int, shares: np.ndarray
) -> tuple[int, int]:
    """Write the share of an interval in each of the n cells of axis `a`; return their range.

    The search begins at `start`, since one piece lies close to the last.
    """
    while start > 0 and lines[a, start] > left:
        start -= 1
    while start + 1 < n and lines[a, start + 1] <= left:
        start += 1
    stop, rest = start, 1.0
    while stop + 1 < n and lines[a, stop + 1] < left + width:
        shares[a, stop] = (lines[a, stop + 1] - max(left, lines[a, stop])) / width
        rest -= shares[a, stop]
        stop += 1
    shares[a, stop] = max(rest, 0.0)
    return start, stop + 1
