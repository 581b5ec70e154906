"""Watching all peers, the notes that clients leave for each other, and their reports on tunnels."""

import base64
import contextlib
import hashlib

import pytest
from hosts import PATIENCE, eventually, pair
from messages import Control, control
from model_math import FOLLOWER, LEADER
from model_peer import Closed, ModelPeer

KEY = base64.b64encode(bytes(range(32))).decode()  # a WireGuard public key
Report, Failure = control.TunnelReport, control.Failure


class Subscriber:
    """Keeps the latest view of each peer, and every list of notes that it has been shown."""

    def __init__(self, connection, label=b"wireguard", name="wg0"):
        self.connection, self.request = connection, {"label": label, "name": name}
        self.peers, self.removed, self.heard = {}, [], []

    def ask(self, *statements, timeout_ms=0):
        request = self.request | {"statements": statements}
        reply = self.connection.call(timeout_ms=timeout_ms, watch_all=request)
        for name in reply.watch_all.removed:
            self.removed.append(name)
            del self.peers[name]
        for peer in reply.watch_all.changed:
            self.peers[peer.name] = peer
            self.heard.append(list(peer.link.notes))
        return reply

    def wait_until(self, condition):
        """With no polling, so a change that fails to wake the request fails the test."""
        while not (self.peers and condition()):
            reply = self.ask(timeout_ms=2000 * PATIENCE)
            assert not reply.HasField("failure"), reply.failure

    def wait_for_notes(self, *notes):
        self.wait_until(lambda: self.heard[-1] == list(notes))


@pytest.fixture
def subscribe():
    with contextlib.ExitStack() as stack:

        def make(host, user=None, **options):
            connection = host.connect_as(user) if user else Control(host)
            return Subscriber(stack.enter_context(connection), **options)

        yield make


def test_a_note_reaches_its_label_for_as_long_as_its_client_stays(paired, subscribe):
    alice, bob = paired
    reader, writer = subscribe(bob), subscribe(alice)
    other_reader, other_writer = (subscribe(host, label=b"other") for host in (bob, alice))
    other_writer.ask({"peer": "bob", "note": b"elsewhere"})
    for note in b"first", bytes(512):
        writer.ask({"peer": "bob", "note": note}, {"peer": "nobody", "note": note})
        reader.wait_for_notes(note)
    other_reader.wait_for_notes(b"elsewhere")
    writer.connection.close()
    reader.wait_for_notes()
    assert [b"elsewhere"] not in reader.heard


def test_a_note_outlasts_rotations_and_new_credentials_but_not_the_link(paired, subscribe):
    alice, bob = paired
    readers = subscribe(alice), subscribe(bob)
    for reader, name in zip(readers, ("bob", "alice"), strict=True):
        reader.ask({"peer": name, "note": b"here"})
    for reader in readers:
        reader.wait_for_notes(b"here")
        reader.heard = reader.heard[-1:]
    for host in alice, bob, alice:
        host.cli("rotate", "--timeout", PATIENCE)
        key = base64.b64decode(host.get("--label", "wireguard")["key"])
        for reader, name in zip(readers, ("bob", "alice"), strict=True):
            reader.wait_until(lambda r=reader, name=name, key=key: r.peers[name].key.key == key)
    assert all(notes == [b"here"] for reader in readers for notes in reader.heard)

    at_alice, _ = readers
    before, psk = at_alice.peers["bob"], alice.out("genpsk")
    assert (before.link.remote.ip, before.link.remote.port) == ("127.0.0.1", bob.port)
    for host, name in (alice, "bob"), (bob, "alice"):
        host.cli("peer", "set", name, "--psk-file", "-", input=psk)
    at_alice.wait_until(lambda: at_alice.peers["bob"].pair != before.pair and at_alice.heard[-1])
    assert not at_alice.peers["bob"].key.lacks_post_quantum
    bob.stop()
    at_alice.wait_until(lambda: not at_alice.peers["bob"].HasField("link"))
    bob.start()
    at_alice.wait_until(lambda: at_alice.peers["bob"].HasField("link"))
    assert at_alice.heard[-1] == []


def test_a_change_that_is_undone_between_two_requests_still_shows(paired, subscribe):
    alice, bob = paired
    watcher = subscribe(alice)
    assert not watcher.ask().watch_all.changed[0].wireguard_key_changed
    alice.cli("peer", "set", "bob", "--wireguard", KEY)
    alice.cli("peer", "set", "bob", "--no-wireguard")
    (peer,) = watcher.ask().watch_all.changed
    assert peer.wireguard_key_changed and not peer.wireguard_key
    alice.cli("peer", "remove", "bob")
    alice.add_peer(bob)
    watcher.ask({"peer": "bob", "tunnel": {"state": Report.STATE_KEYED}})
    assert watcher.removed == ["bob"] and "bob" in watcher.peers
    assert alice.status()["wireguard"] is None


def test_many_peers_come_in_several_replies(alice, subscribe):
    names = [f"p{number}" for number in range(250)]
    for name in names:
        key = base64.b64encode(hashlib.sha256(name.encode()).digest()).decode()
        alice.configure(f"[peers.{name}]", f'public_key = "{key}"')
    watcher = subscribe(alice.start())
    assert [watcher.ask().watch_all.more_changes for _ in range(3)] == [True, True, False]
    assert sorted(watcher.peers) == sorted(names)


