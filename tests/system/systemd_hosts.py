"""Containers that boot systemd. scripts/suites/systemd provides the packages and images."""

import contextlib
import json
import os
import re
from pathlib import Path

from hosts import eventually
from machines import (
    Container,
    call,
    output,
    section,
    unique,
)

PAIRING = section("README.md", "Pair two hosts")
NAMES = ["alice", "bob"]
STATE_FOLDERS = ["/etc/treekey/state", "/var/lib/treekey"]


def packages(name):
    return Path(os.environ["TREEKEY_PACKAGES"]) / name


class System(Container):
    """A booted Debian, with the users admin (who has sudo), member and outsider."""

    def as_admin(self, line, **options):
        return self.sh(f"cd /home/admin\n{line}", user="admin", **options)

    def show(self, field, unit="treekeyd"):
        return self.sh(f"systemctl show --value --property {field} {unit}")

    def journal(self, unit="treekeyd"):
        """(priority, message) for each line."""
        lines = self.sh(f"journalctl --unit {unit} --output json").splitlines()
        return [(int(entry["PRIORITY"]), entry["MESSAGE"]) for entry in map(json.loads, lines)]

    def wait_for_log(self, priority, text):
        def logged():
            return any(level == priority and text in line for level, line in self.journal())

        eventually(logged, f"{text!r} at priority {priority}")

    def process(self, unit="treekeyd"):
        """The main process's user and effective capabilities."""
        folder = f"/proc/{self.show('MainPID', unit)}"
        mask = re.search(r"CapEff:\t(\w+)", self.sh(f"cat {folder}/status"))[1]
        return self.sh(f"stat -c %U {folder}"), int(mask, 16)

    def wait_for_restart(self, old_process):
        def restarted():
            replaced = self.show("MainPID") not in ("0", old_process)
            return replaced and self.show("SubState") == "running"

        eventually(restarted, "a new daemon")

    def check_state_folders(self):
        for folder in STATE_FOLDERS:
            assert self.sh(f"stat -c '%U:%G %a' {folder}") == "treekey:treekey 700"

    def writable_folders(self):
        """The daemon's writable mounts below /etc and /var/lib."""
        mounts = self.sh(f"findmnt --task {self.show('MainPID')} --list -O rw --output TARGET")
        return sorted({path for path in mounts.split() if re.match("/$|/etc|/var/lib", path)})

    def wait_for_boot(self):
        state = "systemctl is-system-running"
        eventually(lambda: self.sh(state, status=None) in ("running", "degraded"), "the boot")

    def power_off(self):
        call("docker", "kill", self.id)
        call("docker", "wait", self.id)

    def power_on(self):
        call("docker", "start", self.id)
        self.wait_for_boot()

    def allow_ssh_from(self, other):
        """As admin, with a key, and with this system's host key known there."""
        host_key = self.sh("cat /etc/ssh/ssh_host_ed25519_key.pub")
        user_key = other.as_admin(f"""mkdir -m 700 .ssh; cd .ssh
            echo '{self.name}.example {host_key}' >known_hosts
            ssh-keygen -q -t ed25519 -N '' -f id_ed25519; cat id_ed25519.pub""")
        self.as_admin("mkdir -m 700 .ssh; cat >.ssh/authorized_keys", input=user_key)
        self.sh("systemctl start ssh")

    def files_with_a_token(self):
        """The journal is among those that it searches."""
        folders = "/etc /home /run /tmp /var/lib/treekey /var/log"
        return self.sh(f"journalctl --sync; grep -rlsE 'treekey1-[0-9a-f]{{16}}' {folders} || true")

    def install(self):
        self.as_admin(re.search(r"`(sudo apt install [^`]+)`", PAIRING)[1])


@contextlib.contextmanager
def booted(name, network, package=None, image=None):
    """Short of --privileged, which would let this systemd at the host's devices and sysctls."""
    identifier = output(
        *("docker", "run", "--detach", "--hostname", name, "--cgroupns=private"),
        *("--network", network, f"--network-alias={name}", f"--network-alias={name}.example"),
        *("--cap-add=SYS_ADMIN", "--cap-add=NET_ADMIN", "--device=/dev/net/tun"),
        *("--security-opt=apparmor=unconfined", "--tmpfs=/run:exec", "--tmpfs=/run/lock"),
        f"treekey-system:{image or name}",
    )
    try:
        system = System(name, identifier)
        system.wait_for_boot()
        call("docker", "cp", packages(package or name), f"{identifier}:/home/admin/build")
        system.install()
        yield system
    finally:
        call("docker", "rm", "--force", identifier)


@contextlib.contextmanager
def new_network():
    name = unique("treekeytest")
    call("docker", "network", "create", "--internal", name)
    try:
        yield name
    finally:
        call("docker", "network", "rm", name)


@contextlib.contextmanager
def two_systems():
    with new_network() as network, booted("alice", network) as alice, booted("bob", network) as bob:
        yield alice, bob
