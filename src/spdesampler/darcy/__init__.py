"""Steady single-phase flow through a lognormal medium."""

from .model import Darcy
from .quantities import Quantity
from .solution import Solution
from .tracing import Paths
from .wells import Well

__all__ = ["Darcy", "Paths", "Quantity", "Solution", "Well"]
