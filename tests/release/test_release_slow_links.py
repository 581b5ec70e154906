"""A released peer at the other end of a slow path."""

from hosts import PATIENCE, eventually, pair, same_key


def through(path, old, new, old_lines=(), new_lines=()):
    old.add_peer(new, *old_lines, address=path.address)
    new.add_peer(old, *new_lines, dial=False)
    new.start()
    old.start()


def test_it_gets_vectors_whatever_the_setting(old_and_new):
    old, new = old_and_new
    new.configure('keepalive = "1h"', "[machine]", 'inputs = "seed"')
    pair(old, new)
    made = new.new("--count", 50)
    assert old.claim(new.name, made) == list(made.values())
    assert new.status()["inputs"] == "vectors"
    heard = old.status()["bytes_received"]
    eventually(lambda: old.status()["bytes_received"] == heard + 12, "two keep-alives")


def test_the_key_comes_first_behind_a_shaper_that_lets_the_handshake_through(old_and_new, relay):
    old, new = old_and_new
    path = relay(new.port, rate=2_000_000, burst=3000)
    through(path, old, new, ["pool = 100"], ["pool = 100"])
    same_key(old, new)
    assert (
        path.bytes < 4_000_000
    )  # each of its five or more rounds would otherwise follow a megabyte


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
