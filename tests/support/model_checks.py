"""Steps and checks for the tests in which the model peer changes credentials or joins."""

import contextlib

import model_math as math
import pytest
from model_peer import Closed, pb
from OpenSSL import SSL


def shown_id(psk):
    return math.psk_id(psk)[:8].hex()


def connect(peer):
    """A new link, once the daemon has made its key current."""
    link = peer.dial().establish()
    peer.host.wait_for("model", key_id=str(math.key_id(link.current)))
    return link


def state_files(host):
    """A file that was written again differs, even if its content does not."""
    files = (host.folder / "state").iterdir()
    return {file.name: (file.read_bytes(), file.stat().st_mtime_ns) for file in files}


@contextlib.contextmanager
def refused(cause):
    with pytest.raises(Closed) as closed:
        yield
    assert closed.value.reason == pb.Close.REASON_REFUSED
    assert cause in closed.value.detail


def assert_opens_nothing(peer, identity):
    with pytest.raises(SSL.Error, match="bad certificate"):
        peer.dial(key=identity).receive()


def flipped(value):
    return bytes([value[0] ^ 1]) + value[1:]
