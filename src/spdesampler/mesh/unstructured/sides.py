"""Labels on the boundary of an unstructured domain, and the sides that are made of them."""

from __future__ import annotations

import numpy as np

from ...errors import InputError
from ..box.grid import SIDES
from ..elements.geometry import face_geometry
from ..elements.keys import distinct, numbered, summed
from ..elements.topology import Elements
from ..plane import Plane
from ..submesh import Side


def several(key: object) -> list[object]:
    """One key, or each of a collection of keys."""
    if isinstance(key, np.ndarray):
        return list(key.ravel().tolist())
    return list(key) if isinstance(key, (list, tuple, set, frozenset, range)) else [key]


def meaning(key: object, names: dict[str, list[int]]) -> list[int]:
    """The attributes that a name or a number stands for. Numbers may come as text."""
    if isinstance(key, str):
        return names.get(key, [int(key)] if key.isdecimal() else [])
    return [int(key)] if isinstance(key, (int, np.integer)) and not isinstance(key, bool) else []


def catalogue(attributes: list[int], names: dict[str, list[int]]) -> str:
    """The attributes, and those names that stand for any of them."""
    known = set(attributes)
    words = [repr(name) for name, members in names.items() if known.intersection(members)]
    return ", ".join(
        ", ".join(items[:30]) + ", …" * (len(items) > 30)
        for items in ([str(number) for number in attributes], words)
        if items
    )


class Sides:
    """The faces `rows`, outward, that bound a domain; those `listed` have `attributes`.

    `labels` numbers the faces from 1, alike where all attributes and planes are the same. `exposed`
    is the share of each face that no cell of the domain touches across a fault or the like.
    """

    def __init__(
        self,
        cells: Elements,
        origin: np.ndarray,
        rows: np.ndarray,
        listed: np.ndarray,
        attributes: np.ndarray,
        names: dict[str, list[int]],
        plane: Plane | None,
        exposed: np.ndarray,
    ) -> None:
        self._names, self._plane = names, plane
        normals, centers = face_geometry(cells.points, rows)
        areas = np.linalg.norm(normals, axis=1)
        x = cells.points[np.where(rows < 0, rows[:, :1], rows)]
        low, high = x.min(axis=(0, 1)), x.max(axis=(0, 1))
        tolerance = 1e-6 * (high - low)
        near = np.stack([x.max(axis=1) <= low + tolerance, x.min(axis=1) >= high - tolerance], -1)
        facing = normals[..., None] * [-1, 1] > 0.9 * areas[:, None, None]
        planes = (near & facing).reshape(len(rows), -1)

        index = distinct(np.vstack([summed(cells.keys, rows), summed(cells.keys, listed)]))[1]
        face_of = np.full(len(index), -1)
        real = np.flatnonzero(areas > 0)
        face_of[index[real]] = real
        pairs = np.column_stack([face_of[index[len(rows) :]], attributes])
        faces, attributes = np.unique(pairs[pairs[:, 0] >= 0], axis=0).T

        signatures = numbered(planes @ (1 << np.arange(planes.shape[1])), 1)
        np.add.at(signatures, faces, numbered(attributes))
        first, index = distinct(signatures)
        self.labels = index + 1
        self.members = np.unique(np.column_stack([attributes, self.labels[faces]]), axis=0)
        """Rows of an attribute and a label that has it."""
        self._planes = {
            name: np.flatnonzero(column) + 1
            for name, column in zip(SIDES, planes[first].T, strict=False)
            if column.any()
        }
        self._origin = origin
        self._sums = np.zeros((len(first) + 1, 1 + 2 * len(origin)))
        sums = np.column_stack([areas, areas[:, None] * centers, normals])
        # A label that is hidden altogether keeps a trace of its area, and so its centre.
        np.add.at(self._sums, self.labels, sums * np.maximum(exposed, 1e-30)[:, None])

    def side(self, key: object) -> Side:
        labels = np.unique(np.concatenate([self._labels(item) for item in several(key) or [key]]))
        total = self._sums[labels].sum(axis=0)
        center, normal = total[1:].reshape(2, -1) / total[0]
        return Side(tuple(labels.tolist()), float(total[0]), center + self._origin, normal)

    def _labels(self, key: object) -> np.ndarray:
        labels = self.members[np.isin(self.members[:, 0], meaning(key, self._names)), 1]
        if len(labels):
            return np.asarray(labels)
        if isinstance(key, str) and key in self._planes:
            return self._planes[key]
        if isinstance(key, str) and key == "boundary":
            return np.flatnonzero(self._sums[:, 0] > 0)
        problem = f"Unknown side {key!r}."
        if isinstance(key, str) and key in SIDES[: 2 * len(self._origin)]:
            problem = f"The side {key!r} is empty: no face lies in that plane of the bounding box."
        attributes = catalogue(np.unique(self.members[:, 0]).tolist(), self._names)
        planes = f"the sides {', '.join(self._planes)}" if self._planes else "no flat sides"
        marked = f"the attributes {attributes}" if attributes else "no attributes"
        raise InputError(
            f"{problem} The boundary of this domain has {planes} and {marked}."
            f"{self._flat_attributes()}{self._axes()}"
        )

    def _flat_attributes(self) -> str:
        """Which attributes are the same as a flat side, since every mesh has its own numbers."""
        attributes, labels = self.members.T
        same = [
            f"{attribute} is {name}"
            for name, flat in self._planes.items()
            for attribute in np.unique(attributes[labels == flat[0]])
            if np.array_equal(labels[attributes == attribute], flat)
        ]
        return f" Of these, {', '.join(sorted(same))}." if same else ""

    def _axes(self) -> str:
        """How a section's axes are named."""
        kept = self._plane.kept if self._plane else None
        if kept is None or kept == (0, 1):
            return ""
        x, y = ("xyz"[axis] for axis in kept)
        return f" The mesh is a section: its x and y are the {x} and {y} that it was given with."
