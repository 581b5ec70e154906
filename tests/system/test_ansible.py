"""examples/ansible as it is shipped, run over SSH against a hub and two spokes.

The tests share the hosts, and each starts from what the one before has left.
"""

import base64
import contextlib
import errno
import json
import os
import re
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from changes import psk_id
from hosts import PATIENCE, ROOT, eventually
from machines import call
from systemd_hosts import booted, new_network
from wireguard_units import add_wg0

TUNNEL_ADDRESSES = {"hub": "10.0.0.1", "bob": "10.0.0.2", "carol": "10.0.0.3"}  # the inventory's
ANSIBLE_PLAYBOOK = os.environ.get("ANSIBLE_PLAYBOOK", "ansible-playbook")


class Site:
    """A copy of the example, and the hosts of its inventory."""

    def __init__(self, folder, systems):
        self.folder = shutil.copytree(ROOT / "examples/ansible", folder / "ansible")
        self.systems = systems
        self.hub, *self.spokes = systems
        self.allow_ssh()

    def allow_ssh(self):
        """sshd talks through `docker exec`, since this machine may have no route to the hosts."""
        key = self.folder / "id_ed25519"
        call("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key)
        config = [f"User admin\nIdentityFile {key}\nUserKnownHostsFile {self.folder}/known_hosts"]
        known = []
        for system in self.systems:
            allow = "mkdir -m 700 .ssh; cat >.ssh/authorized_keys"
            system.as_admin(allow, input=key.with_suffix(".pub").read_text())
            # With no socket, sshd calls its client UNKNOWN, and PAM waits to look that name up.
            system.sh("mkdir -p /run/sshd; echo '127.0.0.1 UNKNOWN' >>/etc/hosts")
            host_key = system.sh("cat /etc/ssh/ssh_host_ed25519_key.pub")
            known.append(f"{system.name}.example {host_key}\n")
            proxy = f"docker exec --interactive {system.id} /usr/sbin/sshd -i"
            config.append(f"Host {system.name}.example\nProxyCommand {proxy}")
        (self.folder / "known_hosts").write_text("".join(known))
        (self.folder / "ssh_config").write_text("\n".join(config) + "\n")

    def play(self, *options, status=0):
        """Returns {host: the number of tasks that changed}. No run may show a PSK."""
        result = call(
            *(ANSIBLE_PLAYBOOK, "site.yml", "-vvv", "--ssh-common-args=-F ssh_config", *options),
            cwd=self.folder,
            env={"ANSIBLE_HOME": self.folder / "home", "LC_ALL": "C.UTF-8"}
            | {"ANSIBLE_SSH_CONTROL_PATH_DIR": self.folder.parent},
            status=status,
        )
        self.output = result.stdout + result.stderr
        assert not any(psk in self.output for psk in self.psks().values())
        recap = re.findall(r"^(\w+) +: ok=\d+ +changed=(\d+)", result.stdout, re.MULTILINE)
        return {name: int(count) for name, count in recap}

    def psks(self):
        """{spoke: its PSK in hex}"""
        files = self.folder.glob("secrets/*.psk")
        return {file.stem.removesuffix("+hub"): file.read_text().strip() for file in files}

    def traces(self):
        """What a write, a reload or a restart would change on each host."""
        script = """find /etc/treekey -printf '%p %i %T@\n' 2>&1 | sort
            systemctl show --property InvocationID treekeyd treekey-wireguard@wg0
            journalctl --unit treekeyd | grep -c reloaded || true"""
        return [system.sh(script) for system in self.systems]


def add_tunnels(hub, spokes):
    for system in hub, *spokes:
        add_wg0(system)
        system.wg_key = system.sh(f"""
            wg genkey | wg set wg0 listen-port 51820 private-key /dev/stdin
            ip address add {TUNNEL_ADDRESSES[system.name]}/24 dev wg0; ip link set wg0 up
            wg show wg0 public-key""")
    for spoke in spokes:
        hub.sh(f"wg set wg0 peer {spoke.wg_key} allowed-ips {TUNNEL_ADDRESSES[spoke.name]}")
        spoke.sh(f"wg set wg0 peer {hub.wg_key} allowed-ips 10.0.0.0/24 endpoint hub.example:51820")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with new_network() as network, contextlib.ExitStack() as stack:

        def boot(name):
            return stack.enter_context(booted(name, network, package="alice", image="alice"))

        with ThreadPoolExecutor() as pool:
            hub, *spokes = pool.map(boot, TUNNEL_ADDRESSES)
        add_tunnels(hub, spokes)
        yield Site(tmp_path_factory.mktemp("site"), [hub, *spokes])


def tunnel_key(system, other):
    lines = system.sh("wg show wg0 preshared-keys").splitlines()
    return dict(line.split() for line in lines)[other.wg_key]


def check_tunnel_is_keyed(hub, spoke):
    def keyed():
        key = spoke.get("--label", "wireguard")["key"]
        return tunnel_key(hub, spoke) == tunnel_key(spoke, hub) == key

    eventually(keyed, f"the current key on the tunnel of {spoke.name}")
    knock = f"import socket; print(socket.socket().connect_ex(('{TUNNEL_ADDRESSES['hub']}', 9)))"
    answer = spoke.run("python3", "-c", knock, timeout=PATIENCE).stdout
    assert int(answer) == errno.ECONNREFUSED  # so packets pass both ways


def test_check_mode_on_new_hosts_reports_changes_and_makes_none(site):
    before = site.traces()
    assert site.play("--check") == {"hub": 2, "bob": 2, "carol": 2}
    assert site.traces() == before and site.psks() == {}


def test_the_first_run_pairs_the_hosts_and_keys_the_tunnels(site):
    assert site.play() == {"hub": 3, "bob": 3, "carol": 3}
    psks = site.psks()
    assert len(set(psks.values())) == 2
    for spoke in site.spokes:
        check_tunnel_is_keyed(site.hub, spoke)
        (listed,) = json.loads(spoke.out("peer", "list", "--json"))["peers"]
        psk = base64.b64encode(bytes.fromhex(psks[spoke.name]))
        assert listed["psk_fingerprint"] == psk_id(psk) == site.hub.status(spoke.name)["psk_id"]
    for system in site.systems:
        journal = system.sh("journalctl --sync; journalctl --all")
        assert "--if-missing" in journal and not any(psk in journal for psk in psks.values())


def test_the_second_run_changes_nothing_even_after_a_psk_renewal(site):
    bob = site.spokes[0]
    bob.cli("peer", "renew-psk", "hub", "--timeout", PATIENCE)
    site.hub.wait_for("bob", psk_id=bob.status()["psk_id"], next_psk_id=None)
    key, before = bob.get(), site.traces()
    assert site.play() == {"hub": 0, "bob": 0, "carol": 0}
    assert site.traces() == before
    assert site.hub.get("bob", "--id", key["id"])["key"] == key["key"]


def test_check_mode_finds_drift_and_a_run_mends_it_and_removes_a_spoke(site):
    bob = site.spokes[0]
    bob.cli("peer", "set", "hub", "--pool", 5)
    options = "--limit", "hub,bob", "--extra-vars", json.dumps({"treekey_removed_peers": ["carol"]})
    before = site.traces()
    assert site.play("--check", *options) == {"hub": 1, "bob": 1}
    assert site.traces() == before
    assert site.play(*options) == {"hub": 1, "bob": 1}
    assert bob.status()["pool_target"] == 0 and site.hub.status()["name"] == "bob"
    check_tunnel_is_keyed(site.hub, bob)


def test_a_failed_pairing_shows_the_cause_in_spite_of_no_log(site):
    site.play("--limit", "hub,bob", "--extra-vars", "wireguard_address=192.0.2.9", status=2)
    assert "no WireGuard peer has 192.0.2.9" in site.output
