"""An estimate as one HTML page that needs no other file, no script and no network."""

from __future__ import annotations

import base64
import html
import io
import json
import os
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from . import plot
from ._version import __version__
from .errors import InputError
from .formats.atomic import Draft
from .formats.text import as_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .mlmc import Result

__all__ = ["write"]

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2530; background: #fff;
       max-width: 58rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem; line-height: 1.25 }
h2 { font-size: 1.1rem; margin: 2rem 0 .5rem }
.estimate { font-size: 2rem; margin: .5rem 0 0 }
.warning { background: #fff4dc; border-left: 4px solid #d98e04; padding: .5rem .75rem }
.aside { color: #556270; font-size: .9rem }
.scroll { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .6rem; border-bottom: 1px solid #dde2e8; text-align: left;
         vertical-align: top }
.facts th { width: 11rem; font-weight: normal; color: #556270 }
.scroll th, .scroll td { text-align: right; white-space: nowrap }
img { width: 100%; height: auto; margin-top: 1rem }
"""
_LEGEND = (
    "Level 0 is the finest. Q is the quantity on a level, and Y is Q less its value on the next "
    "coarser level, or Q itself on the coarsest. The estimate is the sum of the means of Y."
)


def write(path: str | os.PathLike[str], result: Result, *, overwrite: bool = False) -> Path:
    """Write the page for `result`, and return its path. Of an MPI job's ranks, only 0 writes.

    The entries "title" and "notice" of the result's metadata head the page.
    """
    target = as_path(path)
    if not result.silent:
        try:
            with Draft(target, overwrite) as draft:
                draft.write_text(_page(result), "utf-8")
        except OSError as error:
            raise InputError(
                f"Cannot write {target}: {error.strerror or error}. Choose another place."
            ) from None
    return target


def headings(result: Result) -> list[str]:
    """The title, and the notice if there is one."""
    title = result.metadata.get("title") or "Multilevel Monte Carlo estimate"
    return [_printable(text) for text in (title, result.metadata.get("notice")) if text]


def figure(result: Result) -> Figure:
    """The four plots of the levels, under the result's headings."""
    from matplotlib.figure import Figure

    drawn = Figure(figsize=(9, 6.5), layout="constrained")
    plot.levels(result, drawn.subplots(2, 2))
    caption(drawn, result, _estimate(result))
    return drawn


def caption(drawn: Figure, result: Result, subject: str) -> None:
    """Put the title and `subject` above a figure, and the notice beneath it."""
    title, *notice = (textwrap.shorten(text, 300) for text in headings(result))
    drawn.suptitle(textwrap.fill(f"{title}: {subject}", 100), parse_math=False)
    for text in notice:
        drawn.supxlabel(textwrap.fill(text, 110), color="firebrick", size=10, parse_math=False)


def _estimate(result: Result) -> str:
    if not result.levels:
        return "No estimate yet"
    if np.ndim(result.mean):
        return f"{np.size(result.mean):,} values"
    error = result.standard_error
    return f"{result.mean:.5g}" + (f" ± {error:.2g}" if np.isfinite(error) else "")


def _page(result: Result) -> str:
    title, *notice = headings(result)
    parts = [
        _tag("h1", title),
        *(_tag("p", text, "warning") for text in notice),
        _tag("p", _estimate(result), "estimate"),
        _tag("p", _state(result), "aside"),
        *(_tag("p", text, "warning") for text in result.warnings),
    ]
    if result.levels:
        header, *rows = result.table()
        lines = [_row("th", header), *(_row("td", row) for row in rows)]
        picture = io.BytesIO()
        figure(result).savefig(picture, format="png", dpi=150, metadata={"Software": None})
        parts += [
            _facts(result.summary().items()),
            _tag("h2", "Levels"),
            f'<div class="scroll"><table>{"".join(lines)}</table></div>',
            _tag("p", _LEGEND, "aside"),
            '<img alt="The mean, variance, cost and samples of each level" '
            f'src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">',
        ]
    settings = {"seed": result.seed, **result.metadata}
    parts += [
        _tag("h2", "Settings"),
        _facts(
            (name.replace("_", " "), value)
            for name, value in settings.items()
            if name not in ("title", "notice")
        ),
        _tag("p", f"Written by spdesampler {__version__}.", "aside"),
    ]
    head = (
        '<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"{_tag('title', title)}\n<style>{_STYLE}</style>"
    )
    opening = f'<!DOCTYPE html>\n<html lang="en">\n<head>\n{head}\n</head>\n<body>'
    return "\n".join([opening, *parts, "</body>\n</html>\n"])


def _state(result: Result) -> str:
    if result.stopped == "samples":
        return "Finished: all samples were taken."
    if result.stopped in ("tolerance", "zero mean", "all equal"):
        return f"Finished: the target was {'met' if result.converged else 'not met'}."
    return "Unfinished: the same command resumes the run."


def _printable(value: object) -> str:
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    # File names can hold control characters, and bytes that no encoding has.
    return "".join(c if c.isprintable() else " " if c.isspace() else "\ufffd" for c in text)


def _tag(name: str, value: object, style: str | None = None) -> str:
    """The only way in which text gets into the page."""
    start = f'{name} class="{style}"' if style else name
    return f"<{start}>{html.escape(_printable(value))}</{name}>"


def _row(kind: str, cells: Iterable[str]) -> str:
    return f"<tr>{''.join(_tag(kind, cell) for cell in cells)}</tr>"


def _facts(pairs: Iterable[tuple[str, object]]) -> str:
    rows = (f"<tr>{_tag('th', name)}{_tag('td', value)}</tr>" for name, value in pairs)
    return f'<table class="facts">{"".join(rows)}</table>'
