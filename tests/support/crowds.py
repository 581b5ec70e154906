"""Thousands of live peers for one host, played by tests/bench/crowd.cpp."""

import contextlib
import subprocess

from hosts import BIN, PATIENCE
from messages import Control


@contextlib.contextmanager
def crowd_of(host, count, *psk_file, prefix=()):
    """Adds the peers to a host that has yet to start, and yields their names."""
    command = [*prefix, BIN.parent / "tests/crowd", host.public_key, str(count), *psk_file]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as crowd:
        try:
            entries = crowd.stdout.read()
            assert entries.count("[peers.") == count
            (host.folder / "peers.d").mkdir(exist_ok=True)
            host.peer_file("crowd").write_text(entries)
            yield [f"p{number}" for number in range(count)]
        finally:
            crowd.kill()


def wait_for_keys(host, names):
    with Control(host) as client:
        for name in names:
            assert client.call(peer=name, timeout_ms=1000 * PATIENCE, get={}).keys
