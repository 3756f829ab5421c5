"""An MLMC run from options, as `spdesampler mlmc` and the examples share it."""

from __future__ import annotations

import argparse
import math
from argparse import Namespace
from collections.abc import Mapping
from contextlib import suppress

from .. import mlmc, report
from ..darcy.quantities import Quantity
from ..errors import InputError
from ..hierarchy import Hierarchy
from ..mesh import Mesh
from ..parallel import SERIAL, available_memory, together, world
from ..report.sample import is_small
from ..sampler import Sampler
from . import model, pictures, values
from .program import Parser, answer, caution, say
from .values import several

_FEWEST_CELLS = 24
"""Of a level that is worth having."""
_FEWEST_CELLS_PER_RANK = 8
"""Of the coarsest level, whose cells are what the ranks that share a sample divide."""
_BYTES_PER_CELL = 4000


def mlmc_parser(
    description: str, *, correlation_length: float, levels: int, rtol: float
) -> argparse.ArgumentParser:
    """A parser for `run` with the options of `spdesampler mlmc` that hold for any mesh.

    A script adds its own options with `add_argument`. They replace any of the same name.

    Parameters
    ----------
    description : str
        For `--help`.
    correlation_length : float
    levels : int
    rtol : float
        The defaults of these three options.

    Returns
    -------
    argparse.ArgumentParser

    Examples
    --------
    >>> from spdesampler import cli
    >>> parser = cli.mlmc_parser("A well.", correlation_length=0.2, levels=2, rtol=0.05)
    >>> parser.parse_args(["--seed", "7"]).seed
    7
    """
    parser = Parser(description=description, conflict_handler="resolve")
    parser.set_defaults(agglomerate=False)
    model.add_covariance(parser, correlation_length)
    add_options(parser, levels=levels, rtol=rtol, plots="output")
    return parser


def add_options(parser: Parser, *, levels: int | None, rtol: float, plots: str | None) -> None:
    parser.set_defaults(default_levels=levels, default_rtol=rtol)
    group = parser.add_argument_group("estimate")
    add, target = group.add_argument, group.add_mutually_exclusive_group().add_argument
    target("--rtol", type=values.positive, help=f"relative RMS error (default: {rtol})")
    target("--mse", type=values.positive, help="mean square error")
    target("--samples", **several(values.count), metavar="N", help="per level, finest first: 4,20")
    # A script may have options of these names, with meanings of its own.
    parser.set_defaults(aim_quantiles=None, aim_above=None, aim_below=None, report_page=None)
    add(
        "--quantiles",
        **several(values.number),
        dest="aim_quantiles",
        metavar="Q",
        help="print these, such as 0.1,0.5,0.9 for P10, P50 and P90, and aim the target at them",
    )
    for side in ("above", "below"):
        add(
            f"--{side}",
            **several(values.number),
            dest=f"aim_{side}",
            metavar="X",
            help=f"print the probability of a value {side} X, and aim the target at it",
        )
    add(
        "--levels",
        type=values.count,
        metavar="L",
        help=f"refine the mesh L − 1 times (default: {levels or 1}, or as many as --samples has)",
    )
    add("--max-levels", type=values.count, metavar="L", help="refine up to L, if the bias demands")
    add("--max-seconds", type=values.positive, metavar="S", help="stop with the estimate so far")
    add(
        "--solver",
        choices=("auto", "paper"),
        default="auto",
        help="auto (the default) is the fastest route; paper is CG + ADS and MINRES + BoomerAMG "
        "on the given levels alone, and needs PETSc",
    )
    add(
        "--ranks-per-sample",
        **several(values.count),
        metavar="N",
        help="one number, or one per level, finest first (default: by size and memory)",
    )
    group = parser.add_argument_group("output")
    group.add_argument(
        "--output", "-o", type=values.path, metavar="FILE.h5", help="a run file; resumed if there"
    )
    group.add_argument(
        "--report",
        type=values.path,
        dest="report_page",
        metavar="PAGE.html",
        help="write the report at the end",
    )
    pictures.add_options(group, plots)
    group.add_argument(
        "--overwrite",
        action="store_true",
        help="replace earlier pictures and reports instead of numbering new ones; never a run file",
    )
    group.add_argument("--no-progress", action="store_true", help="show no progress")
    parser.add_json()


def solvers(options: Namespace) -> tuple[str, str]:
    """The `solver` arguments that `--solver` stands for.

    Parameters
    ----------
    options : argparse.Namespace
        From `mlmc_parser`.

    Returns
    -------
    tuple of str
        That of `Sampler`, and that of `Darcy`.
    """
    return ("ads", "minres") if options.solver == "paper" else ("auto", "auto")


def hierarchy(mesh: Mesh, options: Namespace) -> Hierarchy:
    """The levels that the options ask for, with cheap ones beneath where they may pay. Collective.

    Parameters
    ----------
    mesh : Mesh
        The one that `--levels` refines.
    options : argparse.Namespace
        From `mlmc_parser`.

    Returns
    -------
    Hierarchy

    Raises
    ------
    InputError
        If `--levels`, `--max-levels` and `--samples` disagree.
    """
    count = options.levels or options.default_levels
    if options.samples:
        count = len(options.samples)
        if options.levels not in (None, count):
            raise InputError(
                f"--levels is {options.levels}, but --samples has {count} counts, one for each "
                "level. Leave --levels out, or make them agree."
            )
        if options.max_levels:
            raise InputError("--samples fixes the levels, so --max-levels needs --rtol or --mse.")
    given = model.levels(mesh, options, count)
    if options.max_levels and options.max_levels < len(given):
        raise InputError(f"--max-levels must be at least --levels, which is {len(given)}.")
    if options.solver == "paper" or options.agglomerate:
        return given
    count, fewest = _stored_levels(options)
    if count is None and not options.samples:
        fewest = _fewest_cells(given, options)
    if fewest:
        return given.coarsened("auto", fewest_cells=fewest)
    return given.coarsened(count) if count else given


