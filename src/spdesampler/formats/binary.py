"""The files that simulators write, as the keywords of a deck: EGRID, INIT, and lone arrays."""

from __future__ import annotations

import gzip
import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..parallel import require_memory
from .records import Keyword, Record
from .text import numbers, opened, read_text
from .vocabulary import ALIASES, FROM_BLOCKS, GEOMETRY, MULTIPLIERS_LOST, refusal

_BINARY = re.compile(rb"\0\0\0\x10[ -~]{8}.{4}[A-Z0-9]{4}\0\0\0\x10", re.DOTALL)
_FORMATTED = re.compile(r"'([^'\n]{8})' +(\d{1,12}) +'(INTE|REAL|DOUB|LOGI|CHAR|MESS|C\d\d\d)'")
_SYSTEMS = {1: "METRIC", 2: "FIELD", 3: "LAB", 4: "PVT-M"}
_OF_THE_GRID = ("MAPUNITS", "MAPAXES", "GRIDUNIT", "COORD", "ZCORN", "ACTNUM")
_THIN = 1e-3
"""A gap between layers that simulators close by default, in the grid's unit."""

_Arrays = Iterator[tuple[str, np.ndarray]]


def recognizes(file: Path) -> bool:
    """Whether a file starts with the header of an array, in binary or in formatted form."""
    head = _head(file)
    return bool(_BINARY.match(head) or is_formatted(head.decode("latin-1")))


def is_formatted(text: str) -> bool:
    return bool(_FORMATTED.match(text[:80].lstrip()))


def read_keywords(file: Path) -> list[Keyword]:
    """What a deck would have to say to give the file's grid or properties."""
    arrays = _binary(file) if _BINARY.match(_head(file)) else _formatted(file)
    first = next(arrays)
    arrays = itertools.chain([first], arrays)
    if first[0] == "INTEHEAD":
        return _properties(file, arrays)
    if first[0] in ("SEQNUM", "SEQHDR", "RESTART", "TIME"):
        raise InputError(f"{file} holds a simulation's results. Name the EGRID, INIT or DATA file.")
    found: dict[str, np.ndarray] = {}
    for name, values in arrays:
        if name == "LGR":
            raise refusal(Keyword(name, file, 0), "local grid refinement")
        if name == "CORNERS":
            raise InputError(f"{file} is in the old GRID format. Export it as EGRID or GRDECL.")
        found[name] = values
    if found.keys() & {"FILEHEAD", "GRIDHEAD"}:
        return _grid(file, found)
    return [_keyword(file, name, values) for name, values in found.items()]


def _grid(file: Path, arrays: dict[str, np.ndarray]) -> list[Keyword]:
    if missing := [name for name in ("GRIDHEAD", "ENDGRID") if name not in arrays]:
        raise InputError(f"{file} has no {missing[0]}: it is truncated, or is no EGRID file.")
    about, head = (_header(file, name, arrays.get(name)) for name in ("FILEHEAD", "GRIDHEAD"))
    for name, found, what in (
        ("GRIDHEAD", head[0] > 1, "an unstructured grid"),
        ("GRIDHEAD", head[24] > 1, "several reservoirs"),
        ("GRIDHEAD", head[26] > 0, "a radial grid"),
        ("FILEHEAD", about[5] > 0, "dual porosity"),
    ):
        if found:
            raise refusal(Keyword(name, file, 0), what)
    keywords = [_keyword(file, "DIMENS", np.array(head[1:4]))]
    keywords += [_keyword(file, name, arrays[name]) for name in _OF_THE_GRID if name in arrays]
    if about[6] == 2:
        keywords.append(Keyword(FROM_BLOCKS, file, 0))
    if _has_distant_connections(arrays, *head[1:4]):
        keywords.append(_keyword(file, "NNC", arrays["NNC1"]))
    return keywords


def _has_distant_connections(arrays: dict[str, np.ndarray], nx: int, ny: int, nz: int) -> bool:
    """Whether the simulator joined cells that do not touch, as PINCH and NNC make it do."""
    first, second, zcorn = (arrays.get(name, np.empty(0)) for name in ("NNC1", "NNC2", "ZCORN"))
    if not 0 < len(first) == len(second) or len(zcorn) != 8 * nx * ny * nz:
        return False
    pairs = np.sort([first, second], axis=0).astype(np.int64) - 1
    k, j, i = np.unravel_index(pairs.clip(0, nx * ny * nz - 1), (nz, ny, nx))
    steps, z = abs(i[0] - i[1]) + abs(j[0] - j[1]), zcorn.reshape(nz, 2, ny, 2, nx, 2)
    gaps = abs(z[k[1], 0, j[1], :, i[1]] - z[k[0], 1, j[0], :, i[0]]).max(axis=(1, 2))
    return bool(((steps > 1) | (steps == 0) & (gaps > _THIN)).any())


