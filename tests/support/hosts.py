"""Real daemons and clients in temporary folders, for the process-level tests."""

import contextlib
import fcntl
import functools
import json
import os
import shutil
import signal
import socket
import sqlite3
import subprocess
import time
import unittest
import uuid
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
BIN = Path(os.environ.get("TREEKEY_BIN", ROOT / "build/bin"))
PATIENCE = 60  # seconds; a bound for a loaded machine, never a measure of speed
SANITIZER_REPORTS = ("AddressSanitizer", "LeakSanitizer", "runtime error:")
SKIPPED_STATUS = 77  # of scripts/lib/common.sh
# A larger l takes longer to give up. With much larger batches, these machines do converge.
NEVER_CONVERGES = 'machine = { rule = "anti-hebbian", l = 20, m = 1, batch = 64 }'


def eventually(condition, what="the condition", patience=PATIENCE):
    """Returns the condition's first true value."""
    deadline = time.monotonic() + patience
    while True:
        start = time.monotonic()
        if value := condition():
            return value
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        # A condition that is costly to ask must leave time for what it waits for.
        time.sleep(min(max(0.02, time.monotonic() - start), 0.25))


def need_root():
    """Skips the test for any other user. In CI that is a failure."""
    if os.geteuid() != 0:
        assert os.environ.get("CI") != "true", "the test needs root"
        raise unittest.SkipTest("the test needs root")


def environment(**variables):
    clean = {name: value for name, value in os.environ.items() if not name.startswith("TREEKEY_")}
    return clean | {name: str(value) for name, value in variables.items()}


@functools.cache
def release_prefix(version="0.1"):
    """Where that release is installed. Builds it if need be, or skips the test."""
    command = ["bash", "-c", f"source scripts/lib/release.sh; release_prefix {version}"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    if result.returncode == SKIPPED_STATUS:
        raise unittest.SkipTest(result.stderr.strip())
    assert result.returncode == 0, result.stderr
    return Path(result.stdout.strip())


def released_bin(version="0.1"):
    """The folder of the released programs, for any `bin` argument."""
    return release_prefix(version) / "bin"


def run(
    program, *arguments, status=0, input=None, env=None, text=True, bin=None, prefix=(), **options
):
    """Runs a program of `bin`, or of today's. Unless `status` is None, it must exit with that."""
    result = subprocess.run(
        [*prefix, (bin or BIN) / program, *map(str, arguments)],
        input=input if input is not None else ("" if text else b""),
        capture_output=True,
        text=text,
        timeout=5 * PATIENCE,
        env=environment(**(env or {})),
        **options,
    )
    assert not any(report in str(result.stderr) for report in SANITIZER_REPORTS), result.stderr
    assert status is None or result.returncode == status, (result.returncode, result.stderr)
    return result


def stop_amid_sighups(process):
    """Its exit status after a SIGTERM that SIGHUPs precede and follow, or None if it runs on."""
    for _ in range(1000):
        process.send_signal(signal.SIGHUP)
    process.terminate()
    deadline = time.monotonic() + PATIENCE
    while process.poll() is None and time.monotonic() < deadline:
        process.send_signal(signal.SIGHUP)
    return process.returncode


@contextlib.contextmanager
def full_pipe():
    """Yields its writing end, and a function that returns what has been written there since."""
    reader, writer = os.pipe()
    os.set_blocking(reader, False)
    with open(reader, "rb") as reading, open(writer, "wb", buffering=0) as writing:
        writing.write(bytes(fcntl.fcntl(writer, fcntl.F_GETPIPE_SZ)))
        yield writing, lambda: (reading.read() or b"").lstrip(b"\0").decode()


def reserve_port():
    """A bound socket that keeps others off its port, while a daemon may still listen there."""
    holder = socket.socket(socket.AF_INET6)
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("::", 0))
    return holder