def _stored_levels(options: Namespace) -> tuple[int | None, int | None]:
    """A run keeps the levels that it began with, whatever the ranks are when it resumes.

    This gives the number of those beneath the mesh, and the cells of the last if "auto" made them.
    """
    stored = {}
    with together(world()), suppress(InputError):  # `estimate` says what is wrong with the file
        if options.output is not None and world().rank == 0:
            stored = mlmc.load(options.output).metadata
    return world().bcast((stored.get("added_levels"), stored.get("fewest_cells")))


def _fewest_cells(given: Hierarchy, options: Namespace) -> int:
    needed = math.ceil(_BYTES_PER_CELL * given[0].n_cells / available_memory())
    sharing = min(given.comm.size, max(options.ranks_per_sample or [needed]))
    # Nodes may differ in memory.
    return given.comm.bcast(max(_FEWEST_CELLS, _FEWEST_CELLS_PER_RANK * sharing))


def estimate(
    sampler: Sampler,
    quantity: Quantity,
    options: Namespace,
    *,
    title: str,
    name: str = "mlmc",
    notice: str | None = None,
    metadata: Mapping[str, object] | None = None,
) -> mlmc.Result:
    """Estimate a quantity of a `Darcy` model as the options say, print it and draw it. Collective.

    Parameters
    ----------
    sampler : Sampler
    quantity : Quantity
        Such as `darcy.outflow`.
    options : argparse.Namespace
        From `mlmc_parser`.
    title : str
        Of the table, the pictures and the report.
    name : str, default "mlmc"
        The start of the pictures' file names.
    notice : str, optional
        Printed first and last, and put into the pictures, the JSON and the run file.
    metadata : dict, optional
        More for the run file, such as the "labels" and the "unit" that a report shows.

    Returns
    -------
    Result
    """
    levels, auto = sampler.hierarchy, options.solver == "auto"
    added = 0 if options.agglomerate else -levels[-1].depth
    with together(levels.comm):
        pictures.prepare(options)
        pictures.prepare_report(options)
        # A later report has nothing but the run file.
        picture = report.picture(sampler) if auto and options.output is not None else None
    say(options, "\n".join(filter(None, [notice, title, repr(levels)])))
    result = mlmc.estimate(
        sampler,
        quantity,
        rtol=None if options.mse or options.samples else options.rtol or options.default_rtol,
        mse=options.mse,
        samples=options.samples,
        quantiles=options.aim_quantiles,
        above=options.aim_above,
        below=options.aim_below,
        output=options.output,
        ranks_per_sample=options.ranks_per_sample,
        max_levels=options.max_levels and options.max_levels + added,
        max_seconds=options.max_seconds,
        select_levels=auto,
        progress=not options.no_progress,
        metadata={
            "title": title,
            "notice": notice,
            "command": options.command_line,
            **model.summary(sampler),
            "solver": options.solver,
            "added_levels": added,
            "fewest_cells": levels[-1].n_cells if levels.distribution.automatic else None,
            **(metadata or {}),
            **({"picture": picture} if picture else {}),
        },
    )
    # After a signal, a kill may follow at any moment.
    leisure = levels.comm.rank == 0 and result.stopped not in ("SIGTERM", "SIGINT")
    with together(levels.comm):
        picked = _picked(sampler, quantity, result) if leisure and auto else []
        lines = [f"level {p['level']}: field by {p['field']}; flow by {p['flow']}" for p in picked]
        show(result, options, "\n".join(["", *lines, ""]) if lines else "", solvers=picked)
        if options.output is not None:
            say(options, f"The run is in {options.output}; the same command resumes it.")
        if leisure and options.plots is not None:
            pictures.of_levels(result, options, name)
            pictures.of_sample(sampler, quantity.darcy.permeability, result, options, name)
        if leisure and options.report_page is not None:
            pictures.write_report(sampler, result, options)
    if notice:
        say(options, notice)
    return result


def show(result: mlmc.Result, options: Namespace, preface: str = "", **more: object) -> None:
    """Print a result as a table, or as JSON with `more` entries."""
    record = {**result.to_dict(), "notice": result.metadata.get("notice"), **more}
    record["metadata"] = {name: item for name, item in result.metadata.items() if name != "picture"}
    answer(options, record, f"{preface}\n{result!r}\n")
    if options.json:
        for warning in result.warnings:
            caution(warning)


def _picked(sampler: Sampler, quantity: Quantity, result: mlmc.Result) -> list[dict[str, object]]:
    """The solvers of the levels that one rank solves alone and sets up in no time."""
    alone = {level.depth: level for level in sampler.hierarchy.on(SERIAL)}
    return [
        {"level": index, "field": sampler.describe(level), "flow": quantity.darcy.describe(level)}
        for index, used in enumerate(result.levels)
        if (level := alone.get(used.depth)) is not None
        and used.ranks_per_sample == 1
        and is_small(sampler, level)
    ]
