"""Names, lists of addresses, and many peers that cannot be reached."""

import base64
import random
import socket
import time
from pathlib import Path

import pytest
from hosts import PATIENCE, eventually, pair, reserve_port, same_key
from names import Names


def add_crowd(host, count, address):
    keys = random.Random(1)
    for number in range(count):
        key = base64.b64encode(keys.randbytes(32)).decode()
        lines = f'public_key = "{key}"', f'address = "{address(number)}"'
        host.configure(f"[peers.a{number}]", *lines)


def rotate(host):
    return host.out("rotate", "bob", "--timeout", PATIENCE)


@pytest.mark.parametrize("outage", [Names.answer, Names.hang], ids=["fails", "hangs"])
def test_the_key_rotates_while_a_lookup_fails_or_hangs_and_then_follows_the_name(
    alice, bob, names, relay, outage
):
    old = relay(bob.port, host="127.0.0.2")
    port = int(old.address.split(":")[1])
    new = relay(bob.port, host="127.0.0.3", listen_port=port)
    alice.add_peer(bob, address=f"bob.test:{port}")
    bob.add_peer(alice, dial=False)
    names.answer("127.0.0.2 bob.test")
    same_key(bob.start(), names.start(alice))

    outage(names)
    for _ in range(3):
        assert rotate(alice) == same_key(alice, bob)["id"]
    assert alice.status()["last_error"] is None and new.connections == 0

    names.answer("127.0.0.3 bob.test")
    eventually(lambda: rotate(alice) and new.connections, "a link at the new address")


def test_lookups_that_hang_take_few_threads_and_hold_up_neither_a_peer_nor_the_exit(
    alice, bob, names
):
    add_crowd(alice, 200, lambda number: f"host{number}.test")
    alice.add_peer(bob)
    bob.add_peer(alice, dial=False)
    names.hang()
    same_key(bob.start(), names.start(alice))
    cause = "cannot resolve host199.test: the name server does not answer"
    alice.wait_for("a199", last_error=cause)
    assert len(list(Path(f"/proc/{alice.process.pid}/task").iterdir())) == 1 + 16
    alice.stop()


@pytest.mark.parametrize(
    "address", ['"bob.test"', '["[2001:db8::1]", "127.0.0.1", "absent.test"]'], ids=["name", "list"]
)
def test_a_stopped_peer_shows_as_refused_where_one_family_has_no_route(alice, bob, names, address):
    alice.add_peer(bob, f"address = {address}", dial=False)
    names.answer("2001:db8::1 bob.test", "127.0.0.1 bob.test")
    names.start(alice, "--net", then="ip link set lo up")
    assert eventually(lambda: alice.status()["last_error"]).endswith("Connection refused")


def test_addresses_are_tried_in_order_and_the_first_is_used_again_once_it_is_back(
    alice, bob, relay
):
    first, second = relay(bob.port), relay(bob.port)
    with reserve_port() as closed:
        dead = f"127.0.0.1:{closed.getsockname()[1]}"
        each = [
            word for one in (dead, first.address, second.address) for word in ("--address", one)
        ]
        alice.cli(*each[:2], "peer", "add", "bob", bob.public_key, *each[2:])
        bob.add_peer(alice, dial=False)
        same_key(bob.start(), alice.start())
        assert (first.connections, second.connections) == (1, 0)
        assert alice.status()["address"] == dead

        first.partition()
        assert rotate(alice) == same_key(alice, bob)["id"] and second.connections >= 1
        first.heal()
        before = first.bytes
        eventually(lambda: rotate(alice) and first.bytes > before + 2000, "the first address")


def test_another_host_at_the_first_address_is_passed_over(alice, bob, host):
    carol = host("carol").start()
    alice.add_peer(bob, f'address = ["{carol.address}", "{bob.address}"]', dial=False)
    bob.add_peer(alice, dial=False)
    assert "wrong identity" in alice.start().wait_for(state="failed")["last_error"]
    assert same_key(alice, bob.start())


def test_retries_share_a_budget_in_which_a_peer_that_was_up_waits_for_no_crowd(alice, bob):
    crowd = 2000
    with socket.create_server(("127.0.0.1", 0), backlog=crowd) as server:
        server.settimeout(PATIENCE)
        add_crowd(alice, crowd, lambda _: f"127.0.0.1:{server.getsockname()[1]}")
        began = time.monotonic()
        pair(alice, bob)
        for _ in range(crowd + 750):
            server.accept()[0].close()
        assert 750 <= 150 * (time.monotonic() - began + 1.1)

        bob.stop()
        eventually(lambda: "refused" in (alice.status("bob")["last_error"] or ""))
        assert same_key(alice, bob.start())
        server.setblocking(False)
        with pytest.raises(BlockingIOError):  # far less than a round of the others went by
            for _ in range(crowd - 300):
                server.accept()[0].close()
