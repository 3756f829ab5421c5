"""Fields on any level: one solve for each whole power, and a sum of solves for the rest."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from ..fem.family import FluxSpaceFamily
from ..fem.hybrid import Hybrid
from ..solvers.fallback import Fallback
from .domain import SamplingDomain
from .equation import Equation
from .rational import approximate
from .resolvents import FluxResolvent, HybridResolvent, Solved


class Shifted:
    """A `FieldSolver`. `method` is "ads", or one of `DefiniteSystem`'s."""

    def __init__(
        self,
        support: SamplingDomain,
        equation: Equation,
        spaces: FluxSpaceFamily,
        method: str,
        tolerance: float,
        share: float = np.inf,
    ) -> None:
        self._support, self._spaces, self._tolerance = support, spaces, tolerance
        space = spaces.at(support.cells)
        self._weights = (equation.scale / np.sqrt(space.volumes))[:, None]
        self._whole = math.floor(equation.power + 1e-9)
        self._rational = None
        shifts = [1.0] if self._whole else []
        if (rest := equation.power - self._whole) > 1e-9:
            # No eigenvalue of L exceeds the largest of the cells' own.
            local = (Hybrid(space).pivots / space.volumes).max(initial=0)
            largest = 10.0 ** math.ceil(math.log10(2 + max(support.comm.allgather(local))))
            self._rational = approximate(rest, largest)
            shifts += list(1 + self._rational.shifts)
        resolvents: list[FluxResolvent | HybridResolvent] = []
        if method == "ads":
            resolvents += FluxResolvent.for_shifts(support, spaces, shifts)
        else:
            like = None
            for shift in shifts:
                like = HybridResolvent(support, space, shift, method, share / len(shifts), like)
                resolvents.append(like)
        self._resolvents = {
            shift: Fallback(resolvent, partial(self._direct, shift))
            for shift, resolvent in zip(shifts, resolvents, strict=True)
        }
        self.name = self._resolvents[shifts[0]].solver.name
        if self._rational:
            self.name += (
                f"; {len(self._rational.shifts)} shifted solves give the fractional power to a "
                f"relative {self._rational.error:.0e}"
            )
        self.iterations = 0
        """The most that a solve of the last call took."""

    def solve(self, noise: np.ndarray, start: object = None) -> tuple[np.ndarray, object]:
        coarse = start if isinstance(start, Solved) else None
        self.iterations = 0
        theta = np.multiply(noise.T, self._weights, order="C")
        first = None
        for _ in range(self._whole):
            solved = self._resolve(1.0, theta, None if first else coarse)
            theta, first = solved.theta, first or solved
        if self._rational:
            shifts, weights, _ = self._rational
            right, theta = theta, weights[0] * theta
            for shift, weight in zip(shifts, weights[1:], strict=True):
                theta += weight * self._resolve(1 + shift, right, None).theta
        return theta.T, first

    def _direct(self, shift: float) -> HybridResolvent:
        space = self._spaces.at(self._support.cells)
        return HybridResolvent(self._support, space, shift, "cholesky", np.inf, None)

    def _resolve(self, shift: float, right: np.ndarray, coarse: Solved | None) -> Solved:
        solved = self._resolvents[shift].run(lambda one: one.solve(right, self._tolerance, coarse))
        self.iterations = max(self.iterations, solved.iterations)
        return solved
