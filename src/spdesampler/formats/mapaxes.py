"""Where a simulator's grid lies on the map, and the units of both."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..parallel import warn
from .records import Keyword

_METRES = {"M": 1.0, "F": 0.3048, "C": 0.01}
"""By the first letter of METRES, FEET and CM."""


@dataclass(frozen=True)
class MapAxes:
    """The grid's point (x, y) is at `origin + scale * (x, y) @ directions` on the map."""

    origin: np.ndarray
    directions: np.ndarray
    scale: float = 1.0
    """The grid's unit of length, in the map's."""

    def apply(self, points: np.ndarray) -> np.ndarray:
        """(v, 3) on the map. Depths get the map's unit too, so that cells keep their shapes."""
        if self.scale != 1:
            warn(
                "The map's unit of length (MAPUNITS) is not the grid's. All coordinates, depths "
                f"too, were multiplied by {self.scale:.6g}, so give lengths in the map's unit."
            )
        points = self.scale * points
        return np.column_stack([self.origin + points[:, :2] @ self.directions, points[:, 2]])


def map_axes(keywords: Sequence[Keyword]) -> MapAxes | None:
    """What MAPAXES says, or None if the grid's coordinates are the map's already."""
    last = {keyword.name: keyword for keyword in keywords}
    relative_to = last["GRIDUNIT"].record.items(2)[1] if "GRIDUNIT" in last else None
    if "MAPAXES" not in last or relative_to == "MAP":
        return None
    numbers = last["MAPAXES"].record.numbers(most=6)
    if not np.nan_to_num(numbers).any():  # some exporters write zeros for "no map"
        return None
    if len(numbers) != 6 or np.isnan(numbers).any():
        raise last["MAPAXES"].error(
            "MAPAXES needs six numbers: a point on the y axis, the origin, a point on the x axis."
        )
    on_y, origin, on_x = numbers.reshape(3, 2)
    directions = np.array([on_x - origin, on_y - origin])
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    if abs(np.linalg.det(directions)) <= 1e-6 * lengths.prod():
        raise last["MAPAXES"].error("the three points of MAPAXES lie on one line. Correct them.")
    scale = grid_unit(keywords) / _unit(last["MAPUNITS"]) if "MAPUNITS" in last else 1.0
    axes = MapAxes(origin, directions / lengths, scale)
    return axes if scale != 1 or origin.any() or (axes.directions != np.eye(2)).any() else None


def grid_unit(keywords: Sequence[Keyword]) -> float:
    """The unit of the grid's coordinates, in metres."""
    last = {keyword.name: keyword for keyword in keywords}
    if "GRIDUNIT" in last:
        return _unit(last["GRIDUNIT"])
    system = deck_unit(keywords)
    return system or (_unit(last["MAPUNITS"]) if "MAPUNITS" in last else 1.0)


def deck_unit(keywords: Sequence[Keyword]) -> float | None:
    """The unit of length of the deck's unit system, in metres, if the file has one."""
    systems = {"METRIC": 1.0, "FIELD": _METRES["F"], "LAB": _METRES["C"], "PVT-M": 1.0}
    stated = [systems[keyword.name] for keyword in keywords if keyword.name in systems]
    if stated or any(keyword.name == "RUNSPEC" for keyword in keywords):
        return stated[-1] if stated else 1.0
    of_files = [k.record.items(1)[0] for k in keywords if k.name == "FILEUNIT"]
    return systems.get(of_files[-1] or "") if of_files else None


def _unit(keyword: Keyword) -> float:
    name = keyword.record.items(1)[0] or "METRES"
    if name[0] not in _METRES:
        raise keyword.error(f"{keyword.name} must be METRES, FEET or CM, not {name!r:.40}.")
    return _METRES[name[0]]
