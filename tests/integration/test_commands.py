"""The treekey command: setting up, get, status, options and exit codes."""

import base64
import json
import re
import uuid

import pytest
from hosts import pair, run, same_key

COMMANDS = ["init", "pubkey", "genpsk", "peer add", "peer remove", "get", "new", "claim"]
COMMANDS += ["rotate", "watch", "status", "reload", "peer set", "peer list", "access"]
COMMANDS += ["invite", "join"]


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example(command):
    text = run("treekey", *command.split(), "--help").stdout
    assert f"treekey {command}" in text.split("Example:")[1]


@pytest.mark.parametrize("program", ["treekey", "treekeyd"])
def test_both_programs_have_a_version_and_help(program):
    assert re.fullmatch(rf"{program} \d+\.\d+\.\d+\n", run(program, "--version").stdout)
    assert "Example:" in run(program, "--help").stdout
    assert "--help" in run(program, "--nonsense", status=2).stderr


def test_init_never_overwrites(alice):
    def content():
        return {file: file.is_file() and file.read_bytes() for file in alice.folder.rglob("*")}

    before = content()
    assert "never overwrites" in alice.cli("init", status=1).stderr
    assert content() == before
    assert alice.out("pubkey") == alice.public_key
    assert len(base64.b64decode(alice.public_key)) == 32


def test_genpsk_prints_32_fresh_bytes():
    first, second = (base64.b64decode(run("treekey", "genpsk").stdout) for _ in range(2))
    assert len(first) == 32 and first != second


def test_peer_add_and_remove_take_effect_in_a_running_daemon(alice, bob, tmp_path):
    alice.start(), bob.start()
    psk = tmp_path / "psk"
    psk.write_text(run("treekey", "genpsk").stdout)
    alice.cli("peer", "add", "bob", bob.public_key, "--address", bob.address, "--psk-file", psk)
    bob.cli("peer", "add", "alice", alice.public_key, "--psk-file", psk)
    psk.unlink()
    same_key(alice, bob)
    alice.cli("peer", "remove", "bob")
    assert not list((alice.folder / "peers.d").iterdir())
    alice.cli("get", "bob", status=5)
    alice.cli("peer", "remove", "bob", status=5)


def test_peer_remove_leaves_a_psk_that_another_peer_uses(alice, bob, host):
    alice.add_peer(bob, psk=run("treekey", "genpsk").stdout)
    alice.add_peer(host("carol"), 'psk_file = "peers.d/bob.psk"')
    alice.cli("peer", "remove", "bob")
    run("treekeyd", "--check", "-c", alice.config)


def test_a_refused_peer_add_writes_nothing(alice, bob, host):
    alice.add_peer(bob)
    key = host("carol").public_key
    for arguments, cause in [
        (["bob", key], "exists already"),
        (["carol", bob.public_key], "has that public key already"),
        (["carol", alice.public_key], "this host's own"),
        (["carol", key[:-4]], "not 32"),
        (["../carol", key], "cannot name a peer"),
        (['c"]\nx', key], "cannot name a peer"),
        (["c" * 65, key], "cannot name a peer"),
        (["carol", key, "--address", 'a"\npool = 1'], "not an address"),
        (["carol", key, "--psk-file", "/dev/null"], "0 bytes"),
    ]:
        assert cause in alice.cli("peer", "add", *arguments, status=2).stderr
    assert [file.name for file in (alice.folder / "peers.d").iterdir()] == ["bob.toml"]


@pytest.mark.parametrize("name", ["bob.example.org", "1", "true", "B_-" + "x" * 61])
def test_a_peers_name_stays_text(alice, host, name):
    pair(alice, host(name))
    assert alice.get(name)["peer"] == alice.status()["name"] == name
    assert f'treekey_peer_up{{peer="{name}"}} 1\n' in alice.out("status", "--prometheus")


def test_get_prints_one_key_in_every_format(paired):
    alice, bob = paired
    record = bob.get()
    key = base64.b64decode(record["key"])
    assert (record["peer"], record["bits"], uuid.UUID(record["id"]).version) == ("alice", 256, 4)
    assert alice.cli("get").stdout == record["key"] + "\n"
    assert alice.cli("get", "bob", "--format", "HEX").stdout == key.hex() + "\n"
    assert alice.cli("--format", "raw", "get", text=False).stdout == key
    assert alice.out("get", "--id", record["id"].upper()) == record["key"]
    assert record["key"] not in alice.log + bob.log and key.hex() not in alice.log + bob.log