def test_notes_are_bounded_in_size_and_number(paired, subscribe):
    alice, bob = paired
    subscribe(alice, label=b"other").ask({"peer": "bob", "note": b"goes last"})
    writers = [subscribe(alice, name=f"wg{number}") for number in range(9)]
    notes = [bytes([number]) for number in range(9)]
    for writer, note in zip(writers, notes, strict=True):
        writer.ask({"peer": "bob", "note": note})
    reader = subscribe(bob)
    reader.wait_for_notes(*notes[:8])
    writers[0].connection.close()
    reader.wait_for_notes(*notes[1:])
    for refused, cause in (
        (writers[1].ask({"peer": "bob", "note": bytes(513)}), "the limit is 512"),
        (writers[1].ask({"peer": "bob", "tunnel": {"state": 9}}), "tunnel state 9"),
        (subscribe(alice, name="wg1").ask(), "for wg1 already"),
        (subscribe(alice, name="").ask(), "needs a name"),
        (Subscriber(writers[2].connection, label=b"other").ask(), "another label"),
    ):
        assert refused.failure.code == Failure.CODE_INVALID and cause in refused.failure.message


@pytest.mark.parametrize("role", [LEADER, FOLLOWER])
def test_a_peer_that_breaks_the_bounds_on_notes_is_refused(alice, subscribe, role):
    note = {"label": b"wireguard", "content": b"x"}
    with contextlib.closing(ModelPeer(alice, role)) as model:
        reader = subscribe(alice.start())
        reader.ask({"peer": "model", "note": b"mine"})
        for negotiated, notes in (
            (False, [note]),
            (True, [note] * 9),
            (True, [note | {"content": bytes(513)}]),
            (True, [note | {"content": b""}]),
            (True, [note | {"label": bytes(256)}]),
        ):
            link = model.dial()
            hello = link.hello()
            hello.notes = negotiated
            link.hello = lambda hello=hello: hello
            link.establish()
            assert ("notes" in link.received) == negotiated
            if negotiated:
                link.send(notes={"notes": [note]})
                reader.wait_for_notes(b"x")
            link.send(notes={"notes": notes})
            with pytest.raises(Closed, match="malformed|out-of-order"):
                link.serve(lambda: False)


def test_status_shows_a_report_and_what_becomes_of_it_when_the_service_stops(paired, subscribe):
    alice, _ = paired
    assert alice.status()["wireguard"] is None and "WIREGUARD" not in alice.out("status")
    assert "treekey_wireguard_keyed{" not in alice.out("status", "--prometheus")
    alice.cli("peer", "set", "bob", "--wireguard", KEY)
    subscribe(alice, label=b"other").ask({"peer": "bob", "tunnel": {"state": Report.STATE_KEYED}})
    assert "is not running" in alice.wait_for(wireguard="waiting")["wireguard_reason"]
    for state, afterwards in ("waiting", "waiting"), ("keyed", "closed"):
        service = subscribe(alice)
        report = {"state": Report.State.Value(f"STATE_{state.upper()}"), "reason": "\x1b[2J" * 500}
        service.ask({"peer": "bob", "tunnel": report})
        shown = alice.status()
        assert shown["wireguard"] == state and "\x1b" not in shown["wireguard_reason"]
        assert len(shown["wireguard_reason"]) < 3000
        service.connection.close()
        eventually(lambda: "service" in alice.status()["wireguard_reason"], "the daemon to notice")
        assert alice.status()["wireguard"] == afterwards
    alice.cli("peer", "set", "bob", "--no-wireguard")
    assert alice.status()["wireguard"] == "closed"
    assert "wg0.conf" in alice.cli("peer", "remove", "bob").stderr


def test_watching_all_peers_takes_a_rule_that_names_the_user_and_the_label(
    guarded, host, subscribe
):
    alice, bob = guarded
    alice.add_peer(host("carol"))
    for rule in (
        'groups = ["daemon"]\nlabels = ["wireguard"]',
        'users = ["nobody"]',
        'users = ["nobody"]\nlabels = ["wire*"]',
        'users = ["nobody"]\nlabels = ["wireguard"]\nallow = ["status"]',
    ):
        alice.grant(rule)
        assert subscribe(alice, "nobody").ask().failure.code == Failure.CODE_DENIED

    rule = 'users = ["nobody"]\nlabels = ["wireguard"]\nallow = ["get"]\npeers = ["{}"]'
    alice.grant(rule.format("carol"))
    watcher, reader = subscribe(alice, "nobody"), subscribe(bob)
    statement = {"peer": "bob", "note": b"hello", "tunnel": {"state": Report.STATE_KEYED}}
    watcher.ask(statement)
    assert list(watcher.peers) == ["carol"] and alice.status("bob")["wireguard"] is None
    alice.grant(rule.format("bob"))
    watcher.ask(statement)
    assert list(watcher.peers) == ["bob"]
    reader.wait_for_notes(b"hello")
    alice.grant('users = ["nobody"]')
    reader.wait_for_notes()
    assert watcher.ask().failure.code == Failure.CODE_DENIED


def test_two_peers_with_one_wireguard_key_are_refused(alice, bob, host):
    pair(alice, bob, f'wireguard_key = "{KEY}"')
    alice.add_peer(host("carol"), f'wireguard_key = " {KEY.rstrip("=")}"')
    assert "has the same wireguard_key as bob" in alice.cli("reload", status=2).stderr
    alice.stop()
    assert alice.start(flags=["--skip-broken-peers"]).peer_names() == ["bob"]
    text = alice.peer_file("carol").read_text()
    alice.peer_file("carol").write_text(text.replace(KEY[:8], "10.0.0.2"))
    refused = alice.cli("reload", status=2).stderr
    assert "wireguard_key must be a WireGuard public key" in refused and KEY[8:30] not in refused
