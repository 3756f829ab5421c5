"""What a simulator's deck says about the cells of a mesh: permeability and multipliers."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..formats.activity import has_pore_volume, switched_on
from ..formats.edits import targets
from ..formats.grdecl import Keyword, Paths, read_keywords
from ..formats.mapaxes import map_axes
from ..formats.multipliers import side_multipliers
from ..formats.pillars import geometry
from ..formats.properties import cell_arrays, cell_name, grid_dimensions
from ..formats.text import existing_file
from ..formats.unapplied import unapplied, unknown
from ..formats.vocabulary import MULTIPLIERS, MULTIPLIERS_LOST
from ..parallel import warn

if TYPE_CHECKING:
    from .mesh import Mesh

_COMPONENTS = ["PERMX", "PERMY", "PERMZ"]
_PROPERTIES_OF = {".EGRID": ".INIT", ".egrid": ".init", ".FEGRID": ".FINIT", ".fegrid": ".finit"}


def read_flow(path: Paths, mesh: Mesh) -> tuple[np.ndarray, np.ndarray | None]:
    """The permeability and the transmissibility multipliers that a deck gives a mesh's cells.

    Parameters
    ----------
    path : str, path, or a list of them
        A deck, GRDECL files that are read as one deck, or an INIT file. An EGRID file alone
        stands for itself and the INIT file beside it.
    mesh : Mesh
        The deck's grid, or a box with as many cells along each axis.

    Returns
    -------
    permeability : ndarray, (n,) or (n, d)
        Along I, J and K, times NTG along I and J. It is 0 in cells that a simulator removes.
    multipliers : ndarray, (n, 2d), or None if all are 1
        Each cell's own factor on its sides I−, I+, J−, J+, K−, K+, from MULTX, MULTX- and their
        relatives and from MULTFLT. A face has the product of its two cells' factors.

    Raises
    ------
    InputError
        If a file cannot be read or honoured, is for another grid, or leaves a cell without a value.

    Warns
    -----
    AccuracyWarning
        Names the keywords that would change the flow and are not applied.

    Examples
    --------
    >>> k, multipliers = read_flow("CASE.DATA", Mesh.read("CASE.DATA"))  # doctest: +SKIP
    """
    files = _files(path)
    keywords = read_keywords(files, grid_only=True)
    grid = DeckGrid(keywords, mesh, " + ".join(map(str, files)))
    permeability = grid.permeability()
    grid.refuse_negative("the permeability", permeability)
    net = grid.arrays(["NTG"], grid.kept).get("NTG")
    if net is not None and (net[grid.kept] != 1).any():
        grid.refuse_negative("NTG", net)
        along_layers = grid.kept[:, None] & (np.array(grid.axes) < 2)
        permeability = permeability.reshape(len(net), -1) * np.where(along_layers, net[:, None], 1)
    multipliers = side_multipliers(keywords, grid.dimensions, grid.cells[grid.kept])
    if multipliers is not None:
        sides = [2 * axis + end for axis in grid.axes for end in (0, 1)]
        multipliers, of_kept = np.ones((mesh.n_cells, len(sides))), multipliers
        multipliers[grid.kept] = of_kept[:, sides]
        grid.refuse_negative("MULTX, MULTY or MULTZ", multipliers)
        if (multipliers == 1).all():
            multipliers = None
    if multipliers is None and any(keyword.name == MULTIPLIERS_LOST for keyword in keywords):
        warn(
            f"{grid.file}: this INIT file does not list MULTX, MULTY, MULTZ or MULTFLT, so none "
            "was applied. If the model has any, name its deck instead."
        )
    grid.warn_of_unapplied("the flow does not apply", ["NTG", "MULTFLT", *MULTIPLIERS])
    return permeability, multipliers


def _files(path: Paths) -> list[Path]:
    files = list(map(existing_file, path if isinstance(path, (list, tuple)) and path else [path]))
    if len(files) == 1 and files[0].suffix in _PROPERTIES_OF:
        files.append(files[0].with_suffix(_PROPERTIES_OF[files[0].suffix]))
        if not files[1].is_file():
            raise InputError(
                f"{files[0]} has no permeability, and {files[1].name} is not beside it. Name the "
                "deck, or give a list with the files that hold the properties."
            )
    return files


def logical_grid(mesh: Mesh) -> tuple[tuple[int, ...] | None, np.ndarray | None]:
    """The logical dimensions, if the mesh has any, and its cells among them if not all."""
    if mesh.modflow:
        return mesh.modflow.dimensions, mesh.modflow.indices
    return mesh.cartesian or (mesh.grid.inner_shape if mesh.grid else None, None)


class DeckGrid:
    """The file's logical grid, and the mesh's cells in it."""

    def __init__(self, keywords: list[Keyword], mesh: Mesh, file: object) -> None:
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

    @cached_property
    def kept(self) -> np.ndarray:
        """For the mesh's cells, whether a simulator keeps them."""
        kept = switched_on(self.keywords, self.dimensions, self.listed)[self.cells]
        return kept & has_pore_volume(self.keywords, self.dimensions, self.cells, self._volumes())

    def _volumes(self) -> np.ndarray | None:
        """The cells' bulk volumes, if MINPV needs them and they are known. In the grid's unit."""
        names = {name for k in self.keywords for name in (k.name, *(t for _, t in targets(k)))}
        if not names & {"MINPV", "MINPORV", "MINPVV"}:
            return None
        if self.mesh.dimension == 3:
            return self.mesh.volumes / (self._scale() if "ZCORN" in names else 1) ** 3
        width = "DZ" if self.axes == [0, 1] else "DY" if self.axes == [0, 2] else "DX"
        widths = cell_arrays(self.keywords, [width], self.dimensions).get(width)
        return None if widths is None else self.mesh.volumes * widths

    def _scale(self) -> float:
        """By how much the mesh was scaled, if it was read onto a map in another unit."""
        axes = map_axes(self.keywords)
        if axes is None or axes.scale == 1 or self.listed is None:
            return 1.0
        height = np.ptp(geometry(self.keywords, self.file)[2][self.cells])
        ratio = np.ptp(self.mesh.bounds[:, 2]) / height
        return axes.scale if abs(ratio - axes.scale) < abs(ratio - 1) else 1.0

    def permeability(self) -> np.ndarray:
        """(n,) or (n, d), with 0 in the cells that a simulator would remove."""
        names = [_COMPONENTS[axis] for axis in self.axes]
        arrays = self.arrays(names, self.kept)
        if list(arrays) not in (names, ["PERMX"]):
            missing = " and ".join(name for name in names if name not in arrays)
            raise InputError(
                f"{self.file} does not define {missing}. Give PERMX alone, or all of "
                f"{', '.join(names)}; COPY can make one from another."
            )
        if self.mesh.dimension == 2 and not self.stated:
            _warn_of_sections(self, arrays[names[-1] if len(arrays) > 1 else "PERMX"], self.kept)
        values = np.where(self.kept, list(arrays.values()), 0.0)
        return values.T.copy() if len(values) > 1 else values[0]

    def warn_of_unapplied(self, lead_in: str, applied: list[str]) -> None:
        if unused := unapplied(self.keywords, self.dimensions, applied):
            warn(f"{self.file}: {lead_in} {', '.join(unused)}.")
        if strange := unknown(self.keywords):
            places = ", ".join(
                f"{k.name[:20]} ({k.file.name}, line {k.line})" for k in strange[:10]
            )
            warn(f"{self.file}: these keywords are not known, and were left out: {places}.")

    def refuse_negative(self, name: str, values: np.ndarray) -> None:
        """`values` has a number or a row for each of the mesh's cells."""
        rows = values.reshape(len(values), -1)
        if (bad := self.kept & ~(np.isfinite(rows) & (rows >= 0)).all(axis=1)).any():
            raise InputError(
                f"{self.file}: {name} is negative or not finite in {bad.sum():,} active cells; the "
                f"first is {cell_name(self.cells[bad][0], self.dimensions)}. Correct them, or set "
                "their ACTNUM to 0."
            )

    def arrays(self, names: list[str], needed: np.ndarray) -> dict[str, np.ndarray]:
        """Those of `names` that the file defines, each with a value wherever it is `needed`."""
        arrays = cell_arrays(self.keywords, names, self.dimensions, self.listed)
        result = {name: arrays[name][self.cells] for name in names if name in arrays}
        for name, values in result.items():
            if (missing := self.cells[needed & ~np.isfinite(values)]).size:
                raise InputError(
                    f"{self.file} gives no {name} for {len(missing):,} active cells; the first is "
                    f"{cell_name(missing[0], self.dimensions)}. Check its BOX limits and "
                    "defaulted values (n*)."
                )
        return result


def _warn_of_sections(grid: DeckGrid, second: np.ndarray, kept: np.ndarray) -> None:
    """Without dimensions, a file does not say whether a 2D mesh is a map or a section."""
    vertical = cell_arrays(grid.keywords, ["PERMZ"], grid.dimensions).get("PERMZ")
    if vertical is not None and (vertical != second)[kept].any():
        nx, ny, _ = grid.dimensions
        warn(
            f"{grid.file}: the 2D mesh was taken as a layer, so PERMZ was not used. Add "
            f"`DIMENS {nx} {ny} 1 /` to confirm that, or `DIMENS {nx} 1 {ny} /` for a vertical "
            "section."
        )
