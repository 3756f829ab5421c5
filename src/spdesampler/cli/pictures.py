"""The pictures and the report of a run. Rank 0 draws them alone, so the other ranks only wait."""

from __future__ import annotations

import functools
import itertools
import os
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .. import plot
from ..errors import InputError
from ..formats.atomic import Draft
from ..mlmc import Result
from ..report import page
from ..report.sample import small_level, view
from ..sampler import Sampler
from . import values
from .program import Group, Parser, rank, say

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def add_options(group: Group | Parser, default: str | None) -> None:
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


def prepare_report(options: Namespace) -> None:
    """Refuse a page that cannot be written before the run, rather than after it."""
    if (path := options.report_page) is None or rank():
        return
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write {path}. Give --report a file in a folder that you own.")
    if options.output is not None and path.resolve() == options.output.resolve():
        raise InputError(f"--report would replace the run file {path}. Name another page.")


def write_report(sampler: Sampler, result: Result, options: Namespace) -> None:
    path = _free(options.report_page, options)
    page.write(path, result, overwrite=options.overwrite, sampler=sampler)
    say(options, f"Wrote {path}")


def of_levels(result: Result, options: Namespace, name: str) -> None:
    if result.levels:
        _save(page.figure(result), options, f"{name}_levels")


def of_sample(
    sampler: Sampler, background: np.ndarray, result: Result, options: Namespace, name: str
) -> None:
    """The first sample on the finest small level, and beside it the permeability that it gives."""
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure

    level = small_level(sampler)
    if level is None:
        say(options, "No level is small enough to draw a sample on one rank.")
        return
    theta = sampler.sample(0, level)
    along_x = level.inherit(background.reshape(len(background), -1)[:, 0])
    extent, (axis, position) = np.ptp(level.hierarchy.mesh.bounds, axis=0), view(level)
    if isinstance(axis, int):
        extent = np.delete(extent, axis)
    shape = extent[1] / extent[0]
    height = 3.6 * (np.clip(shape, 0.5, 1.5) if shape >= 0.2 else 0.7)
    figure = Figure(figsize=(10, height + 1.3), layout="constrained")
    left, right = figure.subplots(1, 2)
    draw = functools.partial(plot.field, level, axis=axis, position=position)
    draw(theta, left, label="θ", cmap="RdBu_r")
    draw(along_x * np.exp(theta), right, label="permeability", norm=LogNorm())
    page.caption(figure, result, f"sample 0 on {level.n_cells:,} cells")
    _save(figure, options, f"{name}_sample")


def _free(path: Path, options: Namespace) -> Path:
    """`path`, or with the first number that replaces nothing."""
    numbered = (path.with_stem(f"{path.stem}_{n}") for n in itertools.count(2))
    paths = itertools.chain([path], numbered)
    return next(path for path in paths if options.overwrite or not os.path.lexists(path))


def _save(figure: Figure, options: Namespace, stem: str) -> None:
    path = _free(options.plots / f"{stem}.png", options)
    with Draft(path, options.overwrite) as draft:
        figure.savefig(draft, format="png", dpi=130)
    say(options, f"Wrote {path}")
