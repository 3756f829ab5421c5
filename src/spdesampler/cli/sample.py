"""`spdesampler sample`."""

from __future__ import annotations

import signal
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import islice, tee
from pathlib import Path

import numpy as np

from .. import io
from ..errors import InputError
from ..formats.atomic import Draft
from ..hierarchy import Level
from ..io import modflow
from ..mlmc.execution import Progress
from ..parallel import together
from ..sampler import Sampler
from . import model, values
from .program import Parser, answer

_BATCH_VALUES, _BATCH_FIELDS = 2**22, 64
_LARGEST_LOGARITHM = np.log(np.finfo(float).max)


def add_options(parser: Parser) -> None:
    add = model.add_mesh(parser).add_argument
    add("--levels", type=values.count, metavar="L", help="refine it L − 1 times (default: 1)")
    add("--level", type=values.index, default=0, help="the one to write (default: 0, the finest)")
    model.add_field(parser)
    group = parser.add_argument_group("output")
    add = group.add_argument
    add(
        "--output",
        "-o",
        type=values.path,
        required=True,
        metavar="FILE",
        help=".h5 (with .xdmf), .vtu, .npy, .grdecl, or .txt for MODFLOW's OPEN/CLOSE; with {} in "
        "the name, a file for each sample",
    )
    add("--count", "-n", type=values.count, default=1, metavar="N", help="samples (default: 1)")
    add("--first", type=values.index, default=0, metavar="INDEX", help="the first's (default: 0)")
    add("--lognormal", action="store_true", help="write exp(θ)")
    model.add_permeability(group, "write k₀ exp(θ), for each axis or tensor component of k₀")
    add("--name", help="the field's, such as PERMX; several in one file get their index appended")
    add("--overwrite", action="store_true", help="replace files that are there, but no run file")
    add("--no-progress", action="store_true", help="show no progress")
    parser.add_argument(
        "--solver",
        choices=("auto", "paper", "cholesky", "amg"),
        default="auto",
        help="all give the same fields; paper is CG + ADS and needs PETSc (default: auto)",
    )
    parser.add_json()


def sample(options: Namespace) -> None:
    began = time.monotonic()
    mesh = model.mesh(options)
    background = model.permeability(mesh, options)
    hierarchy = model.levels(mesh, options, options.levels)
    level = hierarchy[options.level]
    solver = "ads" if options.solver == "paper" else options.solver
    sampler = model.sampler(hierarchy, options, solver, background)
    indices = range(options.first, options.first + options.count)
    files, components = _files(options, indices), _components(level, background)
    apart = mesh.modflow is not None and options.output.suffix.lower() in modflow.SUFFIXES
    ends = _modflow_ends(options, list(components)) if apart else {"": list(components)}
    paths = [path.with_stem(path.stem + end) for path in files for end in ends]
    _require_free(options, paths, level)

    lognormal = options.lognormal or options.permeability is not None
    record = {
        **model.summary(sampler),
        "seed": sampler.seed,
        "level": level.index,
        "cells": level.n_cells,
        "lognormal": lognormal,
    }
    with ExitStack() as stack:
        # As an exception, a batch system's signal leaves no half-written file behind.
        previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
        stack.callback(signal.signal, signal.SIGTERM, previous)
        progress = Progress(not options.no_progress and level.comm.rank == 0, "sample")
        stack.callback(progress.close)
        thetas = _fields(sampler, level, indices, progress)
        for path, held in files.items():
            fields: Iterator[np.ndarray] = islice(thetas, len(held))
            if lognormal:
                fields = map(_exponential, fields)
            for (end, chosen), own in zip(
                ends.items(), tee(fields, len(ends)) if apart else [fields], strict=True
            ):
                io.write_fields(
                    path.with_stem(path.stem + end),
                    level,
                    (components[axis] * one for one in own for axis in chosen)
                    if lognormal
                    else own,
                    names=_names(options, held, chosen),
                    overwrite=options.overwrite,
                    metadata=record
                    | {"first": held[0], "count": len(held), "command": options.command_line},
                )
    record |= {"first": options.first, "count": options.count, "files": list(map(str, paths))}
    record |= {"solver": sampler.describe(level), "seconds": time.monotonic() - began}
    shown = " … ".join(map(str, dict.fromkeys([paths[0], paths[-1]])))
    answer(
        options,
        record,
        f"Wrote {options.count:,} sample{'s' * (options.count > 1)} on {level.n_cells:,} cells to "
        f"{shown} in {record['seconds']:.1f} s "
        f"({record['solver']}).",
    )


