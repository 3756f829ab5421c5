"""An estimate as one HTML page that needs no other file, no script and no network."""

from __future__ import annotations

import base64
import html
import io
import json
import os
import re
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .. import plot
from .._version import __version__
from ..errors import InputError
from ..formats.atomic import Draft
from ..formats.text import as_path
from . import spread
from .sample import picture

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..mlmc import Result
    from ..sampler.base import BaseSampler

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
img.small { display: block; max-width: 42rem; margin: 1rem auto 0 }
.scroll.answer th:first-child, .scroll.answer td:first-child { text-align: left }
@media (max-width: 34rem) {
  .facts th, .facts td { display: block; width: auto }
  .facts th { border: 0; padding-bottom: 0 }
  .scroll th, .scroll td { padding: .3rem .35rem; font-size: .85rem }
  .scroll.answer th, .scroll.answer td { white-space: normal; overflow-wrap: normal }
}
@media print {
  body { font-size: 10.5pt; max-width: none; margin: 0 }
  h2 { break-after: avoid }
  img, tr, .scroll { break-inside: avoid }
  .scroll { overflow: visible; font-size: 9pt }
  img.small { max-width: 13cm }
}
"""
_SHOWN_ELSEWHERE = ("title", "notice", "labels", "unit", "picture", "added_levels", "fewest_cells")
_IN_THE_COVARIANCE = ("correlation_length", "variance", "nu")
_LEGEND = (
    "Level 0 is the finest. Q is the quantity on a level, and Y is Q less its value on the next "
    "coarser level, or Q itself on the coarsest. The estimate is the sum of the means of Y."
)


def write(
    path: str | os.PathLike[str],
    result: Result,
    *,
    overwrite: bool = False,
    sampler: BaseSampler | None = None,
) -> Path:
    """Write a result as one page that needs no other file. Of a job's ranks, only 0 writes.

    The page has the mean and its error, the spread with P10, P50 and P90, what was asked, and the
    levels. The entries "title" and "notice" of the result's metadata head it, and "labels" and
    "unit" name the values.

    Parameters
    ----------
    path : path
        The HTML file.
    result : Result
        From `mlmc.estimate` or `mlmc.load`.
    overwrite : bool, default False
        Whether to replace a page that is there. A run file is never replaced.
    sampler : Sampler, optional
        With it, the page has a picture of a field, also if the metadata has no "picture".

    Returns
    -------
    Path

    Raises
    ------
    InputError
        If the file exists or cannot be written.

    Examples
    --------
    >>> hierarchy = spde.Hierarchy.refine(spde.Mesh.box((1, 1), 8), levels=1)
    >>> sampler, outflow = spde.Sampler(hierarchy, spde.Matern(0.3)), spde.Darcy(hierarchy).outflow
    >>> result = spde.mlmc.estimate(sampler, outflow, samples=[100])
    >>> spde.report.write("outflow.html", result, sampler=sampler).name
    'outflow.html'
    """
    target = as_path(path)
    if not result.silent:
        asked: dict[str, object] = {**result.asked, **result.metadata}
        if sampler is not None and not asked.get("picture"):
            asked["picture"] = picture(sampler)
        try:
            with Draft(target, overwrite) as draft:
                draft.write_text(_page(result, asked), "utf-8")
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


def _page(result: Result, asked: dict[str, object]) -> str:
    title, *notice = headings(result)
    unit = f" {asked['unit']}" if asked.get("unit") else ""
    parts = [_tag("h1", title), *(_tag("p", text, "warning") for text in notice)]
    if not np.ndim(result.mean) or np.size(result.mean) > spread.MOST_VALUES:
        parts.append(_tag("p", _estimate(result) + unit * bool(result.levels), "estimate"))
    parts += [
        _tag("p", _state(result), "aside"),
        *(_tag("p", w, "warning") for w in result.warnings),
    ]
    summary = result.summary() if result.levels else {}
    if result.levels and np.size(result.mean) <= spread.MOST_VALUES:
        told = (
            "mean",
            "standard error",
            *(s.label for s in result.quantiles + result.probabilities),
        )
        summary = {name: text for name, text in summary.items() if name not in told}
        labels = spread.labels(result, asked.get("labels"))
        rows, notes = spread.table(result, labels)
        parts += [_tag("h2", "The answer" + f", in{unit}" * bool(unit)), _table(rows, "answer")]
        parts += [_tag("p", note, "aside") for note in notes]
        if drawn := spread.figure(
            result, labels, f"{asked.get('quantity', 'value')}{',' * bool(unit)}{unit}"
        ):
            parts.append(_image(drawn, "The probability of staying below each value", "small"))
    hidden = _SHOWN_ELSEWHERE + _IN_THE_COVARIANCE * ("covariance" in asked)
    facts = {name: value for name, value in asked.items() if name not in hidden}
    facts = {name.replace("_", " "): value for name, value in facts.items() if value is not None}
    parts += [_tag("h2", "What was asked"), _facts((facts | {"seed": result.seed}).items())]
    # The metadata comes from a file, so only plain base 64 may enter the page.
    if isinstance(jpeg := asked.get("picture"), str) and re.fullmatch(r"[\w+/=]+", jpeg, re.A):
        source = f"data:image/jpeg;base64,{jpeg}"
        parts.append(f'<img class="small" alt="One sample of the field" src="{source}">')
    if result.levels:
        parts += [
            _tag("h2", "How it was computed"),
            _facts(summary.items()),
            _table(result.table(), "levels"),
            _tag("p", _LEGEND, "aside"),
            _image(figure(result), "The mean, variance, cost and samples of each level", "wide"),
        ]
    parts.append(_tag("p", f"Written by spdesampler {__version__}.", "aside"))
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


def _table(rows: list[list[str]], style: str) -> str:
    lines = [_row("th", rows[0]), *(_row("td", row) for row in rows[1:])]
    return f'<div class="scroll {style}"><table>{"".join(lines)}</table></div>'


def _image(drawn: Figure, description: str, style: str) -> str:
    stream = io.BytesIO()
    drawn.savefig(stream, format="png", dpi=150, metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(stream.getvalue()).decode()}"
    return f'<img class="{style}" alt="{description}" src="{source}">'


def _row(kind: str, cells: Iterable[str]) -> str:
    return f"<tr>{''.join(_tag(kind, cell) for cell in cells)}</tr>"


def _facts(pairs: Iterable[tuple[str, object]]) -> str:
    rows = (f"<tr>{_tag('th', name)}{_tag('td', value)}</tr>" for name, value in pairs)
    return f'<table class="facts">{"".join(rows)}</table>'
