"""The bare protocol between two real processes on loopback, and its eavesdropper."""

import contextlib
import socket
import subprocess

import pytest
from lab_program import DEADLINE, command, error, result, run


@contextlib.contextmanager
def listener(options, *paths):
    line = command(f"listen 127.0.0.1:0 {options}", *paths)
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as side:
        try:
            yield side, int(side.stderr.readline().rsplit(":", 1)[1])
        finally:
            side.kill()


def record(options, folder):
    """Returns the secret, once both sides have printed it and saved the same transcript."""
    with listener(f"{options} --record", folder / "follower") as (follower, port):
        out, err = run(f"connect 127.0.0.1:{port} {options} --record", folder / "leader")
        their_out, their_err = follower.communicate(timeout=DEADLINE)
    assert follower.returncode == 0
    assert out == their_out
    assert "not secret" in err and "not secret" in their_err
    assert (folder / "leader").read_bytes() == (folder / "follower").read_bytes()
    return out.strip()


@pytest.mark.parametrize("options", ["", "--batch 8", "--rule random-walk"])
def test_the_transcript_alone_gives_the_secret(options, tmp_path):
    # A rare transcript withstands the attacks, so one of four may.
    recovered = 0
    for seed in range(4):
        secret = record(f"--seed {seed} {options}", tmp_path)
        assert len(secret) == 128
        line = command("eavesdrop", tmp_path / "leader")
        done = subprocess.run(line, capture_output=True, text=True, timeout=DEADLINE)
        assert (done.returncode, done.stdout.strip()) in ((0, secret), (1, ""))
        recovered += done.returncode == 0
    assert recovered >= 3


@pytest.mark.parametrize("options", ["", "--batch 64", "--rule random-walk --l 16 --n 200"])
def test_one_guess_of_the_bayes_listener_gives_the_secret(options, tmp_path):
    secret = record(f"--seed 1 {options}", tmp_path)
    found = result("eavesdrop --attack bayes --machines 1", tmp_path / "leader")
    assert found == {"secret": secret, "attack": "bayes", "machines": 1}


def test_eavesdrop_has_the_bayes_listener_for_what_the_others_miss(tmp_path):
    secret = record("--seed 1 --k 4 --l 12 --n 200", tmp_path)
    found = result("eavesdrop", tmp_path / "leader")
    assert found == {"secret": secret, "attack": "bayes", "machines": 16}


def test_without_a_seed_each_exchange_is_new(tmp_path):
    assert record("", tmp_path) != record("", tmp_path)


def test_eavesdrop_exits_1_when_its_attack_fails(tmp_path):
    record("--seed 1 --l 16", tmp_path)
    line = "eavesdrop --attack simple --machines 1"
    assert "raise --machines" in error(line, tmp_path / "leader", status=1)


def test_eavesdrop_refuses_what_is_no_whole_transcript(tmp_path):
    record("--seed 1", tmp_path)
    whole = (tmp_path / "leader").read_bytes()
    assert "not a transcript" in error("eavesdrop", stdin=b"hello")
    assert "ends before the agreement" in error("eavesdrop", stdin=whole[: len(whole) // 2])


def test_both_sides_name_a_difference_in_settings():
    with listener("--l 9") as (follower, port):
        assert "L=9" in error(f"connect 127.0.0.1:{port}")
        assert "L=8" in follower.communicate(timeout=DEADLINE)[1]
    assert follower.returncode == 2


def test_both_sides_explain_an_empty_secret():
    with listener("--n 5") as (follower, port):
        assert "raise --n" in error(f"connect 127.0.0.1:{port} --n 5", status=1)
        assert "raise --n" in follower.communicate(timeout=DEADLINE)[1]


def test_json_has_the_secret_and_the_steps():
    with listener("--seed 1") as (follower, port):
        found = result(f"connect 127.0.0.1:{port} --seed 1 --batch 32")
        assert follower.communicate(timeout=DEADLINE)[0].strip() == found["secret"]
    assert found["steps"] == 32 * (2 * found["round_trips"] - 3)


def test_a_caller_that_speaks_another_protocol_is_refused():
    with listener("") as (follower, port), socket.create_connection(("127.0.0.1", port)) as caller:
        caller.sendall(b"GET / HTTP/1.1\r\n\r\n")
        assert "malformed message" in follower.communicate(timeout=DEADLINE)[1]
    assert follower.returncode == 1


def test_connect_gives_up_on_an_absent_or_silent_peer():
    with socket.socket() as peer:
        peer.bind(("127.0.0.1", 0))
        line = f"connect 127.0.0.1:{peer.getsockname()[1]} --timeout 100ms"
        assert "cannot connect" in error(line, status=3)
        peer.listen()
        assert "silent for 100ms" in error(line, status=4)
