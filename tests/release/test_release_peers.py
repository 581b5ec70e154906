"""The released daemon as today's peer, and upgraded in place."""

import json

import pytest
from hosts import BIN, pair, same_key


def version(host):
    return json.loads(host.out("status", "--json"))["version"]


def assert_either_rotates(a, b):
    for asker, other in ((a, b), (b, a)):
        before = same_key(a, b)
        new_id = asker.out("rotate")
        after = same_key(a, b)
        assert after["id"] == new_id != before["id"] and after["key"] != before["key"]
        assert other.get("--id", before["id"])["key"] == before["key"]


def assert_either_makes_one_time_keys(a, b, count):
    for maker, taker in ((a, b), (b, a)):
        made = maker.new("--count", count, "--label", "mail", "--bits", 512)
        assert len(set(made.values())) == count
        assert taker.claim(maker.name, made, "--label", "mail") == list(made.values())
        taker.cli("claim", maker.name, next(iter(made)), "--label", "mail", status=5)


@pytest.mark.parametrize("with_psk", [False, True], ids=["no psk", "psk"])
@pytest.mark.parametrize("dialler", ["old dials", "new dials"])
def test_the_released_daemon_shares_every_kind_of_key_with_todays(old_and_new, dialler, with_psk):
    old, new = old_and_new
    hosts = (old, new) if dialler == "old dials" else (new, old)
    pair(*hosts, psk=old.out("genpsk") if with_psk else None)
    assert version(old) == "0.1.0" != version(new)
    assert {old.status()["role"], new.status()["role"]} == {"leader", "follower"}
    use = ("--label", "backup", "--bits", 1024)
    assert old.get(*use) == new.get(*use) | {"peer": new.name}
    assert_either_rotates(old, new)
    assert_either_makes_one_time_keys(old, new, 1)
    assert_either_makes_one_time_keys(old, new, 200)


def test_pools_fill_and_serve_across_versions(old_and_new):
    old, new = old_and_new
    pair(old, new, "pool = 20", both_dial=True)
    for each in (old, new):
        each.wait_for(pool=20)
    assert_either_makes_one_time_keys(old, new, 30)
    for each in (old, new):
        each.wait_for(pool=20)


@pytest.mark.parametrize(
    "machine",
    [
        "{ batch = 1 }",
        '{ k = 2, n = 100, l = 5, m = 2, rule = "random-walk", batch = 1024 }',
        '{ n = 100, l = 3, m = 3, rule = "anti-hebbian" }',
    ],
)
def test_other_machines_agree_across_versions(old_and_new, machine):
    pair(*old_and_new, f"machine = {machine}")
    assert_either_makes_one_time_keys(*old_and_new, 5)


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_an_upgrade_in_place_loses_no_key(released_pair, ending):
    upgraded, peer = released_pair
    older = pair(upgraded, peer, "pool = 8", psk=peer.out("genpsk"))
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
    assert version(upgraded) != "0.1.0"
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
        status = each.status()
        assert status["pool"] == 8 and status["agreements"] < 8, "the pool was agreed anew"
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
