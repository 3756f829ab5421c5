"""Which parts of a table are comments. A # may also be part of a name, as in Well #1."""

from __future__ import annotations

import re

FAILED = r"#(DIV/0!|N/A|VALUE!|REF!|NAME\?|NUM!|NULL!)"
"""What a spreadsheet writes for a formula that failed."""

_COMMENT = re.compile(rf'\s*("?[#%] |(?!{FAILED})#|--(?![,;\t])|%|//|!|```)')
_EMPTY = " \t,;|\"'\xa0\f"
_NUMBER = r"[-+]?[.,]?\d[-+.,\deEdD]*"
_HASH = re.compile(rf'(?<=\s)(?!{FAILED})#(?! *[,;|\t])(?=[^"]*$)')
_ENDS_IN_NUMBERS = re.compile(rf"((^|[,;|\t])\s*|\s{_NUMBER}\s+){_NUMBER} +$")
_GOES_ON = re.compile(rf"[,;|\t]\s*[-+]?[.,]?\d|(\s+{_NUMBER}){{2}}(\s|$)")
_LABELLED_ROW = re.compile(rf"#[^\s,;|]+([\s,;|]+{_NUMBER}){{2}}")


def data_lines(lines: list[str]) -> list[int]:
    """The numbers, from 1, of the lines that are neither blank nor comments."""
    kept = [i for i, line in enumerate(lines, 1) if line.strip(_EMPTY) and not _COMMENT.match(line)]
    if 0 < len(kept) < 10 and not re.search(r"[\s,;|][-+.]?\d|^[-+.]?\d", lines[kept[-1] - 1]):
        # Nothing but comments beneath a header: these are rows, of wells named #1, #2 and so on.
        below = enumerate(lines[kept[-1] :], kept[-1] + 1)
        kept += [i for i, line in below if is_labelled_row(line)]
    return kept


def is_labelled_row(line: str) -> bool:
    """Whether a line could be a row whose label starts with #, as well as a comment."""
    return bool(_LABELLED_ROW.match(line[:200]))


def without_remark(line: str) -> str:
    """The line up to a # that follows its numbers, or that no further numbers follow."""
    for mark in _HASH.finditer(line):
        before, after = line[: mark.start()], line[mark.start() :]
        if _ENDS_IN_NUMBERS.search(before[-100:]) or not _GOES_ON.search(after[:1000]):
            return before.rstrip(" ")
    return line
