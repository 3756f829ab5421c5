"""The syntax of GRDECL files: keywords, their records, comments and INCLUDE."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .text import MAX_VALUES, check_size, existing_file, numbers, read_text

SUFFIXES = (".grdecl", ".inc", ".data", ".ecl")
MAX_DEPTH = 32
MAX_FILES = 10_000

ALIASES = {"PERMI": "PERMX", "PERMJ": "PERMY", "PERMK": "PERMZ"}
"""Other simulators' names, which modelling tools also export."""
_LATER_SECTIONS = ("PROPS", "REGIONS", "SOLUTION")

OPERATIONS = frozenset({"ADD", "COPY", "EQUALS", "MAXVALUE", "MINVALUE", "MULTIPLY"})
# Keywords by the number of their records: none, one, or any number up to an empty one.
_FLAGS = frozenset(
    [
        "ECHO",
        "NOECHO",
        "ENDBOX",
        "ENDSKIP",
        "INIT",
        "RUNSPEC",
        "GRID",
        "EDIT",
        "PROPS",
        "REGIONS",
        "SOLUTION",
        "METRIC",
        "FIELD",
        "LAB",
        "NEWTRAN",
        "OLDTRAN",
        "NONNC",
    ]
)
_SINGLE = frozenset(
    [
        "SPECGRID",
        "DIMENS",
        "COORD",
        "ZCORN",
        "ACTNUM",
        "BOX",
        "PINCH",
        "PERMX",
        "PERMY",
        "PERMZ",
        "PORO",
        "NTG",
        "MINPV",
        "GRIDUNIT",
        "MAPUNITS",
        "MAPAXES",
        "FILEUNIT",
        "GDORIENT",
        "GDFILE",
        "IMPORT",
        "RPTGRID",
    ]
)
_LISTS = OPERATIONS | frozenset(
    [
        "ADDREG",
        "COPYBOX",
        "COPYREG",
        "EQUALREG",
        "MULTIREG",
        "OPERATE",
        "OPERATER",
        "FAULTS",
        "MULTFLT",
        "MULTREGT",
        "NNC",
        "EDITNNC",
        "PATHS",
        "ADDZCORN",
        "EQLZCORN",
    ]
)
_KNOWN = _SINGLE | _LISTS | {"INCLUDE", *ALIASES}

_QUOTED = r"""'[^'\n]*'|"[^"\n]*\""""
_COMMENT = re.compile(rf"({_QUOTED})|--.*")
_SLASH = re.compile(rf"{_QUOTED}|/")
_WORD = re.compile(rf"{_QUOTED}|[^\s,]+")
_NEXT = re.compile(r"\S")
_NAME = re.compile(r"[^\W\d][\w+-]*")
_FILE = re.compile(rf"\s*({_QUOTED}|\S+?(?=\s*/(?:\s|$)))\s*/.*")
_ALONE = re.compile(r"\n[ \t]*([A-Za-z]{3,8})[ \t]*(?=\n)")
_CROWDED = re.compile(r"\s*([A-Za-z]+)\s+[-+.\d'].*/")
_END_SKIP = re.compile(r"^[ \t]*ENDSKIP\b", re.IGNORECASE | re.MULTILINE)


@dataclass(frozen=True)
class Record:
    """The text up to a slash."""

    text: str
    file: Path
    line: int

    def error(self, message: str) -> InputError:
        blank = _NEXT.search(self.text)
        line = self.line + self.text.count("\n", 0, blank.start() if blank else 0)
        return InputError(f"{self.file}, line {line}: {message}")

    def numbers(self, most: int = MAX_VALUES) -> np.ndarray:
        text = self.text
        if "," in text:
            # Commas separate values, unless they could be decimal commas.
            text = text.replace(",", " ") if "." in text else re.sub(r",(?!\d)", " ", text)
        return numbers(text, self.file, self.line, most)

    def items(self, count: int) -> list[Any]:
        """The first `count` items in upper case and unquoted, with None for defaults."""
        items: list[str | None] = []
        for match in _WORD.finditer(self.text):
            if len(items) >= count:
                break
            repeat = re.fullmatch(r"(\d{1,18})?\*(.*)", match[0])
            times, word = (int(repeat[1] or 1), repeat[2]) if repeat else (1, match[0])
            items += [word.strip("'\" ").upper() or None] * min(times, count)
        return (items + [None] * count)[:count]


