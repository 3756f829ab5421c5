"""Conditioning on a file of measurements: what its values are, and which line is at fault."""

from __future__ import annotations

import math
import warnings
from argparse import Namespace

import numpy as np

from ..errors import InputError
from ..formats.columns import Role
from ..formats.missing import is_missing_code
from ..io.measurements import MeasurementFile, read_measurement_file
from ..parallel import together, warn
from ..sampler import Sampler
from ..sampler.conditioning import Measurements

MEASURED = ("theta", "permeability", "ln-permeability", "log10-permeability")


def conditioned(
    free: Sampler, options: Namespace, mean: float | np.ndarray, background: float | np.ndarray
) -> Sampler:
    """`free`, conditioned on the file of --measurements. `background` is k₀. Collective."""
    level = free.hierarchy[0]
    with together(level.comm):
        data = read_measurement_file(
            options.measurements, level.dimension, options.measurement_column
        )
    if data.deviations is not None and options.measurement_std is not None:
        raise InputError(
            "--measurement-std goes with a file that has no column of deviations only."
        )
    kind = _kind(data, options.measured)
    theta = data.values
    if kind != "theta":
        theta = _ln_permeability(data, kind)
        if isinstance(background, np.ndarray):
            along_x = background.reshape(len(background), -1)[:, 0]
            background = level.values_at(level.inherit(along_x), data.points)
        _refuse(data, background + np.zeros(len(theta)) == 0, "lies in a barrier, where k₀ is 0")
        theta = theta - np.log(background)
    spread = _deviations(data, kind, options.measurement_std or 0)
    Measurements(data.points, theta, spread).require_probable(
        level, np.asarray(mean), options.variance, data.place
    )
    with warnings.catch_warnings():
        # That was said above, with the file's line in place of the row.
        warnings.filterwarnings("ignore", "Measurement in row")
        return free.conditioned(data.points, theta, spread)


def _kind(data: MeasurementFile, stated: str | None) -> str:
    """One of `MEASURED`, from the option and from the column's name."""
    name = data.value_name
    if name is None or stated not in (None, "permeability"):
        return stated or "theta"
    if not stated and name.role is not Role.PERMEABILITY and name.logarithm != "log10":
        return "theta"
    if name.logarithm in ("ln", "log10"):
        return f"{name.logarithm}-permeability"
    if name.logarithm:
        doubt = f"{data.file}: {name} is a logarithm, whose base could be e or 10."
        remedy = "--measured ln-permeability or log10-permeability"
        if stated:
            raise InputError(f"{doubt} Say which, with {remedy}.")
        warn(f"{doubt} It was taken for θ = ln(k / k₀). Say --measured theta, or {remedy}.")
    elif not stated:
        warn(
            f"{data.file}: {name} sounds like permeability, but was taken for θ = ln(k / k₀). Say "
            "which it is, with --measured permeability or --measured theta."
        )
    return stated or "theta"


def _ln_permeability(data: MeasurementFile, kind: str) -> np.ndarray:
    _refuse(data, is_missing_code(data.values), "is a code for a missing value")
    if kind == "permeability":
        _refuse(data, data.values <= 0, "is no measured permeability, which must be positive")
        return np.log(data.values)
    return data.values * (math.log(10) if kind == "log10-permeability" else 1)


def _deviations(data: MeasurementFile, kind: str, default: float) -> np.ndarray:
    """The standard deviations of θ."""
    if data.deviations is None:
        return np.full(len(data.values), float(default))
    if kind == "log10-permeability":
        of_theta = data.deviation_name and data.deviation_name.stem in ("theta", "θ", "ln", "lnk")
        return data.deviations * (1 if of_theta else math.log(10))
    name, value = data.deviation_name, data.value_name
    if kind == "permeability" and name and value:
        named_for_k = value.role is Role.PERMEABILITY and name.stem.startswith(("k", "perm", "hy"))
        if named_for_k or (name.unit and name.unit == value.unit):
            # As in k_std or "std [mD]": that of a lognormal k with the measured mean.
            return np.sqrt(np.log1p((data.deviations / data.values) ** 2))
    return data.deviations


def _refuse(data: MeasurementFile, wrong: np.ndarray, cause: str) -> None:
    if wrong.any():
        row = int(wrong.argmax())
        raise InputError(
            f"{data.place(row)}: the value {data.values[row]:g} {cause}. Correct or remove the row."
        )
