"""Seeds keep their fields, and stored files open. The truth is what commit a10282a wrote."""

import hashlib
import shutil
import warnings

import h5py
import numpy as np
import pytest
import released_models as released
from scipy.spatial import Delaunay

import spdesampler as spde


@pytest.fixture(scope="module")
def stored():
    return dict(np.load(released.FOLDER / "values.npz"))


@pytest.mark.parallel
@pytest.mark.parametrize("route", released.ROUTES)
def test_a_seed_keeps_its_field(route, stored):
    np.testing.assert_allclose(released.fields(route), stored[route], atol=5e-5)


@pytest.mark.parallel
def test_a_corrected_field_can_still_be_had_with_a_warning():
    points = np.random.default_rng(1).random((300, 2)) ** 2
    levels = spde.Hierarchy.refine(spde.Mesh.from_arrays(points, Delaunay(points).simplices), 2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sampler = spde.Sampler(levels, spde.Matern(0.3), 3, embedding="uniform")
    assert sampler.fingerprint == "282d89773596531450bfa8b6ac05569a"
    field = levels[0].gather(sampler.sample(0))
    if levels.comm.rank == 0:
        assert any("Use embedding='auto'" in str(warning.message) for warning in caught)
        assert field[[0, 100, 1000]] == pytest.approx([1.31145972, 0.44705617, 1.19763771])


def test_run_file_opens_and_resumes(stored, tmp_path):
    path = shutil.copy(released.FOLDER / "run.h5", tmp_path)
    result = spde.mlmc.load(path)
    assert result.mean == pytest.approx(stored["run"], rel=1e-12)
    assert [level.samples for level in result.levels] == [4, 6, 10]
    assert released.run(path, (6, 9, 14)).mean == pytest.approx(stored["longer run"], rel=1e-6)


def test_a_result_is_built_from_the_released_members():
    members = """mean standard_error variance interval confidence bias bias_error tolerance
        converged stopped levels dropped_levels alpha beta gamma seconds core_seconds
        monte_carlo_seconds costs effective_samples seed warnings metadata"""
    loaded = spde.mlmc.load(released.FOLDER / "run.h5")
    built = spde.mlmc.Result(*(getattr(loaded, name) for name in members.split()))
    assert str(built) == str(loaded)
    assert "no samples" in built.quantile(0.5).reason


def test_field_file_keeps_its_layout(tmp_path):
    released.write_fields(tmp_path / "fields.h5")
    with h5py.File(released.FOLDER / "fields.h5") as old, h5py.File(tmp_path / "fields.h5") as new:
        for name in ("format", "format_version"):
            assert new.attrs[name] == old.attrs[name]
        assert new["fields/0"].attrs["name"] == old["fields/0"].attrs["name"]
        for name in ("fields/0", "mesh/x", "mesh/y"):
            np.testing.assert_allclose(new[name][()], old[name][()], atol=1e-9)


def test_data_cache_is_used(tmp_path, monkeypatch):
    """The cache is named after its source's path, size and times, so the test must write it."""
    source = tmp_path / "spe_perm.dat"
    source.write_text("only the cache has the values")
    status, digest = source.stat(), hashlib.sha256()
    stamp = f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"
    for text in (ascii(source.resolve()), stamp):
        digest.update((len(text) + 1).to_bytes(8, "little") + b"S" + text.encode())
    values = np.arange(1.0, 3 * 1_122_000 + 1).reshape(3, -1)
    np.save(tmp_path / f"spe10-v1-{digest.hexdigest()[:32]}.npy", values)
    monkeypatch.setenv("SPDESAMPLER_CACHE", str(tmp_path))
    np.testing.assert_array_equal(spde.datasets.spe10(2, source), values[0, 13200:26400])
