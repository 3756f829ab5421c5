"""Running a program apart from our own job, so that nothing of it outlives the call."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import Error
from ..parallel.launchers import of_a_job

_WATCH = """
import os, signal, sys
group = sys.stdin.read()
if group:
    os.killpg(int(group), signal.SIGKILL)
"""
"""Waits for its input to close, which happens however this process ends, even by SIGKILL."""


class SimulatorError(Error):
    """An outside program failed, ran out of time, or left no result.

    Attributes
    ----------
    folder : Path
        The sample's folder, which is kept.

    Examples
    --------
    >>> print(SimulatorError("flow ended with status 1.", Path("runs")))
    flow ended with status 1.
    Its files are kept in runs
    """

    def __init__(self, problem: str, folder: Path) -> None:
        super().__init__(problem, folder)
        self.folder = folder

    def __str__(self) -> str:
        return f"{self.args[0]}\nIts files are kept in {self.folder}"


def environment(changes: Mapping[str, str]) -> dict[str, str]:
    """Ours, without what would make an MPI program take itself for one of our ranks."""
    return {name: value for name, value in os.environ.items() if not of_a_job(name)} | dict(changes)


def run(
    command: Sequence[str], folder: Path, log: Path, timeout: float, variables: Mapping[str, str]
) -> str | None:
    """Run `command` in `folder`, and say how it failed, if it did."""
    with log.open("wb") as output, _watcher() as watcher:
        try:
            child = subprocess.Popen(
                command,
                cwd=folder,
                env={**variables, "PWD": str(folder)},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        except OSError as error:
            return f"could not be started: {error.strerror}"
        try:
            if watcher is not None and watcher.stdin is not None:
                os.write(watcher.stdin.fileno(), str(child.pid).encode())
            status = child.wait(timeout)
        except subprocess.TimeoutExpired:
            return f"was stopped at the timeout of {timeout:g} s"
        finally:
            _end(child)
    if status < 0:
        return f"was ended by signal {-status} ({signal.strsignal(-status)})"
    return f"ended with status {status}" if status else None


@contextmanager
def _watcher() -> Iterator[subprocess.Popen[bytes] | None]:
    """A small process that ends the program's group if we are killed before we can."""
    if os.name != "posix":
        yield None
        return
    with subprocess.Popen(
        [sys.executable, "-I", "-S", "-c", _WATCH],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    ) as watcher:
        try:
            yield watcher
        finally:
            watcher.kill()


def _end(child: subprocess.Popen[bytes]) -> None:
    """Kill the program's process group, and descendants that left it, as mpirun's ranks do."""
    import psutil

    descendants = []
    if child.poll() is None:
        with suppress(psutil.Error):
            descendants = psutil.Process(child.pid).children(recursive=True)
    if os.name == "posix":
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(child.pid, signal.SIGKILL)
    child.kill()
    for process in descendants:
        with suppress(psutil.Error):
            process.kill()
    child.wait()


def last_lines(log: Path, count: int = 8) -> str:
    """The end of a program's output, indented, to follow a sentence."""
    with suppress(OSError), log.open("rb") as file:
        file.seek(max(0, log.stat().st_size - 2000))
        lines = [line for line in file.read().decode(errors="replace").splitlines() if line.strip()]
        if lines:
            return f" {log.name} ends with:" + "".join(f"\n    {line}" for line in lines[-count:])
    return ""
