"""Tensor grids. Only the edges along each axis are stored, so any number of cells is cheap."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ... import checks
from ...errors import InputError
from ...fingerprint import fingerprint
from ...parallel import require_memory
from ..data import ALONG_A_LINE
from ..submesh import Side
from .submesh import GridSubmesh

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
    from scipy.sparse import csr_array

SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")
"""The label of a side is its place here, counted from 1."""

# The boundary attributes 1, 2, … of a box are those of MFEM's Cartesian meshes.
_ATTRIBUTES = {
    2: ("ymin", "xmax", "ymax", "xmin"),
    3: ("zmin", "ymin", "xmax", "ymax", "xmin", "zmax"),
}


class Grid:
    """Cells between `edges`, numbered x fastest.

    Along each axis, the cells `inner[axis][0]` up to `inner[axis][1]` belong to the domain, and
    the others to the embedding.
    """

    def __init__(
        self, edges: Sequence[np.ndarray], inner: Sequence[tuple[int, int]] | None = None
    ) -> None:
        self.edges = tuple(edges)
        self.dimension = len(self.edges)
        self.shape = tuple(len(e) - 1 for e in self.edges)
        self.inner = tuple(inner or [(0, n) for n in self.shape])
        self.inner_edges = tuple(
            e[low : high + 1] for e, (low, high) in zip(self.edges, self.inner, strict=True)
        )
        self.inner_shape = tuple(high - low for low, high in self.inner)
        self.n_total = math.prod(self.shape)
        self.n_cells = math.prod(self.inner_shape)
        self.bounds = np.array([(e[0], e[-1]) for e in self.inner_edges]).T

    @classmethod
    def box(
        cls,
        size: ArrayLike,
        cells: ArrayLike,
        padding: ArrayLike = 0,
        origin: ArrayLike | None = None,
    ) -> Grid:
        """A uniform box, with `padding` around it in cells no wider than its own."""
        lengths = checks.positive("size", size)
        if lengths.shape not in ((2,), (3,)):
            raise InputError(
                f"size must hold two or three lengths, one per axis, not {size!r}."
                + f" {ALONG_A_LINE}" * (lengths.size == 1)
            )
        d = len(lengths)
        counts = [checks.whole("Each entry of cells", n, 1) for n in _per_axis("cells", cells, d)]
        widths = checks.finite("padding", _per_axis("padding", padding, d))
        if (widths < 0).any():
            raise InputError(f"padding must not be negative, not {padding!r}.")
        start = checks.finite("origin", _per_axis("origin", 0 if origin is None else origin, d))
        edges, inner = [], []
        for length, n, width, low in zip(lengths, counts, widths, start, strict=True):
            m = math.ceil(width * n / length * (1 - 1e-12))
            require_memory(32.0 * (n + 2 * m), f"An axis of {n + 2 * m:,} cells")
            pad = np.linspace(0, width, m + 1)[1:]
            edges.append(low + np.r_[-pad[::-1], np.linspace(0, length, n + 1), length + pad])
            inner.append((m, m + n))
        return cls(edges, inner)

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint("grid", self.edges, self.inner)

    def refined(self) -> Grid:
        """Halve every cell along every axis."""
        edges = []
        for old in self.edges:
            require_memory(64.0 * len(old), f"An axis of {2 * len(old) - 2:,} cells")
            new = np.repeat(old, 2)[:-1]
            new[1::2] = (old[:-1] + old[1:]) / 2
            edges.append(new)
        return Grid(edges, [(2 * low, 2 * high) for low, high in self.inner])

    def coarsened(self, factor: int) -> Grid:
        """Merge about `factor` cells along each axis, never across the border of the domain."""
        edges, inner = [], []
        for old, (low, high) in zip(self.edges, self.inner, strict=True):
            keep = [
                np.linspace(a, b, -((a - b) // factor) + 1).round().astype(int)
                for a, b in ((0, low), (low, high), (high, len(old) - 1))
            ]
            edges.append(old[np.unique(np.concatenate(keep))])
            inner.append((len(keep[0]) - 1, len(keep[0]) + len(keep[1]) - 2))
        return Grid(edges, inner)

    def part(self, ids: np.ndarray | None = None) -> GridSubmesh:
        """The cells with these ascending numbers; all of them by default."""
        return GridSubmesh(self, ids=ids)

    def graph(self) -> csr_array:
        """Which cells share a face."""
        from scipy.sparse import csr_array

        number = np.arange(self.n_total).reshape(self.shape[::-1])
        lines = [np.moveaxis(number, axis, 0) for axis in range(self.dimension)]
        low = np.concatenate([line[:-1].ravel() for line in lines])
        high = np.concatenate([line[1:].ravel() for line in lines])
        pairs = np.r_[low, high], np.r_[high, low]
        return csr_array((np.ones(len(pairs[0]), np.int32), pairs), shape=(self.n_total,) * 2)

    def side(self, key: object) -> Side:
        """The side with this name or attribute, or the union of several."""
        d = self.dimension
        labels = set()
        if isinstance(key, str) and key == "boundary":
            key = SIDES[: 2 * d]
        for item in key if isinstance(key, (list, tuple, set, np.ndarray)) and len(key) else [key]:
            numbered = {str(number): name for number, name in enumerate(_ATTRIBUTES[d], 1)}
            name = (
                numbered.get(str(item), item) if isinstance(item, (int, np.integer, str)) else item
            )
            if not isinstance(name, str) or name not in SIDES[: 2 * d]:
                raise InputError(
                    f"Unknown side {item!r}. This box has {', '.join(SIDES[: 2 * d])}. Of its "
                    f"boundary attributes, {', '.join(map(' is '.join, numbered.items()))}."
                )
            labels.add(SIDES.index(name) + 1)
        size = self.bounds[1] - self.bounds[0]
        axes, high = np.divmod(np.array(sorted(labels)) - 1, 2)
        areas = size.prod() / size[axes]
        normal = areas @ (np.eye(d)[axes] * (2 * high - 1)[:, None]) / areas.sum()
        center = self.bounds.mean(axis=0) + normal * size / 2
        return Side(tuple(sorted(labels)), float(areas.sum()), center, normal)

    def embedding_width(self, metric: np.ndarray) -> float:
        """The least distance from the domain to the outer wall, after x → metric @ x."""
        outer = np.array([(e[0], e[-1]) for e in self.edges]).T
        widths = np.abs(outer - self.bounds).min(axis=0)
        return float((widths / np.linalg.norm(np.linalg.inv(metric), axis=1)).min())


def _per_axis(name: str, value: object, dimension: int) -> list[object]:
    values = (
        list(value) if np.iterable(value) and not isinstance(value, str) else [value] * dimension
    )
    if len(values) != dimension:
        raise InputError(
            f"{name} must be one number or {dimension}, one for each entry of size, not {value!r}."
        )
    return values
