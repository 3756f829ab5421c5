"""Journals: each group's finished samples, on disk at once and with no help from other ranks."""

from __future__ import annotations

import math
import os
import struct
import time
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ...errors import ResourceError
from ...formats.atomic import Draft
from ..statistics import Sums
from .samples import COLUMNS, Batch, Term

_MAGIC, _FIRST_MAGIC = b"SPDEJRN2", b"SPDEJRN1"
"""Version 1 had no gaps but 0 and 1, so its records read as they are."""
_FRAME = struct.Struct("<8sQI")
"""Format and version, length of the record, its CRC-32."""
_SYNC_SECONDS = 2.0


class Journal:
    """Collects this rank's batches of one round, and writes them to `folder` if there is one.

    Rows are appended. A field's sums are as large as the mesh, so they are pooled instead, and
    their file is replaced after every few seconds of work.
    """

    def __init__(self, folder: Path | None, run: str) -> None:
        self._stem = None if folder is None else str(folder / f"{run}-{uuid.uuid4().hex[:12]}")
        self._file: BinaryIO | None = None
        self._rows: list[Batch] = []
        self._fields: dict[Term, Batch] = {}
        self._unsaved: set[Term] = set()
        self._synced = time.monotonic()

    @property
    def batches(self) -> list[Batch]:
        return [*self._rows, *self._fields.values()]

    def add(self, batch: Batch) -> None:
        if batch.sums is None:
            self._rows.append(batch)
            self._append(batch)
        else:
            before = self._fields.get(batch.term)
            self._fields[batch.term] = batch if before is None else before.joined(batch)
            self._unsaved.add(batch.term)
        if time.monotonic() - self._synced > _SYNC_SECONDS:
            self.flush()

    def _append(self, batch: Batch) -> None:
        if self._stem is None:
            return
        path = Path(self._stem + ".log")
        with writing(path):
            self._file = self._file or path.open("ab", buffering=0)
            data = _encode(batch)
            while data:
                data = data[self._file.write(data) :]

    def flush(self) -> None:
        """Make everything so far outlast a crash of the machine."""
        if self._stem is None:
            return
        if self._file is not None:
            file, self._file = self._file, None
            with writing(Path(file.name)), file:
                os.fsync(file.fileno())
        while self._unsaved:
            term = self._unsaved.pop()
            path = Path(f"{self._stem}-{term.depth}-{term.gap:d}.log")
            replace(path, _encode(self._fields[term]), path.with_suffix(".new"))
        self._synced = time.monotonic()


def read_journals(folder: Path) -> Iterator[tuple[str, Batch]]:
    """Every whole record, with its run's name. A kill may have cut a journal's last one short."""
    for path in sorted(folder.glob("*.log")):
        try:
            data = memoryview(path.read_bytes())
        except FileNotFoundError:
            continue
        while len(data) >= _FRAME.size:
            magic, size, checksum = _FRAME.unpack(data[: _FRAME.size])
            record, data = data[_FRAME.size :][:size], data[_FRAME.size :][size:]
            whole = len(record) == size and zlib.crc32(record) == checksum
            if magic not in (_MAGIC, _FIRST_MAGIC) or not whole:
                break
            yield path.name.partition("-")[0], _decode(np.frombuffer(record, "<f8"))


def _encode(batch: Batch) -> bytes:
    shape = batch.fine.shape
    depth, gap, probe = batch.term
    arrays = [
        [depth, -gap if probe else gap, len(shape), *shape],
        *(getattr(batch, c) for c in COLUMNS),
    ]
    if batch.sums is not None:
        arrays += [batch.sums.packed()]
    record = b"".join(np.asarray(array, "<f8").tobytes() for array in arrays)
    return _FRAME.pack(_MAGIC, len(record), zlib.crc32(record)) + record


def _decode(numbers: np.ndarray) -> Batch:
    depth, gap, dimensions = map(int, numbers[:3])
    shape = tuple(map(int, numbers[3 : 3 + dimensions]))
    count, size = shape[0], math.prod(shape)
    index, fine, coarse, seconds, warm, maps = np.split(
        numbers[3 + dimensions :], np.cumsum([count, size, size, count, count])
    )
    # A posterior's field has a weight in each row, and twice the sums.
    sums = Sums.unpacked(count, maps.reshape(2 * dimensions, 3, -1)) if maps.size else None
    term, rows = Term(depth, abs(gap), gap < 0), index.astype(np.int64)
    return Batch(term, rows, fine.reshape(shape), coarse.reshape(shape), seconds, warm > 0, sums)


def replace(path: Path, data: bytes | memoryview, scratch: Path) -> None:
    """Give `path` new content, such that at every moment it holds all of the old or the new.

    The content is first written to `scratch`, in the journals' folder, where the next run
    clears away what a kill has left.
    """
    with writing(path):
        draft = Draft(path, overwrite=True)
        draft.path = scratch
        with draft:
            scratch.write_bytes(data)
    # Not every file system can sync a folder.
    with suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ResourceError(
            f"Cannot write {path}: {error.strerror or error}. The samples saved so far are "
            "intact. The output needs free space, in a folder that all ranks can write to; "
            "then the same command resumes."
        ) from error
