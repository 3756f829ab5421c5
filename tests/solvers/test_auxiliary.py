"""CG with ADS and AMS on agglomerated levels."""

import numpy as np
import pytest
from cases import alone, hierarchy, quiet, tetrahedra, triangles, whole, with_domain
from grids import grdecl, layers

from spdesampler import Hierarchy, Matern, Mesh, ResourceError, Sampler
from spdesampler.fem.derham import auxiliary
from spdesampler.hierarchy.distribution import MeshDistribution
from spdesampler.parallel import world
from spdesampler.sampler.shifted import Shifted

pytestmark = [pytest.mark.parallel, pytest.mark.hypre, quiet]


@pytest.fixture(autouse=True)
def no_second_solver(monkeypatch):
    """Cholesky would take over a solve that fails, and hide it."""
    monkeypatch.setattr(Shifted, "_direct", lambda *_: pytest.fail("CG did not converge"))


def check_levels(levels, model=None, embedding="none"):
    model = model or Matern(0.3)
    paper = Sampler(levels, model, 1, embedding, "ads", tolerance=1e-9)
    direct = Sampler(alone(levels), model, 1, embedding, "cholesky")
    for level in levels:
        field = whole(level, paper.sample(2, level))
        assert paper.iterations(level) <= 40
        assert np.allclose(field, direct.sample(2, level.index), 0, 1e-6)
        if level.depth < 0:
            name = "CG with AMS" if level.dimension == 2 else "CG with ADS"
            assert paper.describe(level).startswith(name)
    return paper


@pytest.mark.parametrize("build, n", [(triangles, 24), (tetrahedra, 6)])
def test_three_levels_give_the_direct_field_in_few_iterations(build, n):
    paper = check_levels(Hierarchy.agglomerate(build(n), 3))
    assert all(0 < paper.iterations(level) <= 15 for level in range(3))


@pytest.mark.parametrize("embedding", ["none", "mesh"])
@pytest.mark.parametrize("build, n", [(triangles, 10), (tetrahedra, 4)])
def test_a_mesh_with_an_embedding_is_solved_with_and_without_it(build, n, embedding):
    check_levels(Hierarchy.agglomerate(with_domain(build(n), 0.2, 0.8), 3, 4), embedding=embedding)


def test_surrounding_boxes_and_rough_rotated_fields_are_served():
    check_levels(hierarchy("agglomerated box"), embedding="auto")
    check_levels(hierarchy("agglomerated triangles"), Matern((0.5, 0.2), nu=1.6, rotation=0.5))


@pytest.mark.parametrize("cells", [(5, 5), (5, 5, 5)])
def test_cavities_and_tunnels_are_served(cells):
    mesh = Mesh.box((1,) * len(cells), cells)
    distances = np.rint(np.abs(mesh.part().centers * 5 - 2.5)).astype(int)
    for shells in (distances.max(axis=1), distances[:, :2].max(axis=1)):
        distribution = MeshDistribution(mesh, [shells, np.array([0, 0, 1])])
        check_levels(Hierarchy(mesh, distribution, 0, world()))


def test_levels_with_fewer_unknowns_than_their_nodes_have_are_served():
    """Their auxiliary problems are singular, unless they are anchored. Some ranks have no cells."""
    corner = with_domain(Mesh.box((2, 2, 2), (2, 2, 2)), 0, [2, 2, 1])
    for mesh in (corner, Mesh.box((1, 1, 1), (1, 1, 4)), tetrahedra(1), triangles(2)):
        check_levels(Hierarchy.agglomerate(mesh, 3, 2))


@pytest.mark.parametrize("kind", ["agglomerated triangles", "agglomerated tetrahedra"])
@pytest.mark.parametrize("index", [0, 1])
def test_a_pair_starts_from_the_coarse_flux(kind, index, monkeypatch):
    from spdesampler.solvers.hypre import AuxiliarySpace

    levels, solve, energies = hierarchy(kind), AuxiliarySpace.solve, []

    def watched(self, right, tolerance, start):
        x, iterations = solve(self, right, tolerance, start)
        guess = np.zeros_like(x) if start is None else start
        energies.append(levels.comm.allreduce((right * [guess, x]).sum(axis=(1, 2))))
        return x, iterations

    sampler = Sampler(levels, Matern(0.3), 0, "none", "ads", tolerance=1e-9)
    monkeypatch.setattr(AuxiliarySpace, "solve", watched)
    fine = sampler.sample_pair(0, index)[0]
    # The coarse problem is the fine one's Galerkin projection, so its flux keeps its energy bᵀx.
    (_, coarse), (started, final) = energies
    assert started == pytest.approx(coarse, rel=1e-8) and 0 < started < final
    assert np.allclose(fine, sampler.sample(0, index), 0, 1e-6)


def test_the_spaces_are_built_for_ads_alone_and_a_failure_reaches_all_ranks(monkeypatch):
    def refuse(*_):
        raise ResourceError("No room for the sequence.")

    monkeypatch.setattr(auxiliary, "coarse_sequence", refuse)
    levels = hierarchy("agglomerated triangles")
    for solver in ("auto", "cholesky", "amg"):
        Sampler(levels, Matern(0.3), 0, "none", solver).sample_pair(0)
    with pytest.raises(ResourceError, match="No room"):
        Sampler(levels, Matern(0.3), 0, "none", "ads").sample(0, 1)


def read(folder, zcorn):
    if world().rank == 0:
        (folder / "grid.grdecl").write_text(grdecl(zcorn))
    world().barrier()
    return Hierarchy.agglomerate(Mesh.read(folder / "grid.grdecl"), 3, 4)


def test_pinched_cells_are_served(common_tmp):
    zcorn = layers(4, 4, 3)
    # The middle layer thins to nothing along one row of pillars.
    for side in (np.s_[..., 1, 1], np.s_[..., 2, 0]):
        zcorn[1, 1][side] = zcorn[2, 0][side] = 1
    check_levels(read(common_tmp, zcorn), Matern(2))


def test_agglomerates_of_a_faulted_grid_keep_boomeramg_and_say_so(common_tmp):
    zcorn = layers(4, 3, 3)
    zcorn[..., 2:, :] += 0.4
    levels = read(common_tmp, zcorn)
    paper, tuned = (Sampler(levels, Matern(2), 0, "none", solver) for solver in ("ads", "cholesky"))
    assert np.allclose(paper.sample(0, 1), tuned.sample(0, 1), 0, 1e-4)
    assert "BoomerAMG" in paper.describe(1)
