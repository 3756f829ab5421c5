"""The mixed finite element equation s u − u″ = g on many lines, each with its own s.

It is solved by elimination, in terms of the values λ on the faces. All cells to the left of a face
send the flux J − Y λ through it; at the first wall, J = Y = 0. One more cell, of width w and with
σ = s w and G = g w, turns these into

    Y′ = (A Y + σ) / N,    J′ = (D J + (1 + w Y / 2) G) / N,    N = A + B Y,
    A = 1 + σ w / 3,    B = w (1 + σ w / 12),    D = 1 − σ w / 6.

At the last wall, λ = J / Y. From the λ′ on a cell's right face follow its left one and its value:

    λ = (D λ′ + B J + w G / 2) / N,
    u = ((1 + w Y / 2) λ′ + w J / 2 + w (1 / 3 + w Y / 12) G) / N.

Y is made of positive terms alone. The usual pivots are differences, and would lose digits where
the correlation length spans many cells.
"""

from __future__ import annotations

import numpy as np

from .lanes import WIDTH, Memory, Variable, inlined, kernel, loop
from .panels import each_panel


class Tridiagonal:
    """For cells of these `widths`, with g the product of a line and `weights`."""

    def __init__(self, widths: np.ndarray, weights: np.ndarray) -> None:
        w, self._rows = widths, np.arange(len(widths))
        columns = weights * w, w, w / 2, w / 3, w**2 / 3, -(w**2) / 6, w**2 / 12, w**3 / 12
        self._cells = np.column_stack(columns)

    def sweep(
        self,
        source: np.ndarray,
        target: np.ndarray,
        room: np.ndarray,
        shifts: np.ndarray,
        window: slice,
    ) -> None:
        """Put the `window` of each line's u into `target`, by way of four panels of `room`.

        `shifts` (sheets, lines) are s, with the last line's repeated to fill its panel.
        """
        _solve(source, self._rows, target, self._rows[window], room, shifts, self._cells)


@inlined
def _eliminate(
    source: Memory,
    enter: Memory,
    target: Memory,
    leave: Memory,
    v: Memory,
    shifts: Memory,
    cells: Memory,
) -> None:
    """Going right leaves u = v[0] + v[1] λ′ and λ = v[2] + v[3] λ′ for each cell."""
    n = cells.shape[0]
    with each_panel(source, target) as (old, new):
        old.copy(v, 0, enter, inward=True)
        s = shifts.load((old.s, old.p * WIDTH), WIDTH)
        admittance, current = Variable(s.like(0.0)), Variable(s.like(0.0))
        with loop(n) as i:
            old.announce(i, 1)
            weight, w, half, third, a, d, square, b = (cells[i, column] for column in range(8))
            Y, J, G = admittance.get(), current.get(), v[0, i] * weight
            A, B, D = s.times_plus(a, 1.0), s.times_plus(b, w), s.times_plus(d, 1.0)
            inverse = s.like(1.0) / B.times_plus(Y, A)
            admittance.set(A.times_plus(Y, s * w) * inverse)
            passed, own = D * inverse, Y.times_plus(half, 1.0) * inverse
            current.set(passed.times_plus(J, own * G))
            v[0, i], v[1, i] = Y.times_plus(square, third).times_plus(G, J * half) * inverse, own
            v[2, i], v[3, i] = B.times_plus(J, G * half) * inverse, passed
        face = Variable(current.get() / admittance.get())
        with loop(n) as done:
            i = n - done - 1
            v[0, i] = v[1, i].times_plus(face.get(), v[0, i])
            face.set(v[3, i].times_plus(face.get(), v[2, i]))
        new.copy(v, 0, leave, inward=False)


@kernel("f8[:, :, :], i8[::1], " * 2 + "f8[:, :, ::1], f8[:, :], f8[:, ::1]")
def _solve(
    source: np.ndarray,
    enter: np.ndarray,
    target: np.ndarray,
    leave: np.ndarray,
    room: np.ndarray,
    shifts: np.ndarray,
    cells: np.ndarray,
) -> None:
    _eliminate(source, enter, target, leave, room, shifts, cells)
