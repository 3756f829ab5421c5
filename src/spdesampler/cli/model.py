"""The options that describe a mesh and a random field, and the objects that they stand for."""

from __future__ import annotations

import math
from argparse import BooleanOptionalAction, Namespace
from pathlib import Path

import numpy as np

from .. import io
from ..covariance import Matern
from ..errors import InputError
from ..hierarchy import Hierarchy
from ..mesh import Mesh
from ..parallel import together, warn, world
from ..sampler import Sampler
from ..sampler.spde import EMBEDDINGS
from . import distributions, measurements, values
from .program import Group, Parser
from .values import several


def add_mesh(parser: Parser, required: bool = True) -> Group:
    group = parser.add_argument_group("mesh")
    add, source = (
        group.add_argument,
        group.add_mutually_exclusive_group(required=required).add_argument,
    )
    source("--mesh", type=values.path, metavar="FILE", help="MFEM, Gmsh, VTK, GRDECL and others")
    source("--box", **several(values.positive), metavar="SIZE", help="a box: its 2 or 3 lengths")
    add("--cells", **several(values.count, collapse=True), metavar="N", help="the box's, per axis")
    add("--origin", **several(values.number, collapse=True), metavar="X", help="its lowest corner")
    add(
        "--padding",
        **several(values.not_negative, collapse=True),
        metavar="WIDTH",
        help="a matching embedding around the box (default: an automatic one)",
    )
    add(
        "--domain",
        type=values.labels,
        metavar="ATTRIBUTES",
        help="the mesh's cells that are the domain; the others are a matching embedding",
    )
    add(
        "--coordinates",
        choices=("map", "grid"),
        help="map applies the file's MAPAXES; grid keeps its own numbers, as the default does",
    )
    add(
        "--agglomerate",
        action="store_true",
        help="make the mesh the finest of --levels (default: 3), with METIS/AMGe levels beneath",
    )
    add("--ratio", type=values.positive, help="cells in an agglomerate (default: 8)")
    return group


def add_covariance(parser: Parser, correlation_length: float | None) -> Group:
    group = parser.add_argument_group("random field θ")
    group.add_argument(
        "--correlation-length",
        **several(values.positive, collapse=True),
        default=correlation_length,
        required=correlation_length is None,
        metavar="LENGTH",
        help="1/κ, or one for each axis" + " (default: %(default)s)" * bool(correlation_length),
    )
    group.add_argument("--variance", type=values.positive, default=1.0, help="(default: 1)")
    group.add_argument("--seed", type=values.index, default=0, help="(default: 0)")
    return group


def add_field(parser: Parser) -> None:
    add = add_covariance(parser, None).add_argument
    add("--nu", type=values.positive, help="the smoothness (default: 1 in 2D, 0.5 in 3D)")
    add(
        "--rotation",
        **several(values.number),
        metavar="DEGREES",
        help="of the lengths' axes, anticlockwise about z; or their unit vectors, one by one",
    )
    add(
        "--mean",
        type=values.or_file(values.number),
        default=0.0,
        metavar="NUMBER|FILE",
        help="a file has a value for each cell (default: 0)",
    )
    add(
        "--mean-keyword",
        default="MEAN",
        metavar="NAME",
        help="the GRDECL keyword or the column in that file (default: MEAN)",
    )
    add(
        "--embedding",
        choices=EMBEDDINGS,
        default="auto",
        help="auto (the default) keeps the variance right up to the boundary; so does fast, "
        "which is quicker on some large boxes, with other fields for a seed",
    )
    add(
        "--follow-layers",
        action=BooleanOptionalAction,
        help="on a simulator's grid, the last length is across the layers, and the others along",
    )
    add(
        "--barriers",
        type=values.labels,
        metavar="ATTRIBUTES",
        help="the mesh's cells through which no correlation passes; the flow ignores them",
    )
    add(
        "--facies",
        **several(values.not_negative),
        metavar="PROPORTION",
        help="cut θ into facies with these shares of the volume",
    )
    add(
        "--facies-values",
        **several(values.number),
        metavar="VALUE",
        help="what θ is in each, also in --measurements (default: 0, 1, 2, …)",
    )
    add(
        "--histogram",
        type=values.path,
        metavar="FILE",
        help="give θ the distribution of the values in this file, which has one column",
    )
    add("--measurements", type=values.path, metavar="FILE", help="x, y, (z), value, (std)")
    add(
        "--measured",
        choices=measurements.MEASURED,
        help="what the values in that file are (default: theta, unless named as ln_k or log10_k)",
    )
    add("--measurement-column", metavar="NAME", help="the column of values, if there are several")
    add(
        "--measurement-std",
        type=values.not_negative,
        metavar="STD",
        help="of θ, for a file that has no such column (default: 0, exact)",
    )


