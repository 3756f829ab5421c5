"""The statistics of a multilevel sum: arrays in, numbers out. It knows no run and no file."""

from .bias import Bias, extrapolate
from .moments import COARSE, DIFFERENCE, FINE, Moments, Sums, pooled

__all__ = ["COARSE", "DIFFERENCE", "FINE", "Bias", "Moments", "Sums", "extrapolate", "pooled"]