def test_labels_and_lengths_give_unrelated_keys(paired):
    alice, bob = paired
    uses = [("", 256), ("", 64), ("", 8192), ("a", 256), ("A", 256), ("x" * 255, 72)]
    uses += [("'); DROP TABLE keys; --\n\"é{}%s", 256)]
    starts = set()
    for label, bits in uses:
        ours, theirs = (each.get("--label", label, "--bits", bits) for each in (alice, bob))
        key = base64.b64decode(ours["key"])
        assert ours["key"] == theirs["key"] and 8 * len(key) == ours["bits"] == bits
        starts.add(key[:8])
    assert len(starts) == len(uses)


def test_each_failure_has_its_exit_code_and_prints_no_result(paired):
    alice, _ = paired
    for arguments, status, cause in [
        ([], 2, "name one"),
        (["get", "--bits", "63"], 2, "multiple of 8 from 64 to 8192"),
        (["get", "--bits", "0"], 2, "multiple of 8"),
        (["get", "--bits", "8200"], 2, "multiple of 8"),
        (["get", "--bits", "-8"], 2, "whole number"),
        (["get", "--label", "x" * 256], 2, "at most 255"),
        (["get", "--format", "pem"], 2, "base64, hex or raw"),
        (["get", "--timeout", "never"], 2, "never"),
        (["get", "--id", "12"], 2, "ID"),
        (["--count", "2", "get"], 2, "does not apply"),
        (["new", "--format", "raw"], 2, "cannot print raw"),
        (["new", "--count", "0"], 2, "100000"),
        (["new", "--count", "100001"], 2, "100000"),
        (["status", "--json", "--prometheus"], 2, "not both"),
        (["get", "--socket", alice.folder / "absent"], 3, "start treekeyd"),
        (["get", "bobb"], 5, "did you mean bob"),
        (["get", "--id", uuid.uuid4()], 5, "expired or never was"),
    ]:
        result = alice.cli(*arguments, status=status)
        assert cause in result.stderr and result.stdout == "", arguments


def test_the_client_finds_the_daemon_in_the_documented_order(paired):
    alice, bob = paired

    def reached(*arguments, **variables):
        return json.loads(run("treekey", "status", "--json", *arguments, env=variables).stdout)

    for status in [
        reached("--socket", alice.socket, "-c", bob.config),
        reached("-c", alice.config, TREEKEY_SOCKET=bob.socket),
        reached(TREEKEY_SOCKET=alice.socket, TREEKEY_CONFIG=bob.config),
        reached(TREEKEY_CONFIG=alice.config),
    ]:
        assert status["public_key"] == alice.public_key
    absent = alice.folder / "absent.toml"
    run("treekey", "status", "-c", absent, env={"TREEKEY_SOCKET": alice.socket}, status=2)


def test_a_folder_too_deep_for_a_socket_address_works(host):
    assert "No peers" in host("d" * 120).start().out("status")


def test_status_shows_every_peer_in_three_forms_and_no_key(alice, bob, host):
    alice.add_peer(host("carol"))
    alice.add_peer(host("dave"), dial=False)
    key = pair(alice, bob)
    alice.wait_for("carol", state="connecting")
    table, metrics = alice.out("status"), alice.out("status", "--prometheus")
    assert [row.split()[:3] for row in table.splitlines()[1:4]] == [
        ["bob", "up", key["id"]],
        ["carol", "connecting", "-"],
        ["dave", "waiting", "-"],
    ]
    assert "carol: cannot connect" in table
    entry = alice.status("bob")
    assert entry["key_id"] == key["id"] and entry["last_error"] is None
    assert entry["steps"] > entry["round_trips"] > 1
    samples = [line for line in metrics.splitlines() if not line.startswith("#")]
    assert {"treekey_denials_total 0", "treekey_skipped_files 0"} < set(samples)
    sample = r'treekey_[a-z_]+(\{\w+="[\w.]+"(,\w+="\w+")?\})? [\d.]+'
    assert all(re.fullmatch(sample, line) for line in samples)
    assert {'treekey_peer_up{peer="bob"} 1', 'treekey_peer_up{peer="dave"} 0'} < set(samples)
    assert key["key"] not in table + metrics + alice.out("status", "--json")


def test_the_socket_and_the_store_are_private_whatever_the_umask(alice):
    alice.start(umask=0)
    modes = {file.name: file.stat().st_mode & 0o777 for file in alice.socket.parent.iterdir()}
    assert modes.pop("control.sock") == 0o660
    assert "keys.db" in modes and set(modes.values()) == {0o600}
