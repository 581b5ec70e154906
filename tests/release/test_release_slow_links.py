"""A released peer at the other end of a slow path."""

import base64

import pytest
from hosts import PATIENCE, eventually, pair, same_key

without_seeds = pytest.mark.parametrize("release", ["0.1"])
with_seeds = pytest.mark.parametrize("release", ["0.2"])


def through(path, old, new, old_lines=(), new_lines=()):
    old.add_peer(new, *old_lines, address=path.address)
    new.add_peer(old, *new_lines, dial=False)
    new.start()
    old.start()


@without_seeds
def test_it_gets_vectors_whatever_the_setting(old_and_new):
    old, new = old_and_new
    new.configure('keepalive = "1h"', "[machine]", 'inputs = "seed"')
    pair(old, new)
    made = new.new("--count", 50)
    assert old.claim(new.name, made) == list(made.values())
    assert new.status()["inputs"] == "vectors"
    heard = old.status()["bytes_received"]
    eventually(lambda: old.status()["bytes_received"] == heard + 12, "two keep-alives")


@without_seeds
def test_the_key_comes_first_behind_a_shaper_that_lets_the_handshake_through(old_and_new, relay):
    old, new = old_and_new
    path = relay(new.port, rate=2_000_000, burst=3000)
    through(path, old, new, ["pool = 100"], ["pool = 100"])
    same_key(old, new)
    assert (
        path.bytes < 4_000_000
    )  # each of its five or more rounds would otherwise follow a megabyte


@without_seeds
def test_the_key_comes_and_rotates_long_before_the_pools_are_full(old_and_new, relay):
    old, new = old_and_new
    path = relay(new.port, delay=0.025, rate=1_000_000)
    through(path, old, new, ["pool = 100"], ["pool = 100"])
    first = same_key(old, new)
    assert old.status()["pool"] + new.status()["pool"] < 5
    eventually(lambda: old.status()["pool"] > 1, "the released host's pool")
    assert new.out("rotate", "--timeout", PATIENCE) != first["id"]
    assert old.status()["pool"] + new.status()["pool"] < 40
    assert path.connections == 2


@with_seeds
@pytest.mark.parametrize(("leaders", "followers"), [("seed", "vectors"), ("vectors", "seed")])
def test_the_leaders_setting_decides_the_form_of_the_inputs(old_and_new, leaders, followers):
    leader, follower = sorted(old_and_new, key=lambda each: base64.b64decode(each.public_key))
    leader.configure("[machine]", f'inputs = "{leaders}"')
    follower.configure("[machine]", f'inputs = "{followers}"')
    pair(leader, follower)
    for maker, taker in (leader, follower), (follower, leader):
        made = maker.new("--count", 40)
        assert taker.claim(maker.name, made) == list(made.values())
        assert leader.status()["inputs"] == follower.status()["inputs"] == leaders


@with_seeds
def test_a_modem_link_gets_its_key_and_rotates_while_large_pools_fill(old_and_new, relay):
    old, new = old_and_new
    through(relay(new.port, delay=0.1, rate=9600), old, new, ["pool = 1000"], ["pool = 1000"])
    first = same_key(old, new)
    assert old.status()["inputs"] == new.status()["inputs"] == "seed"
    eventually(lambda: old.status()["pool"] and new.status()["pool"], "keys in both pools")
    assert new.out("rotate", "--timeout", PATIENCE) != first["id"]
    assert max(old.status()["pool"], new.status()["pool"]) < 1000


@with_seeds
def test_the_released_peers_shorter_keepalive_applies(old_and_new, relay):
    old, new = old_and_new
    path = relay(new.port)
    through(path, old, new, ['keepalive = "1s"'], ['keepalive = "1h"'])
    same_key(old, new)
    path.partition()
    new.wait_for(last_error="the peer has been silent for 8s")
