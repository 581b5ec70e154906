"""Released clients of a daemon that has invitations, and today's commands with a released one."""

import json
import sys

import pytest
from changes import link
from hosts import BIN, release_prefix, released_bin
from installations import HERE, Caller, build, call
from invitations import check_joined, enrol, files_of, invite, join


@pytest.fixture
def hub(alice, bob):
    """alice, whom bob has joined and carol has not."""
    enrol(alice.start(), bob.start())
    invite(alice, "carol")
    return alice


def test_the_released_command_shows_an_invited_peer_and_serves_a_joined_one(hub, bob, release):
    hub.bin = released_bin(release)
    joined, invited = hub.status("bob"), hub.status("carol")
    assert (joined["state"], joined["public_key"]) == ("up", bob.public_key)
    assert invited["state"] == "invited" and not invited["public_key"]
    assert hub.out("status").splitlines()[2].split()[:2] == ["carol", "invited"]
    assert 'treekey_peer_up{peer="carol"} 0' in hub.out("status", "--prometheus")
    assert hub.get("bob")["key"] == bob.get()["key"]


def test_the_library_of_0_1_reads_an_invited_peer(hub, bob, tmp_path):
    prefix = release_prefix("0.1")
    caller = Caller(build(HERE / "caller.cpp", prefix, tmp_path), prefix)
    peers = map(json.loads, caller.lines(hub.socket, "status")[1:])
    found = [(peer["state"], peer["public_key"]) for peer in peers]
    assert found == [("up", bob.public_key), ("invited", "")]


def test_the_library_and_the_python_package_of_0_2_read_an_invited_peer(hub, tmp_path):
    prefix = release_prefix("0.2")
    caller = Caller(build(HERE / "caller.c", prefix, tmp_path), prefix)
    values = caller.lines(hub.socket, "status", "carol", "state", "public_key")[1:]
    assert values == ['"invited"', '""']

    script = (
        "import sys, treekey; peer = treekey.Client(sys.argv[1]).status().peers[1];"
        "print(treekey.__version__, peer.state, repr(peer.public_key))"
    )
    packages = prefix / "lib/python3/dist-packages"
    printed = call(sys.executable, "-c", script, hub.socket, PYTHONPATH=packages).stdout
    assert printed == "0.2.0 invited ''\n"


def test_both_commands_wait_for_the_restart_of_a_released_daemon(released_host, bob, psk):
    alice = released_host("alice")
    token = invite(bob, "other")
    keys, files = link(alice, bob, psk=psk), files_of(alice)
    alice.bin = BIN
    for command in (
        ["invite", "carol", "--address", alice.address],
        ["invite", "bob", "--address", alice.address, "--replace"],
        ["join", "bob", "--replace"],
    ):
        result = alice.cli(*command, input=token, status=None)
        assert result.returncode in (1, 2) and result.stdout == "" and "restart" in result.stderr
        assert files_of(alice) == files
    keys.check_on_a_new_link()

    alice.stop()
    token = invite(alice.start(), "bob", "--replace")
    bob.cli("peer", "remove", "other")
    join(bob, token, "alice", "--replace")
    check_joined(alice, bob, token)
