"""The SPDE of a covariance: (1 − ∇·H∇)^power θ = scale · 𝒲, where H holds the squared lengths."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..covariance import Matern


@dataclass(frozen=True)
class Equation:
    lengths: np.ndarray
    resistance: np.ndarray
    """(1, d, d) H⁻¹, the tensor in the flux mass matrix."""
    aligned: bool
    """Whether H is diagonal."""
    power: float
    scale: float

    @classmethod
    def of(cls, covariance: Matern, d: int) -> Equation:
        nu, lengths, metric = covariance.smoothness(d), covariance.lengths(d), covariance.metric(d)
        gammas = math.exp(math.lgamma(nu + d / 2) - math.lgamma(nu))
        variance = covariance.constant_variance
        scale = math.sqrt(variance * (4 * math.pi) ** (d / 2) * gammas * lengths.prod())
        return cls(
            lengths, (metric.T @ metric)[None], covariance.is_aligned(d), nu / 2 + d / 4, scale
        )


class FieldSolver(Protocol):
    """θ = scale · (1 + L)^(−power) W^(−1/2) ξ on a sampling domain, with L = W⁻¹ B M⁻¹ Bᵀ."""

    name: str

    def solve(self, noise: np.ndarray, start: object = None) -> tuple[np.ndarray, object]:
        """The fields for the rows of `noise`, which it may overwrite, and a `start` for the same
        samples one depth up. Collective."""
