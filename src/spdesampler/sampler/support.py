"""The former name of `SamplingDomain`."""

from .domain import SamplingDomain as Support

__all__ = ["Support"]
