"""A keyword of a simulator's file, with its records and its place in the file."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..errors import InputError
from .text import MAX_VALUES, number, numbers

QUOTED = r"""'[^'\n]*'|"[^"\n]*\""""
WORD = re.compile(rf"{QUOTED}|[^\s,]+")
_REPEAT = re.compile(r"(\d{1,18})?\*(.*)")
_NEXT = re.compile(r"\S")


@dataclass(frozen=True)
class Record:
    """The text up to a slash, or an array of a binary file."""

    text: str
    file: Path
    line: int
    """0 in a binary file."""
    values: np.ndarray | None = None

    def error(self, message: str) -> InputError:
        blank = _NEXT.search(self.text)
        line = self.line + self.text.count("\n", 0, blank.start() if blank else 0)
        return _error(self.file, line, message)

    def numbers(self, most: int = MAX_VALUES) -> np.ndarray:
        if self.values is not None:
            if len(self.values) > most:
                raise self.error(f"an array has {len(self.values):,} values, not {most:,}.")
            return self.values.astype(np.float64)
        text = self.text
        if "," in text:
            # Commas separate values, unless they could be decimal commas.
            text = text.replace(",", " ") if "." in text else re.sub(r",(?!\d)", " ", text)
        return numbers(text, self.file, self.line, most)

    def items(self, count: int, upper: bool = True) -> list[str | None]:
        """The first `count` items, unquoted, with None for defaults."""
        items: list[str | None] = []
        for match in WORD.finditer(self.text):
            if len(items) >= count:
                break
            repeat = _REPEAT.fullmatch(match[0])
            times, word = (int(repeat[1] or 1), repeat[2]) if repeat else (1, match[0])
            word = word.strip("'\" ")
            items += [(word.upper() if upper else word) or None] * min(times, count)
        return (items + [None] * count)[:count]

    def real(self, item: str | None) -> float:
        try:
            if math.isfinite(value := number(item or "")):
                return value
        except ValueError:
            pass
        raise self.error(f"expected a number, but found {item or 'nothing'!r:.40}.")

    def whole(self, item: str | None, least: int = 1) -> int:
        value = self.real(item)
        if value < least or not value.is_integer():
            raise self.error(f"expected a positive whole number, but found {item!r:.40}.")
        return int(value)


@dataclass(frozen=True, eq=False)
class Keyword:
    name: str
    file: Path
    line: int
    records: list[Record] = field(default_factory=list)

    def error(self, message: str) -> InputError:
        return _error(self.file, self.line, message)

    @property
    def record(self) -> Record:
        """The only record."""
        if not self.records:
            raise self.error(f"{self.name} has no values. Is the file complete?")
        if len(self.records) > 1:
            raise self.records[1].error(f"values follow the / that ends {self.name}. Remove it.")
        return self.records[0]


def _error(file: Path, line: int, message: str) -> InputError:
    return InputError(f"{file}, line {line}: {message}" if line else f"{file}: {message}")
