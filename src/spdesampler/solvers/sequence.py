"""The de Rham sequence as ADS and AMS take it, and anchors that keep its problems definite."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, vstack

from ..parallel import Comm
from ..parallel.exchange import Route

_WEAK = 1e-10
"""An anchor's share of a diagonal entry: far above rounding, and too small to slow CG."""


@dataclass(frozen=True)
class AuxiliarySpaces:
    """The spaces beneath a flux space. Matrices have this rank's rows, and all ranks' columns."""

    derivatives: list[csr_array]
    """The curl, then in 3D the gradient. In 2D, AMS takes the curl for a gradient."""
    columns: list[int]
    """For each derivative, how many of its columns this rank owns."""
    coordinates: np.ndarray
    """(nodes, d) of the nodes that this rank owns. On a mesh, every vertex is a node."""
    interpolations: list[csr_array]
    """From vector fields at the nodes to the rows of each derivative; a node's d components are
    consecutive columns. On a mesh there are none, as hypre derives them from the coordinates."""


def anchored(
    comm: Comm, rows: csr_array, spaces: AuxiliarySpaces
) -> tuple[csr_array, AuxiliarySpaces]:
    """The same system with further unknowns, *anchors*, after each rank's own. Collective.

    hypre runs multigrid on ΠᵀAΠ for each map Π from an auxiliary space. On agglomerates Π has a
    kernel, and a row of zeros on any grid is an error from which hypre never recovers. It offers
    no way to shift those matrices. So each column of Π gets a 1 in a new row, whose unknown is
    coupled to nothing and has a tiny diagonal entry in A. An anchor's solution is 0.

    Parameters
    ----------
    comm : Comm
    rows : csr_array
        This rank's rows of A.
    spaces : AuxiliarySpaces
        With interpolations.

    Returns
    -------
    rows, spaces
        With the anchors.
    """
    (curl, *gradient), (to_faces, *to_edges) = spaces.derivatives, spaces.interpolations
    (_, d), n, edges = spaces.coordinates.shape, spaces.coordinates.size, spaces.columns[0]
    starts = _starts(comm, rows.shape[0])
    diagonal = rows.diagonal(int(starts[comm.rank]))
    first = _starts(comm, n)[comm.rank]

    def by_node(values: np.ndarray) -> np.ndarray:
        return np.repeat(values.reshape(-1, d).sum(axis=1), d)

    sizes = [by_node(_energies(comm, to_faces, n, diagonal))]
    sizes.append(_energies(comm, curl, edges, diagonal))
    if d == 2:
        first_edge = _starts(comm, edges)[comm.rank]
    else:
        # The edges' vector fields reach A through the curl, so their anchors pass through it too.
        sizes[1] = by_node(_energies(comm, to_edges[0], n, sizes[1]))
        curl, first_edge = _widened(comm, curl, edges, n)
        to_edges = [_stacked(to_edges[0], 0, first, n, 0)]
        gradient = [_stacked(gradient[0], n, 0, 0, 0)]
        spaces = replace(spaces, columns=[edges + n, spaces.columns[1]])
    m = len(sizes[1])
    rows, first_anchor = _widened(comm, rows, rows.shape[0], n + m)
    rows = _stacked(rows, 0, first_anchor, n + m, 0)
    # A column of zeros is coupled to nothing, so any entry serves its anchor.
    weights = np.concatenate(sizes)
    rows.data[rows.nnz - n - m :] = _WEAK * np.where(weights > 0, weights, 1)
    return rows, replace(
        spaces,
        derivatives=[_stacked(curl, n, first_edge, m, 0), *gradient],
        interpolations=[_stacked(to_faces, 0, first, n, m), *to_edges],
    )


def _starts(comm: Comm, owned: int) -> np.ndarray:
    return np.cumsum([0, *comm.allgather(owned)])


def _energies(comm: Comm, matrix: csr_array, owned: int, diagonal: np.ndarray) -> np.ndarray:
    """The diagonal of matrixᵀ diag(`diagonal`) matrix, for the columns that this rank owns."""
    columns, column = np.unique(matrix.indices, return_inverse=True)
    sums = np.bincount(column, matrix.data**2 * np.repeat(diagonal, np.diff(matrix.indptr)))
    return Route.to_ranges(comm, _starts(comm, owned), columns).add(sums.astype(float))


def _widened(comm: Comm, matrix: csr_array, owned: int, more: int) -> tuple[csr_array, int]:
    """`matrix` with `more` empty columns after each rank's `owned`, and this rank's first one."""
    starts, added = _starts(comm, owned), _starts(comm, more)
    columns = matrix.indices + added[np.searchsorted(starts, matrix.indices, "right") - 1]
    shape = matrix.shape[0], starts[-1] + added[-1]
    first = int(starts[comm.rank + 1] + added[comm.rank])
    return csr_array((matrix.data, columns, matrix.indptr), shape=shape), first


def _stacked(matrix: csr_array, before: int, first: int, ones: int, after: int) -> csr_array:
    """`matrix`, then empty rows, then rows that pick the columns from `first`, then empty rows."""
    indptr = np.clip(np.arange(before + ones + after + 1) - before, 0, ones)
    data = np.ones(ones), first + np.arange(ones), indptr
    below = csr_array(data, shape=(len(indptr) - 1, matrix.shape[1]))
    return csr_array(vstack([matrix, below], format="csr"))
