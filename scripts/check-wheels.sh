#!/usr/bin/env bash
# Checks that the package resolves from wheels alone on each platform. It installs and runs nothing.
set -euo pipefail
cd "$(dirname "$0")/.."
command -v uv >/dev/null || { echo "uv is needed: pip install uv" >&2; exit 1; }

status=0
for platform in x86_64-manylinux_2_28 aarch64-manylinux_2_28 aarch64-apple-darwin \
  x86_64-apple-darwin x86_64-pc-windows-msvc; do
  for version in 3.10 3.11 3.12 3.13; do
    if found=$(uv pip compile pyproject.toml --quiet --only-binary=:all: --no-annotate --no-header \
      --extra reservoir --extra modflow --python-platform "$platform" --python-version "$version"); then
      echo "ok      $platform $version $(grep -E '^(mfem|pymetis|numba)==' <<<"$found" | xargs)"
    else
      echo "FAILED  $platform $version"
      status=1
    fi
  done
done
exit $status
