"""What has gone wrong for the users of other key daemons."""

import errno
import glob
import os
import re
import resource
import signal
import socket
import subprocess
from pathlib import Path

import pytest
import seccomp
from hosts import BIN, PATIENCE, eventually, full_pipe, pair, run, same_key
from namespaces import unshare


def test_both_ends_start_and_rotate_at_the_same_instant(alice, bob):
    alice.add_peer(bob)
    bob.add_peer(alice)
    alice.start(wait=False), bob.start(wait=False)
    seen = {same_key(alice.wait_ready(), bob.wait_ready())["id"]}
    for _ in range(5):
        rotations = [each.spawn("rotate", "--timeout", PATIENCE) for each in (alice, bob)]
        for key_id in [each.communicate()[0].strip() for each in rotations]:
            assert key_id not in seen
            assert alice.get("--id", key_id)["key"] == bob.get("--id", key_id)["key"]
        seen.add(same_key(alice, bob)["id"])


def test_a_name_is_resolved_at_every_dial_and_every_address_is_tried(alice, host, tmp_path):
    bob = host("bob", listen="127.0.0.3")
    hosts, switch = tmp_path / "hosts", tmp_path / "nsswitch.conf"
    hosts.write_text("")
    switch.write_text("hosts: files\n")
    private = f"mount --bind {hosts} /etc/hosts; mount --bind {switch} /etc/nsswitch.conf"
    alice.add_peer(bob, address=f"bob.test:{bob.port}")
    bob.add_peer(alice, dial=False)
    bob.start()
    alice.start(prefix=unshare("--mount", then=private), env={"RESOLV_MULTI": "on"})
    eventually(lambda: "cannot resolve bob.test" in (alice.status()["last_error"] or ""))
    hosts.write_text("127.0.0.1 bob.test\n127.0.0.3 bob.test\n")
    assert same_key(alice, bob)


def test_a_silent_partition_shows_in_status_and_heals(alice, bob, relay):
    path = relay(bob.port)
    alice.add_peer(bob, address=path.address)
    bob.add_peer(alice, dial=False)
    before = same_key(bob.start(), alice.start())
    path.partition()
    assert bob.wait_for(state="waiting")["last_error"] == "the peer has been silent for 10s"
    assert alice.wait_for(state="connecting")["key_age_ms"] > 9000
    path.heal()
    assert same_key(alice, bob)["id"] != before["id"]


def test_a_lost_key_is_an_error_and_never_a_stand_in(alice, bob):
    pair(alice, bob, 'rotate = "1s"')
    bob.kill()
    alice.wait_for(key_id=None)
    refusal = alice.cli("get", "--timeout", "0.1", status=4)
    assert refusal.stdout == "" and "no key from bob" in refusal.stderr


def answers(address, port):
    try:
        socket.create_connection((address, port), PATIENCE).close()
    except ConnectionRefusedError:
        return False
    return True


@pytest.mark.parametrize(
    ("listen", "served"),
    [
        ("[::]", {"127.0.0.1", "127.0.0.2", "::1"}),
        ("0.0.0.0", {"127.0.0.1", "127.0.0.2"}),
        ("127.0.0.1", {"127.0.0.1"}),
        ("[::1]", {"::1"}),
    ],
)
def test_a_bind_is_as_wide_as_asked(host, listen, served):
    port = host("alice", listen=listen).start().port
    assert {each for each in ("127.0.0.1", "127.0.0.2", "::1") if answers(each, port)} == served


def test_the_wildcard_falls_back_to_ipv4(host):
    def remove_ipv6():
        rules = seccomp.SyscallFilter(seccomp.ALLOW)
        ipv6 = seccomp.Arg(0, seccomp.EQ, socket.AF_INET6)
        rules.add_rule(seccomp.ERRNO(errno.EAFNOSUPPORT), "socket", ipv6)
        rules.load()

    alice = host("alice", listen="[::]").start(preexec_fn=remove_ipv6)
    assert answers("127.0.0.1", alice.port) and not answers("::1", alice.port)


@pytest.mark.parametrize(("clock", "expired"), [("--boottime", True), ("--monotonic", False)])
def test_lifetimes_count_boot_time_which_includes_suspend(paired, clock, expired):
    alice, bob = paired
    key_id = alice.get()["id"]
    alice.stop(), bob.stop()
    alice.start(prefix=unshare("--time", clock, "3600", then="true"))
    alice.cli("get", "--id", key_id, status=5 if expired else 0)


@pytest.mark.unsanitized
def test_a_step_of_the_wall_clock_changes_nothing(alice, bob, tmp_path):
    clock = tmp_path / "clock"
    clock.write_text("+0")
    (library,) = glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1")
    faked = {"FAKETIME_TIMESTAMP_FILE": clock, "FAKETIME_NO_CACHE": 1, "DONT_FAKE_MONOTONIC": 1}
    alice.add_peer(bob)
    bob.add_peer(alice)
    same_key(alice.start(env={"LD_PRELOAD": library} | faked), bob.start())
    for year in (2099, 1975):
        before = alice.get()
        clock.with_name("next").write_text(f"@{year}-06-01 00:00:00")
        clock.with_name("next").replace(clock)
        assert alice.get() == before
        assert alice.out("rotate", "--timeout", PATIENCE) == same_key(alice, bob)["id"]
        assert f"\n{year}-" in alice.log


def test_a_failed_set_up_leaves_nothing_that_blocks_the_retry(tmp_path):
    def allow_small_files_only():  # the identity fits, and the configuration does not
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (200, 200))

    config = tmp_path / "treekeyd.toml"
    run("treekey", "init", "-c", config, status=1, preexec_fn=allow_small_files_only)
    assert list(tmp_path.iterdir()) == []
    run("treekey", "init", "-c", config)
    identity = (tmp_path / "identity.key").read_bytes()
    config.unlink()  # as if init had been killed between its two files
    run("treekey", "init", "-c", config)
    run("treekeyd", "--check", "-c", config)
    assert (tmp_path / "identity.key").read_bytes() == identity


@pytest.mark.unsanitized
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_as_pid_1_it_stops_on_a_signal(alice, number):
    parent = alice.start(prefix=unshare("--pid", "--fork", "--kill-child")).process
    daemon = int(Path(f"/proc/{parent.pid}/task/{parent.pid}/children").read_text())
    assert f"NSpid:\t{daemon}\t1\n" in Path(f"/proc/{daemon}/status").read_text()
    os.kill(daemon, number)
    assert parent.wait(PATIENCE) == 0
    assert alice.log.endswith("stopped\n") and not alice.socket.exists()


def test_a_dead_peer_costs_a_line_and_not_a_line_for_each_try(alice, bob, relay):
    path = relay(bob.port)
    alice.add_peer(bob, address=path.address)
    alice.start()
    eventually(lambda: path.connections >= 6)
    assert 1 <= alice.log.count("bob:") <= 3


def test_a_full_pipe_on_standard_error_costs_lines_and_not_keys(alice, bob):
    alice.add_peer(bob)
    bob.add_peer(alice, dial=False)
    with full_pipe() as (writer, read_all):
        command = [BIN / "treekeyd", "--config", alice.config, "--log-level", "debug"]
        alice.process = subprocess.Popen(command, stderr=writer)
        eventually(alice.socket.exists)
        eventually(lambda: alice.cli("status", status=None).returncode == 0)
        assert same_key(alice, bob.start())
        assert read_all() == ""
        key_id = alice.out("rotate", "--timeout", PATIENCE)
        notice, line = read_all().splitlines()
    assert int(re.search(r"(\d+) log lines were dropped", notice)[1]) >= 3 and key_id in line
