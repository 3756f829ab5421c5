"""The text of one GRDECL file, cut into keywords and records."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError
from .records import QUOTED, Keyword, Record
from .vocabulary import (
    ALIASES,
    FLAGS,
    KNOWN,
    LISTS,
    NAME_A_FILE,
    REFUSED,
    REPORTS,
    SINGLE,
    UNDERSTOOD,
    refusal,
)

_MAX_LOOSE = 100_000
"""The most stray lines and further records of unknown keywords in one file."""
_COMMENT = re.compile(rf"({QUOTED})|--.*")
_SLASH = re.compile(rf"{QUOTED}|/")
_NEXT = re.compile(r"\S")
_NAME = re.compile(r"[^\W\d][\w+-]*")
_FILE = re.compile(rf"\s*({QUOTED}|\S+?(?=\s|/(?:\s|$)))(?:\s+(?:'?[FU]\w*'?|1\*))?\s*/.*", re.I)
_EDIT = re.compile(r"[ \t]*\n\s*([A-Za-z]+-?)[ \t][^\n/]*/.*\n(?:\s*\w[^\n/]*/.*\n)*\s*/")
_ALONE = re.compile(r"\n[ \t]*([A-Za-z]{3,8})[ \t]*(?=\n)")
_CROWDED = re.compile(r"\s*([A-Za-z]+)\s+[-+.\d'].*/")
_END_SKIP = re.compile(r"^[ \t]*ENDSKIP\b", re.IGNORECASE | re.MULTILINE)


@dataclass
class Section:
    later: bool = False
    """Past the grid's sections. Records there may start with any word, such as a tracer's name."""


class Scanner:
    def __init__(self, text: str, file: Path, section: Section) -> None:
        self.section = section
        self.text = _COMMENT.sub(lambda match: match[1] or "", text) if "--" in text else text
        self.file, self.at, self.line = file, 0, 1

    def keywords(self) -> Iterator[Keyword]:
        """Each keyword. Further records join it later, as an unknown one may have any number."""
        last, loose = None, 0
        while first := self._peek():
            match = _NAME.match(self.text, self.at)
            if match is None:
                if (loose := loose + 1) > _MAX_LOOSE:
                    raise InputError(
                        f"{self.file}, line {self.line}: over {_MAX_LOOSE:,} lines have no keyword "
                        "that we know to have so many records. Is this a deck?"
                    )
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
        if keyword.name in REFUSED:
            raise refusal(keyword)
        if keyword.name in NAME_A_FILE:
            match = _FILE.match(self.text, self.at)
            if match is None:
                raise keyword.error(f"{keyword.name} needs a file name in quotes, and then a /.")
            keyword.records.append(Record(match[1], self.file, self.line))
            self._move(match.end())
        elif keyword.name == "TITLE":
            self._peek()
            if self.text[self.at : self._line_end()].strip() not in KNOWN | FLAGS:
                self._rest()
        elif keyword.name in LISTS or self._starts_an_edit(keyword):
            while self._peek() not in ("/", ""):
                keyword.records.append(self._record(keyword))
            self._rest()
        elif keyword.name in SINGLE or keyword.name in REPORTS:
            keyword.records.append(self._record(keyword))
        elif keyword.name not in FLAGS:
            # An unknown word: a keyword with data, one without, or the start of a title.
            rest = self.text[self.at : self._line_end()]
            if re.match(r"\s*([^-+.\d\s'/]|[-+.\d]+\s+[^\W\d])", rest):
                self._rest()
            elif re.match(r"[-+.\d'\"/]", self._peek()):
                keyword.records.append(self._record(keyword))

    def _starts_an_edit(self, keyword: Keyword) -> bool:
        """Whether an unknown keyword, such as a mistyped MULTIPLY, has records about arrays."""
        if self.section.later or keyword.name in UNDERSTOOD:
            return False
        edit = _EDIT.match(self.text, self.at, self.at + 10_000)
        return bool(edit and edit[1].upper() in KNOWN - LISTS)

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
        if keyword.name in LISTS and (word := record.items(1)[0]) in LISTS | {"BOX", "INCLUDE"}:
            raise keyword.error(f"no / of its own ends {keyword.name} before {word}. Add it.")
        if keyword.name not in LISTS and not keyword.name.startswith("RPT"):
            for match in _ALONE.finditer(record.text):
                if match[1].upper() in KNOWN:
                    raise keyword.error(f"no / ends {keyword.name} before {match[1]}. Add it.")
        self._move(end + 1)
        # The rest of the line is a comment.
        crowded = _CROWDED.match(self._rest())
        if crowded and crowded[1].upper() in KNOWN:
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
