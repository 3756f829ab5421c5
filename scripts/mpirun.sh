#!/usr/bin/env bash
# Usage: mpirun.sh RANKS|all ARGS...   Runs .venv's Python, else the PATH's, on that many ranks.
set -euo pipefail
python=$(dirname "$0")/../.venv/bin/python
if [ ! -x "$python" ]; then python=$(command -v python3); fi
ranks=$1
shift
if [ "${WITH_MPI:-yes}" = no ]; then exec "$python" "$@"; fi

# Open MPI has a slot for each physical core that this process may use.
cores=$("$python" - <<'PYTHON'
import os, psutil
threads = psutil.cpu_count() or 1
usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else threads
print(max(1, usable * (psutil.cpu_count(logical=False) or threads) // threads))
PYTHON
)
if [ "$ranks" = all ]; then ranks=$cores; fi

options=(-n "$ranks")
if [[ $(mpirun --version 2>&1) =~ Open\ MPI|OpenRTE ]]; then
  # Ranks that are bound to one core would take turns while another core idles.
  if [ "$ranks" -gt "$cores" ]; then options+=(--oversubscribe --bind-to none); fi
  if [ "$(id -u)" = 0 ]; then options+=(--allow-run-as-root); fi
fi
OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 exec mpirun "${options[@]}" "$python" "$@"
