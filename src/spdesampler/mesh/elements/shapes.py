"""The reference cells, with MFEM's order of vertices and faces, and their maps into space."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..submesh import HEXAHEDRON, QUADRILATERAL, TETRAHEDRON, TRIANGLE, WEDGE


@dataclass(frozen=True, eq=False)
class Shape:
    """A reference cell with k vertices: a product of unit simplices of dimensions `factors`."""

    kind: int
    names: tuple[str, str]
    factors: tuple[int, ...]
    vertices: np.ndarray
    """(k, d)"""
    faces: list[list[int]]
    """Each face's vertices, anticlockwise from outside; in 2D, with the cell on the left."""
    mirror: list[int]
    """The order of the vertices that reverses the orientation."""

    @property
    def dimension(self) -> int:
        return sum(self.factors)

    @property
    def size(self) -> int:
        return len(self.vertices)

    @cached_property
    def edges(self) -> np.ndarray:
        pairs = (itertools.pairwise(face + face[:1]) for face in self.faces)
        return np.unique(np.sort(list(itertools.chain(*pairs))), axis=0)

    @cached_property
    def face_table(self) -> np.ndarray:
        """`faces`, filled up with −1 to two columns in 2D and four in 3D."""
        width = 2 * self.dimension - 2
        return np.array([face + [-1] * (width - len(face)) for face in self.faces])

    def _barycentric(self, points: np.ndarray) -> list[np.ndarray]:
        """The barycentric coordinates of points (q, d) in each factor."""
        pieces = np.split(points, np.cumsum(self.factors)[:-1], axis=1)
        return [np.column_stack([1 - piece.sum(axis=1), piece]) for piece in pieces]

    def margin(self, points: np.ndarray) -> np.ndarray:
        """(q,) how far inside the points are; negative outside."""
        return np.asarray(np.hstack(self._barycentric(points)).min(axis=1))

    def values(self, points: np.ndarray) -> np.ndarray:
        """(q, k) the vertices' weights at points (q, d)."""
        result = np.ones((len(points), self.size))
        for here, corner in zip(self._barycentric(points), self._corners, strict=True):
            result *= here[:, corner]
        return result

    @cached_property
    def _corners(self) -> list[np.ndarray]:
        return [weights.argmax(axis=1) for weights in self._barycentric(self.vertices)]

    def gradients(self, points: np.ndarray) -> np.ndarray:
        """(d, q, k). The weights are linear in each coordinate, so differences are exact."""
        here = self.values(points)
        return np.stack([self.values(points + step) - here for step in np.eye(self.dimension)])

    @cached_property
    def rule(self) -> tuple[np.ndarray, np.ndarray]:
        """Points and weights that give the volume and the centroid exactly."""
        d = self.dimension
        if len(self.factors) == 1:
            return self.vertices.mean(axis=0)[None], np.array([1 / 2 if d == 2 else 1 / 6])
        rules = {
            1: [[0.5 - 12**-0.5], [0.5 + 12**-0.5]],
            2: [[1 / 6, 1 / 6], [2 / 3, 1 / 6], [1 / 6, 2 / 3]],
        }
        products = itertools.product(*(rules[n] for n in self.factors))
        points = np.array([np.concatenate(p) for p in products])
        return points, np.full(len(points), 1 / len(points) / max(self.factors))


def _points(digits: str) -> np.ndarray:
    return np.array([list(word) for word in digits.split()], float)


SHAPES = {
    shape.kind: shape
    for shape in (
        Shape(
            TRIANGLE,
            ("triangle", "triangles"),
            (2,),
            _points("00 10 01"),
            [[0, 1], [1, 2], [2, 0]],
            [0, 2, 1],
        ),
        Shape(
            QUADRILATERAL,
            ("quadrilateral", "quadrilaterals"),
            (1, 1),
            _points("00 10 11 01"),
            [[0, 1], [1, 2], [2, 3], [3, 0]],
            [0, 3, 2, 1],
        ),
        Shape(
            TETRAHEDRON,
            ("tetrahedron", "tetrahedra"),
            (3,),
            _points("000 100 010 001"),
            [[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]],
            [0, 2, 1, 3],
        ),
        Shape(
            HEXAHEDRON,
            ("hexahedron", "hexahedra"),
            (1, 1, 1),
            _points("000 100 110 010 001 101 111 011"),
            [[3, 2, 1, 0], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7], [4, 5, 6, 7]],
            [0, 3, 2, 1, 4, 7, 6, 5],
        ),
        Shape(
            WEDGE,
            ("wedge", "wedges"),
            (2, 1),
            _points("000 100 010 001 101 011"),
            [[0, 2, 1], [3, 4, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
            [0, 2, 1, 3, 5, 4],
        ),
    )
}

HEXAHEDRON_SIDES = np.array([4, 2, 1, 3, 0, 5])
"""For each of a hexahedron's faces: twice the axis that it is across, plus 1 at the far end."""

FACE_COUNTS = np.array([len(SHAPES[k].faces) if k in SHAPES else 0 for k in range(WEDGE + 1)])


def batches(kinds: np.ndarray, size: int = 4096) -> Iterator[tuple[Shape, np.ndarray]]:
    """The positions of cells of one shape, few enough for their temporaries to stay in cache."""
    for kind, shape in SHAPES.items():
        alike = np.flatnonzero(kinds == kind)
        for start in range(0, len(alike), size):
            yield shape, alike[start : start + size]


def offsets_of(lengths: np.ndarray) -> np.ndarray:
    """(n + 1,) where rows of these lengths start in a flat array."""
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=offsets[1:])
    return offsets
