"""The noise of `noise.py`, compiled, and the same to the last bit.

Philox4x64-10 is that of Salmon, Moraes, Dror and Shaw (2011). The logarithm, sine and cosine use
the approximations, with the coefficients, that NumPy uses in single precision on x86 processors
with AVX2. Where NumPy rounds otherwise, `noise.py` notices, and takes only the words from here.
"""

from __future__ import annotations

import math

import numpy as np
from llvmlite import ir

from ..solvers.lanes import (
    DOUBLE,
    INT32,
    INT64,
    SINGLE,
    WIDTH,
    Memory,
    Vector,
    inlined,
    kernel,
    loop,
)

_MULTIPLIERS = 0xD2E7470EE14C6C93, 0xCA5A826395121157
_ROUNDS = np.outer(
    np.arange(10, dtype=np.uint64), np.array([0x9E3779B97F4A7C15, 0xBB67AE8584CAA73B], np.uint64)
)
"""What each of Philox's rounds adds to the key."""

# Polynomials, from the highest power down. The first two are a quotient for log(1 + x).
_ABOVE = 0.025899792, 0.38088378, 1.4800006, 2.1126776, 1.0, 0.0
_BELOW = 0.0058750953, 0.15464763, 0.9864943, 2.453006, 2.6126776, 1.0
_COSINE = 2.4372266e-05, -0.001388652, 0.04166662, -0.5, 1.0
_SINE = tuple(
    map(float.fromhex, ["1.7d3bbcp-19", "-1.a06bbap-13", "1.11119ap-7", "-1.555556p-3", "0"])
)
_QUARTER_TURN = 1.570796, 3.1391647e-07, 5.3903025e-15
"""π/2 as a sum of three numbers in single precision."""


def fill(key: np.ndarray, counters: np.ndarray, out: np.ndarray) -> None:
    """Fill each row of `out` with the values that follow its counter."""
    source = words(key, counters, (out.shape[1] + 1) // 2)
    if out.flags.c_contiguous and out.size == 2 * source.size:
        normals(source.ravel(), out.ravel())
    else:
        values = np.empty((len(out), 2 * source.shape[1]))
        normals(source.ravel(), values.ravel())
        out[:] = values[:, : out.shape[1]]


def words(key: np.ndarray, counters: np.ndarray, least: int) -> np.ndarray:
    """A row of the words that follow each counter: `least` of them, rounded up to whole vectors."""
    result = np.empty((len(counters), least + -least % WIDTH), np.uint64)
    _fill_words(key + _ROUNDS, counters, result)
    return result


@inlined
def _philox(keys: Memory, counters: Memory, out: Memory) -> None:
    with loop(out.shape[0]) as row:
        first, *rest = (counters[row, i] for i in range(4))
        with loop(out.shape[1] >> 2) as block:
            x = [first + block + 1, *rest]
            for turn in range(len(_ROUNDS)):
                a, b = (x[2 * i].to("zext", ir.IntType(128)) * _MULTIPLIERS[i] for i in (0, 1))
                x = [
                    (b >> 64).to("trunc", INT64) ^ (x[1] ^ keys[turn, 0]),
                    b.to("trunc", INT64),
                    (a >> 64).to("trunc", INT64) ^ (x[3] ^ keys[turn, 1]),
                    a.to("trunc", INT64),
                ]
            for i in range(4):
                out[row, block * 4 + i] = x[i]


@kernel("u8[:, ::1], u8[:, ::1], u8[:, ::1]")
def _fill_words(keys: np.ndarray, counters: np.ndarray, out: np.ndarray) -> None:
    _philox(keys, counters, out)


def _polynomial(coefficients: tuple[float, ...], x: Vector) -> Vector:
    total = x.like(coefficients[0])
    for coefficient in coefficients[1:]:
        total = total.times_plus(x, coefficient)
    return total


def _logarithm(x: Vector) -> Vector:
    """With x = 2^e m, and m between √½ and √2."""
    least = int(np.float32(math.sqrt(0.5)).view(np.int32)) + 1
    bits = x.to("bitcast", INT32) - least
    m = ((bits & (2**23 - 1)) + least).to("bitcast", SINGLE) - 1.0
    quotient = _polynomial(_ABOVE, m) / _polynomial(_BELOW, m)
    return (bits >> 23).to("sitofp", SINGLE).times_plus(math.log(2), quotient)


def _cosine_and_sine(x: Vector) -> tuple[Vector, Vector]:
    rounder = 1.5 * 2**23  # a sum with it has no digits after the point
    shifted = x.times_plus(2 / math.pi, rounder)
    for part in _QUARTER_TURN:
        x = (shifted - rounder).times_plus(-part, x)
    cosine, sine = _polynomial(_COSINE, x * x), _polynomial(_SINE, x * x).times_plus(x, x)
    quarters = shifted.to("bitcast", INT32)
    cosine, sine = (quarters & 1).where(-sine, cosine), (quarters & 1).where(cosine, sine)
    return (quarters & 2).where(-cosine, cosine), (quarters & 2).where(-sine, sine)


@inlined
def _box_muller(source: Memory, values: Memory) -> None:
    """Two short loops run faster than one long one. Between them, `values` holds the radii."""
    with loop(values.shape[0] >> 4) as i:
        high = (source.load((i * WIDTH,), WIDTH) >> 24) & (2**40 - 1)
        # AVX2 cannot convert 64-bit integers, but 2^52 has room for them in its digits.
        whole = (high ^ 0x4330000000000000).to("bitcast", DOUBLE) - 2.0**52
        uniform = (whole.to("fptrunc", SINGLE) + 0.5) * 2.0**-40
        values.store((i * (2 * WIDTH),), (_logarithm(uniform) * -2.0).call("sqrt"))
    with loop(values.shape[0] >> 4) as i:
        radius = values.load((i * (2 * WIDTH),), WIDTH // 2)
        radius = radius.emit("bitcast", ir.VectorType(SINGLE, WIDTH))
        low = source.load((i * WIDTH,), WIDTH).to("trunc", INT32) & (2**24 - 1)
        cosine, sine = _cosine_and_sine(low.to("sitofp", SINGLE) * (2 * math.pi / 2**24))
        order = (lane + side for lane in range(WIDTH) for side in (0, WIDTH))
        pairs = (radius * cosine).pick(order, radius * sine)
        values.store((i * (2 * WIDTH),), pairs.to("fpext", DOUBLE))


@kernel("u8[::1], f8[::1]")
def normals(source: np.ndarray, values: np.ndarray) -> None:
    """Two values for each word, as far as they come in whole sixteens."""
    _box_muller(source, values)
