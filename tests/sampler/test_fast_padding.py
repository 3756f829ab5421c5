import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spdesampler import Hierarchy, Matern, Mesh, Sampler
from spdesampler.mesh.box.grid import Grid
from spdesampler.sampler.padding import PaddedLayout


@given(st.lists(st.integers(1, 400), min_size=2, max_size=3), st.floats(0.01, 2), st.integers(0, 2))
def test_fast_padding_is_as_wide_nested_and_mirrored_in_3d(cells, length, depth):
    box, lengths = Grid([np.linspace(0, 1, n + 1) for n in cells]), np.full(len(cells), length)
    usual, fast = (PaddedLayout([box], lengths, 0.5, 0, fast=flag) for flag in (False, True))
    grids = usual.grid(depth), fast.grid(depth), fast.grid(depth + 1)
    for old, new, finer in zip(*(grid.edges for grid in grids), strict=True):
        assert new[0] <= old[0] and new[-1] >= old[-1] and np.isin(new, finer).all()
        assert len(cells) == 2 or np.allclose(new, 1 - new[::-1])


@pytest.mark.parametrize(("cells", "length"), [((331, 61), 0.1), ((21, 25, 20), 0.15)])
def test_fast_padding_is_as_accurate_and_another_model(cells, length):
    levels = Hierarchy.refine(Mesh.box((1,) * len(cells), cells), 1)
    usual, fast = (Sampler(levels, Matern(length), embedding=name) for name in ("auto", "fast"))
    assert fast.noise_size() != usual.noise_size() and fast.fingerprint != usual.fingerprint
    assert abs(fast.accuracy().variance) < abs(usual.accuracy().variance) + 0.002
    assert abs(fast.accuracy().difference) < abs(usual.accuracy().difference) + 0.002


@pytest.mark.parallel
def test_fast_padding_gives_one_field_with_any_solver():
    levels = Hierarchy.refine(Mesh.box((1, 1), (115, 9)), 2)
    pairs = (
        Sampler(levels, Matern(0.2), 1, "fast", s).sample_pair(3) for s in ("auto", "cholesky")
    )
    for transformed, factorized in zip(*pairs, strict=True):
        assert np.allclose(transformed, factorized, 0, 1e-7)
