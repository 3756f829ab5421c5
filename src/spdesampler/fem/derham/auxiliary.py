"""What ADS and AMS need to know of a level, shared out among its ranks."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array, hstack

from ...hierarchy.local import LocalLevel
from ...parallel import SERIAL, large, require_memory, together
from ...parallel.exchange import group_rows
from ...solvers.distributed import Unknowns
from ...solvers.sequence import AuxiliarySpaces
from ..family import FluxSpaceFamily
from .coarse import CoarseSequence
from .mesh import MeshSequence

_BYTES_PER_CELL = {2: 1500.0, 3: 4000.0}
"""To build a coarse sequence, for each cell of the mesh."""


def auxiliary_spaces(
    spaces: FluxSpaceFamily, cells: LocalLevel, fluxes: Unknowns
) -> AuxiliarySpaces:
    """The spaces beneath `spaces.at(cells)`. Collective.

    Parameters
    ----------
    spaces : FluxSpaceFamily
        One without barriers or outlets.
    cells : LocalLevel
    fluxes : Unknowns
        The numbering of the flux unknowns.

    Returns
    -------
    AuxiliarySpaces

    Raises
    ------
    InputError
        If the mesh has faults or hanging nodes.
    ResourceError
        If the level is agglomerated, and the first rank has too little memory for its sequence.
    """
    comm = cells.comm
    if not cells.agglomerated:
        return _on_mesh(MeshSequence.of(cells.part, spaces.covered(cells)), fluxes)
    keys = large(comm).gather(spaces.at(cells).keys[fluxes.mine])
    shares = None
    with together(comm):
        # The constraints of unsound faces link agglomerates across ranks, so one rank does it all.
        if comm.rank == 0:
            whole = cells.stack.distribution.stack(SERIAL)[cells.depth]
            sequence = coarse_sequence(spaces, whole)
            shares = _share(sequence, spaces.at(whole).keys, keys)
    share: AuxiliarySpaces = large(comm).scatter(shares)
    return share


def coarse_sequence(spaces: FluxSpaceFamily, cells: LocalLevel) -> CoarseSequence:
    """The de Rham sequence that ends in `spaces.at(cells)`.

    Parameters
    ----------
    spaces : FluxSpaceFamily
        One without barriers or outlets.
    cells : LocalLevel
        Agglomerates, all on one rank.

    Returns
    -------
    CoarseSequence

    Examples
    --------
    >>> mesh = spde.Mesh.triangulated_box((1, 1, 1), (3, 3, 3))
    >>> cells = spde.Hierarchy.agglomerate(mesh, 2)[1].local
    >>> curl, gradient = coarse_sequence(FluxSpaceFamily(np.eye(3)[None]), cells).derivatives
    >>> bool(abs(curl @ gradient).max() < 1e-12)
    True
    """
    finer = [cells.stack[depth] for depth in range(0, cells.depth, -1)]
    mesh, d = finer[0], cells.stack.distribution.dimension
    require_memory(_BYTES_PER_CELL[d] * mesh.n_total, f"ADS beneath {mesh.n_total:,} cells")
    covered = spaces.covered(mesh)
    agglomerates = np.flatnonzero(covered)
    for level in finer:
        agglomerates = level.parents[agglomerates]
    return CoarseSequence(
        MeshSequence.of(mesh.part, covered),
        spaces.at(mesh),
        spaces.at(cells),
        np.searchsorted(spaces.owners(cells), agglomerates),
        [spaces.prolongation(level) for level in finer],
    )


def _on_mesh(mesh: MeshSequence, fluxes: Unknowns) -> AuxiliarySpaces:
    derivatives, columns, target = [], [], fluxes
    for matrix, keys in zip(mesh.derivatives, mesh.keys, strict=True):
        source = Unknowns(fluxes.comm, keys)
        derivatives.append(source.with_global_columns(matrix[target.mine]))
        columns.append(source.size)
        target = source
    # Far from the origin, hypre's differences of coordinates would lose their digits.
    points = mesh.coordinates[target.mine]
    origin = np.min(fluxes.comm.allgather(points.min(axis=0, initial=np.inf)), axis=0)
    return AuxiliarySpaces(derivatives, columns, points - origin, [])


def _share(
    sequence: CoarseSequence, keys: np.ndarray, owned: list[np.ndarray]
) -> list[AuxiliarySpaces]:
    """Each rank's rows. `keys` name the sequence's fluxes, and `owned` those of each rank."""
    group = group_rows(np.vstack([keys, *owned]))[1]
    places = np.argsort(group[: len(keys)])[group[len(keys) :]]
    rows = [np.split(places, np.cumsum([len(part) for part in owned])[:-1])]
    derivatives = []
    for matrix in sequence.derivatives:
        rows.append(_columns_near(matrix, rows[-1]))
        derivatives.append(matrix[:, np.concatenate(rows[-1])])
    components = sequence.interpolations()
    d = len(components[0])
    nodes = rows[2] if d == 3 else _columns_near(sum(map(abs, components[0])), rows[0])
    order = np.concatenate(nodes)
    interleaved = (order[:, None] + len(order) * np.arange(d)).ravel()
    interpolations = [csr_array(hstack(parts))[:, interleaved] for parts in components]
    return [
        AuxiliarySpaces(
            [matrix[rows[k][rank]].sorted_indices() for k, matrix in enumerate(derivatives)],
            [len(columns[rank]) for columns in rows[1:]],
            sequence.coordinates[nodes[rank]],
            [matrix[rows[k][rank]].sorted_indices() for k, matrix in enumerate(interpolations)],
        )
        for rank in range(len(owned))
    ]


def _columns_near(matrix: csr_array, rows: list[np.ndarray]) -> list[np.ndarray]:
    """Each rank's columns: a column goes to the lowest rank that has it in one of its `rows`."""
    owner = np.zeros(matrix.shape[1], int)
    for rank in reversed(range(len(rows))):
        owner[matrix[rows[rank]].indices] = rank
    counts = np.bincount(owner, minlength=len(rows))
    return np.split(np.argsort(owner, kind="stable"), np.cumsum(counts)[:-1])
