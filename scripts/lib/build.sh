# shellcheck shell=bash
# The packages that a build needs, and the build folders.

# shellcheck source=scripts/lib/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

# The quick run of scripts/test compiles several files as one, which nearly halves the time of a
# first build. It has a folder of its own, so that build/ stays quick to rebuild after a change.
test_build=build test_options=()
if [ -n "${TREEKEY_QUICK:-}" ]; then
  test_build=build-quick test_options=(-DCMAKE_UNITY_BUILD=ON)
  export TREEKEY_BIN=${TREEKEY_BIN:-$root/$test_build/bin}
fi

# Debian 12's default Boost is too old, and its Boost 1.81 has versioned names.
boost=(libboost-dev libboost-json-dev libboost-url-dev)
if grep -qs '^VERSION_CODENAME=bookworm' /etc/os-release; then
  boost=(libboost1.81-dev libboost-json1.81-dev libboost-url1.81-dev)
fi
libraries=("${boost[@]}" libprotobuf-dev libssl-dev libspdlog-dev libfmt-dev libhwy-dev libcli11-dev
  libtomlplusplus-dev libsqlite3-dev libsystemd-dev libkissfft-dev)
# MPFR computes e and pi for the SP 800-22 vectors.
test_libraries=(libgtest-dev librapidcheck-dev libbenchmark-dev libmpfr-dev)

need_build_packages() {
  need g++ cmake ninja-build ccache pkgconf protobuf-compiler "${libraries[@]}"
  need gnuplot-nox # for treekey-lab
  need lowdown     # for the man pages
}

need_test_packages() {
  need_build_packages
  need "${test_libraries[@]}" valgrind
}

need_sanitizer_packages() { need clang-19 libclang-rt-19-dev llvm-19; }

# configure FOLDER [CMAKE OPTION...]
configure() {
  local folder=$1 generator=(-G Ninja)
  shift
  [ ! -f "$folder/CMakeCache.txt" ] || generator=()
  cmake -S "$root" -B "$folder" "${generator[@]}" --log-level=WARNING \
    -DTREEKEY_WERROR="$(werror)" "$@" >/dev/null
}

# compile FOLDER [TARGET...]
compile() {
  local folder=$1
  shift
  cmake --build "$folder" --parallel "$(nproc)" ${1:+--target "$@"} >&2
}

# lock_build NAME: waits for scripts/prepare, if that is making the same build. The lock lasts until
# the subshell ends.
lock_build() {
  mkdir -p "$cache"
  exec 7>"$cache/build-$1.lock"
  flock 7
}

# build_with_tests [TARGET...]: into $test_build
# shellcheck disable=SC2120 # the targets are optional
build_with_tests() {
  need_test_packages
  configure "$test_build" -DBUILD_TESTING=ON "${test_options[@]}"
  compile "$test_build" "$@"
}

# build_sanitized [TARGET...]: into build-sanitize/, under ASan and UBSan, with the fuzz targets
# shellcheck disable=SC2120 # the targets are optional
build_sanitized() (
  need_test_packages
  need_sanitizer_packages
  lock_build sanitize
  # Most of a file's time goes into its headers, so compiling several as one is far quicker.
  configure build-sanitize -DBUILD_TESTING=ON -DTREEKEY_SANITIZE=ON -DCMAKE_UNITY_BUILD=ON \
    -DCMAKE_CXX_COMPILER=clang++-19
  compile build-sanitize "$@"
)
