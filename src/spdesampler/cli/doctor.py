"""`spdesampler doctor`. This process never loads MPI or PETSc itself."""

from __future__ import annotations

import json
import os
import platform
import shutil
import subprocess
import sys
import textwrap
from argparse import Namespace
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import NamedTuple

from .._version import __version__
from ..parallel import launchers
from ..parallel.comm import launched
from .probes import MARK, PROBES, outcome
from .program import answer, rank, say

_SECONDS = 300
"""For one child. The first solves compile their kernels."""
# Open MPI 4 and 5 would refuse two ranks to root or on one core; others ignore these.
_PERMISSIONS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
_WITH_PETSC = ("PETSc", "field ads", "flow minres")
# Those whose import could crash come last.
_SURROUNDINGS = ("kernels", "locks", "data", "packages", "vectors", "pymetis", "mfem")
_OF_THIS_PROCESS = ("memory", "job")
_REINSTALL = "Install spdesampler again, in a new virtual environment."
_GET_MPI = (
    "Install one MPI library with its own launcher (Debian, Ubuntu: `apt-get install "
    "libopenmpi-dev openmpi-bin`; a cluster: load its MPI module), first on the PATH."
)
_GET_PETSC = "Build petsc4py against this MPI library and a PETSc with hypre: `make setup`."


class Check(NamedTuple):
    name: str
    status: str
    """One of "ok", "missing" (optional, and not installed) or "failed"."""
    detail: str


def doctor(options: Namespace) -> int:
    own, environment = {}, dict(os.environ)
    if launched():
        # Each rank's child takes its place in the job, which tries the launcher that is in use.
        own = _probe(["launcher"], environment)
    if rank():
        return int(any(check.status == "failed" for check in own.values()))
    # The other trials are no part of the job, and try MPI even if the user has turned it off.
    environment = {k: v for k, v in environment.items() if not launchers.of_a_job(k)}
    environment.pop("SPDESAMPLER_MPI", None)
    say(options, f"spdesampler {__version__}, Python {platform.python_version()}, {sys.executable}")
    serial = [name for name in PROBES if " " in name and name not in _WITH_PETSC]
    with ThreadPoolExecutor(1) as pool:
        wheels = pool.submit(_probe, [*serial, *_SURROUNDINGS], environment)
        found = _parallel_stack(environment, own) | wheels.result()
    found |= {name: Check(name, *outcome(name)) for name in _OF_THIS_PROCESS}
    checks = [found[name] for name in PROBES]
    sound = all(check.status != "failed" for check in checks)
    record = {"version": __version__, "ok": sound, "checks": [c._asdict() for c in checks]}
    answer(options, record, "\n".join([*map(_line, checks), "", _verdict(found, serial)]))
    return 0 if sound else 1


def _parallel_stack(environment: dict[str, str], own: dict[str, Check]) -> dict[str, Check]:
    found = _probe(["MPI", *_WITH_PETSC], environment)
    if found["PETSc"].status != "ok":
        found |= {name: Check(name, "missing", "Needs PETSc.") for name in _WITH_PETSC[1:]}
    if found["MPI"].status != "ok":
        if found["PETSc"].status != "missing" or found["PETSc"].detail == found["MPI"].detail:
            found["PETSc"] = Check("PETSc", "missing", f"Needs MPI. {_GET_PETSC}")
        return found | (own or {"launcher": Check("launcher", "missing", "Needs MPI.")})
    if own:
        return found | own
    launcher = shutil.which("mpirun") or shutil.which("mpiexec")
    if launcher is None:
        advice = "No mpirun is on the PATH. To try another launcher, start this command with it."
        return found | {"launcher": Check("launcher", "missing", f"{advice} {_GET_MPI}")}
    check = _probe(["launcher"], _PERMISSIONS | environment, [launcher, "-n", "2"])["launcher"]
    return found | {"launcher": check._replace(detail=f"{launcher}: {check.detail}")}


def _probe(
    names: Sequence[str], environment: dict[str, str], launcher: Sequence[str] = ()
) -> dict[str, Check]:
    """Try `names` in one child process. Those that it did not live to finish have failed."""
    code = f"from {__package__}.probes import attempt; attempt({list(names)!r})"
    output, ending = _child([*launcher, sys.executable, "-c", code], environment)
    found: dict[str, Check] = {}
    for line in output.splitlines():
        if MARK in line:
            check = Check(*json.loads(line.partition(MARK)[2]))
            if check.name not in found or check.status != "ok":
                found[check.name] = check
    for name in names:
        check = found.setdefault(name, Check(name, "failed", ending))
        if check.status == "failed" and name not in ("locks", "data"):
            remedy = _GET_PETSC if name in _WITH_PETSC else _REINSTALL
            remedy = _GET_MPI if name in ("MPI", "launcher") else remedy
            found[name] = check._replace(detail=f"{check.detail} {remedy}")
    return found


def _child(command: list[str], environment: dict[str, str]) -> tuple[str, str]:
    """A command's output, and how it ended."""
    import psutil

    try:
        # MPICH's launcher talks to a rank through a descriptor that it inherits.
        child = subprocess.Popen(
            command,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            errors="replace",
            close_fds=False,
        )
    except OSError as error:
        return "", f"Cannot start {command[0]}: {error.strerror}."
    try:
        output, errors = child.communicate(timeout=_SECONDS)
    except subprocess.TimeoutExpired:
        with suppress(psutil.Error):
            for process in psutil.Process(child.pid).children(recursive=True):
                process.kill()
        child.kill()
        return child.communicate()[0], f"The trial did not end in {_SECONDS} s."
    said = textwrap.shorten(errors.replace("--", ""), 300)
    return output, f"The trial ended with status {child.returncode}{': ' * bool(said)}{said}."


def _line(check: Check) -> str:
    head = f"{check.status:<8} {check.name:<15} "
    return textwrap.fill(
        check.detail,
        100,
        initial_indent=head,
        subsequent_indent=" " * len(head),
        break_long_words=False,
        break_on_hyphens=False,
    )


def _verdict(found: dict[str, Check], serial: list[str]) -> str:
    uses = {
        "On one process": ["packages", *serial],
        "Under mpirun": ["packages", *serial, "launcher"],
        "Meshes from files, and agglomeration": ["packages", *serial, "mfem", "pymetis"],
        "--solver paper": _WITH_PETSC,
    }
    return "\n".join(
        f"{use}: {'works' if all(found[n].status == 'ok' for n in names) else 'not available'}"
        for use, names in uses.items()
    )
