"""The finite elements: flux spaces, their matrices, and the maps between levels."""

from .operators import Matrices, matrices, prolongators

__all__ = ["Matrices", "matrices", "prolongators"]
