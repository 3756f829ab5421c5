"""The options that describe a flow and what is read off it, and the model that they stand for."""

from __future__ import annotations

import argparse
import warnings
from argparse import Namespace

import numpy as np

from .. import io
from ..darcy import Darcy, Quantity, Well
from ..errors import AccuracyWarning, InputError
from ..hierarchy import Hierarchy
from ..mesh import Mesh
from ..mesh.deck import read_flow
from ..parallel import together, world
from . import model, values
from .program import Parser
from .values import several

QUANTITIES = ("effective-permeability", "outflow", "well-rates", "well-pressures", "travel-time")

_UNITS = {"metric": (0.00852702, "m³/day", "bar"), "field": (0.00112712, "rb/day", "psi")}
"""Darcy's constant for mD and cP, and the units of rates and pressures, as in a simulator."""
_BARREL = 5.614583
"""In ft³."""

_WELL_KEYS = ("column", "layers", "at", "path", "pressure", "rate", "radius")


def add_options(parser: Parser) -> None:
    group = parser.add_argument_group("flow, with the permeability k₀ exp(θ)")
    add = group.add_argument
    add(
        "--deck",
        type=values.path,
        nargs="+",
        metavar="FILE",
        help="a simulator's deck: k₀, NTG and multipliers, and the grid unless there is --mesh",
    )
    model.add_permeability(group, "one value per cell or one per axis (default: 1)")
    add(
        "--inlet",
        type=values.labels,
        metavar="SIDES",
        help="xmin … zmax, or boundary attributes or names (default: along the last axis)",
    )
    add("--outlet", type=values.labels, metavar="SIDES", help="(default: opposite the inlet)")
    add(
        "--pressure",
        type=_side_and_pressure,
        action="append",
        metavar="SIDES=P",
        help="the pressure on a side, as in xmin=12.5; may be repeated",
    )
    add(
        "--well",
        nargs="+",
        action="append",
        metavar="WORD",
        help="a name, a place and a control, as in: P1 column=3,3 pressure=200. The place is "
        "column=I,J with layers=K1,K2 or all; at=X,Y in 2D; or path=X,Y,Z,X,Y,Z,…. The control is "
        "pressure=P or rate=Q, positive for injection. radius=R is 0.1 by default. May be repeated",
    )
    add(
        "--units",
        choices=tuple(_UNITS),
        help="k₀ is in mD; metric is m, bar, days and m³; field is ft, psi, days and rb "
        "(default: any consistent units, with a viscosity of 1)",
    )
    add("--viscosity", type=values.positive, metavar="CP", help="with --units (default: 1)")
    add(
        "--quantity",
        choices=QUANTITIES,
        help="outflow is the mean flux through the outlet (default: effective-permeability; "
        "well-rates if there are wells; travel-time if there is --release)",
    )
    add(
        "--release",
        **several(values.number),
        metavar="X",
        help="for travel-time: the coordinates of each particle's start, one after another",
    )
    add(
        "--porosity",
        type=values.or_file(values.positive),
        metavar="NUMBER|FILE",
        help="for travel-time; a file has PORO (default: the deck's, or else 1)",
    )


def _side_and_pressure(text: str) -> tuple[int | str | tuple[int | str, ...], float]:
    sides, equals, pressure = text.rpartition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"must be like xmin=12.5, not {text!r}")
    labels = values.labels(sides)
    return tuple(labels) if isinstance(labels, list) else labels, values.number(pressure)


def mesh(options: Namespace) -> Mesh:
    """The mesh that is named, or else the deck's."""
    if options.mesh is None and options.box is None:
        if not options.deck:
            raise InputError("Give the grid with --mesh, --box or --deck.")
        options.mesh = options.deck[0]
    return model.mesh(options)


def background(mesh: Mesh, options: Namespace) -> np.ndarray | float:
    """k₀ as it was measured, without NTG, by which measured permeabilities are divided."""
    if not options.deck:
        return model.permeability(mesh, options)
    if options.permeability is not None:
        raise InputError("--deck has the permeability, so leave out --permeability, or the deck.")
    if options.measurements is None:
        return 1.0
    with together(world()), warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # of keywords that the flow does apply
        k = read_flow(options.deck, mesh)[0]
        return k.reshape(len(k), -1)[:, 0] / _net_to_gross(mesh, options)


def _net_to_gross(mesh: Mesh, options: Namespace) -> np.ndarray | float:
    ratio = _from_deck(mesh, options, "NTG")
    return 1.0 if ratio is None else np.where(ratio > 0, ratio, 1)


def _from_deck(mesh: Mesh, options: Namespace, keyword: str) -> np.ndarray | None:
    """The keyword's values in the last of the deck's files that has it."""
    for path in reversed(options.deck or []):
        try:
            return io.read_property(path, mesh, keyword)
        except InputError as error:
            if "does not define" not in str(error):
                raise
    return None


