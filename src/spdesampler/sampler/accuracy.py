"""How far a sampler's fields are from exact averages of a Matérn field over the cells."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..covariance import Matern
from ..mesh import Mesh
from .exact import exact_moments
from .probes import Probes

VARIANCE_TOLERANCE = 0.05
DIFFERENCE_TOLERANCE = 0.25
"""Averaging from a box smooths the field at the scale of a cell. On good meshes that takes 5 to
20% off the difference between neighbours, and no refinement changes it."""

_ROUNDING = 1e-14
"""Variances below this share of the covariance's are noise, and count as equal."""


@dataclass(frozen=True)
class Accuracy:
    """The largest errors found on a sample of a level's cells, as signed fractions.

    Attributes
    ----------
    variance : float
        Of a cell's variance: 0.02 means 2% more than the exact cell average has.
    difference : float
        Of the standard deviation of the difference between two neighbours: −1 means that they
        always have the same value.
    variance_at, difference_at : tuple of float
        Where these errors are.
    """

    variance: float
    difference: float
    variance_at: tuple[float, ...]
    difference_at: tuple[float, ...]

    @property
    def excess(self) -> float:
        """The larger error as a multiple of its tolerance, with half as bad as double."""
        errors = np.maximum([self.variance, self.difference], -0.999)
        tolerances = [VARIANCE_TOLERANCE, DIFFERENCE_TOLERANCE]
        return float((np.abs(np.log1p(errors)) / np.log1p(tolerances)).max())

    @property
    def acceptable(self) -> bool:
        """Whether variances are within 5%, and differences within 25%."""
        return (
            abs(self.variance) <= VARIANCE_TOLERANCE
            and abs(self.difference) <= DIFFERENCE_TOLERANCE
        )

    def __str__(self) -> str:
        return (
            f"variances within {abs(self.variance):.1%} and neighbours' differences within "
            f"{abs(self.difference):.1%} of exact cell averages"
        )


def compare(
    found: np.ndarray, probes: Probes, mesh: Mesh, covariance: Matern, axes: np.ndarray
) -> Accuracy:
    """The accuracy of a field that has the moments `found`, (m, 3), on `probes`.

    Their corners are along the columns of `axes`, which are principal axes of the covariance.
    """
    d = mesh.dimension
    exact = exact_moments(probes.corners / covariance.lengths(d), covariance.smoothness(d))
    centers = mesh.bounds[0] + probes.corners.mean(axis=2) @ axes.T
    return worst(found / covariance.constant_variance, exact, centers)


def worst(found: np.ndarray, exact: np.ndarray, centers: np.ndarray) -> Accuracy:
    """From the moments (m, 3) of pairs of cells at `centers`, (m, 2, d), for a variance of 1."""
    ratios, d = (found + _ROUNDING) / (exact + _ROUNDING), centers.shape[2]
    variances, differences = ratios[:, :2].ravel() - 1, np.sqrt(ratios[:, 2]) - 1
    cell, pair = np.abs(variances).argmax(), np.abs(differences).argmax()
    return Accuracy(
        float(variances[cell]),
        float(differences[pair]),
        tuple(centers.reshape(-1, d)[cell].tolist()),
        tuple(centers[pair].mean(axis=0).tolist()),
    )


def complaint(accuracy: Accuracy) -> str:
    """The first sentence of a warning: what is wrong, by how much, and where."""

    def error(value: float, place: tuple[float, ...]) -> str:
        point = ", ".join(f"{x:.6g}" for x in place)
        return f"{abs(value):.0%} too {'large' if value > 0 else 'small'} near ({point})"

    faults = []
    if abs(accuracy.difference) > DIFFERENCE_TOLERANCE:
        found = error(accuracy.difference, accuracy.difference_at)
        faults.append(f"the differences between neighbouring cells are {found}")
    if abs(accuracy.variance) > VARIANCE_TOLERANCE or not faults:
        faults.insert(0, f"the variance is {error(accuracy.variance, accuracy.variance_at)}")
    return f"Compared with exact Matérn cell averages, {', and '.join(faults)}."
