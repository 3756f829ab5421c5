"""The sampler of the paper: white noise, smoothed by a mixed finite element SPDE."""

from __future__ import annotations

import copy
from collections.abc import Collection

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..covariance import Matern
from ..errors import InputError
from ..fem.family import FluxSpaceFamily
from ..fingerprint import fingerprint
from ..hierarchy import Hierarchy, Level
from ..parallel import together, warn
from . import layers
from .accuracy import Accuracy
from .averages import kept_variance, level_metrics, level_spreads, spread_rows
from .base import BaseSampler
from .engine import SOLVERS
from .medium import checked_barriers
from .modes import ModalFilter
from .noise import Noise
from .plan import Plan, Setting
from .shaped_guard import ShapedGuard
from .state import State
from .transform import Transform

EMBEDDINGS = "auto", "fast", "mesh", "uniform", "none"


class Sampler(BaseSampler):
    """Matérn fields on every level of a hierarchy.

    A field has one value for each cell: the average over that cell. The sampler measures how close
    its finest level comes to exact averages, and warns if a variance is off by more than 5%, or
    the difference between neighbours by more than 25%. Building it is collective.

    Parameters
    ----------
    hierarchy : Hierarchy
        The levels.
    covariance : Matern
        Correlation lengths, variance and smoothness. The first two may vary in space.
    seed : int
        With a sample's index and level, it fixes the field.
    embedding : {"auto", "fast", "mesh", "uniform", "none"}
        How the variance is kept right at the boundary. "auto" uses the mesh's embedding if it has
        one whose cells suit the covariance, and else supplies a box. "mesh" insists on the mesh's
        embedding. "none" solves on the domain alone, which doubles the variance at the boundary,
        and always warns. (With barriers, lengths that vary or a surface, the variance is right with
        every choice.) "fast" is as accurate as "auto", and pads some large boxes in a way that is
        quicker to transform; a seed may then give another field. "uniform" is "auto" without the
        graded boxes that it turns to where a uniform one is not accurate.
    solver : {"auto", "ads", "cholesky", "amg"}
        All give the same fields. "ads" is the paper's.
    mean : array_like
        A number, or a value for each cell of the mesh as it was given.
    follow_layers : bool, optional
        On a simulator's grid: the last correlation length is across the layers, and the others
        are along them, through folds and across faults. False keeps to x, y and z. So does the
        default, but it warns if the layers dip steeply beside a short vertical length.
    barriers : int, str, a list of them, or array of bool, optional
        Cells through which no correlation passes, such as a sealing fault or a peninsula: their
        attributes or names, or True or False for each cell of the mesh as it was given. They hold
        a field of their own, and all cells keep their variance.
    tolerance : float
        The relative residual at which an iterative solver stops.

    Raises
    ------
    InputError
        If an argument is wrong, or the ranks give different seeds or covariances.
    ResourceError
        If the embedding would not fit in memory.

    Warns
    -----
    AccuracyWarning
        If the fields will not have the covariance that was asked for. It names the remedy.

    Examples
    --------
    >>> import spdesampler as spde
    >>> levels = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (8, 8)), levels=2)
    >>> sampler = spde.Sampler(levels, spde.Matern(0.3), seed=7)
    >>> sampler.sample(0).shape
    (256,)
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        covariance: Matern,
        seed: int = 0,
        embedding: str = "auto",
        solver: str = "auto",
        *,
        mean: ArrayLike = 0,
        follow_layers: bool | None = None,
        barriers: int | str | Collection[int | str] | np.ndarray | None = None,
        tolerance: float = 1e-6,
    ) -> None:
        super().__init__(hierarchy, covariance, seed, mean)
        self.embedding = checks.choice("embedding", embedding, EMBEDDINGS)
        self.solver = checks.choice("solver", solver, SOLVERS)
        self.tolerance = checks.fraction("tolerance", tolerance)
        mesh = hierarchy.mesh
        if embedding == "none":
            FluxSpaceFamily.require_matching(mesh)
        if embedding == "mesh" and not mesh.has_embedding:
            raise InputError(
                "embedding='mesh' needs a mesh that has one: Mesh.box(padding=...) or "
                "Mesh.read(path, domain=...). Use embedding='auto' to have one supplied."
            )
        if solver == "ads":
            from ..solvers import petsc

            petsc.load(hierarchy.comm)
        self._generator = Noise(self.seed)
        # A box's layers are flat already.
        self.follow_layers = bool(follow_layers) and mesh.grid is None
        if self.follow_layers:
            if embedding not in ("auto", "fast"):
                raise InputError("follow_layers needs embedding='auto'.")
            mesh = layers.laid_flat(mesh)
        elif follow_layers is None and mesh.cartesian is not None:
            typical = covariance.unscaled()
            if typical.has_varying_metric:
                typical = typical.at(mesh.centers[mesh.n_cells // 2])
            if hint := layers.dip_hint(mesh, typical):
                warn(hint, hierarchy.comm)
        with together(hierarchy.comm):
            closed = checked_barriers(hierarchy.mesh, barriers)
        self._barriers = [] if closed is None else [fingerprint(np.flatnonzero(closed))]
        if hierarchy.comm.allgather(self._barriers).count(self._barriers) < hierarchy.comm.size:
            raise InputError(
                "The ranks gave different barriers. Give those of the whole mesh on every rank."
            )
        setting = Setting(mesh, closed, embedding, solver, self.tolerance)
        self._plan = self._first = self._planned(setting, None)
        self._first_digest = self._digest

    def _planned(self, setting: Setting, like: Plan | None) -> Plan:
        covariance = self.covariance.unscaled()
        if self.follow_layers and not covariance.has_varying_metric:
            covariance = layers.along_grid(setting.mesh, covariance)
        return Plan(self.hierarchy, setting, covariance, like)

    def __repr__(self) -> str:
        return self._summary(self._plan.engine.embedding.name)

    def with_covariance(self, covariance: Matern) -> Sampler:
        """A sampler with the same noise under another covariance. Collective.

        Its samples look like this one's, which a new `Sampler` with the same seed does not promise.
        It keeps the mean, the barriers, the measurements and the transforms.

        Parameters
        ----------
        covariance : Matern
            Any other, also one that varies in space.

        Returns
        -------
        Sampler
            This one is unchanged.

        Raises
        ------
        InputError
            If the covariance does not suit the mesh.

        Warns
        -----
        AccuracyWarning
            If the cells that were chosen for the first covariance do not give this one.

        Examples
        --------
        >>> levels = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (32, 32)), levels=1)
        >>> short = spde.Sampler(levels, spde.Matern(0.1))
        >>> long = short.with_covariance(spde.Matern(0.12))
        >>> bool(np.corrcoef(short.sample(0), long.sample(0))[0, 1] > 0.97)
        True
        """
        other = copy.copy(self)
        other._adopt(covariance)  # noqa: SLF001
        return other

    def _adopt(self, covariance: Matern) -> None:
        self._take(covariance)
        same = self._digest == self._first_digest
        self._plan = self._first if same else self._planned(self._first.setting, self._first)

    def refined(self) -> Sampler:
        other = super().refined()
        self._plan.guard.check_refined(other.hierarchy[0])
        return other

    def accuracy(self, level: int | Level = 0) -> Accuracy:
        return self._plan.accuracy(self._of_mesh_cells(level))[0]

    def noise_size(self, level: int | Level = 0) -> int:
        return self._plan.engine.embedding.support(self.hierarchy[level]).size

    def noise(self, index: int, level: int | Level = 0) -> np.ndarray:
        """The noise of a sample: `field(noise(index))` is `sample(index)`. Collective.

        Parameters
        ----------
        index : int
            The sample's number, from 0.
        level : int or Level

        Returns
        -------
        ndarray, (noise_size(level),)
            Standard normal values.

        Examples
        --------
        >>> import spdesampler as spde
        >>> levels = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (8, 8)), levels=2)
        >>> sampler = spde.Sampler(levels, spde.Matern(0.3))
        >>> bool((sampler.field(sampler.noise(3)) == sampler.sample(3)).all())
        True
        """
        level = self.hierarchy[level]
        return self._noise(self._batches([index], level)[0], level)[0]

    def coarsen_noise(self, noise: ArrayLike, level: int | Level = 0) -> np.ndarray:
        """The noise that `sample_pair` derives for the next coarser level. Collective.

        Parameters
        ----------
        noise : array_like, (noise_size(level),) or (samples, noise_size(level))
        level : int or Level
            The level that `noise` belongs to.

        Returns
        -------
        ndarray
            The same white noise on the next coarser level, standard normal again.

        Raises
        ------
        InputError
            If `noise` has another size, or the level is the coarsest.

        Examples
        --------
        >>> import spdesampler as spde
        >>> levels = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (8, 8)), levels=2)
        >>> sampler = spde.Sampler(levels, spde.Matern(0.3))
        >>> len(sampler.coarsen_noise(sampler.noise(3))) == sampler.noise_size(1)
        True
        """
        level = self.hierarchy[level]
        noise = self._checked_noise(noise, level)
        _ = level.coarser
        coarse = self._state(level).support.coarsen(np.atleast_2d(noise))
        return coarse if noise.ndim == 2 else coarse[0]

    def memory(self, level: int | Level = 0) -> float:
        return self._plan.engine.memory(self.hierarchy[level])

    def describe(self, level: int | Level = 0) -> str:
        level = self.hierarchy[level]
        state, name = self._state(level), self._plan.engine.embedding.name
        text = f"{state.solver.name}; {state.support.total:,} cells with {name}"
        if level.depth < 0:
            return text
        accuracy, depth = self._plan.accuracy(level)
        where = f", as measured on level {level.index + level.depth - depth}"
        scope = ", the latter away from walls and jumps" * isinstance(self._plan.guard, ShapedGuard)
        return f"{text}; {accuracy}{where * (depth < level.depth)}{scope}"

    def iterations(self, level: int | Level = 0) -> int:
        """The Krylov iterations of the last solve on a level.

        Parameters
        ----------
        level : int or Level

        Returns
        -------
        int
            0 for a direct solver or a transform.

        Examples
        --------
        >>> import spdesampler as spde
        >>> levels = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (8, 8)), levels=2)
        >>> sampler = spde.Sampler(levels, spde.Matern(0.3))
        >>> sampler.iterations()
        0
        """
        return getattr(self._state(self.hierarchy[level]).solver, "iterations", 0)

    def _settings(self) -> tuple[str | float, ...]:
        # "mesh" and "uniform" give the fields of "auto" wherever it makes the same choice.
        return (
            "spde",
            "auto" if self.embedding in ("mesh", "uniform") else self.embedding,
            *self._first.guard.model,
            *["layers"] * self.follow_layers,
            *self._barriers,
            *["with the noise of", self._first_digest] * (self._plan is not self._first),
        )

    def _state(self, level: Level) -> State:
        return self._plan.engine.state(level)

    def _batch_size(self, level: Level) -> int:
        state = self._state(level)
        # A transform is fastest within the cache; a factor is read once for a whole batch.
        values = 2**17 if isinstance(state.solver, Transform | ModalFilter) else 2**22
        return max(1, min(256, values // state.support.total))

    def _noise(self, indices: list[int], level: Level) -> np.ndarray:
        support = self._state(level).support
        cells = support.total if level.comm.size == 1 else support.ids
        return self._generator(indices, level.depth, cells)

    def _fields(self, noise: np.ndarray, level: Level) -> np.ndarray:
        return self._state(level).fields(noise)[0]

    def _pairs(self, noise: np.ndarray, level: Level) -> tuple[np.ndarray, np.ndarray]:
        state = self._state(level)
        coarse, start = self._state(level.coarser).fields(state.support.coarsen(noise))
        return state.fields(noise, start)[0], coarse

    def _times_covariance(self, rows: np.ndarray, level: Level) -> np.ndarray:
        return self._state(level).times_covariance(rows)

    def _variances(self, level: Level) -> np.ndarray:
        # A formula has the sizes and shapes of all cells, and a few true values set its scale.
        covariance, mesh, shares = (
            self._plan.covariance,
            self._plan.setting.mesh,
            np.ones(level.size),
        )
        if level.shape is None or level.depth < 0 or covariance.has_varying_metric:
            shares = kept_variance(
                level_spreads(level, mesh),
                level_metrics(level, covariance),
                covariance.smoothness(mesh.cell_dimension),
            )
        rows = spread_rows(level)
        true = np.diag(self._covariance(level).among(level, rows))
        return np.asarray(shares * np.mean(true / level.pick(shares, rows)))

    def _covariance_among(self, rows: np.ndarray, level: Level) -> np.ndarray | None:
        return self._state(level).among(rows)
