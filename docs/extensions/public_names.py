"""Which names are public. The reference shows these, and the tests hold their docstrings.

A name is public if it is in `spdesampler.__all__`, or in the `__all__` of a module that is. So is
each member of a public class that has no leading underscore, unless it is marked as internal.
"""

from __future__ import annotations

import inspect
import pkgutil
from collections.abc import Iterator
from functools import cached_property

import spdesampler

ALSO_PUBLIC = [
    "cli",
    "darcy.Quantity",
    "darcy.Solution",
    "mesh.readers.cell_data",
    "mesh.readers.is_mesh_file",
    "mesh.readers.plane_of",
]
"""What users are handed, or import by its full name."""

INTERNAL = {
    "Hierarchy": "checked mesh_level per_cell",
    "Level": "checked drawable local owners parents pick",
    "Matern": "is_aligned",
    "Mesh": "embedding_width flow_keywords graph grid logical_sides original part warn_of_map",
    "Well": "mesh_fingerprint segments title",
    "cli.ArgumentParser": "error explain parse_known_args refuse",
    "darcy.Quantity": "memory pair",
    "darcy.Solution": "factor outward",
    "mlmc.Field": "__call__ fingerprint memory pair",
    "mlmc.Result": "silent summary table",
}
"""Members that only the package's other layers use. `:meta private:` in a docstring does too."""


def resolve(name: str) -> object:
    """The object that is called `spdesampler.<name>`."""
    return pkgutil.resolve_name(f"spdesampler.{name}")


def top_level() -> Iterator[str]:
    """The public functions and classes, such as "Mesh" and "mlmc.estimate"."""
    for name in dict.fromkeys([*spdesampler.__all__, *ALSO_PUBLIC]):
        target = resolve(name)
        if inspect.ismodule(target):
            yield from (f"{name}.{inner}" for inner in target.__all__)
        elif callable(target):
            yield name


def members(name: str) -> list[str]:
    """The public methods and properties that a class has from this package."""
    target = resolve(name)
    if not inspect.isclass(target):
        return []
    found = {}
    for base in reversed(target.__mro__):
        if base.__module__.startswith("spdesampler"):
            found |= vars(base)
    return sorted(
        member
        for member, value in found.items()
        if (member == "__call__" or not member.startswith("_"))
        and (inspect.isroutine(value) or isinstance(value, property | cached_property))
        and member not in INTERNAL.get(name, "").split()
        and ":meta private:" not in (inspect.getdoc(getattr(target, member)) or "")
    )


def everything() -> list[str]:
    """The names of `top_level`, each followed by its members, such as "Mesh.box"."""
    return [
        full for name in top_level() for full in (name, *(f"{name}.{m}" for m in members(name)))
    ]
