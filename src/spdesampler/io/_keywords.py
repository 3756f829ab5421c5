"""Cell values from GRDECL keywords."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..formats import grdecl
from ..formats.properties import cell_arrays, grid_dimensions
from ..parallel import warn

if TYPE_CHECKING:
    from ..mesh import Mesh

_MULTIPLIERS = ("MULTX", "MULTY", "MULTZ", "MULTFLT", "MULTREGT", "NTG", "NNC", "TRAN")


def permeability(source: list[grdecl.Keyword], mesh: Mesh, file: Path) -> np.ndarray:
    names = ["PERMX", "PERMY", "PERMZ"][: mesh.dimension]
    arrays = _from_keywords(source, mesh, names, file)
    if list(arrays) not in (names, names[:1]):
        missing = " and ".join(name for name in names if name not in arrays)
        raise InputError(
            f"{file} does not define {missing}. Give PERMX alone, or all of "
            f"{', '.join(names)}; COPY can make one from another."
        )
    values = np.stack(list(arrays.values()), axis=1) if len(arrays) > 1 else arrays["PERMX"]
    if unused := _multipliers(source):
        warn(f"{file}: the flow uses permeability alone, and not {', '.join(unused)}.")
    return values


def named(source: list[grdecl.Keyword], mesh: Mesh, name: str, file: Path) -> np.ndarray:
    arrays = _from_keywords(source, mesh, [name], file)
    if not arrays:
        present = ", ".join(list(dict.fromkeys(k.name[:20] for k in source))[:30]) or "none"
        raise InputError(f"{file} does not define {name}. Its keywords are: {present}.")
    return arrays[name]


def logical_grid(mesh: Mesh) -> tuple[tuple[int, ...] | None, np.ndarray | None]:
    """The logical dimensions, if the mesh has any, and its cells among them if not all."""
    return mesh.cartesian or (mesh.grid.inner_shape if mesh.grid else None, None)


def _from_keywords(
    keywords: list[grdecl.Keyword], mesh: Mesh, names: list[str], file: Path
) -> dict[str, np.ndarray]:
    (shape, indices), stated = logical_grid(mesh), grid_dimensions(keywords)
    nx, ny, nz = (*shape, 1)[:3] if shape else stated or (mesh.n_cells, 1, 1)
    if stated not in (None, (nx, ny, nz)) or (indices is None and nx * ny * nz != mesh.n_cells):
        raise InputError(
            f"{file} is for a grid of {stated} cells, but the mesh has "
            f"{shape or mesh.n_cells}. Use the grid that the file belongs to."
        )
    arrays = cell_arrays(keywords, names, (nx, ny, nz), indices)
    result = {n: arrays[n] if indices is None else arrays[n][indices] for n in names if n in arrays}
    for name, values in result.items():
        if (missing := np.flatnonzero(~np.isfinite(values))).size:
            first = missing[0] if indices is None else indices[missing[0]]
            k, j, i = (int(n) + 1 for n in np.unravel_index(first, (nz, ny, nx)))
            raise InputError(
                f"{file} gives no {name} for {len(missing):,} active cells; the first is I={i}, "
                f"J={j}, K={k}. Check its BOX limits and defaulted values (n*)."
            )
    return result


def _multipliers(keywords: list[grdecl.Keyword]) -> list[str]:
    names = {keyword.name for keyword in keywords}
    for keyword in keywords:
        if keyword.name in grdecl.OPERATIONS:
            names.update(record.items(1)[0] for record in keyword.records)
    return sorted(name for name in names if name.startswith(_MULTIPLIERS))
