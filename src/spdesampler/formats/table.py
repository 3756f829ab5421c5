"""Tables of numbers, as spreadsheets and scripts export them."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..parallel import warn
from .columns import plain
from .comments import FAILED, data_lines, is_labelled_row, without_remark
from .text import floats, number, numbers

_MISSING = re.compile(rf"[-+]?(nan|inf|infinity|n/?a|null)|{FAILED}", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand|sub)?(totals?|sum|summe|mean|average)")
_PHRASE = re.compile(
    r"\b((ln|log|log10) (k|perm)|(standard|std\.?) (dev|err)|hydraulic cond)", re.IGNORECASE
)
PROSE = {"in", "of", "for", "from", "the", "per", "at", "by", "and", "on"}
_DIGITS = r"(\d{1,3}([ \xa0'.,]\d{3})+|\d*)([.,]\d*)?"
_NUMBER = re.compile(
    rf"\s*'?((\d+\*)?[-+]?(?=[.,]?\d){_DIGITS}(?<!,)([ed]?[-+]\d{{3}}|[ed][-+]?\d+)?)\s*",
    re.IGNORECASE,
)
_UNIT = re.compile(r" *(\([^()]*\)|\[[^][]*\])")
# While a header is split, characters for private use stand in for the separators in its units.
_HIDE = str.maketrans(" ,;|:", "\ue000\ue001\ue002\ue003\ue004")
_SHOW = {hidden: shown for shown, hidden in _HIDE.items()}
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_BLANK_GROUPS = re.compile(r"(?<=\d)[ \xa0'](?=\d{3}(?!\d))")


@dataclass
class Table:
    """Rows of fields. They become numbers only when asked for, so other columns may be text."""

    file: Path
    names: list[str] | None
    rows: list[list[str]]
    lines: list[int]
    delimiter: str
    numeric: list[int]
    """The columns that hold numbers."""
    titles: list[str] = field(default_factory=list)
    """The lines above the rows, comments included."""

    def take(self, rows: np.ndarray) -> Table:
        """These rows alone, so that what the others hold does not matter."""
        if len(rows) == len(self.rows) and (rows == np.arange(len(rows))).all():
            return self
        chosen = rows.tolist()
        return replace(
            self, rows=[self.rows[i] for i in chosen], lines=[self.lines[i] for i in chosen]
        )

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"{self.file}, line {self.lines[row]}: {message}")

    def columns(self, wanted: list[int]) -> np.ndarray:
        """(rows, len(wanted))"""
        self.require_rectangle()
        try:
            words = [[row[column] for row in self.rows] for column in wanted]
        except IndexError:
            short = next(i for i, row in enumerate(self.rows) if len(row) <= max(wanted))
            raise self.error(short, "a value is missing. Fill it in, or remove the row.") from None
        return np.stack([self._numbers(w, np.arange(len(w))) for w in words], axis=1)

    def stream(self) -> np.ndarray:
        """All fields, row after row. Rows may differ in length, and repeat counts are expanded."""
        words = list(chain.from_iterable(self.rows))
        if "*" in "".join(words):
            lines = [""] * self.lines[-1]
            for line, row in zip(self.lines, self.rows, strict=True):
                lines[line - 1] = " ".join(row)
            return numbers("\n".join(lines), self.file)
        return self._numbers(words, np.repeat(np.arange(len(self.rows)), self.widths))

    @cached_property
    def widths(self) -> np.ndarray:
        return np.fromiter(map(len, self.rows), int, len(self.rows))

    def require_rectangle(self) -> None:
        width = len(self.names) if self.names else np.bincount(self.widths).argmax()
        # With a header and a delimiter, empty fields at the end of a row shift nothing.
        odd = self.widths > width if self.names and self.delimiter != " " else self.widths != width
        if odd.any():
            row = int(odd.argmax())
            raise self.error(
                row,
                f"this row has {self.widths[row]} fields where {width} are expected. Give every "
                "row the same columns, and use semicolons between numbers with decimal commas.",
            )

    def _numbers(self, words: list[str], rows: np.ndarray) -> np.ndarray:
        try:
            if self.delimiter == ";":
                raise ValueError  # where a point may group thousands
            values = floats(words)
        except ValueError:
            cleaned = self._with_points(words, rows)
            values = np.array([_or_nan(word) for word in cleaned])
        if not np.isfinite(values).all():
            first = int(np.isfinite(values).argmin())
            word = words[first].strip()
            cause = f"{word[:40]!r} is not a finite number" if word else "a value is missing"
            raise self.error(rows[first], f"{cause}. Correct it, or remove the row.")
        return values

    def _with_points(self, words: list[str], rows: np.ndarray) -> list[str]:
        words = [_BLANK_GROUPS.sub("", word.strip().lstrip("'")) for word in words]
        decimal = self._decimal
        if decimal is None:
            marked = [i for i, word in enumerate(words) if "," in word or "." in word]
            if not marked:
                return words
            decimal = "," if "," in words[marked[0]] else "."
            # Beside numbers without it, or where it is not the custom, it may group thousands.
            if len(marked) < len(words) or (decimal == "," and self.delimiter != ";"):
                raise self.error(
                    rows[marked[0]],
                    f"{words[marked[0]][:40]!r} is ambiguous: its {decimal!r} may mark decimals "
                    "or thousands. Save the file with decimal points and commas between columns.",
                )
        group = "." if decimal == "," else ","
        for i, word in enumerate(words):
            if group in word and _NUMBER.fullmatch(word):
                if not _GROUPED[group].fullmatch(word.partition(decimal)[0]):
                    raise self.error(
                        rows[i],
                        f"{word[:40]!r} is ambiguous, as other numbers mark their decimals with "
                        f"{decimal!r}. Use one decimal mark throughout.",
                    )
                word = word.replace(group, "")
            words[i] = word.replace(decimal, ".")
        return words

    @cached_property
    def _decimal(self) -> str | None:
        """The decimal mark, from the first number that leaves no doubt."""
        for row in self.rows:
            for word in (row[column].strip() for column in self.numeric if column < len(row)):
                marks = [c for c in word if c in ".,"]
                if not marks or not _NUMBER.fullmatch(word):
                    continue
                if not _GROUPED[marks[-1]].fullmatch(word):
                    return marks[-1]
                if len(marks) > 1:
                    return "." if marks[-1] == "," else ","
        return None


def parse_table(text: str, file: Path, known: Callable[[str], bool], pairs: bool = True) -> Table:
    """Split `text` into a header, if it has one, and rows.

    A line with a name that is `known` is the header even in a comment or above a row of
    units. `pairs` says whether "1,5" might be meant as two columns.
    """
    all_lines = text.split("\n")
    lines = data_lines(all_lines)
    body = [all_lines[i - 1] for i in lines]
    if "#" in text:
        body = [without_remark(line) if "#" in line else line for line in body]
    sample = [line[:10_000] for line in body[-200:] if re.search(r"\d", line)]
    delimiter = _delimiter(sample)
    rows, lines = _split(body, lines, delimiter, file)
    if len(rows) > 1 and rows[0] == ["", "0"]:
        # The header that pandas writes for one column without a name.
        return Table(file, ["", "value"], rows[1:], lines[1:], delimiter, [0, 1])
    if delimiter == "\t" and _aligned(rows[-200:]):
        rows = [list(filter(None, row)) for row in rows]

    patterns = [[bool(_NUMBER.fullmatch(f[:100])) for f in row] for row in rows[-200:]]
    patterns = [pattern for pattern in patterns if any(pattern)]
    if not patterns:
        raise InputError(f"{file} has no rows of numbers. Is it the right file, and complete?")
    # A title may hold a number too, but has fewer of them than a row.
    most = max(map(sum, patterns))
    patterns = [pattern for pattern in patterns if 2 * sum(pattern) > most]
    votes = Counter(i for pattern in patterns for i, found in enumerate(pattern) if found)
    numeric = sorted(i for i, count in votes.items() if 2 * count >= len(patterns))

    def count(row: list[str]) -> int:
        return sum(bool(_NUMBER.fullmatch(row[i][:100])) for i in numeric if i < len(row))

    def is_data(row: list[str]) -> bool:
        titled = delimiter == " " and 0 in numeric and row[0][:1].isalpha()
        return 2 * count(row) > len(numeric) and not (titled and len(row) != len(rows[-1]))

    first = next((i for i, row in enumerate(rows) if is_data(row)), 0)
    titles = all_lines[: lines[first] - 1][-50:]
    above = [without_remark(line.lstrip("#%/!- ")) for line in titles]
    found = [
        (line, names)
        for line, row in enumerate(above, lines[first] - len(above))
        if (names := _header(row, delimiter, len(rows[first]), numeric, known))
    ]
    header, names = found[-1] if found else (0, None)
    # A damaged first row must be reported, and not pass for a title or a row of units.
    for i, row in enumerate(rows[:first]):
        wide = len(row) >= len(rows[first])
        worded = next(filter(None, row), "").strip()[:1] not in "+-.0123456789"
        if header:
            damaged = count(row) or any(re.search(r"\d\W\d", word) for word in row)
        else:
            damaged = count(row) and (not worded or (wide and delimiter != " "))
        if lines[i] > header and (damaged or (wide and _MISSING.fullmatch(row[numeric[0]]))):
            first = i
            break
    if names is None and first and len(last := rows[first - 1]) > max(numeric):
        labels = len(last) == len(rows[first]) and (
            len(last) == 1 or all(len(word) <= 6 or "_" in word for word in last)
        )
        if delimiter != " " or (labels and not count(last) and PROSE.isdisjoint(last)):
            names = last
    if 0 not in numeric:
        _refuse_odd_labels(all_lines, lines, first, rows[-1], delimiter, file)

    table = Table(file, names, rows[first:], lines[first:], delimiter, numeric, titles)
    if names and names in table.rows:
        # Files that were joined end to end repeat their header.
        keep = [i for i, row in enumerate(table.rows) if row != names]
        table.rows, table.lines = [table.rows[i] for i in keep], [table.lines[i] for i in keep]
    if names and first and lines[first - 1] > header > 0:
        table.names = _with_units(names, rows[first - 1], delimiter)
    if delimiter == "," and (names is None or len(names) == 1):
        headed = first > 0 and len(rows[first - 1]) == 1 and known(rows[first - 1][0])
        _join_decimal_commas(table, [all_lines[i - 1] for i in table.lines], pairs and not headed)
    return table


def _delimiter(sample: list[str]) -> str:
    """Semicolon, bar, tab or comma, or a space for any white space."""
    sample = [re.sub(r'"[^"]*"', "0", line) for line in sample]
    for mark in ";|\t":
        if 2 * sum(mark in line for line in sample) >= max(len(sample), 1):
            fields = [word.strip() for line in sample for word in line.split(mark)]
            crowded = any(re.fullmatch(r"[-+.,\deEdD]+( +[-+.,\deEdD]+)+|.*\d,", f) for f in fields)
            if mark != "\t" or not crowded:
                return mark

    def score(mark: str | None) -> int:
        return sum(bool(_NUMBER.fullmatch(f[:100])) for line in sample for f in line.split(mark))

    spaced = sum(len(re.findall(r"\d,\d+\s+[-+]?\d+,\d", line)) for line in sample)
    plain_commas = any("," in line for line in sample) and not spaced
    return "," if plain_commas and score(",") > score(None) else " "


def _split(
    body: list[str], lines: list[int], delimiter: str, file: object
) -> tuple[list[list[str]], list[int]]:
    if delimiter == " ":
        # A name such as Well #1 is one field, even without quotes.
        whole = re.compile(r'"[^"]*"|[^\W\d]\S* # ?\d\S*|\S+')
        return [
            [word.strip('"') for word in whole.findall(line)]
            if '"' in line or "#" in line
            else line.split()
            for line in body
        ], lines
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
    rows, starts, start = [], [], 0
    try:
        for row in reader:
            while len(row) > 1 and not row[-1].strip():
                row.pop()
            rows.append(row)
            starts.append(lines[start])
            if reader.line_num == len(body) > start + 1 and "".join(body[start:]).count('"') % 2:
                raise csv.Error("a quotation mark is not closed")
            start = reader.line_num
    except csv.Error as error:
        raise InputError(f"{file}, line {lines[start]}: {error}. Check its quotes.") from None
    return rows, starts


def _aligned(rows: list[list[str]]) -> bool:
    """Whether runs of tabs only line columns up, as opposed to marking empty fields."""
    rows = [row for row in rows if any(_NUMBER.fullmatch(word[:100]) for word in row)]
    return len({sum(map(bool, row)) for row in rows}) == 1 < len(set(map(len, rows)))


def _header(
    line: str, delimiter: str, width: int, numeric: list[int], known: Callable[[str], bool]
) -> list[str] | None:
    """The line's fields, if it names the columns."""
    line = _UNIT.sub(lambda match: match[0].translate(_HIDE), line)
    line = _PHRASE.sub(lambda match: match[0].replace(" ", "_"), line.rpartition(": ")[2])
    for mark in (delimiter, " ", ","):
        try:
            names = _split([line], [0], mark, "")[0][0] if line.strip() else []
        except InputError:
            continue
        names = [name.translate(_SHOW) for name in names]
        if mark == " " and len(names) > 1 and all(name[-1:] in ",;" for name in names[:-1]):
            names = [name.rstrip(",;") for name in names]
            # Words with commas between them, one for each column, are no title.
            if len(names) == width > 2 and not any(map(_NUMBER.fullmatch, names)):
                return names
        fits = (
            len(names) == width if mark != delimiter or mark == " " else len(names) > max(numeric)
        )
        words = not any(_NUMBER.fullmatch(names[i][:100]) for i in numeric if i < len(names))
        prose = mark == " " and not PROSE.isdisjoint(names)
        # Two known names make a header even of the wrong width, so that the rows are refused.
        # But a sentence is none, and nor are several words above one column.
        count = sum(map(known, names[:100]))
        enough = count >= 1 if fits else count >= 2 and 2 * count >= len(names) and width > 1
        if words and not prose and enough:
            return names
    return None


