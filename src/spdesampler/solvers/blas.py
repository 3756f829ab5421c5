"""SciPy's BLAS and LAPACK for compiled kernels, on column-major blocks inside flat arrays.

Numba cannot cache a kernel that holds a function's address, so the routines are linked by name.
Blocks are given by their addresses; `work` is a `workspace()` for Fortran's arguments.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from llvmlite import binding
from numba import njit, types
from numba.extending import get_cython_function_address


def _link(library: str, name: str, arguments: int) -> Callable[..., None]:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    binding.add_symbol(f"spdesampler_{name}", address)
    return types.ExternalFunction(f"spdesampler_{name}", types.void(*[types.intp] * arguments))


_gemm, _syrk = _link("blas", "dgemm", 13), _link("blas", "dsyrk", 10)
_trsm, _potrf = _link("blas", "dtrsm", 11), _link("lapack", "dpotrf", 5)

# Byte offsets in the workspace, after six 32-bit integers.
PLAIN, TRANSPOSED, _LOWER, _RIGHT = 24, 25, 26, 27
ZERO, ONE, MINUS_ONE = 32, 40, 48


def workspace() -> np.ndarray:
    data = bytes(24) + b"NTLR" + bytes(4) + np.array([0.0, 1.0, -1.0]).tobytes()
    return np.frombuffer(data, np.int32).copy()


@njit(cache=True, inline="always")
def address(array: np.ndarray, offset: int) -> int:
    return np.intp(array.ctypes.data) + 8 * offset  # type: ignore[return-value]


@njit(cache=True, inline="always")
def subtract_product(
    work: np.ndarray,
    form: int,
    m: int,
    n: int,
    k: int,
    a: int,
    lda: int,
    b: int,
    ldb: int,
    keep: int,
    c: int,
    ldc: int,
) -> None:
    """C (m, n) ← keep · C − A (m, k) form(B), with `keep` ZERO or ONE."""
    work[0], work[1], work[2], work[3], work[4], work[5] = m, n, k, lda, ldb, ldc
    w = address(work, 0)
    alpha, beta = w + MINUS_ONE, w + keep
    _gemm(w + PLAIN, w + form, w, w + 4, w + 8, alpha, a, w + 12, b, w + 16, beta, c, w + 20)


@njit(cache=True, inline="always")
def negative_square(work: np.ndarray, n: int, k: int, a: int, lda: int, c: int) -> None:
    """The lower triangle of C (n, n) ← −A (n, k) Aᵀ."""
    work[0], work[1], work[2] = n, k, lda
    w = address(work, 0)
    _syrk(w + _LOWER, w + PLAIN, w, w + 4, w + MINUS_ONE, a, w + 8, w + ZERO, c, w)


@njit(cache=True, inline="always")
def divide(work: np.ndarray, form: int, m: int, n: int, a: int, lda: int, b: int, ldb: int) -> None:
    """B (m, n) ← B form(A)⁻¹ for a lower triangle A."""
    work[0], work[1], work[2], work[3] = m, n, lda, ldb
    w = address(work, 0)
    _trsm(w + _RIGHT, w + _LOWER, w + form, w + PLAIN, w, w + 4, w + ONE, a, w + 8, b, w + 12)


@njit(cache=True, inline="always")
def factor(work: np.ndarray, n: int, a: int, lda: int) -> bool:
    """A (n, n) ← its lower Cholesky factor; False if it has none."""
    work[0], work[1] = n, lda
    w = address(work, 0)
    _potrf(w + _LOWER, w, a, w + 4, w + 8)
    return work[2] == 0
