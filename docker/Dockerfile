# Build from the project's root: docker build -f docker/Dockerfile -t treekey .

# Debian 13 is the first whose OpenSSL has ML-KEM.
ARG BASE_IMAGE=debian:13-slim
# An image of an earlier "build" stage, whose compiler cache is then reused.
ARG CCACHE_IMAGE=toolchain

FROM ${BASE_IMAGE} AS toolchain
ENV DEB_BUILD_PROFILES=pkg.treekey.nolab CCACHE_DIR=/ccache CCACHE_MAXSIZE=200M CCACHE_NOSTATS=1
WORKDIR /src/treekey
COPY debian/control debian/
RUN export DEBIAN_FRONTEND=noninteractive \
 && apt-get -qq update \
 && apt-get -qq -y --no-install-recommends --build-profiles "$DEB_BUILD_PROFILES" build-dep ./ >/dev/null \
 && apt-get -qq -y --no-install-recommends install ccache >/dev/null \
 && apt-get clean \
 && mkdir /ccache

FROM toolchain AS sources
COPY . .

FROM ${CCACHE_IMAGE} AS earlier

# The Debian package says what belongs in an installation, and which libraries that needs.
FROM sources AS build
# At the first build this changes nothing, and Docker's classic builder fails if a COPY follows that.
COPY --from=earlier /ccache /ccache
ARG WERROR=OFF
RUN DEB_BUILD_OPTIONS=noautodbgsym DEB_CXXFLAGS_STRIP=-g \
    TREEKEY_CMAKE_OPTIONS="-DTREEKEY_WERROR=${WERROR} -DCMAKE_UNITY_BUILD=ON" \
    dpkg-buildpackage --build=binary --no-sign \
 && mv ../treekey_*.deb /treekey.deb \
 && dpkg-deb --extract /treekey.deb /installed \
 && sed -n 's/^shlibs:Depends=//p' debian/treekey.substvars >/libraries \
 && rm -rf /src/treekey/obj-*

FROM ${BASE_IMAGE}
COPY --from=build /libraries /tmp/
RUN apt-get -qq update \
 && DEBIAN_FRONTEND=noninteractive apt-get -qq -y --no-install-recommends \
      satisfy "$(cat /tmp/libraries)" >/dev/null \
 && apt-get clean \
 && rm -rf /var/lib/apt/lists/* /tmp/libraries
# The IDs are fixed so that other containers can name the group. A new volume takes its owner and
# mode from the folder that it covers.
RUN groupadd --gid 7423 treekey \
 && useradd --uid 7423 --gid treekey --no-create-home --shell /usr/sbin/nologin treekey \
 && install -d -o treekey -g treekey -m 0755 /etc/treekey /var/lib/treekey-public \
 && install -d -o treekey -g treekey -m 0700 /etc/treekey/state /var/lib/treekey \
 && install -d -o treekey -g treekey -m 0750 /run/treekey
COPY --from=build /installed/usr /usr
COPY docker/treekey-pair /usr/bin/
USER 7423:7423
EXPOSE 7423
# Healthy means that the daemon answers. Restarting it would not bring back an absent peer. No access
# rule denies this command, so the check also suits a container that only uses a daemon's socket.
HEALTHCHECK --interval=5s --timeout=5s --start-period=10s CMD ["treekey", "access", "--timeout", "2s"]
CMD ["treekeyd", "--skip-broken-peers"]
