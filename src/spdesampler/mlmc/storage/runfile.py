"""The run file: one HDF5 file that is only ever replaced whole, and a folder while it runs."""

from __future__ import annotations

import dataclasses
import io
import json
import platform
import sys
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING

from ..._version import __version__
from ...errors import InputError
from ...formats.atomic import RUN_FORMAT, journal_folder
from ...formats.lock import FolderLock
from ..statistics import Sums
from .journal import read_journals, replace, writing
from .run import Aim, Plan, Run, Settings
from .samples import COLUMNS, Batch, Term

if TYPE_CHECKING:
    import h5py

VERSION = 3
"""Version 2 added gaps above 1, probes and the plan's survey; version 3 the aims, what was asked,
and the sums of a posterior's field. Their defaults read the earlier versions."""
_PLAIN = ("kind", "seed", "dimension", "confidence", "seconds", "stopped", "name", "surrogates")


class RunFile:
    """The right to write a run file, held by rank 0 from construction to `close`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.folder = journal_folder(path)
        if path.is_dir():
            raise InputError(f"The output {path} is a folder. Name a file, such as run.h5.")
        with writing(path):
            self._lock = FolderLock(self.folder, str(path), partial(print, file=sys.stderr))

    def read(self) -> Run | None:
        """The run so far. An empty file, as `mktemp` leaves one, is no run."""
        return read_run(self.path) if self.path.exists() and self.path.stat().st_size else None

    def save(self, run: Run) -> None:
        """Write `run`, which must hold all that the journals do, and remove the journals."""
        self._lock.check()
        replace(self.path, _encode(run), self.folder / "run.new")
        for pattern in ("*.log", "*.new"):
            for journal in self.folder.glob(pattern):
                journal.unlink(missing_ok=True)

    def close(self) -> None:
        self._lock.release()
        # The folder stays if it has journals that could not be folded in.
        with suppress(OSError):
            self.folder.rmdir()


def read_run(path: Path) -> Run:
    """The run in a file and its journals. It takes no lock and writes nothing."""
    import h5py

    # Journals first: those that a running job removes meanwhile are in the file by then.
    journals = list(read_journals(journal_folder(path)))
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the run file {path}: {error.strerror}.") from None
    try:
        with h5py.File(io.BytesIO(data), "r") as file:
            if file.attrs["format"] != RUN_FORMAT:
                raise ValueError
            if file.attrs["format_version"] > VERSION:
                raise InputError(
                    f"{path} has format version {file.attrs['format_version']}, but this "
                    f"spdesampler ({__version__}) reads only up to {VERSION}. Upgrade it."
                )
            run = _decode(file)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError):
        raise InputError(
            f"{path} is not a run file of spdesampler, or is damaged. It was left as it is; "
            "choose another file."
        ) from None
    for name, batch in journals:
        if name == run.name:
            run.tables.add(batch)
    return run


def _encode(run: Run) -> memoryview:
    """The file's bytes. They are made in memory, since HDF5 does not recover from a full disk."""
    import h5py

    plan = {
        **vars(run.plan),
        "counts": [[*term, count] for term, count in run.plan.counts.items()],
        "costs": run.plan.costs and list(run.plan.costs.items()),
    }
    records = {
        "run": {name: getattr(run, name) for name in _PLAIN},
        "settings": dataclasses.asdict(run.settings),
        "plan": plan,
        "fingerprints": run.fingerprints,
        "metadata": run.metadata,
        "asked": run.asked,
        "versions": _versions(),
    }
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        file.attrs.update(format=RUN_FORMAT, format_version=VERSION)
        file.attrs.update({name: json.dumps(record) for name, record in records.items()})
        for depth, cells in run.cells.items():
            level = file.create_group(f"levels/{depth}")
            level.attrs.update(cells=cells, ranks_per_sample=run.ranks.get(depth, 1))
            for name in ("volumes", "parents"):
                if depth in getattr(run, name):
                    level[name] = getattr(run, name)[depth]
        for term, table in run.tables.items():
            if not table.held.any():
                continue
            group = file.create_group(f"levels/{term.depth}/{_group_name(term)}")
            rows = table.rows()
            for column in COLUMNS:
                group.create_dataset(column, data=getattr(rows, column), fletcher32=True)
            for name in ("settled", "pending"):
                if sums := getattr(table, name):
                    group.create_dataset(name, data=sums.packed(), fletcher32=True)
                    group[name].attrs["count"] = sums.count
    return buffer.getbuffer()


def _group_name(term: Term) -> str:
    kind = "probes" if term.probe else "pairs" if term.paired else "alone"
    return kind if term.gap < 2 else f"{kind}-{term.gap}"


def _term(depth: int, group_name: str) -> Term:
    kind, _, gap = group_name.partition("-")
    return Term(depth, int(gap or kind != "alone"), kind == "probes")


def _decode(file: h5py.File) -> Run:
    names = ("run", "settings", "plan", "fingerprints", "metadata")
    records = {name: json.loads(file.attrs[name]) for name in names}
    plan = records["plan"]
    plan["counts"] = {Term(d, int(gap), *probe): n for d, gap, *probe, n in plan["counts"]}
    plan["costs"] = plan["costs"] and dict(plan["costs"])
    aims = tuple(Aim(*aim) for aim in records["settings"].pop("aims", ()))
    run = Run(
        **records["run"],
        fingerprints=records["fingerprints"],
        settings=Settings(**records["settings"], aims=aims),
        metadata=records["metadata"],
        plan=Plan(**plan),
        cells={},
        asked=json.loads(file.attrs.get("asked", "{}")),
    )
    for key, level in file["levels"].items():
        depth = int(key)
        run.cells[depth] = int(level.attrs["cells"])
        run.ranks[depth] = int(level.attrs["ranks_per_sample"])
        for name in ("volumes", "parents"):
            if name in level:
                getattr(run, name)[depth] = level[name][()]
        for kind in (name for name in level if name.startswith(("pairs", "alone", "probes"))):
            term, group = _term(depth, kind), level[kind]
            run.tables.add(Batch(term, **{column: group[column][()] for column in COLUMNS}))
            for name in {"settled", "pending"} & set(group):
                sums = Sums.unpacked(int(group[name].attrs["count"]), group[name][()])
                setattr(run.tables[term], name, sums)
    return run


@cache
def _versions() -> dict[str, str]:
    from importlib import metadata

    versions = {"spdesampler": __version__, "python": platform.python_version()}
    for name in ("numpy", "scipy", "randomgen", "numba", "h5py", "mpi4py", "petsc4py", "mfem"):
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions
