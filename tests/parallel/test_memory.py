import sys

import pytest

from spdesampler import ResourceError
from spdesampler.parallel import available_memory, memory, require_memory

V2 = "30 23 0:26 {root} {point} rw shared:4 - cgroup2 cgroup2 rw"
V1 = "36 32 0:33 {root} {point} rw - cgroup cgroup rw,cpu,memory"


@pytest.mark.parametrize(
    "mount, root, group, files",
    [
        (V2, "/", "0::/a/job/task", {"a/job/task/memory.max": "max", "a/job/memory.max": "5000"}),
        (V2, "/", "0::/job", {"job/memory.high": "5000", "job/memory.max": "9000"}),
        (V2, "/", "0::/", {"memory.max": "5000", "other/memory.max": "10"}),
        (V2, "/", "0::/../outside", {"memory.max": "5000"}),
        (V1, "/", "5:pids:/x\n4:cpu,memory:/a:b/c\n0::/", {"a:b/memory.limit_in_bytes": "5000"}),
        (V1, "/docker/f", "4:memory:/docker/f/job", {"job/memory.limit_in_bytes": "5000"}),
        (V1, "/f", "4:memory:/f", {"memory.stat": "rss 1\nhierarchical_memory_limit 5000"}),
    ],
)
def test_a_control_groups_limit_is_found_wherever_it_is(tmp_path, mount, root, group, files):
    point = tmp_path / "mounted here"
    for name, text in files.items():
        (point / name).parent.mkdir(parents=True, exist_ok=True)
        (point / name).write_text(text + "\n")
    (tmp_path / "cgroup").write_text(group + "\n")
    (tmp_path / "mountinfo").write_text(
        mount.format(root=root, point=str(point).replace(" ", r"\040"))
    )
    assert min(memory.group_limits(tmp_path)) == 5000


def test_a_system_without_control_groups_has_no_such_limit(tmp_path):
    assert memory.group_limits(tmp_path) == []


def test_a_jobs_limit_is_shared_among_ranks_and_ulimit_is_not(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setenv("OMPI_COMM_WORLD_LOCAL_SIZE", "4")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "8")
    assert memory.memory_limit() == (200 * 2**20, "Slurm")
    limits = {resource.RLIMIT_AS: 10**8}
    monkeypatch.setattr(resource, "getrlimit", lambda k: (limits.get(k, resource.RLIM_INFINITY), 0))
    assert available_memory() == 10**8
    with pytest.raises(ResourceError, match="ulimit -v"):
        require_memory(2e8, "This")
    monkeypatch.setitem(sys.modules, "resource", None)
    assert available_memory() == 200 * 2**20


@pytest.mark.parametrize("setting", ["2GB", "0", "-1", "nan", "inf"])
def test_a_senseless_setting_is_refused(monkeypatch, setting):
    monkeypatch.setenv("SPDESAMPLER_MEMORY_GB", setting)
    with pytest.raises(ResourceError, match="positive number"):
        available_memory()
