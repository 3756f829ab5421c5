"""The examples in docstrings run, in an empty folder, with `spde`, `np` and `Path` imported."""

import doctest
import importlib
import warnings
from pathlib import Path

import numpy as np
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
