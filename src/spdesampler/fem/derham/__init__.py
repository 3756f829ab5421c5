"""The edge and vertex spaces beneath a flux space, on meshes and on agglomerates.

Only hypre's ADS and AMS need them, so this package loads only with solver="ads".
"""

from .auxiliary import auxiliary_spaces, coarse_sequence
from .coarse import CoarseSequence
from .mesh import MeshSequence

__all__ = [
    "CoarseSequence",
    "MeshSequence",
    "auxiliary_spaces",
    "coarse_sequence",
]
