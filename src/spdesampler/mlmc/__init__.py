"""Multilevel Monte Carlo: statistics, allocation, scheduling and run files. It knows no PDE.

Each part imports only from those beneath it:

    estimators            what users call
    execution/            taking the samples, on any number of ranks
    diagnosis, planning   the result of a run so far, and its next round
    survey                the choice among the levels beneath the mesh
    aims                  quantiles and probabilities as the subjects of a tolerance
    analysis, costs       a run's samples as the terms of a sum, and what they cost
    maps                  the same for a whole field
    result, spread        what users get: the mean, and the distribution
    storage/              the run, its file and its journals
    statistics/           arrays in, numbers out
"""

from .estimators import estimate, load, monte_carlo, posterior
from .execution import SampleError
from .quantity import Field
from .result import LevelResult, Result
from .spread import Statistic

__all__ = [
    "Field",
    "LevelResult",
    "Result",
    "SampleError",
    "Statistic",
    "estimate",
    "load",
    "monte_carlo",
    "posterior",
]
