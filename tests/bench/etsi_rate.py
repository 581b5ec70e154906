"""The rate of one-time keys through two ETSI 014 gateways. Needs tests/support on sys.path."""

import math
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from gateways import Gateway, make_trial

KEYS_PER_REQUEST = 128


class Rates(NamedTuple):
    """Keys a second."""

    enc_keys: float
    enc_and_dec_keys: float


def keys_per_second(a, b, folder, count, bin=None):
    """Starts a gateway on each of two running, paired hosts, and times two runs of `count` keys.

    `count` is rounded up to whole requests of 128 keys of 256 bits. Each side has one kept-alive
    TLS connection with one request at a time. A time includes this client's JSON work, and leaves
    out the start, the handshakes and a first request on each side.

    enc_keys: from the first request to `a` until its last answer. This is the work of
    `treekey new`. The keys are fetched from `b` afterwards, untimed.

    enc_and_dec_keys: from the first request to `a` until the last answer from `b`. The IDs in each
    answer go to `b`'s dec_keys while `a` works on the next request, as with two applications.

    In both runs every key must come out the same on `b`.
    """
    requests = math.ceil(count / KEYS_PER_REQUEST)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        trial = make_trial(Path(scratch) / "trial", **{a.name: "master", b.name: "slave"})
        near, far = (Gateway(trial / each.name, each.socket, bin=bin) for each in (a, b))
        with near, far:
            master, slave = near.connect("master"), far.connect("slave")

            def make():
                keys = master.enc_keys("slave", number=KEYS_PER_REQUEST)
                assert len(keys) == KEYS_PER_REQUEST
                return keys

            def fetch(keys):
                assert slave.dec_keys("master", keys) == keys

            fetch(make())

            started = time.perf_counter()
            batches = [make() for _ in range(requests)]
            one_side = time.perf_counter() - started
            for keys in batches:
                fetch(keys)

            with ThreadPoolExecutor(max_workers=1) as other_side:
                started = time.perf_counter()
                for fetched in [other_side.submit(fetch, make()) for _ in range(requests)]:
                    fetched.result()
                both_sides = time.perf_counter() - started

    total = requests * KEYS_PER_REQUEST
    return Rates(total / one_side, total / both_sides)
