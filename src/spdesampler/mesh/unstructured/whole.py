"""A whole unstructured mesh, examined and labelled. Every rank holds it."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError
from ...fingerprint import fingerprint
from ...parallel import warn
from ..contacts.pairs import Contacts, Seams, coplanar_pairs
from ..contacts.submesh import ContactSubmesh
from ..data import MeshData
from ..elements.shapes import HEXAHEDRON_SIDES, SHAPES
from ..elements.topology import Elements, Matching
from ..submesh import QUADRILATERAL, WEDGE, Side
from . import repair
from .regions import Regions
from .sides import Sides
from .submesh import LABEL, LONE, WALL, UnstructuredSubmesh

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Unstructured:
    """The cells of `data`, of which those with the attributes `domain` are the domain."""

    def __init__(self, data: MeshData, domain: object = None) -> None:
        cells, self.origin, listed, self.plane = repair.clean(data)
        self.original, self.modflow, self.axes = data.original, data.modflow, data.axes
        self._owners = data.owners
        self._cells = cells
        self.dimension = cells.points.shape[1]
        self.n_total = len(cells.kinds)
        self.regions = Regions(data)
        self.attributes, self.inside = self.regions.attributes, self.regions.domain(domain)
        self.n_cells = int(self.inside.sum())
        self.cartesian, self.flow_keywords = data.cartesian, data.flow_keywords
        self.logical_sides = HEXAHEDRON_SIDES[[5, 1, 2, 3, 4, 0] if data.mirrored else slice(None)]
        self.unmatched: str | None = None
        self.unapplied_map = data.unapplied_map
        self.pinched = data.cartesian is not None
        """Whether cells may have repeated vertices and be slightly twisted."""
        self.rounding = 2 * float(np.spacing(np.abs(cells.points + self.origin).max()))

        mirrored = repair.orient(cells, self.pinched, data.owners)
        if self.original and (wedges := cells.kinds == WEDGE).any():
            self.original.mirrored_wedges = bool(mirrored[wedges].mean() > 0.5)
        matching, lone = Matching.of(cells), np.empty(0, int)
        if self.pinched:
            lone = self._unshareable(matching)
            matching = Matching.of(cells, lone)
        else:
            repair.refuse_overlaps(cells, matching, mirrored, data.owners)
        index, owners = matching.index, cells.owners()
        walls = (np.bincount(index) == 1)[index]
        contacts = self._find_contacts(data.seams, walls, lone)
        second = np.flatnonzero(matching.first[index] != np.arange(len(index)))
        self._neighbours = owners[matching.first[index[second]]], owners[second]

        within = self.inside[owners]
        self._border = np.flatnonzero(within & (np.bincount(index, within) == 1)[index])
        exposed = np.ones(len(index))
        if contacts is not None:
            inner = contacts.inside[contacts.owners].all(axis=1)
            entries = cells.offsets[contacts.ids[contacts.owners]] + contacts.sides
            exposed -= np.bincount(
                entries[inner].ravel(), contacts.shares[inner].ravel(), len(index)
            )
        rows = cells.face_rows(self._border)
        marks = (
            np.ones(len(listed), int)
            if data.boundary_attributes is None
            else data.boundary_attributes
        )
        self._sides = Sides(
            cells,
            self.origin,
            rows,
            listed,
            marks,
            data.boundary_names,
            self.plane,
            exposed[self._border],
        )
        labels = np.zeros(len(matching.first), np.int32)
        labels[index[self._border]] = self._sides.labels
        self._tags = (LABEL * labels[index] + WALL * walls).astype(np.int32)
        self._tags[lone] |= LONE
        self._contacts = contacts and replace(contacts, tags=self._tags[contacts.tags])
        self._geological = bool(data.seams and data.seams.geological)
        corners = cells.points[rows[rows >= 0]] + self.origin
        self.bounds = np.array([corners.min(axis=0), corners.max(axis=0)])
        if data.curved:
            warn(
                "The mesh has curved (high-order) cells. They were straightened: only their "
                "corners are used, on refined levels too. Use a finer mesh where the shape matters."
            )

    def _find_contacts(
        self, seams: Seams | None, walls: np.ndarray, lone: np.ndarray
    ) -> Contacts | None:
        """The contacts among the unshared entries `walls`, with the entries' numbers as tags."""
        cells, suspects, beyond = self._cells, np.empty(0, int), np.empty(0, int)
        if seams is not None:
            pairs = cells.offsets[seams.cells] + seams.sides
            free = (walls[pairs] & ~np.isin(pairs, lone)).all(axis=1)
            pairs, whole = pairs[free], seams.whole[free]
        elif self.pinched:
            return None
        else:
            suspects, beyond = repair.cells_beyond(cells, np.flatnonzero(walls))
            if not len(suspects):
                return None
            pairs = coplanar_pairs(cells, np.flatnonzero(walls), self.rounding)
            whole = np.zeros(len(pairs), bool)
        ids, entries = np.arange(self.n_total), np.arange(len(walls))
        contacts = Contacts(cells, ids, self.inside, entries, pairs, whole).real()
        if (loose := np.flatnonzero(~np.isin(suspects, contacts.tags[contacts.pairs]))).size:
            a, b = sorted((cells.owners()[suspects[loose[0]]], beyond[loose[0]]))
            a, b = (a, b) if self._owners is None else self._owners[[a, b]]
            raise InputError(
                f"Cells {a} and {b} (counted from 0) overlap, or nearly meet without lying face to "
                "face. Hanging nodes must lie in the face that they hang on. Mesh again."
            )
        # Only the matrices of cells with contacts follow turned axes.
        return contacts if len(contacts.pairs) or self.axes is not None else None

    def _unshareable(self, matching: Matching) -> np.ndarray:
        """The entries of faces that have collapsed to a line, or that join overlapping cells."""
        rows = np.sort(self._cells.face_rows(matching.first), axis=1)
        collapsed = ((rows[:, 1:] != rows[:, :-1]).sum(axis=1) < 2)[matching.index]
        clashing = repair.clashes(matching)
        clashing = clashing[~collapsed[clashing]]
        if len(clashing):
            overlapping = np.unique(self._cells.owners()[clashing])
            self.unmatched = f"{repair.listing(overlapping, 'overlaps', 'overlap')} in this grid."
        return np.union1d(np.flatnonzero(collapsed), clashing)

    @cached_property
    def fingerprint(self) -> str:
        cells = self._cells
        geometry = cells.points + self.origin, cells.rows
        inputs = [geometry, self.inside, self._sides.labels, self._sides.members]
        if self.modflow and self._contacts:
            # A pass-through cell and an inactive one leave the same vertices.
            inputs.append(self._contacts.keys)
        return fingerprint("cells", *inputs)

    def census(self) -> str:
        """The domain's cells in words."""
        counts = np.bincount(self._cells.kinds[self.inside]).tolist()
        return " and ".join(f"{n:,} {SHAPES[k].names[n > 1]}" for k, n in enumerate(counts) if n)

    def part(self, ids: np.ndarray | None = None) -> UnstructuredSubmesh:
        ids, cells, tags = self._selected(ids)
        if self._contacts is None:
            return UnstructuredSubmesh(self, ids, cells, tags)
        return ContactSubmesh(self, ids, cells, tags, self._contacts.touching(ids))

    def _selected(self, ids: np.ndarray | None) -> tuple[np.ndarray, Elements, np.ndarray]:
        """The numbers, the elements and the entries' tags of some cells, or of all."""
        if ids is None:
            return np.arange(self.n_total), self._cells, self._tags
        cells = self._cells.select(ids)
        shifts = np.repeat(self._cells.offsets[ids] - cells.offsets[:-1], np.diff(cells.offsets))
        return ids, cells, self._tags[shifts + np.arange(len(shifts))]

    def graph(self, across_faults: bool = True) -> csr_array:
        from scipy.sparse import csr_array

        (a, b), contacts = self._neighbours, self._contacts
        if contacts is not None and (across_faults or not self._geological):
            a, b = np.hstack([(a, b), contacts.ids[contacts.owners].T])
        data = np.ones(2 * len(a), np.int32), (np.r_[a, b], np.r_[b, a])
        return csr_array(data, shape=(self.n_total, self.n_total))

    def side(self, key: object) -> Side:
        return self._sides.side(key)

    def embedding_width(self, metric: np.ndarray) -> float:
        """Measured between points spread over the faces, so it may be a little too large."""
        inner = self._cells.face_rows(self._border)
        outer = self._cells.face_rows(np.flatnonzero(self._tags & WALL))
        if np.isin(inner[inner >= 0], outer).any():
            return 0.0
        from scipy.spatial import KDTree

        points = _spread(self._cells, inner) @ np.transpose(metric)
        tree = KDTree(_spread(self._cells, outer) @ np.transpose(metric))
        # A first guess from a few points prunes the search for all the others.
        guess = tree.query(points[:: 1 + len(points) // 200])[0].min()
        return float(min(guess, tree.query(points, distance_upper_bound=guess)[0].min()))


def _spread(cells: Elements, rows: np.ndarray) -> np.ndarray:
    """Points all over the faces `rows`: many on each if they are few, else their vertices."""
    d = cells.points.shape[1]
    count = min(int((20_000 / len(rows)) ** (1 / (d - 1))), 16) // 2 * 2 + 1
    if count < 3:
        return np.asarray(cells.points[np.unique(rows[rows >= 0])])
    t = np.linspace(0, 1, count)
    weights = np.column_stack([1 - t, t])
    if d == 3:
        weights = SHAPES[QUADRILATERAL].values(np.dstack(np.meshgrid(t, t)).reshape(-1, 2))
    return np.asarray(weights @ cells.points[np.where(rows < 0, rows[:, :1], rows)]).reshape(-1, d)
