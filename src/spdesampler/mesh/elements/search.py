"""Which cells hold which points, by a tree of bounding boxes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .geometry import corners_of, determinant, jacobians
from .shapes import Shape, batches
from .topology import Elements

_SLACK = 1e-9
"""How far outside a cell a point may lie, as a fraction of the cell."""


class Finder:
    """A search among the cells at positions `among`. `rounding` is the points' own uncertainty."""

    def __init__(self, cells: Elements, among: np.ndarray, rounding: float = 0.0) -> None:
        self._cells, self._rounding = cells, rounding
        low, high = np.empty((2, cells.points.shape[1], len(among)))
        for shape, batch in batches(cells.kinds[among]):
            x = cells.points.take(cells.rows[among[batch], : shape.size].T, axis=0)
            low[:, batch], high[:, batch] = x.min(axis=0).T, x.max(axis=0).T
        self._boxes: list[tuple[np.ndarray, np.ndarray]] = []
        if not len(among):
            return
        order = _halving_order((low + high) / (high - low).mean(axis=1)[:, None])
        self._leaves = among[order]
        slack = _SLACK * (high - low) + rounding
        low, high = (low - slack)[:, order], (high + slack)[:, order]
        while not self._boxes or low.shape[1] > 1:
            if low.shape[1] % 2:
                low, high = (
                    np.pad(x, ((0, 0), (0, 1)), constant_values=np.nan) for x in (low, high)
                )
            self._boxes.insert(0, (low, high))
            low, high = np.fmin(low[:, ::2], low[:, 1::2]), np.fmax(high[:, ::2], high[:, 1::2])

    def pairs(self, points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Batches of points' numbers and of cells that hold them."""
        for start in range(0, len(points) if self._boxes else 0, 8192):
            chunk = points[start : start + 8192]
            which, cells = self._candidates(chunk)
            for shape, batch in batches(self._cells.kinds[cells]):
                rows = self._cells.rows[cells[batch]]
                corners = corners_of(self._cells.points, rows, shape)
                targets = (chunk[which[batch]] - self._cells.points[rows[:, 0]]).T
                held = batch[_holds(corners, shape, targets, self._rounding)]
                yield start + which[held], cells[held]

    def first(self, points: np.ndarray) -> np.ndarray:
        """(m,) the first cell that holds each point, or −1."""
        none = len(self._cells.kinds)
        found = np.full(len(points), none)
        for which, cells in self.pairs(points):
            np.minimum.at(found, which, cells)
        return np.where(found < none, found, -1)

    def _candidates(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        which, nodes = np.arange(len(points)), np.zeros(len(points), np.int64)
        for low, high in self._boxes:
            which, nodes = np.tile(which, 2), np.concatenate([2 * nodes, 2 * nodes + 1])
            kept = np.ones(len(which), bool)
            for axis, coordinates in enumerate(points.T):
                x = coordinates[which]
                kept &= (low[axis][nodes] <= x) & (x <= high[axis][nodes])
            which, nodes = which[kept], nodes[kept]
        return which, self._leaves[nodes]


class Strays:
    """The centroids that lie outside their own cells, as those of thin, bent cells do.

    People name a cell by its centroid, so each of these stands for its cell all the same.
    """

    def __init__(
        self, cells: Elements, among: np.ndarray, centers: np.ndarray, rounding: float
    ) -> None:
        found, reach = [np.empty(0, int)], [np.empty(0)]
        for shape, batch in batches(cells.kinds[among]):
            rows = cells.rows[among[batch]]
            corners = corners_of(cells.points, rows, shape)
            targets = (centers[among[batch]] - cells.points[rows[:, 0]]).T
            outside = ~_holds(corners, shape, targets, rounding)
            found.append(among[batch[outside]])
            reach.append(1e-5 * np.abs(corners[:, :, outside]).max(axis=1).min(axis=0) + rounding)
        self._cells, self._reach = np.concatenate(found), np.concatenate(reach)
        self._centers = centers[self._cells]

    def claims(self, points: np.ndarray) -> np.ndarray:
        """(m,) the cell whose stray centroid each point is, or −1."""
        if not len(self._cells):
            return np.full(len(points), -1)
        from scipy.spatial import KDTree

        distance, nearest = KDTree(self._centers).query(points)
        return np.where(distance <= self._reach[nearest], self._cells[nearest], -1)


def _halving_order(centers: np.ndarray) -> np.ndarray:
    """An order of points, (d, n), in which each aligned run of 2^j points is compact."""
    n = centers.shape[1]
    order = np.arange(n)
    size = 1 << (n - 1).bit_length()
    while size > 4:
        full = n - n % size
        for runs in (order[:full].reshape(-1, size), order[full:][None]):
            if runs.size and runs.shape[1] > size // 2:
                sample = centers[:, runs[:, :: max(1, size // 16)].T]
                axis = np.ptp(sample, axis=1).argmax(axis=0)
                halves = np.argpartition(centers[axis[:, None], runs], size // 2, axis=1)
                runs[:] = np.take_along_axis(runs, halves, axis=1)
        size //= 2
    return order


def _holds(corners: np.ndarray, shape: Shape, targets: np.ndarray, rounding: float) -> np.ndarray:
    """Whether each cell holds its target, (d, m), by Newton's method for the reference point."""
    center = shape.vertices.mean(axis=0)[None]
    J = jacobians(corners, shape, center)[:, :, 0]
    lengths = np.linalg.norm(J, axis=0)
    extent = np.abs(corners).max(axis=1)
    rounding = rounding + 1e-15 * extent.max(axis=0)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        # The rounding, over the cell's least height.
        heights = np.abs(determinant(J)) / lengths.prod(axis=0) * lengths.min(axis=0)
        slack = _SLACK + np.fmin(2 * rounding / heights, 1e-3)
        at = center + _solve(J, targets - corners.mean(axis=1)).T
        if len(shape.factors) == 1:
            return np.asarray(shape.margin(at) >= -slack)
        held = np.zeros(len(at), bool)
        active = np.arange(len(at))
        for step in range(40):
            at = np.nan_to_num(at).clip(-0.5, 1.5)
            x = corners[:, :, active]
            misses = targets[:, active] - np.einsum("akm,mk->am", x, shape.values(at))
            done = (np.abs(misses) <= 1e-12 * extent[:, active]).all(axis=0)
            held[active[done]] = shape.margin(at[done]) >= -slack[active[done]]
            active, at, x, misses = active[~done], at[~done], x[..., ~done], misses[:, ~done]
            if not len(active):
                break
            at = at + _solve(np.einsum("akm,bmk->abm", x, shape.gradients(at)), misses).T
            # A point that is still far outside after a few steps stays there.
            if step >= 2:
                near = shape.margin(at) > -0.5
                active, at = active[near], at[near]
    return held


def _solve(J: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Cramer's rule for (d, d, m) and (d, m); singular matrices give no exception."""
    numerators = []
    for column in range(len(J)):
        replaced = J.copy()
        replaced[:, column] = right
        numerators.append(determinant(replaced))
    return np.asarray(np.array(numerators) / determinant(J))
