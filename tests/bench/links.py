"""The rows for long, slow and metered paths."""

import contextlib
import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from hosts import same_key
from relay import Relay
from rows import REPEATS, at_least, at_most, by_role, hosts, make_keys, row, timed
from sites import Sites

MONTH = 30 * 24 * 3600


@contextlib.contextmanager
def unstarted(*lines, **path):
    with hosts("alice", "bob") as (alice, bob), contextlib.closing(Relay(bob.port, **path)) as way:
        alice.add_peer(bob, *lines, address=way.address)
        bob.add_peer(alice, *lines, dial=False)
        yield alice, bob, way


@contextlib.contextmanager
def relayed(*lines, **path):
    with unstarted(*lines, **path) as (alice, bob, way):
        same_key(bob.start(), alice.start())
        yield alice, bob, way


@contextlib.contextmanager
def shaped(*lines, delay=0.0, rate=None):
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        with Sites(folder, *lines, delay=delay) as sites:
            if rate:
                sites.shape(rate)
            yield sites


def bytes_for_each(path, count, action):
    before = path.bytes
    action()
    return (path.bytes - before) / count


def rotate(host, times=1):
    for _ in range(times):
        host.cli("rotate", "--timeout", 60)


def sizes():
    for form, keys in (("auto", 2000), ("vectors", 200)):
        with relayed(f'machine = {{ inputs = "{form}" }}', delay=0.025) as (alice, bob, path):
            what = f"A rotation over 50 ms, {alice.status()['group']}, `{form}`"
            rotation = bytes_for_each(path, 60, lambda: (rotate(alice, 30), rotate(bob, 30)))
            key = bytes_for_each(path, keys, partial(make_keys, alice, keys))
        if form == "auto":
            at_most(what, "", rotation, 3200, "bytes")
            at_most("One key of a bulk `new` over 50 ms", "", key, 1100, "bytes")
        else:
            row(what, f"{rotation:,.0f} bytes; a bulk key {key:,.0f}")
    with relayed() as (alice, _, path):
        key = bytes_for_each(path, 2000, partial(make_keys, alice, 2000))
    row("One key of a bulk `new` on loopback", f"{key:,.0f} bytes")


def first_key(start, alice, bob):
    """From before the daemons start until both serve a key."""
    return timed(lambda: (start(), alice.get(), bob.get()))


def first_key_row(what, seconds, limit):
    spread = f"{min(seconds):.1f} to {max(seconds):.1f} s"
    at_most(what, spread, statistics.median(seconds), limit, "s")


def loaded(asker, other, count):
    """Keys a second, and the slower of two rotations, one from each host, in the middle of them."""
    with ThreadPoolExecutor(1) as background:
        whole = background.submit(timed, partial(make_keys, asker, count))
        rotations = []
        for host in (asker, other):
            time.sleep(1)
            rotations.append(timed(partial(rotate, host)))
        assert not whole.done()
        return count / whole.result(), max(rotations)


def loaded_rows(path, count, least, results):
    speeds, rotations = zip(*results, strict=True)
    spread = f"{min(speeds):,.0f} to {max(speeds):,.0f}"
    at_least(f"`new --count {count}` at {path}", spread, statistics.median(speeds), least, "keys/s")
    at_most("`rotate` during it, the slowest", "", max(rotations), 2, "s")


def first_keys():
    for what, lines, path, limit in (
        ("9.6 kbit/s and 200 ms", [], {"rate": 9600, "delay": 0.1}, 10),
        ("512 kbit/s and 50 ms, `pool = 100`", ["pool = 100"], {"rate": 512e3, "delay": 0.025}, 2),
    ):
        seconds = []
        for _ in range(REPEATS):
            with unstarted(*lines, **path) as (alice, bob, _):
                seconds.append(first_key(lambda: (bob.start(), alice.start()), alice, bob))
        first_key_row(f"First key at {what}", seconds, limit)
    with unstarted(delay=1.5) as (alice, bob, _):
        seconds = first_key(lambda: (bob.start(), alice.start()), alice, bob)
    row("First key over a round trip of 3 s", f"{seconds:.0f} s")


def rates():
    for megabits, count, least in ((1, 1000, 150), (10, 5000, 700)):
        results = []
        for turn in range(4):
            with relayed(rate=megabits * 1e6, delay=0.025) as (alice, bob, _):
                results.append(loaded(*by_role((alice, bob), turn), count))
        loaded_rows(f"{megabits} Mbit/s and 50 ms", count, least, results)


def tc():
    seconds, results = [], []
    for _ in range(REPEATS):
        with shaped(delay=0.1, rate=9600) as sites:
            seconds.append(first_key(sites.start, sites.alice, sites.bob))
    first_key_row("First key at 9.6 kbit/s and 200 ms, by `tc`", seconds, 10)
    for turn in range(4):
        with shaped(delay=0.025, rate=1_000_000) as sites:
            first_key(sites.start, sites.alice, sites.bob)
            results.append(loaded(*by_role((sites.alice, sites.bob), turn), 1000))
    loaded_rows("1 Mbit/s and 50 ms, by `tc`", 1000, 150, results)


def metered():
    def traffic_of(action):
        before = sites.traffic()
        action()
        time.sleep(0.5)  # for the last acknowledgements
        return sites.traffic() - before

    with shaped('keepalive = "1h"', delay=0.025) as sites:
        traffic_of(lambda: first_key(sites.start, sites.alice, sites.bob))
        leader, _ = by_role((sites.alice, sites.bob), 1)
        rotation = traffic_of(partial(rotate, leader, 40)) / 40
    with shaped(delay=0.025) as sites:
        traffic_of(lambda: first_key(sites.start, sites.alice, sites.bob))
        keepalives = traffic_of(partial(time.sleep, 29.5)) / 10
    row("With TCP/IP headers: a rotation", f"{rotation:,.0f} bytes")
    row("A keep-alive each way", f"{keepalives:,.0f} bytes")
    for what, rotate_s, keepalive_s in (("the defaults", 120, 3), ("1h and 2m", 3600, 120)):
        monthly = MONTH / rotate_s * rotation + MONTH / keepalive_s * keepalives
        row(f"30 idle days at {what}", f"{monthly / 1e6:,.1f} MB")
