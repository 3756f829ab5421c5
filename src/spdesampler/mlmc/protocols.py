"""What the estimators ask of a sampler and of a quantity."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..hierarchy import Hierarchy, Level

Quantity = Callable[[np.ndarray, Level], ArrayLike]
"""`quantity(theta, level)`. Optional members: `fingerprint`, `memory(level)` in bytes,
`pair(fine, coarse, level)`, which returns both values of a pair, `batch(fields, level)`, which
returns a value for each row of `fields`, and `asked()`, a dict of its model's settings in words."""


class FieldSampler(Protocol):
    """A source of numbered fields on the levels of a hierarchy, such as `Sampler`."""

    hierarchy: Hierarchy
    seed: int

    @property
    def fingerprint(self) -> str: ...

    def samples(self, indices: Iterable[int], level: Level) -> np.ndarray: ...

    def sample_pairs(
        self, indices: Iterable[int], level: Level
    ) -> tuple[np.ndarray, np.ndarray]: ...

    def refined(self) -> FieldSampler: ...


class NoiseSampler(FieldSampler, Protocol):
    """A sampler whose noise can be taken down any number of levels."""

    def noise(self, index: int, level: Level) -> np.ndarray: ...

    def coarsen_noise(self, noise: ArrayLike, level: Level) -> np.ndarray: ...

    def field(self, noise: ArrayLike, level: Level) -> np.ndarray: ...
