"""The de Rham sequence of a mesh: the edges and vertices beneath a flux space."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ...mesh.submesh import Submesh
from .skeleton import sides_of


@dataclass(frozen=True)
class MeshSequence:
    """The derivatives that lead to the flux space on some cells of a mesh."""

    derivatives: list[csr_array]
    """The curl, then in 3D the gradient. In 2D the curl maps vertices to faces."""
    keys: list[np.ndarray]
    """For each derivative, rows that name its columns across ranks."""
    coordinates: np.ndarray
    """(vertices, d)"""
    normals: np.ndarray
    """(faces, d) as long as the faces are large."""

    @classmethod
    def of(cls, part: Submesh, covered: np.ndarray) -> MeshSequence:
        """On the cells of `part` where `covered` is True."""
        incidence, faces = part.incidence(), part.faces
        maps = [(incidence.gradient, incidence.vertex_keys)]
        if incidence.curl is not None and incidence.edge_keys is not None:
            maps.insert(0, (incidence.curl, incidence.edge_keys))
        kept = np.zeros(len(faces.keys), bool)
        kept[faces.index[np.repeat(covered, np.diff(faces.offsets))]] = True
        normals, derivatives, keys = faces.normals[kept], [], []
        for matrix, names in maps:
            rows, kept = kept, sides_of(matrix, kept)
            derivatives.append(matrix[rows][:, kept])
            keys.append(names[kept])
        return cls(derivatives, keys, incidence.coordinates[kept], normals)
