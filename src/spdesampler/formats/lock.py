"""One writer for a folder, among processes on any nodes that share it.

`flock` cannot decide this: many cluster file systems keep it local to a node, or lack it. So a
process first makes a claim, an empty file with a name of its own, and then looks for other claims.
Of two processes, the later one is sure to see the earlier one's. The process that sees none fills
its claim in, and from then on touches it every few seconds to show that it lives.
"""

from __future__ import annotations

import errno
import json
import os
import platform
import random
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError

VERSION = 1
_BEAT = 2.0
"""Seconds between an owner's signs of life."""
_SILENCE = 60.0
"""Seconds without a sign of life after which an owner on another node counts as dead."""
_PREFIX = "lock"


class LockedError(InputError):
    """Another job has the folder."""


class FolderLock:
    """The right to write in `folder`, from construction until `release`.

    A dead owner's lock is taken over: at once on the owner's node, and from another node after a
    minute in which the owner gave no sign of life. Names that start with "lock" are reserved.

    Parameters
    ----------
    folder : Path
        It is made if need be.
    subject : str
        What the folder stands for, in messages.
    notify : callable, optional
        Gets one message if there is a long wait for a silent owner.

    Raises
    ------
    LockedError
        If a job that is still running has the folder.
    OSError
        If the folder cannot be written.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as name, FolderLock(Path(name), "run.h5") as lock:
    ...     lock.check()
    """

    def __init__(
        self, folder: Path, subject: str, notify: Callable[[str], object] | None = None
    ) -> None:
        self._folder, self._subject = folder, subject
        self._released = threading.Event()
        self._descriptor: int | None = None
        self._path = folder / f"{_PREFIX}.{uuid.uuid4().hex}"
        try:
            self._acquire(notify)
        except BaseException:
            self._withdraw()
            raise
        self._heart = threading.Thread(target=self._beat, name="spdesampler lock", daemon=True)
        self._heart.start()

    def check(self) -> None:
        """Raise `LockedError` if the lock was taken over. Call this before each write."""
        try:
            # Unlike stat, open makes NFS ask its server.
            os.close(os.open(self._path, os.O_RDONLY))
        except FileNotFoundError:
            raise LockedError(
                f"This job has lost its lock on {self._subject}: {self._folder} was removed, or "
                "another job took over while this one stood still. It stops, so that only one "
                "job writes."
            ) from None

    def release(self) -> None:
        """Give the folder up. It stays, even if it is empty."""
        self._released.set()
        self._heart.join()
        self._withdraw()

    def __enter__(self) -> FolderLock:
        return self

    def __exit__(self, *details: object) -> None:
        self.release()

    def _acquire(self, notify: Callable[[str], object] | None) -> None:
        first_seen: dict[Path, tuple[float, float]] = {}
        while True:
            descriptor = self._claim()
            # The file server's clock, since those of the nodes may differ.
            now = os.fstat(descriptor).st_mtime
            rivals = [claim for claim in _claims(self._folder) if claim.path != self._path]
            undecided = False
            for rival in rivals:
                stamp, since = first_seen.setdefault(rival.path, (rival.stamp, time.monotonic()))
                watched = time.monotonic() - since
                if rival.alive or (rival.alive is None and rival.owner and rival.stamp != stamp):
                    raise LockedError(
                        f"{self._subject} belongs to a job that is still running (process "
                        f"{rival.owner}). Wait for it, stop it, or choose another output."
                    )
                # A claim without an owner is that of another contender, unless it stays so.
                silence = max(now - rival.stamp, watched if rival.stamp == stamp else 0)
                if rival.alive is False or silence > _SILENCE:
                    with suppress(FileNotFoundError):
                        rival.path.unlink()
                    continue
                undecided = True
                if notify and rival.owner and watched > 2 * _BEAT:
                    notify(
                        f"{self._subject} was in use by process {rival.owner}, which has gone "
                        f"silent. Waiting up to {_SILENCE - silence:.0f} s to see if it ended."
                    )
                    notify = None
            if not undecided:
                _flock(descriptor, exclusive=True)
                os.write(descriptor, json.dumps(_identity()).encode())
                os.fsync(descriptor)
                return
            self._withdraw()
            time.sleep(random.SystemRandom().uniform(0.02, 0.25) * _BEAT)

    def _claim(self) -> int:
        while True:
            self._path = self._path.with_suffix(f".{uuid.uuid4().hex}")
            self._folder.mkdir(parents=True, exist_ok=True)
            with suppress(FileNotFoundError):  # a job that was just ending removed the folder
                self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
                return self._descriptor

    def _withdraw(self) -> None:
        if self._descriptor is not None:
            descriptor, self._descriptor = self._descriptor, None
            with suppress(OSError):
                os.close(descriptor)
            with suppress(OSError):
                self._path.unlink()

    def _beat(self) -> None:
        while not self._released.wait(_BEAT):
            with suppress(OSError):
                os.utime(self._path)


