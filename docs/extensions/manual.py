"""Turns the repository's Markdown into a site: its navigation, its links and its generated pages.

The pages are written to be read in the repository too, so they hold none of Sphinx's own syntax.
"""

from __future__ import annotations

import os
import re
import shutil
from collections.abc import Iterable
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.util import logging

DOCS = Path(__file__).resolve().parents[1]
ROOT = DOCS.parent
_STANDS_FOR = {"index": ROOT / "README.md", "contributing": ROOT / "CONTRIBUTING.md"}
_LINK = re.compile(r"(?<=\]\()([^):#\s]+)(?=[#)])")
_REMOTE = re.compile(r"<(?:script|img|link)\b[^>]*\b(?:src|href)=\"((?:https?:)?//[^\"]*)")


def write_pages(folder: str, pages: dict[str, str]) -> None:
    """Make `docs/generated/<folder>` hold these files."""
    target = DOCS / "generated" / folder
    shutil.rmtree(target, ignore_errors=True)
    target.mkdir(parents=True)
    for name, text in pages.items():
        (target / name).write_text(text, "utf-8")


def toctree(pages: Iterable[str], caption: str | None = None) -> str:
    """Markdown that puts `pages` into the sidebar, beneath the page that holds it."""
    options = [":hidden:", *([f":caption: {caption}"] if caption else [])]
    return "\n".join(["", "```{toctree}", *options, "", *pages, "```", ""])


def _navigation(groups: dict[str, list[str]]) -> str:
    pages = {page.stem for page in DOCS.glob("*.md")} - {"index"}
    groups = {**groups, "More": sorted(pages.difference(*groups.values()))}
    present = {caption: [n for n in names if n in pages] for caption, names in groups.items()}
    return "".join(toctree(names, caption) for caption, names in present.items() if names)


def _on_site(link: str, folder: Path) -> str:
    """Where a link from a file in `folder` leads on the site."""
    target = (folder / link).resolve()
    if not target.exists():
        return link
    for page, file in _STANDS_FOR.items():
        if target == file:
            return f"{page}.md"
    if target == ROOT / "examples":
        return "examples.md"
    if target.parent == ROOT / "examples" and target.suffix == ".py":
        return f"generated/gallery/{target.stem}.md"
    return Path(os.path.relpath(target, DOCS)).as_posix()


def _read(app: Sphinx, page: str, source: list[str]) -> None:
    if "/" in page:
        return
    folder = DOCS
    if file := _STANDS_FOR.get(page):
        source[0], folder = file.read_text("utf-8"), file.parent
    source[0] = _LINK.sub(lambda match: _on_site(match[1], folder), source[0])
    if page == "index":
        source[0] += _navigation(app.config.navigation)


def _check_offline(app: Sphinx, error: Exception | None) -> None:
    pages = [] if error else Path(app.outdir).rglob("*.html")
    for address in {a for page in pages for a in _REMOTE.findall(page.read_text("utf-8"))}:
        logging.getLogger(__name__).warning("The site would load %s from the network.", address)


def setup(app: Sphinx) -> None:
    app.add_config_value("navigation", {}, "env")
    app.connect("source-read", _read, priority=100)
    app.connect("build-finished", _check_offline)
