"""The estimators that users call."""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..errors import InputError
from ..parallel import together
from .diagnosis import summarize
from .execution import Driver, Request, Stop
from .quantity import Quantity, Weighted, checked_quantity
from .result import Result
from .storage import Settings, read_run


def estimate(
    sampler: Any,
    quantity: Quantity,
    *,
    rtol: float | None = None,
    mse: float | None = None,
    samples: Sequence[int] | int | None = None,
    output: str | os.PathLike[str] | None = None,
    ranks_per_sample: Sequence[int] | int | None = None,
    max_levels: int | None = None,
    max_seconds: float | None = None,
    pilot: int | None = None,
    select_levels: bool = True,
    confidence: float = 0.95,
    progress: bool = False,
    metadata: dict[str, Any] | None = None,
) -> Result:
    """The expectation of `quantity(theta, level)`, by multilevel Monte Carlo. Collective.

    Give exactly one of `rtol`, `mse` and `samples`.

    Args:
        quantity: returns a number or an array, or is a `Field`.
        rtol: the root mean square error, relative to the mean.
        mse: the mean square error. Half of it goes to sampling and half to bias.
        samples: counts for the finest `len(samples)` levels, finest first.
        output: an HDF5 run file, which is written as the run goes and resumed if it exists.
        ranks_per_sample: one number, or one for each level. By default, from size and memory.
        max_levels: refine while the bias demands it, until the hierarchy has this many levels.
        max_seconds: stop after this wall time, with the estimate so far.
        pilot: the first samples of each level. By default 8 to 100, the more the cheaper.
        select_levels: with a tolerance, drop the coarsest levels if they do not pay.
        confidence: the probability of the result's interval.
        progress: show progress on standard error.
        metadata: anything that JSON can hold, kept in the result and the run file.
    """
    hierarchy = _hierarchy_of(sampler)
    levels = list(hierarchy)
    if isinstance(sampler, _OneLevel):
        sampler, levels = sampler.sampler, [sampler.level]
    with together(hierarchy.comm):
        checked_quantity("quantity", quantity)
        settings = _settings(levels, rtol, mse, samples, max_levels, pilot, select_levels)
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


def monte_carlo(sampler: Any, quantity: Quantity, *, level: Any = 0, **options: Any) -> Result:
    """Plain Monte Carlo on one level, with the options of `estimate`. Collective.

    `samples` is one count. A tolerance gives the same standard error as it does in `estimate`.
    """
    if options.get("max_levels") is not None:
        raise InputError("Plain Monte Carlo stays on one level; use estimate for max_levels.")
    return estimate(_OneLevel(sampler, _hierarchy_of(sampler)[level]), quantity, **options)


def posterior(
    sampler: Any, quantity: Quantity, *, observable: Quantity, data: Any, noise: Any, **options: Any
) -> Result:
    """The expectation of `quantity` given `data = observable(theta, level) + error`. Collective.

    This is the multilevel ratio estimator of Scheichl, Stuart and Teckentrup (2017). The errors
    are Gaussian: `noise` is their standard deviation, one for each datum, or their covariance
    matrix. The other options are those of `estimate`.
    """
    with together(_hierarchy_of(sampler).comm):
        weighted = Weighted(quantity, observable, data, noise)
    return estimate(sampler, weighted, **options)


def load(path: str | os.PathLike[str]) -> Result:
    """The result in a run file, whether its run has finished, was killed or is still going."""
    return summarize(read_run(_path("path", path)))


class _OneLevel(NamedTuple):
    """A sampler of which `estimate` is to use only one level."""

    sampler: Any
    level: Any


def _hierarchy_of(sampler: Any) -> Any:
    if isinstance(sampler, _OneLevel):
        sampler = sampler.sampler
    if not hasattr(sampler, "sample_pairs") or not hasattr(sampler, "hierarchy"):
        raise InputError(f"The first argument must be a Sampler, not {type(sampler).__name__}.")
    return sampler.hierarchy


def _settings(
    given: list[Any], rtol: Any, mse: Any, samples: Any, max_levels: Any, pilot: Any, select: Any
) -> Settings:
    if sum(target is not None for target in (rtol, mse, samples)) != 1:
        raise InputError(
            "Give exactly one of rtol (a relative error, such as 0.01), mse (a mean square "
            "error) and samples (a count for each level, finest first)."
        )
    finest = given[0].depth
    levels = limit = len(given)
    if samples is not None:
        samples = _counts("samples", samples)
        if not 1 <= len(samples) <= levels:
            raise InputError(
                f"samples has {len(samples)} counts, but there can be 1 to {levels}: one for "
                "each level to use, finest first."
            )
        if max_levels is not None:
            raise InputError("samples fixes the levels, so max_levels needs rtol or mse instead.")
        levels = limit = len(samples)
    elif max_levels is not None:
        limit = checks.whole("max_levels", max_levels, levels)
    return Settings(
        rtol=None if rtol is None else checks.positive_number("rtol", rtol),
        mse=None if mse is None else checks.positive_number("mse", mse),
        samples=samples,
        pilot=None if pilot is None else checks.whole("pilot", pilot, 2),
        select_levels=bool(select) and samples is None,
        finest=finest,
        coarsest=finest - levels + 1,
        limit=finest + limit - levels,
    )


def _counts(name: str, value: Any) -> list[int]:
    several = isinstance(value, (list, tuple, range)) or np.ndim(value) == 1
    return [checks.whole(name, count, 1) for count in (value if several else [value])]


def _ranks(value: Any, settings: Settings, levels: int) -> dict[int, int] | None:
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


def _path(name: str, value: Any) -> Path:
    if not isinstance(value, (str, os.PathLike)) or not Path(value).name:
        raise InputError(f"{name} must be the path of a file, such as 'run.h5', not {value!r}.")
    # Resolved, so that replacing the file follows a link and a quantity may change directory.
    return Path(value).expanduser().resolve()


def _checked_metadata(metadata: Any) -> dict[str, Any] | None:
    def plain(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else os.fspath(value)

    try:
        return None if metadata is None else json.loads(json.dumps(dict(metadata), default=plain))
    except (TypeError, ValueError):
        raise InputError(
            "metadata must be a dict of numbers, strings, paths, arrays, lists and such dicts."
        ) from None
