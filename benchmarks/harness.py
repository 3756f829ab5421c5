"""Running a measurement in a process of its own, and printing tables."""

import importlib
import inspect
import json
import os
import resource
import statistics
import subprocess
import sys
import time
from collections import deque
from pathlib import Path

HERE = Path(__file__).resolve().parent
ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "NUMBA_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
}
PAUSED = "paused\n"


def launcher(ranks):
    """The start of a command that runs Python on this many ranks; 0 is without MPI."""
    if not ranks:
        return [sys.executable]
    flags = []
    if "Open" in subprocess.check_output(["mpirun", "--version"], text=True):
        flags += ["--allow-run-as-root"] * (os.geteuid() == 0)
        flags += ["--oversubscribe"] * (ranks > os.cpu_count())
    return ["mpirun", *flags, "-n", str(ranks), sys.executable]


def start(function, *arguments, ranks=0, turns=False):
    """Start `function(*arguments)` in new processes with one thread each."""
    call = json.dumps([Path(inspect.getfile(function)).stem, function.__name__, arguments])
    command = [*launcher(ranks), str(HERE / "harness.py"), call]
    return subprocess.Popen(
        command + ["--turns"] * turns,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | ONE_THREAD,
    )


def finish(process, output=""):
    """What the function returned on rank 0, with that rank's peak memory as "bytes"."""
    output += process.communicate()[0]
    if process.returncode:
        raise SystemExit(f"A measurement failed: {process.args}")
    return json.loads(output.splitlines()[-1])


def isolated(function, *arguments, ranks=0):
    return finish(start(function, *arguments, ranks=ranks))


def side_by_side(function, *cases):
    """`isolated` for each list of arguments, with the processes taking turns at every `timed`.

    On a shared machine, whose speed changes from second to second, all then meet the same speeds.
    """
    results, queue = [None] * len(cases), deque((place, None) for place in range(len(cases)))
    while queue:
        place, process = queue.popleft()
        if process is None:
            process = start(function, *cases[place], turns=True)
        else:
            print(file=process.stdin, flush=True)
        line = ""
        for line in process.stdout:
            if line == PAUSED:
                queue.append((place, process))
                break
        else:
            results[place] = finish(process, line)
    return results


def peak_bytes():
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would count the parent's memory too
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def timed(function, *arguments, clock=time.perf_counter):
    """The seconds that a call takes, and its result."""
    if "--turns" in sys.argv:
        print(PAUSED, end="", flush=True)
        sys.stdin.readline()
    begin = clock()
    result = function(*arguments)
    return clock() - begin, result


def use_cpu_time():
    """Let an estimate time its samples as it would on an idle machine."""
    time.perf_counter = time.process_time


def median(times):
    return statistics.median(times)


def spread(times):
    """The median of some seconds, with the least and the most."""
    scale, unit = (1, "s") if median(times) >= 1 else (1e3, "ms")
    middle, least, most = (f"{float(f'{scale * f(times):.3g}'):g}" for f in (median, min, max))
    return f"{middle} {unit} ({least}–{most})"


def gigabytes(result):
    return f"{result['bytes'] / 1e9:.2f} GB"


def check(condition, message):
    if not condition:
        raise SystemExit(f"The answers disagree: {message}")


def table(header, rows):
    """Print a Markdown table, each row as soon as it is measured."""
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|", flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


if __name__ == "__main__":
    module, name, arguments = json.loads(sys.argv[1])
    result = getattr(importlib.import_module(module), name)(*arguments)
    if result is not None:
        print(json.dumps({"bytes": peak_bytes()} | result))
