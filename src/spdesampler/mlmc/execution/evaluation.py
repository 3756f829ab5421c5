"""From sample indices to checked values of the quantity."""

from __future__ import annotations

import math
import time
import traceback
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ...errors import Error, InputError
from ...hierarchy import Level
from ..coupling import coupled
from ..protocols import FieldSampler, Quantity
from ..quantity import Weighted, both, is_field
from ..statistics import Sums
from ..storage import Batch, Term, shape_changed
from .stopping import Interrupted, Stop

_BATCH_SECONDS = 0.2
"""Long enough to hide a batch's overhead; short enough to answer idle ranks and signals."""
_BATCH_BYTES = 16e6
_WARM_START_CELLS = 5000
"""On a level with more cells, a pair gains more from its coarse start than from a batch."""
_Row = tuple[np.ndarray, np.ndarray | None, float]
"""A sample's fine value, its coarse value if it has one, and its seconds."""


class SampleError(Error):
    """A sample failed, and the run has ended: leaving a sample out would bias the estimate.

    Attributes
    ----------
    level, index, seed : int
        ``sampler.sample(error.index, error.level)`` is the field on which it failed.

    Examples
    --------
    >>> print(SampleError("The simulator gave up.", level=1, index=5, seed=3))
    Level 1, sample 5, seed 3: The simulator gave up.
    """

    def __init__(self, problem: str, level: int, index: int, seed: int) -> None:
        super().__init__(problem, level, index, seed)
        self.level, self.index, self.seed = level, index, seed

    def __str__(self) -> str:
        return f"Level {self.level}, sample {self.index}, seed {self.seed}: {self.args[0]}"


