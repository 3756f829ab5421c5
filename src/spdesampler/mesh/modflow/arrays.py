"""The arrays in the GRIDDATA block of a MODFLOW 6 package, such as K in the NPF file."""

from __future__ import annotations

import math
import re
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...formats.text import existing_file, floats, numbers, read_text
from .layout import ModflowLayout

_CONTROLS = ("CONSTANT", "INTERNAL", "OPEN/CLOSE")
_BINARY_HEADER = 52
"""Bytes before each record of a binary array: times, a name, and three sizes."""


class Package:
    """The GRIDDATA of `file`, for the grid of `layout`."""

    def __init__(self, file: Path, layout: ModflowLayout) -> None:
        self._file, self._layout = file, layout
        text = re.sub(r"(?m)(#|!|(?<!\S)//).*", "", read_text(file))
        self._options = _block(text, "OPTIONS").upper().split()
        lines = [line.strip() for line in _block(text, "GRIDDATA").splitlines() if line.strip()]
        self._sources: dict[str, list[list[str]]] = {}
        """For each array: a control line and the lines after it, once or for each layer."""
        sources: list[list[str]] = []
        for line in lines:
            word = line.split(None, 1)[0].upper()
            if word in _CONTROLS:
                sources.append([line])
            elif word[0].isalpha():
                sources = self._sources[word] = []
            elif sources:
                sources[-1].append(line)
        if not self._sources:
            raise InputError(
                f"{file} has no complete GRIDDATA block. Name the package that holds the array, "
                "such as the NPF file; if it is truncated, copy it again."
            )

    def named(self, name: str) -> np.ndarray:
        """(n,) the array of this name on the active cells, times its FACTOR."""
        name, shape = name.strip().upper(), self._layout.shape
        if name not in self._sources:
            raise InputError(
                f"{self._file} does not define {name}. Its arrays are: {', '.join(self._sources)}."
            )
        sources, count = self._sources[name], math.prod(shape[name == "TOP" :])
        if len(sources) not in (1, shape[0]):
            raise InputError(
                f"{self._file} gives {name} for {len(sources)} layers, but the grid has "
                f"{shape[0]}. Use the grid that the file belongs to."
            )
        parts = [self._values(name, source, count // len(sources)) for source in sources]
        return np.asarray(np.concatenate(parts)[self._layout.indices % count])

    def conductivity(self) -> np.ndarray:
        """K as (n,), or with K22 and K33 as (n, 3)."""
        for name in ("ANGLE1", "ANGLE2", "ANGLE3"):
            if name in self._sources and self.named(name).any():
                raise InputError(
                    f"{self._file} turns the conductivity by {name}, which is not applied. Read K, "
                    "K22, K33 and the angles with read_property, and give Darcy tensors (n, 3, 3)."
                )
        k = self.named("K")
        if not self._sources.keys() & {"K22", "K33"}:
            return k
        others = [
            self.named(name) * (k if f"{name}OVERK" in self._options else 1)
            if name in self._sources
            else k
            for name in ("K22", "K33")
        ]
        return np.column_stack([k, *others])

    def _values(self, name: str, source: list[str], count: int) -> np.ndarray:
        words = [word.strip("'\"") for word in re.findall(r"'[^']*'|\"[^\"]*\"|\S+", source[0])]
        upper = [word.upper() for word in words]
        try:
            factor = floats([words[upper.index("FACTOR") + 1]])[0] if "FACTOR" in upper else 1.0
            if upper[0] == "CONSTANT":
                return np.full(count, floats([words[1]])[0])
            if upper[0] == "INTERNAL":
                values = numbers(" ".join(source[1:]).replace(",", " "), f"{self._file}, {name}")
            elif "(BINARY)" in upper:
                values = self._binary(self._external(words[1]).read_bytes(), count)
            else:
                file = self._external(words[1])
                values = numbers(read_text(file).replace(",", " "), file)
        except InputError:
            raise
        except (ValueError, IndexError) as error:
            raise InputError(
                f"{self._file}: {name} cannot be read ({error}). Correct it."
            ) from None
        if len(values) != count:
            raise InputError(
                f"{self._file}: {name} has {len(values):,} values where the grid needs {count:,}. "
                "Use the grid that the file belongs to."
            )
        return np.asarray(factor * values)

    def _external(self, name: str) -> Path:
        """MODFLOW counts paths from the simulation's folder, which may be above the package's."""
        folders = self._file.resolve().parents
        home = next((f for f in folders if (f / "mfsim.nam").is_file()), folders[0])
        return existing_file(home / name.replace("\\", "/"))

    def _binary(self, content: bytes, count: int) -> np.ndarray:
        """One record for all the values, or one for each layer."""
        for records in (1, self._layout.shape[0]):
            if len(content) == records * _BINARY_HEADER + 8 * count:
                rows = np.frombuffer(content, np.uint8).reshape(records, -1)
                return np.frombuffer(rows[:, _BINARY_HEADER:].tobytes(), "<f8")
        raise ValueError(f"its binary file does not hold {count:,} doubles")


def _block(text: str, name: str) -> str:
    start = re.search(rf"(?im)^[ \t]*BEGIN[ \t]+{name}\b.*", text)
    end = start and re.compile(rf"(?im)^[ \t]*END[ \t]+{name}\b").search(text, start.end())
    return text[start.end() : end.start()] if start and end else ""
