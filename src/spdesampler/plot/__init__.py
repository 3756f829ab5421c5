"""Figures on Matplotlib axes. Under MPI all ranks call these functions, and rank 0 draws."""

from .cells import agglomerates, field
from .convergence import levels
from .paths import paths

__all__ = ["agglomerates", "field", "levels", "paths"]