def quantity(
    hierarchy: Hierarchy, options: Namespace, permeability: np.ndarray | float, solver: str
) -> tuple[Quantity, dict[str, object]]:
    """The quantity that the options ask for, and its name, labels and unit for the record."""
    mesh, multipliers = hierarchy.mesh, None
    kind = options.quantity or (
        "travel-time" if options.release else "well-rates" if options.well else QUANTITIES[0]
    )
    with together(hierarchy.comm):
        if options.deck:
            permeability, multipliers = read_flow(options.deck, mesh)
            multipliers = (
                np.ones((mesh.n_cells, 6))
                if mesh.flow_keywords and multipliers is None
                else multipliers
            )
        wells = [_well(mesh, words) for words in options.well or []]
    constant, rate_unit, pressure_unit = _UNITS.get(options.units, (1.0, None, None))
    if options.units is None and options.viscosity is not None:
        raise InputError("--viscosity goes with --units only.")
    if options.units is not None and kind in QUANTITIES[:2]:
        raise InputError(f"--units is for wells and travel times; {kind} has k₀'s own unit.")
    darcy = Darcy(
        hierarchy,
        permeability * (constant / (options.viscosity or 1)),
        options.inlet,
        options.outlet,
        solver,
        pressures=dict(options.pressure or []),
        wells=wells,
        multipliers=multipliers,
    )
    record: dict[str, object] = {"quantity": kind.replace("-", " ")}
    if options.units is not None:
        scale = constant / (options.viscosity or 1)
        record["units"] = f"{options.units}: the background permeability is in mD × {scale:.6g}"
    if kind == "well-rates":
        record["sign"] = "injection is positive, and production negative"
    if kind == "travel-time":
        points, porosity = _particles(mesh, options)
        labels = ["from " + ", ".join(f"{x:g}" for x in point) for point in points]
        unit = options.units and "days"
        return darcy.travel_time(points, porosity), record | {"labels": labels, "unit": unit}
    if options.release or options.porosity:
        raise InputError("--release and --porosity go with --quantity travel-time only.")
    if kind.startswith("well"):
        record["labels"] = [well.name for well in wells]
        record["unit"] = rate_unit if kind == "well-rates" else pressure_unit
    return getattr(darcy, kind.replace("-", "_")), record


def _particles(mesh: Mesh, options: Namespace) -> tuple[np.ndarray, np.ndarray | float]:
    if not options.release or len(options.release) % mesh.dimension:
        raise InputError(
            f"travel-time needs --release, with {mesh.dimension} numbers for each point."
        )
    with together(world()):
        porosity = options.porosity
        if porosity is None and (porosity := _from_deck(mesh, options, "PORO")) is not None:
            porosity = porosity * _net_to_gross(mesh, options)
        elif not isinstance(porosity, float | None):
            porosity = io.read_property(porosity, mesh, "PORO")
    # In field units, fluxes are in barrels and the cells in ft³.
    scale = _BARREL if options.units == "field" else 1
    return np.reshape(options.release, (-1, mesh.dimension)), (
        1 if porosity is None else porosity
    ) / scale


def _well(mesh: Mesh, words: list[str]) -> Well:
    name, *settings = words
    example = "as in --well P1 column=3,3 pressure=200"
    given: dict[str, list[float]] = {}
    for word in settings:
        key, _, text = word.partition("=")
        try:
            if key not in _WELL_KEYS or key in given:
                raise ValueError
            given[key] = [float(item) for item in text.split(",")]
        except ValueError:
            raise InputError(
                f"--well {name} has {word!r}, but takes each of {'=, '.join(_WELL_KEYS)}= at most "
                f"once, with numbers, {example}."
            ) from None
    places = given.keys() & {"column", "at", "path"}
    if "=" in name or len(places) != 1 or ("layers" in given and "column" not in given):
        raise InputError(f"--well {name} needs a name and one of column=, at= or path=, {example}.")
    counts = dict.fromkeys(("pressure", "rate", "radius"), 1) | dict.fromkeys(_WELL_KEYS[:3], 2)
    for key, numbers in given.items():
        whole = key not in ("column", "layers") or all(x.is_integer() for x in numbers)
        if not whole or (len(numbers) % 3 if key == "path" else len(numbers) != counts[key]):
            wanted = "x,y,z for each point" if key == "path" else f"{counts[key]} number(s)"
            raise InputError(f"--well {name}: {key}= takes {wanted}, {example}.")
    pressure, rate = (given[key][0] if key in given else None for key in ("pressure", "rate"))
    radius = given.get("radius", [0.1])[0]
    if "column" not in given:
        points = given.get("at") or np.reshape(given["path"], (-1, 3))
        return Well(points, radius, pressure=pressure, rate=rate, name=name)
    i, j = map(int, given["column"])
    layers = (int(given["layers"][0]), int(given["layers"][1])) if "layers" in given else None
    return Well.column(mesh, i, j, radius, pressure=pressure, rate=rate, name=name, layers=layers)
