"""C++ programs built against a released library, with today's library and daemon."""

import functools
import json
import sys
import uuid

import pytest
from hosts import BIN, eventually, pair, release_prefix, same_key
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
    package_of,
    symbols,
)

# One worker runs these tests, so that each program is compiled once.
pytestmark = pytest.mark.xdist_group("c++")

# ErrorCode, as the released header numbers it
FAILED, INVALID, UNREACHABLE, TIMEOUT, UNKNOWN_PEER, UNKNOWN_KEY, WRONG_LABEL = range(7)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """Builds a source file of this folder against a prefix, once."""
    return functools.cache(
        lambda name, prefix: build(HERE / name, prefix, tmp_path_factory.mktemp("program"))
    )


@pytest.fixture
def released_program(built, release):
    return built("caller.cpp", release_prefix(release))


@pytest.fixture(params=["released library", "today's library"])
def caller(request, released_program, release, todays_prefix):
    released = request.param == "released library"
    return Caller(released_program, release_prefix(release) if released else todays_prefix)


def test_the_headers_keep_every_size_offset_and_error_code(built, release, todays_prefix):
    def layout(prefix):
        program = built("layout.cpp", prefix)
        return call(program, LD_LIBRARY_PATH=library_of(prefix).parent).stdout.splitlines()

    released = layout(release_prefix(release))
    counts = [int(line.split()[-2]) for line in released if line.endswith(" fields")]
    assert sum(counts) == sum(" at " in line for line in released) == 29
    assert layout(todays_prefix) == released


def test_every_released_symbol_is_still_exported(release, todays_prefix):
    released = symbols(library_of(release_prefix(release)), "--defined-only")
    assert "treekey::Client::reload()" in released
    assert released - symbols(library_of(todays_prefix), "--defined-only") == set()


def test_the_caller_uses_every_released_symbol(released_program, release):
    used = symbols(released_program, "--undefined-only") | symbols(
        released_program, "--defined-only"
    )
    assert symbols(library_of(release_prefix(release)), "--defined-only") - used == set()


def test_the_callers_source_compiles_against_todays_headers(todays_prefix):
    call("g++", "-std=c++20", "-fsyntax-only", f"-I{todays_prefix}/include", HERE / "caller.cpp")


def test_current_keys_match_the_peers(caller, paired):
    alice, bob = paired
    use = ("--label", "backup", "--bits", 512)
    first = line_of("bob", first_id := bob.get()["id"], bob, *use)
    assert caller.lines(alice.socket, "get", "bob", "backup", 512) == [first]
    (new_id,) = caller.lines(alice.config, "rotate", "bob")
    assert new_id == same_key(alice, bob)["id"] != first_id
    assert caller.lines(alice.config, "get", "", "", 256) == [line_of("bob", new_id, bob)]
    assert caller.lines(alice.socket, "get-by-id", "bob", "backup", 512, first_id) == [first]


@pytest.mark.parametrize("form", ["", "-with-callback"], ids=["returned", "callback"])
def test_one_time_keys_match_the_peers(caller, paired, form):
    alice, bob = paired
    made = caller.lines(alice.socket, f"new{form}", "bob", "mail", 128, 3)
    peers, ids, keys = zip(*map(str.split, made), strict=True)
    assert peers == ("bob",) * 3 and {len(key) for key in keys} == {32}
    assert bob.claim("alice", ids, "--label", "mail", "--format", "hex") == list(keys)

    made = bob.new("--count", 3, "--label", "mail", "--format", "hex")
    claim = ("bob", "mail", *made)
    assert caller.error(alice.socket, "claim-and-throw", *claim) == (FAILED, 1, "refused")
    claimed = caller.lines(alice.socket, f"claim{form}", *claim)
    assert claimed == [f"bob {key_id} {key}" for key_id, key in made.items()]


def test_every_field_of_every_peers_status_is_in_its_place(caller, alice, bob, host):
    carol, dave = host("carol"), host("dave")
    alice.add_peer(carol)  # who never starts
    alice.add_peer(dave, "pool = 7", dial=False)
    pair(alice, bob, "pool = 2", psk=alice.out("genpsk"))
    bob.new("--count", 5)
    alice.wait_for("bob", pool=2, unclaimed=5)
    bob.wait_for(pool=2)
    eventually(lambda: alice.status("carol")["last_error"], "a refused dial")

    before = json.loads(alice.out("status", "--json"))
    head, *lines = caller.lines(alice.socket, "status")
    after = json.loads(alice.out("status", "--json"))
    assert head.split() == [before["version"], alice.public_key]
    peers = list(map(json.loads, lines))
    assert [peer["name"] for peer in peers] == ["bob", "carol", "dave"]
    assert all(value for name, value in peers[0].items() if name != "last_error")
    assert peers[1]["last_error"]
    for peer, earlier, later in zip(peers, before["peers"], after["peers"], strict=True):
        for name, value in peer.items():
            # The command prints null where the library has an empty string or zero.
            bounds = [each[name] or type(value)() for each in (earlier, later)]
            assert value in bounds or (type(value) is int and bounds[0] < value < bounds[1]), name
    _, named = caller.lines(alice.socket, "status", "dave")
    assert json.loads(named) == peers[2]


