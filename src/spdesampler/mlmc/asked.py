"""What a run was asked, in words that its file keeps for a report."""

from __future__ import annotations

import shlex
import sys
from datetime import datetime

from .protocols import FieldSampler, Quantity
from .quantity import Field, Weighted


def question(sampler: FieldSampler, quantity: Quantity) -> dict[str, str]:
    """It sets nothing up and needs no communication. What an object does not tell is left out."""
    asked = {"date": datetime.now().astimezone().strftime("%Y-%m-%d %H:%M %Z")}
    if (mesh := getattr(sampler.hierarchy, "mesh", None)) is not None:
        asked["mesh"] = _inner(mesh)
    if (covariance := getattr(sampler, "covariance", None)) is not None:
        method = _inner(sampler).removeprefix(f"{covariance!r}, seed {sampler.seed}, ")
        asked |= {"covariance": repr(covariance), "field": method}
    given = quantity.parts if isinstance(quantity, Weighted) else (quantity,)
    parts = [part.function if isinstance(part, Field) else part for part in given]
    asked |= dict(zip(("quantity", "observable"), map(_name, parts), strict=False))
    for part in reversed(parts):
        if callable(own := getattr(part, "asked", None)):
            asked |= {str(name): str(text) for name, text in own().items()}
    return asked | {"command": shlex.join(sys.argv)}


def _name(quantity: Quantity) -> str:
    name = str(getattr(quantity, "__name__", type(quantity).__name__))
    return "a function" if name == "<lambda>" else name.replace("_", " ").strip()


def _inner(thing: object) -> str:
    """A repr such as <Mesh: …> without its frame."""
    text = repr(thing)
    return text[1:-1].split(": ", 1)[-1] if text.startswith("<") else text
