#!/usr/bin/env bash
# Runs the tests on Debian 13, whose Python and PETSc are newer, in a chroot. Needs root.
#
#   sudo scripts/test-debian13.sh                          the whole suite, alone and on 4 ranks
#   sudo scripts/test-debian13.sh tests/solvers -m hypre   arguments go to pytest
#
# The first run builds the chroot, which takes a few minutes; later runs reuse it. Each run tests a
# copy of the working tree, uncommitted changes included. Nothing stays mounted afterwards, so the
# chroot is an ordinary folder that can be deleted.
#
#   DEBIAN13_ROOT        where the chroot is kept (default: /var/cache/spdesampler-debian13)
#   DEBIAN13_MIRROR      the Debian mirror (default: debootstrap's own)
#   SPDESAMPLER_SHARED   the tests' data, mounted read-only (default: ../shared, if it is there)
set -euo pipefail
script=$(realpath "$0")
cd "$(dirname "$script")/.."
root=$(realpath -m "${DEBIAN13_ROOT:-/var/cache/spdesampler-debian13}")
# The mark tells our chroot from a folder that merely was named, whose files we must not replace.
mark=$root/.spdesampler-chroot

fail() { printf '%s\n' "$@" >&2; exit 1; }

bootstrap() {
  if [ "$(cat "$mark" 2>/dev/null)" = ready ]; then return; fi
  if ! command -v debootstrap >/dev/null; then
    command -v apt-get >/dev/null || fail "Please install debootstrap."
    apt-get update -qq || echo "Could not update all package lists; trying anyway."
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends debootstrap
  fi
  echo "Installing Debian 13 into $root"
  debootstrap --variant=minbase --include=make trixie "$root" \
    ${DEBIAN13_MIRROR:+"$DEBIAN13_MIRROR"} >"$root/bootstrap.log" 2>&1 ||
    fail "$(tail -n 5 "$root/bootstrap.log")" "debootstrap failed. Delete $root and try again."
  echo ready >"$mark"
}

# Collects in `settings` what lets the chroot reach packages the way that this machine does.
share_network_settings() {
  local file name index bundle
  for file in /etc/resolv.conf /etc/hosts; do
    if [ -e "$file" ]; then cp --dereference --remove-destination "$file" "$root$file"; fi
  done
  for name in {http,https,no}_proxy {HTTP,HTTPS,NO}_PROXY; do
    if [ -n "${!name:-}" ]; then settings+=("$name=${!name}"); fi
  done
  bundle=${PIP_CERT:-${SSL_CERT_FILE:-/etc/ssl/certs/ca-certificates.crt}}
  if [ -f "$bundle" ]; then
    cp --dereference "$bundle" "$root/etc/host-certificates.crt"
    settings+=(PIP_CERT=/etc/host-certificates.crt)
  fi
  index=${PIP_INDEX_URL:-$(python3 -m pip config get global.index-url 2>/dev/null || true)}
  if [ -n "$index" ]; then settings+=("PIP_INDEX_URL=$index"); fi
}

copy_checkout() {
  mkdir -p "$root/checkout"
  find "$root/checkout" -mindepth 1 -maxdepth 1 ! -name .venv -exec rm -rf {} +
  git -c safe.directory="$PWD" ls-files -z --cached --others --exclude-standard |
    tar --create --null --ignore-failed-read --files-from - |
    tar --extract --no-same-owner --directory "$root/checkout"
}

mount_system() {
  local shared=${SPDESAMPLER_SHARED:-../shared}
  mount -t proc proc "$root/proc"
  mount --rbind /dev "$root/dev"
  mount --rbind /sys "$root/sys"
  if [ -d "$shared/data" ]; then
    mkdir -p "$root/shared"
    mount --bind -o ro "$shared" "$root/shared"
    settings+=(SPDESAMPLER_SHARED=/shared)
  fi
}

run_tests() {
  set -euo pipefail
  cd /checkout
  make setup
  # Without this check, the tests that need PETSc would skip and hide a broken set-up.
  .venv/bin/python -c 'from petsc4py import PETSc
assert PETSc.Sys.hasExternalPackage("hypre"), "This PETSc has no hypre."
print("PETSc", ".".join(map(str, PETSc.Sys.getVersion())))'
  .venv/bin/python -m pytest --numprocesses logical --maxprocesses 4 --dist worksteal "$@"
  # Status 5 means that no test was selected, as when the arguments name only serial ones.
  bash scripts/mpirun.sh 4 -m pytest "$@" || { [ $? = 5 ] && [ $# -gt 0 ]; }
  echo "The selected tests pass on Debian 13."
}

[ "$(id -u)" = 0 ] || fail "A chroot needs root: sudo $0 $*"
if [ -z "${DEBIAN13_UNSHARED:-}" ]; then
  if [ ! -e "$mark" ] && [ -n "$(ls -A "$root" 2>/dev/null)" ]; then
    fail "$root holds other files. Set DEBIAN13_ROOT to a new or empty folder."
  fi
  mkdir -p "$root"
  touch "$mark"
  # Runs take turns, and their mounts end with them.
  DEBIAN13_UNSHARED=yes DEBIAN13_ROOT=$root exec flock "$root" unshare --mount bash "$script" "$@"
fi

settings=(HOME=/root PATH=/usr/sbin:/usr/bin LANG=C.UTF-8 "TERM=${TERM:-dumb}")
settings+=(NUMBA_CACHE_DIR=/var/cache/numba)
bootstrap
share_network_settings
copy_checkout
mount_system
exec chroot "$root" /usr/bin/env -i "${settings[@]}" \
  bash -c "$(declare -f run_tests); run_tests \"\$@\"" bash "$@"
