"""The API reference: a page for each main class and each module, made from the docstrings."""

from __future__ import annotations

import inspect
from collections import defaultdict

from manual import toctree, write_pages
from public_names import INTERNAL, members, resolve, top_level
from sphinx.application import Sphinx

_FIRST = ["Mesh", "Hierarchy", "Level", "Matern", "Sampler", "KarhunenLoeve", "Darcy", "Well"]
"""The order in which a script meets the classes. Other pages follow by name."""


def _pages() -> dict[str, list[str]]:
    """The title of each page, and the names on it."""
    pages = defaultdict(list)
    for name in top_level():
        target, module = resolve(name), name.rpartition(".")[0]
        if module:
            # What belongs to `darcy` or `mesh` joins the class of that name.
            owner = module.partition(".")[0].capitalize()
            pages[owner if owner in _FIRST else module].append(name)
        else:
            error = inspect.isclass(target) and issubclass(target, Exception)
            pages["Errors" if error else name].append(name)
    titles = [*_FIRST, *sorted(pages.keys() - _FIRST, key=lambda t: (t == "Errors", t))]
    # A module's functions are what users call; its classes are mostly what those return.
    return {
        title: sorted(pages[title], key=lambda n: (n != title, inspect.isclass(resolve(n))))
        for title in titles
    }


def _entry(name: str) -> str:
    module, _, short = f"spdesampler.{name}".rpartition(".")
    target = resolve(name)
    lines = [f".. currentmodule:: {module}", ""]
    if not inspect.isclass(target):
        lines += [f".. autofunction:: {short}"]
    elif issubclass(target, Exception):
        lines += [f".. autoexception:: {short}", "   :members:"]
    else:
        # Beside `members`, this shows the attributes that have a docstring.
        hidden = {m for m in dir(target) if callable(getattr(target, m, None))} - {*members(name)}
        hidden = {m for m in hidden if m[0] != "_"} | {*INTERNAL.get(name, "").split()}
        lines += [f".. autoclass:: {short}", "   :members:", "   :inherited-members:"]
        if "__call__" in members(name):
            lines += ["   :special-members: __call__"]
        if hidden:
            lines += [f"   :exclude-members: {', '.join(sorted(hidden))}"]
    return "\n".join([*lines, "", ""])


def _write(app: Sphinx) -> None:
    files = {
        f"{title}.rst": f"{title}\n{'=' * len(title)}\n\n" + "".join(map(_entry, names))
        for title, names in _pages().items()
    }
    write_pages("api", files)


def _add_overview(app: Sphinx, page: str, source: list[str]) -> None:
    if page != "api":
        return
    pages = _pages()
    rows = ["", "## All names", "", "| Name | Meaning |", "|---|---|"]
    for name in (name for names in pages.values() for name in names):
        summary = " ".join((inspect.getdoc(resolve(name)) or "").split("\n\n")[0].split())
        summary = summary.replace("|", "\\|")
        rows.append(f"| {{py:obj}}`{name} <spdesampler.{name}>` | {summary} |")
    source[0] += "\n".join([*rows, toctree(f"generated/api/{title}" for title in pages)])


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _write)
    app.connect("source-read", _add_overview)
