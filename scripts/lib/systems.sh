# shellcheck shell=bash
# Images of Debian systems that boot systemd, for the suites systemd and ansible.

# shellcheck source=scripts/lib/docker.sh
source "$(dirname "${BASH_SOURCE[0]}")/docker.sh"

# Skips the suite unless this machine can run such systems.
need_systems() {
  need_docker skip
  [ -n "$(debian_release)" ] || skip "the package is built and tested on Debian"
  [ -c /dev/net/tun ] || skip "there is no /dev/net/tun to test the WireGuard unit with"
}

# system_image NAME CODENAME PACKAGE...
system_image() {
  local depends
  depends=$(for each in "${@:3}"; do dpkg-deb --field "$each" Depends; done | paste -sd,)
  bootstrap_image "$2"
  docker_build --tag "treekey-system:$1" --build-arg BASE_IMAGE="treekey-base:$2" \
    --build-arg DEPENDS="$depends" - <tests/system/Dockerfile
}
