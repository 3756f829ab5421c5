"""Where the pressure is given, and which cells it reaches."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from .. import checks
from ..errors import InputError
from ..mesh import Mesh
from .perforations import Perforations
from .permeability import Permeability

SideKey = str | int | Sequence[str | int]
"""A side's name or attribute, or several of them."""


class Boundary:
    """Pressures by boundary label: 1 at the inlet, 0 at the outlet, or as in `pressures`.

    `wells` has the pressure of each well by its label, or None for a well at a fixed rate.
    """

    def __init__(
        self,
        mesh: Mesh,
        inlet: SideKey | None,
        outlet: SideKey | None,
        pressures: Mapping[SideKey, float] | None,
        wells: Mapping[int, float | None],
    ) -> None:
        if pressures is not None and not isinstance(pressures, Mapping):
            raise InputError("pressures must map sides to numbers, as in {'xmin': 2.0, 'xmax': 0}.")
        if not pressures and not (wells and inlet is None and outlet is None):
            inlet, outlet = _with_defaults(mesh, inlet, outlet)
        self._inlet, self._outlet = (None if s is None else mesh.side(s) for s in (inlet, outlet))
        inlet_labels = self._inlet.labels if self._inlet else ()
        self.outlet = self._outlet.labels if self._outlet else ()
        if set(inlet_labels) & set(self.outlet):
            raise InputError(f"The inlet {inlet!r} and the outlet {outlet!r} overlap; part them.")
        stated: dict[int, float] = {}
        for side, value in (pressures or {}).items():
            pressure = checks.finite(f"The pressure on {side!r}", value)
            if pressure.ndim:
                raise InputError(f"The pressure on {side!r} must be one number.")
            for label in mesh.side(side).labels:
                if stated.setdefault(label, float(pressure)) != pressure:
                    raise InputError(f"{side!r} overlaps a side with another pressure; part them.")
        self.pressures = dict.fromkeys(inlet_labels, 1.0) | dict.fromkeys(self.outlet, 0.0) | stated
        self.pressures |= {label: p for label, p in wells.items() if p is not None}
        if not self.pressures:
            raise InputError(
                "With a closed boundary and all wells at fixed rates, the pressure has no level. "
                "Give one well a pressure instead; it then takes up what the others inject."
            )
        # Solvers see pressures above the lowest, so that a large common level costs no digits.
        self.level = min(self.pressures.values())
        high, low = ({self.pressures[k] for k in side} for side in (inlet_labels, self.outlet))
        self._drop = high.pop() - low.pop() if len(high) == len(low) == 1 else 0.0
        alone = len(self.pressures) == len(inlet_labels) + len(self.outlet) and not wells
        self._wells = wells
        self.drop = self._drop if alone and self._drop else None
        """The drop from inlet to outlet, if no other side has a pressure."""
        self.description = sorted(self.pressures.items()), inlet_labels, self.outlet
        self._named = [side for side in (inlet, outlet, *(pressures or ())) if side is not None]

    def in_words(self, mesh: Mesh) -> list[str]:
        """The pressure on each side that was named, and whether any of the boundary is closed."""
        words, told = [], set[int]()
        for side in self._named:
            if labels := set(mesh.side(side).labels) - told:
                values = " or ".join(f"{p:g}" for p in sorted({self.pressures[k] for k in labels}))
                names = side if isinstance(side, str) else ", ".join(map(str, np.ravel(side)))
                words.append(f"pressure {values} on {names}")
                told |= labels
        closed = not told.issuperset(mesh.side("boundary").labels)
        return words + ["closed elsewhere" if words else "closed"] * closed

    def outlet_area(self) -> float:
        if self._outlet is None:
            raise InputError("The outflow needs an outlet; name one with Darcy(..., outlet=...).")
        return self._outlet.area

    def require_drop(self) -> None:
        if self._wells:
            raise InputError("With wells there is no effective permeability. Use `well_rates`.")
        if self._inlet is None or self._outlet is None or not self._drop:
            raise InputError(
                "The effective permeability needs an inlet and an outlet with one pressure each, "
                "and these must differ. Otherwise use `outflow`."
            )

    @property
    def has_drop(self) -> bool:
        """Whether the inlet and the outlet have one pressure each, and these differ."""
        return bool(self._drop) and not self._wells

    def channel_discharge(self, mesh: Mesh) -> float | None:
        """The flow for k = 1, if the domain is a straight channel from the inlet to the outlet."""
        inlet, outlet = self._inlet, self._outlet
        if inlet is None or outlet is None or self.drop is None:
            return None
        if inlet.normal @ outlet.normal > -1 + 1e-12:  # not flat and parallel
            return None
        length = float((outlet.center - inlet.center) @ outlet.normal)
        if mesh.grid is None:
            faces = mesh.part().faces
            walls = faces.normals[(faces.labels > 0) & ~np.isin(faces.labels, list(self.pressures))]
            if np.abs(walls @ outlet.normal).sum() > 1e-9 * outlet.area:
                return None
            # A side with steps has one normal too.
            for side in (inlet, outlet):
                if np.ptp(faces.centers[np.isin(faces.labels, side.labels)] @ side.normal) > (
                    1e-9 * length
                ):
                    return None
        return self.drop * outlet.area / length

    def reach(
        self, mesh: Mesh, medium: Permeability, wells: Perforations | None
    ) -> tuple[np.ndarray | None, bool]:
        """Which of the mesh's cells conduct and are connected to a given pressure; None for all.
        Elsewhere the pressure has no level, and the matrix would be singular.

        Also whether any path leads to the outlet from a side with another pressure.
        """
        if mesh.grid is not None and not medium.barriers:
            return medium.open, True
        from scipy.sparse.csgraph import connected_components

        reached = np.ones(mesh.n_total, bool) if medium.open is None else medium.open.copy()
        cells = np.flatnonzero(reached)
        count, component = connected_components(mesh.graph()[cells][:, cells], directed=False)
        if count == 1 and not medium.barriers:
            return medium.open, True
        faces, feeding = mesh.part().faces, {}
        if wells is not None:
            places, numbers = wells.cells(mesh.part())
            for number, label in enumerate(wells.labels.tolist()):
                feeding[label] = np.isin(cells, places[numbers == number])
                # A well joins the parts that it is open in.
                joined = np.isin(component, component[feeding[label]])
                component[joined] = component[joined].min()

        def touching(labels: Iterable[int]) -> np.ndarray:
            given = np.isin(faces.labels, labels := list(labels))[faces.index]
            touches = np.logical_or.reduceat(given, faces.offsets[:-1])[cells]
            return component[
                np.any([touches, *(feeding[k] for k in labels if k in feeding)], axis=0)
            ]

        for number, label in enumerate(feeding):
            if wells and not np.isin(touching([label]), touching(self.pressures)).any():
                raise InputError(
                    f"{wells.wells[number].title(number)} has a fixed rate, but is in a closed "
                    "part of the mesh, where nothing can flow. Give it a pressure, or move it."
                )
        reached[cells] = np.isin(component, touching(self.pressures))
        if not reached.any():
            raise InputError(
                "Every cell on the sides with a given pressure has a permeability of 0, so "
                "nothing can flow. Check the permeability, or choose other sides."
            )
        others = touching(self.pressures.keys() - set(self.outlet))
        through = len({self.pressures[label] for label in self.outlet}) > 1
        through |= bool(np.isin(others, touching(self.outlet)).any())
        return None if reached.all() else reached, through


def _with_defaults(
    mesh: Mesh, inlet: SideKey | None, outlet: SideKey | None
) -> tuple[SideKey, SideKey]:
    """A side that is not named is opposite the other. The default is the last axis."""
    last = "xyz"[mesh.dimension - 1]
    if inlet is None and outlet is None:
        try:
            mesh.side([f"{last}min", f"{last}max"])
        except InputError as error:
            raise InputError(
                f"Name an inlet and an outlet, since the defaults do not fit this mesh. {error}"
            ) from None
        return f"{last}min", f"{last}max"
    if inlet is not None and outlet is not None:
        return inlet, outlet
    given = outlet if inlet is None else inlet
    mesh.side(given)
    if not (isinstance(given, str) and given[1:] in ("min", "max")):
        wanted = "inlet" if inlet is None else "outlet"
        raise InputError(f"The side {given!r} has no opposite, so name the {wanted} as well.")
    opposite = given[0] + ("max" if given[1:] == "min" else "min")
    return (opposite, given) if inlet is None else (given, opposite)
