"""Public names have full docstrings, and the examples in all docstrings run.

An example starts in an empty folder, with `spde`, `np` and `Path` imported.
"""

import doctest
import importlib
import inspect
import re
import warnings
from pathlib import Path

import numpy as np
import public_names
import pytest

import spdesampler as spde

PACKAGE = Path(spde.__file__).parent
MODULES = sorted(
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in PACKAGE.rglob("*.py")
    if ">>> " in path.read_text("utf-8")
)


@pytest.mark.parametrize("name", MODULES)
def test_examples_in_docstrings_hold(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(name)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    with warnings.catch_warnings():
        warnings.simplefilter("error", spde.AccuracyWarning)
        names = {"spde": spde, "np": np, "Path": Path}
        result = doctest.testmod(module, extraglobs=names, optionflags=flags)
    assert result.attempted or "+SKIP" in Path(module.__file__).read_text("utf-8")
    assert not result.failed


def section(text, title):
    """The lines of a NumPy-style section, or None."""
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w[\w ]*\n-+\n|\Z)", text, re.M | re.S)
    return found and found[1]


def gaps(target):
    """What the docstring of a function, class or property lacks."""
    text = inspect.getdoc(target) or ""
    # A dataclass without a docstring is given its signature as one.
    if not text or text.startswith(f"{getattr(target, '__name__', None)}("):
        return ["a docstring"]
    is_class = inspect.isclass(target)
    if not callable(target) or (is_class and issubclass(target, Exception)):
        return []
    # The parameters of an inherited constructor, such as argparse's, are not ours to describe.
    if is_class and not getattr(target.__init__, "__module__", "").startswith("spdesampler"):
        return []
    signature = inspect.signature(target)
    real = [p for p in signature.parameters.values() if p.name != "self" and p.name[0] != "_"]
    lines = re.findall(r"^[^\s:][^:\n]*", section(text, "Parameters") or "", re.M)
    listed = set(re.findall(r"\w+", " ".join(lines)))
    lacking = [f"the parameter {p.name}" for p in real if p.name not in listed]
    if not any(p.kind is p.VAR_KEYWORD for p in real):
        lacking += [f"to drop {name}" for name in sorted(listed - set(signature.parameters))]
    # Without parameters, the summary says what comes back.
    returns = real and not is_class and signature.return_annotation not in (None, "None")
    if returns and not (section(text, "Returns") or section(text, "Yields")):
        lacking.append("Returns")
    return lacking


MADE_FOR_USERS = {
    "Hierarchy",
    "Level",
    "Mesh",
    "darcy.Quantity",
    "darcy.Solution",
    "fem.Matrices",
    "mlmc.LevelResult",
    "mlmc.Result",
}
"""Classes whose constructors users do not call."""


@pytest.mark.parametrize("name", public_names.everything())
def test_public_name_has_a_full_docstring(name):
    target = public_names.resolve(name)
    lacking = gaps(target)
    # A record that lists its attributes is one that users are handed.
    if name in MADE_FOR_USERS or section(inspect.getdoc(target) or "", "Attributes"):
        lacking = [gap for gap in lacking if not gap.startswith("the parameter")]
    assert not lacking


def test_gaps_in_a_docstring_are_found():
    def scale(values, factor, shift) -> float:
        """Scale.

        Parameters
        ----------
        values, offset : array_like
            Not the factor.
        shift
            Added.
        """

    assert gaps(scale) == ["the parameter factor", "to drop offset", "Returns"]
    assert gaps(lambda: None) == ["a docstring"]
