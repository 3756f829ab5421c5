"""Where a 2D mesh lies in the three coordinates of its source."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError

# VTK lists a symmetric tensor as xx, yy, zz, xy, yz, xz.
_SYMMETRIC = [0, 3, 5, 3, 1, 4, 5, 4, 2]


@dataclass(frozen=True, eq=False)
class Plane:
    """The point p of a 2D mesh is `origin + p @ axes` in the x, y and z of its file.

    Parameters
    ----------
    origin : (3,) array
    axes : (2, 3) array
        The mesh's two axes, as orthogonal unit vectors.

    Examples
    --------
    A section along x and z, at y = 700:

    >>> plane = Plane(np.array([0.0, 700, 0]), np.array([[1.0, 0, 0], [0, 0, 1]]))
    >>> plane.lift([[4, -30]]).tolist()
    [[4.0, 700.0, -30.0]]
    >>> plane.tensors([[100, 50, 1]]).tolist()
    [[[100.0, 0.0], [0.0, 1.0]]]
    """

    origin: np.ndarray
    axes: np.ndarray

    @property
    def kept(self) -> tuple[int, int] | None:
        """Which of x, y and z (0, 1, 2) the two axes are; None for a tilted plane."""
        first, second = self.axes.argmax(axis=1).tolist()
        return (first, second) if np.count_nonzero(self.axes) == 2 else None

    def lift(self, points: ArrayLike) -> np.ndarray:
        """Points (n, 2) of the mesh as points (n, 3) of the file."""
        return np.asarray(self.origin + np.asarray(points, float) @ self.axes)

    def vectors(self, values: ArrayLike) -> np.ndarray:
        """Vectors or points (n, 3) of the file as (n, 2) along the mesh's axes."""
        return np.asarray(np.asarray(values, float) @ self.axes.T)

    def tensors(self, values: ArrayLike) -> np.ndarray:
        """Tensors in x, y and z as tensors along the mesh's axes.

        Parameters
        ----------
        values : array
            (n, 3) diagonals; (n, 6) in VTK's order xx, yy, zz, xy, yz, xz; (n, 9) or (n, 3, 3).

        Returns
        -------
        (n, 2, 2) array

        Raises
        ------
        InputError
            For any other shape.
        """
        array = np.asarray(values, float)
        if array.shape[1:] not in ((3,), (6,), (9,), (3, 3)):
            raise InputError(
                f"Tensors in x, y and z have 3, 6 or 9 components, not the shape {array.shape}."
            )
        if array.shape[1:] == (3,):
            array = array[:, :, None] * np.eye(3)
        elif array.shape[1:] == (6,):
            array = array[:, _SYMMETRIC]
        return np.asarray(self.axes @ array.reshape(-1, 3, 3) @ self.axes.T)
