"""The state of a run: what was asked, what is planned and what is done. Rank 0 holds it."""

from __future__ import annotations

import uuid
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .samples import Tables, Term, links


class Aim(NamedTuple):
    """A statistic that takes the mean's place as the subject of the tolerance."""

    kind: str
    """One of "quantile", "above" or "below"."""
    at: float


@dataclass(frozen=True)
class Settings:
    """The arguments that decide which samples are taken."""

    rtol: float | None
    mse: float | None
    samples: list[int] | None
    pilot: int | None
    select_levels: bool
    finest: int
    """Depths: the finest level to start with, the coarsest, and the finest to refine to."""
    coarsest: int
    limit: int
    aims: tuple[Aim, ...] = ()


@dataclass
class Plan:
    """The levels in the sum and the samples wanted by the end of the current round."""

    finest: int
    coarsest: int
    counts: dict[Term, int]
    """Includes the terms that were dropped from the sum: they still tell of the bias."""
    selected: bool = False
    costs: dict[int, float] | None = None
    """Measured relative cost of one solve by depth, once the model has proved wasteful."""
    chain: list[int] | None = None
    """The depths beneath the mesh that a survey chose, finest first. They get weights, and follow
    `coarsest` if that is the mesh. None in a run that has no survey."""
    untried: list[int] | None = None
    """The depths that the survey has yet to try, coarsest first. None once it has ended."""
    unrefinable: bool = False
    """Whether a finer level was wanted and allowed, but could not be made."""

    @property
    def terms(self) -> list[Term]:
        """The terms of the sum, finest first."""
        beneath = self.chain if self.chain and self.coarsest == 0 else []
        return links([*range(self.finest, self.coarsest - 1, -1), *beneath])


@dataclass
class Run:
    kind: str
    """One of "values", "field" or "posterior". A posterior's field is a "field" with weights."""
    seed: int
    dimension: int
    fingerprints: dict[str, str]
    settings: Settings
    confidence: float
    metadata: dict[str, object]
    plan: Plan
    cells: dict[int, int]
    ranks: dict[int, int] = field(default_factory=dict)
    """Ranks that last shared a sample, by depth."""
    volumes: dict[int, np.ndarray] = field(default_factory=dict)
    """For fields, by depth and in gather's order; so is `parents`."""
    parents: dict[int, np.ndarray] = field(default_factory=dict)
    tables: Tables = field(default_factory=Tables)
    surrogates: bool = False
    """Whether the levels beneath the mesh only imitate it, and so tell nothing of its bias."""
    asked: dict[str, str] = field(default_factory=dict)
    seconds: float = 0.0
    stopped: str = "unfinished"
    name: str = field(default_factory=lambda: uuid.uuid4().hex[:16])
    """Ties journals to their run file."""
