"""`treekey claim --exec` spends keys only if the command succeeds."""

import json
import os
import select
import signal
import subprocess
import sys

import pytest
from hosts import BIN, PATIENCE, ROOT, environment, eventually
from machines import code_blocks, section

GUIDE = "docs/guides/encrypting-files.md"


def next_line(client):
    assert select.select([client.stdout], [], [], PATIENCE)[0], "the command printed nothing"
    return client.stdout.readline()


def start_command(bob, made, script, **options):
    """The script must print a line once it has set itself up."""
    client = bob.spawn("claim", "alice", *made, "--exec", "sh", "-c", script, **options)
    assert next_line(client)
    return client


def test_a_command_that_succeeds_gets_the_keys_in_order_and_spends_them(paired):
    alice, bob = paired
    made = alice.new("--count", 3, "--label", "files")
    ids = "\n".join(made)
    result = bob.cli("claim", "alice", "-", "--label", "files", "--exec", "cat", input=ids)
    assert (result.stdout.split(), result.stderr) == (list(made.values()), "")
    for spent in made:
        bob.cli("claim", "alice", spent, "--label", "files", status=5)


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        (["sh", "-c", "cat >/dev/null; exit 5"], 1, '"sh" exited with status 5; the keys are not'),
        (["sh", "-c", "kill -9 $$"], 1, "was ended by signal 9; the keys are not spent"),
        (["no-such-program"], 2, 'cannot run "no-such-program"'),
        ([], 2, "a command must follow"),
    ],
)
def test_a_command_that_fails_spends_nothing(paired, command, status, message):
    alice, bob = paired
    made = alice.new("--count", 2)
    assert message in bob.cli("claim", "alice", *made, "--exec", *command, status=status).stderr
    assert bob.claim("alice", made) == list(made.values())


def test_a_failure_is_noticed_where_sigchld_is_ignored(paired):
    alice, bob = paired
    made = alice.new()
    ignoring = {"preexec_fn": lambda: signal.signal(signal.SIGCHLD, signal.SIG_IGN)}
    bob.cli("claim", "alice", *made, "--exec", "false", status=1, **ignoring)
    assert bob.claim("alice", made) == list(made.values())


def test_everything_after_exec_is_the_command(paired):
    alice, bob = paired
    (key_id,) = alice.new("--label", "--exec")
    words = ["--label", "x", "--", "--exec", "--help"]
    command = ["sh", "-c", 'cat; printf "%s\\n" "$@"', "sh", *words]
    output = bob.out("claim", "alice", key_id, "--json", "--label", "--exec", "--exec", *command)
    first, *rest = output.splitlines()
    assert json.loads(first)["id"] == key_id and rest == words
    assert "only" in bob.cli("get", "--exec", "cat", status=2).stderr
    assert "with a space" in bob.cli("claim", "alice", key_id, "--exec=cat", status=2).stderr


def test_the_command_does_not_run_without_its_keys(paired, tmp_path):
    alice, bob = paired
    made = alice.new("--label", "files")
    bob.cli("claim", "alice", *made, "--exec", "touch", tmp_path / "ran", status=5)
    assert not (tmp_path / "ran").exists()


def test_the_keys_may_be_more_than_a_pipe_holds_and_need_not_be_read(paired):
    alice, bob = paired
    made = alice.new("--count", 100, "--bits", 8192)
    assert bob.cli(
        "claim", "alice", *made, "--exec", "sh", "-c", "cat; false", status=1
    ).stdout == ("".join(key + "\n" for key in made.values()))
    bob.cli("claim", "alice", *made, "--exec", "true")
    bob.cli("claim", "alice", list(made)[-1], status=5)


@pytest.mark.parametrize(("exit_status", "spent"), [(1, False), (0, True)])
def test_a_signal_goes_to_the_command_whose_exit_status_still_decides(paired, exit_status, spent):
    alice, bob = paired
    made = alice.new()
    script = f"trap 'exit {exit_status}' TERM; echo ready; while :; do sleep 0.05; done"
    client = start_command(bob, made, script)
    client.terminate()
    assert client.wait(PATIENCE) == -signal.SIGTERM
    bob.cli("claim", "alice", *made, status=5 if spent else 0)


