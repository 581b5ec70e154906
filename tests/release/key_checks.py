"""What any two linked hosts must be able to do, whatever their versions."""

import json

from hosts import same_key


def version_of(host):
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
