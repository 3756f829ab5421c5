"""No writer replaces a run file or its journals, and a failed write leaves the old content."""

import os

import h5py
import numpy as np
import pytest

import spdesampler as spde
from spdesampler import InputError, io, report
from spdesampler.formats.atomic import Draft


@pytest.fixture
def sampler():
    return spde.Sampler(spde.Hierarchy.refine(spde.Mesh.box((1, 1), (4, 4)), 1), spde.Matern(0.5))


def estimate(sampler, path, quantity=lambda theta, level: 1.0):
    return spde.mlmc.estimate(sampler, quantity, samples=[3], output=path)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "run, fields",
    [("a.h5", "a.h5"), ("a.h5", "a.xmf"), ("a.xdmf", "a.hdf5"), ("a.vtu",) * 2, ("a.npy",) * 2],
)
def test_fields_and_their_side_files_spare_a_run(sampler, common_tmp, run, fields):
    estimate(sampler, common_tmp / run)
    level = sampler.hierarchy[0]
    level.comm.allgather(None)
    before = (common_tmp / run).read_bytes()
    with pytest.raises(InputError, match=f"{run} is a run file"):
        io.write_fields(common_tmp / fields, level, np.zeros(level.size), overwrite=True)
    assert (common_tmp / run).read_bytes() == before
    assert level.comm.rank or os.listdir(common_tmp) == [run]


def test_a_report_spares_a_run_even_if_it_is_damaged(sampler, tmp_path):
    result = estimate(sampler, path := tmp_path / "run.h5")
    whole = path.read_bytes()
    for content in whole, whole[: len(whole) // 2]:
        path.write_bytes(content)
        with pytest.raises(InputError, match="is a run file"):
            report.write(path, result, overwrite=True)
        assert path.read_bytes() == content


def test_other_hdf5_files_are_replaced(sampler, tmp_path):
    path, level = tmp_path / "fields.h5", sampler.hierarchy[0]
    with h5py.File(path, "w") as file:
        file.attrs["format"] = [1, 2]
    for value in 1, 2:
        note = {"note": "spdesampler-mlmc"}
        io.write_fields(path, level, np.full(16, value), overwrite=True, metadata=note)
        with h5py.File(path) as file:
            assert (file["fields/0"][()] == value).all()


def test_a_run_under_way_keeps_its_name_and_its_journals(sampler, tmp_path):
    path, refused = tmp_path / "run.h5", set()

    def quantity(theta, level):
        for target in path, tmp_path / "run.h5.journal/lock", tmp_path / "run.h5.journal/a.log":
            with pytest.raises(InputError, match=r"a run\b"), Draft(target, True) as draft:
                draft.write_text("a page")
            refused.add(target.name)
        return 1.0

    assert estimate(sampler, path, quantity).mean == 1 and len(refused) == 3


def test_a_run_that_appears_during_the_writing_is_spared(sampler, tmp_path):
    path = tmp_path / "run.h5"
    with pytest.raises(InputError, match="is a run file"), Draft(path, overwrite=True) as draft:
        draft.write_text("a page")
        estimate(sampler, path)
    assert spde.mlmc.load(path).mean == 1 and os.listdir(tmp_path) == ["run.h5"]


def test_a_failed_write_leaves_the_old_content(tmp_path, monkeypatch):
    (path := tmp_path / "file").write_bytes(b"old")

    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"), Draft(path, overwrite=True) as draft:
        draft.write_bytes(b"new")
    assert path.read_bytes() == b"old" and os.listdir(tmp_path) == ["file"]