def test_a_second_signal_reaches_the_command_too(paired):
    alice, bob = paired
    made = alice.new()
    client = start_command(
        bob, made, "trap 'echo usr1' USR1; echo ready; while sleep 0.05; do :; done"
    )
    client.send_signal(signal.SIGUSR1)
    assert next_line(client) == "usr1\n"
    client.terminate()
    assert client.wait(PATIENCE) == -signal.SIGUSR1
    assert bob.claim("alice", made) == list(made.values())


def test_a_kill_gives_the_keys_back_once_the_command_has_ended(paired):
    alice, bob = paired
    made = alice.new()
    closing = "import os, time; os.closerange(3, 256); print(flush=True); time.sleep(60)"  # as ssh
    client = start_command(
        bob, made, f"exec {sys.executable} -c '{closing}'", start_new_session=True
    )
    client.kill()
    client.wait(PATIENCE)
    bob.cli("rotate", "--timeout", PATIENCE)  # time for a release that must not come
    bob.cli("claim", "alice", *made, status=5)
    os.killpg(client.pid, signal.SIGKILL)
    bob.wait_for(unclaimed=1)
    assert bob.claim("alice", made) == list(made.values())


@pytest.mark.parametrize("daemon_returns", [True, False])
def test_the_message_is_true_when_the_daemon_dies_meanwhile(paired, tmp_path, daemon_returns):
    alice, bob = paired
    made = alice.new()
    script = f"echo ready; until [ -e {tmp_path}/go ]; do sleep 0.05; done; false"
    client = bob.spawn("claim", "alice", *made, "--timeout", 2, "--exec", "sh", "-c", script)
    assert next_line(client)
    bob.kill()
    if daemon_returns:
        bob.start()
    (tmp_path / "go").touch()
    assert client.wait(PATIENCE) == 1
    assert ("can be claimed again" if daemon_returns else "keys are lost") in client.stderr.read()
    if not daemon_returns:
        bob.start()
    bob.cli("claim", "alice", *made, status=0 if daemon_returns else 5)


@pytest.mark.parametrize("sending", ["sh", "python"])
@pytest.mark.parametrize("receiving", ["sh", "python"])
def test_the_guide_delivers_a_file_after_a_damaged_copy(paired, tmp_path, sending, receiving):
    def follow(host, language, step):
        heading = {"sh": "In a shell", "python": "In Python"}[language]
        program = ["sh"] if language == "sh" else [sys.executable]
        variables = environment(
            PATH=f"{BIN}:/usr/bin",
            PYTHONPATH=ROOT / "client/python",
            TREEKEY_SOCKET=host.socket,
            GNUPGHOME=tmp_path / "gnupg",
        )
        command = [*program, "-c", code_blocks(section(GUIDE, heading), language)[step]]
        return subprocess.run(command, cwd=tmp_path, env=variables, timeout=PATIENCE).returncode

    alice, bob = paired
    (tmp_path / "gnupg").mkdir(0o700)
    plain, encrypted = tmp_path / "report.pdf", tmp_path / "report.pdf.gpg"
    content = os.urandom(100_000)
    plain.write_bytes(content)
    assert follow(alice, sending, 0) == 0
    plain.unlink()
    whole = encrypted.read_bytes()
    assert content[:32] not in whole

    encrypted.write_bytes(whole[:50_000] + bytes([whole[50_000] ^ 1]) + whole[50_001:])
    assert follow(bob, receiving, 1) != 0 and bob.status()["unclaimed"] == 1
    encrypted.write_bytes(whole)
    assert follow(bob, receiving, 1) == 0 and plain.read_bytes() == content
    eventually(lambda: bob.status()["unclaimed"] == 0)
    assert not list((tmp_path / "gnupg").glob("S.*")), "gpg has left an agent running"
