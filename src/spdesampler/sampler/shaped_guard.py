"""Choosing and measuring the embedding of a field that is not stationary.

A cell is compared with the Matérn field of the metric at its own centre. Differences between
neighbours are compared only where that is their truth: away from walls and from sudden changes.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from ..covariance import Matern
from ..errors import ResourceError
from ..fem.family import FluxSpaceFamily
from ..hierarchy import Hierarchy, Level
from ..mesh.box.grid import Grid
from ..parallel import together, warn
from .accuracy import Accuracy, complaint, worst
from .averages import kept_variance
from .embedding import OwnCells, Surrounding
from .equation import Equation
from .exact import exact_moments
from .graded import boxes_beneath
from .guard import INHERITED, SMALL, Cells, Model, matching_boxes, shrinking, with_units_hint
from .medium import Medium, part_in
from .padding import PaddedLayout
from .shaped import Shaped
from .state import State
from .surrounding import SurroundingBox, cell_corners, measure

_PAIRS = 12

_CHEAP = {2: (8, 2**17), 3: (2, 2**14)}
_BEARABLE = {2: (64, 2**21), 3: (16, 2**19)}
"""Cells of a padded box for each of the mesh's, or in all. A factorization solves on it, so only a
cheap one is tried before the mesh's own cells."""

_CALM = 0.7, 2.0
"""Within this many correlation lengths of a pair, there is no wall, and no length changes by more
than this factor."""

_BENT = 0.1
"""A pair of cells that stands out of its plane by this share of its size is not measured."""

States = Callable[[Shaped, Level], State]


