"""The statistics of a multilevel sum: arrays in, numbers out. It knows no run and no file."""

from .allocation import cheapest_counts
from .bias import Bias, Verdict, extrapolate, power_law
from .moments import COARSE, DIFFERENCE, FINE, Moments, Sums, pooled
from .ratio import Ratio
from .uncertainty import Uncertainty, jump_sizes, jumps_seen, unseen_share, unseen_variance

__all__ = [
    "COARSE",
    "DIFFERENCE",
    "FINE",
    "Bias",
    "Moments",
    "Ratio",
    "Sums",
    "Uncertainty",
    "Verdict",
    "cheapest_counts",
    "extrapolate",
    "jump_sizes",
    "jumps_seen",
    "pooled",
    "power_law",
    "unseen_share",
    "unseen_variance",
]
