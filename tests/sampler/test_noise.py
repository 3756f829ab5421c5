import hashlib
import threading

import numpy as np
import pytest
from cases import alone, every_kind, hierarchy, quiet
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from spdesampler import Matern, Sampler
from spdesampler.sampler.noise import Noise


def test_noise_is_standard_normal_and_streams_are_independent():
    n = 400_000
    rows = np.vstack([Noise(0)([0, 1], 0, n), Noise(1)([0], 0, n), Noise(0)([0], -1, n)])
    assert stats.kstest(rows.ravel(), "norm").pvalue > 1e-3
    assert abs((rows**4).mean() - 3) < 4 * np.sqrt(96 / rows.size)
    neighbours = [np.roll(rows[0], 1), rows[0] ** 2, np.roll(rows[0], 1) ** 2]
    assert np.abs(np.corrcoef([*rows, *neighbours]) - np.eye(7)).max() < 4 / np.sqrt(n)


@given(st.sets(st.integers(0, 99_999), max_size=40), st.integers(0, 2**70), st.integers(-3, 3))
def test_a_cell_has_the_same_noise_in_any_company(ids, seed, depth):
    ids, noise = np.array(sorted(ids), np.int64), Noise(seed)
    assert np.allclose(noise([5, 2], depth, ids)[1], noise([2], depth, 100_000)[0, ids], 1e-6, 0)


def test_threads_do_not_change_the_noise(monkeypatch):
    # Eleven pieces of work, the last one short: fewer than eight would stay on one thread.
    size = 1_400_001
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    single = Noise(3)([0], 0, size)
    fill, workers, meeting = Noise._fill, set(), threading.Barrier(2, timeout=30)

    def fill_side_by_side(*arguments):
        if threading.get_ident() not in workers:
            workers.add(threading.get_ident())
            meeting.wait()
        fill(*arguments)

    monkeypatch.setattr(Noise, "_fill", fill_side_by_side)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert np.array_equal(Noise(3)([0], 0, size), single)
    assert len(workers) == 2


def test_the_stream_is_the_documented_one():
    """Run files resume only while a seed keeps its noise. NumPy's own Philox is the witness."""
    key = int.from_bytes(hashlib.sha256(b"7").digest()[:16], "little")
    words = np.random.Philox(key=key, counter=[0, 11, 2, 0]).random_raw(5)
    radius = np.sqrt(-2 * np.log(((words >> 24) + 0.5) / 2**40))
    pairs = radius * np.exp(2j * np.pi * (words % 2**24) / 2**24)
    assert Noise(7)([11], 2, 10)[0] == pytest.approx(pairs.view(float), abs=5e-6)


@quiet
@every_kind
@pytest.mark.parametrize("embedding", ["auto", "none"])
def test_coarse_noise_is_standard_normal(kind, embedding):
    sampler = Sampler(alone(hierarchy(kind)), Matern(0.3), embedding=embedding)
    for level in range(len(sampler.hierarchy) - 1):
        # The map R to coarse noise must have R Rᵀ = 1.
        R = sampler._state(sampler.hierarchy[level]).support._restriction
        assert R.shape == (sampler.noise_size(level + 1), sampler.noise_size(level))
        product = R @ R.T
        assert product.nnz == R.shape[0] and np.allclose(product.diagonal(), 1, 0, 1e-12)
