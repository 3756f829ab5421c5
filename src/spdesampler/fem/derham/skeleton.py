"""The topology of agglomerates, cut until every piece is a ball, a disc or a path.

Agglomerates from a graph partitioner have faces in several pieces, faces with holes, tunnels and
cavities. Nothing here looks for these. Instead the mesh is simplified by two moves, neither of
which changes its topology, and whatever the moves cannot remove is a cut that was needed:

- `glue` joins two neighbours across the one thing between them, along a spanning tree;
- `collapse` removes something together with a side of it that nothing else has.

Both see *items* (cells, faces or edges) and their *sides* (faces, edges or vertices) through an
incidence matrix. In 2D, a face's sides are vertices.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components


@dataclass(frozen=True)
class Glued:
    """Groups of items, each of which is one cell of the simplified mesh."""

    sums: csr_array
    """(groups, items) ±1, so that the sides between the items of a group cancel."""
    leaders: np.ndarray
    """(groups,) one item of each group."""
    used: np.ndarray
    """(sides,) True where a side was glued over."""


def glue(incidence: csr_array, items: np.ndarray, kinds: np.ndarray, allowed: np.ndarray) -> Glued:
    """Join the `items` (a mask) of equal `kinds` across `allowed` sides that just two have."""
    chosen = np.flatnonzero(items)
    n, by_side = len(chosen), incidence[chosen].T.tocsr()
    sides = np.flatnonzero(allowed & (np.diff(by_side.indptr) == 2))
    places = by_side.indptr[sides] + np.arange(2)[:, None]
    ends, signs = by_side.indices[places], by_side.data[places]
    alike = kinds[chosen[ends[0]]] == kinds[chosen[ends[1]]]
    links = np.flatnonzero(alike & (np.abs(signs) == 1).all(axis=0))
    links = links[_spanning_forest(n, *ends[:, links])]
    # Each item appears twice, as it is and turned over. A group is then two components.
    (a, b), turned = ends[:, links], signs[0, links] == signs[1, links]
    twice = components(2 * n, np.r_[a, a + n], np.r_[b + n * turned, b + n * ~turned])
    _, first, group = np.unique(
        np.minimum(twice[:n], twice[n:]), return_index=True, return_inverse=True
    )
    orientation = np.where(twice[:n] == twice[first][group], 1.0, -1.0)
    used = np.zeros(len(allowed), bool)
    used[sides[links]] = True
    sums = csr_array((orientation, (group, chosen)), shape=(len(first), len(items)))
    return Glued(sums, chosen[first], used)


def collapse(
    incidence: csr_array, items: np.ndarray, allowed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Remove `items` through `allowed` sides of their own, until none has such a side.

    Returns masks of the items that are left, and of the sides that were removed.
    """
    left, used = np.flatnonzero(items), np.zeros(len(allowed), bool)
    rows = abs(incidence[left])
    while True:
        free = allowed & (np.bincount(rows.indices, rows.data, len(allowed)) == 1)
        entries = np.flatnonzero(free[rows.indices])
        if not len(entries):
            break
        gone, first = np.unique(
            np.searchsorted(rows.indptr, entries, "right") - 1, return_index=True
        )
        used[rows.indices[entries[first]]] = True
        rest = np.delete(np.arange(len(left)), gone)
        left, rows = left[rest], rows[rest]
    return np.bincount(left, minlength=len(items)) > 0, used


