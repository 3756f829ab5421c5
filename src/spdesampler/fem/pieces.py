"""Agglomerates that barriers cut apart."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array


def pieces(
    graph: csr_array, active: np.ndarray, agglomerates: Sequence[np.ndarray]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The connected pieces of each level's agglomerates, when only `active` cells connect.

    For each level, the result has the piece that each piece of the level above lies in, and each
    piece's agglomerate. Above the first level, the pieces are the cells of `graph`.
    """
    from scipy.sparse.csgraph import connected_components

    edges = graph.tocoo()
    open_edges = active[edges.row] & active[edges.col]
    a, b = edges.row[open_edges], edges.col[open_edges]
    owner, result = np.arange(len(active)), []
    for of_finer in agglomerates:
        owner = of_finer[owner]
        inner = owner[a] == owner[b]
        links = csr_array((np.ones(inner.sum()), (a[inner], b[inner])), shape=(len(owner),) * 2)
        piece = connected_components(links, directed=False)[1].astype(np.int64)
        owner = owner[np.unique(piece, return_index=True)[1]]
        a, b = piece[a[~inner]], piece[b[~inner]]
        result.append((piece, owner))
    return result
