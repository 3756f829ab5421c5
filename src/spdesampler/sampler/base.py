"""What all samplers share: their interface, the mean and the conditioning."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..covariance import Matern
from ..errors import InputError
from ..fingerprint import fingerprint
from ..hierarchy import Hierarchy, Level
from ..hierarchy.local import LocalLevel
from ..parallel import require_memory, together
from ..transforms import Facies
from .accuracy import Accuracy
from .conditioning import Measurements
from .finishing import Finish, Function, Recipe
from .kriging import Covariance

Self = TypeVar("Self", bound="BaseSampler")


class BaseSampler(ABC):
    """Fields have one value, the cell's average, for each of this rank's cells of a level.

    Every method that takes a level is collective on that level's communicator.
    """

    def __init__(
        self, hierarchy: Hierarchy, covariance: Matern, seed: int, mean: ArrayLike
    ) -> None:
        self.hierarchy = hierarchy = Hierarchy.checked(hierarchy)
        d = hierarchy.mesh.dimension
        with together(hierarchy.comm):
            if not isinstance(covariance, Matern):
                raise InputError(
                    f"covariance must be a Matern, not {type(covariance).__name__}; "
                    "Matern.from_gstools converts GSTools' models."
                )
            self.covariance = covariance
            self.seed = checks.whole("seed", seed)
            means = checks.finite("mean", mean)
            if means.ndim:
                means = hierarchy.per_cell("mean", means)
            settings = covariance._fingerprint(d), self.seed
        if len(set(hierarchy.comm.allgather(settings))) > 1:
            raise InputError(
                "The ranks gave different seeds or covariances, but they share each sample. Use "
                "the same on all, and tell samples apart by their index."
            )
        self._recipe = Recipe(means)
        self._finishes: dict[LocalLevel, Finish] = {}
        if covariance.rotation is not None:
            hierarchy.mesh.warn_of_map("the rotation", hierarchy.comm)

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
            self._finish(level)(self._fields(self._noise(batch, level), level), batch)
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
            fine.append(self._finish(level)(pair[0], batch))
            coarse.append(self._finish(coarser)(pair[1], batch))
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
        if self._recipe.observed is not None and isinstance(self._recipe.distribution, Facies):
            raise InputError(
                "field() cannot honour observed facies, which take random numbers beyond the "
                "cells' noise. Use sample(), or condition the Gaussian field before transformed()."
            )
        fields = self._fields(np.array(noise, order="C", ndmin=2), level)
        fields = self._finish(level)(fields, None)
        return fields if noise.ndim == 2 else fields[0]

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
            new.require_probable(finest, recipe.mean, self.covariance.variances(new.points))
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
        model = self.covariance._fingerprint(self.hierarchy.mesh.dimension), self._settings()
        inputs = str(self.seed), self._recipe.mean, self._recipe.measurements
        functions = self._recipe.digests(self.hierarchy.mesh, self.covariance)
        return fingerprint(self.hierarchy.fingerprint, model, inputs, *functions)

    @abstractmethod
    def noise_size(self, level: int | Level = 0) -> int:
        """The number of standard normal values that `field` takes on this rank.

        Parameters
        ----------
        level : int or Level
            0 is the finest.

        Returns
        -------
        int
            For a `Sampler`, one for each cell, those of the embedding included.

        Examples
        --------
        >>> import spdesampler as spde
        >>> levels = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (8, 8)), levels=2)
        >>> sampler = spde.Sampler(levels, spde.Matern(0.3))
        >>> sampler.noise_size() > levels[0].size
        True
        """

    @abstractmethod
    def memory(self, level: int | Level = 0) -> float:
        """Roughly the memory that one sample takes on one rank, set-up included.

        Parameters
        ----------
        level : int or Level
            0 is the finest.

        Returns
        -------
        float
            Bytes.

        Examples
        --------
        >>> import spdesampler as spde
        >>> levels = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (8, 8)), levels=2)
        >>> sampler = spde.Sampler(levels, spde.Matern(0.3))
        >>> sampler.memory() < 1e6
        True
        """

    @abstractmethod
    def describe(self, level: int | Level = 0) -> str:
        """How a level's fields are computed, and how accurate they are. Sets the level up.

        Parameters
        ----------
        level : int or Level
            0 is the finest.

        Returns
        -------
        str
            One line. A level beneath the mesh has no stated accuracy.

        Examples
        --------
        >>> import spdesampler as spde
        >>> levels = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (8, 8)), levels=2)
        >>> sampler = spde.Sampler(levels, spde.Matern(0.3))
        >>> sampler.describe().split("; ")[0]
        'eigenvector transform'
        """

    @abstractmethod
    def accuracy(self, level: int | Level = 0) -> Accuracy:
        """How far a level's fields are from exact averages of the Matérn field over its cells.

        The errors are computed, not sampled, for up to a few dozen pairs of neighbours where they
        are likely to be largest. They are those of the field before any conditioning.

        Parameters
        ----------
        level : int or Level
            0 is the finest.

        Returns
        -------
        Accuracy
            With the relative errors `variance` and `difference`, and their places.

        Raises
        ------
        InputError
            If the level lies beneath the mesh.

        Examples
        --------
        >>> import spdesampler as spde
        >>> levels = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (8, 8)), levels=2)
        >>> sampler = spde.Sampler(levels, spde.Matern(0.3))
        >>> abs(sampler.accuracy().variance) < 0.01
        True
        """

    @abstractmethod
    def _settings(self) -> tuple[str | float, ...]:
        """What else defines the random model."""

    @abstractmethod
    def _noise(self, indices: list[int], level: Level) -> np.ndarray: ...

    @abstractmethod
    def _fields(self, noise: np.ndarray, level: Level) -> np.ndarray:
        """Fields of mean zero for the rows of `noise`, which may be overwritten."""

    @abstractmethod
    def _pairs(self, noise: np.ndarray, level: Level) -> tuple[np.ndarray, np.ndarray]: ...

    @abstractmethod
    def _times_covariance(self, rows: np.ndarray, level: Level) -> np.ndarray:
        """The product of `rows` with the covariance matrix of `_fields`."""

    @abstractmethod
    def _variances(self, level: Level) -> np.ndarray:
        """Those of `_fields`, to a few percent: one number, or one for each cell."""

    def _covariance_among(self, rows: np.ndarray, level: Level) -> np.ndarray | None:
        """That of the cells that `Level.locate` gave, if it can be had without products."""
        return None

    def _summary(self, method: str) -> str:
        """For `repr`: it sets nothing up, and needs no communication."""
        count = len(self.hierarchy)
        return (
            f"<{type(self).__name__}: {self.covariance!r}, seed {self.seed}, "
            f"{self.hierarchy[0].n_cells:,} cells on {count} level{'s' * (count > 1)}, "
            f"with {method}{self._recipe}>"
        )

    def _of_mesh_cells(self, level: int | Level) -> Level:
        level = self.hierarchy[level]
        if level.depth < 0:
            raise InputError(
                f"Level {level.index} lies beneath the mesh. It only serves multilevel estimates, "
                "in which its error cancels, so it has no stated accuracy. Ask for a finer level."
            )
        return level

    def _checked_noise(self, noise: ArrayLike, level: Level) -> np.ndarray:
        with together(level.comm):
            size, array = self.noise_size(level), checks.finite("noise", noise)
            if array.ndim not in (1, 2) or array.shape[-1] != size:
                raise InputError(
                    f"noise has shape {array.shape}, but level {level.index} takes {size:,} values "
                    "on this rank, those of the embedding included; see noise_size(level)."
                )
        return array

    def _batch_size(self, level: Level) -> int:
        """The same on all ranks."""
        return max(1, 2**17 // level.n_cells)

    def _batches(self, indices: Iterable[int], level: Level) -> list[list[int]]:
        if not isinstance(indices, Iterable):
            raise InputError(f"indices must be a sequence, such as range(10), not {indices!r}.")
        with together(level.comm):
            numbers = [checks.whole("A sample's index", index) for index in indices]
            if max(numbers, default=0) >= 2**63:
                raise InputError("A sample's index must be below 2**63.")
        if level.comm.size > 1 and len(set(level.comm.allgather(tuple(numbers)))) > 1:
            raise InputError(
                "The ranks asked for different samples, but they share each one. For samples of "
                "its own, give each rank a hierarchy with comm=MPI.COMM_SELF."
            )
        require_memory(
            16.0 * len(numbers) * level.n_cells / level.comm.size,
            f"Holding {len(numbers):,} fields",
            "Ask for fewer at a time.",
        )
        size = self._batch_size(level)
        return [numbers[start : start + size] for start in range(0, len(numbers), size)]

    def _covariance(self, level: Level) -> Covariance:
        return Covariance(
            partial(self._times_covariance, level=level),
            partial(self._covariance_among, level=level),
        )

    def _finish(self, level: Level) -> Finish:
        if level.local not in self._finishes:
            raw = self._covariance(level), partial(self._variances, level)
            finish = Finish(level, self._recipe, self.covariance, *raw, self.seed)
            self._finishes[level.local] = finish
        return self._finishes[level.local]


def _stack(batches: list[np.ndarray], level: Level) -> np.ndarray:
    return batches[0] if len(batches) == 1 else np.vstack([np.empty((0, level.size)), *batches])
