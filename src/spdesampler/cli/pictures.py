"""The pictures of a run. Rank 0 draws them alone, so the other ranks only wait."""

from __future__ import annotations

import itertools
import os
from argparse import Namespace
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import plot, report
from ..errors import InputError
from ..formats.atomic import Draft
from ..hierarchy import Level
from ..mlmc import Result
from ..parallel import SERIAL, available_memory
from ..sampler import Sampler
from . import values
from .program import rank, say

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SMALL_CELLS, _SMALL_BYTES = 300_000, 4e8


def add_options(group: Any, default: str | None) -> None:
    group.add_argument(
        "--plots",
        type=values.path,
        default=default,
        metavar="DIR",
        help=f"a folder for the pictures (default: {default or 'none are saved'})",
    )
    group.add_argument(
        "--no-plots", dest="plots", action="store_const", const=None, help="save no pictures"
    )


def prepare(options: Namespace) -> None:
    """Refuse a folder that cannot be written before the run, rather than after it."""
    if options.plots is None or rank():
        return
    try:
        options.plots.mkdir(parents=True, exist_ok=True)
        problem = None if os.access(options.plots, os.W_OK | os.X_OK) else "Permission denied"
    except OSError as error:
        problem = error.strerror
    if problem:
        raise InputError(
            f"Cannot save pictures in {options.plots}: {problem}. Name another folder with "
            "--plots, or give --no-plots."
        )


def is_small(sampler: Sampler, level: Level) -> bool:
    """Whether one rank sets this level up in a moment. Agglomerates need the mesh's cells."""
    cells = level.n_cells if level.shape else max(level.n_cells, level.hierarchy.mesh.n_cells)
    room = min(_SMALL_BYTES, available_memory() / 2)
    return cells <= _SMALL_CELLS and sampler.memory(level) <= room


def of_levels(result: Result, options: Namespace, name: str) -> None:
    if result.levels:
        _save(report.figure(result), options, f"{name}_levels")


def of_sample(
    sampler: Sampler, background: np.ndarray, result: Result, options: Namespace, name: str
) -> None:
    """The first sample on the finest small level, and beside it the permeability that it gives."""
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure

    level = next((one for one in sampler.hierarchy.on(SERIAL) if is_small(sampler, one)), None)
    if level is None:
        say(options, "No level is small enough to draw a sample on one rank.")
        return
    theta = sampler.sample(0, level)
    along_x = level.inherit(background.reshape(len(background), -1)[:, 0])
    # A slab is cut along its plane, and anything else across z.
    extent = np.ptp(level.hierarchy.mesh.bounds, axis=0)
    cut: dict[str, Any] = {}
    if (layout := level.hierarchy.mesh.modflow) and _single_layer(level) in (None, 2):
        # An aquifer's layers step up and down, so a flat slice would miss cells.
        cut = {"axis": "layer", "position": layout.indices[0] // np.prod(layout.shape[1:]) + 1}
    elif level.dimension == 3 and (thin := _single_layer(level)) is not None:
        cut, extent = {"axis": thin}, np.delete(extent, thin)
    shape = extent[1] / extent[0]
    height = 3.6 * (np.clip(shape, 0.5, 1.5) if shape >= 0.2 else 0.7)
    figure = Figure(figsize=(10, height + 1.3), layout="constrained")
    left, right = figure.subplots(1, 2)
    plot.field(level, theta, left, label="θ", cmap="RdBu_r", **cut)
    plot.field(level, along_x * np.exp(theta), right, label="permeability", norm=LogNorm(), **cut)
    report.caption(figure, result, f"sample 0 on {level.n_cells:,} cells")
    _save(figure, options, f"{name}_sample")


def _single_layer(level: Level) -> int | None:
    cartesian = level.hierarchy.mesh.cartesian
    counts = cartesian[0] if cartesian else level.hierarchy.mesh_level.shape or ()
    return counts.index(1) if 1 in counts else None


def _save(figure: Figure, options: Namespace, stem: str) -> None:
    names = (f"{stem}.png" if n == 1 else f"{stem}_{n}.png" for n in itertools.count(1))
    paths = (options.plots / name for name in names)
    path = next(path for path in paths if options.overwrite or not os.path.lexists(path))
    with Draft(path, options.overwrite) as draft:
        figure.savefig(draft, format="png", dpi=130)
    say(options, f"Wrote {path}")
