"""One field as an external array of MODFLOW 6, for OPEN/CLOSE."""

from __future__ import annotations

import math

import numpy as np

from ..errors import InputError
from .source import Writer

SUFFIXES = (".txt", ".dat", ".ref", ".arr")
_PER_LINE = 10


class ModflowWriter(Writer):
    """Free format over all cells of the grid, with 0 in the inactive ones."""

    def begin(self) -> None:
        level = self.source.level
        if level.depth:
            raise InputError(
                f"A MODFLOW array has one value for each cell of the grid, but level {level.index} "
                f"is refined. Write level {level.index + level.depth}, or use .h5 or .vtu."
            )
        self._file = self.root(self.create, self.path)

    def add(self, name: str, values: np.ndarray) -> None:
        if self.names:
            raise InputError(
                "A MODFLOW array's file holds one field. Write a file for each; on the command "
                "line, put {} in the name for the sample's index."
            )
        self.root(self._write, [block for _, block in self.source.blocks(values)])

    def _write(self, blocks: list[np.ndarray]) -> None:
        layout = self.source.level.hierarchy.mesh.modflow
        assert layout is not None
        width = layout.shape[-1]
        # MODFLOW starts each row of the grid on a new line.
        lines, rest = divmod(width, _PER_LINE)
        pattern = (" %r" * _PER_LINE + "\n") * lines + " %r" * rest + "\n" * bool(rest)
        rows = layout.on_grid(np.concatenate(blocks)).reshape(math.prod(layout.shape[:-1]), width)
        for row in rows:
            self._file.write((pattern % tuple(row.tolist())).encode("ascii"))