def components(n: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The connected component of each of n nodes, with links from `a` to `b`."""
    if n == 0:
        return np.empty(0, np.int64)
    return connected_components(_graph(n, a, b), directed=False)[1].astype(np.int64)


def sides_of(incidence: csr_array, items: np.ndarray) -> np.ndarray:
    """A mask of the sides that any of `items` has."""
    return np.bincount(incidence[items].indices, minlength=incidence.shape[1]) > 0


def _graph(n: int, a: np.ndarray, b: np.ndarray) -> csr_array:
    return csr_array((np.ones(len(a)), (a.astype(np.int32), b.astype(np.int32))), shape=(n, n))


def _spanning_forest(n: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Which links form breadth-first trees. Winding ones leave knots that do not collapse."""
    roots = np.unique(components(n, a, b), return_index=True)[1]
    graph = _graph(n + 1, np.r_[a, np.full(len(roots), n)], np.r_[b, roots])
    parent = breadth_first_order(graph, n, directed=False)[1]
    links = np.flatnonzero((parent[a] == b) | (parent[b] == a))
    children = np.where(parent[a] == b, a, b)[links]
    return links[np.unique(children, return_index=True)[1]]


class Skeleton:
    """The simplified mesh: patches, chains and nodes.

    A *patch* is a disc of faces (a path, in 2D): a piece of a coarse face, or a cut across a
    tunnel. A *chain* is a path of edges: part of a patch's rim, or a cut to a hole or a cavity.
    The *nodes* are the vertices at which chains end (patches, in 2D).

    Parameters
    ----------
    divergence, curl, gradient : csr_array
        The mesh's incidence matrices. In 2D, `curl` maps vertices to faces, and `gradient` is None.
    agglomerates : ndarray, (cells,)
    coarse_faces : ndarray, (faces,)
        The coarse face that each face is in, or −1 inside an agglomerate.
    """

    patches: Glued
    chains: Glued
    """In 2D, each node is a chain of one vertex."""
    solved: tuple[np.ndarray, np.ndarray]
    """Masks of faces and as many edges. The fluxes through the first fix the second's values."""
    edge_ranks: np.ndarray
    """(edges,) 1 on a chain, 2 elsewhere on a patch, else 3. In 2D, 1 on a patch."""
    vertex_ranks: np.ndarray
    """(vertices,) 0 for a node, else the lowest rank among the vertex's edges."""

    def __init__(
        self,
        divergence: csr_array,
        curl: csr_array,
        gradient: csr_array | None,
        agglomerates: np.ndarray,
        coarse_faces: np.ndarray,
    ) -> None:
        inner = coarse_faces < 0
        opened = glue(divergence, np.ones(len(agglomerates), bool), agglomerates, inner).used
        kept, collapsed = collapse(curl, ~opened, ~sides_of(curl, ~inner))
        self.patches = glue(curl, kept, coarse_faces, ~collapsed)
        faces = ~opened
        faces[self.patches.leaders] = False
        self.solved = faces, collapsed | self.patches.used
        left = ~self.solved[1]
        if gradient is None:
            nodes, places = left, np.flatnonzero(left)
            single = np.ones(len(places)), places, np.arange(len(places) + 1)
            sums = csr_array(single, shape=(len(places), len(left)))
            self.chains = Glued(sums, places, np.empty(0, bool))
            self.edge_ranks, gradient = np.where(kept, 1, 3), curl
        else:
            on_patches = sides_of(curl, kept)
            wires, pruned, free = _prune(gradient, left, on_patches)
            self.chains = glue(gradient, wires, np.zeros(len(left), np.int8), free)
            nodes = ~pruned & ~self.chains.used
            self.edge_ranks = np.where(wires, 1, np.where(on_patches, 2, 3))
        self.vertex_ranks = np.full(len(nodes), 3)
        for rank in (2, 1):
            self.vertex_ranks[sides_of(gradient, self.edge_ranks == rank)] = rank
        self.vertex_ranks[nodes] = 0


def _prune(
    gradient: csr_array, edges: np.ndarray, on_patches: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Masks of the `edges` that do not dangle, the vertices that do, and those that may be glued.

    A closed surface without a rim keeps one vertex, to carry its share of the vertex space.
    """
    free = np.ones(gradient.shape[1], bool)
    wires, pruned = collapse(gradient, edges, free)
    ends = gradient[on_patches & (np.diff(gradient.indptr) == 2)].indices.reshape(-1, 2)
    surface = components(len(free), *ends.T)
    lost = sides_of(gradient, on_patches) & (np.bincount(surface, ~pruned) == 0)[surface]
    if lost.any():
        free[np.flatnonzero(lost)[np.unique(surface[lost], return_index=True)[1]]] = False
        wires, pruned = collapse(gradient, edges, free)
    return wires, pruned, free
