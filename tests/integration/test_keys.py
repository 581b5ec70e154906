"""Rotation, one-time keys and reloads, through the real programs."""

import base64
import hashlib
import json
import signal
import socket
import subprocess
import uuid

import pytest
from hosts import PATIENCE, eventually, pair, run, same_key, stop_amid_sighups
from messages import control


@pytest.mark.parametrize("asker", [0, 1], ids=["dialler", "listener"])
def test_rotate_replaces_the_key_over_a_fresh_connection(alice, bob, relay, asker):
    path = relay(bob.port)
    alice.add_peer(bob, address=path.address)
    bob.add_peer(alice, dial=False)
    old = same_key(bob.start(), alice.start())
    new_id = (alice, bob)[asker].out("rotate", "--timeout", PATIENCE)
    assert same_key(alice, bob)["id"] == new_id != old["id"]
    assert path.connections >= 2
    assert alice.get("--id", old["id"])["key"] == bob.get("--id", old["id"])["key"] == old["key"]


@pytest.mark.parametrize("impatient", [0, 1], ids=["leader", "follower"])
def test_the_shorter_rotate_applies(by_role, impatient):
    one, other = by_role[impatient], by_role[1 - impatient]
    one.add_peer(other, 'rotate = "1s"')
    other.add_peer(one, 'rotate = "1h"', dial=False)
    one.start(), other.start()
    seen = {}

    def rotated_twice():
        key = other.get()
        seen[key["id"]] = key["key"]
        return len(seen) >= 3

    eventually(rotated_twice)
    assert {each: one.get("--id", each)["key"] for each in seen} == seen


def test_a_key_that_is_not_replaced_expires_and_then_goes(alice, bob):
    pair(alice, bob, 'rotate = "1s"', 'keep = "6s"')
    key = alice.get()
    bob.kill()
    alice.wait_for(key_id=None)
    assert alice.get("--id", key["id"]) == key
    eventually(lambda: alice.cli("get", "--id", key["id"], status=None).returncode == 5)


@pytest.mark.parametrize("maker", [0, 1], ids=["leader", "follower"])
def test_one_time_keys_are_claimed_once_in_the_order_asked(by_role, maker):
    pair(*by_role)
    maker, taker = by_role[maker], by_role[1 - maker]
    made = maker.new("--count", 1200, "--label", "mail", "--bits", 128)
    assert len(set(made.values())) == 1200 == taker.status()["unclaimed"]
    assert {len(base64.b64decode(key)) for key in made.values()} == {16}
    ids = sorted(made)
    assert taker.claim(maker.name, ids, "--label", "mail") == [made[each] for each in ids]
    taker.cli("claim", maker.name, ids[0], "--label", "mail", status=5)
    assert taker.status()["unclaimed"] == 0


def test_a_refused_claim_uses_nothing_up(paired):
    alice, bob = paired
    first, second = (
        json.loads(line) for line in alice.out("new", "--count", 2, "--json").splitlines()
    )
    for host, arguments, status, cause in [
        (bob, ["claim", "alice", first["id"], uuid.uuid4()], 5, "no one-time key"),
        (bob, ["claim", "alice", first["id"], "--label", "other"], 5, "under the label"),
        (bob, ["claim", "alice", first["id"], first["id"]], 2, "named twice"),
        (bob, ["claim", "alice", bob.get()["id"]], 5, "no one-time key"),
        (bob, ["claim", "alice", "-"], 2, "no key IDs"),
        (bob, ["get", "--id", first["id"]], 5, "claim"),
        (alice, ["claim", "bob", first["id"]], 5, "no one-time key"),
    ]:
        result = host.cli(*arguments, status=status)
        assert cause in result.stderr and result.stdout == ""
    claimed = bob.out("claim", "alice", second["id"], first["id"], "--json").splitlines()
    assert [json.loads(line) | {"peer": "bob"} for line in claimed] == [second, first]


def test_a_claim_that_timed_out_uses_nothing_up(paired, host):
    alice, bob = paired
    made = alice.new()
    bob.process.send_signal(signal.SIGSTOP)
    bob.cli("claim", "alice", *made, "--timeout", "0.1", status=3)
    add = ["peer", "add", "carol", host("carol").public_key, "--timeout", "0.1"]
    assert "did not reload" in bob.cli(*add, status=3).stderr
    bob.process.send_signal(signal.SIGCONT)
    assert bob.claim("alice", made) == list(made.values())


def test_a_claim_that_cannot_be_printed_uses_nothing_up(paired):
    alice, bob = paired
    made = alice.new("--count", 3)
    with open("/dev/full", "w") as full:
        assert bob.spawn("claim", "alice", *made, stdout=full).wait(PATIENCE) == 1
    assert bob.claim("alice", made) == list(made.values())


def test_a_claim_that_spans_frames_starts_over_when_the_daemon_goes_away(alice):
    alice.socket.parent.mkdir()
    ids = [uuid.uuid4() for _ in range(40_000)]
    with socket.create_server(str(alice.socket), family=socket.AF_UNIX) as server:
        server.settimeout(PATIENCE)
        client = alice.spawn("claim", "bob", "-", "--timeout", PATIENCE, stdin=subprocess.PIPE)
        with client.stdin:
            client.stdin.write("\n".join(map(str, ids)))
        for _ in range(2):
            with server.accept()[0] as connection:
                size = int.from_bytes(connection.recv(4, socket.MSG_WAITALL), "big")
                frame = connection.recv(size, socket.MSG_WAITALL)
                request = control.Request.FromString(frame)
                assert request.more and request.claim.ids[0] == ids[0].bytes
        with server.accept()[0] as connection:  # this one goes in the middle of the first frame
            connection.recv(4)
        with server.accept()[0] as connection:
            assert ids[0].bytes in connection.recv(100, socket.MSG_WAITALL)


