"""The SPE10 benchmark, and generated models for when no data is at hand."""

from .generated import folded_reservoir, spe10_stand_in
from .spe10_data import MissingDataError, fetch, spe10

__all__ = ["MissingDataError", "fetch", "folded_reservoir", "spe10", "spe10_stand_in"]
