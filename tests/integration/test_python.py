"""The Python package, against real daemons."""

import base64
import dataclasses
import hashlib
import json
import os
import signal
import subprocess
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest
import treekey
from google.protobuf.descriptor_pb2 import FileDescriptorSet
from hosts import PATIENCE, ROOT, eventually, pair, run


@pytest.fixture
def clients(paired):
    alice, bob = (treekey.Client(each.socket, PATIENCE) for each in paired)
    with alice, bob:
        yield alice, bob


def as_printed(key):
    return base64.b64encode(key.secret).decode()


def test_the_descriptor_and_the_version_are_the_daemons(tmp_path):
    subprocess.run(
        ["protoc", "-Iproto", f"-o{tmp_path}/new", "control.proto"], cwd=ROOT, check=True
    )
    files = tmp_path / "new", ROOT / "client/python/treekey/control.desc"
    new, shipped = (FileDescriptorSet.FromString(file.read_bytes()) for file in files)
    assert shipped == new, "client/python/treekey/_messages.py says how to make it again"
    assert run("treekeyd", "--version").stdout.split()[1] == treekey.__version__


def test_current_keys_equal_the_commands(paired, clients):
    alice, bob = clients
    latest = alice.rotate()
    key = alice.get("bob", label="é", bits=128)
    assert (key.peer, key.id) == ("bob", latest)
    assert as_printed(key) == paired[1].out("get", "--id", latest, "--label", "é", "--bits", 128)
    assert key == alice.get_by_id("", uuid.UUID(latest), label="é".encode(), bits=128)
    assert bob.get_by_id("alice", latest.upper()).secret == alice.get().secret != key.secret
    assert repr(key) == str(key) == f"Key(peer='bob', id='{latest}')"


def test_status_equals_the_commands_also_across_frames(alice):
    for i in range(1200):
        key = base64.b64encode(hashlib.sha256(b"%d" % i).digest()).decode()
        alice.configure(f'[peers.p{i}]\npublic_key = "{key}"')
    next_key = alice.start().out("identity", "next")
    with treekey.Client(alice.socket) as client:
        assert (client.status().next_public_key, len(client.status().waiting_for)) == (
            next_key,
            1200,
        )
        assert dataclasses.asdict(client.status()) == json.loads(alice.out("status", "--json"))
        assert [peer.name for peer in client.status("p7").peers] == ["p7"]


def test_status_has_the_commands_refused_callers_and_skipped_files(alice, bob):
    alice.peer_file("carol").parent.mkdir(exist_ok=True)
    alice.peer_file("carol").write_text("[peers\n")
    bob.add_peer(alice.start(flags=["--skip-broken-peers"]))
    bob.start()
    with treekey.Client(alice.socket) as client:
        eventually(lambda: client.status().refused_callers, "bob's call")
        bob.stop()
        ours = dataclasses.asdict(client.status())
    theirs = json.loads(alice.out("status", "--json"))
    assert ours["refused_callers"][0].pop("calls") <= theirs["refused_callers"][0].pop("calls")
    assert 1 <= ours.pop("refused_calls") <= theirs.pop("refused_calls")
    for status in ours, theirs:
        assert 0 <= status["refused_callers"][0].pop("age_ms") <= 60_000
    assert ours == theirs and len(ours["skipped_files"]) == 1


def test_status_of_a_live_peer_equals_the_commands(paired, clients):
    ours, theirs = dataclasses.asdict(clients[0].status().peers[0]), paired[0].status()
    for name in "key_age_ms", "bytes_sent", "bytes_received":
        assert 0 <= ours.pop(name) <= theirs.pop(name)
    assert ours.pop("key_expires_in_ms") >= theirs.pop("key_expires_in_ms") > 0
    assert min(ours.pop("last_seen_ms"), theirs.pop("last_seen_ms")) >= 0
    assert ours == theirs


def test_status_shows_a_change_of_credentials_as_the_command_does(alice, bob):
    pair(alice, bob, psk=base64.b64encode(os.urandom(32)).decode())
    with treekey.Client(alice.socket) as client:
        before = client.status()
        alice.cli("peer", "renew-psk", "bob", "--timeout", PATIENCE)
        bobs_next = bob.out("identity", "next")
        alice.wait_for(next_public_key=bobs_next)
        bob.stop()
        alice.cli("peer", "renew-psk", "bob", "--timeout", 0.1, status=4)
        alices_next = alice.out("identity", "next")
        status = client.status()
    assert (before.next_public_key, before.waiting_for) == (None, [])
    assert (status.next_public_key, status.waiting_for) == (alices_next, ["bob"])
    (peer,), printed = status.peers, alice.status()
    assert peer.renewing_psk and peer.lacks_next_identity and peer.config_outdated
    assert peer.psk_id != before.peers[0].psk_id
    for name in "next_public_key", "psk_id", "next_psk_id", "change_error":
        assert getattr(peer, name) == printed[name]


