"""An outside program as the quantity of an estimate."""

from .process import SimulatorError
from .simulator import Simulator

__all__ = ["Simulator", "SimulatorError"]
