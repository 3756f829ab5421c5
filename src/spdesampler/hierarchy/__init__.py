"""Levels by refinement and by agglomeration, and their share among ranks."""

from .hierarchy import Hierarchy
from .level import Level

__all__ = ["Hierarchy", "Level"]