def _properties(file: Path, arrays: _Arrays) -> list[Keyword]:
    """An INIT file has PORV for all cells, and the other arrays where that is positive."""
    found: dict[str, np.ndarray] = {}
    for name, values in arrays:
        if name.startswith("LGR"):
            raise refusal(Keyword(name, file, 0), "local grid refinement")
        found.setdefault(name, values)
    head = _header(file, "INTEHEAD", found["INTEHEAD"])
    dimensions, pores = head[8:11], found.get("PORV", np.empty(0))
    if len(pores) != math.prod(dimensions) or np.count_nonzero(pores > 0) != head[11]:
        raise InputError(
            f"{file} has no PORV that tells its {head[11]:,} active cells: it is no INIT file of "
            "a single-porosity model. Name the deck instead."
        )
    keywords = [Keyword(_SYSTEMS.get(head[2], "METRIC"), file, 0)]
    keywords += [_keyword(file, "DIMENS", np.array(dimensions)), _keyword(file, "PORV", pores)]
    for name, values in found.items():
        derived = name.startswith(("TRAN", "MINPV", "PORV", "TAB", "NNC")) or name in GEOMETRY
        if len(values) == head[11] and values.dtype.kind in "fi":
            if derived or name.endswith("HEAD"):
                continue
            everywhere = np.full(len(pores), np.nan, np.result_type(values, np.float32))
            everywhere[pores > 0] = values
            keywords.append(_keyword(file, name, everywhere))
    if "TRANX" in found and "MULTX" not in found:
        keywords.append(Keyword(MULTIPLIERS_LOST, file, 0))
    return keywords


def _header(file: Path, name: str, values: np.ndarray | None) -> list[int]:
    if values is not None and values.dtype.kind != "i":
        raise InputError(f"{file} is damaged: its {name} is not whole numbers. Copy it again.")
    return ([] if values is None else values[:100].tolist()) + [0] * 100


def _keyword(file: Path, name: str, values: np.ndarray) -> Keyword:
    if values.dtype.kind in "SU":
        record = Record(" ".join(f"'{word}'" for word in values.astype(str)), file, 0)
    else:
        # Short arrays, such as the dimensions, are also read item by item.
        record = Record(" ".join(map(str, values)) if len(values) <= 6 else "", file, 0, values)
    return Keyword(ALIASES.get(name, name), file, 0, [record])


def _head(file: Path) -> bytes:
    with opened(file, file) as stream:
        return stream.read(80)


def _binary(file: Path) -> _Arrays:
    try:
        import resfo
    except ImportError:
        raise InputError(
            f"{file} is a simulator's binary file, and reading it needs resfo. Install that with "
            "`pip install 'spdesampler[reservoir]'`, or export the model as GRDECL."
        ) from None
    name = "the start"
    with opened(file, file) as stream:
        most = math.inf if isinstance(stream, gzip.GzipFile) else file.stat().st_size
        try:
            for entry in resfo.lazy_read(stream, resfo.Format.UNFORMATTED):  # type: ignore[arg-type]
                name, length = entry.read_keyword().strip(), entry.read_length()
                if length > most:
                    raise ValueError(f"it should have {length:,} values")
                require_memory(24.0 * length, f"{name} of {file}")
                yield name, np.asarray(entry.read_array()) if length else np.empty(0)
        except ValueError as error:
            raise InputError(
                f"{file} is truncated or damaged, in or after {name} ({error}). Copy it again."
            ) from None


def _formatted(file: Path) -> _Arrays:
    """resfo reads this form a character at a time, which is too slow for a field's grid."""
    text = read_text(file)
    headers = list(_FORMATTED.finditer(text))
    line, at = 1, 0
    for header, end in zip(headers, [h.start() for h in headers[1:]] + [len(text)], strict=True):
        line, at = line + text.count("\n", at, header.end()), header.end()
        name, kind, body = header[1].strip(), header[3], text[at:end]
        if kind in ("INTE", "REAL", "DOUB"):
            values = numbers(body, file, line).astype(np.int64 if kind == "INTE" else np.float64)
        else:
            values = np.array(re.findall(r"'([^'\n]*)'", body) or body.split(), str)
        if len(values) != int(header[2]):
            raise InputError(
                f"{file}, line {line}: {name} has {len(values):,} of its {int(header[2]):,} "
                "values. The file is truncated or damaged: copy it again."
            )
        yield name, values
