"""Particles carried by the flux: their paths and travel times."""

from .paths import Paths
from .tracer import Networks, Tracer

__all__ = ["Networks", "Paths", "Tracer"]
