import functools
import hashlib
import threading

import numpy as np
import pytest
from cases import alone, every_kind, hierarchy, quiet
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from spdesampler import Matern, Sampler
from spdesampler.sampler import noise as module
from spdesampler.sampler import normals
from spdesampler.sampler.noise import Noise, box_muller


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


@given(st.integers(0, 2**70), st.integers(0, 2**63 - 1), st.integers(-3, 3), st.integers(1, 300))
def test_compiled_noise_has_the_same_bits(seed, index, depth, cells):
    def draw(fewest):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(module, "_FEWEST_COMPILED", fewest)
            noise = Noise(seed, stream=1)
            return [noise([index, 3], depth, c) for c in (cells, 10**10 + 3 * np.arange(cells))]

    assert np.array_equal(draw(0), draw(np.inf))


def test_compiled_box_muller_is_numpys_for_every_angle():
    """The radii sweep all 2^23 mantissas, and the smallest and largest words."""
    same_bits = module._compiled() is normals.fill
    for low in np.arange(2**24, dtype=np.uint64).reshape(256, -1):
        high = np.where(low % 2, 2**40 - 1 - (low >> 1 << 16), low >> 1 << (low >> 1) % 17)
        words, (ours, numpys) = high << 24 | low, np.empty((2, 2 * len(low)))
        normals.normals(words, ours)
        box_muller(words[None], numpys[None])
        assert np.abs(ours - numpys).max() <= (0 if same_bits else 5e-6)


def test_noise_keeps_its_bits_where_numpy_rounds_otherwise(monkeypatch):
    monkeypatch.setattr(module, "_FEWEST_COMPILED", np.inf)
    expected = Noise(5)([1, 2], 0, 1001)
    monkeypatch.setattr(module, "_FEWEST_COMPILED", 0)
    monkeypatch.setattr(normals, "normals", lambda words, values: values.fill(0))
    monkeypatch.setattr(module, "_compiled", functools.cache(module._compiled.__wrapped__))
    assert np.array_equal(Noise(5)([1, 2], 0, 1001), expected)
