"""Gaussian random fields on the levels of a hierarchy."""

from .accuracy import Accuracy
from .karhunen_loeve import KarhunenLoeve
from .spde import Sampler

__all__ = ["Accuracy", "KarhunenLoeve", "Sampler"]