def test_keys_that_are_piped_to_claim_by_mistake_are_not_echoed(paired):
    alice, bob = paired
    printed = alice.out("new")
    assert printed.split()[1] not in bob.cli("claim", "alice", "-", input=printed, status=2).stderr


def test_stored_keys_need_no_link_and_survive_a_kill(paired):
    alice, bob = paired
    current, made = alice.get(), alice.new("--count", 3)
    alice.kill(), bob.kill()
    bob.start()
    assert bob.get("--id", current["id"])["key"] == current["key"]
    assert bob.claim("alice", made) == list(made.values())
    assert "no key from alice" in bob.cli("new", "--timeout", "0.1", status=4).stderr


def test_each_side_fills_a_pool_of_its_own_that_outlives_a_rotation(alice, bob):
    alice.add_peer(bob, "pool = 20")
    bob.add_peer(alice, "pool = 5", dial=False)
    bob.start(), alice.start()
    alice.wait_for(pool=20), bob.wait_for(pool=5)
    alice.cli("rotate", "--timeout", PATIENCE)
    assert alice.status()["agreements"] == 1 + 20 + 5 + 1
    made = bob.new("--count", 7)
    assert alice.claim("bob", made) == list(made.values())
    bob.wait_for(pool=5)


def test_a_peer_that_lost_its_store_gets_a_new_key_and_pool(alice, bob):
    old = pair(alice, bob, "pool = 4")
    alice.wait_for(pool=4)
    bob.kill()
    (bob.folder / "run/keys.db").unlink()
    assert same_key(alice, bob.start())["id"] != old["id"]
    made = alice.new("--count", 4)
    assert bob.claim("alice", made) == list(made.values())


@pytest.mark.parametrize("by_signal", [False, True], ids=["reload", "SIGHUP"])
def test_a_reload_leaves_untouched_peers_their_links(paired, host, by_signal):
    alice, bob = paired
    before = alice.status()
    carol = host("carol")
    carol.add_peer(alice, dial=False)
    alice.configure(
        "[peers.carol]", f'public_key = "{carol.public_key}"', f'address = "{carol.address}"'
    )
    alice.process.send_signal(signal.SIGHUP) if by_signal else alice.cli("reload")
    eventually(lambda: "reloaded" in alice.log)
    same_key(alice, carol.start())
    after = alice.status("bob")
    assert (after["key_id"], after["agreements"]) == (before["key_id"], before["agreements"])


def test_sighups_during_a_stop_leave_the_exit_clean(paired):
    alice, _ = paired
    assert stop_amid_sighups(alice.process) == 0


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("identity =", "identity", "not valid TOML"),
        ("# keep =", "kep =", "did you mean"),
        ("127.0.0.1", "127.0.0.2", "takes a restart"),
    ],
)
def test_a_broken_file_changes_nothing(paired, old, new, cause):
    alice, bob = paired
    key = alice.get()
    alice.config.write_text(alice.config.read_text().replace(old, new))
    alice.peer_file("bob").unlink()
    client = ["--socket", alice.socket]
    assert cause in run("treekey", "reload", *client, status=2).stderr
    alice.process.send_signal(signal.SIGHUP)
    eventually(lambda: alice.log.count("keeping the running configuration") == 2)
    assert run("treekey", "get", "bob", *client).stdout.strip() == key["key"]


@pytest.mark.parametrize("change", ["psk", "require_post_quantum", "public_key", "removal"])
@pytest.mark.parametrize("restart", [False, True])
def test_changing_who_a_peer_is_wipes_its_keys(alice, bob, host, change, restart):
    key = pair(alice, bob, psk=run("treekey", "genpsk").stdout)
    made = bob.new()
    bob.stop()
    entry = alice.peer_file("bob")
    original = entry.read_text()

    def apply():
        alice.stop() or alice.start() if restart else alice.cli("reload")

    if change == "psk":
        entry.with_suffix(".psk").write_text(run("treekey", "genpsk").stdout)
    elif change == "require_post_quantum":
        entry.write_text(original + "require_post_quantum = true\n")
    elif change == "public_key":
        entry.write_text(original.replace(bob.public_key, host("carol").public_key))
    else:
        entry.unlink()
    apply()
    entry.write_text(original)
    apply()
    alice.cli("get", "--id", key["id"], status=5)
    alice.cli("claim", "bob", *made, status=5)


def test_a_new_machine_on_both_sides_keeps_the_stored_keys(paired):
    alice, bob = paired
    old = alice.get()
    for each in paired:
        each.configure("[machine]", "n = 100")
        each.cli("reload")
    eventually(lambda: same_key(alice, bob)["id"] != old["id"])
    assert bob.get("--id", old["id"])["key"] == old["key"]


def test_a_fingerprint_tells_apart_keys_that_have_one_id(paired):
    alice, bob = paired
    key = alice.get("--label", "backup")
    hashed = b"treekey fingerprint" + base64.b64decode(key["key"])
    fingerprint = hashlib.sha256(hashed).hexdigest()[:16]
    assert bob.out("get", "--fingerprint", "--label", "backup") == fingerprint
    other = bob.get("--fingerprint", "--label", "Backup")
    assert other["id"] == key["id"] and other["fingerprint"] != fingerprint
    assert bob.out("get", "--fingerprint", "--label", "backup", "--bits", 128) != fingerprint
    bob.cli("rotate", "--timeout", PATIENCE)
    shown = bob.get("--fingerprint", "--label", "backup", "--id", key["id"])
    assert shown == {"peer": "alice", "id": key["id"], "bits": 256, "fingerprint": fingerprint}
    assert "leave out --format" in bob.cli("get", "--fingerprint", "--format=raw", status=2).stderr
