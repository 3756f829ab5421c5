"""Where compiled kernels are kept, and how `njit(cache=True)` in this package comes to use it.

Numba's own cache fails where nothing can be written, and lets all ranks compile and write at
once. `install` gives the package's kernels the cache of `kernel_cache` instead. Other packages'
kernels are left alone, and Numba is still loaded only when a kernel is needed.
"""

from __future__ import annotations

import functools
import hashlib
import importlib.machinery
import os
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from types import ModuleType

from .launchers import detect

_PACKAGE = __name__.partition(".")[0]
_DISPATCHER = "numba.core.dispatcher"

_SILENCE = 10.0
"""Seconds after which another wait for a kernel is announced."""

_announced: list[float] = []


def announce_compiling() -> None:
    """Say on standard error why the run pauses, unless `SPDESAMPLER_QUIET` is set."""
    now, launch = time.monotonic(), detect()
    if os.environ.get("SPDESAMPLER_QUIET", "0") not in ("", "0") or (launch and launch.rank):
        return
    if not _announced or now - _announced[-1] >= _SILENCE:
        first = "compiling kernels for this machine, which takes some seconds on first use"
        text = "compiling more kernels" if _announced else first
        _announced.append(now)
        if sys.stderr is not None:
            with suppress(OSError, ValueError):
                print(f"{_PACKAGE}: {text}", file=sys.stderr, flush=True)


def cache_folder() -> Path:
    """The user's folder for downloads and for files that can be made again."""
    if folder := os.environ.get("SPDESAMPLER_CACHE"):
        return Path(os.path.expanduser(folder))
    return Path(os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or "~/.cache"), _PACKAGE)


def kernel_folders(source: Path) -> Iterator[Path]:
    """The places for the kernels of the modules in the folder `source`, best first."""
    # Several installations may share a cache.
    name = f"{source.name}-{hashlib.sha256(os.fsencode(source)).hexdigest()[:12]}"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, _PACKAGE, name)
    yield source / "__pycache__"
    if not str(cache_folder()).startswith("~"):  # a container's user may have no home
        yield cache_folder() / "kernels" / name
    if private := _private_temporary_folder():
        yield private / name


def _private_temporary_folder() -> Path | None:
    """Kernels are code, so a folder in which another user could have put some will not do."""
    with suppress(OSError):
        user = os.getuid() if hasattr(os, "getuid") else None
        folder = Path(tempfile.gettempdir(), f"{_PACKAGE}-kernels-{user or 0}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if user is None or (status.st_uid == user and not status.st_mode & 0o077):
            return folder
    return None


@functools.cache
def is_writable(folder: Path) -> bool:
    """Whether files can be made in `folder`, which is created if need be."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # On Windows, tempfile tries for ever in a folder that its user may not write to.
        trial = folder / f".{os.urandom(8).hex()}.trial"
        trial.touch(exist_ok=False)
        trial.unlink()
    except OSError:
        return False
    return True


def install() -> None:
    """Take over the caching of this package's kernels, now or as soon as Numba is imported."""
    if _DISPATCHER in sys.modules:
        _redirect(sys.modules[_DISPATCHER])
    else:
        sys.meta_path.insert(0, _AfterImport())


class _AfterImport:
    """A finder that finds nothing new, but calls `_redirect` once Numba's dispatcher has loaded."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        spec = importlib.machinery.PathFinder.find_spec(name, path) if name == _DISPATCHER else None
        if spec is None or not isinstance(spec.loader, importlib.machinery.SourceFileLoader):
            return None
        spec.loader = _Loader(name, spec.loader.path)
        return spec


class _Loader(importlib.machinery.SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _redirect(module)


def _redirect(module: ModuleType) -> None:
    kind = getattr(module, "Dispatcher", None)
    if kind is None or not hasattr(kind, "enable_caching"):
        return
    original = kind.enable_caching

    @functools.wraps(original)
    def enable_caching(dispatcher: object) -> None:
        home = getattr(getattr(dispatcher, "py_func", None), "__module__", None) or ""
        if home.partition(".")[0] != _PACKAGE:
            original(dispatcher)
            return
        try:
            from .kernel_cache import attach

            attach(dispatcher)
        except Exception:
            # Numba's internals have changed. Its own cache serves, or else none.
            with suppress(RuntimeError, OSError):
                original(dispatcher)

    kind.enable_caching = enable_caching
