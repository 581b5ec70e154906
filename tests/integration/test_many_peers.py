"""A daemon that dials a crowd of live peers, which one process plays."""

import resource
from pathlib import Path

import pytest
from crowds import crowd_of, wait_for_keys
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
