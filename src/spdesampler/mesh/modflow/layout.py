"""Where the cells of a mesh stand in a MODFLOW model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class ModflowLayout:
    """The active cells among all cells of a MODFLOW grid.

    Parameters
    ----------
    shape : tuple of int
        That of the model's arrays: (layers, rows, columns) for DIS, and (layers, cells in a layer)
        for DISV.
    indices : (n,) array
        Ascending: where each cell of the mesh stands in such an array, once that is flattened.

    Examples
    --------
    >>> layout = ModflowLayout((1, 2, 2), np.array([0, 1, 3]))
    >>> layout.on_grid([5, 6, 7]).tolist()
    [[[5.0, 6.0], [0.0, 7.0]]]
    """

    shape: tuple[int, ...]
    indices: np.ndarray

    @property
    def dimensions(self) -> tuple[int, int, int]:
        """Columns, rows and layers. DISV counts as one row."""
        return self.shape[-1], self.shape[1] if len(self.shape) == 3 else 1, self.shape[0]

    def on_grid(self, values: np.ndarray, fill: float = 0.0) -> np.ndarray:
        """Values of all the mesh's cells as an array for FloPy, with `fill` in inactive cells."""
        array = np.full(self.shape, float(fill))
        array.flat[self.indices] = np.broadcast_to(values, len(self.indices))
        return array

    def name(self, index: int) -> str:
        """The cell at this place among all, as MODFLOW counts it."""
        words = ("layer", "row", "column") if len(self.shape) == 3 else ("layer", "cell")
        numbers = np.unravel_index(index, self.shape)
        return ", ".join(f"{word} {n + 1}" for word, n in zip(words, numbers, strict=True))
