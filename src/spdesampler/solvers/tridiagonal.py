"""The mixed finite element equation s u − u″ = g on panels of lines, each with its own s.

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

from .lanes import Memory, Variable, inlined, kernel, loop


class Tridiagonal:
    """For cells of these `widths`, with g the product of a line and `weights`."""

    def __init__(self, widths: np.ndarray, weights: np.ndarray) -> None:
        w, self.rows = widths, np.arange(len(widths))
        columns = weights * w, w, w / 2, w / 3, w**2 / 3, -(w**2) / 6, w**2 / 12, w**3 / 12
        self._cells = np.column_stack(columns)

    def __call__(self, panels: np.ndarray, shifts: np.ndarray, spare: np.ndarray) -> None:
        """Replace the lines by their u. `shifts` (panels, WIDTH) are s; `spare` is three panels."""
        _solve(panels, shifts, self._cells, spare)


@inlined
def _eliminate(v: Memory, shifts: Memory, cells: Memory, spare: Memory) -> None:
    """Going right leaves λ = spare[0] λ′ + spare[1] and u = spare[2] λ′ + v for each cell."""
    n = cells.shape[0]
    with loop(v.shape[0]) as p:
        s = shifts[p]
        admittance, current = Variable(s.like(0.0)), Variable(s.like(0.0))
        with loop(n) as i:
            weight, w, half, third, a, d, square, b = (cells[i, column] for column in range(8))
            Y, J, G = admittance.get(), current.get(), v[p, i] * weight
            A, B, D = s.times_plus(a, 1.0), s.times_plus(b, w), s.times_plus(d, 1.0)
            inverse = s.like(1.0) / B.times_plus(Y, A)
            admittance.set(A.times_plus(Y, s * w) * inverse)
            passed, own = D * inverse, Y.times_plus(half, 1.0) * inverse
            current.set(passed.times_plus(J, own * G))
            spare[0, i], spare[2, i] = passed, own
            spare[1, i] = B.times_plus(J, G * half) * inverse
            v[p, i] = Y.times_plus(square, third).times_plus(G, J * half) * inverse
        face = Variable(current.get() / admittance.get())
        with loop(n) as done:
            i = n - done - 1
            v[p, i] = spare[2, i].times_plus(face.get(), v[p, i])
            face.set(spare[0, i].times_plus(face.get(), spare[1, i]))


@kernel("f8[:, :, ::1], f8[:, ::1], f8[:, ::1], f8[:, :, ::1]")
def _solve(panels: np.ndarray, shifts: np.ndarray, cells: np.ndarray, spare: np.ndarray) -> None:
    _eliminate(panels, shifts, cells, spare)
