"""Letting several functions of one field share a model's solution, without knowing each other."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_kept: ContextVar[dict[object, object] | None] = ContextVar("kept", default=None)


@contextmanager
def reusing() -> Iterator[None]:
    """Within this block, models may keep their solutions. It forgets them when it ends."""
    token = _kept.set({})
    try:
        yield
    finally:
        _kept.reset(token)


def kept() -> dict[object, object] | None:
    """Where a model keeps a solution, under a key of its own. None outside `reusing`."""
    return _kept.get()
