"""The arrays of VTK's XML formats: as text, in base64 or raw; inline or appended; compressed."""

from __future__ import annotations

import binascii
import lzma
import re
import zlib
from typing import Literal
from xml.etree.ElementTree import Element

import numpy as np

from ...errors import InputError, MissingDependencyError
from ...parallel import require_memory
from ..data import whole_numbers
from .streams import damaged, typed

_DTYPES = {
    **{f"Int{8 * n}": f"i{n}" for n in (1, 2, 4, 8)},
    **{f"UInt{8 * n}": f"u{n}" for n in (1, 2, 4, 8)},
    **{"Float32": "f4", "Float64": "f8", "String": "u1", "Bit": "u1"},
}


class Arrays:
    """Decodes the arrays of the document `root`, whose appended data were cut out of it."""

    def __init__(self, root: Element, appended: memoryview, raw: bool) -> None:
        self._order: Literal["<", ">"] = ">" if root.get("byte_order") == "BigEndian" else "<"
        self._header = np.dtype(
            self._order + ("u8" if "64" in root.get("header_type", "") else "u4")
        )
        self._compressor = root.get("compressor")
        self._appended, self._raw = appended, raw
        starts = sorted({count_of(e, "offset") for e in root.iter() if "offset" in e.attrib})
        self._ends = dict(zip(starts, [*starts[1:], len(appended)], strict=False))

    def read(self, element: Element, rows: int | None = None) -> np.ndarray:
        """The array, of shape (rows,) or (rows, components)."""
        name = f"The array {element.get('Name', 'of the points')!r}"
        kind = element.get("type", "")
        if kind not in _DTYPES:
            raise InputError(f"{name} has the type {kind!r}, which is none of VTK's.")
        dtype, width = np.dtype(_DTYPES[kind]), max(count_of(element, "NumberOfComponents"), 1)
        if element.get("format", "ascii").strip().lower() == "ascii":
            values = typed(name, _text(element), dtype)
        else:
            data = self._bytes(name, element)
            values = np.frombuffer(
                data, dtype.newbyteorder(self._order), len(data) // dtype.itemsize
            )
            values = values.astype(dtype)
            if kind == "Bit":
                values = np.unpackbits(values)[: None if rows is None else rows * width]
        if kind == "String":
            values = np.array(values.tobytes().decode(errors="replace").split("\0")[:-1], str)
        rows = len(values) // width if rows is None else rows
        if len(values) != rows * width:
            raise damaged(f"{name} holds {len(values):,} values, where {rows * width:,} belong.")
        return values.reshape(rows, width) if width > 1 else values

    def indices(self, parent: Element, name: str, rows: int | None = None) -> np.ndarray:
        """The whole numbers in the child of `parent` that has this name."""
        for element in parent:
            if element.get("Name", "").strip().lower() == name:
                values = whole_numbers(f"The entries of {name!r}", self.read(element).ravel())
                if rows not in (None, len(values)):
                    raise damaged(f"The array {name!r} has {len(values):,} of {rows:,} values.")
                return values
        raise damaged(f"The array {name!r} is missing from <{parent.tag}>.")

    def table(self, parent: Element | None, rows: int | None = None) -> dict[str, np.ndarray]:
        """All arrays in `parent`, by name."""
        children = [] if parent is None else [e for e in parent if e.tag in ("DataArray", "Array")]
        return {e.get("Name", f"array {i}"): self.read(e, rows) for i, e in enumerate(children)}

    def _bytes(self, name: str, element: Element) -> bytes | memoryview:
        data: bytes | memoryview
        if element.get("format") == "appended":
            start = count_of(element, "offset")
            data = self._appended[start : self._ends.get(start)]
            data = self._appended[start:] if self._raw else _from_base64(name, bytes(data))
        else:
            data = _from_base64(name, _text(element))
        position = 0

        def take(size: int) -> bytes | memoryview:
            nonlocal position
            position += size
            if position > len(data):
                raise damaged(f"{name} holds fewer bytes than it announces.")
            return data[position - size : position]

        def header(count: int) -> list[int]:
            return list(np.frombuffer(take(count * self._header.itemsize), self._header).tolist())

        if not len(data):
            return b""
        if not self._compressor:
            return take(*header(1))
        count, full, last = header(3)
        blocks = [take(size) for size in header(count)]
        sizes = ([full] * (count - 1) + [last or full])[:count]
        # None of the three compressors comes near this ratio.
        if sum(sizes) > 10_000 * position:
            raise damaged(f"{name} announces more bytes than it can hold.")
        require_memory(3.0 * sum(sizes), name)
        return b"".join(self._unpacked(name, *pair) for pair in zip(blocks, sizes, strict=True))

    def _unpacked(self, name: str, block: bytes | memoryview, size: int) -> bytes:
        try:
            if self._compressor == "vtkZLibDataCompressor":
                stream = zlib.decompressobj()
                data = stream.decompress(block, size + 1)
                data = data if stream.eof else b""
            elif self._compressor == "vtkLZMADataCompressor":
                data = lzma.LZMADecompressor().decompress(block, size + 1)
            elif self._compressor == "vtkLZ4DataCompressor":
                data = _from_lz4(block, size)
            else:
                raise InputError(
                    f"The compressor {self._compressor!r} is unknown. Save the file with ZLib, "
                    "LZ4, LZMA or none."
                )
        except (zlib.error, lzma.LZMAError):
            data = b""
        if len(data) != size:
            raise damaged(f"{name} cannot be decompressed.")
        return data


def count_of(element: Element, name: str) -> int:
    """An attribute that counts something; 0 if it is absent."""
    text = element.get(name, "").strip() or "0"
    if not re.fullmatch(r"[0-9]{1,30}", text):
        raise damaged(f"{name} of <{element.tag}> is {text[:30]!r}, where a count belongs.")
    return int(text)


def _text(element: Element) -> bytes:
    """The text around the children, which hold only notes such as the values' range."""
    return " ".join([element.text or "", *(child.tail or "" for child in element)]).encode()


def _from_base64(name: str, text: bytes) -> bytes:
    """The header may be encoded apart from the data, which leaves padding in the middle."""
    try:
        return b"".join(binascii.a2b_base64(part + b"==") for part in text.split(b"="))
    except binascii.Error:
        raise damaged(f"{name} is not valid base64.") from None


def _from_lz4(block: bytes | memoryview, size: int) -> bytes:
    try:
        import lz4.block
    except ImportError:
        raise MissingDependencyError(
            "This VTK file is compressed with LZ4, which needs the package lz4: `pip install lz4`."
        ) from None
    try:
        return bytes(lz4.block.decompress(block, uncompressed_size=size))
    except (lz4.block.LZ4BlockError, OverflowError):
        return b""
