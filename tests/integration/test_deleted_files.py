"""The daemon's own files are deleted while it runs."""

import shutil
import signal

import pytest
from hosts import PATIENCE, eventually, run, same_key


def while_frozen(host, action):
    """Keeps the daemon from making its files again before the action is complete."""
    host.process.send_signal(signal.SIGSTOP)
    try:
        action()
    finally:
        host.process.send_signal(signal.SIGCONT)


def put_back_a_copy(folder):
    shutil.copy(folder / "keys.db", folder / "copy")
    (folder / "copy").rename(folder / "keys.db")


MISHAPS = {
    "store": lambda folder: (folder / "keys.db").unlink(),
    "journal": lambda folder: (folder / "keys.db-journal").unlink(),
    "replaced": put_back_a_copy,
    "folder": shutil.rmtree,
}


@pytest.mark.parametrize("mishap", MISHAPS)
def test_no_key_is_confirmed_into_a_deleted_store(paired, mishap):
    alice, bob = paired
    folder = alice.socket.parent
    made = bob.new("--count", 20)
    while_frozen(alice, lambda: MISHAPS[mishap](folder))
    made |= bob.new("--count", 20)
    alice.kill()
    assert alice.log.count("made again with every key") == 1
    assert (folder / "keys.db").stat().st_mode & 0o777 == 0o600
    assert not (folder / "keys.db-new").exists()
    assert alice.start().claim("bob", made) == list(made.values())


@pytest.mark.parametrize("end", ["idle and killed", "stopped at once"])
def test_a_daemon_that_writes_nothing_saves_its_keys_too(paired, end):
    alice, bob = paired
    made = bob.new()
    bob.stop()
    (alice.folder / "run/keys.db").unlink()
    if end == "stopped at once":
        alice.stop()
    else:
        eventually(lambda: "made again" in alice.log, "the new store")
        alice.kill()
    assert alice.start().claim("bob", made) == list(made.values())


def test_a_store_that_is_deleted_before_its_first_write(paired):
    alice, bob = paired
    bob.stop()
    alice.stop()
    alice.start()
    (alice.folder / "run/keys.db").unlink()
    same_key(alice, bob.start())
    made = bob.new()
    alice.kill()
    assert alice.start().claim("bob", made) == list(made.values())


def test_the_socket_and_the_lock_come_back(paired):
    alice, bob = paired
    watcher = alice.spawn("watch")
    assert watcher.stdout.readline()
    for _ in range(2):
        (alice.folder / "run/lock").unlink()
        alice.socket.unlink()
        eventually(lambda: alice.cli("status", status=None).returncode == 0, "the socket")
    assert alice.socket.stat().st_mode & 0o777 == 0o660
    assert "another treekeyd" in run("treekeyd", "-c", alice.config, status=1).stderr
    alice.cli("rotate", "--timeout", PATIENCE)
    assert watcher.stdout.readline().strip() == same_key(alice, bob)["key"]


def test_a_daemon_whose_folder_another_has_taken_stops_and_touches_nothing(alice):
    alice.config.write_text('listen = []\nruntime_dir = "run"\n')
    first = alice.start().process
    first.send_signal(signal.SIGSTOP)
    try:
        shutil.rmtree(alice.socket.parent)
        alice.start()
        store = (alice.folder / "run/keys.db").stat()
        first.send_signal(signal.SIGCONT)
        assert first.wait(PATIENCE) == 1
    finally:
        first.kill()
    assert "another treekeyd is running" in alice.log
    assert (alice.folder / "run/keys.db").stat().st_ino == store.st_ino
    alice.cli("status")


def test_a_daemon_that_cannot_make_its_store_again_stops_and_confirms_nothing(paired):
    alice, bob = paired
    folder = alice.socket.parent
    while_frozen(alice, lambda: (shutil.rmtree(folder), folder.touch()))
    assert bob.cli("new", "--timeout", "0.5", status=4).stdout == ""
    status, alice.process = alice.process.wait(PATIENCE), None
    assert status == 1 and "cannot be made again" in alice.log
