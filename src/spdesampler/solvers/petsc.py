"""Starting PETSc, and its matrices and Krylov solvers. Only calls that 3.18 to 3.26 all have."""

from __future__ import annotations

import importlib.util
import itertools
import math
import sys
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array

from ..errors import MissingDependencyError, ResourceError
from ..parallel import Comm, as_mpi
from ..parallel.comm import load_mpi
from .krylov import ATTEMPTS, SLACK, is_rounding, not_converged

if TYPE_CHECKING:
    from petsc4py.PETSc import KSP, PC, Mat

_REMEDY = (
    "Run `make setup` in a checkout, or install a PETSc that has hypre and then "
    "`pip install '.[hypre]'` there (see docs/installation.md). solver='auto' needs neither."
)
_prefixes = (f"spdesampler{number}_" for number in itertools.count())


def load(comm: Comm) -> ModuleType:
    """Return `petsc4py.PETSc`, with hypre. Collective."""
    if importlib.util.find_spec("petsc4py") is None:
        raise MissingDependencyError(
            f"This solver needs petsc4py (the extra `hypre`), which is not installed. {_REMEDY}"
        )
    MPI = load_mpi()
    started = comm.allgather("petsc4py.PETSc" in sys.modules)
    try:
        import petsc4py

        if not started[comm.rank]:
            # Starting is collective on PETSc's world, and other ranks may never get here.
            everyone = comm.size == MPI.COMM_WORLD.size and not any(started)
            petsc4py.init(
                ["spdesampler", "-no_signal_handler"],
                comm=MPI.COMM_WORLD if everyone else MPI.COMM_SELF,
            )
        from petsc4py import PETSc
    except (ImportError, ValueError) as error:
        raise MissingDependencyError(f"petsc4py does not load ({error}). {_REMEDY}") from error
    if not PETSc.Sys.hasExternalPackage("hypre") or PETSc.ScalarType is not np.float64:
        raise MissingDependencyError(
            f"This PETSc was built without hypre, or not for real numbers. {_REMEDY}"
        )
    return PETSc


def available(comm: Comm) -> bool:
    """Whether `load` works. Collective."""
    try:
        load(comm)
    except MissingDependencyError:
        return False
    return True


def require_indices(comm: Comm, unknowns: int, entries: int = 0) -> None:
    """Refuse `unknowns` in all, or `entries` on one rank, that PETSc cannot count. Collective."""
    limit = np.iinfo(load(comm).IntType).max
    if unknowns > limit:
        raise ResourceError(
            f"The system has {unknowns:,} unknowns, but this PETSc counts only to {limit:,}. "
            "Use a PETSc configured --with-64-bit-indices, or fewer cells."
        )
    if max(comm.allgather(entries)) > limit:
        raise ResourceError(
            f"One rank's share of a matrix has more than the {limit:,} entries that this PETSc "
            "can count. Use more ranks per sample."
        )


def matrix(comm: Comm, rows: csr_array, columns: int | None = None) -> Mat:
    """The matrix of which this rank has these `rows`, and owns `columns` (as many by default)."""
    PETSc = load(comm)
    require_indices(comm, rows.shape[1], rows.nnz)
    sizes = (rows.shape[0], None), (rows.shape[0] if columns is None else columns, rows.shape[1])
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=as_mpi(comm))


def refill(mat: Mat, pattern: csr_array, data: np.ndarray) -> None:
    """Give a matrix new values in its pattern."""
    index = sys.modules["petsc4py.PETSc"].IntType
    mat.setValuesCSR(pattern.indptr.astype(index), pattern.indices.astype(index), data)
    mat.assemble()


def configure(comm: Comm, target: KSP | PC, options: Mapping[str, str | float]) -> None:
    """Set the options of a KSP or a PC. They are deleted again: PETSc 3.18 holds only 512."""
    database, prefix = load(comm).Options(), next(_prefixes)
    target.setOptionsPrefix(prefix)
    for name, value in options.items():
        database.setValue(prefix + name, value)
    target.setFromOptions()
    for name in options:
        database.delValue(prefix + name)


