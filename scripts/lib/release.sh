# shellcheck shell=bash
# The released version, built from the history, for whatever must keep working with it.

# shellcheck source=scripts/lib/build.sh
source "$(dirname "${BASH_SOURCE[0]}")/build.sh"

release_commit=089497afb089323baf1f4f37eaf9ec4c25256d24 # 0.1.0

need_history() {
  [ -e .git ] || skip "the release is built from the git history, and this folder has none"
  need git
  git cat-file -e "$release_commit^{commit}" 2>/dev/null ||
    skip "the release, commit ${release_commit:0:7}, is not in this history;" \
      "in a shallow clone, run: git fetch --unshallow"
}

# Prints the path of the release's Debian package for this host, as its own script builds it.
release_package() (
  set -e
  local folder=$cache/package-${release_commit:0:7}
  need_history
  if [ ! -d "$folder" ]; then
    work=$(mktemp -d)
    trap 'rm -rf "$work"' EXIT
    git archive "$release_commit" | tar -x -C "$work"
    TREEKEY_WERROR=OFF "$work/scripts/package" >/dev/null || exit
    mkdir -p "$cache"
    mv -T "$work/build" "$folder" || exit
  fi
  echo "$folder"/treekey_*.deb
)

# Prints the prefix in which the release is installed, with its examples/ beside bin/. The first
# call builds it. Without that commit, it skips.
release_prefix() (
  set -e # a command substitution turns it off
  local prefix=$cache/release-${release_commit:0:7}
  local work=$prefix.unfinished
  need_history

  mkdir -p "$cache"
  exec 8>"$prefix.lock"
  flock 8
  if [ ! -d "$prefix" ]; then
    need_build_packages
    need libspdlog-dev # which only the release uses
    say "building the release into $prefix; the first time takes some minutes"
    rm -rf "$work"
    mkdir "$work"
    git archive "$release_commit" | tar -x -C "$work"
    # In build/ under its sources, it shares ccache's objects with the working tree. The prefix
    # appears in one rename, so an interrupted build leaves none.
    root=$work TREEKEY_WERROR=OFF configure "$work/build" -DBUILD_TESTING=OFF \
      -DCMAKE_INSTALL_LIBDIR=lib || exit
    compile "$work/build" || exit
    DESTDIR=$work/staged cmake --install "$work/build" --prefix "$prefix" >/dev/null || exit
    cp -r "$work/examples" "$work/staged$prefix/" || exit
    mv -T "$work/staged$prefix" "$prefix" || exit
    rm -rf "$work"
  fi
  echo "$prefix"
)
