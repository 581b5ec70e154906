"""The commands that change a configuration: several at once, at a limit, and on locked files."""

import base64
import contextlib
import fcntl
import json
import os
import random
import signal
import subprocess

import pytest
from hosts import BIN, PATIENCE, Host, environment, eventually, need_root, run
from namespaces import namespace
from users import OWNER, as_user

WAITING = "waiting for another treekey command"
WITHOUT_CAPABILITIES = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"]


def public_keys(count):
    keys = random.Random(count)
    return [base64.b64encode(keys.randbytes(32)).decode() for _ in range(count)]


def listed(host):
    return {each["name"]: each for each in json.loads(host.out("peer", "list", "--json"))["peers"]}


def files_of(host):
    files = [*host.folder.glob("*"), *host.folder.glob("peers.d/*")]
    return {file: file.read_bytes() for file in files if file.is_file()}


def statuses(commands):
    return sorted(command.wait(PATIENCE) for command in commands)


@contextlib.contextmanager
def unfinished_command(host):
    """A `peer set` that has written its file, and waits for a frozen daemon. Yields the process."""
    host.process.send_signal(signal.SIGSTOP)
    try:
        command = host.spawn("peer", "set", "bob", "--pool", 1, "--timeout", PATIENCE)
        eventually(lambda: "pool = 1" in host.peer_file("bob").read_text(), "the first change")
        yield command
    finally:
        host.process.send_signal(signal.SIGCONT)


def test_changes_that_are_made_at_once_are_all_kept(alice):
    keys = public_keys(24)
    for number in range(12):
        alice.configure(f"[peers.p{number}]", f'public_key = "{keys[number]}"')
    changes = [("peer", "set", f"p{n}", "--public-key", keys[12 + n]) for n in range(12)]
    assert statuses([alice.spawn(*change) for change in changes]) == [0] * 12
    assert [listed(alice)[f"p{number}"]["public_key"] for number in range(12)] == keys[12:]
    assert sorted(file.name for file in files_of(alice)) == ["identity.key", "treekeyd.toml"]


def test_of_several_that_add_one_public_key_at_once_only_one_succeeds(alice, bob):
    commands = [alice.spawn("peer", "add", f"p{number}", bob.public_key) for number in range(8)]
    assert statuses(commands) == [0] + [2] * 7
    run("treekeyd", "--check", "-c", alice.config)


def test_commands_wait_their_turn_and_a_removed_peer_stays_removed(paired):
    alice, _ = paired
    with unfinished_command(alice) as first:
        change, removal, init = (
            alice.spawn(*words)
            for words in (["peer", "set", "bob", "--pool", 2], ["peer", "remove", "bob"], ["init"])
        )
        assert all(WAITING in each.stderr.readline() for each in (change, removal, init))
        assert "pool = 1" in alice.peer_file("bob").read_text()
    assert statuses([first, removal]) == [0, 0]
    assert change.wait(PATIENCE) in (0, 5) and init.wait(PATIENCE) == 1
    assert listed(alice) == {} and alice.peer_names() == []


def test_a_killed_command_of_root_does_not_lock_out_the_folders_owner(guarded):
    alice, _ = guarded
    with unfinished_command(alice) as first:
        second = alice.spawn("peer", "remove", "bob", **as_user(OWNER))
        assert WAITING in second.stderr.readline()
        first.kill()
    assert second.wait(PATIENCE) == 0
    assert sorted(file.name for file in files_of(alice)) == ["identity.key", "treekeyd.toml"]


def test_a_user_who_may_only_read_cannot_hold_up_a_command(guarded):
    alice, _ = guarded
    with unfinished_command(alice) as killed:
        killed.kill()
        killed.wait()
    paths = [alice.folder, *alice.folder.rglob("*")]
    with contextlib.ExitStack() as locks:
        with alice.acting_as("nobody"):
            for path in paths:
                for access in os.O_RDONLY, os.O_WRONLY:
                    with contextlib.suppress(OSError):
                        locks.callback(os.close, descriptor := os.open(path, access))
                        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        assert alice.spawn("peer", "remove", "bob").wait(PATIENCE) == 0


def test_the_last_peer_fits_and_one_more_is_refused_before_anything_is_written(alice):
    *keys, last, extra = public_keys(10_001)
    alice.configure(*(f'[peers.p{n}]\npublic_key = "{key}"' for n, key in enumerate(keys)))
    alice.cli("peer", "add", "last", last)
    before = files_of(alice)
    add = ("peer", "add", "extra", extra, "--psk-file", "-")
    assert "10000 peers already" in alice.cli(*add, input=alice.out("genpsk"), status=2).stderr
    assert files_of(alice) == before


def test_a_change_that_the_daemon_could_not_read_is_refused(alice, bob, host):
    alice.add_peer(bob)
    file = alice.peer_file("bob")
    file.write_text(file.read_text().ljust((4 << 20) - 1, "#") + "\n")
    before = files_of(alice)
    assert "larger than the limit" in alice.cli("peer", "set", "bob", "--pool", 1, status=2).stderr
    addresses = [f"--address=192.0.2.{number}" for number in range(50)]
    add = ("peer", "add", "carol", host("carol").public_key, *addresses)
    assert "would not start" in alice.cli(*add, status=2).stderr
    assert files_of(alice) == before


