"""Multilevel Monte Carlo: statistics, allocation, scheduling and run files. It knows no PDE."""

from .estimators import estimate, load, monte_carlo, posterior
from .execution import SampleError
from .quantity import Field
from .result import LevelResult, Result

__all__ = [
    "Field",
    "LevelResult",
    "Result",
    "SampleError",
    "estimate",
    "load",
    "monte_carlo",
    "posterior",
]
