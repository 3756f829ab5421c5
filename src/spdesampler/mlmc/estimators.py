"""The estimators that users call."""

from __future__ import annotations

import dataclasses
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypedDict, cast

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from ..hierarchy import Hierarchy, Level
from ..parallel import together
from .diagnosis import summarize
from .execution import Driver, Request, Stop
from .protocols import FieldSampler, Quantity
from .quantity import Weighted, checked_quantity, is_field
from .result import Result
from .spread import checked
from .storage import Aim, Settings, read_run

if TYPE_CHECKING:
    from typing_extensions import Unpack


class Options(TypedDict, total=False):
    """The options of `estimate` that `monte_carlo` and `posterior` pass on."""

    rtol: float | None
    mse: float | None
    samples: Sequence[int] | int | None
    quantiles: ArrayLike | None
    above: ArrayLike | None
    below: ArrayLike | None
    output: str | os.PathLike[str] | None
    ranks_per_sample: Sequence[int] | int | None
    max_levels: int | None
    max_seconds: float | None
    pilot: int | None
    select_levels: bool
    confidence: float
    progress: bool
    metadata: Mapping[str, object] | None


def estimate(
    sampler: FieldSampler,
    quantity: Quantity,
    *,
    rtol: float | None = None,
    mse: float | None = None,
    samples: Sequence[int] | int | None = None,
    quantiles: ArrayLike | None = None,
    above: ArrayLike | None = None,
    below: ArrayLike | None = None,
    output: str | os.PathLike[str] | None = None,
    ranks_per_sample: Sequence[int] | int | None = None,
    max_levels: int | None = None,
    max_seconds: float | None = None,
    pilot: int | None = None,
    select_levels: bool = True,
    confidence: float = 0.95,
    progress: bool = False,
    metadata: Mapping[str, object] | None = None,
) -> Result:
    """Estimate the expectation of a quantity of the field, by multilevel Monte Carlo.

    Give exactly one of `rtol`, `mse` and `samples`. Under MPI, all ranks call this together.

    Parameters
    ----------
    sampler : Sampler
        The source of the fields. Its hierarchy gives the levels.
    quantity : callable or Field
        ``quantity(theta, level)`` returns a finite number, or an array of one shape on all levels.
    rtol : float, optional
        The root mean square error to reach, relative to the mean.
    mse : float, optional
        The mean square error to reach. With either tolerance, sampling gets half of it.
    samples : sequence of int, optional
        Counts for the finest ``len(samples)`` levels, finest first.
    quantiles : float or sequence of float, optional
        Such as ``[0.1, 0.5, 0.9]``. The tolerance is then for each of these quantiles, in place of
        the mean, and the result shows them.
    above, below : float or sequence of float, optional
        The same for the probabilities that the quantity lies above, or below, these thresholds.
    output : path, optional
        An HDF5 run file, which is written as the run goes, and resumed if it exists.
    ranks_per_sample : int or sequence of int, optional
        One number, or one for each level. By default it follows from size and memory.
    max_levels : int, optional
        Refine while the bias demands it, until the hierarchy has this many levels.
    max_seconds : float, optional
        Stop after this wall time, with the estimate so far.
    pilot : int, optional
        The number of first samples on each level. By default 8 to 100, the more the cheaper.
    select_levels : bool
        With a tolerance, use only the levels that pay, and weight those beneath the mesh.
    confidence : float
        The probability of the result's interval.
    progress : bool
        Show progress on standard error.
    metadata : dict, optional
        Anything that JSON can hold. It is kept in the result and in the run file.

    Returns
    -------
    Result
        The same on all ranks. Read its `converged` and `warnings`.

    Raises
    ------
    InputError
        If an option is wrong, or `output` holds the run of another problem.
    SampleError
        If a sample fails. The finished ones are saved first.

    Warns
    -----
    AccuracyWarning
        If the pilot shows that the run will take more than four hours.

    Examples
    --------
    >>> import spdesampler as spde
    >>> hierarchy = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (8, 8)), levels=2)
    >>> sampler = spde.Sampler(hierarchy, spde.Matern(0.3))
    >>> result = spde.mlmc.estimate(sampler, lambda theta, level: theta.max(), samples=[20, 80])
    >>> [level.cells for level in result.levels]
    [256, 64]
    >>> result.interval[0] < result.mean < result.interval[1]
    True
    """
    hierarchy = _hierarchy_of(sampler)
    levels = list(hierarchy)
    if isinstance(sampler, _OneLevel):
        sampler, levels = sampler.sampler, [sampler.level]
    with together(hierarchy.comm):
        checked_quantity("quantity", quantity)
        settings = _settings(levels, rtol, mse, samples, max_levels, pilot, select_levels)
        settings = dataclasses.replace(settings, aims=_aims(quantity, quantiles, above, below))
        if not checks.positive_number("confidence", confidence) < 1:
            raise InputError(f"confidence must lie between 0 and 1, like 0.95, not {confidence}.")
        request = Request(settings, float(confidence), _checked_metadata(metadata))
        ranks = _ranks(ranks_per_sample, settings, len(levels))
        path = None if output is None else _path("output", output)
        if max_seconds is not None:
            max_seconds = checks.positive_number("max_seconds", max_seconds)
    # Rank 0's path counts, since a name made from the time or the process differs among ranks.
    path = hierarchy.comm.bcast(path)
    with Stop(max_seconds) as stop:
        return Driver(sampler, quantity, request, path, ranks, stop).run(progress)


