"""The one policy for an iterative solve that fails: Cholesky takes it over, if that fits."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, TypeVar

from ..errors import ConvergenceError, ResourceError

Solver = TypeVar("Solver")
Result = TypeVar("Result")


class Fallback(Generic[Solver]):
    """A solver, and a direct one that repeats each solve in which the first fails.

    Every solve tries `solver` first, so that a result does not depend on the solves before it.
    Both solvers must raise their errors on all ranks alike.

    Parameters
    ----------
    solver
        The solver of choice.
    build_direct
        Makes a Cholesky solver with the same interface. It is called at the first failure, and
        the solver is kept for later ones.

    Examples
    --------
    >>> def iterative(b):
    ...     raise ConvergenceError("CG stalled.")
    >>> Fallback(iterative, lambda: lambda b: b / 4).run(lambda solve: solve(2))
    0.5
    """

    def __init__(self, solver: Solver, build_direct: Callable[[], Solver]) -> None:
        self.solver = solver
        self._build_direct = build_direct
        self._direct: Solver | None = None

    def run(self, solve: Callable[[Solver], Result]) -> Result:
        """Call `solve` with the solver of choice and, if that fails, with the direct one.

        Parameters
        ----------
        solve
            Does one solve with the solver that it is given.

        Returns
        -------
        object
            What `solve` returns.

        Raises
        ------
        ConvergenceError
            If the direct solver fails too, or does not fit in memory.
        """
        try:
            return solve(self.solver)
        except ConvergenceError as error:
            failure = str(error)
        try:
            if self._direct is None:
                self._direct = self._build_direct()
            return solve(self._direct)
        except ResourceError as error:
            raise ConvergenceError(
                f"{failure} Cholesky cannot take over, because it does not fit in memory. Loosen "
                "the tolerance, choose another iterative solver, or give the job more memory."
            ) from error