class Krylov:
    """A KSP that takes and returns this rank's part of a vector as a NumPy array.

    PETSc's word that a solve has converged is not enough: see `run`. All methods are collective.
    """

    limit = 2000
    head_start = 1.0
    """How much further than the tolerance the first attempt reduces the residual."""

    def __init__(self, comm: Comm, mat: Mat, method: str) -> None:
        PETSc = load(comm)
        self.ksp = PETSc.KSP().create(as_mpi(comm))
        self.ksp.setOperators(mat)
        self.ksp.setType(method)
        self._comm, self._mat, self._method = comm, mat, method.upper()
        self._in, self._out = mat.createVecs()
        self._reasons = PETSc.KSP.ConvergedReason

    def diagonal(self) -> np.ndarray:
        """Positive numbers that give the scale of each row and column of the matrix."""
        self._mat.getDiagonal(self._out)
        return self._out.array.copy()

    def energy(self, x: np.ndarray, right: np.ndarray, residual: np.ndarray) -> float:
        """This rank's share of the energy against which errors are measured: 2bᵀx − xᵀAx."""
        return float(x @ (right + residual))

    def run(
        self, right: np.ndarray, tolerance: float, start: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """Solve for one right-hand side.

        The true residual, in the preconditioner's norm, estimates the energy norm of the error.
        While that exceeds `tolerance` times the root of the solution's `energy`, the iteration
        starts again from the true residual.

        Returns
        -------
        x, residual, iterations
            The solution, its true residual, and the iterations of all attempts.

        Raises
        ------
        ConvergenceError
            If PETSc reports a failure, or the true residual stays too large.
        """
        diagonal, iterations = self.diagonal(), 0
        x = np.zeros(len(right)) if start is None else start.copy()
        residual = right if start is None else right - self._apply(self._mat.mult, x)
        for attempt in range(ATTEMPTS + 1):
            if is_rounding(residual, x, diagonal, self._comm):
                return x, residual, iterations
            reduction = tolerance / self.head_start
            if attempt or start is not None:
                error = self._relative_error(x, right, residual)
                if error <= (SLACK if attempt else 1) * tolerance:
                    return x, residual, iterations
                reduction = max(reduction, tolerance / error)
            if attempt == ATTEMPTS:
                break
            x += self._correction(residual, diagonal, reduction, self.limit - iterations)
            iterations += self.ksp.getIterationNumber()
            if (reason := self.ksp.getConvergedReason()) <= 0:
                names = {code: name for name, code in vars(self._reasons).items() if name.isupper()}
                cause = f"PETSc reports {names.get(reason, reason)}"
                raise not_converged(self._method, tolerance, iterations, cause)
            residual = right - self._apply(self._mat.mult, x)
        cause = f"PETSc reports success, but the true residual is {error:.1e}"
        raise not_converged(self._method, tolerance, iterations, cause)

    def _apply(self, operation: Callable[..., object], vector: np.ndarray) -> np.ndarray:
        """The result of `operation(input, output)`, valid until the next call."""
        self._in.array[:] = vector
        operation(self._in, self._out)
        return self._out.array

    def _relative_error(self, x: np.ndarray, right: np.ndarray, residual: np.ndarray) -> float:
        self.ksp.setUp()
        error = residual @ self._apply(self.ksp.getPC().apply, residual)
        error, energy = self._comm.allreduce(np.array([error, self.energy(x, right, residual)]))
        return math.sqrt(error / energy) if 0 < error < np.inf and 0 < energy < np.inf else np.inf

    def _correction(
        self, residual: np.ndarray, diagonal: np.ndarray, reduction: float, limit: int
    ) -> np.ndarray:
        # PETSc has absolute thresholds for norms, so it gets a right-hand side of about size 1.
        # Scaling by a power of two is exact.
        size = math.sqrt(abs(self._comm.allreduce(float(residual @ (residual / diagonal)))))
        scale = math.ldexp(1, math.frexp(size)[1])
        self.ksp.setTolerances(rtol=max(reduction, 1e-16), atol=1e-150, max_it=max(limit, 1))
        return scale * self._apply(self.ksp.solve, residual / scale)

    def solve(
        self, right: np.ndarray, tolerance: float, start: np.ndarray | None = None
    ) -> tuple[np.ndarray, int]:
        """The solutions for the columns of `right` (n, m), and the most iterations of any."""
        solution, most = np.empty_like(right), 0
        for j in range(right.shape[1]):
            guess = None if start is None else start[:, j]
            solution[:, j], _, iterations = self.run(right[:, j], tolerance, guess)
            most = max(most, iterations)
        return solution, most
