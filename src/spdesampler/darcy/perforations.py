"""The cells that wells pass through, and how easily each of them feeds its well.

A perforation is one more face of its cell, with the well's pressure behind it and the resistance
ln(r₀ / r) / (2π k L) of radial flow from the equivalent radius r₀ to the well's radius r.

Peaceman's r₀ = 0.2 h belongs to the five-point scheme. For RT0 on rectangles with sides a and b,
the lattice's Green function gives r₀ = 0.207 (a + b), for any a : b. Any other cell counts as the
rectangle with the same second moments, seen along the well in coordinates that make the
permeability isotropic. A well on a face or an edge is shared by the cells around it, by angle,
and r₀ is then that of these cells together.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from ..fem.space import Outlets
from ..mesh import Mesh
from ..mesh.submesh import TETRAHEDRON, TRIANGLE, WEDGE, Submesh
from ..parallel.exchange import group_rows, sum_into
from .wells import Well

_SHARES, _COEFFICIENTS = (0.25, 0.5, 1), (0.2175, 0.2144, 0.207)
"""r₀ / (a + b) for a well that four cells share, or two, or that has one to itself."""

_TRIANGULAR, _TRIANGULAR_SHARED = 0.7, 0.83
"""RT0 resists more on triangles, wedges and tetrahedra, so their r₀ is smaller by this factor.
It was fitted to the exact rate in a square, and leaves errors of up to 3% of the rate."""

_PROBES, _PROBE_RADIUS = 24, 0.01
"""Lines around a well's axis, at this share of its radius, find the cells that share it."""

_SAMPLES, _HALVINGS = 4096, 18
"""Points along a path that look for cells, and bisections that find where those end."""


