"""A released daemon that is upgraded in place, and the key store that it leaves."""

import contextlib
import sqlite3
import uuid

import pytest
from hosts import BIN, pair, same_key
from key_checks import assert_either_makes_one_time_keys, assert_either_rotates, version_of
from messages import Control

either_psk = pytest.mark.parametrize("with_psk", [False, True], ids=["no psk", "psk"])


@either_psk
@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_an_upgrade_in_place_loses_no_key(released_pair, release, ending, with_psk):
    upgraded, peer = released_pair
    older = pair(upgraded, peer, "pool = 8", psk=peer.out("genpsk") if with_psk else None)
    # 0.1 did not record which keys are post-quantum, so a link that is so by ML-KEM alone
    # replaces its pool.
    pool_is_kept = with_psk or release != "0.1" or not peer.status()["post_quantum"]
    upgraded.out("rotate")
    current = same_key(upgraded, peer)
    ours, theirs = upgraded.new("--count", 3), peer.new("--count", 5, "--label", "mail")
    claimed = theirs.popitem()[0]
    upgraded.claim(peer.name, [claimed], "--label", "mail")
    for each in released_pair:
        each.wait_for(pool=8)

    # With its peer away, whatever the new daemon has comes from the store.
    getattr(upgraded, ending)()
    peer.stop()
    upgraded.bin = BIN
    upgraded.start()
    assert version_of(upgraded) != f"{release}.0"
    status = upgraded.status()
    assert (status["key_id"], status["pool"], status["unclaimed"]) == (current["id"], 8, 4)
    assert upgraded.get() == current
    assert upgraded.get("--id", older["id"]) == older
    upgraded.cli("claim", peer.name, claimed, "--label", "mail", status=5)
    assert upgraded.claim(peer.name, theirs, "--label", "mail") == list(theirs.values())

    peer.start()
    same_key(upgraded, peer)
    assert peer.claim(upgraded.name, ours) == list(ours.values())
    for each in released_pair:
        status = each.status() if pool_is_kept else each.wait_for(pool=8)
        assert status["pool"] == 8
        assert status["agreements"] < 8 or not pool_is_kept, "the pool was agreed anew"
    assert_either_makes_one_time_keys(upgraded, peer, 8)
    assert_either_rotates(upgraded, peer)


def test_a_pair_upgrades_one_host_at_a_time_while_the_other_runs(released_pair):
    first = pair(*released_pair)
    for upgraded, peer in (released_pair, released_pair[::-1]):
        ours, theirs = upgraded.new("--count", 3), peer.new("--count", 3)
        upgraded.stop()
        upgraded.bin = BIN
        upgraded.start()
        same_key(upgraded, peer)
        assert upgraded.get("--id", first["id"])["key"] == first["key"]
        assert upgraded.claim(peer.name, theirs) == list(theirs.values())
        assert peer.claim(upgraded.name, ours) == list(ours.values())
        assert_either_rotates(upgraded, peer)


def test_a_claim_that_was_not_acknowledged_stays_with_its_token(released_host):
    alice, bob = released_host("alice"), released_host("bob")
    pair(alice, bob)
    (key_id,) = bob.new()
    claim = {"ids": [uuid.UUID(key_id).bytes], "token": bytes(range(7, 23))}
    with Control(alice) as client:
        (before,) = client.call(claim=claim).keys
        alice.kill()

    alice.bin = BIN
    alice.start()
    alice.cli("claim", "bob", key_id, status=5)
    with Control(alice) as client:
        (after,) = client.call(claim=claim).keys
        assert (after.id, after.key) == (before.id, before.key)
        assert not client.call(acknowledge=claim).HasField("failure")
        assert client.call(claim=claim).HasField("failure")


def spare_key_records(host):
    """{ID: what the stopped host's store says of it} for the keys of either side's pool."""
    differ_by_key = {"slot", "id", "stored", "current_until", "expires", "checksum"}
    with contextlib.closing(sqlite3.connect(host.folder / "run/keys.db")) as store:
        store.row_factory = sqlite3.Row
        rows = store.execute("SELECT * FROM keys WHERE state IN (2, 3)")  # pooled and held
        return {
            row["id"]: frozenset(item for item in dict(row).items() if item[0] not in differ_by_key)
            for row in rows
        }


# The daemon acts on a key's post-quantum mark only on a link with ML-KEM, which needs OpenSSL 3.5.
# So that it works everywhere, this test reads the store instead.
@either_psk
@pytest.mark.parametrize("release", ["0.2"])  # the first to have the mark
def test_upgraded_keys_are_marked_post_quantum_as_new_ones_are(released_host, with_psk):
    alice, bob = released_host("alice"), released_host("bob")
    pair(alice, bob, "pool = 4", psk=bob.out("genpsk") if with_psk else None)
    for each in alice, bob:
        each.wait_for(pool=4)
    alice.stop()
    released_ids = spare_key_records(alice).keys()

    alice.bin = BIN
    same_key(alice.start(), bob)
    for each in alice, bob:
        each.new("--count", 2)
        each.wait_for(pool=4)
    alice.stop()
    records = spare_key_records(alice)
    upgraded = [record for key_id, record in records.items() if key_id in released_ids]
    new = [record for key_id, record in records.items() if key_id not in released_ids]
    assert len(upgraded) == len(new) == 4 and set(upgraded) == set(new)
