"""The statistics of a multilevel sum: arrays in, numbers out. It knows no run and no file."""

from .allocation import cheapest_counts
from .bias import Bias, Verdict, extrapolate, power_law
from .distribution import Distribution, Local, bandwidth, disagreement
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
    "Distribution",
    "Link",
    "Local",
    "Moments",
    "Ratio",
    "Sums",
    "Uncertainty",
    "Verdict",
    "Weighting",
    "bandwidth",
    "cheapest_counts",
    "covariance",
    "disagreement",
    "extrapolate",
    "jump_sizes",
    "jumps_seen",
    "pooled",
    "power_law",
    "unseen_share",
    "unseen_variance",
    "weighted_variances",
]
