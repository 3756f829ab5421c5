"""Pictures of fields and of agglomerates."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .. import checks
from ..errors import InputError
from ..mesh.deck import logical_grid
from ..mesh.submesh import WEDGE
from ..parallel import Comm, large, together
from .section import Plane, borders, polygons
from .surface import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import Collection
    from numpy.typing import ArrayLike

    from ..hierarchy import Level

_EDGE_COLORS, _EDGE_WIDTHS = {"edgecolor", "edgecolors", "ec"}, {"linewidth", "linewidths", "lw"}


def field(
    level: Level,
    values: ArrayLike,
    ax: Axes | None = None,
    *,
    axis: str | int | None = None,
    position: float | None = None,
    label: str | None = None,
    colorbar: bool = True,
    **style: object,
) -> Axes | None:
    """Draw one value for each cell; in 3D, on a slice. Collective.

    Parameters
    ----------
    level : Level
    values : array_like
        Of shape (level.size,).
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.
    axis : {"x", "y", "z", "layer"} or int, default "z"
        In 3D, the axis that the slice is across. "layer" gives the map of one layer of a
        simulator's grid, however it dips. A surface is seen along the axis, or by default from a
        slant and with shading.
    position : float, optional
        Where the slice is on that axis; by default, in the middle. Or the layer, counted from 1;
        by default, the first.
    label : str, optional
        The name of the colour bar.
    colorbar : bool, default True
    **style
        For Matplotlib: `cmap`, `vmin`, `vmax`, `norm`, `edgecolor` and so on.

    Returns
    -------
    matplotlib.axes.Axes or None
        The axes on rank 0, and None elsewhere.

    Raises
    ------
    InputError
        If the values do not fit the level or are not finite, or the slice meets no cell.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> level = spde.Hierarchy.refine(spde.Mesh.box((4, 3, 2), 4), levels=1)[0]
    >>> ax = spde.plot.field(level, level.centers[:, 0], Figure().subplots(), axis="y")
    >>> ax.get_title()
    'y = 1.5'
    """
    comm = _comm(level)
    with together(comm):
        values = checks.finite("values", values)
        if level.checked(values).ndim != 1:
            raise InputError(f"values has shape {values.shape}. Draw one column at a time.")
    if level.hierarchy.mesh.cell_dimension < level.dimension:
        bar_label = (label or "") if colorbar else None
        return _on_surface(level, values, ax, View(axis, position), bar_label, style)
    with together(comm):
        layer = _checked_layer(level, position) if axis == "layer" else None
        plane = Plane((0, 1)) if layer else Plane.of(level, axis, position)
    sides, lines = None, {}
    if level.edges is None:
        shapes, rows = _tops(level, layer) if layer else polygons(level, plane)
        if level.hierarchy.mesh.polytopes and style.keys() & _EDGE_COLORS:
            # The edges are those of the cells, and not of their tiles.
            lines = {key: style.pop(key) for key in style.keys() & (_EDGE_COLORS | _EDGE_WIDTHS)}
            sides = large(comm).gather(borders(shapes, rows))
        data = _collect(level, shapes, values[rows])
    else:
        data = _layer(level, level.edges, plane, values)
    with together(comm):
        if comm.rank:
            return None
        ax = _axes(ax)
        if level.edges is None:
            drawn = _fill(ax, *data, style)
            if sides is not None:
                _draw_edges(ax, np.concatenate(sides), lines)
        else:
            x, y = (level.edges[i] for i in plane.axes)
            options: dict[str, Any] = {"rasterized": True, **style}
            drawn = ax.pcolormesh(x, y, data[0], **options)
        if layer and not ax.get_title():
            ax.set_title(f"layer {layer}")
        _frame(ax, level, plane)
        if colorbar:
            _colorbar(ax, drawn, label or "")
    return ax


def agglomerates(
    level: Level,
    ax: Axes | None = None,
    *,
    axis: str | int | None = None,
    position: float | None = None,
    fill: bool = True,
    **style: object,
) -> Axes | None:
    """Draw the outlines of a level's cells, which are usually agglomerates. Collective.

    Parameters
    ----------
    level, ax, axis, position
        As for `field`, but without "layer".
    fill : bool, default True
        False leaves the colours out, to draw over a field.
    **style
        For Matplotlib's lines: `color`, `linewidth` and so on.

    Returns
    -------
    matplotlib.axes.Axes or None
        The axes on rank 0, and None elsewhere.

    Raises
    ------
    InputError
        If the slice meets no cell.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> hierarchy = spde.Hierarchy.agglomerate(spde.Mesh.triangulated_box((1, 1), 8), levels=2)
    >>> spde.plot.agglomerates(hierarchy[1], Figure().subplots(), color="white").get_xlabel()
    'x'
    """
    comm = _comm(level)
    # Multiples of the golden ratio give cells with nearby numbers unlike colours.
    hues, palette = level.positions * 0.618033988749895 % 1, {"cmap": "Set3", "vmin": 0, "vmax": 1}
    if level.hierarchy.mesh.cell_dimension < level.dimension:
        if not fill:
            raise InputError("On a surface, cells are shown by their colours alone: use fill=True.")
        return _on_surface(level, hues, ax, View(axis, position), None, palette)
    with together(comm):
        plane = Plane.of(level, axis, position)
    shapes, rows = polygons(level, plane)
    data = _collect(level, shapes, hues[rows])
    sides = large(comm).gather(borders(shapes, rows))
    with together(comm):
        if comm.rank:
            return None
        ax = _axes(ax)
        if fill:
            _fill(ax, *data, palette)
        # One line with breaks draws far faster than many lines.
        line = np.pad(np.concatenate(sides), ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
        width = float(np.clip(20 / np.sqrt(1 + len(np.unique(data[1]))), 0.05, 0.8))
        defaults: dict[str, Any] = {"color": "0.15", "linewidth": width, "rasterized": True}

        from matplotlib import cbook, lines, rc_context

        options = defaults | cbook.normalize_kwargs(style, lines.Line2D)
        with rc_context({"path.simplify": False}):
            for start in range(0, len(line), 20_000):
                ax.plot(*line[start : start + 20_000].reshape(-1, 2).T, **options)
        _frame(ax, level, plane)
    return ax


def _on_surface(
    level: Level,
    values: np.ndarray,
    ax: Axes | None,
    view: View,
    label: str | None,
    style: dict[str, object],
) -> Axes | None:
    """The far cells are drawn first, so that the near ones hide them."""
    shapes, rows = view.polygons(level)
    shapes, values = _collect(level, shapes, values[rows])
    with together(level.comm):
        if level.comm.rank:
            return None
        ax, order = _axes(ax), np.argsort(shapes[..., 2].mean(axis=1), kind="stable")
        scale = view.finish(
            ax, _fill(ax, shapes[order, :, :2], values[order], style), shapes[order]
        )
        if label is not None:
            _colorbar(ax, scale, label)
    return ax


def _colorbar(ax: Axes, scale: ScalarMappable, label: str) -> None:
    # Inset axes follow the picture's own height, whatever its aspect.
    ax.figure.colorbar(scale, cax=ax.inset_axes((1.03, 0, 0.045, 1))).set_label(label)


def _comm(level: Level) -> Comm:
    if not hasattr(level, "outline"):
        raise InputError(f"level must be a Level, such as hierarchy[0], not {level!r:.80}.")
    return level.comm


def _checked_layer(level: Level, position: float | None) -> int:
    shape, indices = logical_grid(level.hierarchy.mesh)
    if shape is None or indices is None:
        raise InputError("axis='layer' needs a simulator's grid. Use 'x', 'y' or 'z' here.")
    layer = checks.whole("position", 1 if position is None else position, 1)
    if not (indices // (shape[0] * shape[1]) == layer - 1).any():
        raise InputError(
            f"Layer {layer} of {shape[2]} has no active cell. Choose another position."
        )
    return layer


def _tops(level: Level, layer: int) -> tuple[np.ndarray, np.ndarray]:
    """A layer's cells seen from above, as `polygons` gives them, with the uppermost ones last."""
    mesh, drawn = level.hierarchy.mesh, level.drawable()[0]
    shape, indices = logical_grid(mesh)
    assert shape is not None and indices is not None
    part, (vertices, cells, kinds, owner) = drawn.local.part, level.outline()
    roots = part.roots if part.tile_owners is None else part.roots[part.tile_owners]
    chosen = np.flatnonzero(indices[roots] // (shape[0] * shape[1]) == layer - 1)
    height = vertices[cells[chosen, :6], 2].mean(axis=1) * (1 if mesh.modflow else -1)
    chosen = chosen[np.argsort(height, kind="stable")]
    ends = cells[chosen, :4].reshape(-1, 4)
    ends = np.where(kinds[chosen, None] == WEDGE, ends[:, [0, 1, 2, 0]], ends)
    return vertices[ends, :2], owner[chosen]


def _collect(level: Level, shapes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    pieces = large(level.comm).gather((shapes, values))
    if pieces is None:
        return shapes[:0], values[:0]
    return np.concatenate([p[0] for p in pieces]), np.concatenate([p[1] for p in pieces])


def _layer(
    level: Level, edges: tuple[np.ndarray, ...], plane: Plane, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The plane's cells of a box, as an image on rank 0, and their places in it."""
    shape = [len(e) - 1 for e in edges]
    index = np.unravel_index(level.positions, shape, order="F")
    shown: slice | np.ndarray = slice(None)
    if level.dimension == 3:
        layer = np.searchsorted(edges[plane.normal][1:-1], plane.position, side="right")
        shown = index[plane.normal] == layer
    across, up = plane.axes
    places, values = _collect(
        level, (index[up] * shape[across] + index[across])[shown], values[shown]
    )
    if level.comm.rank:
        return places, values
    image = np.empty((shape[up], shape[across]))
    image.flat[places] = values
    return image, places


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _fill(ax: Axes, shapes: np.ndarray, values: np.ndarray, style: dict[str, object]) -> Collection:
    from matplotlib.collections import PolyCollection

    if not len(shapes):
        raise InputError("The slice meets no cell. Choose another position.")
    style = dict(style)
    limits = style.pop("vmin", None), style.pop("vmax", None)
    # Smoothed edges would let the background shine through between the cells.
    defaults = {"antialiased": False, "linewidth": 0, "rasterized": True}
    if style.keys() & {"edgecolor", "edgecolors", "ec", "lw", "linewidths"}:
        defaults = {"rasterized": True}
    drawn = PolyCollection(shapes, array=values, **(defaults | style))  # type: ignore[arg-type]
    drawn.set(clim=limits)
    ax.add_collection(drawn, autolim=False)
    return drawn


def _draw_edges(ax: Axes, sides: np.ndarray, style: dict[str, object]) -> None:
    from matplotlib.collections import LineCollection

    lines = LineCollection(list(sides), rasterized=True)
    lines.set(**style)
    ax.add_collection(lines, autolim=False)


def _frame(ax: Axes, level: Level, plane: Plane) -> None:
    mesh = level.hierarchy.mesh
    across, up = (mesh.bounds[:, i] for i in plane.axes)
    depth = mesh.cartesian is not None and mesh.modflow is None and plane.axes[1] == 2
    ax.set_xlim(*across)
    ax.set_ylim(*(up[::-1] if depth else up))
    if np.abs(across).max() >= 1e5:
        # Map coordinates are long enough to run into each other.
        ax.locator_params(axis="x", nbins=3)
    ax.set_xlabel("xyz"[plane.axes[0]])
    ax.set_ylabel("depth" if depth else "xyz"[plane.axes[1]])
    # A reservoir's section would be a thin line at its true proportions.
    ax.set_aspect("equal" if 0.2 <= np.ptp(up) / np.ptp(across) <= 5 else "auto")
    if level.dimension == 3 and not ax.get_title():
        ax.set_title(f"{'xyz'[plane.normal]} = {plane.position:.7g}")
