"""When an iterative solution counts as converged, and our own conjugate gradients.

A Krylov method updates its residual by a recurrence, which can drift away from the true residual
b − Ax, and a library may stop for reasons of its own. So a solution is accepted only after its true
residual has been computed. That residual must be small beside the solution's energy, or as small as
rounding allows. Both tests compare like with like, so neither depends on the user's units.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import daxpy

from ..errors import ConvergenceError
from ..parallel import SERIAL, Comm, one_blas_thread

Operator = Callable[[np.ndarray], np.ndarray]

ATTEMPTS = 5
"""How often an iteration may start from the true residual before the solve has failed."""

SLACK = 3.0
"""The factor by which a true residual may miss the tolerance that the recurrence has met."""

_ROUNDING = 8 * np.finfo(float).eps
"""About what evaluating b − Ax leaves, relative to x, if A has a diagonal of ones."""

_DRIFT = 0.01
"""A recurrence whose residual is within this fraction of the true one has told the truth."""


def is_rounding(
    residual: np.ndarray, x: np.ndarray, diagonal: np.ndarray, comm: Comm = SERIAL
) -> bool:
    """Whether `residual` is as small as a direct solver would leave it. Collective.

    `diagonal` is the matrix's, and puts all rows on one scale.
    """
    left, size = comm.allreduce(np.array([residual @ (residual / diagonal), x @ (x * diagonal)]))
    return bool(left <= _ROUNDING**2 * size < np.inf)


def not_converged(method: str, tolerance: float, iterations: int, cause: str) -> ConvergenceError:
    """The error for a failed solve. `Fallback` adds the remedy, if Cholesky cannot help."""
    return ConvergenceError(
        f"{method} did not reach a tolerance of {tolerance:g} in {iterations} iterations: {cause}."
    )


@one_blas_thread()
def conjugate_gradients(
    operator: Operator,
    preconditioner: Operator,
    evaluate: Callable[[np.ndarray], tuple[np.ndarray, float]],
    diagonal: np.ndarray,
    x: np.ndarray,
    tolerance: float,
    limit: int = 500,
) -> int:
    """Improve `x` in place, with a preconditioner that need not be quite linear.

    Parameters
    ----------
    operator, preconditioner
        Apply the symmetric positive definite matrix A, and an approximation of its inverse.
    evaluate
        Returns the true residual of x, and the energy against which the error is measured, such
        as xᵀAx − 2bᵀx. The last call of `evaluate` or `operator` is `evaluate(x)` for the final x.
    diagonal
        The diagonal of A, roughly.
    x
        The start.
    tolerance
        For the error's energy norm, as the preconditioner estimates it, over the energy's root.
    limit
        The most iterations.

    Returns
    -------
    int
        The number of iterations.

    Raises
    ------
    ConvergenceError
        If the iteration breaks down, reaches `limit`, or leaves too large a true residual.
    """
    iterations = 0

    def failure(cause: str) -> ConvergenceError:
        return not_converged("Conjugate gradients", tolerance, iterations, cause)

    residual, energy = evaluate(x)
    for _ in range(ATTEMPTS):
        if is_rounding(residual, x, diagonal):
            return iterations
        direction = image = np.zeros_like(x)
        curvature = 1.0
        while True:
            z = preconditioner(residual)
            error = float(z @ residual)
            if abs(error) <= tolerance**2 * abs(energy):
                break
            if iterations == limit:
                raise failure("that is the limit")
            direction = daxpy(direction, z, a=-float(z @ image) / curvature)
            image = operator(direction)
            curvature = float(direction @ image)
            if not 0 < curvature < np.inf:
                raise failure("the matrix is singular to rounding, or not finite")
            step = error / curvature
            daxpy(direction, x, a=step)
            daxpy(image, residual, a=-step)
            energy -= step * error
            iterations += 1
        # If the recurrence was right, its estimate of the error stands, which saves one cycle.
        claimed, (residual, energy) = residual, evaluate(x)
        drift = residual - claimed
        faithful = drift @ (drift / diagonal) <= _DRIFT**2 * (residual @ (residual / diagonal))
        if faithful and 0 < error <= (SLACK * tolerance) ** 2 * abs(energy) < np.inf:
            return iterations
    if is_rounding(residual, x, diagonal):
        return iterations
    raise failure("the true residual stays larger than the iteration claims")
