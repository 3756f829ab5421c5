"""One way to solve a symmetric positive definite system, whatever the method and the ranks."""

from __future__ import annotations

from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from ..parallel import Comm, available_memory, together
from . import petsc
from .analysis import lattice_order
from .cholesky import Cholesky
from .distributed import Assembly, Unknowns
from .multigrid import Multigrid


class _Solver(Protocol):
    name: str

    def update(self, data: np.ndarray) -> None: ...

    def solve(
        self, right: np.ndarray, tolerance: float, start: np.ndarray | None
    ) -> tuple[np.ndarray, int]: ...


class DefiniteSystem:
    """The sum of the ranks' local matrices, whose unknowns are named by `keys`.

    `method` is "cholesky", "amg" (BoomerAMG on several ranks, else aggregation), or "boomeramg".
    Cholesky and aggregation run on rank 0. Cholesky gives way to multigrid if its factor would
    take more than `share` of the memory. A solve that fails raises `ConvergenceError`.
    Its order comes from a grid's `lattice`, from a system `like` this one, or else from METIS.
    Vectors are local; right-hand sides are summed over the ranks. All methods are collective.
    """

    def __init__(
        self,
        comm: Comm,
        matrix: csr_array,
        keys: np.ndarray,
        method: str,
        *,
        smooth: np.ndarray,
        lattice: np.ndarray | None = None,
        share: float = np.inf,
        like: DefiniteSystem | None = None,
    ) -> None:
        self._comm = comm
        self.order: np.ndarray | None = None if like is None else like.order
        if method == "amg" and comm.size > 1 and petsc.available(comm):
            method = "boomeramg"
        self._unknowns = unknowns = Unknowns(comm, keys, on_root=method != "boomeramg")
        self._assembly = Assembly(matrix, unknowns, unknowns)
        rows = self._assembly.matrix
        self._solver: _Solver | None = None
        if method == "boomeramg":
            from .hypre import BoomerAMG

            self._solver = BoomerAMG(comm, rows) if unknowns.total else None
        else:
            smooth = unknowns.pick(smooth) > 0
            lattice = None if lattice is None else unknowns.pick(lattice).astype(np.int64)
            with together(comm):
                if unknowns.size and method == "cholesky":
                    if lattice is not None:
                        self.order = lattice_order(lattice)
                    self._solver = cholesky = Cholesky(rows, self.order)
                    self.order = cholesky.order
                    if cholesky.memory > share * available_memory():
                        method = "amg"
                if unknowns.size and method == "amg":
                    self._solver = Multigrid(rows, smooth)
        self.name: str = comm.bcast(getattr(self._solver, "name", Cholesky.name))
        self.direct = self.name == Cholesky.name

    def update(self, data: np.ndarray) -> None:
        """Take new values of the local matrix."""
        values = self._assembly.values(data)
        with together(self._comm):
            if self._solver is not None:
                self._solver.update(values)

    def solve(
        self, right: np.ndarray, tolerance: float, start: np.ndarray | None = None
    ) -> tuple[np.ndarray, int]:
        """The solutions for the columns of `right` (n, m), and the most iterations of any.

        `tolerance` is for the error's energy norm relative to the solution's, whatever the `start`.
        """
        x, iterations = self._unknowns.sum(right), 0
        guess = None if start is None or self.direct else self._unknowns.pick(start)
        with together(self._comm):
            if self._solver is not None:
                x, iterations = self._solver.solve(x, tolerance, guess)
        return self._unknowns.spread(x), self._comm.bcast(iterations)
