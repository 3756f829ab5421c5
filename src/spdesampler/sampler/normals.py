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
    Memory,
    Vector,
    inlined,
    kernel,
    loop,
)

_WORDS = 16
"""Words that are turned into values at a time: two registers, whose steps overlap."""

_MULTIPLIERS = 0xD2E7470EE14C6C93, 0xCA5A826395121157
_ROUNDS = np.outer(
    np.arange(10, dtype=np.uint64), np.array([0x9E3779B97F4A7C15, 0xBB67AE8584CAA73B], np.uint64)
)
"""What each of Philox's rounds adds to the key."""

# Polynomials, from the highest power down. The first two are a quotient for log(1 + x).
_ABOVE = 0.025899792, 0.38088378, 1.4800006, 2.1126776, 1.0, 0.0
_BELOW = 0.0058750953, 0.15464763, 0.9864943, 2.453006, 2.6126776, 1.0
_COSINE = 2.4372266e-05, -0.001388652, 0.04166662, -0.5, 1.0
_SINE = 2.8404097e-06, -0.00019856491, 0.008333397, -0.16666667, 0.0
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
    result = np.empty((len(counters), least + -least % _WORDS), np.uint64)
    _fill_words((key + _ROUNDS).ravel(), counters, result)
    return result


@inlined
def _philox(keys: Memory, counters: Memory, out: Memory) -> None:
    with loop(out.shape[0]) as row:
        first, *rest = (counters[row, i] for i in range(4))
        # Two blocks at a time, since each round must wait for the one before it.
        with loop(out.shape[1] >> 3) as pair:
            blocks = [[first + pair * 2 + i, *rest] for i in (1, 2)]
            for turn in range(len(_ROUNDS)):
                blocks = [_round(x, keys[2 * turn], keys[2 * turn + 1]) for x in blocks]
            for i, word in enumerate(blocks[0] + blocks[1]):
                out[row, pair * 8 + i] = word


def _round(x: list[Vector], first_key: Vector, second_key: Vector) -> list[Vector]:
    a, b = (x[2 * i].to("zext", ir.IntType(128)) * _MULTIPLIERS[i] for i in (0, 1))
    return [
        (b >> 64).to("trunc", INT64) ^ (x[1] ^ first_key),
        b.to("trunc", INT64),
        (a >> 64).to("trunc", INT64) ^ (x[3] ^ second_key),
        a.to("trunc", INT64),
    ]


@kernel("u8[::1], u8[:, ::1], u8[:, ::1]")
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
    with loop(values.shape[0].emit("udiv", INT64(2 * _WORDS))) as i:
        high = (source.load((i * _WORDS,), _WORDS) >> 24) & (2**40 - 1)
        # AVX2 cannot convert 64-bit integers, but 2^52 has room for them in its digits.
        whole = (high ^ 0x4330000000000000).to("bitcast", DOUBLE) - 2.0**52
        uniform = (whole.to("fptrunc", SINGLE) + 0.5) * 2.0**-40
        values.store((i * (2 * _WORDS),), (_logarithm(uniform) * -2.0).call("sqrt"))
    with loop(values.shape[0].emit("udiv", INT64(2 * _WORDS))) as i:
        radius = values.load((i * (2 * _WORDS),), _WORDS // 2)
        radius = radius.emit("bitcast", ir.VectorType(SINGLE, _WORDS))
        low = source.load((i * _WORDS,), _WORDS).to("trunc", INT32) & (2**24 - 1)
        cosine, sine = _cosine_and_sine(low.to("sitofp", SINGLE) * (2 * math.pi / 2**24))
        order = (lane + side for lane in range(_WORDS) for side in (0, _WORDS))
        pairs = (radius * cosine).pick(order, radius * sine)
        values.store((i * (2 * _WORDS),), pairs.to("fpext", DOUBLE))


@kernel("u8[::1], f8[::1]")
def normals(source: np.ndarray, values: np.ndarray) -> None:
    """Two values for each word, as far as they come in whole vectors."""
    _box_muller(source, values)
