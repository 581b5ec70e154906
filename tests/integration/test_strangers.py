"""What the operator is told of callers that have proved nothing, or only an identity."""

import contextlib
import json
import os
import socket

import pytest
from hosts import PATIENCE, eventually, same_key
from model_math import FOLLOWER
from model_peer import ModelPeer, pb
from OpenSSL import SSL
from users import as_user

PROXY_HEADERS = {
    "version 1": b"PROXY TCP4 192.0.2.1 192.0.2.2 50000 7423\r\n",
    "version 2": b"\r\n\r\n\0\r\nQUIT\n\x20\0\0\0",
}


def call_with(host, data):
    with socket.create_connection(("127.0.0.1", host.port), PATIENCE) as caller:
        caller.sendall(data)
        with contextlib.suppress(ConnectionResetError):
            while caller.recv(4096):
                pass


def test_a_removed_host_is_listed_apart_and_no_peer_is_blamed(alice, bob, host):
    for waiting in "carol", "dave":
        alice.add_peer(host(waiting), dial=False)
    bob.add_peer(alice)
    alice.start(), bob.start()
    (caller,) = eventually(alice.refused_callers, "the refusal")
    assert caller["calls"] >= 1 and caller["age_ms"] >= 0
    expected = {"address": "127.0.0.1", "cause": "unknown_key", "claimed_key": bob.public_key}
    assert expected.items() <= caller.items()
    assert not alice.status("carol")["last_error"] and not alice.status("dave")["last_error"]
    assert alice.out("status").count(bob.public_key) == 1
    timeout = alice.cli("get", "carol", "--timeout", "0.1", status=4).stderr
    assert bob.public_key not in timeout and "127.0.0.1" not in timeout
    for text in alice.log, alice.out("status"):
        assert 'trust only the key that "treekey pubkey" prints on the peer itself' in text

    alice.add_peer(bob, dial=False)
    assert same_key(alice, bob) and alice.refused_callers() == []


def test_the_list_of_refused_callers_is_bounded(alice):
    for _ in range(20):
        stranger = ModelPeer(alice, FOLLOWER)
        alice.cli("peer", "remove", stranger.name)
        alice.process or alice.start()
        with contextlib.closing(stranger), pytest.raises(SSL.Error):
            stranger.dial().receive()
    eventually(lambda: alice.refused_callers()[0]["claimed_key"] == stranger.public_key)
    assert len(alice.refused_callers()) == 16


def test_a_narrowed_user_sees_no_stranger_no_skipped_file_and_no_address(guarded, host):
    alice, bob = guarded
    alice.add_peer(host("carol"), address="127.0.0.1:1")
    alice.grant(
        'users = ["nobody"]\npeers = ["carol"]\nallow = ["get"]',
        'users = ["bin"]\npeers = ["carol"]',
        'users = ["sys"]\nallow = ["status"]',
    )
    alice.stop()
    alice.peer_file("bob").write_text("[peers\n")
    bob.cli("peer", "set", "alice", "--address", alice.address)
    alice.start(flags=["--skip-broken-peers"])
    eventually(lambda: alice.refused_callers() and alice.status("carol")["last_error"])

    def timeout(user):
        return alice.cli("get", "carol", "--timeout", "0.1", status=4, **as_user(user)).stderr

    assert "127.0.0.1" not in timeout("nobody") and "sudo treekey status" in timeout("nobody")
    assert "127.0.0.1:1" in timeout("bin") and bob.public_key not in timeout("bin")
    for user, count in ("bin", 0), ("sys", 1):
        status = json.loads(alice.out("status", "--json", **as_user(user)))
        assert len(status["refused_callers"]) == len(status["skipped_files"]) == count


@pytest.mark.parametrize("reason", ["OTHER_COPY", "DUPLICATE", "REFUSED"])
def test_close_in_place_of_hello_is_reported_as_unverified(alice, reason):
    with contextlib.closing(ModelPeer(alice, FOLLOWER, psk=os.urandom(32))) as thief:
        alice.start()
        thief.psk = b""
        close = {"reason": pb.Close.Reason.Value(f"REASON_{reason}"), "detail": "wipe this host"}
        thief.dial().send(close=close)
        error = eventually(lambda: alice.status()["last_error"], "the report")
    assert error.startswith("unverified") and error in alice.log
    assert not alice.status()["identity_shared"] and "share" not in alice.log


def test_close_after_a_sound_hello_is_believed(alice):
    with contextlib.closing(ModelPeer(alice, FOLLOWER, psk=os.urandom(32))) as peer:
        alice.start()
        peer.dial().greet().send(close={"reason": pb.Close.REASON_OTHER_COPY})
        alice.wait_for(identity_shared=True)
    assert "unverified" not in alice.log


@pytest.mark.parametrize("header", PROXY_HEADERS)
def test_a_proxy_header_is_named_though_health_checks_have_used_their_allowance(alice, header):
    alice.start()
    for _ in range(20):
        call_with(alice, b"GET /healthz HTTP/1.0\r\n\r\n")
    call_with(alice, PROXY_HEADERS[header])
    eventually(lambda: "PROXY protocol header" in alice.log, "the header's line")
    assert alice.log.count("did not authenticate") <= 12