class Perforations:
    """`wells` in `mesh`, of whose cells those in `conducting` can be perforated."""

    def __init__(self, mesh: Mesh, wells: Sequence[Well], conducting: np.ndarray | None) -> None:
        self.wells = list(wells)
        part, stretches = mesh.part(), []
        for number, well in enumerate(self.wells):
            ends = _checked(well, number, mesh)
            _, cells, ends = _cut(part, ends, max(4, _SAMPLES // len(ends)))
            stretches.append(ends if conducting is None else ends[conducting[cells]])
            if not len(stretches[-1]):
                low, high = mesh.bounds.tolist()
                raise InputError(
                    f"{well.title(number)} meets only barriers. Move it."
                    if len(cells)
                    else f"{well.title(number)} is outside the domain, which lies between {low} "
                    f"and {high}. Check the units and the origin, and that z runs the same way."
                )
        self._ends = np.concatenate(stretches)
        self._well = np.repeat(np.arange(len(stretches)), [len(ends) for ends in stretches])
        self._radii = np.array([well.radius for well in self.wells])
        self._found: dict[Submesh, tuple[np.ndarray, ...]] = {}
        first = 7 if mesh.grid else int(part.faces.labels.max()) + 1
        self.labels = first + np.arange(len(self.wells))
        """The label of each well's faces, after those of the boundary."""

    def cells(self, part: Submesh) -> tuple[np.ndarray, np.ndarray]:
        """Each perforation's place in `part`, and its well."""
        cells, wells, *_ = self._measured(part)
        return cells, wells

    def outlets(self, part: Submesh, resistance: np.ndarray) -> Outlets:
        """The perforations in `part`, whose cells have this `resistance`."""
        cells, wells, share, lengths, along, at = self._measured(part)
        d = at.shape[1]
        principal, axes = np.linalg.eigh(part.tensors(resistance)[cells])
        stretch = np.einsum("mai,mi,mbi->mab", axes, np.sqrt(principal), axes)
        view, bore = stretch, stretch
        if d == 3:
            stretched = np.einsum("mab,mb->ma", stretch, along)
            lengths = lengths * np.linalg.norm(stretched, axis=1)
            view = _across(stretched) @ stretch
            bore = view @ _across(along).transpose(0, 2, 1)
        radii = self._radii[wells] * np.linalg.svd(bore, compute_uv=False).mean(axis=1)

        spreads, directions = np.linalg.eigh(view @ part.spreads(cells) @ view.transpose(0, 2, 1))
        sides = np.sqrt(12 * np.maximum(spreads, 1e-300))
        offset = np.einsum("mai,mab,mb->mi", directions, view, at - part.centers[cells])
        # On a face, the cells together are longer in one direction; on an edge, in both.
        longer = np.eye(2)[(np.abs(offset) / sides).argmax(axis=1)]
        sides /= share[:, None] ** np.where(share[:, None] > 0.4, longer, 0.5)
        equivalent = np.interp(share, _SHARES, _COEFFICIENTS) * sides.sum(axis=1)
        kinds = part.kinds[cells]
        shared = (share < 0.4) & (kinds != TETRAHEDRON)
        triangular = np.isin(kinds, (TRIANGLE, WEDGE, TETRAHEDRON))
        equivalent[triangular] *= np.where(shared, _TRIANGULAR_SHARED, _TRIANGULAR)[triangular]
        logarithms = np.log(equivalent / radii)
        if (logarithms <= 0).any():
            number = int(wells[logarithms.argmin()])
            raise InputError(
                f"{self.wells[number].title(number)} is about as wide as the cells around it. "
                "Check the unit of its radius, use larger cells, or mesh the wellbore as a hole "
                "and give its wall a pressure."
            )
        resistances = logarithms * np.sqrt(principal.prod(axis=1)) / (2 * np.pi * lengths)
        names = part.ids[cells] * len(self.wells) + wells
        return Outlets(cells, self.labels[wells], resistances, names)

    def _measured(self, part: Submesh) -> tuple[np.ndarray, ...]:
        if part not in self._found:
            self._found[part] = self._measure(part)
        return self._found[part]

    def _measure(self, part: Submesh) -> tuple[np.ndarray, ...]:
        """For each perforation: its cell, its well, its share of the angle around the well, its
        length times that share, and the well's direction and place there."""
        ends, d = self._ends, self._ends.shape[2]
        along = ends[:, 1] - ends[:, 0]
        angles = 2 * np.pi * (np.arange(_PROBES) + 0.37) / _PROBES
        ring = np.column_stack([np.cos(angles), np.sin(angles)])
        offsets = (
            _PROBE_RADIUS
            * self._radii[self._well, None, None]
            * (ring @ _across(along) if d == 3 else ring)
        )
        probes = (ends[:, None] + offsets[:, :, None]).reshape(-1, 2, d)
        probe, cells, pieces = _cut(part, probes, 2)
        stretch, probe = np.divmod(probe, _PROBES)
        steps = pieces[:, 1] - pieces[:, 0]
        lengths = np.linalg.norm(steps, axis=1) if d == 3 else np.ones(len(steps))
        names = np.column_stack([cells, self._well[stretch]])
        first, group = group_rows(names)
        m = len(first)
        by_probe = np.bincount(group * _PROBES + probe, lengths, m * _PROBES).reshape(m, _PROBES)
        total = by_probe.sum(axis=1)
        at = sum_into(group, lengths[:, None] * pieces.mean(axis=1), m) / total[:, None]
        if d == 3:  # a well that turns within a cell counts by its main direction
            spread = sum_into(group, steps[:, :, None] * (steps.T / lengths).T[:, None], m)
            along = np.linalg.eigh(spread)[1][:, :, -1]
        share = total / (_PROBES * by_probe.max(axis=1))
        result = *names[first].T, share, total / _PROBES, along if d == 3 else at, at
        # Where a path ends on a slanted face, its probes reach just beyond.
        real = (d == 2) | (by_probe.max(axis=1) > 2 * _PROBE_RADIUS * self._radii[names[first, 1]])
        return tuple(array[real] for array in result)


def _checked(well: Well, number: int, mesh: Mesh) -> np.ndarray:
    if not isinstance(well, Well):
        raise InputError(f"wells must be a list of Well objects, but holds {well!r:.60}.")
    if well.segments.shape[2] != mesh.dimension:
        raise InputError(
            f"{well.title(number)} has points in {well.segments.shape[2]}D, but the mesh is "
            f"{mesh.dimension}D."
        )
    if well.mesh_fingerprint != mesh.fingerprint:
        mesh.warn_of_map("the wells' points")
    if mesh.dimension == 2:
        return well.segments
    # Most of a real well is above the reservoir, and is not worth searching.
    start, step = well.segments[:, 0], well.segments[:, 1] - well.segments[:, 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        times = np.sort((mesh.bounds[:, None] - start) / step, axis=0)
    moving = np.abs(step) > 1e-9 * np.abs(step).max(axis=1, keepdims=True)
    low = np.where(moving, times[0], 0).max(axis=1).clip(0, 1)
    high = np.where(moving, times[1], 1).min(axis=1).clip(low, 1)
    return np.asarray(start[:, None] + np.column_stack([low, high])[:, :, None] * step[:, None])


def _across(vectors: np.ndarray) -> np.ndarray:
    """(m, 2, 3) two orthogonal unit vectors at right angles to each of `vectors`."""
    first = np.cross(vectors, np.eye(3)[np.abs(vectors).argmin(axis=1)])
    pair = np.stack([first, np.cross(vectors, first)], axis=1)
    return np.asarray(pair / np.linalg.norm(pair, axis=2, keepdims=True))


def _cut(
    part: Submesh, ends: np.ndarray, samples: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut segments, (s, 2, d), at the faces of cells. For each piece: its segment, cell and ends.

    Pieces outside `part` are left out. In 2D the segments are points.
    """
    if ends.shape[2] == 2:
        cells = part.locate(ends[:, 0])
        return np.flatnonzero(cells >= 0), cells[cells >= 0], ends[cells >= 0]
    start, step = ends[:, 0], ends[:, 1] - ends[:, 0]

    def place(segments: np.ndarray, times: np.ndarray) -> np.ndarray:
        return np.asarray(start[segments] + times[:, None] * step[segments])

    segment = np.repeat(np.flatnonzero(step.any(axis=1)), samples + 1)
    # The very ends often lie on a face, where they would find the next cell.
    time = np.resize(np.linspace(0, 1, samples + 1).clip(1e-7, 1 - 1e-7), len(segment))
    cell = part.locate(place(segment, time))
    for _ in range(_HALVINGS):
        after = 1 + np.flatnonzero((np.diff(segment) == 0) & (np.diff(cell) != 0))
        if not len(after):
            break
        middle = (time[after - 1] + time[after]) / 2
        cell = np.insert(cell, after, part.locate(place(segment[after], middle)))
        time, segment = np.insert(time, after, middle), np.insert(segment, after, segment[after])
    changes = (np.diff(segment) != 0) | (np.diff(cell) != 0)
    first, last = (np.flatnonzero(a[: len(cell)]) for a in (np.r_[1, changes], np.r_[changes, 1]))
    real = (cell[first] >= 0) & (last > first)
    first, last = first[real], last[real]
    pieces = np.stack([place(segment[first], time[first]), place(segment[last], time[last])], 1)
    return segment[first], cell[first], pieces
