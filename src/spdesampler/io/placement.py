"""Which row of a table belongs to which cell, by the table's coordinates, indices or numbers.

Each function returns (n,) rows, one for each cell of the mesh's domain. Rows of other cells, such
as the inactive ones of a corner-point grid, are left out.
"""

from __future__ import annotations

import contextlib
import math

import numpy as np

from ..errors import InputError
from ..formats.columns import Role
from ..formats.table import Table
from ..mesh import Mesh
from ..parallel import warn
from .header import Header
from .keywords import logical_grid

_INCOMPLETE = "They do not tell each row's cell. Give a coordinate or an index for every axis."


def settle_k(header: Header, table: Table, dimension: int, chosen: list[int]) -> None:
    """Decide whether a column "k" beside "i" and "j" is the third index or the permeability."""
    indices = header.by_axis(Role.INDEX)
    ks = [c for c in header.numeric if header[c].stem == "k" and not header[c].unit]
    ks = [c for c in ks if c not in chosen and not header[c].logarithm]
    if not ks or "z" in indices or [header[c].stem for c in indices.values()] != ["i", "j"]:
        return
    others = bool(chosen or set(header.having(Role.PERMEABILITY, Role.VALUE)) - {ks[0]})
    if dimension == 3:
        # Only a table of one layer can do without a third index.
        pairs = table.columns(list(indices.values()))
        others = others or len(np.unique(pairs, axis=0)) < len(pairs)
    values = table.columns(ks[:1])
    constant = np.ptp(values) == 0 and values[0, 0] in (0, 1)
    alone = len(header.numeric) == 3
    if (others and (dimension == 3 or np.ptp(values) == 0)) or (constant and not alone):
        header.give_role(ks[0], Role.INDEX, "z")


def coordinate_columns(header: Header, table: Table, dimension: int) -> dict[str, int]:
    """The coordinates by their axis in the file. On a 2D mesh they may be x and z."""
    axes = header.by_axis(Role.COORDINATE)
    if dimension == 2 and len(axes) == 3:
        varies = np.ptp(table.columns(list(axes.values())), axis=0) > 0
        del axes["xy"[int(varies[0])] if varies[2] and varies.sum() == 2 else "z"]
    return axes


def rows_of_cells(
    table: Table, header: Header, mesh: Mesh, axes: dict[str, int], values: list[int]
) -> np.ndarray | None:
    """The row for each cell, or None if the table does not say. `values` are no places."""
    axes = {axis: column for axis, column in axes.items() if column not in values}
    indices = header.by_axis(Role.INDEX, values)
    header.require_one_unit(axes.values())
    if len(axes) == mesh.dimension:
        if mesh.cartesian is not None and len(indices) == 3:
            # A thin, warped cell may not hold its own centre, so indices that agree go first.
            with contextlib.suppress(InputError):
                indexed = _by_indices(table, header, indices, mesh)
                _check_coordinates(table, header, mesh, indexed, axes)
                return indexed
        placed = by_place(table, list(axes.values()), mesh)
        if not _indices_fit(table, mesh, placed, indices):
            warn(
                f"{table.file}: the indices {header.quoted(indices.values())} and the coordinates "
                "point to different cells. The coordinates were used; remove one or the other."
            )
        _warn_if_numbers_differ(table, header, mesh, placed)
        return placed
    rows: np.ndarray | None
    if len(indices) > 1:
        rows = _by_indices(table, header, indices, mesh)
        _warn_if_numbers_differ(table, header, mesh, rows)
    else:
        rows = _by_any_number(table, header, mesh, indices, values)
        if rows is None and len(table.rows) != mesh.n_cells:
            if axes or indices:
                raise header.unclear(_INCOMPLETE)
            return None
        if rows is None:
            _check_unknown(table, header, mesh, values)
            if not _indices_fit(table, mesh, rows, indices):
                raise header.unclear(_INCOMPLETE)
    _check_coordinates(table, header, mesh, rows, axes)
    return rows


