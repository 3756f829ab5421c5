"""Quantities of interest: whole fields, likelihood weights, and telling one from another."""

from __future__ import annotations

import functools
import math
import numbers
import types
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from ..fingerprint import fingerprint
from ..hierarchy import Level
from ..reuse import reusing
from .protocols import Quantity


class Field:
    """A quantity that has a value in every cell.

    The estimate's mean, variance and standard error are then maps on the finest level, in the
    order of `level.gather`.

    Parameters
    ----------
    function : callable
        ``function(theta, level)`` returns one value for each of this rank's cells.

    Raises
    ------
    InputError
        If `function` cannot be called.

    Examples
    --------
    >>> import numpy as np
    >>> import spdesampler as spde
    >>> hierarchy = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (8, 8)), levels=2)
    >>> sampler = spde.Sampler(hierarchy, spde.Matern(0.3))
    >>> permeability = spde.mlmc.Field(lambda theta, level: np.exp(theta))
    >>> spde.mlmc.estimate(sampler, permeability, samples=[10, 40]).mean.shape
    (256,)
    """

    def __init__(self, function: Quantity) -> None:
        self.function = checked_quantity("function", function)

    def __call__(self, theta: np.ndarray, level: Level) -> ArrayLike:
        return self.function(theta, level)

    def pair(
        self, fine: np.ndarray, coarse: np.ndarray, level: Level
    ) -> tuple[ArrayLike, ArrayLike]:
        return both(self.function, fine, coarse, level)

    def memory(self, level: Level) -> float:
        return memory_of(self.function, level)

    @property
    def fingerprint(self) -> str:
        return identify(self.function)

    def __repr__(self) -> str:
        return f"Field({getattr(self.function, '__name__', None) or repr(self.function)})"


class Weighted:
    """The vector (log likelihood, quantity...) of data with Gaussian errors."""

    def __init__(
        self, quantity: Quantity, observable: Quantity, data: ArrayLike, noise: ArrayLike
    ) -> None:
        if isinstance(observable, Field):
            raise InputError(
                "A posterior's observable must be a number or an array, not a Field. Return "
                "level.values_at(values, points) for the points that were measured."
            )
        self._quantity = checked_quantity("quantity", quantity)
        self._observable = checked_quantity("observable", observable)
        self._data = checks.finite("data", data).ravel()
        self._noise = checks.finite("noise", noise)
        self._whiten = _whitening(self._noise, len(self._data))
        # A solution can serve a reader that asks for less accuracy, but not one that asks for more.
        self._order = 1 if _tolerance(quantity) >= _tolerance(observable) else -1

    def __call__(self, theta: np.ndarray, level: Level) -> np.ndarray:
        parts = (self._observable, self._quantity)[:: self._order]
        with reusing():
            values = [part(theta, level) for part in parts]
        return self._row(*values[:: self._order])

    def pair(
        self, fine: np.ndarray, coarse: np.ndarray, level: Level
    ) -> tuple[ArrayLike, ArrayLike]:
        parts = (self._observable, self._quantity)[:: self._order]
        with reusing():
            seen, values = [both(part, fine, coarse, level) for part in parts][:: self._order]
        return self._row(seen[0], values[0]), self._row(seen[1], values[1])

    def _row(self, seen: ArrayLike, value: ArrayLike) -> np.ndarray:
        """Shape (2, ...): the log likelihood, repeated to the quantity's shape, and that."""
        seen = checks.finite("The observable", seen).ravel()
        if seen.shape != self._data.shape:
            raise InputError(
                f"The observable returned {seen.size} values, but data has {self._data.size}."
            )
        misfit = self._whiten(seen - self._data)
        value = checks.finite("The quantity", value)
        return np.stack([np.full(value.shape, -0.5 * misfit @ misfit), value])

    def memory(self, level: Level) -> float:
        return max(memory_of(self._quantity, level), memory_of(self._observable, level))

    @property
    def parts(self) -> tuple[Quantity, Quantity]:
        return self._quantity, self._observable

    @property
    def fingerprint(self) -> str:
        return fingerprint([identify(part) for part in self.parts], self._data, self._noise)


def _tolerance(quantity: Quantity) -> float:
    tolerance = getattr(quantity, "tolerance", None)
    return tolerance if isinstance(tolerance, float) else math.inf


