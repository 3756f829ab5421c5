"""The kinds of values that options take."""

from __future__ import annotations

import argparse
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypedDict, TypeVar

_T = TypeVar("_T")


def _kind(
    convert: Callable[[str], _T], good: Callable[[_T], bool], wanted: str
) -> Callable[[str], _T]:
    def read(text: str) -> _T:
        try:
            if good(value := convert(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {wanted}, not {text!r}")

    return read


number = _kind(float, math.isfinite, "a finite number")
positive = _kind(float, lambda value: 0 < value < math.inf, "positive and finite")
not_negative = _kind(float, lambda value: 0 <= value < math.inf, "finite and not negative")
count = _kind(int, lambda value: 0 < value < 2**63, "a whole number of at least 1")
index = _kind(int, lambda value: value >= 0, "a whole number of at least 0")


def path(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("must be a path, but is empty")
    return Path(text).expanduser()


def or_file(kind: Callable[[str], float]) -> Callable[[str], float | Path]:
    """A number of this kind, or the path of a file."""

    def read(text: str) -> float | Path:
        try:
            float(text)
        except ValueError:
            return path(text)
        return kind(text)

    return read


def labels(text: str) -> int | str | list[int | str]:
    """Attributes or names, with commas between them."""
    items = [int(item) if item.isdecimal() else item for item in map(str.strip, text.split(","))]
    return items[0] if len(items) == 1 else items


def names(text: str) -> str | list[str]:
    """One name, or several with commas between them. A comma in brackets is part of a name."""
    items = re.split(r",(?![^(\[]*[)\]])", text)
    return text if len(items) == 1 else items


class _Settings(TypedDict):
    action: type[argparse.Action]
    nargs: str


def several(kind: Callable[[str], object], *, collapse: bool = False) -> _Settings:
    """Settings for an option that takes "1,2", "1 2" or "1x2". `collapse` unwraps a lone value."""

    class Several(argparse.Action):
        def __call__(
            self, _: object, options: object, words: Sequence[str] | None, name: object = None
        ) -> None:
            items = re.split(r"\s*[,x×]\s*|\s+", " ".join(words or ()).strip())
            try:
                values = [kind(item) for item in items]
            except argparse.ArgumentTypeError as error:
                raise argparse.ArgumentError(self, str(error)) from None
            setattr(options, self.dest, values[0] if collapse and len(values) == 1 else values)

    return {"action": Several, "nargs": "+"}
