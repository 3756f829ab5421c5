"""Validation of users' arguments, with messages that name the argument."""

from __future__ import annotations

import operator
from collections.abc import Sequence

import numpy as np

from .errors import InputError


def whole(name: str, value: object, minimum: int = 0) -> int:
    """Return `value` as an int of at least `minimum`."""
    try:
        number = operator.index(value)  # type: ignore[arg-type]
    except TypeError:
        number = None
    if number is None or isinstance(value, bool) or number < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return number


def finite(name: str, value: object) -> np.ndarray:
    """Return `value` as an array of finite floats."""
    try:
        if value is None or np.iscomplexobj(value):  # type: ignore[arg-type]
            raise TypeError
        array = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be made of real numbers, not {value!r:.80}.") from None
    _require(name, array, np.isfinite(array), "finite")
    return array


def positive(name: str, value: object) -> np.ndarray:
    """Return `value` as an array of positive, finite floats."""
    try:
        array = finite(name, value)
    except InputError as error:
        raise InputError(str(error).replace("be finite", "be positive and finite")) from None
    _require(name, array, array > 0, "positive and finite")
    return array


def positive_number(name: str, value: object) -> float:
    """Return `value` as one positive, finite float."""
    array = positive(name, value)
    if array.ndim:
        raise InputError(f"{name} must be one number, not an array of shape {array.shape}.")
    return float(array)


def fraction(name: str, value: object) -> float:
    """Return `value` as a float between 0 and 1."""
    if (number := positive_number(name, value)) >= 1:
        raise InputError(f"{name} must be less than 1, not {number}.")
    return number


def choice(name: str, value: object, options: Sequence[str]) -> str:
    """Return `value` if it is one of `options`."""
    if not isinstance(value, str) or value not in options:
        raise InputError(f"Unknown {name} {value!r}; choose from {', '.join(map(repr, options))}.")
    return value


def points(name: str, value: object, dimension: int) -> np.ndarray:
    """Return one point or several as an array of shape (m, dimension)."""
    given = finite(name, value)
    array = np.atleast_2d(given)
    if array.ndim != 2 or array.shape[1] != dimension:
        raise InputError(
            f"{name} must have shape (m, {dimension}), one row for each point, not {given.shape}."
        )
    return array


def _require(name: str, array: np.ndarray, good: np.ndarray, wanted: str) -> None:
    if good.all():
        return
    if array.ndim == 0:
        raise InputError(f"{name} must be {wanted}, not {array}.")
    first = tuple(int(i) for i in np.unravel_index(np.argmin(good), array.shape))
    raise InputError(
        f"{name} must be {wanted}, but entry {first[0] if array.ndim == 1 else first} is "
        f"{array[first]} ({good.size - np.count_nonzero(good)} of {good.size} entries are not)."
    )