def _whitening(noise: np.ndarray, size: int) -> Callable[[np.ndarray], np.ndarray]:
    if noise.shape in ((), (size,)):
        deviations = checks.positive("noise", noise)
        return lambda misfit: misfit / deviations
    if noise.shape != (size, size):
        raise InputError(
            f"noise must be one standard deviation, one for each of the {size} data, or their "
            f"{size} × {size} covariance matrix, not an array of shape {noise.shape}."
        )
    try:
        if np.abs(noise - noise.T).max() > 1e-10 * np.abs(noise).max():
            raise np.linalg.LinAlgError
        inverse = np.linalg.inv(np.linalg.cholesky(noise))
    except np.linalg.LinAlgError:
        raise InputError("noise, as a matrix, must be symmetric and positive definite.") from None
    return lambda misfit: inverse @ misfit


def checked_quantity(name: str, quantity: Quantity) -> Quantity:
    if not callable(quantity):
        raise InputError(
            f"{name} must be a function of (theta, level), not {type(quantity).__name__}. Pass "
            "the function itself, such as darcy.effective_permeability, without calling it."
        )
    return quantity


def both(
    quantity: Quantity,
    fine: np.ndarray,
    coarse: np.ndarray,
    level: Level,
    partner: Level | None = None,
) -> tuple[ArrayLike, ArrayLike]:
    """The quantity on the two members of a pair, by default on neighbouring levels."""
    partner = level.hierarchy[level.index + 1] if partner is None else partner
    if partner.index == level.index + 1 and hasattr(quantity, "pair"):
        return quantity.pair(fine, coarse, level)
    # A copy, since a quantity may return the same buffer from every call.
    first = np.array(quantity(fine, level))
    return first, quantity(coarse, partner)


def memory_of(model: object, level: Level) -> float:
    memory = getattr(model, "memory", None)
    return float(memory(level)) if callable(memory) else 0.0


def is_field(quantity: Quantity) -> bool:
    """Whether it has a value in every cell, with or without a posterior's weight."""
    return isinstance(quantity.parts[0] if isinstance(quantity, Weighted) else quantity, Field)


def is_distributed(quantity: Quantity) -> bool:
    """Whether the quantity says, by having `memory`, that ranks can share its work."""
    if isinstance(quantity, Weighted):
        return all(map(is_distributed, quantity.parts))
    return not isinstance(quantity, Field) and callable(getattr(quantity, "memory", None))


def identify(quantity: Quantity) -> str:
    """A digest that is the same in every process that builds the same quantity."""
    return fingerprint(_describe(quantity, 4))


def _describe(value: object, reach: int) -> object:
    """Lists, dicts and objects' attributes are left out: they are often caches and counters."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, (numbers.Number, bytes)):
        return str(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return value
    if isinstance(own := getattr(value, "fingerprint", None), str):
        return own
    if isinstance(value, tuple):
        return [_describe(item, reach) for item in value]
    if isinstance(value, types.CodeType):
        return [value.co_code.hex(), value.co_names, _describe(value.co_consts, reach)]
    if reach == 0:
        return None
    if isinstance(value, functools.partial):
        return _describe((value.func, value.args, *sorted(value.keywords.items())), reach - 1)
    if isinstance(value, types.MethodType):
        return _describe((value.__func__, getattr(value.__self__, "fingerprint", None)), reach)
    if isinstance(value, types.FunctionType):
        keywords = sorted((value.__kwdefaults__ or {}).items())
        parts = (value.__name__, value.__code__, value.__defaults__, *keywords, *_captured(value))
        return _describe(parts, reach - 1)
    if callable(value) and isinstance(type(value).__call__, types.FunctionType):
        return [type(value).__name__, _describe(type(value).__call__, reach - 1)]
    return type(value).__name__ if callable(value) else None


def _captured(function: types.FunctionType) -> list[object]:
    """A function's closure, and the models and functions of its own module that it names."""
    values = []
    for cell in function.__closure__ or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:
            values.append(None)
    for name in function.__code__.co_names:
        value = function.__globals__.get(name)
        sibling = (
            isinstance(value, types.FunctionType) and value.__globals__ is function.__globals__
        )
        # Whole numbers are left out: a script's rank and number of ranks are among them.
        if sibling or isinstance(value, float) or hasattr(type(value), "fingerprint"):
            values.append(value)
    return values
