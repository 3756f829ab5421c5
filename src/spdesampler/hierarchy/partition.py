"""Cutting a mesh: into agglomerates, and into the shares of the ranks."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from ..errors import missing
from ..mesh.box.grid import Grid

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_PIECE = 512
"""Agglomerates per call of METIS. Cutting a large graph into pieces first keeps the cost linear."""


def metis(
    graph: csr_array, parts: int, weights: np.ndarray | None = None, recursive: bool = True
) -> np.ndarray:
    """The part of each vertex. It is the same on every rank; parts may be empty or disconnected."""
    n = graph.shape[0]
    if parts >= n or parts <= 1 or graph.nnz == 0:
        return np.arange(n) * min(max(parts, 1), n) // max(n, 1)
    try:
        import pymetis
    except (ImportError, OSError) as error:
        raise missing(
            "pymetis", "Agglomerating a mesh, or sharing it among ranks,", error
        ) from error

    index = pymetis.zero_copy_dtype()
    _, owner = pymetis.part_graph(
        parts,
        pymetis.CSRAdjacency(graph.indptr.astype(index), graph.indices.astype(index)),
        vweights=None if weights is None else weights.astype(index),
        eweights=graph.data.astype(index),
        recursive=recursive,
        options=pymetis.Options(seed=1),
    )
    return np.asarray(owner, np.int64)


def agglomerate(graph: csr_array, inside: np.ndarray, ratio: float) -> np.ndarray:
    """Each cell's agglomerate: connected, of about `ratio` cells, all inside or all outside."""
    from scipy.sparse.csgraph import connected_components

    graph = _within(graph, inside)
    piece = np.empty(len(inside), np.int64)
    for side in (0, 1):
        cells = np.flatnonzero(inside == side)
        pieces = int(np.ceil(len(cells) / (ratio * _PIECE)))
        piece[cells] = 2 * metis(graph[cells][:, cells], pieces, recursive=False) + side
    order = np.argsort(piece, kind="stable")
    bounds = np.r_[0, np.flatnonzero(np.diff(piece[order])) + 1, len(order)]
    ordered = graph[order][:, order]
    part = np.empty_like(piece)
    for a, b in pairwise(bounds):
        part[order[a:b]] = a + metis(ordered[a:b, a:b], round((b - a) / ratio))
    part = connected_components(_within(graph, part), directed=False)[1].astype(np.int64)
    return _absorb_fragments(graph, part, ratio / 3)


def connected_groups(
    graph: csr_array, inside: np.ndarray, groups: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Like `agglomerate`, but the agglomerates are the connected pieces of the given `groups`."""
    from scipy.sparse.csgraph import connected_components

    graph = _within(graph, inside)
    part = connected_components(_within(graph, groups), directed=False)[1].astype(np.int64)
    typical = np.median(np.bincount(part, weights)[part])
    return _absorb_fragments(graph, part, typical / 4, weights)


def _within(graph: csr_array, group: np.ndarray) -> csr_array:
    """The graph without the edges between groups."""
    kept = graph.copy()
    kept.data = kept.data * (np.repeat(group, np.diff(graph.indptr)) == group[graph.indices])
    kept.eliminate_zeros()
    return kept


def _absorb_fragments(
    graph: csr_array, part: np.ndarray, least: float, weights: np.ndarray | None = None
) -> np.ndarray:
    """Join each part of fewer than `least` cells to the full-sized neighbour it touches most."""
    small = np.bincount(part, weights) < least
    links = quotient(graph, part).tocoo()
    usable = np.flatnonzero(small[links.row] & ~small[links.col])
    usable = usable[np.lexsort((-links.data[usable], links.row[usable]))]
    fragments, best = np.unique(links.row[usable], return_index=True)
    target = np.arange(len(small))
    target[fragments] = links.col[usable[best]]
    return np.unique(target, return_inverse=True)[1][part]


def quotient(graph: csr_array, part: np.ndarray) -> csr_array:
    """The graph of the parts. An edge weighs as much as the edges that it stands for."""
    from scipy.sparse import csr_array

    edges = graph.tocoo()
    rows, columns = part[edges.row], part[edges.col]
    cut = rows != columns
    data = edges.data[cut].astype(np.int64), (rows[cut], columns[cut])
    return csr_array(data, shape=(int(part.max()) + 1,) * 2)


def block_of_rank(coarsest: Grid, finest: Grid, rank: int, size: int) -> list[tuple[float, float]]:
    """A rank's box, by recursive bisection along the coarsest grid's edges; it may be empty."""
    cuts = [np.searchsorted(f, c) for f, c in zip(finest.edges, coarsest.edges, strict=True)]
    block = [(0, n) for n in coarsest.shape]
    while size > 1:
        lengths = [(c[b] - c[a]) * (b - a > 1) for c, (a, b) in zip(cuts, block, strict=True)]
        axis = len(lengths) - 1 - int(np.argmax(lengths[::-1]))
        (a, b), half = block[axis], size // 2
        cut = b
        if lengths[axis]:
            wanted = cuts[axis][a] + lengths[axis] * half / size
            cut = a + 1 + int(np.argmin(np.abs(cuts[axis][a + 1 : b] - wanted)))
        if rank < half:
            block[axis], size = (a, cut), half
        else:
            block[axis], rank, size = (cut, b), rank - half, size - half
    return [(e[a], e[b]) for e, (a, b) in zip(coarsest.edges, block, strict=True)]
