"""A Matérn covariance, by its parameters."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..errors import AccuracyWarning, InputError
from ..fingerprint import fingerprint
from ..parallel import world
from . import coefficients
from .bessel import correlation
from .coefficients import Varying

if TYPE_CHECKING:
    from gstools import CovModel

_SMOOTHEST = 50.0


@dataclass(frozen=True)
class Matern:
    """The Matérn covariance: how alike a field is at two points, given their distance.

    C(r) = variance · r^ν K_ν(r) / (2^(ν−1) Γ(ν)), where r is the distance in correlation lengths.

    The lengths, the variance and the rotation may each be a function, which takes points (m, d) in
    the domain and returns a value for each. The covariance is then Matérn's around each point.

    Parameters
    ----------
    correlation_length : float, sequence of float or callable
        1/κ, in the mesh's unit of length: one number, or one for each principal axis. Other
        libraries mean other lengths; see `from_gstools` and `from_inla`.
    variance : float or callable
        The variance of the field at a point.
    nu : float, optional
        The smoothness ν, above 0 and at most 50. With 0.5 the covariance is exponential. The
        default is 1 in 2D and 0.5 in 3D, which are the cheapest to sample.
    rotation : float, array_like or callable, optional
        Turns the principal axes away from x, y and z: an angle in radians, anticlockwise about z,
        or an orthogonal matrix whose columns are the principal axes.

    Raises
    ------
    InputError
        If a length, the variance or ν is out of range, or `rotation` is not a rotation.

    Warns
    -----
    AccuracyWarning
        If the angle looks like degrees.

    Examples
    --------
    >>> beds = spde.Matern(correlation_length=(100, 5), variance=2, nu=0.5)
    >>> beds([[0, 0], [100, 0], [0, 5]]).round(3).tolist()
    [2.0, 0.736, 0.736]
    >>> spde.Matern(lambda points: 10 + points[:, 0]).at((5, 0))
    Matern(correlation_length=15.0, variance=1.0, nu=None, rotation=None)
    """

    correlation_length: ArrayLike | Varying
    variance: float | Varying = 1.0
    nu: float | None = None
    _: KW_ONLY
    rotation: ArrayLike | Varying | None = None

    def __post_init__(self) -> None:
        if not callable(self.correlation_length):
            lengths = checks.positive("correlation_length", self.correlation_length)
            if lengths.shape not in ((), (2,), (3,)):
                raise InputError(
                    "correlation_length must be a number or one for each axis, not "
                    f"{lengths.shape}. If it varies, give a function of points."
                )
            self._set("correlation_length", lengths)
        if not callable(self.variance):
            self._set("variance", checks.positive_number("variance", self.variance))
        if self.nu is not None:
            self._set("nu", checks.positive_number("nu", self.nu))
            if self.nu > _SMOOTHEST:
                raise InputError(
                    f"nu must be at most {_SMOOTHEST:g}, not {self.nu:g}. Already nu=20 is close "
                    "to the Gaussian covariance."
                )
        if self.rotation is not None and not callable(self.rotation):
            turn = checks.finite("rotation", self.rotation)
            square = turn.shape in ((2, 2), (3, 3))
            if turn.ndim and not (
                square and np.allclose(turn.T @ turn, np.eye(len(turn)), 0, 1e-6)
            ):
                raise InputError(
                    "rotation must be an angle in radians, or an orthogonal matrix whose columns "
                    "are the principal axes."
                )
            self._set("rotation", turn)
            if not turn.ndim and _looks_like_degrees(angle := float(turn)) and world().rank == 0:
                warnings.warn(
                    f"rotation={angle:g} looks like degrees, but is taken as radians, "
                    f"which makes it {math.degrees(angle) % 360:.0f}°. For "
                    f"{angle:g}°, write rotation=np.radians({angle:g}).",
                    AccuracyWarning,
                    stacklevel=3,  # past the __init__ that dataclass writes
                )

    def __repr__(self) -> str:
        def text(value: object) -> str:
            name = getattr(value, "__name__", type(value).__name__).strip("<>")
            return f"<function {name}>" if callable(value) else repr(value)

        return f"Matern({', '.join(f'{name}={text(v)}' for name, v in vars(self).items())})"

    def _set(self, name: str, value: ArrayLike) -> None:
        def frozen(item: object) -> object:
            return tuple(map(frozen, item)) if isinstance(item, list) else item

        object.__setattr__(self, name, frozen(np.asarray(value).tolist()))

    @classmethod
    def from_gstools(cls, model: CovModel) -> Matern:
        """The same covariance as a model of GSTools.

        Parameters
        ----------
        model : gstools.Matern or gstools.Exponential
            In 2D or 3D. Its anisotropy and its angles carry over.

        Returns
        -------
        Matern

        Raises
        ------
        InputError
            If the model is of another family, has a nugget, or is on a sphere or in time.

        Examples
        --------
        >>> import gstools  # doctest: +SKIP
        >>> spde.Matern.from_gstools(gstools.Matern(dim=2, len_scale=10, nu=4))  # doctest: +SKIP
        Matern(correlation_length=(5.0, 5.0), variance=1.0, nu=4.0, rotation=None)
        """
        name = getattr(model, "name", type(model).__name__)
        if name not in ("Matern", "Exponential"):
            raise InputError(f"Only GSTools' Matern and Exponential models are Matérn, not {name}.")
        if model.nugget or model.latlon or model.temporal or model.dim not in (2, 3):
            raise InputError(
                "The GSTools model must be 2D or 3D in plain coordinates, with nugget=0. "
                "For a nugget, add independent noise to the samples."
            )
        nu = model.nu if name == "Matern" else 0.5
        length = model.len_rescaled / (math.sqrt(nu) if name == "Matern" else 1)
        rotation = model.main_axes().T if np.any(model.angles) else None
        return cls(length * np.r_[1, model.anis], model.var, nu, rotation=rotation)

    @classmethod
    def from_inla(cls, range: ArrayLike, sigma: float = 1.0, *, nu: float) -> Matern:
        """The covariance that R-INLA's parameters describe.

        Parameters
        ----------
        range : float or sequence of float
            √(8ν)/κ, the distance at which the correlation has fallen to about 0.14.
        sigma : float
            The standard deviation.
        nu : float
            The smoothness. INLA's `alpha` is ν + d/2, so its default has ν = 1 in 2D.

        Returns
        -------
        Matern

        Raises
        ------
        InputError
            If a value is not positive and finite.

        Examples
        --------
        >>> spde.Matern.from_inla(range=400, sigma=3, nu=2)
        Matern(correlation_length=100.0, variance=9.0, nu=2.0, rotation=None)
        """
        length = checks.positive("range", range) / math.sqrt(8 * checks.positive_number("nu", nu))
        return cls(length, checks.positive_number("sigma", sigma) ** 2, nu)

    def __call__(self, lags: ArrayLike) -> np.ndarray:
        """The covariance between two points.

        Parameters
        ----------
        lags : array_like
            (..., d) the vectors from one point to the other.

        Returns
        -------
        numpy.ndarray
            One value for each vector.

        Raises
        ------
        InputError
            If `lags` are not finite vectors of this covariance's dimension.
        """
        lags = checks.finite("lags", lags)
        if lags.shape[-1:] not in ((2,), (3,)):
            raise InputError(f"lags must be vectors of 2 or 3 coordinates, not {lags.shape}.")
        d = lags.shape[-1]
        # Unlike a sum of squares, hypot neither overflows nor underflows.
        distances = np.hypot.reduce(lags @ self.metric(d).T, axis=-1)
        return self.constant_variance * correlation(distances, self.smoothness(d))

    def smoothness(self, dimension: int) -> float:
        """The smoothness ν, whose default depends on the dimension.

        Parameters
        ----------
        dimension : int
            2 or 3.

        Returns
        -------
        float

        Examples
        --------
        >>> spde.Matern(10).smoothness(2), spde.Matern(10).smoothness(3)
        (1.0, 0.5)
        """
        return 2 - dimension / 2 if self.nu is None else self.nu

    def lengths(self, dimension: int) -> np.ndarray:
        """The correlation length along each principal axis.

        Parameters
        ----------
        dimension : int
            2 or 3.

        Returns
        -------
        numpy.ndarray
            Shape (dimension,).

        Raises
        ------
        InputError
            If the lengths were given for another dimension.
        """
        if callable(self.correlation_length):
            raise _varies("correlation length")
        lengths = np.asarray(self.correlation_length)
        if lengths.shape not in ((), (dimension,)):
            raise InputError(
                f"correlation_length has {len(lengths)} entries, but the mesh is "
                f"{dimension}D. Give one number, or {dimension}."
            )
        return np.broadcast_to(lengths, dimension)

    def axes(self, dimension: int) -> np.ndarray:
        """The principal axes.

        Parameters
        ----------
        dimension : int
            2 or 3.

        Returns
        -------
        numpy.ndarray
            (dimension, dimension), with a column for each axis. If all lengths are equal, the
            axes are x, y and z whatever the rotation.

        Raises
        ------
        InputError
            If the lengths or the rotation were given for another dimension.
        """
        axes = np.eye(dimension)
        if callable(self.rotation):
            if np.ptp(self.lengths(dimension)):
                raise _varies("rotation")
            return axes
        turn = np.array(0.0 if self.rotation is None else self.rotation)
        if turn.shape not in ((), axes.shape):
            raise InputError(f"rotation must be {dimension} × {dimension} on a {dimension}D mesh.")
        if self.rotation is None or np.ptp(self.lengths(dimension)) == 0:
            return axes
        if turn.ndim:
            return turn
        cos, sin = math.cos(turn), math.sin(turn)
        axes[:2, :2] = [[cos, -sin], [sin, cos]]
        return axes

    def metric(self, dimension: int) -> np.ndarray:
        """The matrix that maps a lag to correlation lengths along the principal axes.

        Parameters
        ----------
        dimension : int
            2 or 3.

        Returns
        -------
        numpy.ndarray
            Shape (dimension, dimension).

        Raises
        ------
        InputError
            If the lengths or the rotation were given for another dimension.

        Examples
        --------
        >>> (spde.Matern((100, 5)).metric(2) @ [50, 10]).tolist()
        [0.5, 2.0]
        """
        return self.axes(dimension).T / self.lengths(dimension)[:, None]

    def at(self, point: ArrayLike) -> Matern:
        """The constant covariance that holds around a point.

        Parameters
        ----------
        point : array_like, (d,)

        Returns
        -------
        Matern

        Raises
        ------
        InputError
            If that is not one point in 2D or 3D, or a function gives a wrong value there.
        """
        x = checks.finite("point", point)[None]
        if x.shape not in ((1, 2), (1, 3)):
            raise InputError(f"point must have 2 or 3 coordinates, not the shape {x.shape[1:]}.")
        length, rotation = self.correlation_length, self.rotation
        if callable(length):
            length = coefficients.lengths(length, x)[0]
        if callable(rotation):
            rotation = coefficients.axes(rotation, x)[0]
        return Matern(length, self.variances(x).item(), self.nu, rotation=rotation)

    @property
    def has_varying_metric(self) -> bool:
        """Whether the lengths or their axes vary in space.

        :meta private:
        """
        length = self.correlation_length
        return callable(length) or (callable(self.rotation) and bool(np.ptp(np.array(length))))

    @property
    def constant_variance(self) -> float:
        """The variance, which must not vary.

        :meta private:
        """
        if callable(self.variance):
            raise _varies("variance")
        return self.variance

    def unscaled(self) -> Matern:
        """With 1 for a variance that varies, which a sampler applies to its finished fields.

        :meta private:
        """
        return replace(self, variance=1.0) if callable(self.variance) else self

    def variances(self, points: np.ndarray) -> np.ndarray:
        """The variance at `points` (m, d): one number, or (m,) if it varies.

        :meta private:
        """
        if callable(self.variance):
            return coefficients.variances(self.variance, points)
        return np.asarray(self.variance)

    def metrics(self, points: np.ndarray) -> np.ndarray:
        """`metric` at `points` (m, d): (1, d, d), or (m, d, d) if it varies.

        :meta private:
        """
        d, length, rotation = points.shape[1], self.correlation_length, self.rotation
        if not self.has_varying_metric:
            return self.metric(d)[None]
        lengths = coefficients.lengths(length, points) if callable(length) else self.lengths(d)
        if callable(rotation):
            axes = coefficients.axes(rotation, points)
        else:
            axes = replace(self, correlation_length=np.arange(1, d + 1)).axes(d)[None]
        columns = lengths[:, None] if lengths.ndim == 1 and callable(length) else lengths
        return np.asarray(axes.swapaxes(1, 2) / columns[..., None])

    def is_aligned(self, dimension: int) -> bool:
        """Whether the principal axes are x, y and z."""
        return np.array_equal(self.axes(dimension), np.eye(dimension))

    def digest(self, dimension: int, points: Callable[[], np.ndarray]) -> str:
        """For fingerprints. Functions are known by their values at `points()`.

        :meta private:
        """
        d, nu = dimension, self.smoothness(dimension)
        if not (self.has_varying_metric or callable(self.variance)):
            return fingerprint(self.lengths(d), self.axes(d).round(12), self.variance, nu)
        x = points()
        metrics, variances = self.metrics(x), self.variances(x)
        tensors = metrics.swapaxes(1, 2) @ metrics
        sizes = np.einsum("naa->n", tensors)
        # Few digits hide how machines differ in rounding.
        shapes = (tensors / sizes[:, None, None]).round(7) + 0.0
        return fingerprint(shapes, sizes.astype(np.float32), variances.astype(np.float32), self.nu)


def _varies(what: str) -> InputError:
    return InputError(
        f"The {what} of this covariance varies in space. Ask covariance.at(point), which is the "
        "constant one around a point."
    )


def _looks_like_degrees(angle: float) -> bool:
    """More than a full turn, or a whole number beyond π, unless it was converted from degrees."""
    converted = abs(math.remainder(angle, math.pi / 180)) < 1e-9
    return abs(angle) > (math.pi if angle.is_integer() else 6.3) and not converted
