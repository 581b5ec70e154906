"""Configurations and secret files written for a release, in today's programs."""

import json
import shutil

import pytest
from hosts import BIN, pair, run, same_key

EVERY_SETTING = """
listen = ["{own.address}"]
identity = "secrets/own.pem"
runtime_dir = "state"
rotate = "1h30m"
keep = 7200

[machine]
k = 4
n = 50
l = 6
m = 2
rule = "Random-Walk"
batch = 16

[peers."bob.example"]
public_key = "{bob.public_key}"
address = "{bob.address}"
psk_file = "secrets/pair.psk"
require_post_quantum = true
pool = 4
rotate = "10m"
keep = "1d"
machine = {{ k = 3, n = 70, l = 5, m = 3, rule = "hebbian", batch = 8 }}

[peers.carol]
public_key = "{carol.public_key}"
"""

SETTINGS_OF_0_2 = """
listen = "{own.address}"
identity = "mounted/identity.key"
runtime_dir = "run"
secrets_dir = "mounted"
keepalive = "1m"

[machine]
inputs = "seed"

[peers.bob]
public_key = "{bob.public_key}"
address = ["{silent.address}", "{bob.address}"]
psk_file = "mounted/pair.psk"
keepalive = "10s"
pool = "2"

[access.mail]
users = ["nobody"]
peers = ["bob"]
labels = ["mail"]
"""


def files_of(host):
    return {file: file.read_bytes() for file in host.folder.rglob("*") if file.is_file()}


def test_what_the_released_init_and_peer_add_wrote_works_unchanged(released_host):
    alice, bob, carol = map(released_host, ("alice", "bob", "carol.example"))
    psk = alice.out("genpsk")
    alice.add_peer(bob, psk=psk)
    bob.add_peer(alice, psk=psk, dial=False)
    alice.add_peer(carol, dial=False)
    carol.add_peer(alice)
    written = files_of(alice)

    alice.bin = BIN
    run("treekeyd", "--config", alice.config, "--check")
    assert alice.out("pubkey") == alice.public_key
    for each in (bob, alice, carol):
        each.start()
    assert same_key(alice, bob)["key"] != same_key(alice, carol)["key"]
    assert written.items() <= files_of(alice).items()

    alice.cli("peer", "remove", "bob")
    assert [file.name for file in alice.folder.glob("peers.d/*")] == ["carol.example.toml"]


def test_every_released_setting_keeps_its_meaning(released_host, either_bin):
    alice, bob, carol = map(released_host, ("alice", "bob.example", "carol"))
    psk = alice.out("genpsk")
    secrets = alice.folder / "secrets"
    secrets.mkdir()
    (alice.folder / "identity.key").rename(secrets / "own.pem")
    (secrets / "pair.psk").touch(mode=0o600)
    (secrets / "pair.psk").write_text(psk)
    alice.config.write_text(EVERY_SETTING.format(own=alice, bob=bob, carol=carol))

    # The released peers link only if alice reads their machines and the PSK as they do.
    bob.add_peer(alice, "machine = { n = 70, l = 5 }", psk=psk, dial=False)
    carol.add_peer(alice, 'machine = { k = 4, n = 50, l = 6, m = 2, rule = "random-walk" }')
    alice.bin = either_bin
    for each in (bob, alice, carol):
        each.start()
    same_key(alice, bob)
    same_key(alice, carol)
    alice.wait_for(bob.name, pool=4, pool_target=4, post_quantum=True, address=bob.address)
    assert {"control.sock", "keys.db"} <= {file.name for file in alice.folder.glob("state/*")}


def test_a_configuration_in_utf_16_still_opens(released_host, either_bin):
    alice, bob = released_host("alice"), released_host("bob")
    alice.config.write_text(alice.config.read_text(), encoding="utf-16", newline="\r\n")
    alice.bin = either_bin
    assert pair(alice, bob)["peer"] == "bob"


@pytest.mark.parametrize("release", ["0.2"])
def test_the_settings_that_0_2_added_keep_their_meaning(released_host, either_bin):
    alice, bob, silent = map(released_host, ("alice", "bob", "silent"))
    psk = alice.out("genpsk")
    mounted = alice.folder / "mounted"
    mounted.mkdir()
    shutil.move(alice.folder / "identity.key", mounted)
    (mounted / "pair.psk").write_text(psk)
    for file in mounted.iterdir():
        file.chmod(0o644)  # which only secrets_dir allows
    alice.config.write_text(SETTINGS_OF_0_2.format(own=alice, bob=bob, silent=silent))
    bob.add_peer(alice, 'machine = { inputs = "seed" }', psk=psk, dial=False)
    bob.start()

    def grants():
        return json.loads(alice.out("access", "nobody", "--json"))

    alice.start()
    released_grants = grants()
    alice.stop()
    shutil.rmtree(alice.folder / "run")

    alice.bin = either_bin
    same_key(alice.start(), bob)
    alice.wait_for(pool=2, post_quantum=True, address=silent.address, inputs="seed")
    assert "mail" in str(released_grants) and grants().items() >= released_grants.items()
