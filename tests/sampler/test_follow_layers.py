"""Correlation along the layers of folded and faulted grids."""

import warnings

import numpy as np
import pytest
from cases import alone, covariances, quiet, whole
from grids import grdecl, layers

import spdesampler as spde
from spdesampler import AccuracyWarning, Hierarchy, InputError, Matern, Mesh, Sampler

COVARIANCE = Matern((150, 150, 3))
SHAPE = 12, 8, 6


@pytest.fixture
def grid(tmp_path):
    def read(folded, more="", **options):
        x, y = (np.arange(n)[:, None] + np.arange(2) for n in SHAPE[:2])
        folds = 12 * np.sin(x / 2) * np.cos(y / 3)[:, :, None, None] + 7.3 * (x[:, :1] >= 6)
        text = grdecl(layers(*SHAPE) + folded * folds, **{"step": (40, 40), **options})
        (tmp_path / "grid.grdecl").write_text(text + more)
        return Mesh.read(tmp_path / "grid.grdecl")

    return read


def correlations(sampler, cells):
    matrix = covariances(sampler, cells)[:, cells]
    return matrix[0] / np.sqrt(matrix[0, 0] * np.diag(matrix))


@quiet
@pytest.mark.parametrize("step", [(40, 40), (40, -40)])
def test_a_folded_faulted_grid_has_the_correlations_of_a_flat_one(grid, step):
    # A cell beside the fault; its neighbours across it, along I and along J; the one beneath.
    cells = 2 * 96 + 41 + np.array([0, 1, -1, 12, 96])
    folded, flat = (Hierarchy.refine(grid(n, step=step), 1) for n in (1, 0))
    found = correlations(Sampler(folded, COVARIANCE, follow_layers=True), cells)
    assert found == pytest.approx(correlations(Sampler(flat, COVARIANCE), cells), abs=0.03)
    with pytest.warns(AccuracyWarning) as caught:
        assert correlations(Sampler(folded, COVARIANCE), cells)[1] < found[1] - 0.3
    assert "follow_layers=True" in str(caught[0].message)


def test_lengths_within_the_layers_keep_to_x_and_y(grid):
    sampler = Sampler(Hierarchy.refine(grid(1), 1), Matern((400, 80, 3)), follow_layers=True)
    box = Sampler(Hierarchy.refine(Mesh.box((480, 320, 6), SHAPE), 1), sampler.covariance)
    cells = 2 * 96 + 41 + np.array([0, 2, 24])
    assert correlations(sampler, cells) == pytest.approx(correlations(box, cells), abs=0.03)


def test_lengths_that_vary_follow_the_layers_too(grid):
    levels, cells = Hierarchy.refine(grid(1), 1), 2 * 96 + 41 + np.array([0, 1, -1, 12, 96])
    varying, constant = (
        Sampler(levels, Matern(lengths), follow_layers=True)
        for lengths in (lambda x: (80, 80, 1.5), (80, 80, 1.5))
    )
    assert correlations(varying, cells) == pytest.approx(correlations(constant, cells), abs=0.03)


def test_an_inactive_layer_keeps_its_neighbours_apart(grid):
    gap = Hierarchy.refine(grid(1, actnum=np.arange(576) // 96 != 2), 1)
    found = correlations(Sampler(gap, COVARIANCE, follow_layers=True), [96 + 41, 2 * 96 + 41])
    full = Sampler(Hierarchy.refine(grid(1), 1), COVARIANCE, follow_layers=True)
    assert found == pytest.approx(correlations(full, [96 + 41, 3 * 96 + 41]), abs=0.01)


@pytest.mark.parallel
def test_pairs_are_close_on_all_levels_and_ranks(grid):
    levels = Hierarchy.agglomerate(Hierarchy.refine(grid(1), 2), 2)
    sampler, serial = (
        Sampler(h, COVARIANCE, 3, follow_layers=True) for h in (levels, alone(levels))
    )
    for level in list(levels)[:2]:
        fine, coarse = sampler.sample_pair(0, level)
        assert np.allclose(whole(level, fine), serial.sample(0, level.index), 0, 1e-5)
        assert whole(level.coarser, level.restrict(fine) - coarse).std() < 0.25


def test_the_hint_is_rare_and_can_be_declined(grid):
    for folded, covariance, choice in (
        (0, COVARIANCE, None),
        (1, Matern(60), None),
        (1, COVARIANCE, False),
    ):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            Sampler(Hierarchy.refine(grid(folded), 1), covariance, follow_layers=choice)
        assert not [w for w in caught if "follow_layers" in str(w.message)]


def test_a_mesh_without_layers_is_refused():
    levels = Hierarchy.refine(Mesh.triangulated_box((1, 1, 1), 2), 1)
    with pytest.raises(InputError, match="grid that has layers"):
        Sampler(levels, Matern(1), follow_layers=True)


def test_a_rotation_on_a_grid_with_unapplied_mapaxes_is_told(grid):
    levels = Hierarchy.refine(grid(0, "MAPAXES\n-9 0 0 0 0 9 /\n"), 1)
    with pytest.warns(AccuracyWarning, match="MAPAXES.*the rotation"):
        spde.Sampler(levels, Matern((300, 150, 5), rotation=0.4))
