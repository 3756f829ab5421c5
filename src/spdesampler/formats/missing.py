"""The numbers that data files write in place of a value that is not known."""

from __future__ import annotations

import numpy as np

# GSLIB, LAS well logs, ESRI rasters, and the lowest 16-bit integers.
_CODES = (-999, -999.25, -999.9, -999.99, -999.999, -9999, -9999.25, -9999.9, -9999.99)
_CODES_OF_MORE_DIGITS = (-99999, -999999, -9999999, -32767, -32768)
_HUGE = 1e20
"""GSLIB's 1e21, MODFLOW's 1e30 and Surfer's 1.7e38 are all beyond this."""


def is_missing_code(values: np.ndarray) -> np.ndarray:
    """Which values are a usual code for "missing", also after rounding to single precision."""
    found = np.abs(values) >= _HUGE
    for code in _CODES + _CODES_OF_MORE_DIGITS:
        found |= np.abs(values - code) <= 1e-7 * abs(code)
    return found


def stray_codes(values: np.ndarray) -> np.ndarray:
    """Which values are such a code and lie far from the others: −999 beside 0.7, not −998."""
    found = is_missing_code(values)
    others = values[~found]
    if found.any() and others.size:
        found &= np.abs(values - np.median(others)) > 10 * (np.ptp(others) + 1)
    return found
