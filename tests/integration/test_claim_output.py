"""`treekey claim` spends the keys that it has written, and no others, however it ends."""

import os
import resource
import select
import signal
import threading
import time
import uuid

import pytest
from control_proxy import ControlProxy
from hosts import PATIENCE, eventually, full_pipe
from messages import Control


def claim_into_a_pipe_that_fills(alice, bob, **options):
    """Returns the keys, and a claim of them that has begun to print more than its pipe holds."""
    made = alice.new("--count", 100, "--bits", 8192)
    client = bob.spawn("claim", "alice", *made, "--timeout", PATIENCE, **options)
    assert select.select([client.stdout], [], [], PATIENCE)[0]
    return made, client


@pytest.mark.parametrize(
    ("default_sigpipe", "status"), [(True, -signal.SIGPIPE), (False, 1)], ids=["SIGPIPE", "EPIPE"]
)
def test_a_closed_pipe_uses_nothing_up(paired, default_sigpipe, status):
    alice, bob = paired
    made = alice.new("--count", 3)
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as closed:
        client = bob.spawn("claim", "alice", *made, stdout=closed, restore_signals=default_sigpipe)
    assert client.wait(PATIENCE) == status
    assert bob.claim("alice", made) == list(made.values())


def test_a_closed_standard_output_uses_nothing_up(paired):
    alice, bob = paired
    made = alice.new()
    result = bob.cli("claim", "alice", *made, status=1, preexec_fn=lambda: os.close(1))
    assert "cannot write to standard output" in result.stderr
    assert bob.claim("alice", made) == list(made.values())


def test_a_key_that_was_partly_written_is_spent_and_the_next_is_not(paired):
    alice, bob = paired
    made = alice.new("--count", 3)
    ids, keys = list(made), list(made.values())
    room = len(keys[0]) + 2

    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))

    file = bob.folder / "keys"
    with file.open("w") as output:
        client = bob.spawn("claim", "alice", *ids, stdout=output, preexec_fn=limit_file_size)
    assert client.wait(PATIENCE) == -signal.SIGXFSZ
    assert file.read_text() == f"{keys[0]}\n{keys[1][0]}"
    for spent in ids[:2]:
        bob.cli("claim", "alice", spent, status=5)
    assert bob.claim("alice", ids[2:]) == keys[2:]


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGPIPE", "SIGUSR1"])
def test_a_signal_at_a_full_pipe_spends_only_the_keys_that_were_written(paired, name):
    alice, bob = paired
    number = signal.Signals[name]
    made, client = claim_into_a_pipe_that_fills(
        alice, bob, preexec_fn=lambda: signal.signal(number, signal.SIG_DFL)
    )
    client.send_signal(number)
    assert client.wait(PATIENCE) == -number
    printed, ids = client.stdout.read().splitlines(), list(made)
    assert printed + bob.claim("alice", ids[len(printed) :]) == list(made.values())
    last_printed = ids[len(printed) - 1]
    bob.cli("claim", "alice", last_printed, status=5)
    assert last_printed.replace("-", "") not in (bob.folder / "run/keys.db").read_bytes().hex()


def test_a_signal_during_the_wait_for_the_daemon_uses_nothing_up(paired):
    alice, bob = paired
    made = alice.new("--count", 3)
    answered, ended = threading.Event(), threading.Event()

    def hold_the_keys(kind, _reply):
        if kind == "claim":
            answered.set()
            ended.wait(PATIENCE)

    with ControlProxy(bob, on_reply=hold_the_keys) as proxy:
        client = bob.spawn("claim", "alice", *made, "--socket", proxy.socket, "--timeout", "1h")
        assert answered.wait(PATIENCE)
        client.terminate()
        assert client.wait(PATIENCE) == -signal.SIGTERM
        ended.set()
    assert bob.claim("alice", made) == list(made.values())


def test_the_release_waits_for_a_daemon_that_is_restarting_despite_more_signals(paired):
    alice, bob = paired
    made, client = claim_into_a_pipe_that_fills(alice, bob)
    bob.kill()
    client.terminate()
    time.sleep(0.5)  # so that the release finds no daemon at first
    client.terminate()
    bob.start()
    assert client.wait(PATIENCE) == -signal.SIGTERM
    printed = client.stdout.read().splitlines()
    assert printed + bob.claim("alice", list(made)[len(printed) :]) == list(made.values())


def test_an_ignored_signal_stays_ignored(paired):
    made, client = claim_into_a_pipe_that_fills(
        *paired, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_IGN)
    )
    client.send_signal(signal.SIGINT)
    assert client.stdout.read().splitlines() == list(made.values())
    assert client.wait(PATIENCE) == 0


def test_a_full_pipe_that_does_not_block_gets_the_keys_once_it_has_room(paired):
    alice, bob = paired
    made = alice.new()
    with full_pipe() as (writer, read_all):
        os.set_blocking(writer.fileno(), False)
        client = bob.spawn("claim", "alice", *made, stdout=writer)
        bob.wait_for(unclaimed=0)
        assert eventually(read_all).split() == list(made.values())
    assert client.wait(PATIENCE) == 0


def test_after_sigkill_no_key_is_given_twice(paired):
    alice, bob = paired
    made, client = claim_into_a_pipe_that_fills(alice, bob)
    client.kill()
    client.wait(PATIENCE)
    bob.cli("claim", "alice", next(iter(made)), status=5)


@pytest.mark.parametrize("count", [450, 1200], ids=["one frame", "several frames"])
@pytest.mark.parametrize("end", ["the client dies", "the daemon stops"])
def test_the_daemon_releases_a_claim_whose_reply_never_fitted_the_socket(paired, count, end):
    alice, bob = paired
    made = alice.new("--count", count, "--bits", 8192)
    ids = [uuid.UUID(key_id).bytes for key_id in made]
    with Control(bob) as client:
        client.request(claim={"ids": ids, "token": bytes(16)})
        bob.wait_for(unclaimed=0)
        if end == "the daemon stops":
            bob.stop()
            bob.start()
    bob.wait_for(unclaimed=count)
    assert bob.claim("alice", made) == list(made.values())
