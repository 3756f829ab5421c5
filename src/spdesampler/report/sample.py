"""One sample of the field, as a picture that a run file can keep."""

from __future__ import annotations

import base64
import io
from typing import TYPE_CHECKING

import numpy as np

from .. import plot
from ..hierarchy import Level
from ..mesh.deck import logical_grid
from ..parallel import SERIAL, available_memory

if TYPE_CHECKING:
    from ..sampler.base import BaseSampler

_SMALL_CELLS, _SMALL_BYTES = 300_000, 4e8


def picture(sampler: BaseSampler) -> str | None:
    """Sample 0 on the finest level that one rank sets up in a moment. It needs no communication.

    Give it to `mlmc.estimate` as `metadata={"picture": ...}`, and every later report of the run
    file shows it.

    Parameters
    ----------
    sampler : Sampler
        The random model.

    Returns
    -------
    str or None
        A JPEG file in base 64. None on all ranks but 0, and if no level is small enough.

    Examples
    --------
    >>> hierarchy = spde.Hierarchy.refine(spde.Mesh.box((1, 1), 8), levels=1)
    >>> spde.report.picture(spde.Sampler(hierarchy, spde.Matern(0.3)))[:4]
    '/9j/'
    """
    if sampler.hierarchy.comm.rank or (level := small_level(sampler)) is None:
        return None
    from matplotlib.figure import Figure

    theta = sampler.sample(0, level)
    figure = Figure(figsize=(7, 4.6), layout="constrained")
    ax, limit = figure.subplots(), np.abs(theta).max()
    style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit} if theta.min() < 0 else {}
    axis, position = view(level)
    plot.field(level, theta, ax, axis=axis, position=position, label="θ", colorbar=True, **style)
    figure.suptitle(f"θ in sample 0, on {level.n_cells:,} cells", fontsize="medium")
    stream = io.BytesIO()
    figure.savefig(stream, format="jpeg", dpi=110, pil_kwargs={"quality": 80, "optimize": True})
    return base64.b64encode(stream.getvalue()).decode()


def view(level: Level) -> tuple[str | int | None, int | None]:
    """The `axis` and `position` at which `plot.field` shows the most cells."""
    mesh = level.hierarchy.mesh
    shape, indices = logical_grid(mesh)
    counts = tuple(shape or level.hierarchy.mesh_level.shape or ())
    if level.dimension != 3:
        return None, None
    if 1 in counts[:2]:
        return counts.index(1), None
    if indices is not None and mesh.grid is None:
        # Layers dip and step, so a flat slice would miss most cells.
        return "layer", int(np.bincount(indices // (counts[0] * counts[1])).argmax()) + 1
    return None, None


def is_small(sampler: BaseSampler, level: Level) -> bool:
    """Whether one rank sets this level up in a moment. Agglomerates need the mesh's cells."""
    cells = level.n_cells if level.shape else max(level.n_cells, level.hierarchy.mesh.n_cells)
    room = min(_SMALL_BYTES, available_memory() / 2)
    return cells <= _SMALL_CELLS and sampler.memory(level) <= room


def small_level(sampler: BaseSampler) -> Level | None:
    """The finest level that is small, whole on this rank."""
    return next((one for one in sampler.hierarchy.on(SERIAL) if is_small(sampler, one)), None)
