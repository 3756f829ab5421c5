"""Cell values from GRDECL keywords."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..formats import grdecl
from ..formats.activity import has_pore_volume, switched_on
from ..formats.properties import cell_arrays, grid_dimensions
from ..formats.unapplied import unapplied
from ..parallel import warn

if TYPE_CHECKING:
    from ..mesh import Mesh

_COMPONENTS = ["PERMX", "PERMY", "PERMZ"]


def permeability(source: list[grdecl.Keyword], mesh: Mesh, file: Path) -> np.ndarray:
    """(n,) or (n, d), with 0 in the cells that a simulator would remove."""
    grid = _Grid(source, mesh, file)
    names = [_COMPONENTS[axis] for axis in grid.axes]
    kept = switched_on(source, grid.dimensions, grid.listed)[grid.cells]
    kept &= has_pore_volume(source, grid.dimensions, grid.cells, grid.volumes())
    arrays = grid.arrays(names, kept)
    if list(arrays) not in (names, ["PERMX"]):
        missing = " and ".join(name for name in names if name not in arrays)
        raise InputError(
            f"{file} does not define {missing}. Give PERMX alone, or all of "
            f"{', '.join(names)}; COPY can make one from another."
        )
    if mesh.dimension == 2 and not grid.stated:
        _warn_of_sections(grid, arrays[names[-1] if len(arrays) > 1 else "PERMX"], kept)
    if unused := unapplied(source, grid.dimensions):
        warn(f"{file}: the flow uses permeability alone, and not {', '.join(unused)}.")
    values = np.where(kept, list(arrays.values()), 0.0)
    return values.T.copy() if len(values) > 1 else values[0]


def named(source: list[grdecl.Keyword], mesh: Mesh, name: str, file: Path) -> np.ndarray:
    name = grdecl.ALIASES.get(name, name)
    arrays = _Grid(source, mesh, file).arrays([name], np.ones(mesh.n_cells, bool))
    if not arrays:
        present = ", ".join(list(dict.fromkeys(k.name[:20] for k in source))[:30]) or "none"
        raise InputError(f"{file} does not define {name}. Its keywords are: {present}.")
    return arrays[name]


def logical_grid(mesh: Mesh) -> tuple[tuple[int, ...] | None, np.ndarray | None]:
    """The logical dimensions, if the mesh has any, and its cells among them if not all."""
    return mesh.cartesian or (mesh.grid.inner_shape if mesh.grid else None, None)


class _Grid:
    """The file's logical grid, and the mesh's cells in it."""

    def __init__(self, keywords: list[grdecl.Keyword], mesh: Mesh, file: Path) -> None:
        self.keywords, self.mesh, self.file = keywords, mesh, file
        (shape, self.listed), self.stated = logical_grid(mesh), grid_dimensions(keywords)
        self.axes = list(range(mesh.dimension))
        """Which of I, J and K the mesh's axes are."""
        nx, ny, nz = (*shape, 1)[:3] if shape else self.stated or (mesh.n_cells, 1, 1)
        if mesh.dimension == 2 and self.stated and self.stated[2] > 1:
            # A vertical section, along I or along J.
            if self.stated[1] == 1 and (not shape or self.stated == (nx, 1, ny)):
                (nx, ny, nz), self.axes = self.stated, [0, 2]
            elif self.stated[0] == 1 and (not shape or self.stated == (1, nx, ny)):
                (nx, ny, nz), self.axes = self.stated, [1, 2]
        self.dimensions = nx, ny, nz
        too_few = self.listed is None and nx * ny * nz != mesh.n_cells
        if self.stated not in (None, self.dimensions) or too_few:
            raise InputError(
                f"{file} is for a grid of {self.stated} cells, but the mesh has "
                f"{shape or mesh.n_cells}. Use the grid that the file belongs to."
            )
        self.cells = np.arange(mesh.n_cells) if self.listed is None else self.listed

    def volumes(self) -> np.ndarray | None:
        """The cells' bulk volumes, if MINPV needs them and they are known."""
        if not any(keyword.name.startswith("MINP") for keyword in self.keywords):
            return None
        if self.mesh.dimension == 3:
            return self.mesh.volumes
        width = "DZ" if self.axes == [0, 1] else "DY" if self.axes == [0, 2] else "DX"
        widths = cell_arrays(self.keywords, [width], self.dimensions).get(width)
        return None if widths is None else self.mesh.volumes * widths

    def arrays(self, names: list[str], needed: np.ndarray) -> dict[str, np.ndarray]:
        """Those of `names` that the file defines, each with a value wherever it is `needed`."""
        arrays = cell_arrays(self.keywords, names, self.dimensions, self.listed)
        result = {name: arrays[name][self.cells] for name in names if name in arrays}
        for name, values in result.items():
            if (missing := self.cells[needed & ~np.isfinite(values)]).size:
                k, j, i = (int(n) + 1 for n in np.unravel_index(missing[0], self.dimensions[::-1]))
                raise InputError(
                    f"{self.file} gives no {name} for {len(missing):,} active cells; the first is "
                    f"I={i}, J={j}, K={k}. Check its BOX limits and defaulted values (n*)."
                )
        return result


def _warn_of_sections(grid: _Grid, second: np.ndarray, kept: np.ndarray) -> None:
    """Without dimensions, a file does not say whether a 2D mesh is a map or a section."""
    vertical = cell_arrays(grid.keywords, ["PERMZ"], grid.dimensions).get("PERMZ")
    if vertical is not None and (vertical != second)[kept].any():
        nx, ny, _ = grid.dimensions
        warn(
            f"{grid.file}: the 2D mesh was taken as a layer, so PERMZ was not used. Add "
            f"`DIMENS {nx} {ny} 1 /` to confirm that, or `DIMENS {nx} 1 {ny} /` for a vertical "
            "section."
        )