class Host:
    """One host's configuration folder and, once started, its daemon.

    Its programs are those in `bin`, or today's. Assigning to `bin` is an upgrade.
    With `init` false, the host has no configuration yet.
    """

    level = "trace"  # of the log

    def __init__(self, folder, name, listen="127.0.0.1", bin=None, init=True):
        self.name = name
        self.bin = bin or BIN
        self.folder = Path(folder) / name
        self.config = self.folder / "treekeyd.toml"
        self.socket = self.folder / "run/control.sock"
        self.identity_file = self.folder / "identity.key"
        self.next_identity_file = self.folder / "identity.key.next"
        self.state_dir = self.folder / "state"
        self.log_file = Path(folder) / f"{name}.log"
        self.process = None
        self.children = []
        self._reservation = reserve_port()
        self.port = self._reservation.getsockname()[1]
        self.address = f"{listen}:{self.port}"
        self.public_key = self.out("init", "--listen", self.address) if init else None

    def cli(self, *arguments, **options):
        return run("treekey", "--config", self.config, *arguments, bin=self.bin, **options)

    def out(self, *arguments, **options):
        return self.cli(*arguments, **options).stdout.strip()

    def spawn(self, *arguments, env=None, **options):
        """A client that runs in the background until close()."""
        command = [self.bin / "treekey", "--config", self.config, *map(str, arguments)]
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
        self.children.append(subprocess.Popen(command, env=environment(**(env or {})), **options))
        return self.children[-1]

    def configure(self, *lines):
        """Adds lines to the end of the main file."""
        with self.config.open("a") as file:
            file.write("\n".join(lines) + "\n")

    def peer_file(self, name):
        return self.folder / f"peers.d/{name}.toml"

    def state_file(self, name):
        return self.state_dir / f"{name}.state"

    def add_peer(self, other, *lines, dial=True, address=None, psk=None, public_key=None):
        """`lines` go to the end of the peer's file, and take effect at the next start or reload."""
        arguments = ["--address", address or other.address] if dial else []
        arguments += ["--psk-file", "-"] if psk else []
        self.cli("peer", "add", other.name, public_key or other.public_key, *arguments, input=psk)
        with self.peer_file(other.name).open("a") as file:
            file.writelines(line + "\n" for line in lines)

    def start(self, wait=True, prefix=(), env=None, level=None, bin=None, flags=(), **options):
        """`prefix` is a command that goes on to exec the daemon. `bin` is for this daemon alone."""
        self._log_start = len(self.log)
        daemon = (bin or self.bin) / "treekeyd"
        command = [*prefix, daemon, "--config", self.config, "--log-level", level or self.level]
        with self.log_file.open("a") as log:
            self.process = subprocess.Popen(
                [*command, *flags], stderr=log, env=environment(**(env or {})), **options
            )
        return self.wait_ready() if wait else self

    def wait_ready(self):
        def ready():
            assert self.process.poll() is None, self.log
            return "is ready" in self.log[self._log_start :]

        eventually(ready, f"{self.name}'s daemon")
        return self

    def stop(self):
        self.process.send_signal(signal.SIGCONT)
        self.process.terminate()
        status, self.process = self.process.wait(PATIENCE), None
        assert status == 0, self.log

    def kill(self):
        assert self.process.poll() is None, self.log
        self.process.kill()
        self.process.wait()
        self.process = None

    def power_off(self):
        """Kills the daemon and deletes its runtime folder, so that the next start is a boot."""
        self.kill()
        shutil.rmtree(self.socket.parent)

    def close(self):
        for child in self.children:
            child.kill()
            child.wait()
        self._reservation.close()
        if self.process:
            self.stop()
        assert not any(report in self.log for report in SANITIZER_REPORTS), self.log

    @property
    def log(self):
        return self.log_file.read_text() if self.log_file.exists() else ""

    def get(self, *arguments):
        return json.loads(self.out("get", "--json", "--timeout", PATIENCE, *arguments))

    def new(self, *arguments):
        """{ID: key}, in the order made."""
        lines = self.out("new", "--timeout", PATIENCE, *arguments).splitlines()
        return dict(line.split() for line in lines)

    def claim(self, peer, ids, *arguments):
        return self.out("claim", peer, "-", *arguments, input="\n".join(ids)).split()

    def status(self, peer=None):
        """The named peer's entry, or the only one."""
        peers = json.loads(self.out("status", "--json"))["peers"]
        (entry,) = (entry for entry in peers if peer in (None, entry["name"]))
        return entry

    def listed(self, peer, **options):
        """The peer's entry in `peer list`."""
        peers = json.loads(self.out("peer", "list", "--json", **options))["peers"]
        (entry,) = (entry for entry in peers if entry["name"] == peer)
        return entry

    def identity(self, *arguments, **options):
        """The fields that all four `identity` commands print."""
        printed = json.loads(self.out("identity", *arguments, "--json", **options))
        assert isinstance(printed.pop("changed", None), bool) == bool(arguments)
        return printed

    def peer_names(self):
        return [peer["name"] for peer in json.loads(self.out("status", "--json"))["peers"]]

    def refused_callers(self):
        return json.loads(self.out("status", "--json"))["refused_callers"]

    def wait_for(self, peer=None, **fields):
        """Returns the peer's status once it has these values."""

        def matching():
            entry = self.status(peer)
            return entry if fields.items() <= entry.items() else None

        return eventually(matching, f"{fields} on {self.name}")


def stored_roots(host, scratch):
    """{ID: root}, read from a copy of the host's store."""
    copy = scratch / "copy.db"
    copy.write_bytes((host.folder / "run/keys.db").read_bytes())
    with contextlib.closing(sqlite3.connect(copy)) as database:
        rows = database.execute("SELECT id, root FROM keys JOIN roots USING (slot)")
        return {str(uuid.UUID(bytes=key_id)): root for key_id, root in rows}


def same_key(a, b):
    """Waits until both hosts are up on one current key, and returns it."""

    def agreed():
        if not a.status(b.name)["state"] == b.status(a.name)["state"] == "up":
            return None
        ours, theirs = a.get(b.name), b.get(a.name)
        if ours["id"] != theirs["id"]:
            return None
        assert ours["key"] == theirs["key"]
        return ours

    return eventually(agreed, f"a key between {a.name} and {b.name}")


def pair(a, b, *lines, psk=None, both_dial=False):
    """Starts two hosts as peers, with `a` dialling, and waits for their key."""
    a.add_peer(b, *lines, psk=psk)
    b.add_peer(a, *lines, psk=psk, dial=both_dial)
    b.start()
    a.start()
    return same_key(a, b)