def monte_carlo(
    sampler: FieldSampler, quantity: Quantity, *, level: int | Level = 0, **options: Unpack[Options]
) -> Result:
    """Estimate the expectation of a quantity by plain Monte Carlo, on one level.

    Parameters
    ----------
    sampler, quantity
        As in `estimate`.
    level : int or Level
        The level to sample; 0 is the finest.
    **options
        Those of `estimate`, but for `max_levels`. `samples` is one count, and a tolerance gives
        the same standard error as it does there.

    Returns
    -------
    Result
        Its `bias` is None, since one level cannot show it.

    Raises
    ------
    InputError, SampleError
        As in `estimate`.

    Examples
    --------
    >>> import spdesampler as spde
    >>> hierarchy = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (8, 8)), levels=2)
    >>> sampler = spde.Sampler(hierarchy, spde.Matern(0.3))
    >>> result = spde.mlmc.monte_carlo(sampler, lambda theta, _: theta.max(), level=1, samples=50)
    >>> [(level.cells, level.samples) for level in result.levels]
    [(64, 50)]
    """
    if options.get("max_levels") is not None:
        raise InputError("Plain Monte Carlo stays on one level; use estimate for max_levels.")
    one_level = _OneLevel(sampler, _hierarchy_of(sampler)[level])
    return estimate(cast(FieldSampler, one_level), quantity, **options)


def posterior(
    sampler: FieldSampler,
    quantity: Quantity,
    *,
    observable: Quantity,
    data: ArrayLike,
    noise: ArrayLike,
    **options: Unpack[Options],
) -> Result:
    """Estimate the expectation of a quantity, given ``data = observable(theta, level) + error``.

    This is the multilevel ratio estimator of Scheichl, Stuart and Teckentrup (2017). It suits
    data that leave a fair share of the prior's fields plausible.

    Parameters
    ----------
    sampler, quantity
        As in `estimate`. The quantity returns a number or an array, or is a `Field`. If it and the
        observable use the same `Darcy`, the flow is solved once for both.
    observable : callable
        ``observable(theta, level)`` returns what was measured, one value for each datum.
    data : array_like
        The measurements.
    noise : array_like
        Of their Gaussian errors: one standard deviation, one for each datum, or the covariance
        matrix.
    **options
        Those of `estimate`.

    Returns
    -------
    Result
        Its `effective_samples` tells how many samples carry the weight.

    Raises
    ------
    InputError, SampleError
        As in `estimate`, and if `data`, `noise` and the observable do not fit together.

    Examples
    --------
    >>> import spdesampler as spde
    >>> hierarchy = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (8, 8)), levels=2)
    >>> sampler = spde.Sampler(hierarchy, spde.Matern(0.3))
    >>> def average(theta, level):
    ...     return theta.mean()
    >>> result = spde.mlmc.posterior(
    ...     sampler, average, observable=average, data=1.0, noise=0.5, samples=[50, 500]
    ... )
    >>> 0 < result.mean < 1  # between the prior's mean and the measurement
    True
    """
    with together(_hierarchy_of(sampler).comm):
        weighted = Weighted(quantity, observable, data, noise)
    return estimate(sampler, weighted, **options)


def load(path: str | os.PathLike[str]) -> Result:
    """Read the result in a run file, whether its run has finished, was killed or is still going.

    Parameters
    ----------
    path : path
        The `output` of an earlier run. Nothing is written or locked.

    Returns
    -------
    Result

    Raises
    ------
    InputError
        If the file is missing, damaged, no run file, or of a newer format.

    Examples
    --------
    >>> import tempfile
    >>> import spdesampler as spde
    >>> hierarchy = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (8, 8)), levels=1)
    >>> sampler = spde.Sampler(hierarchy, spde.Matern(0.3))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = f"{folder}/run.h5"
    ...     run = spde.mlmc.estimate(sampler, lambda t, _: t.max(), samples=[20], output=path)
    ...     spde.mlmc.load(path).mean == run.mean
    True
    """
    return summarize(read_run(_path("path", path)))