@dataclass(frozen=True)
class Keyword:
    name: str
    file: Path
    line: int
    records: list[Record] = field(default_factory=list)

    def error(self, message: str) -> InputError:
        return InputError(f"{self.file}, line {self.line}: {message}")

    @property
    def record(self) -> Record:
        """The only record."""
        if not self.records:
            raise self.error(f"{self.name} has no values. Is the file complete?")
        if len(self.records) > 1:
            raise self.records[1].error(f"values follow the / that ends {self.name}. Remove it.")
        return self.records[0]


def read_keywords(path: Any, grid_only: bool = False) -> list[Keyword]:
    """All keywords of a file and of those that it includes, up to END or SCHEDULE.

    With `grid_only`, a deck is read up to the end of its GRID and EDIT sections.
    """
    root = existing_file(path)
    keywords: list[Keyword] = []
    files = size = 0
    folders: dict[str, str] = {}
    section = _Section()

    def visit(file: Path, chain: tuple[Path, ...]) -> bool:
        nonlocal files, size
        text = read_text(file)
        files, size = files + 1, size + len(text)
        check_size(size, f"{root}, with the files that it includes,")
        for keyword in _Scanner(text, file, section).keywords():
            if keyword.name in ("END", "SUMMARY", "SCHEDULE"):
                return False
            section.later |= keyword.name in _LATER_SECTIONS
            if grid_only and section.later:
                return False
            if keyword.name == "PATHS":
                folders.update(_folders(keyword))
            if keyword.name == "ENDINC":
                break
            if keyword.name != "INCLUDE":
                keywords.append(keyword)
                continue
            included = find_file(keyword, root, folders)
            if included.resolve() in chain:
                raise keyword.error(f"{included} includes itself. Remove this INCLUDE.")
            if len(chain) > MAX_DEPTH or files > MAX_FILES:
                raise keyword.error(
                    f"INCLUDE is limited to a depth of {MAX_DEPTH} and to {MAX_FILES:,} files. "
                    "Join some of the files."
                )
            if not visit(included, (*chain, included.resolve())):
                return False
        return True

    visit(root, (root.resolve(),))
    return keywords


def looks_like_grdecl(text: str) -> bool:
    """Whether a line starts with a keyword, and a slash ends some line."""
    keyword = re.compile(rf"^\s*({'|'.join(_KNOWN)})\s", re.IGNORECASE | re.MULTILINE)
    return bool(re.search(r"/(?<![^\s\d']/)(\s|$)", text) and keyword.search(text))


def _folders(keyword: Keyword) -> Iterator[tuple[str, str]]:
    for record in keyword.records:
        words = [word.strip("'\" ") for word in _WORD.findall(record.text)]
        if len(words) != 2:
            raise record.error("PATHS needs a name and a folder, each in quotes.")
        yield words[0].upper(), words[1]


def find_file(keyword: Keyword, root: Path, folders: Mapping[str, str]) -> Path:
    """Simulators start from the main file's folder; exporters, from the including file's."""
    name = keyword.records[0].text.strip("'\" ")
    name = re.sub(r"\$([\w-]+)", lambda m: folders.get(m[1].upper(), m[0]), name).replace("\\", "/")
    try:
        for folder in (root.parent, keyword.file.parent):
            if (folder / name).is_file():
                return folder / name
        # Models made on Windows rarely keep to one letter case.
        for folder in (root.parent, keyword.file.parent):
            for part in Path(name).parts:
                if not (folder / part).exists() and folder.is_dir():
                    alike = [f.name for f in folder.iterdir() if f.name.lower() == part.lower()]
                    part = alike[0] if len(alike) == 1 else part
                folder = folder / part
            if folder.is_file():
                return folder
    except (OSError, ValueError):
        pass
    raise keyword.error(
        f"the included file {name[:200]!r} is not found from {root.parent}. Correct its path."
    )


@dataclass
class _Section:
    later: bool = False
    """Past the grid's sections. Records there may start with any word, such as a tracer's name."""


