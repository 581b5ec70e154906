"""C programs built against 0.2, the first release for C, with today's library and daemon."""

import json
import uuid

import pytest
from hosts import pair, release_prefix, released_bin, same_key
from installations import (
    HERE,
    Caller,
    build,
    build_example,
    call,
    example_output,
    library_of,
    line_of,
    loading,
    symbols,
)

# As the released header numbers them
INVALID, UNREACHABLE, TIMEOUT, NOT_FOUND = 2, 3, 4, 5


@pytest.fixture(scope="module")
def released_program(tmp_path_factory):
    return build(HERE / "caller.c", release_prefix("0.2"), tmp_path_factory.mktemp("caller"))


@pytest.fixture(params=["released library", "today's library", "rebuilt for today's library"])
def caller(request, released_program, todays_prefix, tmp_path):
    if request.param == "released library":
        return Caller(released_program, release_prefix("0.2"))
    if request.param == "today's library":
        return Caller(released_program, todays_prefix)
    return Caller(build(HERE / "caller.c", todays_prefix, tmp_path), todays_prefix)


def test_the_caller_uses_every_released_function_and_each_is_still_exported(
    released_program, todays_prefix
):
    released = symbols(library_of(release_prefix("0.2")), "--defined-only", "c")
    assert "treekey_claim" in released
    assert released == symbols(released_program, "--undefined-only", "c")
    assert released <= symbols(library_of(todays_prefix), "--defined-only", "c")


def test_current_keys_match_the_peers(caller, paired):
    alice, bob = paired
    first = line_of("bob", first_id := bob.get()["id"], bob, "--label", "backup", "--bits", 512)
    assert caller.lines(alice.socket, "get", "bob", "backup", 512) == [first]
    (new_id,) = caller.lines(alice.socket, "rotate", "bob")
    assert new_id == same_key(alice, bob)["id"] != first_id
    assert caller.lines(alice.socket, "get", "", "", 256) == [line_of("bob", new_id, bob)]
    assert caller.lines(alice.socket, "get-by-id", "bob", "backup", 512, first_id) == [first]


def test_one_time_keys_match_the_peers(caller, paired):
    alice, bob = paired
    made = caller.lines(alice.socket, "new", "bob", "mail", 128, 3)
    peers, ids, keys = zip(*map(str.split, made), strict=True)
    assert peers == ("bob",) * 3 and {len(key) for key in keys} == {32}
    assert bob.claim("alice", ids, "--label", "mail", "--format", "hex") == list(keys)

    made = bob.new("--count", 3, "--label", "mail", "--format", "hex")
    claimed = caller.lines(alice.socket, "claim", "bob", "mail", *made)
    assert claimed == [f"bob {key_id} {key}" for key_id, key in made.items()]
    assert caller.error(alice.socket, "claim", "bob", "mail", *made)[0] == NOT_FOUND


def test_status_has_every_released_field(caller, alice, bob):
    pair(alice, bob, "pool = 2", psk=alice.out("genpsk"))
    for each in alice, bob:
        each.wait_for(pool=2)
    alice.bin = released_bin("0.2")
    before = alice.status()
    head, *values = caller.lines(alice.socket, "status", "bob", *before)
    after = json.loads(alice.out("status", "--json"))
    assert head.split() == [after["version"], alice.public_key, "1"]
    for name, value in zip(before, map(json.loads, values), strict=True):
        # The command prints null where the library has an empty string or zero.
        earlier, later = (each[name] or type(value)() for each in (before, after["peers"][0]))
        assert value in (earlier, later) or (type(value) is int and earlier < value < later), name


def test_a_watcher_follows_a_rotation(caller, paired):
    alice, bob = paired
    use = ("--label", "app", "--bits", 64)
    with caller.running(alice.socket, "watch", "bob", "app", 64) as watcher:
        assert watcher.stdout.readline().strip() == line_of("bob", bob.get()["id"], bob, *use)
        new_id = bob.out("rotate")
        assert watcher.stdout.readline().strip() == line_of("bob", new_id, bob, *use)
        assert int(watcher.stdout.readline()) == TIMEOUT and watcher.wait() == 0


def test_each_error_keeps_its_code(caller, paired, host):
    alice, bob = paired
    alice.add_peer(host("carol"), dial=False)
    (key_id,) = bob.new("--label", "mail")

    def code(*words, **options):
        return caller.error(alice.socket, *words, **options)[0]

    assert code("get", "bob", "", 7) == INVALID
    assert code("get", "carol", "", 256, timeout_ms=50) == TIMEOUT
    assert code("get", "nobody", "", 256) == NOT_FOUND
    assert code("claim", "bob", "mail", uuid.uuid4()) == NOT_FOUND
    assert code("claim", "bob", "another", key_id) == NOT_FOUND
    alice.stop()
    assert code("status", "") == UNREACHABLE


def test_the_released_example_builds_against_todays_installation(todays_prefix, paired, tmp_path):
    alice, bob = paired
    program = build_example(release_prefix("0.2") / "examples/c", todays_prefix, tmp_path / "build")
    variables = loading(program, todays_prefix)
    printed = call(program, "bob", TREEKEY_SOCKET=alice.socket, **variables).stdout
    assert printed.split() == example_output(bob)
