# shellcheck shell=bash
# Finding Docker and Compose, and making images, also where none can be pulled.

# shellcheck source=scripts/lib/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

# need_docker COMPLAIN: calls COMPLAIN (die or skip) unless this user can run containers.
need_docker() {
  command -v docker >/dev/null || "$1" "Docker is not installed; on Debian, install docker.io"
  docker info >/dev/null 2>&1 ||
    "$1" "Docker does not answer; start it, and run this as root or in the group docker"
}

# Sets TREEKEY_COMPOSE to the Compose command, unless it names one already.
find_compose() {
  if [ -n "${TREEKEY_COMPOSE:-}" ]; then
    return
  elif docker compose version >/dev/null 2>&1; then
    export TREEKEY_COMPOSE="docker compose"
  else
    command -v docker-compose >/dev/null || need docker-compose
    export TREEKEY_COMPOSE=docker-compose
  fi
}

has_image() { docker image inspect "$1" >/dev/null 2>&1; }

# The codename of this host's Debian release, or nothing on another system.
debian_release() {
  ! grep -qsx ID=debian /etc/os-release || sed -n 's/^VERSION_CODENAME=//p' /etc/os-release
}

# bootstrap_image CODENAME: makes the image treekey-base:CODENAME of that Debian release, once.
bootstrap_image() (
  ! has_image "treekey-base:$1" || exit 0
  need mmdebstrap debian-archive-keyring
  say "making a base image of Debian $1"
  # Through a file, since a pipe would import half a tree after a failure.
  tree=$(mktemp --suffix=.tar)
  trap 'rm -f "$tree"' EXIT
  mmdebstrap --quiet --variant=apt --include=passwd,mount --aptopt='Acquire::Languages "none"' \
    --dpkgopt=force-unsafe-io "$1" "$tree"
  docker import --change 'ENV PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin' \
    "$tree" "treekey-base:$1" >/dev/null
)

# docker_build ARGUMENT...: shows Docker's output only after a failure.
docker_build() {
  local output
  output=$(docker build --force-rm "$@" 2>&1) ||
    die "the image did not build: $(tail -n 60 <<<"$output")"
}

# build_image NAME BASE_IMAGE: also leaves NAME:build, which holds the compiler's cache for the next
# time, and the Debian package as /treekey.deb.
build_image() {
  local options=(--file docker/Dockerfile --build-arg BASE_IMAGE="$2" --build-arg WERROR="$(werror)")
  ! has_image "$1:build" || options+=(--build-arg CCACHE_IMAGE="$1:build")
  say "building the image $1 on $2; the first time takes some minutes"
  docker_build "${options[@]}" --target build --tag "$1:next" .
  docker_build "${options[@]}" --tag "$1" .
  docker tag "$1:next" "$1:build"
  docker rmi "$1:next" >/dev/null
}

# The tests never pull, so that they run alike everywhere.
build_test_image() {
  bootstrap_image trixie
  build_image treekey-test treekey-base:trixie
}