class ShapedGuard:
    """As `Guard`, for a `Medium`."""

    embedding: Shaped

    def __init__(self, hierarchy: Hierarchy, medium: Medium, option: str) -> None:
        self._hierarchy, self._medium, self._option = hierarchy, medium, option
        self.model: Model = ()
        self._known: dict[int, Accuracy] = {}

    def choose(self, states: States, given: Cells | None = None) -> None:
        """Set `embedding` and `model`, and warn if the fields will not be as asked. Collective."""
        best, finest = None, self._hierarchy[0]
        # Errors fall under refinement. So begin with a small level, and go on while that fails.
        levels = [each for each in self._hierarchy if each.depth >= 0]
        for base in self._candidates() if given is None else [given]:
            if isinstance(base, OwnCells):
                FluxSpaceFamily.require_matching(self._medium.mesh)
            shaped = Shaped(base, self._medium)
            small = sum(shaped.support(each).total <= SMALL for each in levels)
            for level in reversed(levels[: len(levels) - max(small - 1, 0)]):
                accuracy = self._measured(shaped, level, states(shaped, level))
                if accuracy.acceptable:
                    break
            if best is None or accuracy.acceptable or accuracy.excess < 0.7 * best.excess:
                best, self.embedding, self._known = accuracy, shaped, {level.depth: accuracy}
            if accuracy.acceptable:
                break
        assert best is not None
        self.model, message = ("shaped", self.embedding.name), None
        if not best.acceptable:
            message = (
                f"{complaint(best)} Measured in correlation lengths, the cells there are too large "
                "or too flat, or the covariance or the domain's shape changes within a length. "
            ) + (INHERITED if given else "Refine the mesh, above all across the shortest length.")
        width = float(np.median(self._medium.cloud.widths[:, 1])) / 2**finest.depth
        with together(finest.comm):
            if message := with_units_hint(message, width):
                warn(message, finest.comm)

    def check_refined(self, level: Level) -> None:
        """Nothing: each level of these boxes is twice as fine as the last."""

    def accuracy(self, level: Level, states: States) -> Accuracy:
        """That of a level at depth 0 or more. Collective."""
        # Ranks that have worked in different groups may not know the same levels.
        if not all(level.comm.allgather(level.depth in self._known)):
            state = states(self.embedding, level)
            self._known[level.depth] = self._measured(self.embedding, level, state)
        return self._known[level.depth]

    def _candidates(self) -> list[Cells]:
        medium, mesh = self._medium, self._medium.mesh
        unit = Equation.of(Matern(1), mesh.dimension)
        own = OwnCells(self._hierarchy.distribution, unit, self._option == "none")
        fixed = mesh.cell_dimension < mesh.dimension or mesh is not medium.real
        fixed |= mesh.has_embedding and medium.barriers is not None
        box = None if fixed or self._option in ("mesh", "none") else self._box()

        def within(limits: dict[int, tuple[int, int]]) -> bool:
            ratio, total = limits[mesh.dimension]
            return box is not None and box.grid(0).n_total <= max(ratio * mesh.n_cells, total)

        if box is None or not (mesh.grid or mesh.unmatched or within(_BEARABLE)):
            return [own]
        if mesh.has_embedding:
            return [own, box]
        if mesh.grid or mesh.unmatched:
            return [box]
        return [box, own] if within(_CHEAP) else [own, box]

    def _box(self) -> Surrounding | None:
        """A padded box that follows the barriers exactly, if there is one."""
        medium, mesh, hierarchy = self._medium, self._medium.mesh, self._hierarchy
        d, extents = mesh.dimension, medium.extents(np.eye(mesh.dimension))
        if mesh.grid is not None:
            boxes = matching_boxes(hierarchy)
        elif medium.lattice is not None:
            box = Grid([edges - edges[0] for edges in medium.lattice[0].edges])
            filled = mesh.volumes.min() > 0.99 * np.ptp(box.bounds, axis=0).prod() / box.n_total
            boxes = boxes_beneath(box if filled else box.refined(), shrinking(hierarchy))
        elif medium.barriers is None:
            try:
                box = SurroundingBox(mesh, measure(mesh, np.eye(d)), extents.min(axis=0)).grid
            except ResourceError:
                return None
            boxes = boxes_beneath(box, shrinking(hierarchy))
        else:
            return None
        settings = extents.max(axis=0), medium.nu, hierarchy[0].depth, partial(np.full, d)
        padded, matching = PaddedLayout(boxes, *settings, graded=True), mesh.grid is not None
        name = "padding" if matching else "a surrounding box"
        return Surrounding(name, mesh, Matern(1), padded, matching)

    @cached_property
    def _places(self) -> np.ndarray:
        """In the cloud: the widest, flattest and outermost cells, and some from anywhere."""
        cloud, barriers = self._medium.cloud, self._medium.barriers
        (thin, wide), sums = cloud.widths.T, (cloud.points - cloud.points[0]).sum(axis=1)
        scores = [wide, wide / thin, -wide, sums, -sums]
        if barriers is not None:
            graph = self._medium.mesh.graph()
            scores += [
                ((graph @ (side * 1.0) > 0) & ~side)[cloud.roots] for side in (barriers, ~barriers)
            ]
        anywhere = np.arange(1, _PAIRS + 1) * (5**0.5 / 2 - 0.5) % 1 * len(wide)
        # Single precision makes ties of what differs by rounding, so all machines choose alike.
        return np.r_[np.argmax(np.array(scores, np.float32), axis=1), anywhere.astype(int)][:_PAIRS]

    def _pairs(self, level: Level) -> np.ndarray:
        """(m, 2) the numbers of cells that touch, or lie in one cell of the next coarser level."""
        mesh, barriers = self._medium.mesh, self._medium.barriers
        roots = self._medium.cloud.roots[self._places]
        if level.depth == 0:
            graph, pairs = mesh.graph(), []
            kinds = 2 * mesh.inside + (0 if barriers is None else barriers)
            for turn, root in enumerate(roots):
                near = graph.indices[graph.indptr[root] : graph.indptr[root + 1]]
                near = np.sort(near[kinds[near] == kinds[root]])
                pairs.append((root, near[turn % len(near)] if len(near) else root))
            return np.array(pairs, np.int64)
        ids, stack = np.zeros((len(roots), 2), np.int64), level.local.stack
        for turn in np.flatnonzero(np.isin(roots, stack[0].ids)).tolist():
            place = np.searchsorted(stack[0].ids, roots[turn])
            for depth in range(1, level.depth + 1):
                children = np.flatnonzero(stack[depth].parents == place)
                place = children[turn % len(children)]
            ids[turn] = level.local.ids[[place, children[(turn + 1) % len(children)]]]
        return np.asarray(level.comm.allreduce(ids))

    def _measured(self, shaped: Shaped, level: Level, state: State) -> Accuracy:
        medium, cells, pairs = self._medium, level.local, self._pairs(level)
        mesh, ids = medium.mesh, cells.ids[cells.domain]
        rows = np.where(np.isin(pairs, ids), np.searchsorted(ids, pairs), -1).ravel()
        part = part_in(mesh, medium.real, cells)
        corners = level.pick(cell_corners(part, mesh.bounds[0], np.eye(mesh.dimension)), rows)
        corners = corners.reshape(len(pairs), 2, *corners.shape[1:])
        centers = level.pick(level.centers, rows)
        tensors = medium.tensors(centers).reshape(len(pairs), 2, *[mesh.dimension] * 2)

        found = np.empty((len(pairs), 3))
        for batch in np.array_split(
            np.arange(len(pairs)), min(len(pairs), 1 + state.support.total // 2**17)
        ):
            first, second = ((ids == each[:, None]).astype(float) for each in pairs[batch].T)
            # The difference gets a solve of its own, or the solver's tolerance could drown it.
            one, gap = np.split(state.adjoint(np.vstack([first, first - second])), 2)
            found[batch] = level.comm.allreduce(np.square([one, one - gap, gap]).sum(axis=2).T)
        found /= medium.covariance.constant_variance

        x = corners - corners.mean(axis=(1, 2), keepdims=True)
        x, flat = x @ np.linalg.cholesky(tensors.mean(axis=1))[:, None], np.ones(len(x), bool)
        if surface := mesh.cell_dimension < mesh.dimension:
            _, sizes, axes = np.linalg.svd(x.reshape(len(x), -1, 3), full_matrices=False)
            x, flat = x @ axes[:, None, :2].swapaxes(2, 3), sizes[:, 2] < _BENT * sizes[:, 1]
        exact = exact_moments(x, medium.nu)
        if surface or medium.covariance.has_varying_metric:
            # Each of the two cells has a plane and a metric of its own.
            spreads = np.zeros((len(rows), mesh.dimension, mesh.dimension))
            spreads[rows >= 0] = part.spreads(np.flatnonzero(part.inside)[rows[rows >= 0]])
            metrics = np.linalg.cholesky(tensors.reshape(spreads.shape)).swapaxes(1, 2)
            shares = kept_variance(level.comm.allreduce(spreads), metrics, medium.nu)
            exact[:, :2] = shares.reshape(-1, 2)
        judged = flat & (pairs[:, 0] != pairs[:, 1])
        calm = self._calm(shaped, mesh.bounds[0] + corners.mean(axis=(1, 2)), tensors[:, 0])
        if (judged & calm).any():
            judged &= calm
        else:
            # Walls all around make the field smoother by right, but never rougher.
            judged &= found[:, 2] > exact[:, 2]
        found[~judged, 2] = exact[~judged, 2]
        return worst(found, exact, centers.reshape(len(pairs), 2, -1))

    def _calm(self, shaped: Shaped, points: np.ndarray, tensors: np.ndarray) -> np.ndarray:
        medium, cloud, (radius, factor) = self._medium, self._medium.cloud, _CALM
        rim = np.empty((0, points.shape[1]))
        if shaped.open_ended:
            faces = medium.mesh.part().faces
            rim = faces.centers[faces.labels > 0]
        calm = np.empty(len(points), bool)
        for row, (x, root) in enumerate(zip(points, np.linalg.cholesky(tensors), strict=True)):
            near = np.linalg.norm((cloud.points - x) @ root, axis=1) < radius
            back = np.linalg.inv(root)
            changes = np.log(np.linalg.eigvalsh(back @ cloud.tensors[near] @ back.T)) / 2
            sides = [] if medium.barriers is None else medium.barriers[cloud.roots[near]]
            calm[row] = (
                (np.abs(changes) <= np.log(factor)).all()
                and not np.any(sides)
                and (np.linalg.norm((rim - x) @ root, axis=1) >= radius).all()
            )
        return calm
