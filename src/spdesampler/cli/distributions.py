"""The options --facies and --histogram, and measurements in their units."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

import numpy as np

from .. import checks, transforms
from ..errors import InputError
from ..formats.missing import stray_codes
from ..formats.table import Table
from ..formats.text import existing_file, read_text
from ..io.files import load_array, parse_text
from ..io.measurements import read_measurement_file
from ..parallel import together
from ..sampler import Sampler


def transformed(sampler: Sampler, options: Namespace) -> Sampler:
    """Collective."""
    if options.histogram is None:
        return sampler.transformed(transforms.facies(options.facies, options.facies_values))
    if options.facies is not None:
        raise InputError("Give --facies or --histogram, but not both.")
    with together(sampler.hierarchy.comm):
        values = _column(existing_file(options.histogram))
    return sampler.transformed(transforms.histogram(values))


def conditioned(sampler: Sampler, options: Namespace) -> Sampler:
    """Collective."""
    if options.measured not in (None, "theta"):
        raise InputError(
            "With --facies or --histogram, measurements are in the units of those, so --measured "
            "does not apply."
        )
    level = sampler.hierarchy[0]
    with together(level.comm):
        data = read_measurement_file(
            options.measurements, level.dimension, options.measurement_column
        )
    if data.deviations is None:
        return sampler.conditioned(data.points, data.values, options.measurement_std or 0)
    if options.measurement_std is not None:
        raise InputError(
            "--measurement-std goes with a file that has no column of deviations only."
        )
    return sampler.conditioned(data.points, data.values, data.deviations)


def _column(file: Path) -> np.ndarray:
    if (values := load_array(file)) is None:
        table = parse_text(read_text(file), file, lambda name: False, pairs=False)
        if not isinstance(table, Table) or table.widths.max(initial=0) > 1:
            raise InputError(
                f"{file} must have one column for --histogram: the values themselves, and not "
                "counts in bins."
            )
        values = table.columns([0])
    values = checks.finite(f"The values in {file}", values).ravel()
    if (codes := stray_codes(values)).any():
        raise InputError(
            f"{file} has {values[codes][0]:g}, a usual code for a missing value. Remove such rows."
        )
    return values
