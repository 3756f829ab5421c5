"""The command line, and what scripts need to share the options of `spdesampler mlmc`."""

from ._commands import main
from ._estimation import estimate, hierarchy, mlmc_parser, solvers
from ._hints import ArgumentParser
from ._program import run

__all__ = ["ArgumentParser", "estimate", "hierarchy", "main", "mlmc_parser", "run", "solvers"]
