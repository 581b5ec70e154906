"""Programs built against the released library, with today's library and daemon."""

import json
import shlex
import subprocess
import sys
import uuid
from pathlib import Path

import pytest
from hosts import BIN, PATIENCE, environment, eventually, pair, release_prefix, same_key

HERE = Path(__file__).parent
# ErrorCode, as the released header numbers it
FAILED, INVALID, UNREACHABLE, TIMEOUT, UNKNOWN_PEER, UNKNOWN_KEY, WRONG_LABEL = range(7)


def call(*command, status=0, **variables):
    """Runs any command. Unless `status` is None, it must exit with that."""
    result = subprocess.run(
        list(map(str, command)),
        capture_output=True,
        text=True,
        timeout=5 * PATIENCE,
        env=environment(**variables),
    )
    assert status in (None, result.returncode), (command, result.stdout, result.stderr)
    return result


def library_of(prefix):
    (library,) = prefix.rglob("libtreekey.so.0")
    return library


def package_of(prefix):
    return library_of(prefix).parent / "cmake/treekey"


def build(source, prefix, folder):
    """With pkg-config, so that the program names no folder for its library."""
    search = library_of(prefix).parent / "pkgconfig"
    flags = call("pkg-config", "--cflags", "--libs", "treekey", PKG_CONFIG_PATH=search).stdout
    call("g++", "-std=c++20", source, *shlex.split(flags), "-o", folder / source.stem)
    return folder / source.stem


def loading(program, prefix):
    """The variables with which the program loads that prefix's library, as the loader confirms."""
    library = library_of(prefix)
    variables = {"LD_LIBRARY_PATH": library.parent, "LD_BIND_NOW": 1}
    loaded = call(program, LD_TRACE_LOADED_OBJECTS=1, **variables).stdout
    assert f"libtreekey.so.0 => {library} " in loaded
    return variables


def symbols(file, which):
    names = call("nm", "--dynamic", which, "--demangle", "--format=just-symbols", file).stdout
    return {name for name in names.splitlines() if "treekey::" in name}


class Caller:
    """Runs caller.cpp with one version of the library."""

    def __init__(self, program, prefix):
        self.program = program
        self.variables = loading(program, prefix)

    def command(self, daemon, *words, timeout_ms=1000 * PATIENCE):
        return list(map(str, (self.program, daemon, timeout_ms, *words)))

    def lines(self, daemon, *words):
        return call(*self.command(daemon, *words), **self.variables).stdout.splitlines()

    def error(self, daemon, *words, **options):
        """(ErrorCode, exit code, message)"""
        result = call(*self.command(daemon, *words, **options), status=None, **self.variables)
        code, message = result.stderr.strip().split(" ", 1)
        return int(code), result.returncode, message


@pytest.fixture(scope="module")
def todays_prefix(tmp_path_factory):
    prefix = tmp_path_factory.mktemp("prefix")
    call("cmake", "--install", BIN.parent, "--prefix", prefix)
    return prefix


@pytest.fixture(scope="module")
def released_program(tmp_path_factory):
    return build(HERE / "caller.cpp", release_prefix(), tmp_path_factory.mktemp("caller"))


@pytest.fixture(scope="module", params=["released library", "today's library"])
def caller(request, released_program, todays_prefix):
    released = request.param == "released library"
    return Caller(released_program, release_prefix() if released else todays_prefix)


def line_of(peer, key_id, holder, *use):
    """What the caller prints for a key that `holder` has too."""
    return f"{peer} {key_id} {holder.out('get', '--id', key_id, *use, '--format', 'hex')}"


def test_the_headers_keep_every_size_offset_and_error_code(todays_prefix, tmp_path):
    def layout(prefix):
        program = build(HERE / "layout.cpp", prefix, tmp_path)
        return call(program, LD_LIBRARY_PATH=library_of(prefix).parent).stdout.splitlines()

    released = layout(release_prefix())
    counts = [int(line.split()[-2]) for line in released if line.endswith(" fields")]
    assert sum(counts) == sum(" at " in line for line in released) == 29
    assert layout(todays_prefix) == released


def test_every_released_symbol_is_still_exported(todays_prefix):
    released = symbols(library_of(release_prefix()), "--defined-only")
    assert "treekey::Client::reload()" in released
    assert released - symbols(library_of(todays_prefix), "--defined-only") == set()


def test_the_caller_uses_every_released_symbol(released_program):
    used = symbols(released_program, "--undefined-only") | symbols(
        released_program, "--defined-only"
    )
    assert symbols(library_of(release_prefix()), "--defined-only") - used == set()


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
    command = caller.command(alice.socket, "watch", "bob", "app", 64)
    variables = environment(**caller.variables)
    watcher = subprocess.Popen(
        ["timeout", str(PATIENCE), *command], stdout=subprocess.PIPE, text=True, env=variables
    )
    with watcher:
        try:
            assert watcher.stdout.readline().strip() == line_of("bob", bob.get()["id"], bob, *use)
            new_id = bob.out("rotate")
            assert watcher.stdout.readline().strip() == line_of("bob", new_id, bob, *use)
            alice.stop()
            assert "daemon" in watcher.stdout.readline() and watcher.wait() == 0
        finally:
            watcher.terminate()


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


@pytest.mark.parametrize(("version", "found"), [("0.1", True), ("0.2", True), ("99", False)])
def test_find_package_accepts_every_version_up_to_todays(todays_prefix, tmp_path, version, found):
    package = package_of(todays_prefix)
    (tmp_path / "CMakeLists.txt").write_text(
        "cmake_minimum_required(VERSION 3.25)\nproject(user NONE)\n"
        f"find_package(treekey {version} REQUIRED NO_DEFAULT_PATH PATHS {package})"
    )
    result = call("cmake", "-G", "Ninja", "-S", tmp_path, "-B", tmp_path / "build", status=None)
    assert (result.returncode == 0) == found, result.stderr
    assert found or "compatible with requested version" in " ".join(result.stderr.split())


def example_output(host):
    return line_of("", host.get()["id"], host, "--label", "example").split()


def test_the_released_cpp_example_builds_against_todays_installation(
    todays_prefix, paired, tmp_path
):
    alice, bob = paired
    source, folder = release_prefix() / "examples", tmp_path / "build"
    call("cmake", "-G", "Ninja", "-S", source, "-B", folder, CMAKE_PREFIX_PATH=todays_prefix)
    assert f"={package_of(todays_prefix)}\n" in (folder / "CMakeCache.txt").read_text()
    call("cmake", "--build", folder)
    variables = loading(folder / "get_key", todays_prefix)
    printed = call(folder / "get_key", "bob", TREEKEY_SOCKET=alice.socket, **variables).stdout
    assert printed.split() == example_output(bob)


@pytest.mark.parametrize("proto", ["released", "today"])
def test_the_released_python_example_fetches_the_key(proto, todays_prefix, paired, tmp_path):
    alice, bob = paired
    prefix = release_prefix() if proto == "released" else todays_prefix
    call("protoc", f"--python_out={tmp_path}", f"-I{prefix}/share/treekey", "control.proto")
    example = release_prefix() / "examples/get_key.py"
    printed = call(sys.executable, example, "bob", PYTHONPATH=tmp_path, TREEKEY_SOCKET=alice.socket)
    assert printed.stdout.split() == example_output(bob)


def test_the_library_no_longer_touches_the_programs_protobuf_log_handler():
    def imports(prefix):
        return call("nm", "--dynamic", "--undefined-only", library_of(prefix)).stdout

    assert "SetLogHandler" in imports(release_prefix())
    assert "SetLogHandler" not in imports(BIN.parent / "lib")
