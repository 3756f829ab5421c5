"""A cache for one Numba kernel: read from several folders, and written by one process at a time.

It rests on Numba's internals. Whatever goes wrong here costs a compilation and nothing more.
"""

from __future__ import annotations

import functools
import hashlib
import os
import pickle
import platform
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import FunctionType

from numba.core import caching
from numba.core.base import BaseContext
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

from .._version import __version__
from .kernels import announce_compiling, is_writable, kernel_folders

_LONGEST_TURN = 120.0
"""Seconds after which a process that is compiling a kernel counts as dead."""


def attach(dispatcher: object) -> None:
    """Give a Numba dispatcher a `SharedCache`."""
    members = vars(dispatcher)
    if not isinstance(members["_cache"], caching.NullCache):
        raise TypeError("This dispatcher keeps its cache in another way.")
    cache = SharedCache(members["py_func"])
    compile_kernel = dispatcher.compile  # type: ignore[attr-defined]

    def compile_in_turn(signature: object) -> object:
        with global_compiler_lock:
            try:
                return compile_kernel(signature)
            finally:
                cache.end_turn()

    members.update(_cache=cache, compile=compile_in_turn)


class SharedCache(caching.NullCache):
    """Of the processes that miss a kernel, one compiles it, and the others wait and load it."""

    def __init__(self, function: FunctionType) -> None:
        self._function = function
        self._source = Path(function.__code__.co_filename).absolute()
        self._stamp = _stamp(self._source)
        self._turn: Path | None = None

    @property
    def cache_path(self) -> str | None:
        return next(map(str, filter(is_writable, kernel_folders(self._source.parent))), None)

    def load_overload(self, sig: object, target_context: object) -> object:
        for folder in kernel_folders(self._source.parent):
            if (kernel := self._load(folder, sig, target_context)) is not None:
                return kernel
            if is_writable(folder):
                if self._turn is not None:  # a recursive kernel
                    return None
                announce_compiling()
                name = f"{self._source.stem}.{self._function.__name__}.turn"
                return self._load_or_take_turn(
                    folder / name, functools.partial(self._load, folder, sig, target_context)
                )
        announce_compiling()
        return None

    def save_overload(self, sig: object, cres: object) -> None:
        if self._turn is not None:
            with suppress(Exception):
                cache = self._in(self._turn.parent)
                try:
                    cache.save_overload(sig, cres)
                except Exception:
                    cache.flush()  # the index may be damaged, or name a file that is not there
                    cache.save_overload(sig, cres)

    def end_turn(self) -> None:
        if self._turn is not None:
            with suppress(OSError):
                self._turn.unlink()
            self._turn = None

    def _load_or_take_turn(self, turn: Path, load: Callable[[], object]) -> object:
        began = time.monotonic()
        while (waited := time.monotonic() - began) < 2 * _LONGEST_TURN:
            try:
                with turn.open("x") as file:
                    self._turn = turn
                    file.write(f"{os.getpid()} {platform.node()}")
            except FileExistsError:
                time.sleep(min(0.05 + waited / 10, 1))
                if _is_abandoned(turn):
                    with suppress(OSError):
                        turn.unlink()
                if not turn.exists() and (kernel := load()) is not None:
                    return kernel
            except OSError:
                return None
            else:
                return load()  # another process may have finished just now
        return None

    def _load(self, folder: Path, sig: object, context: object) -> object:
        with suppress(Exception):
            return self._in(folder).load_overload(sig, context)
        return None

    def _in(self, folder: Path) -> caching.FunctionCache:
        locator = _Locator(folder, self._function, self._stamp)
        files = type("Files", (_Files,), {"_locator_classes": [locator]})
        cache: caching.FunctionCache = type("Cache", (_Lean,), {"_impl_class": files})(
            self._function
        )
        return cache


class _Files(caching.CompileResultCacheImpl):
    def rebuild(self, target_context: BaseContext, payload: tuple[object, ...]) -> object:
        # A kernel that hashes strings links to symbols that only the compiler's modules define.
        if b"_numba_hashsecret" in pickle.dumps(payload[0]):
            target_context.refresh()
        return super().rebuild(target_context, payload)


class _Lean(caching.FunctionCache):
    def load_overload(self, sig: object, target_context: object) -> object:
        """Numba would first import all of its compiler, which machine code does not need."""
        try:
            rtsys.initialize(target_context)
            load = self._load_overload
        except (AttributeError, TypeError):
            load = super().load_overload
        return load(sig, target_context)


class _Locator:
    """Numba's interface to the place of a function's files."""

    def __init__(self, folder: Path, function: FunctionType, stamp: str) -> None:
        self._folder, self._stamp = folder, stamp
        self._py_file, self._line = function.__code__.co_filename, function.__code__.co_firstlineno

    def from_function(self, *_: object) -> _Locator:
        return self

    def ensure_cache_path(self) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)

    def get_cache_path(self) -> str:
        return str(self._folder)

    def get_source_stamp(self) -> str:
        return self._stamp

    def get_disambiguator(self) -> str:
        return str(self._line)


@functools.cache
def _stamp(source: Path) -> str:
    """A kernel holds those that it calls, which an upgrade may change in other files."""
    return f"{__version__} {hashlib.sha256(source.read_bytes()).hexdigest()}"


def _is_abandoned(turn: Path) -> bool:
    import psutil

    try:
        process, _, host = turn.read_text(errors="replace").partition(" ")
        if host == platform.node() and process.isdecimal() and not psutil.pid_exists(int(process)):
            return True
        return time.time() - turn.stat().st_mtime > _LONGEST_TURN
    except OSError:
        return False
