"""The Matérn family of covariances."""

from .bessel import correlation, reach
from .matern import Matern

__all__ = ["Matern", "correlation", "reach"]
