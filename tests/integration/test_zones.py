"""Link-local IPv6 addresses: zones that are missing or unknown, and interfaces that come back."""

import contextlib
import os
import socket
import subprocess

import pytest
from gateways import make_trial
from hosts import BIN, PATIENCE, eventually, need_root, run, same_key
from namespaces import namespace

PROBLEMS = {
    "[fe80::1]": 'names an interface of this host; write it like "[fe80::1%eth0]"',
    "[fe80::1%absent0]": 'this host has no interface "absent0"; create it, or',
    "[fe80::1%1st]": 'this host has no interface "1st"',  # not the interface whose index is 1
    "[fe80::1%99999]": 'this host has no interface "99999"',
}


class Cable:
    """A network namespace with a veth pair: fe80::a on `near`, and fe80::b on `far`."""

    def __init__(self, enter):
        self.enter = enter
        self.ip("link set lo up")
        self.plug()
        self.add_addresses()

    def ip(self, *commands):
        script = "".join(command + "\n" for command in commands)
        subprocess.run([*self.enter, "ip", "-batch", "-"], input=script, text=True, check=True)

    def plug(self):
        self.ip("link add near type veth peer name far", "link set near up", "link set far up")

    def add_addresses(self):
        self.ip("address add fe80::a/64 dev near nodad", "address add fe80::b/64 dev far nodad")

    def unplug(self):
        self.ip("link delete near")


@pytest.fixture
def cable():
    need_root()
    with namespace("--net") as enter:
        yield Cable(enter)


@pytest.mark.parametrize("address", PROBLEMS)
def test_a_listener_names_the_problem_with_its_zone(alice, tmp_path, address):
    alice.config.write_text(alice.config.read_text().replace("127.0.0.1", address))
    gateway = make_trial(tmp_path / "trial", alice="a", bob="b") / "alice/gateway.toml"
    for result in (
        run("treekeyd", "-c", alice.config, status=None),
        run("treekey-etsi", "-c", gateway, "--listen", address, status=None),
    ):
        assert result.returncode in (1, 2) and PROBLEMS[address] in result.stderr


def test_a_dial_names_the_problem_and_goes_on_to_the_next_address(alice, bob, host):
    for number, address in enumerate(PROBLEMS):
        alice.add_peer(host(f"p{number}"), f'address = "{address}"', dial=False)
    alice.add_peer(
        bob, f'address = ["[fe80::1]", "[fe80::1%absent0]", "{bob.address}"]', dial=False
    )
    bob.add_peer(alice, dial=False)
    same_key(bob.start(), alice.start())
    for number, problem in enumerate(PROBLEMS.values()):
        assert problem in eventually(lambda name=f"p{number}": alice.status(name)["last_error"])


def test_the_commands_refuse_a_missing_zone_but_not_an_interface_that_may_come(
    alice, bob, tmp_path
):
    add = ("peer", "add", "bob", bob.public_key, "--address")
    assert PROBLEMS["[fe80::1]"] in alice.cli(*add, "[fe80::1]", status=2).stderr
    alice.cli(*add, "[fe80::1%absent0]")
    init = ("init", "-c", tmp_path / "new/treekeyd.toml", "--listen", "[fe80::1]")
    assert PROBLEMS["[fe80::1]"] in run("treekey", *init, status=2).stderr
    assert not (tmp_path / "new").exists()


def test_a_link_comes_back_when_its_interfaces_are_made_again(host, cable):
    alice, bob = host("alice", listen="[fe80::a%near]"), host("bob", listen="[fe80::b%far]")
    alice.add_peer(bob, address=f"[fe80::b%near]:{bob.port}")
    bob.add_peer(alice, dial=False)
    old = same_key(bob.start(prefix=cable.enter), alice.start(prefix=cable.enter))

    cable.unplug()
    eventually(lambda: f"not listening on {bob.address}: the interface is gone" in bob.log)
    cable.plug()
    eventually(lambda: "does not have this address yet" in bob.log)
    cable.add_addresses()
    eventually(lambda: f"listening on {bob.address} again" in bob.log)
    assert alice.out("rotate", "--timeout", PATIENCE) != old["id"]
    same_key(alice, bob)
    assert bob.log.count("the interface is gone") == 1


@contextlib.contextmanager
def busy_service_manager(path):
    """A NOTIFY_SOCKET whose queue is full, which holds a program just before its event loop."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(path))
        with contextlib.suppress(BlockingIOError):
            while True:
                with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                    sender.sendto(b"x", socket.MSG_DONTWAIT, str(path))
        yield {"NOTIFY_SOCKET": str(path)}


def test_the_gateway_listens_again_too(alice, cable, tmp_path):
    folder = make_trial(tmp_path / "trial", alice="a", bob="b") / "alice"
    options = ["-c", folder / "gateway.toml", "--socket", alice.socket]
    command = [*cable.enter, BIN / "treekey-etsi", *options, "--listen", "[fe80::b%far]:8443"]
    log = tmp_path / "gateway.log"

    def replace_cable():
        cable.unplug()
        cable.plug()
        cable.add_addresses()

    with log.open("w") as file, busy_service_manager(tmp_path / "notify") as env:
        gateway = subprocess.Popen(command, stderr=file, env=os.environ | env)
        alice.children.append(gateway)
        eventually(lambda: "is ready" in log.read_text())
        replace_cable()
    eventually(lambda: log.read_text().count(":8443 again") == 1)
    replace_cable()
    eventually(lambda: log.read_text().count(":8443 again") == 2)
    connect = ["bash", "-c", ": <>/dev/tcp/fe80::b%near/8443"]
    subprocess.run([*cable.enter, *connect], check=True, timeout=PATIENCE)
    gateway.terminate()
    assert gateway.wait(PATIENCE) == 0
