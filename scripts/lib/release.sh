# shellcheck shell=bash
# The released versions, built from the history, for whatever must keep working with them.

# shellcheck source=scripts/lib/build.sh
source "$(dirname "${BASH_SOURCE[0]}")/build.sh"

declare -A release_commits=(
  [0.1]=089497afb089323baf1f4f37eaf9ec4c25256d24
  [0.2]=f4e5ee27425bd153d53eb0367fb23f278e89c3e7
)

# release_commit VERSION: prints the commit of that release. If the history lacks it, this skips.
release_commit() {
  local commit=${release_commits[${1:-none}]:-}
  [ -n "$commit" ] || die "there is no release \"${1:-}\"; choose from: ${!release_commits[*]}"
  [ -e .git ] || skip "the release is built from the git history, and this folder has none"
  need git
  git cat-file -e "$commit^{commit}" 2>/dev/null ||
    skip "release $1, commit ${commit:0:7}, is not in this history;" \
      "in a shallow clone, run: git fetch --unshallow"
  echo "$commit"
}

# release_package VERSION: prints the path of that release's Debian package for this host, as its
# own script builds it.
release_package() (
  set -e
  commit=$(release_commit "$@") || exit
  local folder=$cache/package-${commit:0:7}
  if [ ! -d "$folder" ]; then
    work=$(mktemp -d)
    trap 'rm -rf "$work"' EXIT
    git archive "$commit" | tar -x -C "$work"
    TREEKEY_WERROR=OFF "$work/scripts/package" >/dev/null || exit
    mkdir -p "$cache"
    mv -T "$work/build" "$folder" || exit
  fi
  echo "$folder"/treekey_*.deb
)

# release_prefix VERSION: prints the prefix in which that release is installed, with its examples/
# beside bin/. The first call builds it.
release_prefix() (
  set -e # a command substitution turns it off
  commit=$(release_commit "$@") || exit
  local prefix=$cache/release-${commit:0:7}
  local work=$prefix.unfinished

  mkdir -p "$cache"
  exec 8>"$prefix.lock"
  flock 8
  if [ ! -d "$prefix" ]; then
    need_build_packages
    say "building release $1 into $prefix; the first time takes some minutes"
    rm -rf "$work"
    mkdir "$work"
    git archive "$commit" | tar -x -C "$work"
    # 0.1 is compiled as its Debian package is, so that ccache serves release_package too. 0.2
    # has no such second use, and takes under half the time as a unity build without the lab.
    options=()
    [ "$1" = 0.1 ] || options=(-DCMAKE_UNITY_BUILD=ON -DTREEKEY_LAB=OFF)
    root=$work TREEKEY_WERROR=OFF configure "$work/build" -DBUILD_TESTING=OFF \
      -DCMAKE_INSTALL_LIBDIR=lib "${options[@]}" || exit
    compile "$work/build" || exit
    # The prefix appears in one rename, so an interrupted build leaves none.
    DESTDIR=$work/staged cmake --install "$work/build" --prefix "$prefix" >/dev/null || exit
    cp -r "$work/examples" "$work/staged$prefix/" || exit
    mv -T "$work/staged$prefix" "$prefix" || exit
    rm -rf "$work"
  fi
  echo "$prefix"
)
