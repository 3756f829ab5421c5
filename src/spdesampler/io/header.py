"""The columns of a table, or the arrays of a mesh file, found by what their names mean."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from ..errors import InputError
from ..formats.columns import Name, Role, listed, plain, understand
from ..formats.table import Table
from ..parallel import warn


class Header:
    """Names, and which of them stand over numbers. Columns are known by their position."""

    def __init__(self, file: Path, texts: Sequence[str], numeric: Iterable[int], noun: str) -> None:
        self.file, self.noun = file, noun
        self.names = [understand(text) for text in texts]
        self.numeric = [column for column in numeric if column < len(texts)]

    @classmethod
    def of(cls, table: Table) -> Header:
        return cls(table.file, table.names or [], table.numeric, "column")

    def __getitem__(self, column: int) -> Name:
        return self.names[column]

    def having(self, *roles: Role) -> list[int]:
        return [column for column, name in enumerate(self.names) if name.role in roles]

    def give_role(self, column: int, role: Role, axis: str = "") -> None:
        self.names[column] = replace(self[column], role=role, axis=axis)

    def called(self, wanted: str) -> int:
        """The column that the user named. Case, punctuation and units count only to break a tie."""
        for simplify in (str.strip, lambda text: text.strip().lower(), plain):
            found = [c for c, n in enumerate(self.names) if simplify(n.text) == simplify(wanted)]
            if found:
                return self.only(found)
        raise self.unclear(f"None is called {wanted!r}.")

    def only(self, columns: list[int]) -> int:
        if len(columns) > 1:
            raise InputError(
                f"{self.file}: the {self.noun}s {self[columns[0]]} and {self[columns[1]]} mean "
                "the same. Rename or remove one."
            )
        return columns[0]

    def by_axis(self, role: Role, without: Iterable[int] = ()) -> dict[str, int]:
        """The columns of this role, in the order x, y, z. A bare "z" goes before a "depth"."""
        columns = sorted(set(self.having(role)) - set(without))
        result = {}
        for axis in "xyz":
            if found := [column for column in columns if self[column].axis == axis]:
                bare = [c for c in found if self[c].stem == axis]
                result[axis] = self.only(bare or [c for c in found if c in self.numeric] or found)
        return result

    def require_one_unit(self, columns: Iterable[int]) -> None:
        stated = {self[column].unit: self[column] for column in columns if self[column].unit}
        if len(stated) > 1:
            raise InputError(
                f"{self.file}: the {self.noun}s {listed(list(stated.values()))} have different "
                "units. Convert them to one."
            )

    def quoted(self, columns: Iterable[int]) -> str:
        return listed([self[column] for column in columns])

    def unclear(self, remedy: str) -> InputError:
        return InputError(f"{self.file} has the {self.noun}s {listed(self.names)}. {remedy}")

    def warn_of_unused(self, unused: Sequence[int], used: Sequence[int], remedy: str) -> None:
        if unused:
            read, left = self.quoted(used), self.quoted(unused)
            warn(f"{self.file}: read {read}, and left out {left}. {remedy}")

    def geographic_error(self, layout: str = "x and y") -> InputError:
        return InputError(
            f"{self.file}: the columns {self.quoted(self.having(Role.GEOGRAPHIC))} are latitude or "
            "longitude, but a mesh has lengths. Project them to the mesh's coordinates, such as "
            f"UTM. Name them {layout}."
        )
