"""From a level's raw Gaussian fields to the user's: variance, measurements, mean and functions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from ..covariance import Matern
from ..errors import InputError
from ..fingerprint import fingerprint
from ..hierarchy import Level
from ..mesh import Mesh
from ..parallel import together, warn
from ..transforms import Facies, Histogram
from .conditioning import Measurements
from .kriging import Covariance, Kriging

if TYPE_CHECKING:
    from .gibbs import Gibbs

Function = Callable[[np.ndarray], ArrayLike]

_INSIDE = 1e-6
"""In standard deviations: how far an observed facies keeps from its borders, for rounding."""

_SCORES = np.linspace(-8, 8, 4001)


@dataclass(frozen=True, eq=False)
class Recipe:
    """What is done to the raw fields, on any level."""

    mean: np.ndarray
    """A number, or one for each cell of the user's mesh."""
    measurements: Measurements | None = None
    """Of the Gaussian field."""
    functions: tuple[Function, ...] = ()
    observed: Measurements | None = None
    """In the units of the histogram or the facies."""

    @property
    def distribution(self) -> Histogram | Facies | None:
        """The first function, if it takes normal scores."""
        first = self.functions[0] if self.functions else None
        return first if isinstance(first, Histogram | Facies) else None

    def __str__(self) -> str:
        def count(data: Measurements | None) -> str:
            return "" if data is None else f", conditioned on {len(data.values):,} values"

        return (
            count(self.measurements) + ", transformed" * bool(self.functions) + count(self.observed)
        )

    def followed_by(self, function: Function) -> Recipe:
        if not callable(function):
            raise InputError(
                "transformed() takes a function, such as np.exp, transforms.histogram(values) or "
                f"transforms.facies(proportions), not {type(function).__name__}."
            )
        if self.functions and isinstance(function, Histogram | Facies):
            raise InputError(
                "A histogram or facies need a Gaussian field, but this sampler is transformed "
                "already. Apply them first."
            )
        return replace(self, functions=(*self.functions, function))

    def require_observable(self, data: Measurements) -> None:
        """Refuse measurements that the finished fields cannot take."""
        if len(self.functions) > (self.distribution is not None):
            raise InputError(
                "After transformed(), only a histogram or facies can be conditioned, since other "
                "functions have no known inverse. Call conditioned() before transformed(), with "
                "the values that the function is to get."
            )
        if isinstance(self.distribution, Facies):
            self.distribution.kinds(data.values, data.deviations)
        elif self.distribution is not None:
            self.distribution.scores(data.values, data.deviations)

    def digests(self, mesh: Mesh, covariance: Matern) -> list[object]:
        """For the fingerprint. A function is known by its values over the range of the field."""
        if not self.functions:
            return []
        items: list[object] = [self.observed]
        values = self.mean.mean() + np.sqrt(np.mean(covariance.variances(mesh.centers))) * _SCORES
        for function in self.functions:
            if isinstance(function, Histogram | Facies):
                items.append([type(function).__name__, *vars(function).values()])
                values = _SCORES
            with np.errstate(all="ignore"):
                values = _applied(function, values.copy())
                # Single precision hides how machines differ in rounding.
                items.append(fingerprint(np.nan_to_num(values.astype(np.float32))))
        return items


def _applied(function: Function, field: np.ndarray) -> np.ndarray:
    result = np.asarray(function(field))
    if result.shape != field.shape or result.dtype.kind not in "biuf":
        raise InputError(
            f"The function of transformed() must return a real number for each of the "
            f"{len(field):,} values that it gets, not {result.dtype} of shape {result.shape}."
        )
    return result.astype(float, copy=False)


def deviations_on(level: Level, covariance: Matern) -> np.ndarray:
    """The standard deviation at a point of each cell. Collective."""
    if level.depth < 0:
        finer = level.hierarchy[level.index - 1]
        return finer.restrict(deviations_on(finer, covariance))
    with together(level.comm):
        return np.sqrt(covariance.variances(level.centers)) + np.zeros(level.size)


