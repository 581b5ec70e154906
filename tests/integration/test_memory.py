"""What stays in a daemon's memory. Reading that needs root."""

import base64
import contextlib
import os
import re
from pathlib import Path

import model_math as math
import pytest
from hosts import eventually, need_root, pair, stored_roots
from model_math import FOLLOWER, LEADER
from model_peer import ModelPeer

pytestmark = pytest.mark.unsanitized


@pytest.fixture(autouse=True)
def as_root():
    need_root()


def found(host, secrets):
    """Those of the secrets of which half or more is in the daemon's writable memory."""
    folder = Path(f"/proc/{host.process.pid}")
    regions = re.findall(r"^(\w+)-(\w+) rw", (folder / "maps").read_text(), re.MULTILINE)
    content = []
    with (folder / "mem").open("rb") as memory:
        for start, end in ((int(start, 16), int(end, 16)) for start, end in regions):
            with contextlib.suppress(OSError):  # unmapped meanwhile
                content.append(os.pread(memory.fileno(), end - start, start))
    whole = b"".join(content)
    return {
        each
        for each in secrets
        if each[: len(each) // 2] in whole or each[len(each) // 2 :] in whole
    }


def check_gone(host, secrets):
    eventually(lambda: not found(host, secrets), f"{host.name} to wipe them", patience=10)


def test_a_claimed_key_and_its_root_leave_both_daemons(paired, tmp_path):
    alice, bob = paired
    made = alice.new("--count", 40)
    roots = stored_roots(bob, tmp_path)
    claimed, unclaimed = list(made)[::2], list(made)[1::2]
    bob.claim("alice", claimed)
    keys = {base64.b64decode(key) for key in made.values()}
    waiting = {roots[key_id] for key_id in unclaimed}
    assert found(bob, waiting) == waiting
    check_gone(alice, keys | {roots[key_id] for key_id in made})
    check_gone(bob, keys | {roots[key_id] for key_id in claimed})


def test_an_expired_key_and_its_root_leave_both_daemons(alice, bob, tmp_path):
    pair(alice, bob, 'rotate = "2s"', 'keep = "2s"')
    key, one_time = alice.get(), alice.new()
    bob.get("--id", key["id"])
    roots = stored_roots(bob, tmp_path)
    root = roots[key["id"]]
    assert found(alice, [root]) == found(bob, [root]) == {root}
    secrets = [root, base64.b64decode(key["key"]), *(roots[each] for each in one_time)]
    for host in alice, bob:
        eventually(
            lambda host=host: host.cli("get", "--id", key["id"], status=None).returncode == 5,
            "the key to expire",
        )
        check_gone(host, secrets)


@pytest.mark.parametrize("role", [LEADER, FOLLOWER], ids=["leading", "following"])
@pytest.mark.parametrize("listen", [False, True], ids=["dialling", "dialled"])
def test_a_links_secrets_end_with_it(alice, role, listen):
    with contextlib.closing(ModelPeer(alice, role, "pool = 0", listen=listen)) as peer:
        alice.start()
        old = (peer.accept() if listen else peer.dial()).establish()
        assert found(alice, [old.key]) == {old.key}
        check_gone(alice, [old.tls_secret])
        new = peer.dial().establish()
        old.close()
        check_gone(alice, [old.key, math.tag_key(old.key)])
        assert found(alice, [new.key]) == {new.key}
