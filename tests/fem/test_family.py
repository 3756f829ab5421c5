"""The invariants of coarse spaces, refined and AMGe alike."""

import numpy as np
import pytest
from cases import every_kind, hierarchy
from hypothesis import given, settings
from hypothesis import strategies as st

from spdesampler import Hierarchy, Mesh
from spdesampler.fem.family import FluxSpaceFamily


def check_invariants(levels, resistance, constant_flow=True):
    spaces = FluxSpaceFamily(resistance)
    for level in list(levels)[:-1]:
        cells = level.local
        fine, coarse = spaces.at(cells), spaces.at(cells.coarser)
        P = spaces.prolongation(cells).toarray()
        copy = np.eye(coarse.n_cells)[cells.parents]
        B, Bc = fine.divergence().toarray(), coarse.divergence().toarray()
        close(copy.T @ B @ P, Bc)
        close(B @ P / fine.volumes[:, None], copy @ (Bc / coarse.volumes[:, None]))
        close(P.T @ fine.mass_matrix() @ P, coarse.mass_matrix().toarray())
        moments = [space.to_entries().T @ space.moments() for space in (fine, coarse)]
        close(P.T @ moments[0], moments[1])
        if level.depth >= 0:
            constants = cells.part.faces.normals
        coefficients = np.linalg.lstsq(P, constants)[0]
        if constant_flow:
            close(P @ coefficients, constants)
        constants = coefficients


def close(actual, expected):
    assert np.abs(actual - expected).max(initial=0) <= 1e-10 * np.abs(expected).max(initial=0)


@pytest.mark.parallel
@every_kind
def test_coarse_spaces_are_galerkin_and_commute_with_the_divergence(kind):
    levels = hierarchy(kind)
    check_invariants(levels, np.diag([1.0, 5, 2][: levels.mesh.dimension])[None])


@settings(max_examples=25)
@given(
    cells=st.lists(st.integers(2, 8), min_size=2, max_size=2)
    | st.lists(st.integers(1, 3), min_size=3, max_size=3),
    jitter=st.sampled_from([0, 1e-7, 0.2]),
    ratio=st.integers(2, 12),
    depth=st.integers(2, 5),
    scale=st.sampled_from([1e-4, 1, 1e5]),
    spread=st.sampled_from([0, 0, 2]),
    seed=st.integers(0, 99),
)
def test_amge_invariants_hold_on_any_mesh(cells, jitter, ratio, depth, scale, spread, seed):
    d = len(cells)
    mesh = Mesh.triangulated_box(scale * np.arange(1, d + 1), cells, jitter=jitter, seed=seed)
    resistance = np.exp(spread * np.random.default_rng(seed).normal(size=(mesh.n_cells, d)))
    check_invariants(Hierarchy.agglomerate(mesh, depth, ratio), resistance, not spread)


@pytest.mark.parametrize("kind", ["agglomerated triangles", "agglomerated tetrahedra"])
def test_a_bent_face_has_up_to_d_plus_1_unknowns(kind):
    levels = hierarchy(kind)
    d = levels.mesh.dimension
    space = FluxSpaceFamily(np.eye(d)[None]).at(levels[2].local)
    _, counts = np.unique(space.keys[:, :3], axis=0, return_counts=True)
    assert counts.max() == d + 1
    assert space.flux[space.walls].all()  # the walls are flat