def add_permeability(group: Group, meaning: str) -> None:
    group.add_argument(
        "--permeability",
        type=values.or_file(values.positive),
        metavar="NUMBER|FILE",
        help=f"k₀, from GRDECL, a table, GSLIB, a raster, .npy or a mesh file; {meaning}",
    )
    group.add_argument(
        "--permeability-column",
        type=values.names,
        metavar="NAME",
        help="the column, keyword or array in that file; or one for each axis, as in kh,kh,kv",
    )


def mesh(options: Namespace) -> Mesh:
    """Collective, as are the other functions that read files: all ranks fail alike."""
    if options.mesh is not None:
        _refuse(options, "--box", "cells", "origin", "padding")
        with together(world()):
            return Mesh.read(options.mesh, options.domain, coordinates=options.coordinates)
    _refuse(options, "--mesh", "domain", "coordinates", "barriers")
    if options.cells is None:
        raise InputError("--box needs --cells, as in --box 1200,2200 --cells 60,220.")
    return Mesh.box(options.box, options.cells, options.padding or 0, origin=options.origin)


def _refuse(options: Namespace, owner: str, *names: str) -> None:
    for name in names:
        if getattr(options, name, None) is not None:
            raise InputError(f"--{name.replace('_', '-')} goes with {owner} only.")


def levels(mesh: Mesh, options: Namespace, count: int | None) -> Hierarchy:
    """`count` levels, above the mesh or beneath it."""
    if options.agglomerate:
        return Hierarchy.agglomerate(mesh, count or 3, options.ratio or 8)
    _refuse(options, "--agglomerate", "ratio")
    return Hierarchy.refine(mesh, count or 1)


def permeability(mesh: Mesh, options: Namespace) -> np.ndarray | float:
    if not isinstance(options.permeability, Path):
        _refuse(options, "--permeability FILE", "permeability_column")
        return options.permeability or 1.0
    with together(world()):
        return io.read_permeability(options.permeability, mesh, options.permeability_column)


def sampler(
    hierarchy: Hierarchy, options: Namespace, solver: str, background: np.ndarray | float
) -> Sampler:
    """`background` is k₀, by which measured permeabilities are divided."""
    mesh, mean = hierarchy.mesh, options.mean
    rotation = _rotation(options.rotation, mesh.dimension)
    covariance = Matern(options.correlation_length, options.variance, options.nu, rotation=rotation)
    if isinstance(mean, Path):
        with together(hierarchy.comm):
            mean = io.read_property(mean, mesh, options.mean_keyword)
    free = Sampler(
        hierarchy,
        covariance,
        options.seed,
        options.embedding,
        solver,
        mean=mean,
        follow_layers=options.follow_layers,
        barriers=options.barriers,
    )
    if options.facies is None:
        _refuse(options, "--facies", "facies_values")
    if options.facies is not None or options.histogram is not None:
        free = distributions.transformed(free, options)
        if options.measurements is not None:
            return distributions.conditioned(free, options)
    if options.measurements is None:
        _refuse(options, "--measurements", "measurement_std", "measurement_column")
        return free
    return measurements.conditioned(free, options, mean, background)


def _rotation(numbers: list[float] | None, dimension: int) -> np.ndarray | float | None:
    if numbers and len(numbers) == 1 and _looks_like_radians(numbers[0]):
        warn(
            f"--rotation is in degrees, but {numbers[0]:g} looks like radians. If it is, write "
            f"{math.degrees(numbers[0]):.0f}."
        )
    if numbers is None or len(numbers) == 1:
        return math.radians(numbers[0]) if numbers else None
    if len(numbers) != dimension**2:
        raise InputError(
            f"--rotation takes an angle in degrees, or {dimension**2} numbers for the "
            f"{dimension} principal axes, not {len(numbers)}."
        )
    return np.reshape(numbers, (dimension, dimension)).T


def _looks_like_radians(angle: float) -> bool:
    """Whether it is a multiple of π/12 to two decimals or more, such as 0.52 or 1.5708."""
    steps = round(angle / (math.pi / 12))
    near = abs(angle - steps * math.pi / 12) < 0.006
    return near and 0 < abs(steps) <= 24 and round(angle, 1) != angle


def summary(sampler: Sampler) -> dict[str, object]:
    """The random model, for the records of a file."""
    mesh, covariance = sampler.hierarchy.mesh, sampler.covariance
    return {
        "mesh": repr(mesh).removeprefix("<Mesh: ").removesuffix(">"),
        "correlation_length": covariance.correlation_length,
        "variance": covariance.variance,
        "nu": covariance.smoothness(mesh.cell_dimension),
    }
