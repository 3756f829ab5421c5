"""Choosing a sampler's embedding by the accuracy of its fields, and warning if none will do.

Embeddings are tried in a fixed order, and the first whose fields are accurate is kept. Only the
finest level is judged: in a multilevel estimate, the errors of the others cancel.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..covariance import Matern, correlation, reach
from ..errors import InputError, ResourceError
from ..hierarchy import Hierarchy, Level
from ..hierarchy.distribution import GridDistribution
from ..mesh import Mesh
from ..mesh.box.grid import Grid
from ..parallel import together, warn
from .accuracy import VARIANCE_TOLERANCE, Accuracy, compare, complaint
from .discrete import grid_moments, solved_moments
from .domain import SamplingDomain
from .embedding import OwnCells, Surrounding
from .equation import Equation, FieldSolver
from .graded import Demands, GradedDistribution, boxes_beneath
from .layers import LayeredDistribution
from .padding import PaddedLayout
from .probes import Prober, Probes
from .surrounding import SurroundingBox, alternative, measure

SMALL = 2**15
"""Up to this many cells, factoring a level's matrix just to measure its accuracy is cheap."""

_PAIRS_ON_BOX, _PAIRS_SMALL, _PAIRS_LARGE = 28, 16, 6
"""Pairs of cells to measure: on a surrounding box, and where each takes two solves."""

_DOUBTFUL = 0.8
"""From this share of the tolerance, a cell that was not measured might be beyond it. Then four
times as many are measured."""

_TOLERATED_ECHO = 0.02
"""The variance that the wall of a mesh's own embedding may add at a side of the domain."""

_FINENESS = 1.0, 0.5, 0.25
"""Of the graded boxes to try, from the cheapest."""

_LAYERED = (1.0, 0.5), (0.7, 0.5), (0.5, 0.5), (0.5, 0.25), (0.35, 0.15)
"""The fineness and the thickest slice of the boxes to try on a grid laid flat."""

_CHEAP_BOX = 2**17
_GOOD_DIFFERENCE = 0.05
"""A graded box is made finer than it has to be, as long as it is this small, until the
differences between neighbours are this good."""

_RESOLVING = 0.25
"""Cells of so many correlation lengths are small enough that refining them mends little."""

_WORTHWHILE = 0.7
"""An embedding that is not accurate either must leave at most this share of the error."""

INHERITED = (
    "with_covariance keeps the cells that were chosen for the first covariance. Build the first "
    "sampler with the shortest lengths of the study, or refine the mesh."
)

Cells = OwnCells | Surrounding

Model = tuple[str | float, ...]
"""What tells an embedding's fields from those of the first choice, for the fingerprint."""

Solvers = Callable[[Level], FieldSolver]
"""Gives a solver on a level's own cells. Collective."""


class Verdict(NamedTuple):
    embedding: Cells
    model: Model
    accuracy: Accuracy
    depth: int
    """Where `accuracy` was measured. A finer level is at least as accurate."""


