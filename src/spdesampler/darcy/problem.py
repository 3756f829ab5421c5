"""What every flow solver is given, and what it returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ..fem.family import FluxSpaceFamily
from ..fem.space import FluxSpace
from ..hierarchy.local import LocalLevel


@dataclass(frozen=True)
class Problem:
    """Flow on one level. Arrays cover this rank's cells that `spaces` covers."""

    cells: LocalLevel
    spaces: FluxSpaceFamily
    pressures: dict[int, float]
    """By boundary label; all other labels are walls."""
    outlet: tuple[int, ...]
    sources: np.ndarray
    """The volume that each cell injects."""
    drop: float | None
    """If only a pressure drop from inlet to outlet drives the flow, its size. The flux is then
    the dissipated energy over the drop, and its error is the square of the solver's."""
    wells: tuple[int, ...] = ()
    """The label of each well's perforations. A well at a fixed pressure is among `pressures`."""
    rates: dict[int, float] = field(default_factory=dict)
    """What the other wells inject, by label."""

    @cached_property
    def space(self) -> FluxSpace:
        """A well at a fixed rate has one unknown. Collective when it is first asked for."""
        space = self.spaces.at(self.cells)
        return space.merged(list(self.rates)) if self.rates else space

    def boundary(self, space: FluxSpace) -> tuple[np.ndarray, np.ndarray]:
        """Which unknowns have a given pressure, and that pressure times their total flux."""
        table = np.full(max(space.labels.max(initial=0), *self.pressures, *self.wells) + 1, np.nan)
        table[list(self.pressures)] = list(self.pressures.values())
        values = table[space.labels]
        return ~np.isnan(values), np.nan_to_num(values) * space.flux

    def outlet_entries(self, space: FluxSpace) -> np.ndarray:
        """The entries whose sum is the flux through the outlet."""
        return np.flatnonzero((np.isin(space.labels, self.outlet) & (space.flux > 0))[space.index])

    def well_entries(self, space: FluxSpace) -> tuple[np.ndarray, np.ndarray]:
        """The entries that lead into wells, and the number of each one's well."""
        labels = np.where(space.flux > 0, space.labels, 0)[space.index]
        entries = np.flatnonzero(np.isin(labels, self.wells))
        return entries, np.searchsorted(self.wells, labels[entries])

    def sum_by_well(self, wells: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Add up the values of `well_entries`, over all ranks."""
        if not self.wells:
            return np.empty(0)
        return self.cells.comm.allreduce(1.0 * np.bincount(wells, values, len(self.wells)))


@dataclass(frozen=True)
class Flow:
    """A solution. Its fields are worked out only if they are wanted, without communication."""

    discharge: float
    """The total flux through the outlet."""
    iterations: int
    pressure: Callable[[], np.ndarray]
    velocity: Callable[[], np.ndarray]
    outward: Callable[[], np.ndarray]
    """The flux of each entry of the problem's space."""
    well_rates: np.ndarray = field(default_factory=lambda: np.empty(0))
    well_pressures: np.ndarray = field(default_factory=lambda: np.empty(0))


class Fluxes(NamedTuple):
    """What crosses the boundary in each of many flows."""

    discharge: np.ndarray
    """(samples,)"""
    well_rates: np.ndarray
    """(samples, wells)"""
    well_pressures: np.ndarray


def fills_lanes(cells: int, samples: int) -> bool:
    """Whether so many samples are better solved for together than one by one.

    A SIMD lane that is left empty costs as much as a full one.
    """
    return samples >= 4 or cells <= 500


LANE_BYTES = 6.4e7
"""Beyond this memory for the lanes' factors, BLAS on one matrix at a time is as fast."""

Guess = Callable[[], "np.ndarray | None"]
"""Gives a pressure to start from, if there is one. Direct solvers do not ask."""


class FlowSolver(Protocol):
    name: str

    def solve(self, factor: np.ndarray, tolerance: float, start: Guess) -> Flow:
        """Solve with the permeability times `factor`."""


def mean_velocity(space: FluxSpace, outward: np.ndarray) -> np.ndarray:
    """(n, d) cell averages, from the value of each entry."""
    moments = outward[:, None] * space.moments()
    return np.add.reduceat(moments, space.offsets[:-1]) / space.volumes[:, None]
