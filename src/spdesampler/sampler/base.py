"""What users do with any sampler: draw from it, condition it and transform it."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import replace
from functools import cache, partial
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..covariance import Matern
from ..covariance.coefficients import degrees_hint
from ..errors import InputError
from ..fingerprint import fingerprint
from ..hierarchy import Hierarchy, Level
from ..hierarchy.local import LocalLevel
from ..parallel import together, warn
from ..transforms import Facies
from .conditioning import Measurements
from .finishing import Finish, Function, Recipe, deviations_on
from .medium import interior_points
from .raw import RawSampler

Self = TypeVar("Self", bound="BaseSampler")


class BaseSampler(RawSampler):
    """Fields have one value, the cell's average, for each of this rank's cells of a level.

    Every method that takes a level is collective on that level's communicator.
    """

    def __init__(
        self, hierarchy: Hierarchy, covariance: Matern, seed: int, mean: ArrayLike
    ) -> None:
        self.hierarchy = hierarchy = Hierarchy.checked(hierarchy)
        with together(hierarchy.comm):
            self.seed = checks.whole("seed", seed)
            means = checks.finite("mean", mean)
            if means.ndim:
                means = hierarchy.per_cell("mean", means)
        self._recipe = Recipe(means)
        self._take(covariance)

    def _take(self, covariance: Matern) -> None:
        """Check a covariance, and make it this sampler's. Collective."""
        mesh, comm = self.hierarchy.mesh, self.hierarchy.comm
        with together(comm):
            if not isinstance(covariance, Matern):
                raise InputError(
                    f"covariance must be a Matern, not {type(covariance).__name__}; "
                    "Matern.from_gstools converts GSTools' models."
                )
            points = cache(partial(interior_points, mesh))
            self.covariance, self._digest = covariance, covariance.digest(mesh.dimension, points)
            if mesh.cell_dimension < mesh.dimension:
                self._digest += str(covariance.smoothness(mesh.cell_dimension))
            if callable(covariance.rotation) and (
                hint := degrees_hint(covariance.rotation, points())
            ):
                warn(hint, comm)
        if len(set(comm.allgather((self._digest, self.seed)))) > 1:
            raise InputError(
                "The ranks gave different seeds or covariances, but they share each sample. Use "
                "the same on all, and tell samples apart by their index."
            )
        self._finishes: dict[LocalLevel, Finish] = {}
        if covariance.rotation is not None:
            mesh.warn_of_map("the rotation", comm)

    def __copy__(self) -> BaseSampler:
        """A copy shares the solvers that a pickle leaves out."""
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        return other

    def __getstate__(self) -> dict[str, object]:
        """The definition, without what has been built from it."""
        return self.__dict__ | {"_finishes": {}}

    def sample(self, index: int, level: int | Level = 0) -> np.ndarray:
        """One field. It depends on the seed, the index and the level alone.

        Parameters
        ----------
        index : int
            The sample's number, from 0.
        level : int or Level
            0 is the finest.

        Returns
        -------
        ndarray, (cells,)
            The average over each of this rank's cells.

        Examples
        --------
        >>> import spdesampler as spde
        >>> levels = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (8, 8)), levels=2)
        >>> sampler = spde.Sampler(levels, spde.Matern(0.3))
        >>> sampler.sample(5, level=1).shape
        (64,)
        """
        return self.samples([index], level)[0]

    def sample_pair(self, index: int, level: int | Level = 0) -> tuple[np.ndarray, np.ndarray]:
        """One field on a level, and the field of the same noise on the next coarser level.

        Parameters
        ----------
        index : int
            The sample's number, from 0.
        level : int or Level
            0 is the finest.

        Returns
        -------
        fine, coarse : ndarray
            `fine` equals `sample(index, level)`.

        Raises
        ------
        InputError
            If the level is the coarsest.

        Examples
        --------
        >>> import spdesampler as spde
        >>> levels = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (8, 8)), levels=2)
        >>> sampler = spde.Sampler(levels, spde.Matern(0.3))
        >>> [len(field) for field in sampler.sample_pair(5)]
        [256, 64]
        """
        fine, coarse = self.sample_pairs([index], level)
        return fine[0], coarse[0]

    def samples(self, indices: Iterable[int], level: int | Level = 0) -> np.ndarray:
        """Many fields at a time, which is faster than one by one.

        Parameters
        ----------
        indices : iterable of int
            The samples' numbers, the same on all ranks.
        level : int or Level
            0 is the finest.

        Returns
        -------
        ndarray, (samples, cells)

        Raises
        ------
        ResourceError
            If so many fields do not fit in memory.

        Examples
        --------
        >>> import spdesampler as spde
        >>> levels = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (8, 8)), levels=2)
        >>> sampler = spde.Sampler(levels, spde.Matern(0.3))
        >>> sampler.samples(range(10)).shape
        (10, 256)
        """
        level = self.hierarchy[level]
        fields = [
            self._finish(level)(self._fields(self._noise(batch, level), level), batch, level.depth)
            for batch in self._batches(indices, level)
        ]
        return _stack(fields, level)

    def sample_pairs(
        self, indices: Iterable[int], level: int | Level = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """`sample_pair` for many samples at a time.

        Parameters
        ----------
        indices : iterable of int
            The samples' numbers, the same on all ranks.
        level : int or Level
            0 is the finest.

        Returns
        -------
        fine, coarse : ndarray, (samples, cells of that level)

        Raises
        ------
        InputError
            If the level is the coarsest.

        Examples
        --------
        >>> import spdesampler as spde
        >>> levels = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (8, 8)), levels=2)
        >>> sampler = spde.Sampler(levels, spde.Matern(0.3))
        >>> [fields.shape for fields in sampler.sample_pairs(range(10))]
        [(10, 256), (10, 64)]
        """
        level = self.hierarchy[level]
        coarser, fine, coarse = level.coarser, [], []
        for batch in self._batches(indices, level):
            pair = self._pairs(self._noise(batch, level), level)
            fine.append(self._finish(level)(pair[0], batch, level.depth))
            coarse.append(self._finish(coarser)(pair[1], batch, level.depth))
        return _stack(fine, level), _stack(coarse, coarser)

    def field(self, noise: ArrayLike, level: int | Level = 0) -> np.ndarray:
        """The field for your own noise, as from quasi-Monte Carlo or a Markov chain.

        Parameters
        ----------
        noise : array_like, (noise_size(level),) or (samples, noise_size(level))
            Standard normal values.
        level : int or Level
            0 is the finest.

        Returns
        -------
        ndarray, (cells,) or (samples, cells)

        Raises
        ------
        InputError
            If `noise` has another size, or is not finite.

        Examples
        --------
        >>> import spdesampler as spde
        >>> levels = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (8, 8)), levels=2)
        >>> sampler = spde.Sampler(levels, spde.Matern(0.3))
        >>> float(abs(sampler.field([0] * sampler.noise_size())).max())
        0.0
        """
        level = self.hierarchy[level]
        noise = self._checked_noise(noise, level)
        if self.has_hidden_noise:
            raise InputError(
                "field() cannot honour observed facies, which take random numbers beyond the "
                "cells' noise. Use sample(), or condition the Gaussian field before transformed()."
            )
        fields = self._fields(np.array(noise, order="C", ndmin=2), level)
        fields = self._finish(level)(fields)
        return fields if noise.ndim == 2 else fields[0]

    @property
    def has_hidden_noise(self) -> bool:
        """Whether a sample takes random numbers beyond those that `field` is given.

        :meta private:
        """
        return self._recipe.observed is not None and isinstance(self._recipe.distribution, Facies)

    def conditioned(
        self: Self, points: ArrayLike, values: ArrayLike, standard_deviation: ArrayLike = 0
    ) -> Self:
        """A sampler whose fields honour measurements, on every level. Collective.

        The measurements add to those that this sampler already has. After `transformed` with a
        histogram or facies, they are in its units.

        Parameters
        ----------
        points : array_like, (m, d)
            Each observes the cell that holds it.
        values : array_like, (m,)
        standard_deviation : array_like
            Of the measurements' errors: one number, or one for each. 0 is exact.

        Returns
        -------
        sampler
            A new one of the same kind. This one is unchanged.

        Raises
        ------
        InputError
            If a point is outside the domain, or exact values in one cell differ.

        Examples
        --------
        >>> import spdesampler as spde
        >>> levels = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (8, 8)), levels=2)
        >>> sampler = spde.Sampler(levels, spde.Matern(0.3))
        >>> theta = sampler.conditioned([(0.3, 0.4)], [1.5]).sample(0)
        >>> levels[0].values_at(theta, [(0.3, 0.4)]).round(6).tolist()
        [1.5]
        """
        recipe, finest = self._recipe, self.hierarchy[0]
        with together(self.hierarchy.comm):
            new = Measurements.checked(points, values, standard_deviation, finest.dimension)
            recipe.require_observable(new)
        if not recipe.functions:
            variance = self.covariance.variance
            if callable(variance):
                variance = finest.values_at(deviations_on(finest, self.covariance), new.points) ** 2
            new.require_probable(finest, recipe.mean, variance)
        new = new.after(recipe.observed if recipe.functions else recipe.measurements)
        new.require_consistent(finest)
        data = new if len(new.values) else None
        if recipe.functions:
            return self._with_recipe(replace(recipe, observed=data))
        return self._with_recipe(replace(recipe, measurements=data))

    def transformed(self: Self, function: Function) -> Self:
        """A sampler whose fields are a function of this one's, on every level.

        Parameters
        ----------
        function : callable
            Takes an array of cells' values, mean included, and returns one value for each.
            `transforms.histogram` and `transforms.facies` get normal scores instead, so that
            their distribution holds on every level, whatever the variance of its cells.

        Returns
        -------
        sampler
            A new one of the same kind. This one is unchanged.

        Raises
        ------
        InputError
            If `function` is none, or a histogram or facies follow another function.

        Examples
        --------
        >>> levels = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (8, 8)), levels=2)
        >>> rock = spde.transforms.facies([0.4, 0.6], [-3, 1])
        >>> sampler = spde.Sampler(levels, spde.Matern(0.1)).transformed(rock)
        >>> np.unique(sampler.sample(0)).tolist()
        [-3.0, 1.0]
        """
        return self._with_recipe(self._recipe.followed_by(function))

    def _with_recipe(self: Self, recipe: Recipe) -> Self:
        other = copy.copy(self)
        vars(other).update(_recipe=recipe, _finishes={})
        return other

    def refined(self: Self) -> Self:
        """This sampler with one more level on top. The other levels keep their samples.

        Returns
        -------
        Sampler
            Its level 1 is this sampler's level 0.

        Raises
        ------
        ResourceError
            If the new level does not fit in memory.

        Examples
        --------
        >>> import spdesampler as spde
        >>> levels = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (8, 8)), levels=2)
        >>> sampler = spde.Sampler(levels, spde.Matern(0.3))
        >>> sampler.refined().sample(0).shape
        (1024,)
        """
        other = copy.copy(self)
        other.hierarchy = self.hierarchy.refined()
        return other

    @property
    def fingerprint(self) -> str:
        """A digest of the random model and the seed, without the solver.

        A run file stores it, and refuses to resume with another.

        Examples
        --------
        >>> import spdesampler as spde
        >>> levels = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (8, 8)), levels=2)
        >>> sampler = spde.Sampler(levels, spde.Matern(0.3))
        >>> sampler.fingerprint == spde.Sampler(levels, spde.Matern(0.3), seed=1).fingerprint
        False
        """
        model = self._digest, self._settings()
        inputs = str(self.seed), self._recipe.mean, self._recipe.measurements
        functions = self._recipe.digests(self.hierarchy.mesh, self.covariance)
        return fingerprint(self.hierarchy.fingerprint, model, inputs, *functions)

    def _summary(self, method: str) -> str:
        """For `repr`: it sets nothing up, and needs no communication."""
        count = len(self.hierarchy)
        return (
            f"<{type(self).__name__}: {self.covariance!r}, seed {self.seed}, "
            f"{self.hierarchy[0].n_cells:,} cells on {count} level{'s' * (count > 1)}, "
            f"with {method}{self._recipe}>"
        )

    def _finish(self, level: Level) -> Finish:
        if level.local not in self._finishes:
            raw = self._covariance(level), partial(self._variances, level)
            finish = Finish(level, self._recipe, self.covariance, *raw, self.seed)
            self._finishes[level.local] = finish
        return self._finishes[level.local]


def _stack(batches: list[np.ndarray], level: Level) -> np.ndarray:
    return batches[0] if len(batches) == 1 else np.vstack([np.empty((0, level.size)), *batches])