def test_a_claim_is_all_or_none_and_once(paired, clients):
    alice, bob = clients
    made = alice.new_keys("bob", 3, label="mail", bits=64)
    ids = [key.id for key in made]
    with pytest.raises(treekey.WrongLabelError):
        bob.claim("alice", ids)
    with pytest.raises(treekey.UnknownKeyError):
        bob.claim("alice", [*ids, uuid.uuid4()], label="mail")
    with pytest.raises(ZeroDivisionError):
        bob.claim("alice", ids, label="mail", receive=lambda keys: 1 / 0)
    taken = bob.claim("alice", reversed(ids), label="mail")
    assert [(key.id, key.secret) for key in taken[::-1]] == [(key.id, key.secret) for key in made]
    assert ids[0].replace("-", "") not in (paired[1].folder / "run/keys.db").read_bytes().hex()
    with pytest.raises(treekey.UnknownKeyError):
        bob.claim("alice", ids[:1], label="mail")


@pytest.mark.unsanitized
def test_a_request_and_its_reply_span_frames(clients):
    alice, bob = clients
    made = alice.new_keys("bob", 33_000)
    taken = bob.claim("alice", [key.id for key in made])
    assert [key.secret for key in taken] == [key.secret for key in made] and len(made) == 33_000
    assert bob.status().peers[0].unclaimed == 0


def test_an_order_goes_on_after_a_restart_and_an_error_keeps_what_was_made(paired):
    alice, bob = paired
    with ThreadPoolExecutor() as threads, treekey.Client(alice.socket, 5) as client:
        order = threads.submit(client.new_keys, "bob", 100_000)
        eventually(lambda: bob.status()["unclaimed"] > 50)
        alice.kill()
        before = bob.status()["unclaimed"]
        alice.start()
        eventually(lambda: bob.status()["unclaimed"] > before + 1000)
        bob.kill()
        error = order.exception()
    assert isinstance(error, treekey.KeyTimeoutError) and len(error.keys) > 100
    assert bob.start().claim("alice", [key.id for key in error.keys]) == [
        as_printed(key) for key in error.keys
    ]


def test_each_failure_has_the_commands_exit_code(paired, clients, host, tmp_path):
    client = clients[0]
    paired[0].add_peer(host("carol"))
    for call, kind, code, cause in [
        (lambda: client.get(), treekey.InvalidError, 2, "name one"),
        (lambda: client.get("bob", bits=0), treekey.InvalidError, 2, "multiple of 8"),
        (lambda: client.get("bob", label="é" * 128), treekey.InvalidError, 2, "at most 255"),
        (lambda: client.get_by_id("bob", ""), treekey.InvalidError, 2, "UUID"),
        (lambda: client.new_keys("bob", -1), treekey.InvalidError, 2, "100000"),
        (lambda: client.claim("bob", []), treekey.InvalidError, 2, "100000"),
        (lambda: client.claim("bob", str(uuid.uuid4())), treekey.InvalidError, 2, "brackets"),
        (lambda: client.watch("bob", repeat=0), treekey.InvalidError, 2, "seconds"),
        (lambda: treekey.Client(timeout=-1), treekey.InvalidError, 2, "seconds"),
        (treekey.Client(tmp_path / "none").get, treekey.UnreachableError, 3, "start treekeyd"),
        (
            lambda: treekey.Client(paired[0].socket, 0.1).get("carol"),
            treekey.KeyTimeoutError,
            4,
            "carol",
        ),
        (lambda: client.get("bobb"), treekey.UnknownPeerError, 5, "did you mean bob"),
        (lambda: next(client.watch("\udcff")), treekey.UnknownPeerError, 5, "lists them"),
    ]:
        with pytest.raises(kind, match=cause) as caught:
            call()
        assert caught.value.exit_code == code
    assert client.get("bob").secret


