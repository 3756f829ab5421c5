"""Values without their mesh: NumPy arrays and GRDECL properties."""

from __future__ import annotations

import math
import re

import numpy as np

from ..errors import InputError
from .source import Writer


class NumpyWriter(Writer):
    def begin(self) -> None:
        self._file = self.root(self.create, self.path)
        self.root(self._header, (0, self.source.count))

    def add(self, name: str, values: np.ndarray) -> None:
        for _, block in self.source.blocks(values):
            self.root(lambda block: self._file.write(block.astype("<f8").tobytes()), block)

    def end(self, single: bool) -> None:
        self.root(self._header, (len(self.names), self.source.count)[single:])

    def _header(self, shape: tuple[int, ...]) -> None:
        # NumPy pads its header to 128 bytes, so the final one fits where the first one was.
        self._file.seek(0)
        header = {"descr": "<f8", "fortran_order": False, "shape": tuple(map(int, shape))}
        np.lib.format.write_array_header_1_0(self._file, header)


class GrdeclWriter(Writer):
    """One keyword for each field, over all cells of the grid, with 0 in the inactive ones."""

    def default_name(self, index: int) -> str:
        return f"F{index}"

    def check_name(self, name: str) -> None:
        if not re.fullmatch(r"[A-Z][A-Z0-9_]{0,7}", name):
            raise InputError(
                f"{name!r} cannot be a GRDECL keyword. Use up to eight capital letters and "
                "digits, such as 'PERMX'."
            )

    def begin(self) -> None:
        level = self.source.level
        self._indices: np.ndarray | None
        shape, self._indices = level.hierarchy.mesh.cartesian or (level.shape, None)
        if shape is None:
            raise InputError("GRDECL needs a box or a corner-point grid. Use .h5, .vtu or .npy.")
        if self._indices is not None and level.depth:
            raise InputError(
                f"GRDECL has one value for each cell of the grid, but level {level.index} is "
                f"refined. Write level {level.index + level.depth}, or use .h5 or .vtu."
            )
        self._total = math.prod(shape)
        self._file = self.root(self.create, self.path)
        size = " x ".join(map(str, (*shape, 1)[:3]))
        self.root(self._write, f"-- Written by spdesampler for a grid of {size} cells.\n")
        if self.metadata != "{}":
            pieces = (self.metadata[i : i + 120] for i in range(0, len(self.metadata), 120))
            self.root(self._write, "".join(f"-- {piece}\n" for piece in pieces))

    def add(self, name: str, values: np.ndarray) -> None:
        self.root(self._write, f"\n{name}\n")
        for start, block in self.source.blocks(values):
            self.root(self._values, start, block)
        self.root(self._write, "/\n")

    def _values(self, start: int, block: np.ndarray) -> None:
        if self._indices is not None:
            stop = start + len(block)
            low = self._indices[start] if start else 0
            high = self._indices[stop] if stop < len(self._indices) else self._total
            block, active = np.zeros(high - low), block
            block[self._indices[start:stop] - low] = active
        # Five exact values fit in the 132 columns that simulators read.
        lines, rest = divmod(len(block), 5)
        layout = (" %r" * 5 + "\n") * lines + " %r" * rest + "\n" * bool(rest)
        self._write(layout % tuple(block.tolist()))

    def _write(self, text: str) -> None:
        self._file.write(text.encode("ascii"))
