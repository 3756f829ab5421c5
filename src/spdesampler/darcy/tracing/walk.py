"""Particles from cell to cell, until they end or reach another rank's cells."""

from __future__ import annotations

import math

import numpy as np

from . import cuts
from .cell import (
    CORNERS,
    INSIDE,
    SIDES,
    Vector,
    dot,
    find,
    int64,
    kernel,
    middle,
    move,
    place,
    plus,
    settle,
    swept,
    vector,
    way_out,
)
from .network import OUTSIDE, WALL, Cells, Ports, Rows, Wells
from .paths import BOUNDARY, LOOP, MAX_TIME, MOVING, SINK, STAGNANT, WELL
from .wells import captures, foot, push_out

# The columns of the particles' real numbers, after the point and its offset in a cut face or NaN.
TIME, WITHDRAWN = 6, 7
# And of their whole numbers. A particle is about to enter by PORT, or else starts in CELL.
FATE, PORT, CELL, TAKER, STEPS, MARK, RETURNS, STALLS = range(8)

_POINTS = 4
"""Points that a drawn path has in each cell."""
_RETURNS = 300
"""A particle that passes one face so often goes round in a loop."""
_STALLS = 24
"""So many cells in a row without headway: the particle circles an edge in the solver's noise."""


@kernel
def _value(rows: Rows, values: np.ndarray, row: int) -> float:
    total = 0.0
    for i in range(rows.starts[row], rows.starts[row + 1]):
        total += rows.weights[i] * values[rows.columns[i]]
    return total


@kernel
def _note(trail: np.ndarray, count: int, particle: int, step: int, time: float, x: Vector) -> int:
    if not len(trail):
        return count
    trail[count, 0], trail[count, 1], trail[count, 2] = particle, step, time
    trail[count, 3], trail[count, 4], trail[count, 5] = x
    return count + 1


@kernel
def _load(
    ports: Ports,
    rows: Rows,
    values: np.ndarray,
    first: int,
    stop: int,
    entered: int,
    slight: float,
    each: np.ndarray,
    flux: np.ndarray,
) -> None:
    """Set the flux out of `each` of a cell's ports and sides, without any that is only noise."""
    largest = 0.0
    for port in range(first, stop):
        value = 0.0 if ports.partners[port] == WALL else _value(rows, values, port)
        # The two cells at a face agree on its flux only to the solver's tolerance.
        each[port - first] = min(value, -1e-300) if port == entered else value
        largest = max(largest, abs(value))
    for f in range(len(flux)):
        flux[f] = 0.0
    for port in range(first, stop):
        if 0 < each[port - first] < slight * largest:
            each[port - first] = 0.0
        flux[ports.sides[port]] += each[port - first]


@kernel
def _side(ports: Ports, first: int, stop: int, side: int, each: np.ndarray) -> tuple:
    """The range of the ports in a side, and the flow in and out through them."""
    low, high, inflow, outflow = stop, first, 0.0, 0.0
    for port in range(first, stop):
        if ports.sides[port] == side:
            low, high = min(low, port), port + 1
            inflow, outflow = (
                inflow + max(-each[port - first], 0.0),
                outflow + max(each[port - first], 0.0),
            )
    return low, high, inflow, outflow


@kernel
def _mix(kind: int, side: int, step: int, lam: np.ndarray) -> None:
    """Set `lam` to a point that is spread evenly over a side, and depends on `step` alone."""
    state = step % 2**20 + 1
    for f in range(SIDES[kind]):
        for _ in range(3):
            state = (state * state + 48271 * f + 11) % 2147483647
        lam[f] = 0.0 if f == side else -math.log((state + 1) / 2147483649)
    settle(kind, lam)


