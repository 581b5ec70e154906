"""One-time keys that expire while a client is claiming them, or is slow to pass them on."""

import base64
import time

import pytest
import treekey
from control_proxy import ControlProxy
from hosts import PATIENCE, eventually, full_pipe, same_key

SHORT_KEEP = 2  # seconds


def restart_with_keep(host, peer, seconds):
    """The shorter `keep` of the two hosts holds for the keys that they make from now on."""
    host.stop()
    file = host.peer_file(peer.name)
    lines = [line for line in file.read_text().splitlines() if not line.startswith("keep")]
    file.write_text("\n".join([*lines, f'keep = "{seconds}s"', ""]))
    same_key(host.start(), peer)


def claim_with_the_command(host, socket, ids):
    arguments = "claim", "alice", "-", "--socket", socket, "--timeout", PATIENCE
    assert host.cli(*arguments, input="\n".join(ids), status=5).stdout == ""


def claim_with_python(_host, socket, ids):
    with treekey.Client(socket, PATIENCE) as client, pytest.raises(treekey.UnknownKeyError):
        client.claim("alice", ids)


@pytest.mark.parametrize("claim", [claim_with_the_command, claim_with_python])
def test_a_key_that_expires_part_way_through_a_claim_costs_no_other(paired, claim):
    alice, bob = paired
    lasting = alice.new("--count", 1600, "--bits", 8192)
    restart_with_keep(bob, alice, SHORT_KEEP)
    paused = []

    def pause_once(kind, reply):
        if kind == "claim" and reply.more and not paused:
            paused.append(True)
            time.sleep(SHORT_KEEP)

    def fails_part_way():
        """False if the machine was so slow that the key had expired before the claim."""
        claim(bob, proxy.socket, [*lasting, *alice.new()])
        return paused

    with ControlProxy(bob, on_reply=pause_once) as proxy:
        eventually(fails_part_way)
    assert bob.claim("alice", lasting) == list(lasting.values())


@pytest.mark.parametrize("claim", [claim_with_the_command, claim_with_python])
def test_the_client_releases_the_keys_if_a_failed_claim_leaves_them_reserved(paired, claim):
    """Daemons up to 0.2 do that. Here the proxy turns a reply that succeeded into a failure."""
    alice, bob = paired
    made = alice.new("--count", 3)

    def fail(kind, reply):
        if kind == "claim":
            reply.ClearField("keys")
            reply.failure.code = reply.failure.CODE_UNKNOWN_KEY

    with ControlProxy(bob, on_reply=fail) as proxy:
        claim(bob, proxy.socket, made)
    assert bob.claim("alice", made) == list(made.values())


@pytest.mark.parametrize("count", [3, 1500])
def test_new_replaces_the_keys_that_expired_while_its_reader_paused(paired, count):
    alice, bob = paired
    restart_with_keep(bob, alice, SHORT_KEEP)
    before = alice.status()["agreements"]
    printed = ""

    def all_printed():
        nonlocal printed
        printed += read_all()
        return printed.count("\n") >= count

    with full_pipe() as (writer, read_all):
        options = "--count", count, "--bits", 8192, "--timeout", PATIENCE
        client = alice.spawn("new", *options, stdout=writer)
        eventually(lambda: alice.status()["agreements"] >= before + min(count, 300))
        restart_with_keep(bob, alice, 600)
        time.sleep(SHORT_KEEP)
        eventually(all_printed)
        assert client.wait(PATIENCE) == 0 and read_all() == ""
    made = dict(line.split() for line in printed.splitlines())
    assert len(made) == count and bob.claim("alice", made) == list(made.values())


def test_python_replaces_the_keys_that_expired_before_it_read_them(paired):
    alice, bob = paired
    restart_with_keep(bob, alice, SHORT_KEEP)
    paused = []

    def pause_once(_kind, _reply):
        if not paused:
            paused.append(True)
            restart_with_keep(bob, alice, 600)
            time.sleep(SHORT_KEEP)

    with ControlProxy(alice, on_reply=pause_once) as proxy:
        with treekey.Client(proxy.socket, PATIENCE) as client:
            made = {key.id: base64.b64encode(key.secret).decode() for key in client.new_keys("", 3)}
    assert len(made) == 3 and bob.claim("alice", made) == list(made.values())


def test_an_order_whose_keys_always_expire_on_their_way_gives_up(paired):
    alice, _ = paired

    def outlast_the_keys(_kind, reply):
        for key in reply.keys:
            key.claimable_for_ms = 1
        time.sleep(0.002)

    with ControlProxy(alice, on_reply=outlast_the_keys) as proxy:
        result = alice.cli("new", "--socket", proxy.socket, status=4)
        assert result.stdout == "" and "raise keep" in result.stderr
        with pytest.raises(treekey.KeyTimeoutError, match="raise keep"):
            treekey.Client(proxy.socket).new_keys()