class Guard:
    """Picks the `embedding` for the sampler's `option` of that name, and measures it.

    `mesh` has the cells of the hierarchy's mesh, in the coordinates that `covariance` is meant in.
    `axes` are those of a given box, where the covariance is round and so has no axes of its own.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        mesh: Mesh,
        covariance: Matern,
        option: str,
        axes: np.ndarray | None = None,
    ) -> None:
        d = mesh.dimension
        self._hierarchy, self._mesh, self._covariance = hierarchy, mesh, covariance
        self._option, self._nu = option, covariance.smoothness(d)
        self._axes = covariance.axes(d) if axes is None else axes
        self._lengths = covariance.lengths(d)
        self._sizes = measure(mesh, self._axes)
        self._prober = Prober(mesh, self._sizes, self._axes, self._lengths)
        self._known: dict[int, tuple[Accuracy, int]] = {}
        self._warned = self._refining_helps = self._inherited = False
        self._typical = float(np.median((self._sizes.widths / self._lengths).max(axis=1)))
        self._width = np.inf
        self.own = OwnCells(hierarchy.distribution, Equation.of(covariance, d), option == "none")
        self.embedding: Cells = self.own
        self.model: Model = ()
        if option != "none" and mesh.has_embedding:
            self._width = mesh.embedding_width(covariance.metric(d))

    def choose(self, solvers: Solvers, given: Cells | None = None) -> None:
        """Set `embedding` and `model`, and warn if the fields will not be as asked. Collective.

        `given` is the only embedding that may be chosen.
        """
        finest, message, self._inherited = self._hierarchy[0], None, given is not None
        if self._option == "none":
            # This holds on every mesh, so it is not worth any solves.
            message = (
                "With embedding='none', the variance is too large at the boundary, as a rule twice "
                "or more; describe() has the figure. Use embedding='auto' to "
                "keep it right."
            )
        else:
            best = self._best(solvers) if given is None else self._judge(given, (), finest, solvers)
            self.embedding, self.model = best.embedding, best.model
            self._known[finest.depth] = best.accuracy, best.depth
            if not best.accuracy.acceptable:
                message = f"{complaint(best.accuracy)} {self._remedy()}"
            elif self._thin:
                message = self._remedy()
        message = with_units_hint(message, self._typical / 2**finest.depth)
        # The user may have turned warnings into errors, and only rank 0 warns.
        with together(finest.comm):
            if message:
                self._warn(message)

    def check_refined(self, level: Level) -> None:
        """Warn if a box cannot keep up with a new finest level. Needs no communication."""
        if not self._warned and self.embedding.averaged:
            accuracy, _ = self.accuracy(level, None)
            if not accuracy.acceptable:
                self._warn(f"{complaint(accuracy)} {self._remedy()}")

    def accuracy(self, level: Level, solvers: Solvers | None) -> tuple[Accuracy, int]:
        """That of a level at depth 0 or more, and the depth where it was measured. Collective."""
        # Ranks that have worked in different groups may not know the same levels.
        known = level.depth in self._known
        if not (known if solvers is None else all(level.comm.allgather(known))):
            verdict = self._judge(self.embedding, self.model, level, solvers)
            self._known[level.depth] = verdict.accuracy, verdict.depth
        return self._known[level.depth]

    def _best(self, solvers: Solvers) -> Verdict:
        finest, best = self._hierarchy[0], None
        if self._mesh is not self._hierarchy.mesh and (layered := self._layered()):
            return layered
        if self._mesh.has_embedding:
            best = self._judge_own(solvers)
        if best and (self._option == "mesh" or best.accuracy.acceptable or self._merely_thin(best)):
            return best
        try:
            supplied = self._supplied()
        except ResourceError:
            instead = self._or_graded(best)
            if instead is None or (best is None and not instead.accuracy.acceptable):
                raise
            return instead
        if self._mesh.has_embedding:
            best = _better(best, self._judge(supplied, ("supplied",), finest, None))
        else:
            best = self._judge(supplied, (), finest, None)
            # An error that a few more levels remove is no reason for another box. So a level
            # stays the same random model, however many finer ones there are.
            enough = min(math.ceil(math.log2(self._typical / _RESOLVING)), 3)
            if not best.accuracy.acceptable and supplied.averaged and finest.depth < enough:
                self._refining_helps = self._on_grid(supplied, enough).acceptable
        if best.accuracy.acceptable or self._refining_helps or not supplied.averaged:
            return best
        return self._or_graded(best) or best

    def _or_graded(self, best: Verdict | None) -> Verdict | None:
        """A graded box, if one is allowed and does better than `best`."""
        if self._option == "uniform":
            return best
        return _better(best, self._judge(*self._graded(), self._hierarchy[0], None))

    def _judge_own(self, solvers: Solvers) -> Verdict | None:
        """None if the mesh's cells are so distorted that their equations cannot be solved."""
        finest = self._hierarchy[0]
        try:
            return self._judge(self.own, (), finest, solvers)
        except np.linalg.LinAlgError as error:
            # A cell's singular matrix is known to its own rank alone, which cannot go on alone.
            if self._option == "mesh" or finest.comm.size > 1:
                raise InputError(
                    "Measured in correlation lengths, some cells are too flat to solve on. Read "
                    "the mesh without its embedding, to have one supplied."
                ) from error
            return None

    def _layered(self) -> Verdict | None:
        """For a grid laid flat, the cheapest box with its layers that is good at depth 0."""
        if self._axes[2, 2] < 1:
            return None
        settings = self._shrinking, self._hierarchy[0].depth
        for cells in _LAYERED:
            boxes = LayeredDistribution(
                self._mesh, self._sizes, self._covariance, *cells, *settings
            )
            if boxes.grid(0).n_total > max(64 * self._mesh.n_cells, _CHEAP_BOX):
                break
            box = Surrounding("a box along the layers", self._mesh, self._covariance, boxes)
            accuracy = self._on_grid(box, 0)
            if accuracy.acceptable:
                return Verdict(box, ("layers", *cells), accuracy, 0)
        return None

    def _merely_thin(self, verdict: Verdict) -> bool:
        """Whether a thin embedding explains the error. Its width is the user's to choose."""
        echo = (1 + correlation(np.array(2 * self._width), self._nu)) ** len(self._axes) - 1
        error = verdict.accuracy.variance
        return self._thin and -VARIANCE_TOLERANCE <= error <= echo + VARIANCE_TOLERANCE

    def _supplied(self) -> Surrounding:
        """Padding for a box mesh along the covariance's axes, and else a uniform box."""
        mesh = self._mesh
        settings = self._lengths, self._nu, self._hierarchy[0].depth
        if mesh.grid is None or not self.own.equation.aligned:
            box = SurroundingBox(mesh, self._sizes, self._lengths)
            padded = PaddedLayout(boxes_beneath(box.grid, self._shrinking), *settings, box.halvings)
            return Surrounding(self._named("a surrounding box"), mesh, self._covariance, padded)
        halvings = partial(np.full, mesh.dimension)
        padded = PaddedLayout(
            matching_boxes(self._hierarchy), *settings, halvings, fast=self._option == "fast"
        )
        return Surrounding(self._named("padding"), mesh, self._covariance, padded, matching=True)

    def _graded(self) -> tuple[Cells, Model]:
        """The cheapest good graded box. It is judged at depth 0, whatever the finest level is."""
        best = self._best_graded("chords")
        if not best.accuracy.acceptable:
            best = _better(best, self._best_graded("outlines"))
        return best.embedding, best.model

    def _best_graded(self, kind: str) -> Verdict:
        demands = Demands(self._mesh, self._sizes, self._axes, kind == "outlines")
        name, depth = self._named("a graded surrounding box"), self._hierarchy[0].depth
        best, size = None, 0
        for fineness in _FINENESS:
            distribution = GradedDistribution(
                demands, self._lengths, self._nu, fineness, self._shrinking, depth
            )
            if distribution.grid(0).n_total <= size:
                break  # the budget allows no finer one
            size = distribution.grid(0).n_total
            if best and best.accuracy.acceptable and size > _CHEAP_BOX:
                break
            box = Surrounding(name, self._mesh, self._covariance, distribution)
            best = _better(best, Verdict(box, (kind, fineness), self._on_grid(box, 0), 0))
            if best.accuracy.acceptable and abs(best.accuracy.difference) <= _GOOD_DIFFERENCE:
                break
        assert best is not None
        return best

    @property
    def _shrinking(self) -> list[float]:
        return shrinking(self._hierarchy)

    def _named(self, name: str) -> str:
        return name + " in place of the mesh's embedding" * self._mesh.has_embedding

    def _judge(
        self,
        embedding: Cells,
        model: Model,
        level: Level,
        solvers: Solvers | None,
    ) -> Verdict:
        if embedding.equation.aligned and embedding.grid(level.depth) is not None:
            return Verdict(embedding, model, self._on_grid(embedding, level.depth), level.depth)
        assert solvers is not None
        # Solves are dear, and errors fall under refinement. So begin with a small level, and go
        # on to a finer one only while that fails.
        levels = [each for each in level.hierarchy if 0 <= each.depth <= level.depth]
        small = [each for each in levels if embedding.support(each).total <= SMALL]
        for each in reversed(levels[: len(levels) - max(len(small) - 1, 0)]):
            accuracy = self._by_solves(embedding.support(each), solvers(each))
            if accuracy.acceptable or self._option == "none":
                break
        return Verdict(embedding, model, accuracy, each.depth)

    def _by_solves(self, domain: SamplingDomain, solver: FieldSolver) -> Accuracy:
        return self._measured(
            lambda probes: solved_moments(domain, solver, probes.ids),
            domain.cells.depth,
            _PAIRS_SMALL if domain.total <= SMALL else _PAIRS_LARGE,
        )

    def _on_grid(self, embedding: Cells, depth: int) -> Accuracy:
        grid = embedding.grid(depth)
        assert grid is not None
        return self._measured(
            lambda probes: grid_moments(grid, embedding.equation, embedding.weights(probes, depth)),
            depth,
            _PAIRS_ON_BOX if embedding.averaged else grid.dimension + 2,
            grid if embedding.averaged else None,
        )

    def _measured(
        self,
        moments: Callable[[Probes], np.ndarray],
        depth: int,
        pairs: int,
        box: Grid | None = None,
    ) -> Accuracy:
        for count in (pairs, 4 * pairs):
            probes = self._prober(depth, count, box)
            accuracy = compare(moments(probes), probes, self._mesh, self._covariance, self._axes)
            if not accuracy.acceptable or abs(accuracy.variance) < _DOUBTFUL * VARIANCE_TOLERANCE:
                break
        return accuracy

    @property
    def _needed_width(self) -> float:
        return reach(self._nu, _TOLERATED_ECHO) / 2

    @property
    def _thin(self) -> bool:
        return self.embedding is self.own and self._width < self._needed_width

    def _remedy(self) -> str:
        if self._thin:
            return (
                f"The mesh's embedding is only {self._width:.2g} correlation lengths wide, so the "
                "variance is too large near the boundary. Make it at least "
                f"{self._needed_width:.2g} wide, or leave it out to have one supplied."
            )
        if self._inherited and self.embedding is not self.own:
            return INHERITED
        if self.embedding.averaged and not self._refining_helps:
            if self._option == "uniform":
                return "A uniform box does not suit these cells. Use embedding='auto'."
            return (
                "This mesh is strongly graded or its cells are thin, so a surrounding box that "
                "resolves them would be too large. Cells of more even sizes and shapes would "
                f"avoid that. {alternative(self._mesh)}"
            )
        remedy = (
            "Measured in correlation lengths, the cells there are too large or too flat. "
            "Refine the mesh, above all in the direction of the shortest correlation length"
        )
        return remedy + (", or use embedding='auto'." if self._option == "mesh" else ".")

    def _warn(self, message: str) -> None:
        self._warned = True
        warn(message, self._hierarchy.comm)


