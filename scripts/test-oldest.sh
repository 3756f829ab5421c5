#!/usr/bin/env bash
# Usage: test-oldest.sh [PYTEST ARGS...]   Runs the tests with every dependency at its lower bound.
# PYTHON names the interpreter. It must be 3.10 or 3.11: the oldest releases have no later wheels.
# OLDEST_VENV names a folder in which the environment is kept for the next time.
set -euo pipefail
cd "$(dirname "$0")/.."

python=
for candidate in "${PYTHON:-}" python3.10 python3.11 python3; do
  if "$candidate" -c 'import sys; sys.exit(sys.version_info[:2] not in [(3, 10), (3, 11)])' 2>/dev/null
  then python=$candidate; break; fi
done
if [ -z "$python" ]; then
  echo "Python 3.10 or 3.11 is needed. Name one: make test-oldest PYTHON=/path/to/python3.10" >&2
  exit 1
fi

venv=${OLDEST_VENV:-}
if [ -z "$venv" ]; then
  venv=$(mktemp -d)
  trap 'rm -rf "$venv"' EXIT
fi
"$python" -m venv "$venv"
pip=("$venv/bin/python" -m pip --disable-pip-version-check install --quiet)
"${pip[@]}" packaging tomli

# Exact pins, so that a bound that cannot be installed fails instead of giving way to a later one.
"$venv/bin/python" - >"$venv/oldest.txt" <<'PYTHON'
import tomli
from packaging.requirements import Requirement

with open("pyproject.toml", "rb") as file:
    needs = map(Requirement, tomli.load(file)["project"]["dependencies"])
for need in needs:
    if need.marker is None or need.marker.evaluate():
        (bound,) = (part.version for part in need.specifier if part.operator == ">=")
        print(f"{need.name}=={bound}")
PYTHON
"${pip[@]}" --only-binary=:all: --constraint "$venv/oldest.txt" --editable '.[dev]'
echo "$("$venv/bin/python" --version) with $(xargs <"$venv/oldest.txt")"
"$venv/bin/python" -m pytest --numprocesses logical --maxprocesses 4 --dist worksteal "$@"
