"""Text as editors, spreadsheets and Fortran programs save it."""

from __future__ import annotations

import codecs
import contextlib
import gzip
import os
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from ..errors import InputError
from ..parallel import require_memory

MAX_BYTES = 4 * 2**30
"""The most text in one file, or in one GRDECL file with all that it includes."""
MAX_VALUES = 2**31
"""The most values in one array, repeat counts included."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOK_ALIKES = {"\ufeff": "", "\u200b": "", "\u2212": "-", "\u202f": "\xa0", "\u2009": "\xa0"}
_QUOTES = {"\u2018": "'", "\u2019": "'", "\u201c": '"', "\u201d": '"'}
_CHUNK = 2**20
_SPACE = re.compile(r"\s")
# Fortran drops the letter from an exponent of three digits.
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-]\d{3}$)")


def as_path(path: object) -> Path:
    """A user's path, with ~ expanded."""
    if not isinstance(path, (str, os.PathLike)) or not str(path) or "\0" in str(path):
        raise InputError(f"path must be the name of a file, not {path!r:.80}.")
    return Path(os.path.expanduser(path))


def existing_file(path: object) -> Path:
    """`path`, if it names a regular file."""
    file = as_path(path)
    if not os.path.isfile(file):
        cause = "it is not a regular file" if os.path.exists(file) else "there is no such file"
        raise InputError(f"Cannot read {file}: {cause}. Check the path.")
    return file


@contextlib.contextmanager
def opened(file: Path, name: object) -> Iterator[IO[bytes] | gzip.GzipFile]:
    """The bytes of a file, unpacked if it is gzipped. A failure to read is told of `name`."""
    try:
        with file.open("rb") as stream:
            yield gzip.GzipFile(fileobj=stream) if stream.peek(2)[:2] == b"\x1f\x8b" else stream
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{name} is truncated or damaged ({error}). Copy it again.") from None
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror or error}.") from None


def read_text(path: object) -> str:
    """The text of a file, which may be gzipped, with \\n at the ends of its lines."""
    file = existing_file(path)
    with opened(file, file) as stream:
        check_size(file.stat().st_size, file)
        return read_stream(stream, file)


def check_size(size: int, name: object) -> None:
    """Refuse more text than the limit, or than fits in memory."""
    if size > MAX_BYTES:
        raise InputError(
            f"{name} has more than {MAX_BYTES / 2**30:g} GiB of text, which is the limit. "
            "Use a part of the model, or .npy for arrays."
        )
    require_memory(3.0 * size, f"Reading {name}", "Use fewer ranks on a node.")


def read_stream(stream: IO[bytes] | gzip.GzipFile, name: object) -> str:
    """Like `read_text`, for an open file."""
    data = bytearray(stream.read(4096))
    encoding = encoding_of(bytes(data))
    if encoding is None:
        raise InputError(
            f"{name} is not a text file. Export it as text: CSV from a spreadsheet, GRDECL from a "
            "reservoir model."
        )
    while more := stream.read(16 * _CHUNK):
        data += more
        check_size(len(data), name)
    return decoded(data, encoding, name)


def decoded(data: bytes | bytearray, encoding: str, name: object) -> str:
    """Text with \\n at the ends of its lines, and plain signs for those that only look alike."""
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{name} is truncated, or is not valid {encoding.upper()}.") from None
        # Code pages differ only in letters that cannot be part of a number or a keyword.
        text = data.decode("cp1252", errors="replace")
    if not text.isascii():
        for odd, plain in (_LOOK_ALIKES | _QUOTES).items():
            text = text.replace(odd, plain)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.rstrip("\x1a\0")


def encoding_of(head: bytes) -> str | None:
    """The encoding of text that starts with these bytes, or None if they are no text."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if (b"\0" not in head.rstrip(b"\0") and head.strip(b"\0")) or not head:
        return "utf-8"
    # Without a mark, the zeros in the high bytes of ASCII characters tell.
    for width in (2, 4):
        zeros = [head[i::width].count(0) * width / len(head) for i in range(width)]
        for order, (low, *high) in (("le", zeros), ("be", zeros[::-1])):
            if min(high) > 0.8 and low < 0.04 and (width == 2 or min(high[1:]) > 0.99):
                return f"utf-{8 * width}-{order}"
    return None


def number(word: str) -> float:
    """One number, also in Fortran's spellings. Raises ValueError for anything else."""
    if "_" in word:
        raise ValueError(word)
    try:
        return float(word)
    except ValueError:
        return float(_BARE_EXPONENT.sub("e", word.lower().replace("d", "e")))


def floats(words: list[str]) -> np.ndarray:
    """`number` for many words at once."""
    if "_" not in "".join(words):
        try:
            return np.array(words, dtype=np.float64)
        except ValueError:
            pass
    return np.fromiter(map(number, words), np.float64, len(words))


def numbers(text: str, name: object, line: int = 1, most: int = MAX_VALUES) -> np.ndarray:
    """The numbers between white space in `text`, which starts on `line` of the file `name`.

    `3*1.5` repeats a value, and `3*` stands for three values that are not given: NaN.
    """
    pieces, start, total = [], 0, 0
    while start < len(text):
        # In pieces, because a list of words takes ten times the memory of its numbers.
        space = _SPACE.search(text, start + _CHUNK)
        end = space.end() if space else len(text)
        chunk = text[start:end]
        try:
            values, counts = _runs(chunk)
        except ValueError:
            raise _culprit(chunk, name, line + text.count("\n", 0, start)) from None
        total += int(counts.sum())
        if total > most:
            raise InputError(
                f"{name}, line {line}: the array that starts here has more than the {most:,} "
                "values that it may have. Check its repeat counts and the grid's dimensions."
            )
        require_memory(16.0 * total, f"The array on line {line} of {name}")
        pieces.append(np.repeat(values, counts))
        start = end
    return np.concatenate([np.empty(0), *pieces])


def _runs(text: str) -> tuple[np.ndarray, np.ndarray]:
    words = text.split()
    counts = np.ones(len(words), np.int64)
    defaults = np.zeros(len(words), bool)
    if "*" in text:
        for i in [i for i, word in enumerate(words) if "*" in word]:
            count, _, value = words[i].partition("*")
            if not count.isdecimal() or int(count) == 0:
                raise ValueError(count)
            counts[i], defaults[i] = min(int(count), MAX_VALUES + 1), not value
            words[i] = value or "nan"
    values = floats(words)
    if not (np.isfinite(values) | defaults).all():
        raise ValueError
    return values, counts


def _culprit(text: str, name: object, first: int) -> InputError:
    def bad(part: str) -> bool:
        try:
            _runs(part)
        except ValueError:
            return True
        return False

    line, row = next((i, row) for i, row in enumerate(text.split("\n"), first) if bad(row))
    word = next(filter(bad, row.split()))
    remedy = "Correct it."
    if "," in word:
        remedy = "Its comma is ambiguous: use decimal points, and spaces between values."
    elif word.isalpha() and word.lower() not in ("nan", "inf"):
        remedy = "If it is a keyword, the / that ends the one before it is missing."
    return InputError(f"{name}, line {line}: {word[:40]!r} is not a finite number. {remedy}")