def _by_any_number(
    table: Table, header: Header, mesh: Mesh, indices: dict[str, int], values: list[int]
) -> np.ndarray | None:
    def having(*roles: Role) -> list[int]:
        return [c for c in header.having(*roles) if c in header.numeric and c not in values]

    if numbers := having(Role.CELL):
        # An "index" may only count the rows, so any other name goes first.
        column = min(numbers, key=lambda c: header[c].stem in ("index", "idx"))
        return _by_number(table, header, column, mesh)
    if any("col" in header[c].stem for c in having(Role.ROW_OR_COLUMN)):
        raise header.unclear(
            "Its first row may be the northern or the southern one. Give x and y, or name the "
            "indices i and j, with j counted along y."
        )
    if header.having(Role.GEOGRAPHIC):
        raise header.geographic_error()
    if "x" in indices and len(np.unique(table.columns([indices["x"]]))) == len(table.rows):
        return _by_number(table, header, indices["x"], mesh)
    return _by_label(table, header, mesh, having(Role.LABEL, Role.ROW_OR_COLUMN))


def by_place(table: Table, columns: list[int], mesh: Mesh) -> np.ndarray:
    """Rows by the points in `columns`, of which each cell must hold exactly one."""
    points = table.columns(columns)
    mesh.warn_of_map(f"the points in {table.file}")
    held = mesh.part().locate(points)
    cells = np.where(held < 0, -1, (np.cumsum(mesh.inside) - 1)[held])
    counts = np.bincount(cells[cells >= 0], minlength=mesh.n_cells)
    if (counts != 1).any() and (near := _nearest_centers(points, mesh)) is not None:
        cells = near
    elif not counts.all() and (cells < 0).any():
        row, (low, high) = int(np.argmax(cells < 0)), mesh.bounds.tolist()
        raise table.error(
            row,
            f"the point {points[row].tolist()} is outside the domain, which lies between {low} "
            f"and {high}. Check the units and the origin of the coordinates."
            + " Thin cells are better given by i, j and k."
            * (mesh.cartesian is not None),
        )
    return _one_each(table, cells, mesh, "point")


def _nearest_centers(points: np.ndarray, mesh: Mesh) -> np.ndarray | None:
    """Each point's cell, if the points are the centres: a thin, warped cell may not hold its."""
    if mesh.grid is not None or len(points) != mesh.n_cells or len(points) < 2:
        return None
    from scipy.spatial import KDTree

    distances, cells = KDTree(mesh.centers).query(points)
    near = (distances < 0.1 * mesh.volumes[cells] ** (1 / mesh.dimension)).all()
    return np.asarray(cells) if near and len(np.unique(cells)) == len(points) else None


def _one_each(table: Table, cells: np.ndarray, mesh: Mesh, noun: str) -> np.ndarray:
    """Invert `cells`, which has each row's cell or −1."""
    order = np.argsort(cells, kind="stable")[np.count_nonzero(cells < 0) :]
    if (twice := np.flatnonzero(np.diff(cells[order]) == 0)).size:
        raise table.error(
            order[twice[0] + 1],
            f"this {noun} is in the same cell as that on line {table.lines[order[twice[0]]]}. "
            f"Give one row for each cell{', at its centre' * (noun == 'point')}.",
        )
    if len(order) < mesh.n_cells:
        first = np.setdiff1d(np.arange(mesh.n_cells), cells)[0]
        raise InputError(
            f"{table.file} has no row for {mesh.n_cells - len(order):,} of the mesh's "
            f"{mesh.n_cells:,} cells; the first is at {mesh.centers[first].tolist()}. Give one "
            "row for each cell. Values at a few points are measurements."
        )
    return order


def _whole(table: Table, header: Header, columns: list[int]) -> np.ndarray:
    values = table.columns(columns)
    if (wrong := (values % 1 != 0) | (np.abs(values) > 2**53)).any():
        row, place = np.argwhere(wrong)[0]
        raise table.error(
            row,
            f"{header[columns[place]]} counts cells, but is {values[row, place]:g}. Correct it, "
            "or rename the column.",
        )
    return values.astype(np.int64)


def _grid_places(mesh: Mesh) -> tuple[tuple[int, ...], np.ndarray] | None:
    """The three logical dimensions, and each cell's number in that grid."""
    shape, active = logical_grid(mesh)
    if shape is None:
        return None
    return (*shape, 1)[:3], np.arange(mesh.n_cells) if active is None else active


