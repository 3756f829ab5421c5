"""Values computed apart from this project, on public data."""

import numpy as np
import pytest
from cases import SHARED_MESHES

import spdesampler as spde
from spdesampler import Darcy, Hierarchy, Matern, Mesh, Sampler

SOLVERS = ["auto", pytest.param("minres", marks=pytest.mark.hypre)]
LAYERS = {
    1: (1.430616031, 1.424551332, 1.410101459),
    36: (0.273813183, 0.270442228, 0.263099746),
    85: (107.1546982, 105.4727714, 102.0901101),
}


@pytest.fixture
def spe10(shared):
    return lambda layer: spde.datasets.spe10(layer, shared / "spe10" / "spe_perm.dat.gz")


@pytest.mark.parallel
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("layer", LAYERS)
def test_spe10_layers(spe10, layer, solver):
    levels = Hierarchy.refine(Mesh.box((1200, 2200), (60, 220)), 3)
    darcy = Darcy(levels, spe10(layer), "ymin", "ymax", solver)
    for level, expected in zip(levels, LAYERS[layer], strict=True):
        assert darcy.effective_permeability(0, level) == pytest.approx(expected, rel=1e-5)
    fewest = 0 if solver == "auto" else 1  # alone, "auto" factorizes
    assert fewest <= darcy.solve(0, 2).iterations <= 60
    if layer == 1:
        along_x = Darcy(levels, spe10(1), "xmin", "xmax", solver).solve(0, 2)
        assert along_x.effective_permeability == pytest.approx(23.02232281, rel=1e-5)


@pytest.mark.parallel
@pytest.mark.parametrize("solver", [*SOLVERS, "amg"])
def test_spe10_block(spe10, solver):
    k = spe10(None).reshape(85, 220, 60, 3)[:4, :40, :20].reshape(-1, 3)
    levels = Hierarchy.refine(Mesh.box((400, 400, 8), (20, 40, 4)), 1)
    for axis, expected in zip("xyz", (26.32719669, 15.97974527, 0.139133169), strict=True):
        darcy = Darcy(levels, k, f"{axis}min", f"{axis}max", solver)
        assert darcy.effective_permeability(0) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("axis", "xyz")
def test_multigrid_is_right_on_channels_with_the_full_contrast(spe10, axis):
    k = spe10(None).reshape(85, 220, 60, 3)[50:62, 100:140, 20:50].reshape(-1, 3)
    assert k.max() / k.min() > 1e10
    levels = Hierarchy.refine(Mesh.box((600, 400, 24), (30, 40, 12)), 1)
    theta = Sampler(levels, Matern((100, 100, 5))).sample(0)
    fast, exact = (Darcy(levels, k, f"{axis}min", solver=s) for s in ("auto", "cholesky"))
    assert "multigrid" in fast.describe()
    assert fast.outflow(theta) == pytest.approx(exact.outflow(theta), rel=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("solver", SOLVERS)
def test_uniform_flow_through_a_cube(solver):
    levels = Hierarchy.refine(Mesh.box((2, 2, 2), (2, 2, 2)), 3)
    darcy = Darcy(levels, inlet="zmin", outlet="zmax", solver=solver)
    for level in levels:
        solution = darcy.solve(np.zeros(level.size), level)
        assert (solution.outflow, solution.effective_permeability) == pytest.approx((0.5, 1))


def test_expectations(spe10):
    """The tuned path alone; `benchmarks/run.py expectations` adds the paper's solvers."""
    layer = Hierarchy.refine(Mesh.box((1200, 2200), (60, 220)), 1).coarsened(1)
    cube = Hierarchy.refine(Mesh.box((1, 1, 1), (8, 8, 8)), 2)
    for levels, k, length, samples, expected, error in [
        (layer, spe10(1), 100, [150, 6000], 1.759, 0.003),
        (cube, 1, 0.1, [150, 1500], 1.103, 0.002),
    ]:
        quantity = Darcy(levels, k).effective_permeability
        result = spde.mlmc.estimate(Sampler(levels, Matern(length)), quantity, samples=samples)
        bound = 3 * np.hypot(result.standard_error, error) + 0.003 * expected
        assert abs(result.mean - expected) < bound < 0.04 * expected


@pytest.mark.filterwarnings("ignore::spdesampler.AccuracyWarning")
@pytest.mark.parametrize("name", SHARED_MESHES)
@pytest.mark.parametrize("ads", [False, pytest.param(True, marks=pytest.mark.hypre)])
def test_every_shared_mesh_runs_both_hierarchies(shared, name, ads):
    mesh = Mesh.read(shared / "meshes" / name, domain=1 if "embed" in name else None)
    levels = Hierarchy.agglomerate(Hierarchy.refine(mesh, 2), 3, ratio=3)
    model = Matern(np.ptp(mesh.bounds, axis=0).max() / 5)
    if ads:
        embedding = "auto" if mesh.has_embedding else "none"
        paper, tuned = (
            Sampler(levels, model, 0, embedding, s, tolerance=1e-8) for s in ("ads", "auto")
        )
        assert np.allclose(paper.sample_pair(0)[0], tuned.sample(0), 0, 1e-5)
        assert 0 < paper.iterations() <= 20
        return
    cells, volume = SHARED_MESHES[name][-2:]
    assert levels[1].n_cells == cells
    # With the same pressure all round, whatever is injected leaves through the boundary.
    darcy = Darcy(levels, outlet="boundary", pressures={"boundary": 0}, sources=1)
    sampler = Sampler(levels, model)
    for level in levels:
        assert level.volumes.sum() == pytest.approx(volume, rel=1e-8)
        outflow = darcy.outflow(sampler.sample(0, level), level)
        assert outflow * mesh.side("boundary").area == pytest.approx(volume, rel=1e-7)
