# shellcheck shell=bash
# Shared by the scripts: the project's root, messages, and installing what is missing.

set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
cache=${XDG_CACHE_HOME:-$HOME/.cache}/treekey
venv=$cache/venv
cd "$root"

# A suite exits with this status when the machine cannot run it.
skipped_status=77

say() { printf '== %s\n' "$*" >&2; }

die() {
  printf 'error: %s\n' "$*" >&2
  exit 1
}

skip() {
  printf 'skipped: %s\n' "$*" >&2
  exit "$skipped_status"
}

# Prints the comment at the top of the calling script, if the first argument asks for help.
usage_on_request() {
  case ${1:-} in -h | --help)
    sed -n '2,/^$/s/^# \{0,1\}//p' "$root/scripts/$(basename "$0")"
    exit 0
    ;;
  esac
}

# Prints whether compiler warnings are errors: in CI, unless TREEKEY_WERROR says otherwise.
werror() { echo "${TREEKEY_WERROR:-$([ "${CI:-}" = true ] && echo ON || echo OFF)}"; }

can_be_root() { [ "$(id -u)" = 0 ] || command -v sudo >/dev/null; }

as_root() {
  if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

installed() { [ "$(dpkg-query -W -f='${db:Status-Status}' "$1" 2>/dev/null)" = installed ]; }

# Scripts that run side by side install one at a time. The turn lasts until the subshell ends.
take_turn() {
  mkdir -p "$cache"
  exec 9>"$cache/install.lock"
  flock 9
}

# Installs those of the named Debian packages that are missing. It never removes one.
need() (
  if ! command -v dpkg-query >/dev/null; then
    say "not a Debian system; assuming the equivalents of these are installed: $*"
    exit
  fi
  take_turn
  local package missing=()
  for package in "$@"; do installed "$package" || missing+=("$package"); done
  [ ${#missing[@]} -gt 0 ] || exit 0
  can_be_root || die "packages are missing; as root, run: apt-get install ${missing[*]}"
  say "installing ${missing[*]}"
  as_root apt-get -qq update >&2 || say "some package lists could not be updated"
  as_root env DEBIAN_FRONTEND=noninteractive apt-get -qq -y -o DPkg::Lock::Timeout=300 \
    --no-install-recommends --no-remove install "${missing[@]}" >/dev/null ||
    die "could not install them. If they conflict with a package of yours (libboost-dev 1.74 does" \
      "with Boost 1.81), decide for yourself by running: apt-get install ${missing[*]}"
)

# Installs pinned PyPI packages (NAME==VERSION) into $venv, which also sees Debian's modules.
need_pypi() (
  need python3-venv
  take_turn
  [ -x "$venv/bin/pip" ] || /usr/bin/python3 -m venv --system-site-packages "$venv"
  "$venv/bin/pip" install --quiet --disable-pip-version-check "$@" >&2
)

# need_namespaces SUITE
need_namespaces() {
  [ "$(id -u)" = 0 ] || skip "network namespaces need root; run: sudo scripts/test $1"
  unshare --net --mount true 2>/dev/null || skip "this machine does not allow network namespaces"
  need iproute2
}

need_python_packages() {
  need python3-pytest python3-pytest-xdist python3-cryptography python3-openssl python3-protobuf \
    python3-seccomp libfaketime protobuf-compiler
}

# Runs the tests under the given paths against the programs in $TREEKEY_BIN, or in build/bin.
# $python names another interpreter.
run_pytest() {
  need_python_packages
  "${python:-/usr/bin/python3}" -m pytest "$@"
}