class _Claim(NamedTuple):
    path: Path
    owner: str
    """Such as "4711 on node12". Empty until the claim is filled in."""
    stamp: float
    """The time of the last sign of life."""
    alive: bool | None
    """None if only time can tell."""


def _claims(folder: Path) -> list[_Claim]:
    files = list(folder.iterdir())
    # A solver that holds the interpreter stops the owner's beat, but not its other ranks' writes.
    written = 0.0
    for path in files:
        if not path.name.startswith(_PREFIX):
            with suppress(OSError):
                written = max(written, path.stat().st_mtime)
    claims = []
    for path in files:
        if path.name.startswith(_PREFIX):
            with suppress(FileNotFoundError):
                claims.append(_read_claim(path, written))
    return claims


def _read_claim(path: Path, written: float) -> _Claim:
    with path.open("rb") as file:
        text, stamp = file.read(4096).decode(errors="replace"), os.fstat(file.fileno()).st_mtime
        if not text:
            return _Claim(path, "", stamp, None)
        held = not _flock(file.fileno(), exclusive=False)
    try:
        record = dict(json.loads(text))
    except (ValueError, TypeError):
        # Before there were versions, the file was "4711 on node12".
        process, _, host = text.strip().partition(" on ")
        record = {"process": process, "host": host}
        if host == platform.node():
            record["system"] = _system()
    process, alive = str(record.get("process")), None
    if record.get("system") == _system() and process.isdecimal():
        alive = _is_running(int(process), record.get("started"))
    if alive is None and held:
        alive = True
    return _Claim(path, f"{process} on {record.get('host')}", max(stamp, written), alive)


def _identity() -> dict[str, object]:
    import psutil

    return {
        "format_version": VERSION,
        "process": os.getpid(),
        "host": platform.node(),
        "system": _system(),
        "started": psutil.Process().create_time(),
    }


def _system() -> str:
    """The same for processes that know each other by number. Containers may share a host name."""
    parts = [platform.node()]
    with suppress(OSError):
        parts.append(Path("/proc/sys/kernel/random/boot_id").read_text().strip())
        parts.append(os.readlink("/proc/self/ns/pid"))
    return " ".join(parts)


def _is_running(number: int, started: object) -> bool | None:
    import psutil

    try:
        process = psutil.Process(number)
        if process.status() == psutil.STATUS_ZOMBIE:
            return False
        # Another start means that the number was used again, or that the clock was set.
        return True if started in (None, process.create_time()) else None
    except psutil.NoSuchProcess:
        # /proc may hide other users' processes.
        return None if psutil.pid_exists(number) else False
    except psutil.Error:
        return None


def _flock(descriptor: int, exclusive: bool) -> bool:
    """False if another process holds the file. Where this works, it protects a stalled owner."""
    try:
        import fcntl

        fcntl.flock(descriptor, (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB)
    except ImportError:
        pass
    except OSError as error:
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True
