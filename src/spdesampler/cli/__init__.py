"""The command line, and what scripts need to share the options of `spdesampler mlmc`."""

from .commands import main
from .estimation import estimate, hierarchy, mlmc_parser, solvers
from .hints import ArgumentParser
from .program import run

__all__ = ["ArgumentParser", "estimate", "hierarchy", "main", "mlmc_parser", "run", "solvers"]
