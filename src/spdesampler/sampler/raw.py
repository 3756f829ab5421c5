"""What each kind of sampler supplies: Gaussian fields of mean zero, and facts about them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from ..hierarchy import Hierarchy, Level
from ..parallel import require_memory, together
from .accuracy import Accuracy
from .kriging import Covariance


class RawSampler(ABC):
    """A linear map from noise to the cells of each level, and the checks of what it is given."""

    hierarchy: Hierarchy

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
