"""Requests to stop early: signals and the wall-time budget."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Interrupted(BaseException):
    """Abandons the sample in progress. Not an `Exception`, so that no solver retries on it."""


class Stop:
    """While entered, turns SIGTERM and SIGINT into a `reason` to stop."""

    def __init__(self, max_seconds: float | None) -> None:
        self.started = time.monotonic()
        self.interruptible = False
        """Set while this rank computes alone; ranks that share a sample must finish it."""
        self._deadline = self.started + (math.inf if max_seconds is None else max_seconds)
        self._reason: str | None = None
        self._previous: dict[int, Callable[..., object] | int | None] = {}

    @property
    def reason(self) -> str | None:
        if self._reason is None and time.monotonic() >= self._deadline:
            self._reason = "max_seconds"
        return self._reason

    def request(self, reason: str) -> None:
        self._reason = self._reason or reason

    @contextmanager
    def clock_paused(self) -> Iterator[None]:
        """Leave the time spent inside out of the budget. Signals still count."""
        left, self._deadline = self._deadline - time.monotonic(), math.inf
        try:
            yield
        finally:
            self._deadline = time.monotonic() + left

    def __enter__(self) -> Stop:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGTERM, signal.SIGINT):
                # None is a handler set from C, which could not be put back.
                if signal.getsignal(number) is not None:
                    self._previous[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    def _handle(self, number: int, _: object) -> None:
        if number == signal.SIGINT and self._reason == "SIGINT":
            raise KeyboardInterrupt
        self.request(signal.Signals(number).name)
        if self.interruptible:
            self.interruptible = False
            raise Interrupted
