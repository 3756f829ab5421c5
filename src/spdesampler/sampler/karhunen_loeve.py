"""The Karhunen–Loève sampler that the paper compares with."""

from __future__ import annotations

from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..covariance import Matern, correlation
from ..errors import InputError
from ..hierarchy import Hierarchy, Level
from ..hierarchy.local import LocalLevel
from ..parallel import large, require_memory, together, warn
from .accuracy import VARIANCE_TOLERANCE, Accuracy, compare, complaint
from .base import BaseSampler
from .noise import Noise
from .probes import Prober
from .surrounding import measure

_PAIRS = 32
"""Of cells on which the accuracy is measured."""


class KarhunenLoeve(BaseSampler):
    """Fields from the leading eigenvectors of the covariance between the finest cells' centres.

    Coarser levels average the same eigenvectors. The eigenproblem is dense, so n cells take memory
    like n² and time like n³: use it for small meshes. Its noise is the same on all ranks.

    Parameters
    ----------
    hierarchy : Hierarchy
    covariance : Matern
    seed : int
    terms : int, optional
        How many eigenvectors to keep; all by default.
    mean : array_like
        A number, or a value for each cell of the mesh as it was given.

    Attributes
    ----------
    terms : int
        How many eigenvectors were kept.
    captured : float
        Their share of the variance.

    Raises
    ------
    ResourceError
        If the covariance matrix does not fit in memory.

    Warns
    -----
    AccuracyWarning
        If the terms hold less than 95% of the variance, or the fields are far from cell averages.

    Examples
    --------
    >>> import spdesampler as spde
    >>> levels = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (10, 10)), levels=1)
    >>> round(spde.KarhunenLoeve(levels, spde.Matern(1), terms=80).captured, 2)
    1.0
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        covariance: Matern,
        seed: int = 0,
        *,
        terms: int | None = None,
        mean: ArrayLike = 0,
    ) -> None:
        super().__init__(hierarchy, covariance, seed, mean)
        finest, comm = hierarchy[0], hierarchy.comm
        if covariance.has_varying_metric or hierarchy.mesh.cell_dimension < finest.dimension:
            raise InputError(
                "KarhunenLoeve needs a covariance in closed form, so it takes no surface, and no "
                "length or rotation that varies. Use Sampler."
            )
        n = finest.n_cells
        self.terms = n if terms is None else min(checks.whole("terms", terms, 1), n)
        require_memory(
            40.0 * n * n, f"The covariance matrix of {n:,} cells", "Use Sampler, which needs none."
        )
        centers, volumes = finest.gather(finest.centers), finest.gather(finest.volumes)
        result = None
        with together(comm):
            if centers is not None and volumes is not None:
                result = self._decompose(centers, volumes)
        self._finest, self.captured = large(comm).bcast(result)
        self._generator = Noise(self.seed, stream=1)
        self._modes: dict[LocalLevel, np.ndarray] = {}
        accuracy = self.accuracy()
        with together(comm):
            self._announce(accuracy)

    def __getstate__(self) -> dict[str, object]:
        """The finest modes are kept: their signs, and so a seed's fields, are the eigensolver's."""
        return super().__getstate__() | {"_modes": {}}

    def _announce(self, accuracy: Accuracy) -> None:
        """Warn if terms are missing, or if values at the centres are far from averages."""
        n, comm = self.hierarchy[0].n_cells, self.hierarchy.comm
        if self.captured < 1 - VARIANCE_TOLERANCE or (self.terms < n and not accuracy.acceptable):
            warn(
                f"The Karhunen–Loève expansion is truncated: its {self.terms:,} of {n:,} terms "
                f"hold {self.captured:.1%} of the variance. "
                + f"{complaint(accuracy)} " * (not accuracy.acceptable)
                + "Keep more terms, or use Sampler, which truncates nothing.",
                comm,
            )
        elif not accuracy.acceptable:
            warn(
                f"{complaint(accuracy)} A Karhunen–Loève field has the values at the cells' "
                "centres, which vary more than averages. Refine the mesh, or use Sampler.",
                comm,
            )

    def __repr__(self) -> str:
        return self._summary(f"{self.terms:,} terms that hold {self.captured:.1%} of the variance")

    def _decompose(self, centers: np.ndarray, volumes: np.ndarray) -> tuple[np.ndarray, float]:
        from scipy.linalg import eigh
        from scipy.spatial.distance import pdist, squareform

        n, d = centers.shape
        distances = pdist((centers - centers[0]) @ self.covariance.metric(d).T)
        matrix = squareform(correlation(distances, self.covariance.smoothness(d)))
        np.fill_diagonal(matrix, 1)
        root = np.sqrt(volumes)
        matrix *= root
        matrix *= root[:, None]
        subset = None if self.terms == n else (n - self.terms, n - 1)
        values, vectors = eigh(matrix.T, subset_by_index=subset, overwrite_a=True)
        values, vectors = np.maximum(values[::-1], 0), vectors[:, ::-1]
        # A symmetric mesh has repeated eigenvalues, for which LAPACK's vectors depend on rounding.
        # Turning each such group towards fixed vectors makes the fields repeat.
        probes = Noise(0, stream=2)(range(min(n, 8)), 0, n)
        groups = np.flatnonzero(-np.diff(values) > 1e-9 * values[0]) + 1
        for group in np.split(vectors, groups, axis=1):
            if group.shape[1] <= len(probes):
                left, _, right = np.linalg.svd((probes[: group.shape[1]] @ group).T)
                group[:] = group @ left @ right
        modes = (
            vectors * np.sqrt(self.covariance.unscaled().constant_variance * values) / root[:, None]
        )
        return modes, float(values.sum() / volumes.sum())

    def refined(self) -> NoReturn:
        """Always raises `InputError`: the eigenvectors belong to the finest level."""
        raise InputError(
            "A Karhunen–Loève sampler cannot refine, since its eigenvectors belong to its finest "
            "level. Build it on a hierarchy with more levels, or use Sampler."
        )

    def with_covariance(self, covariance: Matern) -> NoReturn:
        """Always raises `InputError`: another covariance has other eigenvectors.

        Parameters
        ----------
        covariance : Matern

        Returns
        -------
        NoReturn
        """
        raise InputError(
            "A Karhunen–Loève sampler cannot keep its noise under another covariance, which has "
            "other eigenvectors. Use Sampler."
        )

    def noise_size(self, level: int | Level = 0) -> int:
        return self.terms

    def memory(self, level: int | Level = 0) -> float:
        return 8.0 * self.terms * self.hierarchy[level].n_cells

    def describe(self, level: int | Level = 0) -> str:
        text = f"Karhunen–Loève, {self.terms:,} terms with {self.captured:.1%} of the variance"
        return text if self.hierarchy[level].depth < 0 else f"{text}; {self.accuracy(level)}"

    def accuracy(self, level: int | Level = 0) -> Accuracy:
        level, mesh = self._of_mesh_cells(level), self.hierarchy.mesh
        axes, lengths = (
            self.covariance.axes(mesh.dimension),
            self.covariance.lengths(mesh.dimension),
        )
        probes = Prober(mesh, measure(mesh, axes), axes, lengths)(level.depth, _PAIRS)
        cells = level.local
        picked = probes.ids.T[..., None] == cells.ids[cells.domain]
        first, second = level.comm.allreduce(picked @ self._modes_on(level))
        found = np.square([first, second, first - second]).sum(axis=2).T
        return compare(found, probes, mesh, self.covariance.unscaled(), axes)

    def _settings(self) -> tuple[str | float, ...]:
        return "karhunen-loeve", self.terms, self.hierarchy[0].depth

    def _modes_on(self, level: Level) -> np.ndarray:
        if level.local not in self._modes:
            if level.depth >= self.hierarchy[0].depth:
                if level.depth > self.hierarchy[0].depth:
                    self.refined()
                modes = self._finest[level.positions]
            else:
                finer = level.hierarchy[level.index - 1]
                modes = finer.restrict(self._modes_on(finer))
            self._modes[level.local] = modes
        return self._modes[level.local]

    def _noise(self, indices: list[int], level: Level) -> np.ndarray:
        return self._generator(indices, level.depth, self.terms)

    def _fields(self, noise: np.ndarray, level: Level) -> np.ndarray:
        return noise @ self._modes_on(level).T

    def _pairs(self, noise: np.ndarray, level: Level) -> tuple[np.ndarray, np.ndarray]:
        return self._fields(noise, level), self._fields(noise, level.coarser)

    def _variances(self, level: Level) -> np.ndarray:
        return np.asarray(np.square(self._modes_on(level)).sum(axis=1))

    def _times_covariance(self, rows: np.ndarray, level: Level) -> np.ndarray:
        return self._fields(level.comm.allreduce(rows @ self._modes_on(level)), level)
