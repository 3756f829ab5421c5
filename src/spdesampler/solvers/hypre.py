"""The Krylov solvers that hypre preconditions. Vectors and rows are this rank's own."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from ..parallel import Comm, as_mpi
from . import petsc
from .sequence import AuxiliarySpaces, anchored

Options = dict[str, str | float]

# hypre's own recommendations; PETSc's defaults are older and slower.
_BOOMERAMG: Options = {
    "pc_type": "hypre",
    "pc_hypre_type": "boomeramg",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_no_CF": True,
    "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
    "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
}
# In 3D this saves a third of MINRES's time, at the same number of iterations.
_AGGRESSIVE: Options = {"pc_hypre_boomeramg_agg_nl": 1, "pc_hypre_boomeramg_agg_num_paths": 2}

# The numbers for AMG are: coarsening (HMIS), aggressive levels, smoother (symmetric l1),
# interpolation, P_max.
_AMG, _AGGRESSIVE_AMG = "10,0,8,6,4", "10,1,8,6,4"
# These cycles are the fastest of hypre's on the paper's problems.
_ON_MESHES: dict[str, Options] = {
    "ams": {"cycle_type": 1, "amg_alpha_options": _AMG, "amg_beta_options": _AMG},
    "ads": {
        "cycle_type": 13,
        "ams_cycle_type": 14,
        "ams_options": _AGGRESSIVE_AMG,
        "amg_options": _AGGRESSIVE_AMG,
    },
}
# Cycles above 10 take the interpolations axis by axis, which petsc4py 3.18 passes on wrongly.
_ON_AGGLOMERATES: dict[str, Options] = {
    "ams": _ON_MESHES["ams"],
    "ads": {"cycle_type": 1, "ams_cycle_type": 1, "ams_options": _AMG, "amg_options": _AMG},
}


class BoomerAMG(petsc.Krylov):
    """CG with BoomerAMG, for symmetric positive definite matrices of one pattern."""

    name = "CG with BoomerAMG"

    def __init__(self, comm: Comm, pattern: csr_array) -> None:
        self._pattern = pattern
        super().__init__(comm, petsc.matrix(comm, pattern), "cg")
        petsc.configure(comm, self.ksp, _BOOMERAMG | {"ksp_norm_type": "natural"})

    def update(self, data: np.ndarray) -> None:
        petsc.refill(self._mat, self._pattern, data)


class AuxiliarySpace(petsc.Krylov):
    """CG for mass plus div–div: with ADS in 3D, and in 2D with AMS on the rotated space.

    Parameters
    ----------
    comm : Comm
    rows : csr_array
        This rank's rows of the matrix.
    spaces : AuxiliarySpaces
        The spaces beneath the matrix's.
    """

    def __init__(self, comm: Comm, rows: csr_array, spaces: AuxiliarySpaces) -> None:
        self._size = rows.shape[0]
        if spaces.interpolations:
            rows, spaces = anchored(comm, rows, spaces)
        self._anchors = rows.shape[0] - self._size
        super().__init__(comm, petsc.matrix(comm, rows), "cg")
        d = len(spaces.derivatives) + 1
        kind = "ams" if d == 2 else "ads"
        self.name = f"CG with {kind.upper()}"
        options: Options = {"pc_type": "hypre", "pc_hypre_type": kind, "ksp_norm_type": "natural"}
        cycles = _ON_AGGLOMERATES if spaces.interpolations else _ON_MESHES
        petsc.configure(
            comm, self.ksp, options | {f"pc_hypre_{kind}_{k}": v for k, v in cycles[kind].items()}
        )
        pc = self.ksp.getPC()
        derivatives = zip(spaces.derivatives, spaces.columns, strict=True)
        matrices = [petsc.matrix(comm, matrix, columns) for matrix, columns in derivatives]
        pc.setHYPREDiscreteGradient(matrices[-1])
        if d == 3:
            pc.setHYPREDiscreteCurl(matrices[0])
        # PETSc 3.18 insists on coordinates for ADS, even where hypre will not read them.
        if d == 3 or not spaces.interpolations:
            pc.setCoordinates(np.ascontiguousarray(spaces.coordinates))
        if spaces.interpolations:
            columns = spaces.coordinates.size
            matrices = [petsc.matrix(comm, matrix, columns) for matrix in spaces.interpolations]
            to_faces = matrices[0] if d == 3 else None
            pc.setHYPRESetInterpolations(d, RT_Pi_Full=to_faces, ND_Pi_Full=matrices[-1])

    def run(
        self, right: np.ndarray, tolerance: float, start: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, int]:
        if self._anchors:
            right = np.pad(right, (0, self._anchors))
            start = None if start is None else np.pad(start, (0, self._anchors))
        x, residual, iterations = super().run(right, tolerance, start)
        return x[: self._size], residual[: self._size], iterations


class SaddlePoint(petsc.Krylov):
    """MINRES for [M Bᵀ; B 0], preconditioned by diag(M) and BoomerAMG on B diag(M)⁻¹ Bᵀ."""

    name = "MINRES with BoomerAMG"
    # The right-hand side is a layer at the boundary, with far more energy than the flow has.
    head_start = 100.0

    def __init__(self, comm: Comm, mass: csr_array, divergence: csr_array, dimension: int) -> None:
        PETSc = petsc.load(comm)
        self._pattern, self._split = mass, mass.shape[0]
        petsc.require_indices(comm, comm.allreduce(self._split + divergence.shape[0]))
        self._mass = petsc.matrix(comm, mass)
        self._divergence = petsc.matrix(comm, divergence, self._split)
        self._gradient = self._divergence.transpose(PETSc.Mat())
        self._scaled = self._gradient.copy()
        self._schur = self._divergence.matMult(self._scaled)
        self._inverse = self._mass.createVecLeft()
        self._flux, self._drops = self._mass.createVecs()
        system, blocks = (
            PETSc.Mat().createNest(rows, comm=as_mpi(comm))
            for rows in (
                [[self._mass, self._gradient], [self._divergence, None]],
                [[self._mass, None], [None, self._schur]],
            )
        )
        super().__init__(comm, system, "minres")
        self.ksp.setOperators(system, blocks)
        # Some releases from 3.19 on report success as soon as the solution's norm passes 6.7e7.
        petsc.configure(comm, self.ksp, {"ksp_minres_radius": 1e100})
        pc = self.ksp.getPC()
        pc.setType("fieldsplit")
        pc.setFieldSplitType(PETSc.PC.CompositeType.ADDITIVE)
        pc.setFieldSplitIS(*zip("up", blocks.getNestISs()[0], strict=True))
        pc.setUp()
        amg = _BOOMERAMG | (_AGGRESSIVE if dimension == 3 else {})
        options: list[Options] = [{"pc_type": "jacobi"}, amg]
        for ksp, preconditioner in zip(pc.getFieldSplitSubKSP(), options, strict=True):
            petsc.configure(comm, ksp, preconditioner | {"ksp_type": "preonly"})

    def update(self, data: np.ndarray) -> None:
        """Take new values of M. The blocks' preconditioners notice, and set themselves up again."""
        petsc.refill(self._mass, self._pattern, data)
        self._mass.getDiagonal(self._inverse)
        self._inverse.reciprocal()
        self._gradient.copy(self._scaled, True)
        self._scaled.diagonalScale(self._inverse, None)
        self._divergence.matMult(self._scaled, self._schur)

    def diagonal(self) -> np.ndarray:
        return np.r_[1 / self._inverse.array, self._schur.getDiagonal().array]

    def energy(self, x: np.ndarray, right: np.ndarray, residual: np.ndarray) -> float:
        """This rank's share of uᵀMu, the energy that the flow dissipates."""
        self._flux.array[:] = x[: self._split]
        self._mass.mult(self._flux, self._drops)
        return float(x[: self._split] @ self._drops.array)

    def flow(
        self, right: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray, float, int]:
        """Both parts of x, this rank's share of 2 bᵀx − xᵀKx, and the iterations.

        That functional equals bᵀx at the solution, and its error is the square of the solver's.
        """
        x, residual, iterations = self.run(right, tolerance)
        return x[: self._split], x[self._split :], float(x @ (right + residual)), iterations