def test_a_frozen_daemon_is_reported_and_its_late_answer_is_not_taken(paired):
    alice, _ = paired
    with treekey.Client(alice.socket, 0.1) as client:
        expected = client.get(label="b")
        alice.process.send_signal(signal.SIGSTOP)
        with pytest.raises(treekey.UnreachableError, match="does not answer"):
            client.get(label="a")
        alice.process.send_signal(signal.SIGCONT)
        assert client.get(label="b") == expected


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_the_daemon_is_found_as_the_command_finds_it(host, alice, monkeypatch, encoding):
    deep = host("d" * 120)
    deep.config.write_text(deep.config.read_text(), encoding, newline="\r\n")
    deep.start()
    monkeypatch.setenv("TREEKEY_CONFIG", str(deep.config))
    assert treekey.Client().status().public_key == deep.public_key
    monkeypatch.setenv("TREEKEY_CONFIG", str(deep.folder / "absent"))
    with pytest.raises(treekey.InvalidError, match="absent"):
        treekey.Client()
    monkeypatch.setenv("TREEKEY_SOCKET", str(alice.start().socket))
    assert treekey.Client().status().public_key == alice.public_key


@pytest.mark.parametrize(
    "line",
    [
        '\u200bruntime_dir\u00a0=\u00a0"run"\u00a0# pasted',
        '"runtime_dir" = "r\\u0075n "',
        "runtime_dir = '''\nrun'''",
    ],
)
def test_the_socket_is_found_however_its_folder_is_written(alice, monkeypatch, line):
    alice.config.write_text(f'# runtime_dir = "other"\n{line}\nlisten = "{alice.address}"\n')
    monkeypatch.setenv("TREEKEY_CONFIG", str(alice.start().config))
    assert treekey.Client().status().public_key == alice.public_key


def test_a_claim_that_a_signal_interrupts_loses_nothing(paired, clients):
    alice, bob = clients
    (made,) = alice.new_keys("bob")

    def leave(*_):
        paired[1].process.send_signal(signal.SIGCONT)
        eventually(lambda: paired[1].status()["unclaimed"] == 0, "the claim to arrive")
        raise SystemExit

    bob.status()
    paired[1].process.send_signal(signal.SIGSTOP)
    before = signal.signal(signal.SIGALRM, leave)
    try:
        signal.alarm(1)
        with pytest.raises(SystemExit):
            bob.claim("alice", [made.id])
    finally:
        signal.signal(signal.SIGALRM, before)
    assert bob.claim("alice", [made.id])[0].secret == made.secret


def test_watch_follows_rotations_and_restarts_until_the_peer_is_removed(paired, clients):
    alice, bob = paired
    keys = clients[0].watch(label="app")
    assert as_printed(next(keys)) == bob.get("--label", "app")["key"]
    alice.kill()
    alice.start()
    latest = clients[1].rotate()
    assert any(key.id == latest for key in keys)
    alice.cli("peer", "remove", "bob")
    with pytest.raises(treekey.UnknownPeerError):
        list(keys)


@pytest.mark.parametrize("victim", [0, 1], ids=["own daemon", "peer"])
def test_watch_tells_of_an_expiry_and_of_the_next_key(alice, bob, victim):
    pair(alice, bob, 'rotate = "1s"')
    keys = treekey.Client(alice.socket).watch()
    assert next(keys)
    (alice, bob)[victim].kill()
    assert None in keys
    (alice, bob)[victim].start()
    key = next(keys)
    assert as_printed(key) == bob.out("get", "--id", key.id)


def test_watch_can_repeat_the_state(alice, bob):
    alice.add_peer(bob)
    bob.add_peer(alice)
    states = treekey.Client(alice.start().socket).watch(repeat=0.05)
    assert (next(states), next(states)) == (None, None)
    bob.start()
    key = next(each for each in states if each)
    assert next(states) == key


def test_a_denial_ends_a_watch(guarded):
    alice, _ = guarded
    alice.grant('users = ["nobody"]')
    keys = treekey.Client(alice.socket).watch()
    with alice.acting_as("nobody"):
        assert next(keys)
    alice.grant('users = ["bin"]')
    with pytest.raises(treekey.DeniedError, match="no rule grants"):
        next(keys)


def test_the_child_of_a_fork_gets_a_connection_of_its_own(clients):
    client = clients[0]
    expected = {label: client.get(label=label) for label in ("parent", "child")}

    def steady(label):
        return all(client.get(label=label) == expected[label] for _ in range(300))

    if (child := os.fork()) == 0:
        try:
            os._exit(0 if steady("child") else 1)
        finally:
            os._exit(1)
    assert steady("parent") and os.waitpid(child, 0)[1] == 0
