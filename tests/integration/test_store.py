"""The key store and the process, as seen from outside."""

import base64
import contextlib
import os
import resource
import subprocess
from pathlib import Path

import model_math
import pytest
from hosts import PATIENCE, eventually, pair, run, same_key, stored_roots
from messages import Control
from namespaces import unshare


def files_of(host):
    return b"".join(file.read_bytes() for file in host.socket.parent.glob("keys.db*"))


def test_no_byte_of_a_claimed_key_stays_in_either_store(paired, tmp_path):
    alice, bob = paired
    made = alice.new("--count", 300)
    roots = stored_roots(bob, tmp_path)
    for key_id, key in made.items():
        assert model_math.key(roots[key_id], b"", 256) == base64.b64decode(key)
    claimed, unclaimed = list(made)[::2], list(made)[1::2]
    bob.claim("alice", claimed)
    files = files_of(alice) + files_of(bob)
    for key_id in claimed:
        for secret in (roots[key_id], base64.b64decode(made[key_id])):
            assert not any(secret[i : i + 8] in files for i in range(0, 32, 8))
    assert all(roots[key_id] in files_of(bob) for key_id in unclaimed)
    assert not any(roots[key_id] in files_of(alice) for key_id in unclaimed)


def test_no_byte_of_a_removed_peers_keys_stays(paired, tmp_path):
    alice, bob = paired
    bob.new("--count", 20)
    roots = stored_roots(alice, tmp_path).values()
    alice.cli("peer", "remove", "bob")
    assert len(roots) == 21 and not any(root in files_of(alice) for root in roots)


@pytest.mark.parametrize(
    ("offset", "damage", "cause"),
    [(0, b"not a database!!", "not a database"), (60, b"\0\0\0\x03", "newer treekey")]
    + [(8192, b"\xff" * 8192, "damaged|malformed")],
    ids=["header", "version", "pages"],
)
def test_a_damaged_or_newer_store_is_reported_and_left_alone(paired, offset, damage, cause):
    alice, _ = paired
    alice.stop()
    store = alice.folder / "run/keys.db"
    with store.open("r+b") as file:
        file.seek(offset)
        file.write(damage)
    before = store.read_bytes()
    message = run("treekeyd", "-c", alice.config, status=1).stderr
    assert str(store) in message and "move it away" in message
    assert any(word in message for word in cause.split("|"))
    assert store.read_bytes() == before


def test_a_damaged_boot_id_is_not_taken_for_a_reboot(paired):
    alice, _ = paired
    alice.stop()
    store = alice.folder / "run/keys.db"
    boot_id = Path("/proc/sys/kernel/random/boot_id").read_bytes().strip()
    damaged = store.read_bytes().replace(boot_id, b"x" + boot_id[1:], 1)
    store.write_bytes(damaged)
    assert "damaged" in run("treekeyd", "-c", alice.config, status=1).stderr
    assert store.read_bytes() == damaged


def tear(host):
    store = host.folder / "run/keys.db"
    store.write_bytes(bytes(4096) + store.read_bytes()[4096:-100])
    return store


def test_a_store_that_a_power_cut_has_torn_is_replaced_after_the_reboot(paired, tmp_path):
    alice, bob = paired
    roots = stored_roots(alice, tmp_path).values()
    alice.kill()
    tear(alice)
    (tmp_path / "boot_id").write_text("00000000-0000-4000-8000-000000000000\n")
    reboot = f"mount --bind {tmp_path}/boot_id /proc/sys/kernel/random/boot_id"
    alice.start(prefix=unshare("--mount", then=reboot))
    assert "ended with a reboot" in alice.log and same_key(alice, bob)
    assert not any(root in files_of(alice) for root in roots)


def test_a_torn_store_of_the_release_is_judged_by_its_time(paired):
    alice, bob = paired
    alice.kill()
    (alice.folder / "run/lock").write_bytes(b"")
    store = tear(alice)
    assert "move it away" in run("treekeyd", "-c", alice.config, status=1).stderr
    os.utime(store, (1, 1))
    assert same_key(alice.start(), bob)


@contextlib.contextmanager
def on_a_small_tmpfs(host):
    """Starts the daemon there, and yields the options that reach it."""
    folder = host.socket.parent
    folder.mkdir()
    # The second process keeps a way in, since the daemon's own /proc entry is closed.
    mount = f"mount -t tmpfs -o size=400k tmpfs {folder}; exec 3<&0; cat <&3 & echo $!"
    host.start(prefix=unshare("--mount", then=mount), stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    with host.process.stdin:
        yield ["--socket", f"/proc/{int(host.process.stdout.readline())}/root{host.socket}"]


def test_one_peer_cannot_take_anothers_share_of_the_store(alice, bob, host):
    carol = host("carol")
    for other in alice, carol:
        other.add_peer(bob)
        bob.add_peer(other, dial=False)
    with on_a_small_tmpfs(bob) as inside:
        flood = alice.start().cli("new", "--count", 20000, "--timeout", PATIENCE, status=1)
        assert "is full" in flood.stderr
        with Control(alice) as client:  # it takes some 300 rotations, so no process for each
            eventually(
                lambda: client.call(timeout_ms=2000, rotate={}).HasField("failure"), "no room"
            )
        assert carol.start().get()["key"] == bob.get("carol", *inside)["key"]
        made = carol.new("--count", 16)
        assert "is full" in carol.cli("new", "--timeout", PATIENCE, status=1).stderr
        carol.cli("rotate", "--timeout", PATIENCE)
        assert bob.claim("carol", made, *inside) == list(made.values())


def test_a_full_store_refuses_new_keys_and_keeps_the_old(alice, bob):
    alice.add_peer(bob)
    bob.add_peer(alice, dial=False)
    with on_a_small_tmpfs(bob) as inside:
        result = alice.start().cli("new", "--count", 20000, "--timeout", PATIENCE, status=1)
        assert "is full" in result.stderr and "on a disk" not in bob.log
        made = dict(line.split() for line in result.stdout.splitlines())
        assert len(made) > 100
        alice.cli("rotate", "--timeout", PATIENCE)
        assert bob.claim("alice", made, *inside) == list(made.values())
        again = alice.new()
        assert bob.claim("alice", again, *inside) == list(again.values())


def test_a_store_that_cannot_be_written_loses_no_key_that_was_handed_out(paired):
    alice, bob = paired
    watcher = bob.spawn("watch", "--json")
    watcher.stdout.readline()
    unlimited = resource.RLIM_INFINITY
    resource.prlimit(bob.process.pid, resource.RLIMIT_FSIZE, (200_000, unlimited))
    result = alice.cli("new", "--count", 20000, "--timeout", 3, status=None)
    assert result.returncode != 0
    eventually(lambda: "cannot write the key store" in bob.log)
    resource.prlimit(bob.process.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    made = dict(line.split() for line in result.stdout.splitlines())
    assert made and bob.claim("alice", made) == list(made.values())
    latest = alice.out("rotate", "--timeout", PATIENCE)
    assert any(latest in line for line in watcher.stdout)
    assert bob.status()["agreements"] > len(made)


@pytest.mark.unsanitized
def test_the_daemon_dumps_no_core_and_locks_memory(alice, bob):
    pair(alice, bob)
    assert resource.prlimit(alice.process.pid, resource.RLIMIT_CORE) == (0, 0)
    status = Path(f"/proc/{alice.process.pid}/status").read_text()
    assert int(status.split("VmLck:")[1].split()[0]) >= 1024
