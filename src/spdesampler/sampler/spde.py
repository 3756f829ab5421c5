"""The sampler of the paper: white noise, smoothed by a mixed finite element SPDE."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..covariance import Matern
from ..errors import InputError
from ..fem.family import FluxSpaceFamily
from ..hierarchy import Hierarchy, Level
from ..hierarchy.local import LocalLevel
from ..mesh.contacts.submesh import ContactSubmesh
from ..parallel import SOLVING, require_memory, warn
from . import layers
from .accuracy import Accuracy
from .averages import kept_variance, level_spreads, spread_rows
from .base import BaseSampler
from .domain import SamplingDomain
from .embedding import Embedding
from .equation import FieldSolver
from .guard import SMALL, Guard
from .modes import ModalDomain, ModalFilter
from .noise import Noise
from .state import State
from .transform import Transform, cropped_memory

SOLVERS = ("auto", "ads", "cholesky", "amg")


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
        Correlation lengths, variance and smoothness.
    seed : int
        With a sample's index and level, it fixes the field.
    embedding : {"auto", "fast", "mesh", "none"}
        How the variance is kept right at the boundary. "auto" uses the mesh's embedding if it has
        one whose cells suit the covariance, and else supplies a box. "mesh" insists on the mesh's
        embedding. "none" solves on the domain alone, which doubles the variance at the boundary,
        and always warns. "fast" is as accurate as "auto", and pads some large boxes in a way that
        is quicker to transform; a seed may then give another field.
    solver : {"auto", "ads", "cholesky", "amg"}
        All give the same fields. "ads" is the paper's.
    mean : array_like
        A number, or a value for each cell of the mesh as it was given.
    follow_layers : bool, optional
        On a simulator's grid: the last correlation length is across the layers, and the others
        are along them, through folds and across faults. False keeps to x, y and z. So does the
        default, but it warns if the layers dip steeply beside a short vertical length.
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
        tolerance: float = 1e-6,
    ) -> None:
        super().__init__(hierarchy, covariance, seed, mean)
        self.embedding = checks.choice("embedding", embedding, ("auto", "fast", "mesh", "none"))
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
            covariance = layers.along_grid(mesh, covariance)
        elif follow_layers is None and (hint := layers.dip_hint(mesh, covariance)):
            warn(hint, hierarchy.comm)
        self._guard = Guard(hierarchy, mesh, covariance, embedding)
        self._use(self._guard.own)
        self._guard.choose(self._measuring_solver)
        if self._guard.embedding is not self._embedding:
            self._use(self._guard.embedding)

    def __repr__(self) -> str:
        return self._summary(self._embedding.name)

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"_states": {}, "_spaces": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)
        self._use(self._embedding)

    def _use(self, embedding: Embedding) -> None:
        mesh = self.hierarchy.mesh
        active = mesh.inside if self.embedding == "none" and mesh.has_embedding else None
        self._embedding = embedding
        self._spaces = FluxSpaceFamily(embedding.equation.resistance, active)
        self._states: dict[LocalLevel, State] = {}

    def refined(self) -> Sampler:
        other = super().refined()
        self._guard.check_refined(other.hierarchy[0])
        return other

    def accuracy(self, level: int | Level = 0) -> Accuracy:
        return self._guard.accuracy(self._of_mesh_cells(level), self._measuring_solver)[0]

    def noise_size(self, level: int | Level = 0) -> int:
        return self._embedding.support(self.hierarchy[level]).size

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
        level = self.hierarchy[level]
        support, equation = self._embedding.support(level), self._embedding.equation
        if self._method(support) in ("transform", "modes"):
            if self._embedding.crops(level):
                return cropped_memory(support)
            return 60.0 * support.total + 1000.0 * max(level.n_cells, self.hierarchy.mesh.n_cells)
        solves = 1 if equation.power.is_integer() else 6
        return (2000.0 if level.dimension == 2 else 4000.0) * solves * support.total

    def describe(self, level: int | Level = 0) -> str:
        level = self.hierarchy[level]
        state = self._state(level)
        text = f"{state.solver.name}; {state.support.total:,} cells with {self._embedding.name}"
        if level.depth < 0:
            return text
        accuracy, depth = self._guard.accuracy(level, self._measuring_solver)
        where = f", as measured on level {level.index + level.depth - depth}"
        return f"{text}; {accuracy}{where * (depth < level.depth)}"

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
        # "mesh" gives the fields of "auto" wherever that keeps the mesh's embedding.
        return (
            "spde",
            "auto" if self.embedding == "mesh" else self.embedding,
            *self._guard.model,
            *["layers"] * self.follow_layers,
        )

    def _method(self, support: SamplingDomain) -> str:
        """The one place that picks a level's solver."""
        if isinstance(support, ModalDomain):
            return "modes"
        if self.solver == "ads":
            # A mesh with faults or hanging nodes has no edges to build coarse ones from.
            cells = support.cells
            faulted = cells.agglomerated and isinstance(cells.stack[0].part, ContactSubmesh)
            return "boomeramg" if faulted else "ads"
        if self.solver != "auto":
            return self.solver
        if support.grid is not None and self._embedding.equation.aligned:
            return "transform"
        largest = 5e6 if self.hierarchy.mesh.dimension == 2 else 4e5
        if support.comm.size > 1:
            return "shared"
        return "cholesky" if support.total <= largest else "amg"

    def _solver(self, level: Level, support: SamplingDomain) -> FieldSolver:
        require_memory(self.memory(level) / level.comm.size, f"A field on {support.total:,} cells")
        equation, method = self._embedding.equation, self._method(support)
        if isinstance(support, ModalDomain):
            return ModalFilter(support)
        if method == "transform":
            return Transform(support, equation)
        from ..solvers import petsc
        from .shifted import Shifted

        if method == "shared":
            method = "boomeramg" if petsc.available(level.comm) else "cholesky"
        share = 0.4 if self.solver == "auto" else np.inf
        return Shifted(support, equation, self._spaces, method, self.tolerance, share)

    def _measuring_solver(self, level: Level) -> FieldSolver:
        """The level's solver, or a factorization where that makes a few dozen solves cheaper."""
        support = self._embedding.support(level)
        if support.total > SMALL or (level.index == 0 and self._method(support) == "cholesky"):
            return self._state(level).solver
        from .shifted import Shifted

        return Shifted(support, self._embedding.equation, self._spaces, "cholesky", self.tolerance)

    def _state(self, level: Level) -> State:
        with SOLVING:
            if level.local not in self._states:
                support = self._embedding.support(level)
                solver = self._solver(level, support)
                self._states[level.local] = State(level, self._embedding, support, solver)
            return self._states[level.local]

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
        covariance, shares = self._guard.covariance, np.ones(level.size)
        if level.shape is None or level.depth < 0:
            shares = kept_variance(
                level_spreads(level, self._guard.mesh),
                covariance.metrics(level.centers),
                covariance.smoothness(level.dimension),
            )
        rows = spread_rows(level)
        true = np.diag(self._covariance(level).among(level, rows))
        return np.asarray(shares * np.mean(true / level.pick(shares, rows)))

    def _covariance_among(self, rows: np.ndarray, level: Level) -> np.ndarray | None:
        return self._state(level).among(rows)