class _OneLevel(NamedTuple):
    """A sampler of which `estimate` is to use only one level."""

    sampler: FieldSampler
    level: Level


def _hierarchy_of(sampler: FieldSampler | _OneLevel) -> Hierarchy:
    if isinstance(sampler, _OneLevel):
        sampler = sampler.sampler
    if not hasattr(sampler, "sample_pairs") or not hasattr(sampler, "hierarchy"):
        raise InputError(f"The first argument must be a Sampler, not {type(sampler).__name__}.")
    return sampler.hierarchy


def _settings(
    given: list[Level],
    rtol: float | None,
    mse: float | None,
    samples: Sequence[int] | int | None,
    max_levels: int | None,
    pilot: int | None,
    select: bool,
) -> Settings:
    if sum(target is not None for target in (rtol, mse, samples)) != 1:
        raise InputError(
            "Give exactly one of rtol (a relative error, such as 0.01), mse (a mean square "
            "error) and samples (a count for each level, finest first)."
        )
    finest = given[0].depth
    levels = limit = len(given)
    counts = None if samples is None else _counts("samples", samples)
    if counts is not None:
        if not 1 <= len(counts) <= levels:
            raise InputError(
                f"samples has {len(counts)} counts, but there can be 1 to {levels}: one for "
                "each level to use, finest first."
            )
        if max_levels is not None:
            raise InputError("samples fixes the levels, so max_levels needs rtol or mse instead.")
        levels = limit = len(counts)
    elif max_levels is not None:
        limit = checks.whole("max_levels", max_levels, levels)
    return Settings(
        rtol=None if rtol is None else checks.positive_number("rtol", rtol),
        mse=None if mse is None else checks.positive_number("mse", mse),
        samples=counts,
        pilot=None if pilot is None else checks.whole("pilot", pilot, 2),
        select_levels=bool(select) and samples is None,
        finest=finest,
        coarsest=finest - levels + 1,
        limit=finest + limit - levels,
    )


def _aims(
    quantity: Quantity,
    quantiles: ArrayLike | None,
    above: ArrayLike | None,
    below: ArrayLike | None,
) -> tuple[Aim, ...]:
    given = {("quantile", "quantiles"): quantiles, ("above",) * 2: above, ("below",) * 2: below}
    aims = [
        Aim(kind, float(at))
        for (kind, name), values in given.items()
        if values is not None
        for at in checked(kind, name, values).ravel()
    ]
    if aims and is_field(quantity):
        raise InputError(
            "A Field has no quantiles or probabilities, since only its sums are kept. Return the "
            "values at the points of interest as an array, or map a probability by a Field of 0 "
            "and 1."
        )
    return tuple(dict.fromkeys(aims))


def _counts(name: str, value: Sequence[int] | int) -> list[int]:
    several = isinstance(value, (list, tuple, range)) or np.ndim(value) == 1
    counts = cast(Sequence[int], value if several else [value])
    return [checks.whole(name, count, 1) for count in counts]


def _ranks(
    value: Sequence[int] | int | None, settings: Settings, levels: int
) -> dict[int, int] | None:
    """By depth. Levels that are not listed follow the nearest one that is."""
    if value is None:
        return None
    counts = _counts("ranks_per_sample", value)
    if not 1 <= len(counts) <= levels:
        raise InputError(
            f"ranks_per_sample has {len(counts)} entries for {levels} levels. Give one number, "
            "or one for each level, finest first."
        )
    return {settings.finest - place: count for place, count in enumerate(counts)}


def _path(name: str, value: object) -> Path:
    if not isinstance(value, (str, os.PathLike)) or not Path(value).name:
        raise InputError(f"{name} must be the path of a file, such as 'run.h5', not {value!r}.")
    # Resolved, so that replacing the file follows a link and a quantity may change directory.
    return Path(value).expanduser().resolve()


def _checked_metadata(metadata: Mapping[str, object] | None) -> dict[str, object] | None:
    def plain(value: os.PathLike[str]) -> object:
        return value.tolist() if hasattr(value, "tolist") else os.fspath(value)

    try:
        return None if metadata is None else json.loads(json.dumps(dict(metadata), default=plain))
    except (TypeError, ValueError):
        raise InputError(
            "metadata must be a dict of numbers, strings, paths, arrays, lists and such dicts."
        ) from None
