"""A level's cells and values as rank 0 writes them: in order, and a block at a time."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import IO, TYPE_CHECKING, TypeVar, cast

import numpy as np

from ..errors import InputError, ResourceError
from ..formats.atomic import Draft
from ..mesh.submesh import HEXAHEDRON, QUADRILATERAL, TETRAHEDRON, TRIANGLE, WEDGE
from ..parallel import large, together

if TYPE_CHECKING:
    from ..hierarchy import Level

BLOCK = 2**18
"""The cells that rank 0 holds at once."""


class Source:
    """The cells that are written for `level`: its own, or those that its agglomerates are made of.

    All methods are collective.
    """

    def __init__(self, level: Level) -> None:
        self.comm = level.comm
        self.level, self._owner = level.drawable()
        self.count = self.level.n_cells

    def blocks(
        self, values: np.ndarray, multiple: int = 1
    ) -> Iterator[tuple[int, np.ndarray | None]]:
        """Rows of `level` on the written cells: (start, block on rank 0 and None elsewhere)."""
        return self._blocks(values if self._owner is None else values[self._owner], multiple)

    def _blocks(
        self, rows: np.ndarray, multiple: int = 1
    ) -> Iterator[tuple[int, np.ndarray | None]]:
        step = max(1, BLOCK // multiple) * multiple
        for start in range(0, self.count, step):
            stop = min(start + step, self.count)
            if self.comm.size == 1:
                yield start, rows[start:stop]
                continue
            positions = self.level.positions
            mine = slice(*np.searchsorted(positions, [start, stop]))
            pieces, block = large(self.comm).gather((positions[mine] - start, rows[mine])), None
            if self.comm.rank == 0:
                block = np.empty((stop - start, *rows.shape[1:]), rows.dtype)
                for places, piece in pieces:
                    block[places] = piece
            yield start, block

    @cached_property
    def _outline(self) -> tuple[np.ndarray, np.ndarray, list[int], dict[int, int]]:
        vertices, cells, kinds, _ = self.level.outline()
        kind_counts = np.bincount(kinds, minlength=WEDGE + 1)
        sizes, counts = zip(*self.comm.allgather((len(vertices), kind_counts)), strict=True)
        # Each row has the cell's kind, and then its vertices among those of all ranks.
        rows = np.full((len(cells), 9), -1)
        rows[:, 0] = kinds
        rows[:, 1 : 1 + cells.shape[1]] = np.where(
            cells < 0, -1, cells + sum(sizes[: self.comm.rank])
        )
        total = {kind: int(n) for kind, n in enumerate(sum(counts)) if n}  # type: ignore[arg-type]
        return vertices, rows, list(sizes), total

    @property
    def n_vertices(self) -> int:
        """Vertices on the border between ranks count once for each."""
        return sum(self._outline[2])

    @property
    def kinds(self) -> dict[int, int]:
        """The number of cells of each kind."""
        return self._outline[3]

    @property
    def n_corners(self) -> int:
        return sum(CORNERS[kind] * count for kind, count in self.kinds.items())

    def vertices(self) -> Iterator[np.ndarray | None]:
        """Each rank's vertices in turn, with three coordinates: a 2D mesh is in its own plane."""
        mine, plane = self._outline[0], self.level.hierarchy.mesh.plane
        mine = plane.lift(mine) if plane else np.pad(mine, ((0, 0), (0, 3 - mine.shape[1])))
        for rank in range(self.comm.size):
            pieces = large(self.comm).gather(mine if rank == self.comm.rank else None)
            yield pieces and pieces[rank]

    def cells(self) -> Iterator[np.ndarray | None]:
        """Blocks of rows: the kind, and eight vertices filled up with −1."""
        return (block for _, block in self._blocks(self._outline[1]))


_T = TypeVar("_T")

CORNERS = {TRIANGLE: 3, QUADRILATERAL: 4, TETRAHEDRON: 4, HEXAHEDRON: 8, WEDGE: 6}


class Writer:
    """One output format. All ranks call its methods, and rank 0 does the writing."""

    def __init__(self, source: Source, path: Path, overwrite: bool, metadata: str) -> None:
        self.source, self.path, self.metadata = source, path, metadata
        self.names: list[str] = []
        self._overwrite = overwrite
        self._drafts: list[Draft] = []
        self._files: list[IO[bytes]] = []

    def default_name(self, index: int) -> str:
        return f"field_{index}"

    def check_name(self, name: str) -> None:
        if not name.strip() or not name.isprintable():
            raise InputError(f"The name {name!r} must be one line of printable text.")

    def begin(self) -> None:
        raise NotImplementedError

    def add(self, name: str, values: np.ndarray) -> None:
        raise NotImplementedError

    def end(self, single: bool) -> None:
        """Finish. `single` tells one field from a collection that has only one."""

    def root(self, action: Callable[..., _T], *arguments: object) -> _T:
        """Call `action` on rank 0, and raise its failure on all ranks. The others get None."""
        with together(self.source.comm):
            try:
                return cast("_T", None) if self.source.comm.rank else action(*arguments)
            except (FileNotFoundError, NotADirectoryError, PermissionError) as error:
                raise InputError(
                    f"Cannot write {self.path}: {error.strerror}. "
                    "Choose a folder that exists and that you may write to."
                ) from None
            except OSError as error:
                raise ResourceError(
                    f"Cannot write {self.path}: {error.strerror or error}. "
                    "Free some space, or choose another place."
                ) from None

    def create(self, path: Path) -> IO[bytes]:
        """On rank 0, a file that appears at `path` once all is written."""
        self._drafts.append(Draft(path, self._overwrite))
        self._files.append(self._drafts[-1].path.open("xb+"))
        return self._files[-1]

    def publish(self) -> None:
        for file in self._files:
            file.close()
        for draft in self._drafts:
            draft.publish()

    def discard(self) -> None:
        for file in self._files:
            with contextlib.suppress(OSError):
                file.close()
        for draft in self._drafts:
            draft.discard()
