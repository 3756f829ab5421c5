"""Steady single-phase flow through a lognormal medium."""

from .model import Darcy
from .quantities import Quantity
from .solution import Solution
from .wells import Well

__all__ = ["Darcy", "Quantity", "Solution", "Well"]
