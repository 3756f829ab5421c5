"""Telling the formats of input files apart, by their content where possible."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..formats.gslib import parse_gslib
from ..formats.raster import Raster, parse_raster
from ..formats.table import Table, parse_table


def load_array(file: Path) -> np.ndarray | None:
    """The content of a .npy file, or None for another file."""
    try:
        with file.open("rb") as stream:
            if stream.read(6) != np.lib.format.MAGIC_PREFIX and file.suffix.lower() != ".npy":
                return None
        # Mapping checks the header against the file's size before any memory is taken.
        array = np.lib.format.open_memmap(file, mode="r")
    except Exception as error:
        raise InputError(
            f"Cannot read {file} ({error}). If it is truncated or holds objects, save it again "
            "as an array of numbers."
        ) from None
    if array.dtype.kind not in "fiu":
        raise InputError(f"{file} holds {array.dtype}. Save an array of real numbers.")
    return np.array(array, dtype=np.float64)


def parse_text(text: str, file: Path, known: Callable[[str], bool], pairs: bool) -> Raster | Table:
    """A raster, a GSLIB file or any other table. `known` and `pairs` are as in `parse_table`."""
    return (
        parse_raster(text, file) or parse_gslib(text, file) or parse_table(text, file, known, pairs)
    )
