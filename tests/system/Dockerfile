# A Debian system that boots systemd, with all that the package depends on but not the package.
# Its containers have no way out to a mirror.
ARG BASE_IMAGE
FROM ${BASE_IMAGE}
ARG DEPENDS
RUN apt-get -qq update \
 && DEBIAN_FRONTEND=noninteractive apt-get -qq -y --no-install-recommends satisfy "${DEPENDS}" \
      "systemd, libnss-systemd, dbus, sudo, curl, iproute2, wireguard-tools, wireguard-go" \
      "python3-protobuf, openssh-server" \
 && apt-get clean \
 && rm -f /var/lib/apt/lists/*_* \
 && for user in admin member outsider; do useradd --create-home "$user"; done \
 && echo 'admin ALL=(ALL) NOPASSWD: ALL' >/etc/sudoers.d/admin \
 && systemctl disable ssh \
 && systemctl mask getty.target
ENV container=docker
# Docker mounts the control groups read-only. This mount shows only the container's own.
CMD ["sh", "-c", "mount -t cgroup2 none /sys/fs/cgroup && mount --make-rshared / && exec /lib/systemd/systemd"]