def test_the_hosts_own_key_is_refused_when_only_the_daemon_has_the_identity(alice):
    alice.start()
    (alice.folder / "identity.key").unlink()
    assert "host's own" in alice.cli("peer", "add", "me", alice.public_key, status=2).stderr


def test_a_psk_that_the_daemons_user_could_not_read_is_refused(guarded, host):
    alice, _ = guarded
    (alice.folder / "peers.d").chmod(0o775)
    before = files_of(alice)
    add = ("peer", "add", "carol", host("carol").public_key)
    psk = {"input": alice.out("genpsk"), "status": 2}
    assert "use sudo" in alice.cli(*add, "--psk-file", "-", **psk, **as_user("nobody")).stderr
    assert files_of(alice) == before
    alice.cli(*add, **as_user("nobody"))


class MountNamespace:
    """Runs commands where mounts are the test's own."""

    def __init__(self, enter):
        self._enter = enter

    def shell(self, code):
        subprocess.run([*self._enter, "sh", "-ec", code], check=True)

    def cli(self, host, *arguments, user="root", input=""):
        become = ["setpriv", f"--reuid={user}", "--clear-groups"]
        command = [*self._enter, *become, host.bin / "treekey", "-c", host.config, *arguments]
        return subprocess.run(
            command, input=input, capture_output=True, text=True, env=environment()
        )


@pytest.fixture
def mounts():
    need_root()
    with namespace("--mount") as enter:
        yield MountNamespace(enter)


@pytest.fixture
def unstarted(public_folder, host, mounts):
    """A host with the peer bob, whose peers.d is a file system in `mounts`, with a space in its
    path. Attributes that a failed test leaves there vanish with it."""
    with contextlib.closing(Host(public_folder, "my host", bin=public_folder / "bin")) as alice:
        (alice.folder / "peers.d").mkdir()
        mounts.shell(f"mount -t tmpfs -o mode=755 tmpfs '{alice.folder}/peers.d'")
        add = ("peer", "add", "bob", public_keys(1)[0], "--psk-file", "-")
        assert mounts.cli(alice, *add, input=alice.out("genpsk")).returncode == 0
        yield alice


OBSTACLES = {
    "it is a mount point": "mount --bind bob.toml bob.toml",
    "its file system is read-only": 'mount -o remount,bind,ro "$PWD"',
    "it is immutable": "chattr +i bob.toml",
    "it is append-only": "chattr +a bob.toml",
    "its folder is immutable": "chattr +i .",
}


@pytest.mark.parametrize("cause", OBSTACLES)
@pytest.mark.parametrize("change", ["remove bob", "set bob --pool 1 --psk-file -"])
def test_a_file_that_cannot_be_changed_gets_its_cause_and_a_remedy_that_works(
    unstarted, mounts, cause, change
):
    folder = f"cd '{unstarted.folder}/peers.d'"
    mounts.shell(f"{folder}; cp bob.psk ../old.psk; {OBSTACLES[cause]}")
    psk = unstarted.out("genpsk")

    def attempt(user):
        return mounts.cli(unstarted, "peer", *change.split(), user=user, input=psk)

    by_root, by_user = attempt("root"), attempt("nobody")
    assert by_root.returncode == by_user.returncode == 1
    assert cause in by_root.stderr and "sudo" not in by_root.stderr
    assert by_user.stderr == by_root.stderr.replace("run: ", "run: sudo ")
    mounts.shell(f"{folder}; cmp bob.psk ../old.psk")
    mounts.shell(by_root.stderr.split("run: ")[1])
    assert attempt("root").returncode == 0


def test_a_peer_is_cut_off_even_if_its_psk_cannot_be_deleted(alice, bob, mounts):
    alice.add_peer(bob, psk=alice.out("genpsk"))
    alice.start()
    mounts.shell(f"cd {alice.folder}/peers.d; mount --bind bob.psk bob.psk")
    result = mounts.cli(alice, "peer", "remove", "bob")
    assert result.returncode == 1 and "bob.psk: it is a mount point" in result.stderr
    assert alice.peer_names() == []


def test_sudo_is_advised_to_a_user_and_never_to_root(guarded):
    alice, _ = guarded
    assert "use sudo" in alice.cli("peer", "remove", "bob", status=1, **as_user("nobody")).stderr
    for words, remedy in [
        (["peer", "remove", "bob"], f"run this as the folder's owner, {OWNER}"),
        (["get"], "run with the socket's group"),
    ]:
        command = [*WITHOUT_CAPABILITIES, BIN / "treekey", "-c", alice.config, *words]
        message = subprocess.run(command, capture_output=True, text=True).stderr
        assert remedy in message and "sudo" not in message

    (alice.folder / "peers.d").chmod(0o555)
    message = alice.cli("peer", "remove", "bob", status=1, **as_user(OWNER)).stderr
    subprocess.run(["sh", "-ec", message.split("run: ")[1]], check=True, **as_user(OWNER))
    alice.cli("peer", "remove", "bob", **as_user(OWNER))
