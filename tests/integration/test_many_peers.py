"""A daemon that dials a crowd of live peers, which one process plays."""

import base64
import json
import random
import resource
from pathlib import Path
from statistics import median

import pytest
from crowds import crowd_of, wait_for_keys
from hosts import eventually
from namespaces import unshare


@pytest.mark.unsanitized
def test_a_thousand_dialled_peers_come_up_under_a_small_limit_on_locked_memory(alice):
    def limit():
        resource.setrlimit(resource.RLIMIT_MEMLOCK, (2 << 20, 2 << 20))

    with crowd_of(alice, 1000) as names:
        # In a user namespace of its own, not even root may pass the limit.
        alice.start(prefix=unshare("--map-root-user"), preexec_fn=limit, level="info")
        wait_for_keys(alice, names)
        assert "covers the identity and the first few thousand keys" in alice.log
        assert "error" not in alice.log
        assert "VmLck:\t    1024 kB" in Path(f"/proc/{alice.process.pid}/status").read_text()


@pytest.mark.unsanitized
def test_removed_peers_leave_no_memory_behind(alice):
    count, keys, crowd = 1000, random.Random(1), alice.folder / "peers.d/crowd.toml"

    def all_dialled():
        peers = json.loads(alice.out("status", "--json"))["peers"]
        return all(peer["last_error"] for peer in peers)

    def replace_crowd(generation):
        """Returns the daemon's resident bytes. No name resolves, so nothing leaves the host."""
        names = [f"peer-{generation}-{number}-with-a-long-name" for number in range(count)]
        crowd.write_text(
            "".join(
                f'[peers.{name}]\npublic_key = "{base64.b64encode(keys.randbytes(32)).decode()}"\n'
                f'address = "{name}.test"\n'
                for name in names
            )
        )
        alice.cli("reload")
        eventually(all_dialled, "a dial of every peer")
        status = Path(f"/proc/{alice.process.pid}/status").read_text()
        return int(status.split("RssAnon:")[1].split()[0]) * 1024

    crowd.parent.mkdir(exist_ok=True)
    alice.start(prefix=unshare("--net"), level="info", env={"MALLOC_ARENA_MAX": 1})
    sizes = [replace_crowd(generation) for generation in range(31)]
    # The heap's free space comes and goes by over a megabyte. So each end counts with the median of
    # five generations, and the ends are far enough apart for a leak to outgrow that.
    assert (median(sizes[26:]) - median(sizes[1:6])) / (25 * count) < 100, sizes
