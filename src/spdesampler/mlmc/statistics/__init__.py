"""The statistics of a multilevel sum: arrays in, numbers out. It knows no run and no file."""

from .allocation import cheapest_counts
from .bias import Bias, Verdict, extrapolate, power_law
from .moments import COARSE, DIFFERENCE, FINE, Moments, Sums, pooled
from .ratio import Ratio
from .uncertainty import Uncertainty, jump_sizes, jumps_seen, unseen_share, unseen_variance
from .weights import LEAST_PAIRS, Link, Weighting, covariance, weighted_variances

__all__ = [
    "COARSE",
    "DIFFERENCE",
    "FINE",
    "LEAST_PAIRS",
    "Bias",
    "Link",
    "Moments",
    "Ratio",
    "Sums",
    "Uncertainty",
    "Verdict",
    "Weighting",
    "cheapest_counts",
    "covariance",
    "extrapolate",
    "jump_sizes",
    "jumps_seen",
    "pooled",
    "power_law",
    "unseen_share",
    "unseen_variance",
    "weighted_variances",
]
