"""Scripts written for the released commands, with each version's client and today's daemon."""

import base64
import json
import re
import uuid

import pytest
from hosts import BIN, PATIENCE, eventually, pair, released_bin, run, same_key

# Stands in for wg, with one peer whose preshared key is in a file.
WG = """#!/bin/sh
case $1 in
  show) printf '%s\\t%s\\n' "$WG_PEER" "$(cat "$0.key")" ;;
  set) cat >"$0.next" && mv "$0.next" "$0.key" ;;
esac
"""

since_0_2 = pytest.mark.parametrize("version", ["0.2", "today"])


@pytest.fixture
def scripted(paired, each_bin):
    """Two of today's daemons. alice's client is of each version in turn."""
    paired[0].bin = each_bin
    return paired


def typed(fields):
    return {(name, type(value)) for name, value in fields.items()}


def test_get_prints_each_format(scripted):
    alice, bob = scripted
    use = ("--label", "backup", "--bits", 128)
    theirs = bob.get(*use)
    key = base64.b64decode(theirs["key"])
    expected = {"peer": "bob", "id": theirs["id"], "key": theirs["key"], "bits": 128}
    assert len(key) == 16 and alice.get(*use).items() >= expected.items()
    assert alice.cli("get", "bob", *use).stdout == theirs["key"] + "\n"
    assert alice.out("get", "--id", theirs["id"], *use, "--format", "hex") == key.hex()
    assert alice.cli("get", *use, "--format", "raw", text=False).stdout == key


def test_the_client_finds_the_daemon_in_each_way(scripted):
    alice, bob = scripted
    key = bob.cli("get").stdout
    for name, path in (("socket", alice.socket), ("config", alice.config)):
        assert run("treekey", f"--{name}", path, "get", bin=alice.bin).stdout == key
        variables = {f"TREEKEY_{name.upper()}": path}
        assert run("treekey", "get", env=variables, bin=alice.bin).stdout == key


def test_new_claim_and_rotate_give_the_peers_keys(scripted):
    alice, bob = scripted
    made = alice.new("--count", 3, "--label", "mail")
    assert len(made) == 3 and bob.claim("alice", made, "--label", "mail") == list(made.values())
    made = bob.new("--count", 3)
    assert alice.claim("bob", made) == list(made.values())

    fields = json.loads(alice.out("new", "--json", "--bits", 64))
    assert (fields["peer"], fields["bits"]) == ("bob", 64)
    assert bob.claim("alice", [fields["id"]]) == [fields["key"]]
    ((key_id, key),) = bob.new().items()
    fields = json.loads(alice.out("claim", "bob", key_id, "--json"))
    assert fields.items() >= {"peer": "bob", "id": key_id, "key": key, "bits": 256}.items()

    assert alice.out("rotate", "bob") == same_key(alice, bob)["id"]
    fields = json.loads(alice.out("rotate", "--json"))
    assert (fields["peer"], fields["id"]) == ("bob", same_key(alice, bob)["id"])


def test_the_setup_commands_change_the_running_daemon(scripted, host):
    alice, _ = scripted
    carol = host("carol", bin=alice.bin)
    assert json.loads(alice.out("pubkey", "--json"))["public_key"] == alice.public_key
    assert alice.out("pubkey", "--socket", alice.socket) == alice.public_key
    psk = alice.out("genpsk")
    carol.add_peer(alice, psk=psk, dial=False)
    carol.start(bin=BIN)
    alice.add_peer(carol, "pool = 3", psk=psk)
    same_key(alice, carol)
    alice.cli("reload")
    alice.wait_for("carol", pool=3, post_quantum=True)
    alice.cli("peer", "remove", "carol")
    assert alice.status()["name"] == "bob"


@since_0_2
def test_peer_set_changes_the_running_daemon_and_peer_list_shows_it(scripted):
    alice, bob = scripted
    psk = alice.out("genpsk")
    for each, other in (alice, bob), (bob, alice):
        options = ("--pool", 3, "--require-post-quantum", "--psk-file", "-")
        each.cli("peer", "set", other.name, *options, input=psk)
    alice.wait_for(pool=3, post_quantum=True)
    (listed,) = json.loads(alice.out("peer", "list", "--json"))["peers"]
    expected = {
        "name": "bob",
        "public_key": bob.public_key,
        "addresses": [bob.address],
        "psk": True,
        "require_post_quantum": True,
        "pool": 3,
    }
    assert listed.items() >= expected.items()


@since_0_2
def test_watch_tells_its_command_when_the_key_is_gone(scripted, tmp_path):
    alice, bob = scripted
    noted = tmp_path / "noted"
    noted.touch()
    script = 'echo "$TREEKEY_EVENT $TREEKEY_KEY_ID" >"$0"'
    watcher = alice.spawn("watch", "bob", "--on-expiry", "--", "sh", "-c", script, noted)
    key_id = bob.get()["id"]
    eventually(lambda: noted.read_text() == f"key {key_id}\n", "the command")
    alice.cli("peer", "remove", "bob")
    assert watcher.wait(PATIENCE) == 5 and noted.read_text() == f"expired {key_id}\n"


def test_watch_follows_the_key(scripted, tmp_path):
    alice, bob = scripted
    file, noted = tmp_path / "key", tmp_path / "noted"
    script = 'echo "$TREEKEY_PEER $TREEKEY_KEY_ID $(cat)" >"$0"'
    noted.touch()
    alice.spawn("watch", "--out", file, "--mode", "0640", "--", "sh", "-c", script, noted)
    for _ in range(2):
        bob.out("rotate")
        key = same_key(alice, bob)
        line = f"bob {key['id']} {key['key']}\n"
        eventually(lambda line=line: noted.read_text() == line, "the command")
        assert (file.read_text(), file.stat().st_mode & 0o777) == (key["key"] + "\n", 0o640)


