"""Edge and vertex spaces beneath the flux space of an agglomerated level.

Lashuk and Vassilevski (2014) build these on agglomerates with a sound topology. Here the flux
space is given, on any agglomerates, and the other spaces are made to fit it. In 2D, read "vertex"
for "edge": the curl of a stream function is a flux.

An edge function is known by its circulation along each chain of the `Skeleton`, and by its curl's
coefficient for each flux unknown that carries no net flux. On a sound agglomerate all of these are
free. But a coarse face in two pieces shares its flux between them in a fixed way, and the flux
around a tunnel is fixed by the agglomerate's faces. Each such patch is one linear constraint, and
takes one unknown away.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array, vstack

from ..space import FluxSpace
from .algebra import diagonal, null_space, picking, solve, solve_blocks
from .mesh import MeshSequence
from .skeleton import Skeleton


class CoarseSequence:
    """The coarse de Rham sequence, as subspaces of the mesh's.

    Parameters
    ----------
    mesh : MeshSequence
    fine, coarse : FluxSpace
        On the mesh, and on the agglomerates.
    agglomerates : ndarray, (fine.n_cells,)
        Each cell's place in `coarse`.
    prolongations : sequence of csr_array
        Their product maps the unknowns of `coarse` to those of `fine`.

    Attributes
    ----------
    derivatives : list of csr_array
        The coarse curl, then in 3D the coarse gradient.
    coordinates : ndarray, (nodes, d)
        The vertices of the mesh that are nodes.
    """

    def __init__(
        self,
        mesh: MeshSequence,
        fine: FluxSpace,
        coarse: FluxSpace,
        agglomerates: np.ndarray,
        prolongations: Sequence[csr_array],
    ) -> None:
        self._mesh, self._prolongations = mesh, prolongations
        self._maps = [_without_zeros(matrix) for matrix in mesh.derivatives]
        curl, gradient = self._maps[0], self._maps[1] if len(self._maps) == 2 else None
        divergence = fine.divergence()
        net = picking(agglomerates, coarse.n_cells).T @ divergence
        traces = self._in_coarse_unknowns(_without_zeros(diagonal(abs(net).sum(axis=0) > 0)))
        # A coarse face goes by the number of its one unknown that has a net flux.
        shares = _without_zeros(traces @ diagonal(coarse.flux > 0)).tocoo()
        coarse_faces = np.full(fine.n_unknowns, -1)
        coarse_faces[shares.row] = shares.col
        self._skeleton = Skeleton(divergence, curl, gradient, agglomerates, coarse_faces)
        chains, patches = self._skeleton.chains, self._skeleton.patches

        # The traces are orthogonal in L², so projecting on them needs no solve.
        areas = np.maximum(np.linalg.norm(mesh.normals, axis=1), 1e-100)
        weighted = (diagonal(1 / areas) @ traces).T.tocsr()
        self._to_fluxes = diagonal(1 / weighted.multiply(traces.T).sum(axis=1)) @ weighted

        bubbles = picking(np.flatnonzero(coarse.flux == 0), coarse.n_unknowns)
        n, total = len(chains.leaders), len(chains.leaders) + bubbles.shape[0]
        on_edges = picking(chains.leaders, curl.shape[1]).T @ picking(np.arange(n), total)
        circulations = curl @ on_edges
        fluxes = csr_array(shares.sign().T) @ circulations
        fluxes += bubbles.T @ picking(np.arange(n, total), total)
        tied = patches.sums[_further(coarse_faces[patches.leaders], abs(patches.sums) @ areas)]
        basis, free = null_space(tied @ circulations - self._in_coarse_unknowns(tied) @ fluxes)

        self._on_edges = csr_array(on_edges @ basis)
        self._to_edges = csr_array(vstack([chains.sums, bubbles @ self._to_fluxes @ curl]))[free]
        self._nodes = np.flatnonzero(self._skeleton.vertex_ranks == 0)
        self.coordinates = mesh.coordinates[self._nodes]
        self.derivatives = [csr_array(fluxes @ basis)]
        if gradient is not None:
            ends = picking(np.arange(n), total).T @ chains.sums @ gradient[:, self._nodes]
            self.derivatives.append(csr_array(ends)[free])

    def interpolations(self) -> list[list[csr_array]]:
        """For the fluxes, then in 3D for the edges: the images of φ e₁, …, φ e_d.

        The φ are the basis functions of the nodes, one to a column.
        """
        mesh, gradient = self._mesh, self._maps[-1]
        hats = self._hats()
        corners = abs(gradient) if len(self._maps) == 1 else abs(self._maps[0]) @ abs(gradient)
        spaces = [(self._to_fluxes, corners, mesh.normals)]
        if len(self._maps) == 2:
            spaces.append((self._to_edges, abs(gradient), gradient @ mesh.coordinates))
        result = []
        for projection, vertices, vectors in spaces:
            means = diagonal(1 / np.maximum(vertices.sum(axis=1), 1)) @ vertices
            result.append([projection @ diagonal(along) @ means @ hats for along in vectors.T])
        return result

    def prolong_edges(self, values: np.ndarray) -> np.ndarray:
        """The mesh's edge functions for the columns of `values`; in 2D, its stream functions.

        Their curls are the coarse curls, prolonged.
        """
        flux = self.derivatives[0] @ values
        for prolongation in reversed(self._prolongations):
            flux = prolongation @ flux
        faces, edges = self._skeleton.solved
        curl, result = self._maps[0][faces], self._on_edges @ values
        result[edges] = solve(curl[:, edges], flux[faces] - curl @ result)
        if len(self._maps) == 2:
            # Of all functions with this curl and these circulations, take the smoothest.
            others = self._skeleton.vertex_ranks > 0
            balance, gradient = self._balance()[others], self._maps[1][:, others]
            result -= gradient @ solve(balance @ gradient, balance @ result)
        return result

    def prolong_vertices(self, values: np.ndarray) -> np.ndarray:
        """The mesh's vertex functions that have the columns of `values` at the nodes."""
        return self._hats(highest=3) @ values

    def _in_coarse_unknowns(self, rows: csr_array) -> csr_array:
        for prolongation in self._prolongations:
            rows = rows @ prolongation
        return rows

    def _balance(self) -> csr_array:
        """(vertices, edges) a divergence in which a vertex sees only the edges of its own rank."""
        gradient, skeleton = self._maps[-1], self._skeleton
        lengths = np.linalg.norm(gradient @ self._mesh.coordinates, axis=1)
        # A pinched cell has edges of no length.
        lengths = np.maximum(lengths / lengths.mean(), 1e-3)
        entries = gradient.tocoo()
        seen = skeleton.edge_ranks[entries.row] == skeleton.vertex_ranks[entries.col]
        data = (entries.data / lengths[entries.row])[seen], (entries.col[seen], entries.row[seen])
        return csr_array(data, shape=gradient.shape[::-1])

    def _hats(self, highest: int = 2) -> csr_array:
        """(vertices, nodes) linear along chains, then harmonic in patches, then in agglomerates."""
        ranks = self._skeleton.vertex_ranks
        laplacian = self._balance() @ self._maps[-1]
        hats = picking(self._nodes, len(ranks)).T.tocsr()
        for rank in range(1, highest + 1):
            places = np.flatnonzero(ranks == rank)
            rows = laplacian[places]
            extension = solve_blocks(rows[:, places], rows @ hats)
            hats = hats - picking(places, len(ranks)).T @ extension
        return hats


def _further(coarse_faces: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """Which patches are cuts (of face −1), or pieces of a coarse face other than its largest."""
    order = np.lexsort((-areas, coarse_faces))
    further = np.ones(len(order), bool)
    further[order[np.unique(coarse_faces[order], return_index=True)[1]]] = False
    return further | (coarse_faces < 0)


def _without_zeros(matrix: csr_array) -> csr_array:
    result = csr_array(matrix, dtype=float, copy=True)
    result.sum_duplicates()
    result.eliminate_zeros()
    return result
