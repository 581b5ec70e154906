"""The promise, while daemons are killed at random. TREEKEY_KILLS sets how often (default 25)."""

import base64
import json
import os
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import treekey
from hosts import PATIENCE, eventually, pair, same_key

KILLS = int(os.environ.get("TREEKEY_KILLS", 25))
UNREACHABLE = 3


def attempt(host, *arguments):
    """Whatever records the command printed, even if its daemon was down or died."""
    result = host.cli(*arguments, "--json", "--timeout", PATIENCE, status=None)
    assert result.returncode in (0, UNREACHABLE), result.stderr
    return [json.loads(line) for line in result.stdout.splitlines()]


def insist(host, *arguments):
    def reached():
        result = host.cli(*arguments, "--timeout", PATIENCE, status=None)
        return result.returncode != UNREACHABLE and result

    return eventually(reached)


def one_time_keys(maker, taker):
    made = attempt(maker, "new", "--count", 40)
    if made:
        ids = [each["id"] for each in made]
        claim = insist(taker, "claim", maker.name, *ids)
        assert claim.stdout.split() == [each["key"] for each in made], claim.stderr
        assert insist(taker, "claim", maker.name, ids[-1]).returncode == 5
    return made


def one_time_keys_in_python(maker, taker):
    def claim(ids):
        def reached():
            try:
                with treekey.Client(taker.socket, PATIENCE) as client:
                    return client.claim(maker.name, ids)
            except treekey.UnreachableError:
                return None

        return eventually(reached)

    try:
        with treekey.Client(maker.socket, PATIENCE) as client:
            made = client.new_keys(taker.name, 40)
    except treekey.UnreachableError as error:
        made = error.keys
        time.sleep(0.02)
    if made:
        assert [key.secret for key in claim([key.id for key in made])] == [
            key.secret for key in made
        ]
        with pytest.raises(treekey.UnknownKeyError):
            claim([made[-1].id])
    return [{"id": key.id, "key": base64.b64encode(key.secret).decode()} for key in made]


def current_keys(one, other):
    one.cli("rotate", "--timeout", PATIENCE, status=None)
    keys = attempt(one, "get")
    for key in keys:
        theirs = insist(other, "get", "--id", key["id"])
        assert theirs.stdout.strip() == key["key"], theirs.stderr
    return keys


def test_no_key_is_lost_doubled_or_claimed_twice(alice, bob):
    pair(alice, bob, 'rotate = "1s"', "pool = 10", both_dial=True)
    done = threading.Event()

    def repeat(work, one, other):
        keys = []
        while not done.is_set():
            keys += work(one, other)
        return keys + work(one, other)

    chance = random.Random(7423)
    with ThreadPoolExecutor(6) as threads:
        workers = [
            threads.submit(repeat, work, *sides)
            for work in (one_time_keys, one_time_keys_in_python, current_keys)
            for sides in ((alice, bob), (bob, alice))
        ]
        try:
            kills = 0
            while kills < KILLS and not any(each.done() for each in workers):
                time.sleep(chance.uniform(0, 0.4))
                victims = chance.choice([[alice], [alice], [bob], [bob], [alice, bob]])
                kills += len(victims)
                for each in victims:
                    each.kill()
                for each in victims:
                    each.start()
        finally:
            done.set()
        results = [each.result() for each in workers]

    one_time, current = sum(results[:4], []), sum(results[4:], [])
    assert all(results)
    assert len({each["id"] for each in one_time}) == len(one_time)
    assert len({each["key"] for each in one_time}) == len(one_time)
    keys = {each["id"]: each["key"] for each in current}
    assert all(keys[each["id"]] == each["key"] for each in current)
    assert same_key(alice, bob)
    print(f"{kills} kills, {len(one_time)} one-time keys, {len(keys)} current keys")
