"""Pictures of a surface in 3D, in parallel projection."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .. import checks
from ..errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import Collection

    from ..hierarchy import Level

_OBLIQUE = np.array([[0.866, 0.5, 0], [-0.25, 0.433, 0.866], [0.433, -0.75, 0.5]])
_VIEWS = {"x": np.eye(3)[[1, 2, 0]], "y": np.eye(3)[[0, 2, 1]] * [1, -1, 1], "z": np.eye(3)}
"""Rows: to the right, upwards, and towards the viewer."""

_LIGHT = np.array([-0.48, 0.6, 0.64])


class View:
    """A surface as it is seen along `axis`, or by default from a slant."""

    def __init__(self, axis: str | int | None, position: float | None) -> None:
        if position is not None:
            raise InputError("A surface is drawn whole, so it takes no position.")
        name = "xyz"[int(axis)] if axis in (0, 1, 2) else axis
        self._axis = None if name is None else checks.choice("axis", name, list("xyz"))

    def polygons(self, level: Level) -> tuple[np.ndarray, np.ndarray]:
        """This rank's cells (p, 4, 3) in the viewer's axes, and the row of each."""
        vertices, cells, _, rows = level.outline()
        cells = np.pad(cells, ((0, 0), (0, 4 - cells.shape[1])), constant_values=-1)
        axes = _OBLIQUE if self._axis is None else _VIEWS[self._axis]
        return (vertices @ axes.T)[np.where(cells < 0, cells[:, :1], cells)], rows

    def finish(self, ax: Axes, drawn: Collection, shapes: np.ndarray) -> ScalarMappable:
        """Frame the picture, and shade a slanted one. The result is for the colour bar."""
        from matplotlib.cm import ScalarMappable

        low, high = shapes.min(axis=(0, 1)), shapes.max(axis=(0, 1))
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        if self._axis is not None:
            across, up = (name for name in "xyz" if name != self._axis)
            ax.set(xlabel=across, ylabel=up)
            return drawn
        ax.set_axis_off()
        normals = np.cross(shapes[:, 2] - shapes[:, 0], shapes[:, 3] - shapes[:, 1])
        normals /= np.copysign(np.linalg.norm(normals, axis=1), normals[:, 2])[:, None]
        colors = drawn.to_rgba(np.asarray(drawn.get_array()))
        colors[:, :3] *= 0.65 + 0.35 * (normals @ _LIGHT).clip(0, 1)[:, None]
        drawn.set(array=None, facecolor=colors)
        return ScalarMappable(drawn.norm, drawn.cmap)