class Evaluator:
    """Computes samples of one term on the ranks of `level.comm`.

    A `nudge` raises or lowers the fields a little, as another solver might.
    """

    def __init__(
        self,
        sampler: FieldSampler,
        quantity: Quantity,
        term: Term,
        level: Level,
        stop: Stop,
        nudge: float = 0.0,
    ) -> None:
        self.term = term
        self.level = level
        self.batch_size = 1
        """How many samples to ask for next. Ranks that share samples take one at a time."""
        self._sampler, self._quantity, self._stop = sampler, quantity, stop
        self.field = is_field(quantity)
        self._weighted = isinstance(quantity, Weighted)
        self._shape: tuple[int, ...] | None = None
        self.warm = False
        """Whether the set-up is done, so that the next samples' times are typical."""
        self._nudge = nudge
        top = level.index + level.depth
        self._levels = [level.hierarchy[top - depth] for depth in term.solved]
        starts = term.paired and term.gap == 1 and level.n_cells > _WARM_START_CELLS
        alone = level.comm.size == 1 and not self.field and not starts
        self._many = getattr(quantity, "batch", None) if alone else None

    def __call__(self, indices: Sequence[int]) -> tuple[Batch | None, SampleError | None]:
        """The samples for as many of the first `indices` as time allows, and what failed next."""
        level, stop = self.level, self._stop
        rows: list[_Row] = []
        batch, failure = None, None
        began = time.perf_counter()
        try:
            try:
                stop.interruptible = level.comm.size == 1
                if (batch := self._all_at_once(indices)) is None:
                    self._compute(indices, rows)
            finally:
                stop.interruptible = False
        except Interrupted:
            pass
        except (Exception, SystemExit) as error:
            # Compiled libraries turn an interruption into errors of their own.
            if level.comm.size > 1 or stop.reason not in ("SIGTERM", "SIGINT"):
                failure = self.error(_explain(error), indices[len(rows)])
                failure.__cause__ = error
        if batch is None:
            if not rows:
                return None, failure
            batch = self._batch(indices, rows)
        if self.warm and level.comm.size == 1:
            count = len(batch.index)
            entries = level.n_cells if self.field else batch.fine[0].size
            in_time = _BATCH_SECONDS * count / max(time.perf_counter() - began, 1e-9)
            in_memory = _BATCH_BYTES / (8 * (level.n_cells + entries * 8))
            self.batch_size = max(1, int(min(8 * count, in_time, in_memory)))
        self.warm = True
        return batch, failure

    def error(self, problem: str, index: int) -> SampleError:
        return SampleError(problem, self.level.index, int(index), self._sampler.seed)

    def _all_at_once(self, indices: Sequence[int]) -> Batch | None:
        """By the quantity's `batch`. None leaves the samples, and any error, to single calls."""
        if self._many is None:
            return None
        began, count = time.perf_counter(), len(indices)
        try:
            pairs = zip(self._fields(indices), self._levels, strict=True)
            values = [np.array(self._many(fields, level)) for fields, level in pairs]
        except Exception:
            if self._stop.reason in ("SIGTERM", "SIGINT"):
                raise
            return None
        shape = values[0].shape[1:] if self._shape is None else self._shape
        for array in values:
            real = array.dtype.kind in "biuf" and array.size
            if not real or array.shape != (count, *shape) or not np.isfinite(array).all():
                return None
        self._shape, fine = shape, values[0].astype(float)
        coarse = values[1].astype(float) if self.term.paired else np.zeros_like(fine)
        seconds, warm = (
            np.full(count, (time.perf_counter() - began) / count),
            np.full(count, self.warm),
        )
        return Batch(self.term, np.array(indices, np.int64), fine, coarse, seconds, warm)

    def _compute(self, indices: Sequence[int], rows: list[_Row]) -> None:
        level, partner = self._levels[0], self._levels[-1]
        quantity, paired, clock = self._quantity, self.term.paired, time.perf_counter
        began = clock()
        try:
            fields = self._fields(indices)
        except Exception:
            if len(indices) == 1 or self._stop.reason:
                raise
            # One at a time, to find the sample that is to blame.
            for index in indices:
                self._compute([index], rows)
            return
        last = clock()
        drawing = (last - began) / len(indices)
        for row in range(len(indices)):
            fine: np.ndarray | None
            coarse: np.ndarray | None = None
            if paired:
                values = both(quantity, fields[0][row], fields[1][row], level, partner)
                coarse = self._checked(values[1], partner)
                fine = self._checked(values[0], level)
            else:
                fine = self._checked(quantity(fields[0][row], level), level)
            if self.field:
                coarse = None if coarse is None else self._gathered(coarse, partner)
                fine = self._gathered(fine, level)
            now = clock()
            # Only the first rank of a group has a gathered field.
            rows.append((np.zeros(1) if fine is None else fine, coarse, drawing + now - last))
            last = now
            if now - began > 5 * _BATCH_SECONDS:
                break

    def _gathered(self, values: np.ndarray, level: Level) -> np.ndarray | None:
        """A map of `level` on all cells of the term's finer level, on the group's first rank."""
        if values.ndim == 2:
            rows = [self._gathered(row, level) for row in values]
            return None if rows[0] is None else np.array(rows)
        for index in reversed(range(self.level.index, level.index)):
            values = self.level.hierarchy[index].prolong(values)
        return self.level.gather(values)

    def _fields(self, indices: Sequence[int]) -> list[np.ndarray]:
        """The fields on each level that the term solves on."""
        if self.term.probe or self.term.gap > 1:
            fields = coupled(self._sampler, indices, self.level, self._levels)
        elif self.term.paired:
            fields = list(self._sampler.sample_pairs(indices, self.level))
        else:
            fields = [self._sampler.samples(indices, self.level)]
        return [f + self._nudge * (1 + np.abs(f)) for f in fields] if self._nudge else fields

    def _checked(self, value: ArrayLike, level: Level) -> np.ndarray:
        array = np.array(value)
        if array.dtype.kind not in "biuf" or not (array.size or self.field):
            raise InputError(
                f"The quantity returned {array.tolist()!r:.80}; it must return a real number or "
                "an array of them."
            )
        if not (np.isfinite(array).all() if array.ndim else math.isfinite(array)):
            raise InputError(
                f"The quantity is not finite ({array[~np.isfinite(array)][0]}) on level "
                f"{level.index}. Leaving the sample out would bias the estimate, so make the "
                "quantity finite for every field."
            )
        if self.field:
            if (shape := array.shape[self._weighted :]) != (level.size,):
                raise InputError(
                    f"A Field's function must return one value for each of this rank's "
                    f"{level.size} cells of level {level.index}, not shape {shape}."
                )
        elif self._shape is None:
            self._shape = array.shape
        elif array.shape != self._shape:
            raise InputError(shape_changed(array.shape, self._shape))
        return array

    def _batch(self, indices: Sequence[int], rows: list[_Row]) -> Batch:
        fine = np.array([row[0] for row in rows], float)
        alone = rows[0][1] is None
        coarse = np.zeros_like(fine) if alone else np.array([row[1] for row in rows], float)
        sums = None
        if self.field:
            # A rank that does not lead its group has no maps.
            weighted = fine.ndim == 3
            sums = Sums.weighted([fine, coarse][: 2 - alone]) if weighted else Sums.of(fine, coarse)
            fine, coarse = fine.mean(axis=-1), coarse.mean(axis=-1)
        seconds = np.array([row[2] for row in rows]) * self.level.comm.size
        index = np.array(indices[: len(rows)], np.int64)
        return Batch(self.term, index, fine, coarse, seconds, np.full(len(rows), self.warm), sums)


def _explain(error: BaseException) -> str:
    if isinstance(error, Error):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)
    package = __file__.rpartition("mlmc")[0] + "mlmc"
    outside = [frame for frame in frames if not frame.filename.startswith(package)]
    # The outermost frame is the user's own; the innermost is where it went wrong.
    places = dict.fromkeys(f"{f.filename}, line {f.lineno}" for f in outside[:1] + outside[-1:])
    where = f" ({'; raised in '.join(places)})" if places else ""
    return f"{type(error).__name__}: {error}{where}"
