"""A change of credentials on a large hub, beside a released peer, and after an upgrade."""

import contextlib
import itertools
import shutil
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
from changes import (
    HandedOut,
    back_up,
    change_identity,
    client,
    holds,
    link,
    psk_id,
    read_only,
    renew_psk,
    state_of,
    switch,
    wait_for_error,
)
from hosts import BIN, PATIENCE, eventually, released_bin, same_key

SPOKES = 100


class Clients:
    """Threads that call get, new and claim on both ends of a hub's links, with no pause.

    Half of the one-time keys are claimed at once. `check` claims the others, and fetches every
    current key that was seen by its ID.
    """

    def __init__(self, hub, spokes):
        self.calls, self.checked = Counter(), Counter()
        self._hub, self._lock, self._stopping = hub, threading.Lock(), threading.Event()
        self._rounds = Counter(dict.fromkeys(spokes, 0))
        self._current, self._unclaimed = {}, {}  # {(giver, taker): {ID: key}}
        self._pool = ThreadPoolExecutor(4)
        self._threads = [self._pool.submit(self._work, spokes[start::4]) for start in range(4)]

    def wait_for_a_round(self):
        """Returns once every link has had a whole round of calls that began after this call."""
        before = self._rounds.copy()

        def done():
            for thread in self._threads:
                assert not thread.done(), repr(thread.exception())
            return all(self._rounds[spoke] > count + 1 for spoke, count in before.items())

        eventually(done, "a round of calls")

    def close(self):
        self._stopping.set()
        self._pool.shutdown()
        for thread in self._threads:
            thread.result()

    def check(self):
        for (giver, taker), current in self._current.items():
            with client(taker) as calls:
                for key_id, key in current.items():
                    assert calls.get_by_id(giver.name, key_id).secret == key
                self._claim(calls, giver, self._unclaimed[giver, taker])
            self.checked["current"] += len(current)

    def _work(self, spokes):
        for spoke in itertools.cycle(spokes):
            if self._stopping.is_set():
                return
            self._exchange(self._hub, spoke)
            self._exchange(spoke, self._hub)
            self._rounds[spoke] += 1

    def _exchange(self, giver, taker):
        with client(giver) as giving, client(taker) as taking:
            current = giving.get(taker.name)
            now, later = giving.new_keys(taker.name, 2)
            self._claim(taking, giver, {now.id: now.secret})
        self._current.setdefault((giver, taker), {})[current.id] = current.secret
        self._unclaimed.setdefault((giver, taker), {})[later.id] = later.secret
        with self._lock:
            self.calls.update(["get", "new"])

    def _claim(self, calls, giver, made):
        assert [key.secret for key in calls.claim(giver.name, made)] == list(made.values())
        with self._lock:
            self.calls["claim"] += 1
            self.checked["one-time"] += len(made)


def check_opens_nothing(thief, hub, victim, words):
    """`thief` dials `victim` in the name of the hub, and gets no key."""
    entry = thief.peer_file(victim.name)
    entry.write_text(entry.read_text() + f'address = "{victim.address}"\n')
    wait_for_error(thief.start(), victim, words)
    assert thief.status(victim.name)["key_id"] is None
    assert same_key(victim, hub)
    thief.stop()


