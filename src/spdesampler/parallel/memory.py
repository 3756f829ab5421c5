"""How much memory a rank may count on."""

from __future__ import annotations

import functools
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from ..errors import ResourceError
from .launchers import ranks_on_node, whole_variable


@functools.cache
def _node_limits() -> dict[str, int]:
    try:
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        import psutil

        total = psutil.virtual_memory().total
    return {"the machine": total, "the control group": min([total, *group_limits()])}


def group_limits(process: Path = Path("/proc/self")) -> list[int]:
    """The limits in bytes of a process's control group, of version 1 or 2, and of those above."""
    limits = []
    for folder in _group_folders(process):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += re.findall(r"^\d+$", _text(folder / name), re.M)
        # In version 1, this tells of the groups above a container, which it cannot see.
        stat = _text(folder / "memory.stat")
        limits += re.findall(r"^hierarchical_memory_limit (\d+)", stat, re.M)
    return [int(limit) for limit in limits if int(limit) > 0]


def _group_folders(process: Path) -> Iterator[Path]:
    groups = {}
    for controllers, name in re.findall(r"^\d+:([^:\n]*):(.*)", _text(process / "cgroup"), re.M):
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(name)
    mounts = re.findall(
        r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)", _text(process / "mountinfo"), re.M
    ) or [
        ("/", "/sys/fs/cgroup", "cgroup2", ""),
        ("/", "/sys/fs/cgroup/memory", "cgroup", "memory"),
    ]
    for root, point, kind, options in mounts:
        if kind in groups and (kind == "cgroup2" or "memory" in options.split(",")):
            # A container's mount shows only the part of the tree beneath `root`.
            inside = PurePosixPath()
            with suppress(ValueError):
                inside = groups[kind].relative_to(_unescaped(root))
            yield from (Path(_unescaped(point), group) for group in (inside, *inside.parents))


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _text(file: Path) -> str:
    try:
        return os.fsdecode(file.read_bytes())
    except OSError:
        return ""


def _slurm_limits() -> dict[str, int]:
    """Slurm may enforce its limit by watching the job, with no control group."""
    per_cpu = (whole_variable("SLURM_MEM_PER_CPU") or 0) * (
        whole_variable("SLURM_CPUS_ON_NODE") or 0
    )
    megabytes = whole_variable("SLURM_MEM_PER_NODE") or per_cpu
    return {"Slurm": megabytes * 2**20} if megabytes else {}


def _process_limits() -> dict[str, int]:
    if sys.platform == "win32":
        return {}
    try:
        import resource
    except ImportError:
        return {}
    kinds = {"ulimit -v": resource.RLIMIT_AS}
    if sys.platform == "linux":  # elsewhere, this one does not count large arrays
        kinds["ulimit -d"] = resource.RLIMIT_DATA
    limits = {name: resource.getrlimit(kind)[0] for name, kind in kinds.items()}
    return {name: n for name, n in limits.items() if n > 0 and n != resource.RLIM_INFINITY}


def memory_limit() -> tuple[int, str]:
    """`available_memory()`, and what sets it."""
    if setting := os.environ.get("SPDESAMPLER_MEMORY_GB"):
        with suppress(ValueError, OverflowError):
            if float(setting) > 0:
                return max(1, int(float(setting) * 1e9)), "SPDESAMPLER_MEMORY_GB"
        raise ResourceError(
            f"SPDESAMPLER_MEMORY_GB must be a positive number of gigabytes, not {setting!r}."
        )
    ranks = ranks_on_node()
    shares = {name: size // ranks for name, size in (_node_limits() | _slurm_limits()).items()}
    limits = shares | _process_limits()
    source = min(limits, key=limits.__getitem__)
    return limits[source], source


def available_memory() -> int:
    """This rank's share of its job's memory in bytes, or `SPDESAMPLER_MEMORY_GB` if set.

    It is a share of the total, not of what is free, so that choices made from it repeat.
    """
    return memory_limit()[0]


def require_memory(size: float, what: str, remedy: str = "") -> None:
    """Raise `ResourceError` if `size` bytes for `what` cannot fit on this rank."""
    limit, source = memory_limit()
    if size > limit:
        raise ResourceError(
            f"{what} needs about {size / 1e9:,.1f} GB on a rank, which has "
            f"{limit / 1e9:,.1f} GB of memory, as set by {source}. "
            + (remedy or "Use fewer cells or levels, or share the work among more nodes.")
        )