def test_wireguard_sets_the_key_that_the_peer_has(scripted, tmp_path):
    alice, bob = scripted
    wg, held = tmp_path / "wg", tmp_path / "wg.key"
    wg.write_text(WG)
    wg.chmod(0o755)
    held.write_text("(none)")
    variables = {"PATH": f"{tmp_path}:/usr/bin:/bin", "WG_PEER": bob.public_key}
    options = ("--interface", "stand-in", "--wg-peer", bob.public_key)
    follower = alice.spawn("wireguard", "bob", *options, env=variables)
    key = bob.out("get", "--label", "wireguard")
    eventually(lambda: held.read_text() == key, "the tunnel's key")
    follower.terminate()
    assert follower.wait(PATIENCE) == 0 and held.read_text() != key


def test_each_failure_keeps_its_exit_code(scripted, host):
    alice, bob = scripted
    alice.add_peer(host("carol"), dial=False)
    (key_id,) = bob.new("--label", "mail")
    alice.cli("init", status=1)
    alice.cli("get", "bob", "--bits", 7, status=2)
    alice.cli("get", status=2)
    alice.cli("get", "carol", "--timeout", "50ms", status=4)
    alice.cli("get", "nobody", status=5)
    alice.cli("get", "bob", "--id", uuid.uuid4(), status=5)
    alice.cli("claim", "bob", key_id, "--label", "another", status=5)
    alice.configure("not toml")
    run("treekey", "--socket", alice.socket, "reload", bin=alice.bin, status=2)
    alice.stop()
    run("treekey", "--socket", alice.socket, "get", "bob", bin=alice.bin, status=3)


def test_status_keeps_every_field_metric_and_column(released_host, either_bin):
    alice, bob, carol = map(released_host, ("alice", "bob", "carol"))
    alice.add_peer(carol, dial=False)
    pair(alice, bob, "pool = 2")

    def observe():
        same_key(alice, bob)
        alice.out("rotate", "bob")
        alice.wait_for("bob", pool=2, last_error=None)
        metrics = alice.out("status", "--prometheus")
        names = set(re.findall(r"^(# TYPE .*|treekey_\S+)", metrics, re.MULTILINE))
        columns = re.split("  +", alice.out("status").splitlines()[0])
        return json.loads(alice.out("status", "--json")), names, columns

    released, released_metrics, released_columns = observe()
    alice.stop()
    alice.bin = either_bin
    alice.start(bin=BIN)
    today, metrics, columns = observe()

    assert 'treekey_peer_up{peer="bob"}' in released_metrics <= metrics
    assert columns[: len(released_columns)] == released_columns
    assert typed(released) <= typed(today) and today["public_key"] == alice.public_key
    assert [peer["state"] for peer in today["peers"]] == ["up", "waiting"]
    for before, after in zip(released["peers"], today["peers"], strict=True):
        assert typed(before) <= typed(after)
        for name in ("name", "public_key", "address", "role", "group", "pool", "pool_target"):
            assert before[name] == after[name]


def test_todays_client_works_with_a_daemon_that_was_not_restarted(released_host):
    alice, bob = released_host("alice"), released_host("bob")
    key = pair(alice, bob)
    alice.bin = BIN
    assert alice.get().items() >= key.items()
    for maker, taker in (alice, bob), (bob, alice):
        made = maker.new("--count", 3)
        assert len(made) == 3 and taker.claim(maker.name, made) == list(made.values())
    assert alice.out("rotate") == same_key(alice, bob)["id"] != key["id"]
    assert alice.out("check").startswith("bob: ok") and alice.status()["rotate_ms"] is None
    assert "\ntreekey_up 1\n" in alice.out("status", "--prometheus")
    bob.cli("peer", "remove", "alice")
    alice.wait_for(state="failed")
    assert "does not know this host's identity" in alice.cli("check", status=4).stdout


def options_in_help(bin, program, *command):
    """{(subcommands..., option)}, at every depth."""
    text = run(program, *command, "--help", bin=bin).stdout
    declared = " ".join(re.findall(r"^ +(-[\w-]+(?:, *-[\w-]+)*)", text, re.MULTILINE))
    found = {(*command, option) for option in re.findall(r"-[\w-]+", declared)}
    listing = "".join(re.split("subcommands:", text, flags=re.IGNORECASE)[1:])
    for name in re.findall(r"^  ([a-z]+)  ", listing, re.MULTILINE):
        found |= options_in_help(bin, program, *command, name)
    return found


@pytest.mark.parametrize(
    ("release", "program", "sample"),
    [
        ("0.1", "treekey", ("peer", "add", "--psk-file")),
        ("0.1", "treekeyd", ("-c",)),
        ("0.1", "treekey-etsi", ("trial", "--address")),
        ("0.1", "treekey-lab", ("eavesdrop", "--machines")),
        ("0.2", "treekey", ("peer", "set", "--no-address")),
        ("0.2", "treekeyd", ("-c",)),
        ("0.2", "treekey-etsi", ("trial", "--rsa")),
    ],
)
def test_every_released_command_and_option_remains(release, program, sample):
    released = options_in_help(released_bin(release), program)
    assert sample in released
    assert released - options_in_help(BIN, program) == set()