def _by_indices(table: Table, header: Header, indices: dict[str, int], mesh: Mesh) -> np.ndarray:
    names = header.quoted(indices.values())
    if (grid := _grid_places(mesh)) is None:
        raise InputError(
            f"{table.file} has the indices {names}, but the mesh is no box or corner-point grid. "
            "Give the cells' centres or their numbers."
        )
    shape, places = grid
    given = _whole(table, header, list(indices.values()))
    # On a 2D mesh any two indices will do, such as i and layer on a section.
    along = [0, 1] if mesh.dimension == len(indices) == 2 else ["xyz".index(a) for a in indices]
    sizes = np.array(shape)[along]
    if sizes.prod() != math.prod(shape):
        raise header.unclear(_INCOMPLETE)
    # One layer of a larger model keeps its number.
    level = (sizes == 1) & (np.ptp(given, axis=0) == 0)
    readings, failure = [], None
    for base in (1, 0):
        shifted = np.where(level, 0, given - base)
        if ((shifted >= 0) & (shifted < sizes)).all():
            numbers = np.ravel_multi_index(tuple(shifted.T), sizes, order="F")
            try:
                readings.append(_one_each(table, _positions(numbers, places), mesh, "row"))
            except InputError as error:
                failure = failure or error
    if len(readings) == 2 and not np.array_equal(readings[0], readings[1]):
        raise InputError(
            f"{table.file}: {names} may count from 0 or from 1. List all cells of the grid, or "
            "exactly the active ones."
        )
    if readings:
        return readings[0]
    ranges = ", ".join(f"{a} to {b}" for a, b in zip(given.min(0), given.max(0), strict=True))
    raise failure or InputError(
        f"{table.file}: the indices {names} run over {ranges}, but the mesh has "
        f"{' × '.join(map(str, sizes))} cells. Use the grid that the file belongs to, and count "
        "all indices from 0 or all from 1."
    )


