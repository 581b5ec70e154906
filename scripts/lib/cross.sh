# shellcheck shell=bash
# Building for another of Debian's architectures.

# shellcheck source=scripts/lib/build.sh
source "$(dirname "${BASH_SOURCE[0]}")/build.sh"

# fetch_sysroot FOLDER ARCHITECTURE PACKAGE...: unpacks the packages and all that they depend on.
# It has package lists of its own, so that the system gains no architecture.
fetch_sysroot() {
  local folder=$1 architecture=$2 work=$1.partial package
  shift 2
  say "fetching the libraries for $architecture"
  rm -rf "$work"
  mkdir -p "$work"/{lists,archives}/partial
  local apt=(apt-get -qq -o APT::Architecture="$architecture" -o APT::Architectures::="$architecture"
    -o Dir::State="$work" -o Dir::State::Lists="$work/lists" -o Dir::State::status=/dev/null
    -o Dir::Cache="$work" -o Debug::NoLocking=true -o APT::Sandbox::User="$(id -un)")
  "${apt[@]}" update
  "${apt[@]}" --download-only --no-install-recommends install "$@" >/dev/null
  for package in "$work"/archives/*.deb; do dpkg-deb --extract "$package" "$work/root"; done
  mv "$work/root" "$folder"
  rm -rf "$work"
}

# cross_configure SOURCE ARCHITECTURE TRIPLET PACKAGE...: configures build-ARCHITECTURE against those
# packages, which go to $sysroot. To save time it compiles several files as one, and optimizes only
# the files that ask for it.
cross_configure() {
  local source=$1 architecture=$2 triplet=$3
  shift 3
  need "g++-$triplet" qemu-user
  # An upgrade of this system's packages brings a new sysroot, since protoc must match its library.
  sysroot=$cache/$architecture-$(dpkg-query -W "$@" | cksum | cut -d' ' -f1)
  [ -d "$sysroot" ] || fetch_sysroot "$sysroot" "$architecture" "$@"
  grep -qsF "=$sysroot" "build-$architecture/CMakeCache.txt" || rm -rf "build-$architecture"
  PKG_CONFIG_LIBDIR=$sysroot/usr/lib/$triplet/pkgconfig:$sysroot/usr/share/pkgconfig \
    cmake -S "$source" -B "build-$architecture" -G Ninja --log-level=WARNING --no-warn-unused-cli \
    -DCMAKE_SYSTEM_NAME=Linux -DCMAKE_CXX_COMPILER="$triplet-g++" -DCMAKE_SYSROOT="$sysroot" \
    -DCMAKE_FIND_ROOT_PATH_MODE_{PROGRAM=NEVER,{INCLUDE,LIBRARY,PACKAGE}=ONLY} \
    -DCMAKE_BUILD_TYPE=None -DCMAKE_UNITY_BUILD=ON -DCMAKE_UNITY_BUILD_BATCH_SIZE=0 \
    -DTREEKEY_WERROR="$(werror)" >/dev/null
}

# test_machine PROGRAM QEMU CPU...: runs the tests of the kernel and of equalization on each CPU.
test_machine() {
  local program=$1 qemu=$2 cpu
  # Statistics and the largest sizes take minutes under emulation.
  local slow='*AtEveryBound:*AtTheLimits*:*Evenly*:SystemRandom.*:Weights.*'
  for cpu in "${@:3}"; do
    say "$qemu, $cpu"
    RC_PARAMS="seed=7423 max_success=10" "$qemu" -cpu "$cpu" -L "$sysroot" "$program" \
      --gtest_brief=1 --gtest_filter="-$slow"
  done
}
