# shellcheck shell=bash
# A build against conda-forge's newest compiler and libraries, in build-newest/.

# shellcheck source=scripts/lib/build.sh
source "$(dirname "${BASH_SOURCE[0]}")/build.sh"

newest=$cache/newest

with_newest() { PATH=$newest/bin:$PATH "$@"; }

build_newest() (
  command -v micromamba >/dev/null || skip "it needs micromamba, to install packages from conda-forge"
  need ccache iproute2 libkissfft-dev libsystemd-dev
  lock_build newest

  # Resolved anew each week. conda-forge lacks the headers of kissfft and systemd, so those are Debian's.
  # spdlog is often a release behind fmt. Without a least version, the solver would then take an old
  # spdlog that has its own copy of fmt, which clashes with ours.
  packages=(gxx cmake ninja pkg-config libboost-devel libprotobuf openssl libsqlite fmt 'spdlog>=1.17'
    libhwy cli11 tomlplusplus libsystemd0 gtest rapidcheck benchmark mpfr)
  if [ -z "$(find "$newest/ready" -mtime -7 2>/dev/null)" ] ||
    [ "$(cat "$newest/ready")" != "${packages[*]}" ]; then
    say "installing the newest libraries"
    rm -rf "$newest" build-newest
    micromamba create --yes --quiet --prefix "$newest" --channel conda-forge "${packages[@]}" >&2
    micromamba create --yes --quiet --prefix "$newest/python" --channel conda-forge python=3.10 pip >&2
    "$newest/python/bin/pip" install --quiet --root-user-action=ignore protobuf pytest pytest-xdist >&2
    ln -s /usr/include/{kissfft,systemd} "$newest/include"
    ln -s libsystemd.so.0 "$newest/lib/libsystemd.so"
    printf 'Name: systemd\nDescription:\nVersion: 0\nLibs: -L%s -lsystemd\n' "$newest/lib" \
      >"$newest/lib/pkgconfig/libsystemd.pc"
    echo "${packages[*]}" >"$newest/ready"
  fi

  # The product is compiled file by file, which shows any include that the newer headers make necessary.
  with_newest cmake -S . -B build-newest -G Ninja --log-level=WARNING -DCMAKE_PREFIX_PATH="$newest" \
    -DCMAKE_CXX_COMPILER="$newest/bin/g++" -DTREEKEY_UNITY_TESTS=ON \
    -DTREEKEY_OPTIMIZE_CORE_ONLY=ON >/dev/null
  with_newest compile build-newest
)
