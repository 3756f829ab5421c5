"""Sets of cells, by their attributes or names."""

from __future__ import annotations

import numpy as np

from ...errors import InputError
from ..data import MeshData
from .sides import catalogue, meaning, several


class Regions:
    def __init__(self, data: MeshData) -> None:
        given = data.attributes
        self.attributes = np.ones(len(data.cells), int) if given is None else given
        self._names, self._groups = data.names, data.groups

    def domain(self, keys: object) -> np.ndarray:
        return np.ones(len(self.attributes), bool) if keys is None else self.mask(keys, "domain")

    def mask(self, keys: object, argument: str) -> np.ndarray:
        """True for the cells that have one of `keys`, which the user gave as `argument`."""
        found = np.zeros(len(self.attributes), bool)
        for key in several(keys) or [keys]:
            wanted = meaning(key, self._names)
            chosen = np.isin(self.attributes, wanted)
            for attribute in wanted:
                chosen[self._groups.get(attribute, [])] = True
            if not chosen.any():
                known = sorted({*np.unique(self.attributes).tolist(), *self._groups})
                raise InputError(
                    f"No cell has the attribute {key!r} that {argument} asks for. The cells have "
                    f"{catalogue(known, self._names)}."
                )
            found |= chosen
        return found
