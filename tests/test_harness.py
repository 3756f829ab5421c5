"""The harness lets no failure on one rank hang the others or go unseen."""

import shutil
from pathlib import Path

import psutil
import pytest
from launch import mpirun

HEAD = "import pytest\nfrom spdesampler.parallel import world\n"


def run_suite(folder, body):
    shutil.copy(Path(__file__).with_name("conftest.py"), folder)
    (folder / "pytest.ini").write_text("[pytest]\nmarkers = parallel\n")
    (folder / "test_it.py").write_text(HEAD + body)
    return mpirun(
        2, ["-m", "pytest", "--color=no"], cwd=folder, env={"SPDESAMPLER_TEST_PATIENCE": 2}
    )


def test_failure_on_another_rank_is_reported_once(tmp_path):
    done = run_suite(
        tmp_path,
        "@pytest.mark.parallel\ndef test_a(): assert world().rank == 0\n"
        "@pytest.mark.parallel\ndef test_b(common_tmp):\n"
        "    assert len(set(world().allgather(common_tmp))) == 1\n"
        "def test_alone(): assert False\n",
    )
    assert done.returncode == 1
    assert done.stdout.count("1 failed, 1 passed, 1 deselected") == 1
    assert "On ranks [1]" in done.stdout


def test_failure_before_a_collective_ends_the_job(tmp_path):
    done = run_suite(
        tmp_path,
        "@pytest.mark.parallel\ndef test_a():\n"
        "    assert world().rank == 0\n    world().barrier()\n",
    )
    assert done.returncode != 0
    assert "test_a failed on rank 1" in done.stderr


def test_time_out_leaves_no_rank_running(tmp_path):
    script = "import os, time; open(str(os.getpid()), 'w'); time.sleep(100)"
    with pytest.raises(pytest.fail.Exception, match="did not end"):
        mpirun(2, ["-c", script], timeout=3, cwd=tmp_path)
    files = list(tmp_path.iterdir())
    assert len(files) == 2, "both ranks must have started, or nothing was tested"
    for file in files:
        try:
            rank = psutil.Process(int(file.name))
            psutil.wait_procs([rank], timeout=0.3)
            assert rank.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            pass
