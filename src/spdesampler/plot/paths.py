"""Pictures of the paths of particles."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..darcy import Paths
from ..errors import InputError
from ..parallel import together
from .section import Plane

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def paths(
    paths: Paths,
    ax: Axes | None = None,
    *,
    axis: str | int | None = None,
    every: float | None = None,
    **style: object,
) -> Axes | None:
    """Draw the paths of particles, alone or over a field. Collective.

    A dot marks each start, and a cross the end of a particle that did not leave.

    Parameters
    ----------
    paths : Paths
        From `Darcy.paths`.
    ax : Axes, optional
        Where to draw. By default, in a new figure.
    axis : {"x", "y", "z"}, optional
        In 3D, the axis along which the paths are seen; "z" by default.
    every : float, optional
        Mark each path whenever this much time has passed.
    **style
        That of the lines: color, linewidth and so on.

    Returns
    -------
    Axes or None
        The axes on rank 0, and None elsewhere.

    Raises
    ------
    InputError
        If `paths` is something else, or `every` would give over 100,000 marks.

    Examples
    --------
    >>> darcy = spde.Darcy(spde.Hierarchy.refine(spde.Mesh.box((1, 1), 4), levels=1))
    >>> spde.plot.paths(darcy.paths(0, [(0.3, 0), (0.6, 0)]), every=0.25).get_xlabel()
    'x'
    """
    if not isinstance(paths, Paths):
        raise InputError(f"paths must come from darcy.paths(theta, points), not {paths!r:.80}.")
    level = paths.level
    with together(level.comm):
        shown = list(Plane.of(level, axis, None).axes)
        marks = np.empty((0, level.dimension)) if every is None else _marks(paths, every)
        if level.comm.rank:
            return None
        from matplotlib import cbook, lines, pyplot

        ax = pyplot.subplots(layout="constrained")[1] if ax is None else ax
        if not ax.has_data():
            _frame(ax, paths, shown)
        gap = np.full((1, level.dimension), np.nan)
        line = np.vstack([part for points in paths.lines for part in (points, gap)])
        style = {"color": "0.1", "linewidth": 0.8} | cbook.normalize_kwargs(style, lines.Line2D)
        (drawn,) = ax.plot(*line[:, shown].T, **style)  # type: ignore[arg-type]
        starts = np.array([points[0] for points in paths.lines])
        stuck = paths.ends[~np.isin(paths.fates, ("boundary", "well", "sink"))]
        for points, marker, size in ((starts, "o", 3), (marks, "o", 1.8), (stuck, "x", 6)):
            ax.plot(*points[:, shown].T, marker, color=drawn.get_color(), markersize=size)
    return ax


def _marks(paths: Paths, every: float) -> np.ndarray:
    total = sum(times[-1] for times in paths.line_times)
    if not every > total / 1e5:
        raise InputError(
            f"every is {every!r}, but the paths take {total:.4g} in all. Give a longer time."
        )
    marks = []
    for points, times in zip(paths.lines, paths.line_times, strict=True):
        at = np.arange(every, times[-1], every)
        marks.append(np.column_stack([np.interp(at, times, x) for x in points.T]))
    return np.vstack(marks)


def _frame(ax: Axes, paths: Paths, shown: list[int]) -> None:
    mesh = paths.level.hierarchy.mesh
    across, up = mesh.bounds.T[shown]
    depth = mesh.cartesian is not None and shown[1] == 2
    ax.set(xlim=across, ylim=up[::-1] if depth else up, xlabel="xyz"[shown[0]])
    ax.set_ylabel("depth" if depth else "xyz"[shown[1]])
    ax.set_aspect("equal" if 0.2 <= np.ptp(up) / np.ptp(across) <= 5 else "auto")