def _modflow_ends(options: Namespace, components: list[str]) -> dict[str, list[str]]:
    """MODFLOW has a file for each array: the ends of their names, and the component in each."""
    if options.count > 1 and "{}" not in options.output.name:
        raise InputError(
            "A MODFLOW array's file holds one field. Put {} in the name, as in k_{}.txt, for a "
            "file for each sample."
        )
    if len(components) > 3:
        raise InputError("MODFLOW's arrays cannot hold tensors. Use .h5 or .vtu.")
    return {end: [axis] for end, axis in zip(("", "_k22", "_k33"), components, strict=False)}


def _files(options: Namespace, indices: range) -> dict[Path, range]:
    """Each file's samples."""
    files = {options.output: indices}
    if "{}" in options.output.name:
        name = options.output.name.replace
        files = {options.output.with_name(name("{}", str(i))): range(i, i + 1) for i in indices}
    return files


def _require_free(options: Namespace, paths: list[Path], level: Level) -> None:
    """A name that is taken is refused before any file is written."""
    with together(level.comm):
        for path in paths if level.comm.rank == 0 else ():
            Draft(path, options.overwrite).spare_runs()
            inputs = [options.mesh, options.permeability, options.mean]
            inputs += [options.measurements, options.histogram]
            if path.exists() and any(isinstance(i, Path) and path.samefile(i) for i in inputs):
                raise InputError(f"The output {path} is also an input. Choose another name.")


def _components(level: Level, k: float | np.ndarray) -> dict[str, float | np.ndarray]:
    """k₀ on this rank's cells, by the end of its name: "", or X, Y and Z, or XX, XY and so on."""
    if not isinstance(k, np.ndarray):
        return {"": k}
    if k.ndim == 1:
        return {"": level.inherit(k)}
    axes = "XYZ"[: k.shape[1]]
    if k.ndim == 2:
        return {axis: level.inherit(k[:, i]) for i, axis in enumerate(axes)}
    pairs = ("XX", "YY", "XY") if len(axes) == 2 else ("XX", "YY", "ZZ", "XY", "YZ", "ZX")
    return {a + b: level.inherit(k[:, axes.index(a), axes.index(b)]) for a, b in map(tuple, pairs)}


def _exponential(theta: np.ndarray) -> np.ndarray:
    if theta.max(initial=0) > _LARGEST_LOGARITHM:
        raise InputError(
            f"θ reaches {theta.max():g}, so exp(θ) overflows. --mean and --variance are those of "
            "the natural logarithm."
        )
    return np.exp(theta)


def _names(options: Namespace, held: range, components: list[str]) -> list[str] | None:
    stems = [options.name or "PERMX"]
    if len(components) > 1:
        stems = [(options.name or "PERM") + component for component in components]
    elif options.name is None and options.permeability is None:
        return None
    return stems if len(held) == 1 else [f"{stem}{index}" for index in held for stem in stems]


def _fields(
    sampler: Sampler, level: Level, indices: range, progress: Progress
) -> Iterator[np.ndarray]:
    step = int(np.clip(_BATCH_VALUES // level.n_cells, 1, _BATCH_FIELDS))
    progress.forecast(len(indices), f"{len(indices):,} to draw on {level.n_cells:,} cells")
    for done in range(0, len(indices), step):
        progress.show(done)
        yield from sampler.samples(indices[done : done + step], level)
