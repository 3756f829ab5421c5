"""From a covariance to the embedding that gives it, the engine that solves it and their guard."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..covariance import Matern
from ..hierarchy import Hierarchy, Level
from ..mesh import Mesh
from ..parallel import together
from .accuracy import Accuracy
from .embedding import Embedding, Surrounding
from .engine import Engine
from .equation import Equation
from .guard import Cells, Guard
from .medium import Medium
from .padding import StretchedLayout
from .shaped import Shaped
from .shaped_guard import ShapedGuard
from .state import State


class Setting(NamedTuple):
    """All that a sampler is given besides the covariance, the seed and the mean."""

    mesh: Mesh
    """The cells of the hierarchy's mesh, in the coordinates that the covariance is meant in."""
    barriers: np.ndarray | None
    option: str
    """For the embedding."""
    solver: str
    tolerance: float


class Plan:
    """With `like`, the noise lives on the cells of that plan. Building it is collective."""

    def __init__(
        self, hierarchy: Hierarchy, setting: Setting, covariance: Matern, like: Plan | None = None
    ) -> None:
        self.setting, self.covariance, self.depth = setting, covariance, hierarchy[0].depth
        self._engines: list[Engine] = []
        self._real, mesh = hierarchy.mesh, setting.mesh
        box = like.cells if like and isinstance(like.cells, Surrounding) else None
        shaped = (
            covariance.has_varying_metric
            or setting.barriers is not None
            or mesh.cell_dimension < mesh.dimension
            or (like is not None and isinstance(like.guard, ShapedGuard))
        )
        turned = covariance if shaped or box is None else _along(covariance, box.axes)
        self.guard: Guard | ShapedGuard
        if shaped or turned is None:
            self.guard = self._shaped(hierarchy, like)
        else:
            self.guard = self._stationary(hierarchy, turned, like)
        self.engine = self._engine(self.guard.embedding)
        self._engines = [self.engine]

    @property
    def cells(self) -> Cells:
        embedding = self.guard.embedding
        return embedding.base if isinstance(embedding, Shaped) else embedding

    def accuracy(self, level: Level) -> tuple[Accuracy, int]:
        """That of a level at depth 0 or more, and the depth where it was measured. Collective."""
        if isinstance(self.guard, ShapedGuard):
            return self.guard.accuracy(level, self._state), level.depth
        return self.guard.accuracy(level, self.engine.measuring_solver)

    def _engine(self, embedding: Embedding) -> Engine:
        """What was built to measure an embedding serves its samples too."""
        if not self._engines or self._engines[-1].embedding is not embedding:
            self._engines = [Engine(self._real, embedding, *self.setting[3:])]
        return self._engines[-1]

    def _state(self, embedding: Shaped, level: Level) -> State:
        return self._engine(embedding).state(level)

    def _stationary(self, hierarchy: Hierarchy, covariance: Matern, like: Plan | None) -> Guard:
        mesh, box = self.setting.mesh, like.cells if like else None
        axes = box.axes if isinstance(box, Surrounding) else None
        guard = Guard(hierarchy, mesh, covariance, self.setting.option, axes)
        given: Cells | None = guard.own if like else None
        if like is not None and isinstance(box, Surrounding):
            d = mesh.dimension
            lengths, nu = covariance.lengths(d), covariance.smoothness(d)
            given = box.changed(
                Equation.of(Matern(lengths, covariance.variance, nu), d),
                StretchedLayout(box.distribution, lengths, nu, like.depth),
            )
        guard.choose(self._engine(guard.own).measuring_solver, given)
        return guard

    def _shaped(self, hierarchy: Hierarchy, like: Plan | None) -> ShapedGuard:
        with together(hierarchy.comm):
            medium = Medium(self._real, self.setting.mesh, self.covariance, self.setting.barriers)
        guard = ShapedGuard(hierarchy, medium, self.setting.option)
        given = like.cells if like else None
        if like is not None and isinstance(given, Surrounding):
            lengths = medium.extents(given.axes).max(axis=0)
            boxes = StretchedLayout(given.distribution, lengths, medium.nu, like.depth)
            given = given.changed(given.equation, boxes)
        guard.choose(self._state, given)
        return guard


def _along(covariance: Matern, axes: np.ndarray) -> Matern | None:
    """The same covariance with the columns of `axes` as its principal axes, if they are."""
    metric = covariance.metric(len(axes)) @ axes
    lengths = 1 / np.linalg.norm(metric, axis=0)
    if not np.allclose((metric * lengths).T @ (metric * lengths), np.eye(len(axes)), 0, 1e-9):
        return None
    return Matern(lengths, covariance.variance, covariance.nu, rotation=axes)