def shrinking(hierarchy: Hierarchy) -> list[float]:
    """For each level beneath the mesh, how many times fewer cells it has."""
    return [hierarchy.mesh.n_cells / each.n_cells for each in hierarchy if each.depth < 0]


def matching_boxes(hierarchy: Hierarchy) -> list[Grid]:
    """The domain of a box mesh, and a box for each level beneath it."""
    if isinstance(hierarchy.distribution, GridDistribution):
        return [Grid(grid.inner_edges) for grid in hierarchy.distribution.grids]
    assert hierarchy.mesh.grid is not None
    return boxes_beneath(Grid(hierarchy.mesh.grid.inner_edges), shrinking(hierarchy))


def with_units_hint(message: str | None, width: float) -> str | None:
    """`message`, after a hint if the finest cells are over a correlation length wide."""
    if width <= 1 + 1e-9:
        return message
    # This is most often a mistake in the units, and so the first thing to mend.
    return (
        f"The finest cells are {width:.3g} correlation lengths wide. A field holds cell "
        "averages, so its variance is well below the covariance's. Refine the mesh, or "
        f"check the units of the length. {message or ''}"
    ).strip()


def _better(old: Verdict | None, new: Verdict) -> Verdict:
    if old is None or new.accuracy.acceptable:
        return new
    harmless = abs(new.accuracy.variance) <= max(abs(old.accuracy.variance), VARIANCE_TOLERANCE)
    return new if harmless and new.accuracy.excess < _WORTHWHILE * old.accuracy.excess else old