def _positions(numbers: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Where each number stands among the ascending `places`, or −1."""
    found = np.searchsorted(places, numbers).clip(max=len(places) - 1)
    return np.where(places[found] == numbers, found, -1)


def _numberings(mesh: Mesh) -> list[tuple[int, np.ndarray]]:
    """The ways to number the domain's cells: how many numbers there are, and each cell's."""
    ways = [(mesh.n_cells, np.arange(mesh.n_cells))]
    shape, indices = logical_grid(mesh)
    if shape is not None and indices is not None:
        ways.append((math.prod(shape), indices))
    if mesh.grid is None and mesh.has_embedding:
        ways.append((mesh.n_total, np.flatnonzero(mesh.inside)))
    return ways


def _as_cell_numbers(numbers: np.ndarray, mesh: Mesh) -> np.ndarray | None:
    """The rows, if `numbers` are exactly those of the domain's cells or of all, from 0 or 1."""
    order = np.argsort(numbers, kind="stable")
    for count, places in _numberings(mesh):
        for base in (0, 1):
            if np.array_equal(numbers[order] - base, places):
                return order
            if len(order) == count and np.array_equal(numbers[order] - base, np.arange(count)):
                return order[places]
    return None


def _by_number(table: Table, header: Header, column: int, mesh: Mesh) -> np.ndarray:
    numbers, n = _whole(table, header, [column])[:, 0], mesh.n_cells
    if (rows := _as_cell_numbers(numbers, mesh)) is not None:
        return rows
    order = np.argsort(numbers, kind="stable")
    steps = np.diff(numbers[order])
    if (twice := np.flatnonzero(steps == 0)).size:
        first, second = order[twice[0] : twice[0] + 2]
        raise table.error(
            second,
            f"{header[column]} is {numbers[first]}, as on line {table.lines[first]}. Give one row "
            "for each cell.",
        )
    span = f"{header[column]} runs from {numbers.min()} to {numbers.max()}"
    if mesh.grid is None and mesh.cartesian is None and len(order) == n and (steps == 1).all():
        # Gmsh, for one, numbers the boundary's elements first.
        warn(f"{table.file}: {span}, so {numbers.min()} was taken for the mesh's first cell.")
        return order
    raise InputError(
        f"{table.file}: {span} in {len(order):,} rows, but the mesh has {n:,} cells. Give one row "
        f"for each, numbered 0 to {n - 1} or 1 to {n}."
    )


def _by_label(table: Table, header: Header, mesh: Mesh, labels: list[int]) -> np.ndarray | None:
    """An "id" is the cell's number. Other labels must at least not contradict the rows' order."""
    for column in labels:
        numbers = table.columns([column])[:, 0]
        rows = _as_cell_numbers(numbers, mesh)
        counts = header[column].stem in ("id", "no", "nr", "number", "num")
        if counts and (rows is not None or (np.diff(numbers) <= 0).any()):
            return _by_number(table, header, column, mesh)
        if rows is not None and (np.diff(rows) < 0).any():
            raise InputError(
                f"{table.file}: column {column + 1}, {header[column]}, may number the cells in "
                "another order than the rows'. Name it cell, or remove it."
            )
    return None


def _in_order(values: np.ndarray, rows: np.ndarray | None) -> np.ndarray:
    return values if rows is None else values[rows]


def _check_coordinates(
    table: Table, header: Header, mesh: Mesh, rows: np.ndarray | None, axes: dict[str, int]
) -> None:
    """Coordinates along too few axes cannot place the rows, but must still fit their cells."""
    for axis, column in axes.items():
        if (a := "xyz".index(axis)) >= mesh.dimension:
            continue
        vertices, corners, _ = mesh.part().connectivity()
        ends = vertices[np.where(corners < 0, corners[:, :1], corners), a]
        low, high = ends.min(axis=1), ends.max(axis=1)
        if (owners := mesh.part().tile_owners) is not None:
            first = np.flatnonzero(np.diff(owners, prepend=-1))
            low, high = np.minimum.reduceat(low, first), np.maximum.reduceat(high, first)
        low, high = low[mesh.inside], high[mesh.inside]
        given = _in_order(table.columns([column])[:, 0], rows)
        if (wrong := np.abs(given - (low + high) / 2) > 0.501 * (high - low)).any():
            cell = int(wrong.argmax())
            raise table.error(
                cell if rows is None else rows[cell],
                f"{header[column]} is {given[cell]:g}, but this row's cell lies between "
                f"{low[cell]:g} and {high[cell]:g}. Give a coordinate for every axis, named "
                f"{', '.join('xyz'[: mesh.dimension])}.",
            )


def _indices_fit(
    table: Table, mesh: Mesh, rows: np.ndarray | None, indices: dict[str, int]
) -> bool:
    """Whether the indices of the rows are those of their cells. True if the mesh has none."""
    if not indices or (grid := _grid_places(mesh)) is None:
        return True
    true = dict(zip("xyz", np.unravel_index(grid[1], grid[0], order="F"), strict=True))
    if mesh.dimension == 2 and "y" not in indices and len(indices) == 2:
        true["z"] = true["y"]
    given = _in_order(table.columns(list(indices.values())), rows)
    return all(np.ptp(given[:, c] - true[axis]) == 0 for c, axis in enumerate(indices))


def _warn_if_numbers_differ(table: Table, header: Header, mesh: Mesh, rows: np.ndarray) -> None:
    """For rows that were placed by other columns. An "index" may just count the rows."""
    for column in header.having(Role.CELL):
        if column in header.numeric and header[column].stem not in ("index", "idx"):
            numbers = table.take(rows).columns([column])[:, 0]
            if (np.diff(numbers) <= 0).any():
                warn(
                    f"{table.file}: {header[column]} does not number the cells as the mesh does. "
                    "It was left out, and the rows were placed by their coordinates or indices."
                )


def _check_unknown(table: Table, header: Header, mesh: Mesh, values: list[int]) -> None:
    """Refuse the rows' order if a column of unknown name holds the cells' places in another."""
    unknown = [c for c in header.having(Role.UNKNOWN) if c in header.numeric and c not in values]
    if not unknown:
        return
    places = [*mesh.centers.T, np.arange(mesh.n_cells)]
    if (grid := _grid_places(mesh)) is not None:
        places += np.unravel_index(grid[1], grid[0], order="F")
    for column in unknown:
        try:
            given = table.columns([column])[:, 0]
        except InputError:
            continue  # with gaps in it, this is no place
        alike = [
            place for place in places if np.ptp(place) and _alike(np.sort(given), np.sort(place))
        ]
        if alike and not any(_alike(given, place) for place in alike):
            raise header.unclear(
                f"{header[column]} looks like a coordinate or an index, and the rows are not in "
                "the cells' order. Name such columns x, y, z, or i, j, k, or cell."
            )


def _alike(given: np.ndarray, place: np.ndarray) -> bool:
    """Whether two columns agree but for their origin and rounding."""
    return bool(np.ptp(given - place) <= 1e-3 * np.ptp(place))
