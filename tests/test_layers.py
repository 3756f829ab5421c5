"""Imports point down the layers of docs/architecture.md."""

import ast
import functools
from pathlib import Path

import spdesampler

PACKAGE = Path(spdesampler.__file__).parent
LAYERS = [
    "__main__",
    "cli",
    "__init__",
    "report simulator",
    "datasets plot io",
    "mlmc",
    "sampler darcy",
    "fem",
    "hierarchy",
    "mesh covariance transforms",
    "formats solvers",
    "parallel checks fingerprint reuse",
    "errors _version",
]
HEIGHT = {name: -place for place, layer in enumerate(LAYERS) for name in layer.split()}


@functools.cache
def statements():
    """Each import statement, with its file."""
    trees = ((path, ast.parse(path.read_text("utf-8"))) for path in PACKAGE.rglob("*.py"))
    kinds = (ast.Import, ast.ImportFrom)
    return [(path, n) for path, tree in trees for n in ast.walk(tree) if isinstance(n, kinds)]


def imports():
    """Pairs of a top-level module of ours and a module that it imports; ours start with a dot."""
    for path, node in statements():
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        if isinstance(node, ast.Import):
            yield from ((parts[0], alias.name.split(".")[0]) for alias in node.names)
        elif node.level in (0, len(parts)):
            names = [node.module] if node.module else [alias.name for alias in node.names]
            yield from ((parts[0], "." * bool(node.level) + n.split(".")[0]) for n in names)


def test_imports_point_down():
    ours = {(a, b[1:]) for a, b in imports() if b[0] == "."}
    assert ("sampler", "hierarchy") in ours
    assert not {(a, b) for a, b in ours if HEIGHT[b] >= HEIGHT[a]}


def test_nothing_imports_a_private_name():
    for path, node in statements():
        if isinstance(node, ast.ImportFrom) and node.level:
            names = [*(node.module or "").split("."), *(alias.name for alias in node.names)]
            assert {n for n in names if n[:1] == "_"} <= {"_version", "__version__"}, path


def test_mfem_and_petsc_have_one_user_each():
    users = {
        name: {a for a, b in imports() if b == name} - {"cli"} for name in ("mfem", "petsc4py")
    }
    assert users == {"mfem": {"mesh"}, "petsc4py": {"solvers"}}
