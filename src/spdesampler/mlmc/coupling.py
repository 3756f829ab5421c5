"""Fields of the same noise on levels that are not neighbours."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np

from ..hierarchy import Level
from .protocols import FieldSampler, NoiseSampler


def may_skip(sampler: FieldSampler) -> bool:
    """Whether `coupled` gives this sampler's own fields.

    A subclass or a wrapper that changes `samples` but not `field` would give two different fields
    on one level, and so a biased sum.
    """
    if getattr(sampler, "has_hidden_noise", False):
        return False
    classes = type(sampler).__mro__

    def place(name: str) -> int:
        return next((i for i, kind in enumerate(classes) if name in vars(kind)), len(classes))

    if max(place("noise"), place("coarsen_noise")) == len(classes):
        return False
    return place("field") <= min(place("samples"), place("sample_pairs"), len(classes) - 1)


def coupled(
    sampler: FieldSampler, indices: Sequence[int], source: Level, levels: Sequence[Level]
) -> list[np.ndarray]:
    """The fields on `levels`, finest first, for the noise of the samples `indices` of `source`."""
    sampler = cast(NoiseSampler, sampler)
    noise, at, fields = np.array([sampler.noise(index, source) for index in indices]), source, []
    for level in levels:
        while at.index < level.index:
            noise, at = sampler.coarsen_noise(noise, at), at.hierarchy[at.index + 1]
        fields.append(sampler.field(noise, level))
    return fields