def _with_units(names: list[str], units: list[str], delimiter: str) -> list[str]:
    """The names, each with the unit that the row beneath the header gives it."""
    if len(units) > len(names) or (delimiter == " " and len(units) != len(names)):
        return names
    units = [unit.strip(" ()[]-=") for unit in units] + [""] * len(names)
    return [
        f"{name} [{unit}]" if unit and unit != name else name
        for name, unit in zip(names, units, strict=False)
    ]


def _refuse_odd_labels(
    text: list[str], lines: list[int], first: int, last: list[str], delimiter: str, file: object
) -> None:
    """Where rows have labels, refuse a row of totals, and a label that may start a comment."""
    start, end, kept = lines[first], lines[-1], set(lines)
    start, doubtful = lines[first - 1] + 2 if first else start, []
    if _SUMMARY.fullmatch(plain(last[0])):
        raise InputError(f"{file}, line {end}: the row {last[0]!r} is not data. Remove it.")
    for line, row in enumerate(text[max(start - 2, 0) :], max(start - 1, 1)):
        if line not in kept and re.match(rf"#\d[\w-]*{re.escape(delimiter)}", row):
            raise InputError(
                f"{file}, line {line}: # may start a comment or a label. "
                "Put the label in quotes, or a space after the #."
            )
        if line not in kept and is_labelled_row(row):
            doubtful.append(line)
    if doubtful:
        warn(
            f"{file}, line {doubtful[0]}: a row that starts with # was skipped as a comment "
            f"({len(doubtful):,} in all). If the # is part of a name, put the name in quotes; if "
            "not, put a space after the #."
        )


def _join_decimal_commas(table: Table, lines: list[str], pairs: bool) -> None:
    """Read "1,5" on every line as one number, where it cannot be two."""
    if not all(re.fullmatch(r"\s*[-+]?\d+(,\d+)?([eEdD][-+]?\d+)?\s*", line) for line in lines):
        return
    if pairs and not any(re.match(r"\s*0,|.*,0\d", line) for line in lines):
        row = int(table.widths.argmax())
        raise table.error(
            row,
            f"{lines[row].strip()[:40]!r} is ambiguous: it may be two values, or one with a "
            "decimal comma. Add a header, or use decimal points.",
        )
    table.rows, table.numeric, table.delimiter = [[line] for line in lines], [0], ";"
    vars(table).pop("widths", None)


def _or_nan(word: str) -> float:
    try:
        return number(word)
    except ValueError:
        return np.nan