@kernel
def walk(
    cells: Cells,
    ports: Ports,
    wells: Wells,
    rows: Rows,
    values: np.ndarray,
    noise: np.ndarray,
    porosity: np.ndarray,
    sinks: bool,
    mixing: bool,
    max_time: float,
    max_steps: int,
    reals: np.ndarray,
    wholes: np.ndarray,
    trail: np.ndarray,
) -> int:
    """Advance the particles in `reals` and `wholes`, and return the rows of `trail` filled.

    `values` is the flow, and `noise` its rounding in each of the level's cells per conductance.
    With `mixing`, a particle enters each cell anywhere on the side, and so escapes from eddies.
    A full `trail` ends the call early; an empty one is not written to.
    """
    corners, flux = np.zeros((8, 3)), np.zeros(6)
    lam, to, spare = np.ones(7), np.ones(7), np.ones(7)
    each, weights, places = np.zeros(cells.most), np.zeros(cells.most), np.zeros((cells.most, 2))
    count, inside, none = int64(0), int64(INSIDE), int64(-1)
    for p in range(len(reals)):
        real, whole = reals[p], wholes[p]
        while whole[FATE] == MOVING:
            entered = whole[PORT] - ports.first if whole[PORT] >= 0 else none
            if whole[PORT] >= 0 and not 0 <= entered < len(ports.sides):
                break
            if len(trail) and count + _POINTS + 3 > len(trail):
                return count
            cell = ports.cells[entered] if entered >= 0 else whole[CELL]
            kind, first, stop = cells.kinds[cell], cells.offsets[cell], cells.offsets[cell + 1]
            origin = vector(cells.vertices, cells.corners[cell, 0])
            for v in range(CORNERS[kind]):
                corner = plus(vector(cells.vertices, cells.corners[cell, v]), -1.0, origin)
                corners[v, 0], corners[v, 1], corners[v, 2] = corner
            slight = 1e-4 if whole[STALLS] > _STALLS else 1e-11
            _load(ports, rows, values, first, stop, entered, slight, each, flux)
            x, step = plus((real[0], real[1], real[2]), -1.0, origin), whole[STEPS]

            # Into the cell. Where water both enters and leaves by a cut side, as much as can
            # passes from face to face without crossing the cell.
            side, u, w, turned = int64(ports.sides[entered]), 0.0, 0.0, False
            if entered < 0:
                find(kind, inside, corners, x, lam)
            elif not np.isnan(real[3]):
                low, high, inflow, outflow = _side(ports, first, stop, side, each)
                n = high - low
                u, w = cuts.within((real[3], real[4], real[5]), cuts.frame(kind, side, corners, to))
                cuts.survey(kind, side, corners, origin, ports.centers[low:high], places, to)
                for i in range(n):
                    weights[i] = -each[low - first + i]
                _, u0, w0, du, dw = cuts.rectangle(places, weights[:n], entered - low, u, w)
                u, w = u0 + u * du, w0 + w * dw
                turned = outflow > 0 and u * inflow <= outflow
                u = u * inflow / outflow if turned else (u * inflow - outflow) / (inflow - outflow)
                cuts.put(kind, side, u, w, lam)
            else:
                find(kind, side, corners, x, lam)
                flux[side] = min(flux[side], 0.0)
            if mixing and entered >= 0 and not turned:
                _mix(kind, side, step, lam)
            if whole[STALLS] > 2 * _STALLS:
                middle(kind, inside, to)
                for f in range(SIDES[kind]):
                    lam[f] += 1e-9 * 2.0 ** min(whole[STALLS] - 2 * _STALLS, 24) * to[f]
                settle(kind, lam)

            inflow = outflow = pumped = injected = 0.0
            for f in range(SIDES[kind]):
                inflow, outflow = inflow + max(-flux[f], 0.0), outflow + max(flux[f], 0.0)
            well, strongest, pores = none, 0.0, porosity[cell] * cells.volumes[cell]
            for i in range(wells.offsets[cell], wells.offsets[cell + 1]):
                rate = _value(rows, values, len(ports.sides) + i)
                pumped, injected = pumped + max(rate, 0.0), injected + max(-rate, 0.0)
                if well < 0 or (rate > strongest if pumped > 0 else rate < strongest):
                    well, strongest = i, rate
            fate, time, end = MOVING, 0.0, x
            if not turned and inflow + outflow <= noise[cells.rows[cell]] * cells.conductance[cell]:
                fate = STAGNANT
            elif not turned and well >= 0:
                axis = vector(wells.axes, well)
                at = foot(x, plus(vector(wells.points, well), -1.0, origin), axis)
                # The share of the cell that is nearer to the well than the particle is.
                arm = plus(x, -1.0, at)
                nearer = max(dot(arm, arm) - wells.radii[well] ** 2, 0.0) / wells.reaches[well] ** 2
                share = pumped / (pumped + outflow)
                if pumped > 0 and (
                    way_out(kind, flux, lam)[0] < 0
                    or captures(kind, corners, flux, share, x, at, axis, spare)
                ):
                    fate, end, whole[TAKER] = WELL, at, wells.numbers[well]
                    time = pores / (pumped + outflow) * (nearer if entered < 0 else 1.0)
                    if real[TIME] + time > max_time:
                        end = plus(at, math.sqrt(1 - (max_time - real[TIME]) / time), arm)
                elif entered < 0 and injected > inflow:
                    push_out(kind, corners, flux, at, lam, spare)
                    arm = plus(place(kind, corners, lam), -1.0, at)
                    further = dot(arm, arm) / wells.reaches[well] ** 2
                    real[TIME] += pores / (injected + inflow) * max(further - nearer, 0.0)

            # Through the cell.
            if fate == MOVING and not turned:
                side, s = way_out(kind, flux, lam)
                taken = inflow + injected - outflow - pumped if sinks else 0.0
                if taken > 1e-5 * inflow:
                    if real[WITHDRAWN] + taken * s >= 1:
                        fate, s = SINK, (1 - real[WITHDRAWN]) / taken
                    real[WITHDRAWN] += taken * s
                if s == np.inf:
                    fate = STAGNANT
                else:
                    time = pores * s
                    if not cells.affine[cell]:
                        time = porosity[cell] * swept(kind, corners, flux, lam, s, spare)
                    part = min(1.0, max(max_time - real[TIME], 0.0) / time) if time > 0 else 1.0
                    for i in range(1, _POINTS if len(trail) and time > 0 else 0):
                        span = s * part * i / _POINTS
                        move(kind, flux, lam, span, to)
                        passed = pores * span
                        if not cells.affine[cell]:
                            passed = porosity[cell] * swept(kind, corners, flux, lam, span, spare)
                        here = plus(origin, 1.0, place(kind, corners, to))
                        count = _note(trail, count, p, step, real[TIME] + passed, here)
                    move(kind, flux, lam, s * part, to)
                    end, headway = place(kind, corners, to), 0.0
                    for f in range(SIDES[kind]):
                        headway = max(headway, abs(to[f] - lam[f]))
                    whole[STALLS] = whole[STALLS] + 1 if headway < 1e-3 else 0
                    u, w = cuts.coordinates(kind, max(side, 0), to)
            real[TIME] += time
            if real[TIME] > max_time:
                fate, real[TIME], whole[TAKER] = MAX_TIME, max_time, -1
            end = plus(origin, 1.0, end)
            real[0], real[1], real[2] = end
            count = _note(trail, count, p, step, real[TIME], end)
            whole[FATE] = fate
            if fate != MOVING:
                break

            # Out of the cell.
            port, high, inflow, outflow = _side(ports, first, stop, side, each)
            real[3] = np.nan
            if ports.cut[port] and ports.slots[port:high].max() >= 0:
                deepest, low = -np.inf, port
                for i in range(low, high):
                    depth = (
                        cuts.depth(ports.facing[ports.slots[i]], end)
                        if ports.slots[i] >= 0
                        else 0.0
                    )
                    if each[i - first] > 0 and depth > deepest:
                        port, deepest = i, depth
            elif ports.cut[port]:
                n = high - port
                cuts.survey(kind, side, corners, origin, ports.centers[port:high], places, to)
                for i in range(n):
                    weights[i] = each[port - first + i]
                u = u if turned else (inflow + u * (outflow - inflow)) / outflow
                face, u0, w0, du, dw = cuts.rectangle(places, weights[:n], none, u, w)
                a, b, _ = cuts.frame(kind, side, corners, to)
                offset = plus((0.0, 0.0, 0.0), (u - u0) / du - 0.5, a)
                real[3], real[4], real[5] = plus(offset, (w - w0) / dw - 0.5, b)
                port += face
            whole[PORT] = ports.partners[port]
            whole[STEPS] += 1
            whole[RETURNS] += whole[PORT] == whole[MARK]
            if whole[PORT] == OUTSIDE:
                whole[FATE] = BOUNDARY
            elif (whole[RETURNS] > _RETURNS and not mixing) or whole[STEPS] > max_steps:
                whole[FATE] = LOOP
            elif whole[STEPS] & (whole[STEPS] - 1) == 0:  # as in Brent's search for a cycle
                whole[MARK], whole[RETURNS] = whole[PORT], 0
    return count
