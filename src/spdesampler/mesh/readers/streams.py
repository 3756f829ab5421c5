"""A mesh file's bytes, and its sections as streams of numbers, in text or binary."""

from __future__ import annotations

import contextlib
import os
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from ...errors import InputError, ResourceError
from ...formats.text import decoded, encoding_of, floats, number, opened
from ...parallel import available_memory
from ..data import whole_numbers


def damaged(problem: str) -> InputError:
    return InputError(f"{problem} The file is truncated or damaged; write or copy it again.")


@contextlib.contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put the file's name in front of a refusal."""
    try:
        yield
    except (InputError, ResourceError) as error:
        raise type(error)(f"{os.fspath(path)}: {error}") from None


def content_of(file: Path, size: int | None = None) -> bytes:
    """The file's bytes, or about the first `size`: unpacked, and with UTF-16 or -32 as UTF-8."""
    if not os.path.isfile(file):
        cause = "it is not a regular file" if os.path.exists(file) else "there is no such file"
        raise InputError(f"The file cannot be read: {cause}. Check the path.")
    limit = available_memory() // 4
    with opened(file, "The file") as stream:
        pieces = [stream.read(size or 2**24)]
        while size is None and pieces[-1]:
            if max(file.stat().st_size, (len(pieces) - 1) * 2**24) > limit:
                raise InputError(f"The file holds over {limit / 1e9:.1f} GB: too much to read.")
            pieces.append(stream.read(2**24))
    content = b"".join(pieces)
    encoding = encoding_of(content[:4096])
    if encoding and encoding != "utf-8":
        text = (
            content.decode(encoding, "ignore") if size else decoded(content, encoding, "The file")
        )
        content = text.encode()
    return content.removeprefix(b"\xef\xbb\xbf")


def plain(content: bytes) -> bytes:
    """Text as UTF-8, with ordinary spaces and \\n at the ends of its lines. Not for binary data."""
    if content.isascii() and b"\r" not in content:
        return content.rstrip(b"\x1a\0")
    return decoded(content, "utf-8", "The file").replace("\xa0", " ").encode()


def without_declaration(xml: bytes) -> bytes:
    """XML that `plain` has made UTF-8, without the claim to be anything else."""
    return re.sub(rb"\A\s*<\?xml\s[^>]*>", b"", xml)


class Numbers:
    """The numbers of the section `name`. With a `byte_order` they are binary."""

    def __init__(self, name: str, content: bytes, byte_order: str | None = None) -> None:
        self._name, self._byte_order, self._position = name, byte_order, 0
        self._content = (
            np.frombuffer(content, np.uint8) if byte_order else _parsed(f"Section {name}", content)
        )

    def take(self, count: int, dtype: str | np.dtype = "f8") -> np.ndarray:
        """The next `count` numbers; `dtype` is how a binary file stores them."""
        stored = np.dtype(dtype).newbyteorder(self._byte_order or "=")  # type: ignore[arg-type]
        end = self._position + int(count) * (stored.itemsize if self._byte_order else 1)
        if count < 0 or end > len(self._content):
            raise self.too_short()
        values, self._position = self._content[self._position : end], end
        if self._byte_order:
            values = values.view(stored)
        if stored.kind in "iu":
            return whole_numbers(f"The counts and indices in section {self._name}", values)
        return values

    def one(self, dtype: str = "i4") -> int:
        return int(self.take(1, dtype)[0])

    def rest(self, dtype: str = "f8") -> np.ndarray:
        size = np.dtype(dtype).itemsize if self._byte_order else 1
        return self.take((len(self._content) - self._position) // size, dtype)

    def finish(self) -> None:
        """Nothing but the end of a line may be left."""
        left = self._content[self._position :]
        if len(left) and (not self._byte_order or left.tobytes().strip()):
            raise self.too_long()

    def too_short(self) -> InputError:
        return damaged(f"Section {self._name} holds fewer numbers than it announces.")

    def too_long(self) -> InputError:
        return damaged(f"Section {self._name} holds more numbers than it announces.")

    def rows(
        self, count: int, length: Callable[[memoryview, int], int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The remaining integers, and where each of `count` rows of varying `length` starts."""
        values = self.rest("i4")
        if not 0 <= count <= len(values):
            raise self.too_short()
        # Each row's start depends on the row before, so this cannot be an array operation.
        starts, view, position = [0] * count, values.data, 0
        try:
            for row in range(count):
                starts[row] = position
                position += length(view, position)
        except IndexError:
            raise self.too_short() from None
        if position != len(values):
            raise self.too_short() if position > len(values) else self.too_long()
        return values, np.array(starts, np.int64)


def gather(values: np.ndarray, starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Rows of `counts` values from each of `starts`, filled up with −1."""
    columns = np.arange(counts.max(initial=0))
    taken = values.take(starts[:, None] + columns, mode="clip")
    real = columns < counts[:, None]
    if (taken[real] < 0).any():
        raise damaged("A cell refers to a vertex with a negative number.")
    return np.where(real, taken, -1)


def typed(name: str, text: bytes, dtype: np.dtype) -> np.ndarray:
    """The numbers in `text`, which is said to hold the type `dtype`. None is cut to fit it."""
    values = _parsed(name, text)
    if dtype.kind in "iu" and dtype.itemsize == 8 and (np.abs(values) > 2**53).any():
        with contextlib.suppress(ValueError, OverflowError):
            return np.array([int(word) for word in text.split()], dtype)
    with np.errstate(invalid="ignore", over="ignore"):
        cast = values.astype(dtype)
    if dtype.kind == "f":
        lost = (np.isinf(cast) | (cast == 0)) & (cast != values)
    else:
        # Programs differ on whether a char has a sign.
        lost = (cast != values) & (
            (dtype.itemsize > 1) | (cast.view(f"i{dtype.itemsize}") != values)
        )
    return values if lost.any() else cast


def _parsed(name: str, text: bytes) -> np.ndarray:
    if not text.strip():
        return np.empty(0)
    try:
        with warnings.catch_warnings():
            # Older NumPy stops at the first thing that is no number, and only warns.
            warnings.simplefilter("error", DeprecationWarning)
            return np.fromstring(text, sep=" ")
    except (ValueError, DeprecationWarning):
        words = text.decode(errors="replace").split()
    with contextlib.suppress(ValueError):
        return floats(words)
    word = next(word for word in words if not _is_number(word))
    problem = f"{name} has {word[:30]!r} where a number belongs."
    if re.fullmatch(r"[-+\d.,eE]*,[-+\d.,eE]*", word):
        raise InputError(f"{problem} Use decimal points, and spaces between values.")
    raise damaged(problem)


def _is_number(word: str) -> bool:
    try:
        number(word)
    except ValueError:
        return False
    return True
