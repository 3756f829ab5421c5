"""The gallery: a page for each script in examples/, with the picture that running it makes.

A picture is kept in build/gallery until its script, its arguments or the package's version change.
"""

from __future__ import annotations

import ast
import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

from manual import ROOT, toctree, write_pages
from sphinx.application import Sphinx
from sphinx.util import logging

_CACHE = ROOT / "build" / "gallery"
_PATIENCE = 900
"""Seconds for one example, which may have to compile its solvers first."""
_LOG = logging.getLogger(__name__)


def _scripts() -> list[Path]:
    return sorted((ROOT / "examples").glob("*.py"))


def _summary(script: Path) -> str:
    text = ast.get_docstring(ast.parse(script.read_text("utf-8"))) or ""
    return " ".join(text.split("\n\n")[0].split())


def _arguments(app: Sphinx, script: Path) -> list[str]:
    return app.config.gallery_arguments.get(script.stem, "").split()


def _folder(app: Sphinx, script: Path) -> Path:
    """Where the script has run, if it has. The name changes with all that the picture shows."""
    settings = " ".join([app.config.release, *_arguments(app, script)])
    digest = hashlib.sha256(script.read_bytes() + settings.encode()).hexdigest()
    return _CACHE / script.stem / digest[:12]


def _picture(app: Sphinx, script: Path) -> str | None:
    """The picture's address for Sphinx, which counts from docs/."""
    file = _folder(app, script) / "output" / f"{script.stem}.png"
    return f"/../{file.relative_to(ROOT).as_posix()}" if file.exists() else None


def _run(app: Sphinx, script: Path) -> None:
    folder = _folder(app, script)
    shutil.rmtree(folder.parent, ignore_errors=True)
    scratch = folder.with_name("running")
    scratch.mkdir(parents=True)
    _LOG.info("running examples/%s", script.name)
    try:
        subprocess.run(
            [sys.executable, script, *_arguments(app, script)],
            cwd=scratch,
            env={**os.environ, "MPLBACKEND": "agg"},
            capture_output=True,
            timeout=_PATIENCE,
            check=True,
        )
    except (subprocess.CalledProcessError, subprocess.TimeoutExpired) as error:
        _LOG.warning("%s\n%s", error, (error.stderr or b"").decode(errors="replace")[-2000:])
        return
    scratch.rename(folder)
    if not _picture(app, script):
        _LOG.warning("examples/%s did not write output/%s.png.", script.name, script.stem)


def _page(app: Sphinx, script: Path) -> str:
    parts = [f"# {script.name}", _summary(script)]
    if picture := _picture(app, script):
        parts.append(f"![The picture that {script.name} makes]({picture})")
    command = " ".join(["python", f"examples/{script.name}", *_arguments(app, script)])
    parts += [f"```sh\n{command}\n```", f"````python\n{script.read_text('utf-8')}````\n"]
    return "\n\n".join(parts)


def _write(app: Sphinx) -> None:
    for script in _scripts():
        draws = f"{script.stem}.png" in script.read_text("utf-8")
        if (program := app.config.gallery_programs.get(script.stem)) and not shutil.which(program):
            _LOG.info("examples/%s gets no picture, since there is no %s", script.name, program)
        elif app.config.gallery_pictures == "yes" and draws and not _picture(app, script):
            _run(app, script)
    write_pages("gallery", {f"{script.stem}.md": _page(app, script) for script in _scripts()})


def _add_cards(app: Sphinx, page: str, source: list[str]) -> None:
    if page != "examples":
        return
    cards = []
    for script in sorted(_scripts(), key=lambda script: not _picture(app, script)):
        link, picture = f"generated/gallery/{script.stem}.md", _picture(app, script)
        image = f"[![{script.stem}]({picture})]({link})\n\n" if picture else ""
        text = f"[{script.name}]({link})\\\n{_summary(script)}"
        cards.append(f"```{{container}} card\n{image}{text}\n```\n")
    source[0] += "\n## Gallery\n\n````{container} gallery\n" + "".join(cards) + "````\n"
    source[0] += toctree(f"generated/gallery/{script.stem}" for script in _scripts())


def setup(app: Sphinx) -> None:
    app.add_config_value("gallery_arguments", {}, "env")
    app.add_config_value("gallery_programs", {}, "env")
    app.add_config_value("gallery_pictures", "yes", "env")
    app.connect("builder-inited", _write)
    app.connect("source-read", _add_cards)
