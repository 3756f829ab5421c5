"""The manual's code runs, its links lead somewhere, and its reference has the public names."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import public_names
import pytest

import spdesampler as spde

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^(<!-- not run -->\s*)?```python\n(.*?)^```", re.M | re.S)


def blocks(page):
    """The blocks to run, each padded so that a traceback has the page's line numbers."""
    text = page.read_text("utf-8")
    return ["\n" * text.count("\n", 0, m.start(2)) + m[2] for m in BLOCK.finditer(text) if not m[1]]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_python_blocks_run_in_order(page, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    request.addfinalizer(lambda: plt.close("all"))
    namespace = {"__name__": "__main__"}
    for block in blocks(page):
        if "spe10(" in block:
            data = request.getfixturevalue("shared") / "spe10" / "spe_perm.dat.gz"
            monkeypatch.setenv("SPDESAMPLER_SPE10", str(data))
        exec(compile(block, str(page), "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_relative_links_resolve(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.S)
    for link in re.findall(r"\]\(([^):\s]+)\)", prose):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_released_names_stay_in_the_reference():
    released = (ROOT / "tests" / "released" / "names.txt").read_text("utf-8").split()
    assert set(released) - set(public_names.everything()) == {"__version__"}


def test_the_packages_own_members_stay_out_of_the_reference():
    names = set(public_names.everything())
    assert {"fem.matrices", "darcy.Solution.flux", "Well.column", "Matern.__call__"} <= names
    assert not {"Level.checked", "Mesh.part", "Hierarchy.per_cell"} & names


def test_a_new_member_is_public_unless_it_is_marked(monkeypatch):
    def shown(self):
        """For users."""

    def marked(self):
        """For another layer.

        :meta private:
        """

    monkeypatch.setattr(spde.Mesh, "shown", shown, raising=False)
    monkeypatch.setattr(spde.Mesh, "marked", property(marked), raising=False)
    assert {"shown", "marked"} & set(public_names.members("Mesh")) == {"shown"}


def test_contributors_are_sent_to_files_that_exist():
    for page in ("CONTRIBUTING.md", "docs/architecture.md"):
        paths = re.findall(r"`([a-z_/]+(?:/|\.py))`", (ROOT / page).read_text("utf-8"))
        assert paths
        for path in paths:
            assert (ROOT / path).exists() or any((ROOT / "src").rglob(path.rstrip("/"))), path


def test_citation_has_this_version():
    assert f"\nversion: {spde.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
