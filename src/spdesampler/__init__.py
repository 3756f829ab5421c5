"""Matérn random fields on real meshes, and multilevel Monte Carlo for flow through them."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from ._version import __version__
from .covariance import Matern
from .darcy import Darcy, Well
from .errors import (
    AccuracyWarning,
    ConvergenceError,
    Error,
    InputError,
    MissingDependencyError,
    ResourceError,
)
from .hierarchy import Hierarchy, Level
from .mesh import Mesh
from .parallel import world
from .sampler import Accuracy, KarhunenLoeve, Sampler
from .simulator import Simulator, SimulatorError

if TYPE_CHECKING:
    from . import datasets, fem, io, mlmc, plot, report, transforms

__all__ = [
    "Accuracy",
    "AccuracyWarning",
    "ConvergenceError",
    "Darcy",
    "Error",
    "Hierarchy",
    "InputError",
    "KarhunenLoeve",
    "Level",
    "Matern",
    "Mesh",
    "MissingDependencyError",
    "ResourceError",
    "Sampler",
    "Simulator",
    "SimulatorError",
    "Well",
    "__version__",
    "datasets",
    "fem",
    "io",
    "mlmc",
    "plot",
    "report",
    "transforms",
    "world",
]


def __getattr__(name: str) -> ModuleType:
    """Load the modules that a first sample does not need when they are first used."""
    if name in __all__:
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