def test_a_hub_with_100_peers_changes_its_identity_while_clients_run(host, capsys):
    hub = host("hub")
    released = host("released", bin=released_bin("0.2"))
    spokes = [host(f"spoke{number}") for number in range(SPOKES - 1)] + [released]
    absent, frozen, renewed = spokes[:3]
    psk = hub.out("genpsk")
    for spoke in spokes:
        hub.add_peer(spoke, dial=False, psk=psk if spoke is renewed else None)
        spoke.add_peer(hub, psk=psk if spoke is renewed else None)
    stolen = back_up(hub)
    hub.start(level="info")
    for spoke in spokes:
        spoke.start(wait=False, level="info", prefix=read_only(spoke) if spoke is frozen else [])
    for spoke in spokes:
        spoke.wait_ready()
    absents_keys = HandedOut(hub, absent)

    with contextlib.ExitStack() as running:
        # 0.2 cannot follow the switch, and a host that is off has no clients.
        clients = running.enter_context(contextlib.closing(Clients(hub, spokes[1:-1])))
        clients.wait_for_a_round()
        new = hub.out("identity", "next")
        eventually(lambda: hub.identity()["waiting_for"] == ["released", frozen.name], "97 peers")
        frozen.cli("peer", "set", "hub", "--next-public-key", new)
        frozen.cli("rotate", "--timeout", PATIENCE)
        eventually(lambda: hub.identity()["waiting_for"] == ["released"], "the read-only peer")
        releaseds_keys = HandedOut(hub, released)
        absent.stop()
        assert "released" in hub.cli("identity", "switch", status=1).stderr

        switch(hub, "--force")
        renew_psk(hub, renewed)
        for spoke in spokes[1:-1]:
            spoke.wait_for(public_key=new, next_public_key=None)
        absent.start(level="info").wait_for(public_key=new, next_public_key=None)
        clients.wait_for_a_round()
    clients.check()
    absents_keys.check_on_a_new_link()
    releaseds_keys.check()
    assert not list(frozen.state_dir.iterdir())
    with capsys.disabled():  # pytest-xdist passes on standard error alone
        print(f"\ncalls, of which none failed: {dict(clients.calls)}", file=sys.stderr)
        print(f"keys checked, of which none was lost: {dict(clients.checked)}", file=sys.stderr)

    assert hub.status("released")["state"] != "up"
    released.cli("peer", "set", "hub", "--public-key", new)
    assert same_key(hub, released)

    assert not holds(state_of(hub) + state_of(renewed), psk)
    thief = host("thief")
    shutil.copytree(stolen / "peers.d", thief.folder / "peers.d")
    shutil.copy(stolen / "identity.key", thief.identity_file)
    entries = {spoke: thief.peer_file(spoke.name).read_text() for spoke in spokes}
    for victim in absent, spokes[3], renewed:
        if victim is renewed:  # so that only the old PSK stands in the way
            shutil.copy(hub.identity_file, thief.identity_file)
        check_opens_nothing(thief, hub, victim, "PSK" if victim is renewed else "identity")
        thief.peer_file(victim.name).write_text(entries[victim])


def test_a_released_peer_is_waited_for_and_its_link_goes_on(old_and_new):
    old, new = old_and_new
    keys = link(new, old)
    new.out("identity", "next")
    keys.check_on_a_new_link()
    assert new.identity()["waiting_for"] == [old.name]
    assert old.name in new.cli("identity", "switch", status=1).stderr
    new.cli("identity", "cancel")
    keys.check_on_a_new_link()


def test_a_renewal_with_a_released_peer_fails_and_changes_nothing(old_and_new):
    old, new = old_and_new
    psk = new.out("genpsk")
    keys = link(new, old, psk=psk)
    refusal = new.cli("peer", "renew-psk", old.name, "--timeout", PATIENCE, status=1)
    assert "older treekey" in refusal.stderr
    status = new.status()
    assert (status["psk_id"], status["next_psk_id"]) == (psk_id(psk), None)
    assert not status["renewing_psk"] and not list(new.state_dir.iterdir())
    keys.check_on_a_new_link()


@pytest.mark.parametrize("release", ["0.2"])
def test_a_declared_psk_leaves_the_link_to_a_released_peer_alone(old_and_new):
    old, new = old_and_new
    psk = new.out("genpsk")
    keys = link(new, old, psk=psk)
    new.cli("peer", "set", old.name, "--next-psk-file", "-", input=new.out("genpsk"))
    keys.check_on_a_new_link()
    assert new.status()["psk_id"] == psk_id(psk)


def test_an_upgraded_pair_changes_its_credentials_with_no_edit(released_host):
    alice, bob = released_host("alice"), released_host("bob")
    keys = link(alice, bob, psk=alice.out("genpsk"))
    files = [*alice.folder.rglob("*.toml"), *bob.folder.rglob("*.toml")]
    settings = [file.read_text() for file in files]
    for each in bob, alice:
        each.stop()
        assert not each.state_dir.exists()
        each.bin = BIN
        each.start()
    change_identity(alice, bob)
    renew_psk(bob, alice)
    alice.kill()
    alice.start()
    keys.check_on_a_new_link()
    assert [file.read_text() for file in files] == settings
