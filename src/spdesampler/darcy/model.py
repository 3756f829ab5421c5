"""The flow model."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from operator import attrgetter
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..hierarchy import Hierarchy, Level
from ..parallel import together, warn
from .boundary import SideKey
from .engine import Engine
from .quantities import Quantity, solved
from .readings import PointPressures, RegionPressures
from .solution import Solution
from .tracing import Networks, Paths, Tracer
from .wells import Well

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from .readings import Region

    File = str | os.PathLike[str]


class Darcy:
    """Steady flow of one fluid, with the permeability k = `permeability` · exp(θ).

    The flux q and the pressure p solve q/k + ∇p = 0 and ∇·q = `sources`, with mixed finite
    elements (RT0/P0). No flow crosses the boundary except at sides with a given pressure. The
    viscosity is 1, so any consistent units will do.

    Parameters
    ----------
    hierarchy : Hierarchy
        The levels to solve on.
    permeability : float or array_like, default 1
        A number, or an array over the n cells of the user's mesh. Shape (n,) is isotropic. Shape
        (n, d) is along x, y, z; on a corner-point grid, along I, J, K. Shape (n, d, d) holds
        symmetric tensors in x, y, z. A cell with 0 is a barrier.
    inlet, outlet : str, int or list, optional
        The sides with the pressures 1 and 0, as `Mesh.side` takes them. By default they are the
        two ends of the last axis. With `pressures` or `wells`, there is no default.
    solver : {"auto", "minres", "cholesky", "amg"}
        "minres" is the paper's. All give the same solution.
    pressures : dict, optional
        The pressure on each of any sides.
    sources : float or array_like, default 0
        The volume injected per time and unit volume: a number, or of shape (n,).
    wells : list of Well, optional
        With wells and no sides, the boundary is closed.
    multipliers : array_like, optional
        On a simulator's grid or a box: each cell's transmissibility multipliers on its sides I−,
        I+, J−, …, of shape (n, 2d). A face gets the product of its two cells' values.
    tolerance : float, default 1e-6
        About the relative error of the velocity that an iterative solver leaves. The error of the
        outflow is far smaller.

    Raises
    ------
    InputError
        If an array does not fit the mesh, a side does not exist, or a well misses the domain.

    Examples
    --------
    Two layers side by side conduct as their mean:

    >>> hierarchy = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (1, 2)), levels=2)
    >>> darcy = spde.Darcy(hierarchy, [10, 30], inlet="xmin", outlet="xmax")
    >>> round(darcy.solve(theta=0).effective_permeability, 6)
    20.0
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        permeability: ArrayLike = 1,
        inlet: SideKey | None = None,
        outlet: SideKey | None = None,
        solver: str = "auto",
        *,
        pressures: Mapping[SideKey, float] | None = None,
        sources: ArrayLike = 0,
        wells: Sequence[Well] = (),
        multipliers: ArrayLike | None = None,
        tolerance: float = 1e-6,
    ) -> None:
        self.hierarchy = hierarchy = Hierarchy.checked(hierarchy)
        with together(hierarchy.comm):
            drive = inlet, outlet, pressures, sources, wells
            engine = Engine(hierarchy, permeability, multipliers, *drive, solver, tolerance)
        self._engine = engine
        self._networks: Networks = {}
        self._sides = inlet, outlet, pressures and dict(pressures)
        self.solver, self.tolerance, self.wells = engine.solver, engine.tolerance, engine.wells
        if hierarchy.mesh.flow_keywords and multipliers is None:
            warn(
                f"The grid's file has {', '.join(hierarchy.mesh.flow_keywords)}, which this flow "
                "does not use. Darcy.from_deck applies NTG and multipliers.",
                hierarchy.comm,
            )
        if solver == "minres":
            from ..solvers import petsc

            petsc.load(hierarchy.comm)

    @classmethod
    def from_deck(
        cls, hierarchy: Hierarchy, path: File | Sequence[File], **options: object
    ) -> Darcy:
        """Flow with a simulator deck's permeability, NTG and transmissibility multipliers.

        Parameters
        ----------
        hierarchy : Hierarchy
            Levels of the deck's grid, from `Mesh.read`, or of a box with its dimensions.
        path : path or list of paths
            The deck, or several files that are read as one.
        **options
            The other arguments of `Darcy`, such as `wells` or `inlet`.

        Returns
        -------
        Darcy

        Raises
        ------
        InputError
            If the deck has no permeability, or is for another grid.

        Warns
        -----
        AccuracyWarning
            Naming any keyword that would change a simulator's flow and is not applied.

        Examples
        --------
        >>> _ = Path("rock.inc").write_text("PERMX\\n 2*80 /\\nNTG\\n 2*0.5 /\\n")
        >>> hierarchy = spde.Hierarchy.refine(spde.Mesh.box((2, 1, 1), (2, 1, 1)), levels=1)
        >>> round(spde.Darcy.from_deck(hierarchy, "rock.inc", inlet="xmin").outflow(0), 6)
        20.0
        """
        from ..mesh.deck import read_flow

        mesh = Hierarchy.checked(hierarchy).mesh
        with together(hierarchy.comm):
            if taken := options.keys() & {"permeability", "multipliers"}:
                raise InputError(f"from_deck takes the {min(taken)} from the deck. Leave it out.")
            permeability, multipliers = read_flow(path, mesh)
        if multipliers is None and mesh.flow_keywords:
            multipliers = np.ones((mesh.n_cells, 2 * mesh.dimension))
        return cls(hierarchy, permeability, multipliers=multipliers, **options)  # type: ignore[arg-type]

    def solve(
        self, theta: ArrayLike, level: int | Level = 0, *, start: Solution | None = None
    ) -> Solution:
        """The flow for one field. Collective.

        Parameters
        ----------
        theta : float or array_like
            The natural logarithm of the factor on the permeability: a value for each of this
            rank's cells of the level, or one for all.
        level : int or Level, default 0
            The level to solve on; 0 is the finest.
        start : Solution, optional
            A solution on this level or the next coarser one, from which to iterate.

        Returns
        -------
        Solution

        Raises
        ------
        ConvergenceError
            If neither the chosen solver nor a direct one can solve the system.

        Examples
        --------
        >>> hierarchy = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (1, 2)), levels=1)
        >>> spde.Darcy(hierarchy).solve([0, 0]).pressure.round(6)
        array([0.75, 0.25])
        """
        return solved(self._engine, theta, level, start)

    @property
    def permeability(self) -> np.ndarray:
        """The permeability at θ = 0, with a row for each cell of the domain of the user's mesh."""
        return self._engine.medium.values

    @cached_property
    def effective_permeability(self) -> Quantity:
        """The quantity: the uniform permeability that would carry the same flow to the outlet.

        In a straight channel it is `outflow` · length / (pressure drop). On any other outline, it
        is found from the flow through a uniform medium, on the same level. That medium fills the
        barriers too.
        """
        self._engine.boundary.require_drop()
        # Run files that hold the channel's formula for another outline must not be extended.
        settings = () if self._engine.channel else ("by a uniform medium",)
        return self._attribute("effective_permeability", settings, energy=True)

    @cached_property
    def outflow(self) -> Quantity:
        """The quantity: the mean flux through the outlet."""
        self._engine.boundary.outlet_area()
        return self._attribute("outflow", energy=True)

    @cached_property
    def well_rates(self) -> Quantity:
        """The quantity: the volume per time that each well injects; negative for a producer."""
        return self._of_wells("well_rates")

    @cached_property
    def well_pressures(self) -> Quantity:
        """The quantity: the pressure in each well."""
        return self._of_wells("well_pressures")

    def _of_wells(self, name: str) -> Quantity:
        if not self.wells:
            raise InputError(f"{name} needs wells. Give them with Darcy(..., wells=[...]).")
        return self._attribute(name)

    def _attribute(
        self, name: str, settings: tuple[str, ...] = (), energy: bool = False
    ) -> Quantity:
        read = attrgetter(name)
        return Quantity(self, self._engine, name, read, settings=settings, energy=energy)

    def pressure_at(self, points: ArrayLike) -> Quantity:
        """The quantity: the pressure at some points. Collective.

        A cell's pressure is continued along its gradient, without which levels would differ by
        the distance between their centres. An agglomerate has no single gradient, and gives its
        mean pressure.

        Parameters
        ----------
        points : array_like
            One point, or m of them in an array of shape (m, d).

        Returns
        -------
        Quantity
            It gives m values.

        Raises
        ------
        InputError
            If a point is outside the domain.

        Examples
        --------
        >>> darcy = spde.Darcy(spde.Hierarchy.refine(spde.Mesh.box((1, 1), 4), levels=1))
        >>> darcy.pressure_at([0.5, 0.2])(theta=0).round(6)
        array([0.8])
        """
        read = PointPressures(self._engine, points)
        given = (read.points,)
        return Quantity(self, self._engine, "pressure_at", read, arguments=given, settings=given)

    def pressure_in(self, regions: Sequence[Region]) -> Quantity:
        """The quantity: the mean pressure in each of some regions. Collective.

        Parameters
        ----------
        regions : list
            Each is a mask over the cells of the user's mesh, or a function that makes one from
            their centres (n, d). Barriers have no pressure, and are left out.

        Returns
        -------
        Quantity
            It gives a value for each region.

        Raises
        ------
        InputError
            If a region has no cell.

        Examples
        --------
        >>> darcy = spde.Darcy(spde.Hierarchy.refine(spde.Mesh.box((1, 1), 4), levels=1))
        >>> darcy.pressure_in([lambda x: x[:, 1] < 0.5])(theta=0).round(6)
        array([0.75])
        """
        read = RegionPressures(self._engine, regions)
        given, masks = (list(read.masks.T > 0),), (read.masks,)
        return Quantity(self, self._engine, "pressure_in", read, arguments=given, settings=masks)

    def travel_time(
        self,
        points: ArrayLike,
        porosity: ArrayLike = 1,
        max_time: float | None = None,
        backward: bool = False,
    ) -> Quantity:
        """The quantity: the time until a particle leaves the domain or reaches a well. Collective.

        Particles move with the flux over the porosity, and are traced exactly within each cell.

        Parameters
        ----------
        points : array_like
            Where the particles start: one point, or m of them in an array of shape (m, d).
        porosity : float or array_like, default 1
            A fraction: one number, or one for each cell of the user's mesh.
        max_time : float, optional
            Particles that take longer, or never leave, get this time.
        backward : bool, default False
            Go against the flow, which gives the age of the water at the points.

        Returns
        -------
        Quantity
            It gives m times. Without `max_time`, a particle that never leaves has the time
            infinity, and an `AccuracyWarning` says why.

        Raises
        ------
        InputError
            If a point is outside the domain, or a porosity is not above 0 and at most 1.

        Examples
        --------
        >>> darcy = spde.Darcy(spde.Hierarchy.refine(spde.Mesh.box((1, 1), 4), levels=1))
        >>> darcy.travel_time([(0.5, 0), (0.5, 0.6)], porosity=0.25)(theta=0).round(6)
        array([0.25, 0.1 ])
        """
        read = Tracer(self._engine, self._networks, points, porosity, max_time, backward)
        given = (read.points, read.porosity, read.max_time, read.backward)
        make = partial(Quantity, self, self._engine, tolerance=self._engine.particle_tolerance)
        return make("travel_time", read, arguments=given, settings=given)

    def paths(
        self,
        theta: ArrayLike,
        points: ArrayLike,
        porosity: ArrayLike = 1,
        level: int | Level = 0,
        *,
        max_time: float | None = None,
        backward: bool = False,
    ) -> Paths:
        """The paths of particles in the flow for one field, and how each ends. Collective.

        Parameters
        ----------
        theta, level
            As for `solve`.
        points, porosity, max_time, backward
            As for `travel_time`.

        Returns
        -------
        Paths
            `plot.paths` draws them.

        Raises
        ------
        InputError
            If a point is outside the domain, or a porosity is not above 0 and at most 1.

        Examples
        --------
        >>> darcy = spde.Darcy(spde.Hierarchy.refine(spde.Mesh.box((1, 1), 4), levels=1))
        >>> darcy.paths(0, [0.3, 0.2]).ends.round(6)
        array([[0.3, 1. ]])
        """
        tracer = Tracer(self._engine, self._networks, points, porosity, max_time, backward)
        tolerance = self._engine.particle_tolerance
        return tracer.paths(self._engine.solve(theta, level, None, False, tolerance))

    def describe(self, level: int | Level = 0) -> str:
        """The solver that a level gets. Collective; sets it up.

        Parameters
        ----------
        level : int or Level, default 0

        Returns
        -------
        str
        """
        return self._engine.state(self.hierarchy[level]).solver.name

    def memory(self, level: int | Level = 0) -> float:
        """Roughly the memory that one solve takes on one rank, set-up included.

        Parameters
        ----------
        level : int or Level, default 0

        Returns
        -------
        float
            Bytes.
        """
        return self._engine.memory(self.hierarchy[level])

    def sides(self) -> list[str]:
        """The boundary conditions in words, without the wells.

        :meta private:
        """
        return self._engine.boundary.in_words(self.hierarchy.mesh)

    @property
    def fingerprint(self) -> str:
        """A digest of the problem, without the solver."""
        return self._engine.fingerprint

    def __reduce__(self) -> tuple[object, ...]:
        engine, (inlet, outlet, pressures) = self._engine, self._sides
        multipliers = engine.multipliers
        if multipliers is None and self.hierarchy.mesh.flow_keywords:
            multipliers = np.ones((self.hierarchy.mesh.n_cells, 6))  # the user has been told
        make = partial(
            type(self),
            pressures=pressures,
            sources=engine.sources,
            wells=self.wells,
            multipliers=multipliers,
            tolerance=self.tolerance,
        )
        return make, (self.hierarchy, self.permeability, inlet, outlet, self.solver)

    def __repr__(self) -> str:
        k, (inlet, outlet, pressures) = self.permeability, self._sides
        parts = [f"k = {k.min():.4g}" + f" to {k.max():.4g}" * bool(k.max() > k.min())]
        if inlet is not None or outlet is not None:
            parts.append(f"from {inlet or 'the opposite side'} to {outlet or 'the opposite side'}")
        parts += [f"pressures {pressures}"] * bool(pressures)
        parts += [f"{len(self.wells)} well{'s' * (len(self.wells) > 1)}"] * bool(self.wells)
        return f"<Darcy on {self.hierarchy.mesh.n_cells:,} cells: {', '.join(parts)}>"
