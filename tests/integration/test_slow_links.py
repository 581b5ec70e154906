"""Real daemons through a relay that is long or slow. tests/sim holds the times that these take."""

import socket

import pytest
from hosts import PATIENCE, eventually, pair, same_key


@pytest.fixture
def through(alice, bob, relay):
    """Starts alice and bob, with alice dialling through a relay, which it returns."""

    def start(*lines, **path):
        way = relay(bob.port, **path)
        alice.add_peer(bob, *lines, address=way.address)
        bob.add_peer(alice, *lines, dial=False)
        bob.start()
        alice.start()
        return way

    return start


@pytest.mark.parametrize(
    ("leaders", "followers", "used"),
    [("seed", "vectors", "seed"), ("Vectors", "seed", "vectors")],
)
def test_the_leaders_setting_decides_the_form_that_status_shows(by_role, leaders, followers, used):
    leader, follower = by_role
    leader.configure("[machine]", f'inputs = "{leaders}"')
    follower.configure("[machine]", f'inputs = "{followers}"')
    pair(leader, follower)
    assert leader.status()["inputs"] == follower.status()["inputs"] == used
    made = follower.new("--count", 40)
    assert leader.claim(follower.name, made) == list(made.values())
    assert leader.status()["inputs"] == follower.status()["inputs"] == used


def test_status_shows_no_form_before_the_first_agreement(alice, bob):
    alice.add_peer(bob, dial=False)
    assert alice.start().status()["inputs"] is None


def test_rotations_and_one_time_keys_over_a_wide_area_link_take_few_bytes(alice, bob, through):
    path = through(delay=0.01)
    same_key(alice, bob)
    assert alice.status()["inputs"] == "seed"
    before = alice.status()
    made = alice.new("--count", 300)
    after = alice.status()
    assert bob.claim("alice", made) == list(made.values())
    frames = sum(after[name] - before[name] for name in ("bytes_sent", "bytes_received"))
    assert 500 < frames / 300 < 1100
    hybrid, before = after["group"] == "X25519MLKEM768", path.bytes
    for _ in range(20):
        alice.out("rotate", "--timeout", PATIENCE)
    assert (path.bytes - before) / 20 < 3200 + 2400 * hybrid


def test_a_modem_link_gets_its_key_and_rotates_while_large_pools_fill(alice, bob, through):
    through("pool = 1000", delay=0.1, rate=9600)
    first = same_key(alice, bob)
    eventually(lambda: alice.status()["pool"] and bob.status()["pool"], "keys in both pools")
    assert bob.out("rotate", "--timeout", PATIENCE) != first["id"]
    assert max(alice.status()["pool"], bob.status()["pool"]) < 1000


def test_a_tls_record_that_takes_longer_than_the_limit_on_silence_arrives(alice, bob, through):
    path = through('machine = { inputs = "vectors", batch = 128 }', rate=9600)
    eventually(lambda: path.bytes > 25_000, "a second round")
    path.rate = None
    assert same_key(alice, bob) and path.connections == 1


@pytest.mark.parametrize("round_trip", [3, 5], ids=["in time", "after the dial gave up"])
def test_a_long_path_behind_a_proxy_gets_its_link(alice, bob, through, round_trip):
    path = through("machine = { k = 1, l = 3, n = 400, batch = 1024 }", delay=round_trip / 2)
    assert same_key(alice, bob)
    assert path.connections == (1 if round_trip < 4 else 2)


def test_status_and_the_log_say_when_rotate_is_too_short_for_the_path(alice, bob, through):
    through('rotate = "1s"', "machine = { batch = 128 }", delay=0.15)
    warning = "rotate (1s) is too short for this path"
    for host in alice, bob:
        eventually(lambda host=host: warning in (host.status()["last_error"] or ""))
        assert warning in host.log
    made = alice.new("--count", 3)
    assert bob.claim("alice", made) == list(made.values())


def test_a_caller_that_begins_a_handshake_and_never_ends_it_is_dropped(alice):
    with socket.create_connection(("127.0.0.1", alice.start().port), PATIENCE) as caller:
        caller.sendall(b"\x16\x03\x01")
        assert caller.recv(1) == b""
    eventually(lambda: "no handshake within 20s" in alice.log)


def test_a_reload_applies_a_new_keepalive_to_a_new_link(alice, bob, through):
    path = through('keepalive = "1h"')
    first = same_key(alice, bob)
    peer = alice.peer_file("bob")
    peer.write_text(peer.read_text().replace('"1h"', '"1s"'))
    alice.cli("reload")
    eventually(lambda: same_key(alice, bob) != first)
    path.partition()
    bob.wait_for(last_error="the peer has been silent for 8s")
