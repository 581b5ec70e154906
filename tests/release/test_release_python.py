"""Code written for the Python package of 0.2, the first release to have one.

The tests are that code: they use only what 0.2 offers, and pass with its package and with today's.
"""

import base64
import dataclasses
import functools
import importlib.util
import inspect
import sys
import uuid
from unittest import mock

import pytest
import treekey as todays_package
from google.protobuf import message_factory
from hosts import BIN, PATIENCE, pair, release_prefix, released_bin, same_key
from installations import call, example_output

PACKAGES = "lib/python3/dist-packages"


@functools.cache
def released_package():
    """Imported under another name, so that it can stand beside today's."""
    file = release_prefix("0.2") / PACKAGES / "treekey/__init__.py"
    spec = importlib.util.spec_from_file_location("released_treekey", file)
    package = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    # Debian's protobuf has one pool for all users of GetMessages(), in which the two
    # packages' control.proto would clash.
    own_factory = message_factory.MessageFactory()
    with mock.patch.object(message_factory, "_FACTORY", own_factory, create=True):
        spec.loader.exec_module(package)
    assert package.__version__ == "0.2.0" != todays_package.__version__
    return package


@pytest.fixture(
    params=[("0.2", "today"), ("today", "today"), ("today", "0.2")],
    ids=lambda versions: "package {}, daemon {}".format(*versions),
)
def treekey(request, alice, bob):
    """The package, once alice and bob run with a key."""
    package, daemon = request.param
    alice.bin = BIN if daemon == "today" else released_bin(daemon)
    pair(alice, bob)
    return todays_package if package == "today" else released_package()


@pytest.fixture
def client(treekey, alice):
    with treekey.Client(alice.socket, timeout=PATIENCE) as connected:
        yield connected


def as_printed(key):
    return base64.b64encode(key.secret).decode()


def test_every_released_name_parameter_and_base_class_remains():
    def bases(kind):
        return {base.__name__ for base in kind.__mro__}

    def public_names(kind):
        return {name for name in dir(kind) if not name.startswith("_")}

    def parameters(function):
        found = inspect.signature(function).parameters.values()
        return [(each.name, each.kind, each.default) for each in found]

    released = released_package()
    assert set(released.__all__) <= set(todays_package.__all__)
    for name in released.__all__:
        old, new = getattr(released, name), getattr(todays_package, name)
        assert bases(old) <= bases(new) and public_names(old) <= public_names(new), name
        if dataclasses.is_dataclass(old):
            assert parameters(new)[: len(parameters(old))] == parameters(old), name
    for name in "__init__", *public_names(released.Client):
        old, new = (parameters(getattr(each.Client, name)) for each in (released, todays_package))
        assert new[: len(old)] == old, name


def test_current_keys_match_the_peers(client, alice, bob):
    first = client.get("bob", label="backup", bits=512)
    theirs = bob.get("--label", "backup", "--bits", 512)
    assert (first.peer, first.id, as_printed(first)) == ("bob", theirs["id"], theirs["key"])
    assert client.rotate("bob") == same_key(alice, bob)["id"] != first.id
    assert as_printed(client.get()) == bob.get()["key"]
    assert client.get_by_id("bob", uuid.UUID(first.id), label=b"backup", bits=512) == first


def test_one_time_keys_match_the_peers(treekey, client, bob):
    made = client.new_keys("bob", 3, label="mail", bits=128)
    assert [len(key.secret) for key in made] == [16] * 3
    taken = bob.claim("alice", [key.id for key in made], "--label", "mail")
    assert taken == list(map(as_printed, made))

    made, received = bob.new("--count", 3, "--label", "mail"), []
    with pytest.raises(ZeroDivisionError):
        client.claim("bob", made, label="mail", receive=lambda keys: 1 / 0)
    taken = client.claim("bob", made, label="mail", receive=received.extend)
    assert received == taken and [(key.id, as_printed(key)) for key in taken] == list(made.items())
    with pytest.raises(treekey.UnknownKeyError):
        client.claim("bob", made, label="mail")


def test_status_has_every_released_field(client, alice):
    before = alice.status()
    status = client.status()
    after = alice.status()
    assert status.version == alice.out("--version").split()[1]
    assert (status.public_key, status.denials, len(status.peers)) == (alice.public_key, 0, 1)
    for field in dataclasses.fields(released_package().PeerStatus):
        value = getattr(status.peers[0], field.name)
        earlier, later = before[field.name], after[field.name]
        assert value in (earlier, later) or earlier < value < later, field.name


def test_watch_follows_the_key_across_a_restart_until_the_peer_is_removed(
    treekey, client, alice, bob
):
    keys = client.watch("bob", label="app", bits=64)
    assert as_printed(next(keys)) == bob.get("--label", "app", "--bits", 64)["key"]
    alice.kill()
    same_key(alice.start(), bob)
    latest = bob.out("rotate")
    assert any(key.id == latest for key in keys)
    alice.cli("peer", "remove", "bob")
    with pytest.raises(treekey.UnknownPeerError):
        list(keys)


def test_each_error_keeps_its_class_and_exit_code(treekey, client, alice, bob, host):
    alice.add_peer(host("carol"), dial=False)
    (key_id,) = bob.new("--label", "mail")
    with treekey.Client(alice.socket, 0.1) as impatient:
        for attempt, kind, exit_code in [
            (lambda: client.get("bob", bits=7), treekey.InvalidError, 2),
            (lambda: impatient.new_keys("carol"), treekey.KeyTimeoutError, 4),
            (lambda: client.get("nobody"), treekey.UnknownPeerError, 5),
            (lambda: client.claim("bob", [uuid.uuid4()]), treekey.UnknownKeyError, 5),
            (lambda: client.claim("bob", [key_id], label="other"), treekey.WrongLabelError, 5),
            (treekey.Client(alice.folder / "absent").status, treekey.UnreachableError, 3),
        ]:
            with pytest.raises(kind) as caught:
                attempt()
            assert (caught.value.exit_code, list(caught.value.keys)) == (exit_code, [])


@pytest.mark.parametrize("package", ["released", "today"])
def test_the_released_example_finds_todays_daemon(package, todays_prefix, paired):
    alice, bob = paired
    prefix = release_prefix("0.2") if package == "released" else todays_prefix
    example = release_prefix("0.2") / "examples/fetch_key.py"
    variables = {"PYTHONPATH": prefix / PACKAGES, "TREEKEY_CONFIG": alice.config}
    assert call(sys.executable, example, "bob", **variables).stdout.split() == example_output(bob)
