"""Real TCP through a router that is slow, or silently drops large packets. Needs root."""

import re
import time

import pytest
from hosts import PATIENCE, ROOT, eventually, same_key
from sites import Sites

FAST = 100_000_000
FEW_ROUNDS = "machine = { k = 1, l = 3, n = 400, batch = 1024 }"


def test_a_shaped_modem_link_gets_seeded_keys_though_its_handshake_looks_local(tmp_path):
    with Sites(tmp_path, "pool = 3") as sites:
        sites.shape(9600)
        sites.start()
        same_key(sites.alice, sites.bob)
        assert sites.alice.wait_for(pool=3)["inputs"] == "seed"
        made = sites.bob.new("--count", 2)
        assert sites.alice.claim("bob", made) == list(made.values())


def rotate_over_a_long_path(sites, first):
    """Waits for a key other than `first` on both hosts."""
    sites.alice.out("rotate", "--timeout", 4 * PATIENCE)
    key = sites.alice.get()
    assert key["id"] != first["id"] and sites.bob.get("--id", key["id"])["key"] == key["key"]


def test_a_rotation_gets_through_a_modem_buffer_that_an_upload_keeps_full(tmp_path):
    with Sites(tmp_path, FEW_ROUNDS) as sites:
        sites.start()
        first = same_key(sites.alice, sites.bob)
        with sites.upload(128_000, queued=100_000):
            began = time.monotonic()
            rotate_over_a_long_path(sites, first)
            assert time.monotonic() - began > 4 * 4  # four round trips, each past the usual wait


def test_a_rotation_gets_through_a_proxy_after_the_round_trip_jumps_to_ten_seconds(tmp_path):
    with Sites(tmp_path, FEW_ROUNDS, delay=0.01) as sites:
        sites.start()
        first = same_key(sites.alice, sites.bob)
        sites.relay.delay = 5
        rotate_over_a_long_path(sites, first)


def names_the_mtu(host):
    return eventually(lambda: "MTU is a likely cause" in host.log, f"the MTU in {host.name}'s log")


def test_lost_vectors_name_the_mtu_on_both_hosts_and_the_remedy_in_the_docs_works(tmp_path):
    with Sites(tmp_path, 'machine = { inputs = "vectors" }') as sites:
        sites.shape(FAST, largest=1280)
        sites.start()
        assert names_the_mtu(sites.alice) and names_the_mtu(sites.bob)
        assert "MTU" in sites.alice.status()["last_error"]

        page = (ROOT / "docs/links.md").read_text()
        ((name, value),) = re.findall(r"^sudo sysctl -w (\S+)=(\d+)$", page, re.M)
        assert f"{name}={value}" in sites.alice.log
        for space in sites.spaces:
            space.set(name.replace(".", "/"), value)
        assert same_key(sites.alice, sites.bob)


@pytest.mark.parametrize("asker", ["alice", "bob"])
def test_seeds_get_a_key_through_and_bulk_work_that_stalls_names_the_mtu(tmp_path, asker):
    with Sites(tmp_path, 'machine = { inputs = "seed" }') as sites:
        sites.start()
        same_key(sites.alice, sites.bob)
        sites.shape(FAST, largest=1280)
        refusal = getattr(sites, asker).cli("new", "--count", 1000, "--timeout", 8, status=4)
        assert "MTU is a likely cause" in refusal.stderr