def test_reload_takes_up_a_new_setting(caller, paired):
    alice, _ = paired
    with alice.peer_file("bob").open("a") as file:
        file.write("pool = 3\n")
    assert caller.lines(alice.socket, "reload") == []
    assert alice.status()["pool_target"] == 3


def test_a_watcher_follows_rotations_and_reports_an_outage(caller, paired):
    alice, bob = paired
    use = ("--label", "app", "--bits", 64)
    with caller.running(alice.socket, "watch", "bob", "app", 64) as watcher:
        assert watcher.stdout.readline().strip() == line_of("bob", bob.get()["id"], bob, *use)
        new_id = bob.out("rotate")
        assert watcher.stdout.readline().strip() == line_of("bob", new_id, bob, *use)
        alice.stop()
        assert "daemon" in watcher.stdout.readline() and watcher.wait() == 0


def test_each_error_keeps_its_code(caller, paired, host):
    alice, bob = paired
    alice.add_peer(host("carol"), dial=False)
    (key_id,) = bob.new("--label", "mail")

    def codes(*words, **options):
        return caller.error(alice.socket, *words, **options)[:2]

    assert codes("get", "bob", "", 7) == (INVALID, 2)
    assert codes("get", "carol", "", 256, timeout_ms=50) == (TIMEOUT, 4)
    assert codes("get", "nobody", "", 256) == (UNKNOWN_PEER, 5)
    assert codes("claim", "bob", "mail", uuid.uuid4()) == (UNKNOWN_KEY, 5)
    assert codes("claim", "bob", "another", key_id) == (WRONG_LABEL, 5)
    alice.stop()
    assert codes("status") == (UNREACHABLE, 3)


def test_secrets_move_and_compare(caller, tmp_path):
    assert caller.lines(tmp_path / "unused", "secrets") == ["false", "true", "true", "3", "00ab00"]


@pytest.mark.parametrize(
    ("version", "found"), [("0.1", True), ("0.2", True), ("0.3", True), ("99", False)]
)
def test_find_package_accepts_every_version_up_to_todays(todays_prefix, tmp_path, version, found):
    package = package_of(todays_prefix)
    (tmp_path / "CMakeLists.txt").write_text(
        "cmake_minimum_required(VERSION 3.25)\nproject(user NONE)\n"
        f"find_package(treekey {version} REQUIRED NO_DEFAULT_PATH PATHS {package})"
    )
    result = call("cmake", "-G", "Ninja", "-S", tmp_path, "-B", tmp_path / "build", status=None)
    assert (result.returncode == 0) == found, result.stderr
    assert found or "compatible with requested version" in " ".join(result.stderr.split())


def test_the_released_cpp_example_builds_against_todays_installation(
    release, todays_prefix, paired, tmp_path
):
    alice, bob = paired
    program = build_example(release_prefix(release) / "examples", todays_prefix, tmp_path / "build")
    variables = loading(program, todays_prefix)
    printed = call(program, "bob", TREEKEY_SOCKET=alice.socket, **variables).stdout
    assert printed.split() == example_output(bob)


@pytest.mark.parametrize("proto", ["released", "today"])
def test_the_released_python_example_fetches_the_key(
    proto, release, todays_prefix, paired, tmp_path
):
    alice, bob = paired
    prefix = release_prefix(release) if proto == "released" else todays_prefix
    call("protoc", f"--python_out={tmp_path}", f"-I{prefix}/share/treekey", "control.proto")
    example = release_prefix(release) / "examples/get_key.py"
    printed = call(sys.executable, example, "bob", PYTHONPATH=tmp_path, TREEKEY_SOCKET=alice.socket)
    assert printed.stdout.split() == example_output(bob)


def test_the_library_no_longer_touches_the_programs_protobuf_log_handler():
    def imports(prefix):
        return call("nm", "--dynamic", "--undefined-only", library_of(prefix)).stdout

    assert "SetLogHandler" in imports(release_prefix("0.1"))
    assert "SetLogHandler" not in imports(BIN.parent / "lib")
