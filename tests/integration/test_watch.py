"""treekey watch."""

import json
import os
import signal
import stat
import sys
from pathlib import Path

import pytest
from hosts import PATIENCE, eventually, full_pipe, need_root, pair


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
    report = "import os, sys; print(os.environ['TREEKEY_KEY_ID'], input(), sys.argv[1])"
    watcher = alice.spawn("watch", "--", sys.executable, "-c", report, "$HOME;*")
    for step in (alice.get, lambda: rotate(alice)):
        key = step()
        assert watcher.stdout.readline().split() == [key["id"], key["key"], "$HOME;*"]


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


@pytest.mark.parametrize("target", ["fifo", "link", "folder", "stdout"])
def test_only_a_regular_file_is_replaced(paired, tmp_path, target):
    os.mkfifo(tmp_path / "fifo")
    (tmp_path / "link").symlink_to("fifo")
    (tmp_path / "folder").mkdir()
    (tmp_path / "stdout").symlink_to("/proc/self/fd/1")
    before = (tmp_path / target).lstat()
    with (tmp_path / "printed").open("w") as printed:
        watcher = paired[0].spawn("watch", "--out", tmp_path / target, stdout=printed)
    assert watcher.wait(PATIENCE) == 2 and "leave out --out" in watcher.stderr.read()
    assert (tmp_path / target).lstat().st_ino == before.st_ino


def test_a_device_that_appears_later_is_not_replaced_either(paired, tmp_path):
    need_root()
    file = tmp_path / "key"
    watcher = paired[0].spawn("watch", "--out", file)
    eventually(file.exists)
    file.unlink()
    os.mknod(file, stat.S_IFCHR | 0o666, os.makedev(1, 3))
    rotate(paired[0])
    assert watcher.wait(PATIENCE) == 2 and file.is_char_device()


@pytest.mark.parametrize("group", ["nogroup", "65534"])
def test_the_file_keeps_its_group_through_a_rotation(paired, tmp_path, group):
    need_root()
    file = tmp_path / "key"
    paired[0].spawn("watch", "--out", file, "--group", group)
    key = rotate(paired[0])["key"]
    eventually(lambda: content(file) == key + "\n")
    assert (file.group(), file.stat().st_mode & 0o777) == ("nogroup", 0o640)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--out", "key", "--group", "absent"], 'no group "absent"'),
        (["--group", "0"], "--out"),
        (["--on-expiry"], "give one after --"),
        (["--command-timeout", "0", "--", "true"], "above 0"),
    ],
)
def test_an_option_that_cannot_work_is_refused(alice, arguments, cause):
    assert cause in alice.cli("watch", *arguments, status=2).stderr


def test_a_failed_command_runs_again_ever_more_rarely_until_it_succeeds(paired, tmp_path):
    alice, _ = paired
    script = f"cat; echo >>{tmp_path}/runs; [ $(wc -l <{tmp_path}/runs) -ge 3 ] || exit 3"
    watcher = alice.spawn("watch", "--", "sh", "-c", script)
    assert [watcher.stdout.readline().strip() for _ in range(3)] == 3 * [alice.get()["key"]]
    for pause in "1s", "2s":
        assert f"status 3; running it again in {pause}" in watcher.stderr.readline()
    assert rotate(alice)["key"] == watcher.stdout.readline().strip()


def test_a_command_that_hangs_is_reported(paired):
    watcher = paired[0].spawn("watch", "--", "sh", "-c", "echo; exec sleep 600")
    watcher.stdout.readline()
    rotate(paired[0])
    assert "still running" in watcher.stderr.readline()
    watcher.terminate()
    assert watcher.communicate(timeout=PATIENCE)[0] == ""


def test_a_timeout_ends_the_command_and_what_it_started(paired):
    script = "trap '' TERM; sleep 600 & echo $!; wait"
    watcher = paired[0].spawn("watch", "--command-timeout", "300ms", "--", "sh", "-c", script)
    started = Path(f"/proc/{int(watcher.stdout.readline())}/cmdline")
    assert "was stopped at --command-timeout" in watcher.stderr.readline()
    watcher.terminate()
    eventually(lambda: not content(started), "the grandchild to end")


def test_on_expiry_the_command_hears_of_every_time_without_a_key(alice, bob):
    alice.add_peer(bob, 'rotate = "2s"')
    bob.add_peer(alice, dial=False)
    report = 'echo "$TREEKEY_EVENT,$TREEKEY_KEY_ID,$(wc -c)"'
    watcher = alice.start().spawn("watch", "--on-expiry", "--", "sh", "-c", report)
    events = (line.strip().split(",") for line in watcher.stdout)
    assert next(events) == ["expired", "", "0"]
    for end in bob.kill, lambda: alice.cli("peer", "remove", "bob"):
        bob.start()
        last = next(events)
        assert last[::2] == ["key", "45"]
        end()
        while (event := next(events))[0] == "key":
            last = event
        assert event == ["expired", last[1], "0"]
    assert watcher.wait(PATIENCE) == 5


def test_a_full_pipe_gets_the_newest_key_later_and_does_not_delay_a_stop(paired):
    alice, _ = paired
    with full_pipe() as (stuck, _), full_pipe() as (slow, read_all):
        first, _ = (alice.spawn("watch", stdout=each, stderr=each) for each in (stuck, slow))
        last = [rotate(alice) for _ in range(3)][-1]
        eventually(lambda: last["key"] in read_all(), "the newest key")
        eventually(lambda: catches(first, signal.SIGTERM), "the handler")
        first.terminate()
        assert first.wait(PATIENCE) == 0


def catches(process, number):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.split("SigCgt:")[1].split()[0], 16) >> (number - 1) & 1


def test_it_ends_when_its_reader_has_gone_but_not_when_its_log_has(paired, tmp_path):
    alice, _ = paired
    printing, writing = alice.spawn("watch"), alice.spawn("watch", "--out", tmp_path / "key")
    printing.stdout.readline()
    old = eventually(lambda: content(tmp_path / "key"))
    printing.stdout.close()
    writing.stderr.close()
    alice.kill()
    assert "waiting for it" in printing.stderr.readline()
    alice.start()
    assert printing.wait(PATIENCE) == -signal.SIGPIPE
    eventually(lambda: content(tmp_path / "key") != old)
    assert writing.poll() is None