class Finish:
    """A recipe on one level. `raw` is the covariance of the fields that it gets, and `variances`
    gives their variance in each cell. Building and calling it are collective."""

    def __init__(
        self,
        level: Level,
        recipe: Recipe,
        covariance: Matern,
        raw: Covariance,
        variances: Callable[[], np.ndarray],
        seed: int,
    ) -> None:
        self._level, self._recipe, self._covariance = level, recipe, covariance
        self._mean = level.inherit(recipe.mean) if recipe.mean.ndim else recipe.mean
        self._factors = self._kriging = None
        self._gibbs: Gibbs | None = None
        if callable(covariance.variance):
            self._factors = deviations_on(level, covariance)
            raw = raw.scaled(level, self._factors)
        if recipe.distribution is not None:
            self._spread = np.sqrt(variances()) * (1 if self._factors is None else self._factors)
        data, observed = recipe.measurements, recipe.observed
        if observed is not None and isinstance(recipe.distribution, Facies):
            self._observe_facies(recipe.distribution, observed, raw, seed)
            return
        if observed is not None and isinstance(recipe.distribution, Histogram):
            rows = observed.cells(level)[0]
            scores, errors = recipe.distribution.scores(observed.values, observed.deviations)
            values, low, high = self._gaussian(scores + errors * np.c_[[0, -1, 1]], rows)
            data = Measurements(observed.points, values, (high - low) / 2).after(data)
        if data is not None:
            self._kriging = Kriging(level, data, raw, self._mean + np.zeros(level.size))

    @cached_property
    def _trend(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """If the mean varies: that in deviations on this level, and a table from its sum with
        a standard normal value to the normal score of that sum over the whole domain."""
        mean, mesh = self._recipe.mean, self._level.hierarchy.mesh
        if not mean.ndim or not np.ptp(mean):
            return None
        shifts = mean - np.average(mean, weights=mesh.volumes)
        shifts /= np.sqrt(self._covariance.variances(mesh.centers))
        shares, edges = np.histogram(shifts, 512, weights=mesh.volumes / mesh.volumes.sum())
        sums = np.linspace(shifts.min() - 6, shifts.max() + 6, len(_SCORES))
        below = ndtr(sums[:, None] - (edges[1:] + edges[:-1]) / 2) @ shares
        return self._level.inherit(shifts), sums, ndtri(below.clip(1e-15, 1 - 1e-15))

    def _scores(self, fields: np.ndarray) -> np.ndarray:
        scores = (fields - self._mean) / self._spread
        if self._trend is not None:
            scores = np.interp(scores + self._trend[0], *self._trend[1:])
        return np.asarray(scores)

    def _gaussian(self, scores: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The inverse of `_scores`, in the cells that `Level.locate` gave."""

        def picked(values: np.ndarray) -> np.ndarray:
            return self._level.pick(values + np.zeros(self._level.size), rows)

        if self._trend is not None:
            shifts, sums, table = self._trend
            scores = np.where(np.isinf(scores), scores, np.interp(scores, table, sums))
            scores = scores - picked(shifts)
        return np.asarray(picked(self._mean) + picked(self._spread) * scores)

    def _observe_facies(
        self, facies: Facies, observed: Measurements, raw: Covariance, seed: int
    ) -> None:
        """Observed cells are exact data, whose values each sample draws within their facies."""
        from .gibbs import Gibbs

        level, data = self._level, self._recipe.measurements
        rows, cells = observed.cells(level)
        _, first, cell = np.unique(cells, return_index=True, return_inverse=True)
        # A coarse cell has the facies that was observed most often in it.
        votes = np.zeros((len(first), len(facies.values)), int)
        np.add.at(votes, (cell, facies.kinds(observed.values, observed.deviations)), 1)
        cuts = facies.cuts[votes.argmax(axis=1) + np.c_[[0, 1]]] + np.c_[[_INSIDE, -_INSIDE]]
        bounds = self._gaussian(cuts, rows[first])
        if data is not None:
            free = ~np.isin(cells[first], data.cells(level)[1][data.deviations == 0])
            if level.index == 0 and not free.all():
                raise InputError(
                    f"The cell at {observed.points[first[~free][0]].tolist()} has both a facies "
                    "and an exact value of the Gaussian field. Keep one of the two."
                )
            first, bounds = first[free], bounds[:, free]
        zeros = np.zeros(len(first))
        hidden = Measurements(observed.points[first], zeros, zeros)
        self._kriging = kriging = Kriging(
            level, hidden.after(data), raw, self._mean + np.zeros(level.size)
        )
        if not len(first):
            return
        self._free = kriging.groups[-len(first) :]
        bounds = bounds - kriging.means[self._free]
        self._gibbs = Gibbs(
            kriging.among, kriging.values, self._free, bounds, first, len(cells), seed
        )
        with together(level.comm):
            if not self._gibbs.mixed:
                warn(
                    f"On level {level.index}, the observed facies are so close together for a "
                    "field this smooth that the samples vary too little around them. They do "
                    "honour them. Thin out the observations, or use a smaller nu.",
                    level.comm,
                )

    def __call__(
        self, fields: np.ndarray, indices: Sequence[int] | None = None, depth: int = 0
    ) -> np.ndarray:
        """Finish the rows of `fields`, those samples of the noise at `depth`, in place."""
        fields = np.ascontiguousarray(fields)
        if self._factors is not None:
            fields *= self._factors
        if self._kriging is not None:
            values = None
            if self._gibbs is not None:
                assert indices is not None
                values = np.tile(self._kriging.values, (len(fields), 1))
                values[:, self._free] = [self._gibbs(index, depth) for index in indices]
            self._kriging(fields, values)
        if self._mean.ndim or self._mean:
            fields += self._mean
        if not self._recipe.functions:
            return fields
        with together(self._level.comm):
            if self._recipe.distribution is not None:
                fields = self._scores(fields)
            for function in self._recipe.functions:
                for field in fields if self._level.size else ():
                    field[:] = _applied(function, field)
            if not np.isfinite(fields).all():
                raise InputError(
                    "The function of transformed() gave a value that is not finite. It must take "
                    "every value of a Gaussian field, negative ones included."
                )
        return fields
