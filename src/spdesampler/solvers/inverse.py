"""The entries of a sparse matrix's inverse that lie in its own pattern (Takahashi's recursion).

With a front's factor [L₁; L₂] and Y = L₂ L₁⁻¹, the inverse Z has Z₂₁ = −Z₂₂ Y and
Z₁₁ = L₁⁻ᵀ L₁⁻¹ − Yᵀ Z₂₁. Z₂₂ lies within the parent's front, so the tree is walked from its root.
"""

from __future__ import annotations

import numpy as np
from numba import njit

from .cholesky import Cholesky


class SelectedInverse(Cholesky):
    """For symmetric positive definite matrices of one pattern. It costs three factorizations."""

    def lower(self, data: np.ndarray) -> np.ndarray:
        """The inverse's values in the pattern, with one of each two mirrored entries left at 0."""
        self.update(data)
        f = self._fronts
        _invert(f.first, f.row_starts, f.relative, f.child, f.sibling, f.panels, self._factor)
        values = np.zeros(len(data))
        values[f.sources] = self._factor[f.targets]
        return values


@njit(cache=True, error_model="numpy")
def _invert(
    first: np.ndarray,
    row_starts: np.ndarray,
    relative: np.ndarray,
    child: np.ndarray,
    sibling: np.ndarray,
    panels: np.ndarray,
    factor: np.ndarray,
) -> None:
    """Overwrite the factor with the inverse. A panel by columns is its transpose by rows."""
    nothing = np.empty((0, 0))
    pending = [nothing for _ in range(len(first) - 1)]
    for s in range(len(first) - 2, -1, -1):
        k, r = np.int64(first[s + 1] - first[s]), np.int64(row_starts[s + 1] - row_starts[s])
        panel = factor[panels[s] : panels[s] + k * (k + r)].reshape(k, k + r)
        lower, pending[s] = pending[s], nothing
        root, right = np.zeros((k, k)), np.empty((k, r))
        for i in range(k - 1, -1, -1):
            root[i, i] = 1.0
            for j in range(i + 1, k):
                for c in range(j, k):
                    root[i, c] -= panel[i, j] * root[j, c]
            for c in range(i, k):
                root[i, c] /= panel[i, i]
            for c in range(r):
                right[i, c] = panel[i, k + c]
        corner, spill = np.dot(root, root.T), np.zeros((k, k))
        if r:
            gain = np.dot(root, right)
            right = np.dot(gain, lower)
            spill = np.dot(right, gain.T)
        for i in range(k):
            for c in range(k):
                panel[i, c] = corner[i, c] + spill[i, c]
            for c in range(r):
                panel[i, k + c] = -right[i, c]
        c = child[s]
        while c >= 0:
            rows = relative[row_starts[c] : row_starts[c + 1]]
            block = np.empty((len(rows), len(rows)))
            for i in range(len(rows)):
                a = np.int64(rows[i])
                for j in range(i, len(rows)):
                    b = np.int64(rows[j])
                    block[i, j] = block[j, i] = panel[a, b] if a < k else lower[a - k, b - k]
            pending[c] = block
            c = sibling[c]
