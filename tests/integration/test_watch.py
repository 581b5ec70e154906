"""treekey watch."""

import json
import signal
import sys
from pathlib import Path

import pytest
from hosts import PATIENCE, eventually, pair


def rotate(host):
    return host.get("--id", host.out("rotate", "--timeout", PATIENCE))


def content(file):
    try:
        return file.read_text()
    except FileNotFoundError:
        return None


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_each_new_key_reaches_a_pipe_at_once(paired, number):
    alice, bob = paired
    watcher = bob.spawn("watch", "--json")
    assert json.loads(watcher.stdout.readline()) == bob.get()
    key = rotate(alice)
    assert json.loads(watcher.stdout.readline()) == key | {"peer": "alice"}
    watcher.send_signal(number)
    assert watcher.wait(PATIENCE) == 0


@pytest.mark.parametrize(("arguments", "mode"), [([], 0o600), (["--mode", "0640"], 0o640)])
def test_a_file_is_replaced_and_never_rewritten(paired, tmp_path, arguments, mode):
    alice, bob = paired
    file = tmp_path / "out/key"
    file.parent.mkdir()
    use = ["--label", "disk", "--bits", 512]
    alice.spawn("watch", "--out", file, *use, *arguments, umask=0o077)
    old = bob.cli("get", *use).stdout
    assert eventually(lambda: content(file)) == old
    with file.open() as reader:
        new = bob.cli("get", "--id", rotate(bob)["id"], *use).stdout
        eventually(lambda: content(file) == new)
        assert reader.read() == old
    assert file.stat().st_mode & 0o777 == mode and list(file.parent.iterdir()) == [file]


def test_a_command_gets_the_key_on_standard_input_and_no_shell(paired):
    alice, _ = paired
    report = "import os, sys; print(os.environ['TREEKEY_KEY_ID'], input(), sys.argv[1]); exit(3)"
    watcher = alice.spawn("watch", "--", sys.executable, "-c", report, "$HOME;*")
    for step in (alice.get, lambda: rotate(alice)):
        key = step()
        assert watcher.stdout.readline().split() == [key["id"], key["key"], "$HOME;*"]
        assert "3" in watcher.stderr.readline()


def test_a_command_that_does_not_exist_is_named(paired):
    assert "absent" in paired[0].cli("watch", "--", "./absent", status=None).stderr


def test_it_outlives_a_restart_of_the_daemon(paired, tmp_path):
    alice, bob = paired
    file = tmp_path / "key"
    watcher = alice.spawn("watch", "--out", file)
    old = eventually(lambda: content(file))
    alice.kill()
    assert "waiting for it" in watcher.stderr.readline()
    assert content(file) == old
    alice.start()
    eventually(lambda: old != content(file) == bob.cli("get").stdout)


@pytest.mark.parametrize("victim", [0, 1], ids=["own daemon", "peer"])
def test_it_says_when_the_key_expires_and_removes_its_file(alice, bob, tmp_path, victim):
    pair(alice, bob, 'rotate = "2s"')
    file = tmp_path / "key"
    watcher = alice.spawn("watch", "--out", file)
    eventually(file.exists)
    (alice, bob)[victim].kill()
    assert any("expired" in line for line in watcher.stderr)
    assert not file.exists()
    (alice, bob)[victim].start()
    eventually(file.exists)


def test_it_ends_with_its_peer_and_removes_its_file(paired, tmp_path):
    alice, _ = paired
    watcher = alice.spawn("watch", "bob", "--out", tmp_path / "key")
    eventually((tmp_path / "key").exists)
    alice.cli("peer", "remove", "bob")
    assert watcher.wait(PATIENCE) == 5 and not (tmp_path / "key").exists()


def test_a_frozen_watcher_holds_up_nobody_and_then_catches_up(paired):
    alice, _ = paired
    watcher = alice.spawn("watch", "--json")
    watcher.stdout.readline()
    watcher.send_signal(signal.SIGSTOP)
    eventually(lambda: "stopped" in Path(f"/proc/{watcher.pid}/status").read_text())
    last = [rotate(alice) for _ in range(5)][-1]
    watcher.send_signal(signal.SIGCONT)
    assert any(json.loads(watcher.stdout.readline()) == last for _ in range(2))
