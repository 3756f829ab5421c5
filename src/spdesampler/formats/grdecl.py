"""A simulator's files as one list of keywords: decks, what they include, and binary grids."""

from __future__ import annotations

import contextlib
import itertools
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from ..errors import InputError
from . import binary
from .records import WORD, Keyword, Record
from .scanner import Scanner, Section
from .text import check_size, existing_file, read_text
from .vocabulary import ALIASES, KNOWN, LATER_SECTIONS, NAME_A_FILE, NEXT_FILE, UNREAD

__all__ = ["ALIASES", "SUFFIXES", "Keyword", "Paths", "looks_like_grdecl", "read_keywords"]

SUFFIXES = (".grdecl", ".inc", ".data", ".ecl", ".egrid", ".fegrid")
MAX_DEPTH = 32
MAX_FILES = 10_000
MAX_KEYWORDS = 200_000
_MAX_REPEATED = 2**26
"""The characters that may be read again, by including the same files, beyond twice the others."""

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


def read_keywords(path: Paths, grid_only: bool = False) -> list[Keyword]:
    """All keywords of a file and of those that it includes, up to END, SUMMARY or SCHEDULE.

    With `grid_only`, a deck is read up to the end of its GRID and EDIT sections. Without it, a
    fault in a later section ends the list with the keyword `UNREAD`, which holds the message.
    Each further file of a list goes on as if it stood at the end of the GRID section.
    """
    paths = list(path) if isinstance(path, (list, tuple)) and path else [path]
    keywords: list[Keyword] = []
    for root in map(existing_file, paths):
        if keywords:
            keywords.append(Keyword(NEXT_FILE, root, 0))
        reader = _Reader(root, grid_only, keywords)
        try:
            reader.visit(root, (root.resolve(),))
        except InputError as error:
            if not reader.section.later:
                raise
            keywords.append(Keyword(UNREAD, root, 0, [Record(str(error), root, 0)]))
    return keywords


class _Reader:
    def __init__(self, root: Path, grid_only: bool, keywords: list[Keyword]) -> None:
        self.root, self.grid_only, self.keywords = root, grid_only, keywords
        self.section = Section()
        self.folders: dict[str, str] = {}
        self.seen: set[Path] = set()
        self.files = self.size = self.repeated = 0

    def visit(self, file: Path, chain: tuple[Path, ...]) -> bool:
        """Add the keywords of a file, and say whether the deck goes on after it."""
        self.files += 1
        if binary.recognizes(file):
            self.keywords += binary.read_keywords(file)
            return True
        for keyword in Scanner(self._text(file, chain[-1]), file, self.section).keywords():
            if keyword.name in ("END", "SUMMARY", "SCHEDULE"):
                return False
            self.section.later |= keyword.name in LATER_SECTIONS
            if self.grid_only and self.section.later:
                return False
            if keyword.name == "PATHS":
                self.folders.update(_folders(keyword))
            if keyword.name == "ENDINC":
                break
            if len(self.keywords) > MAX_KEYWORDS:
                raise keyword.error(f"there are over {MAX_KEYWORDS:,} keywords. Is this a deck?")
            if keyword.name not in NAME_A_FILE:
                self.keywords.append(keyword)
            elif not self._include(keyword, chain):
                return False
        return True

    def _text(self, file: Path, resolved: Path) -> str:
        text = read_text(file)
        self.size += len(text)
        self.repeated += len(text) * (resolved in self.seen)
        self.seen.add(resolved)
        check_size(self.size, f"{self.root}, with the files that it includes,")
        if self.repeated > _MAX_REPEATED + 2 * (self.size - self.repeated):
            raise InputError(f"{self.root} includes {file} again and again. Include it once.")
        return text

    def _include(self, keyword: Keyword, chain: tuple[Path, ...]) -> bool:
        file = _find_file(keyword, self.root, self.folders)
        if file.resolve() in chain:
            raise keyword.error(f"{file} includes itself. Remove this {keyword.name}.")
        if len(chain) > MAX_DEPTH or self.files > MAX_FILES:
            raise keyword.error(
                f"INCLUDE is limited to a depth of {MAX_DEPTH} and to {MAX_FILES:,} files. "
                "Join some of the files."
            )
        if keyword.name != "INCLUDE" and not binary.recognizes(file):
            raise keyword.error(
                f"{keyword.name} needs a simulator's binary file, such as an EGRID, but {file} "
                "is none. Use INCLUDE for GRDECL."
            )
        if keyword.name != "GDFILE":
            return self.visit(file, (*chain, file.resolve()))
        # What the deck says itself holds, and so do the connections that follow from it.
        own = {k.name for k in self.keywords} & {"ACTNUM", "MAPAXES", "MAPUNITS"} | {"NNC"}
        self.keywords += [k for k in binary.read_keywords(file) if k.name not in own]
        return True


def looks_like_grdecl(text: str) -> bool:
    """Whether a line starts with a keyword, and a slash ends some line; or this is a FINIT file."""
    keyword = re.compile(rf"^\s*({'|'.join(KNOWN)})\s", re.IGNORECASE | re.MULTILINE)
    if binary.is_formatted(text):
        return True
    return bool(re.search(r"/(?<![^\s\d']/)(\s|$)", text) and keyword.search(text))


def _folders(keyword: Keyword) -> Iterator[tuple[str, str]]:
    for record in keyword.records:
        words = [word.strip("'\" ") for word in WORD.findall(record.text)]
        if len(words) != 2:
            raise record.error("PATHS needs a name and a folder, each in quotes.")
        yield words[0].upper(), words[1]


def _find_file(keyword: Keyword, root: Path, folders: Mapping[str, str]) -> Path:
    """Simulators start from the main file's folder; exporters, from the including file's."""
    name = keyword.records[0].text.strip("'\" ")
    name = re.sub(r"\$([\w-]+)", lambda m: folders.get(m[1].upper(), m[0]), name).replace("\\", "/")
    endings = ("", ".EGRID", ".FEGRID") if keyword.name == "GDFILE" else ("",)
    starts = root.parent, keyword.file.parent
    for any_case, ending, folder in itertools.product((False, True), endings, starts):
        with contextlib.suppress(OSError, ValueError):
            file = _in_any_case(folder, name + ending) if any_case else folder / (name + ending)
            if file.is_file():
                return file
    remedy = "Define its $ name in PATHS." if "$" in name else "Correct its path."
    raise keyword.error(
        f"the included file {name[:200]!r} is not found from {root.parent}. {remedy}"
    )


def _in_any_case(folder: Path, name: str) -> Path:
    """Models made on Windows rarely keep to one letter case."""
    for part in Path(name).parts:
        if not (folder / part).exists() and folder.is_dir():
            alike = [f.name for f in folder.iterdir() if f.name.lower() == part.lower()]
            part = alike[0] if len(alike) == 1 else part
        folder = folder / part
    return folder