class _Scanner:
    def __init__(self, text: str, file: Path, section: _Section) -> None:
        self.section = section
        self.text = _COMMENT.sub(lambda match: match[1] or "", text) if "--" in text else text
        self.file, self.at, self.line = file, 0, 1

    def keywords(self) -> Iterator[Keyword]:
        """Each keyword. Further records join it later, as an unknown one may have any number."""
        last = None
        while first := self._peek():
            match = _NAME.match(self.text, self.at)
            if match is None:
                if first in "/#" or last is None or not last.records:
                    self._stray()
                else:
                    last.records.append(self._record(last))
                continue
            last = Keyword(ALIASES.get(name := match[0].upper(), name), self.file, self.line)
            self._move(match.end())
            if last.name in ("SKIP", "SKIP100"):
                end = _END_SKIP.search(self.text, self.at)
                self._move(end.end() if end else len(self.text))
                continue
            self._fill(last)
            yield last

    def _fill(self, keyword: Keyword) -> None:
        if keyword.name == "INCLUDE":
            match = _FILE.match(self.text, self.at)
            if match is None:
                raise keyword.error("INCLUDE needs a file name in quotes, and then a /.")
            keyword.records.append(Record(match[1], self.file, self.line))
            self._move(match.end())
        elif keyword.name == "TITLE":
            self._peek()
            self._rest()
        elif keyword.name in _LISTS:
            while self._peek() not in ("/", ""):
                keyword.records.append(self._record(keyword))
            self._rest()
        elif keyword.name in _SINGLE:
            keyword.records.append(self._record(keyword))
        elif keyword.name not in _FLAGS:
            # An unknown word: a keyword with data, one without, or the start of a title.
            rest = self.text[self.at : self._line_end()]
            if re.match(r"\s*([^-+.\d\s'/]|[-+.\d]+\s+[^\W\d])", rest):
                self._rest()
            elif (first := self._peek()) and not first.isalpha():
                keyword.records.append(self._record(keyword))

    def _stray(self) -> None:
        """Pass over an extra slash or a decoration, but not over values without a keyword."""
        line, rest = self.line, self._rest()
        if re.match(r"[-+]?\.?\d", rest) and not self.section.later:
            raise InputError(
                f"{self.file}, line {line}: expected a GRDECL keyword, but found "
                f"{rest.strip()[:40]!r}. Put the keyword above its values."
            )

    def _record(self, keyword: Keyword) -> Record:
        end = self.text.find("/", self.at)
        if end >= 0 and max(self.text.find(q, self.at, end) for q in "'\"") >= 0:
            slashes = (m.start() for m in _SLASH.finditer(self.text, self.at) if m[0] == "/")
            end = next(slashes, -1)
        if end < 0:
            raise keyword.error(
                f"no / ends {keyword.name}. The file is truncated, or the slash is missing."
            )
        record = Record(self.text[self.at : end], self.file, self.line)
        if keyword.name in _LISTS and (word := record.items(1)[0]) in _LISTS | {"BOX", "INCLUDE"}:
            raise keyword.error(f"no / of its own ends {keyword.name} before {word}. Add it.")
        if keyword.name not in _LISTS and not keyword.name.startswith("RPT"):
            for match in _ALONE.finditer(record.text):
                if match[1].upper() in _KNOWN:
                    raise keyword.error(f"no / ends {keyword.name} before {match[1]}. Add it.")
        self._move(end + 1)
        # The rest of the line is a comment.
        crowded = _CROWDED.match(self._rest())
        if crowded and crowded[1].upper() in _KNOWN:
            raise record.error(f"{crowded[1]} follows a / on the same line. Start a new line.")
        return record

    def _peek(self) -> str:
        match = _NEXT.search(self.text, self.at)
        self._move(match.start() if match else len(self.text))
        return match[0] if match else ""

    def _line_end(self) -> int:
        end = self.text.find("\n", self.at)
        return end if end >= 0 else len(self.text)

    def _rest(self) -> str:
        start, self.at = self.at, self._line_end()
        return self.text[start : self.at]

    def _move(self, to: int) -> None:
        self.line += self.text.count("\n", self.at, to)
        self.at = to
