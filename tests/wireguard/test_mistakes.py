"""Bad input to the WireGuard commands, several interfaces, and a state folder that fails."""

import os
import random
import shutil

from hosts import eventually
from machines import output


def add_interface(node, name, *settings):
    """Returns its public key."""
    private_key = output("wg", "genkey")
    text = "\n".join(["[Interface]", f"PrivateKey = {private_key}", *settings, ""])
    (node.private / f"wireguard/{name}.conf").write_text(text)
    node.sh(f"wg-quick up {name}")
    return output("wg", "pubkey", input=private_key)


def test_a_value_of_wireguard_that_names_no_single_free_peer_changes_nothing(network):
    hub, bob, gateway = network.hub, network.add_spoke("bob"), network.add_node("gateway")
    hub.add_wg_peer(gateway, None, allowed="10.0.0.0/25, fd00::/61")
    hub.interface_lines = ["Table = off"]
    hub.bring_up()
    hub.cli("invite", "bob", "--wireguard", bob.inner)
    assert hub.listed("bob")["wireguard_key"] == bob.wg_key  # by the longest prefix
    for address in "10.0.0.127", " 10.0.0.9/24 ", "fd00:0:0:7::1":
        hub.cli("invite", "gateway", "--wireguard", address)
        assert hub.listed("gateway")["wireguard_key"] == gateway.wg_key
        hub.cli("peer", "set", "gateway", "--no-wireguard")

    add_interface(
        hub,
        "wg1",
        "Table = off",
        "[Peer]",
        f"PublicKey = {bob.wg_key}",
        "AllowedIPs = 10.0.0.64/26",
    )
    token = bob.out("invite", "hub")
    before = {file: file.read_text() for file in hub.folder.glob("peers.d/*.toml")}
    for value, cause in {
        "10.0.0.128": "no WireGuard peer has 10.0.0.128",
        "fd00:0:0:8::1": "no WireGuard peer has",
        "10.0.0.70": f"{gateway.wg_key} on wg0, {bob.wg_key} on wg1",
        bob.inner: "peer bob has that WireGuard key already",
        hub.wg_key: "this host's own key",
        hub.private_key: "a private key",
        bob.private_key: "a private key",
        "bob.example": "tunnel address",
        "": "tunnel address",
    }.items():
        for command in (
            ["invite", "carol"],
            ["join", "carol"],
            ["peer", "set", "gateway"],
            ["peer", "add", "carol", gateway.wg_key],
        ):
            refused = hub.cli(*command, "--wireguard", value, input=token, status=2)
            assert cause in refused.stderr and hub.private_key not in refused.stderr
    assert {file: file.read_text() for file in hub.folder.glob("peers.d/*.toml")} == before


def test_each_interface_of_a_host_has_a_service_of_its_own(network):
    hub, bob, carol = network.hub, network.add_spoke("bob"), network.add_node("carol")
    peer = ["[Peer]", f"PublicKey = {carol.wg_key}", f"AllowedIPs = {carol.inner}"]
    second_key = add_interface(hub, "wg1", *peer)
    carol.wg_peers = [f"[Peer]\nPublicKey = {second_key}\nAllowedIPs = {hub.inner}\n"]
    network.bring_up()
    network.start(hub, bob, carol)
    for spoke in bob, carol:
        network.pair(spoke)
    key = network.await_keyed(bob)
    hub.await_tunnel(carol, "waiting", "for another interface")
    hub.serve(interface="wg1")
    hub.await_tunnel(carol, "keyed")
    assert hub.wg_peer(carol, "wg1").psk == hub.current_key(carol)
    hub.stop_service("wg1")
    hub.await_tunnel(carol, "closed", "the service for wg1 has stopped")
    assert network.await_keyed(bob) == key


def test_a_second_service_on_an_interface_is_refused_and_disturbs_nothing(network, keyed):
    hub, bob = keyed
    key, serve = hub.psk(bob), ["wireguard", "--interface", "wg0"]
    assert f"as process {hub.services['wg0'].pid}" in hub.cli(*serve, status=2).stderr
    elsewhere = hub.cli(*serve, "--state-dir", hub.private / "elsewhere", status=2)
    assert "for wg0 already" in elsewhere.stderr
    assert hub.psk(bob) == key and "is closed" not in hub.service_log
    hub.await_tunnel(bob, "keyed")


def test_bad_arguments_are_named(ready):
    hub, bob = ready
    hub.stop_service()
    for arguments, status, cause in (
        ([], 2, "--interface is missing"),
        (["--interface", "../wg0"], 2, "cannot name one"),
        (["--interface", "wg9"], 1, "the interface wg9"),
        (["bob", "--interface", "wg0"], 2, "a PEER needs --wg-peer"),
        (["--interface", "wg0", "--wg-peer", bob.wg_key, "--hold", "1m"], 2, "leave out --wg-peer"),
        (["--interface", "wg0", "--hold", "soon"], 2, "soon"),
        (["--interface", "wg0", "--release", "bob"], 5, "no record"),
        (["--interface", "wg0", "--state-dir", "/proc/state"], 1, "/proc/state"),
        (["--instance", "wg0", "--interface", "wg0"], 2, "--instance"),
    ):
        assert cause in hub.cli("wireguard", *arguments, status=status).stderr
    assert sorted(os.listdir(hub.records.parent)) == ["wg0.lock", "wg0.state"]


def test_a_damaged_record_is_refused_and_a_lost_one_locks_nobody_out(network, keyed):
    hub, bob = keyed
    hub.stop_service()
    text, closed = hub.records.read_text(), hub.psk(bob)
    start = text.index(bob.static)
    generator = random.Random(7423)
    damaged = [text[: generator.randrange(len(text) - 1)] for _ in range(10)]
    for place in generator.sample(range(start, start + 42), 10):
        damaged.append(text[:place] + ("A" if text[place] != "A" else "B") + text[place + 1 :])
    for each in *damaged, text.replace("wireguard 1", "wireguard 2"):
        hub.records.write_text(each)
        for more in [], ["--release", "bob"]:
            refused = hub.cli("wireguard", "--interface", "wg0", *more, status=2)
            assert "wg0.state" in refused.stderr and bob.static[:20] not in refused.stderr
    assert hub.psk(bob) == closed

    hub.records.unlink()
    hub.serve()
    network.await_keyed(bob)
    hub.records.unlink()
    eventually(hub.records.exists, "the service to write its records again")


def test_a_disk_that_turns_read_only_locks_nobody_out_and_keys_nothing_new(network):
    hub, bob, carol = network.hub, network.add_spoke("bob"), network.add_spoke("carol")
    network.bring_up()
    network.start(hub, bob, carol)
    network.pair(bob)
    network.await_keyed(bob)
    folder = "/var/lib/treekey-wireguard"
    hub.sh(f"mount --bind -o ro {folder} {folder}")
    network.pair(carol)
    hub.await_tunnel(carol, "waiting", "read-only")
    carol.await_tunnel(hub, "waiting", "hub is not ready")
    assert hub.psk(carol) == carol.psk(hub) == carol.static

    hub.stop_service()
    refused = hub.cli("wireguard", "--interface", "wg0", "--release", "bob", status=1)
    assert "could not be recorded" in refused.stderr and hub.psk(bob) == bob.static
    hub.serve()
    hub.await_tunnel(bob, "keyed", "cannot record")
    assert hub.psk(bob) == hub.current_key(bob)
    hub.sh(f"mount -o remount,bind,rw {folder}")
    network.await_keyed(carol)
    assert "as process" in hub.cli("wireguard", "--interface", "wg0", status=2).stderr


def test_a_release_by_name_does_not_open_the_tunnel_of_a_removed_host(network):
    hub, stolen, new = network.hub, network.add_spoke("bob"), network.add_spoke("new")
    network.bring_up()
    network.start(hub, stolen, new)
    network.pair(stolen)
    network.await_keyed(stolen)
    hub.cli("peer", "remove", "bob")
    new.name = "bob"
    network.pair(new)
    network.await_keyed(new)
    release = ["wireguard", "--interface", "wg0", "--release"]
    assert new.wg_key in hub.cli(*release, "bob", status=2).stderr
    hub.cli(*release, new.wg_key)
    hub.cli(*release, "bob", status=2)
    assert hub.psk(new) == new.static and hub.psk(stolen) != stolen.static
    hub.await_tunnel(new, "waiting", "it was released")
    assert "leaves it open" in hub.cli("peer", "remove", "bob").stderr


def test_root_follows_no_link_in_the_services_folder(network, keyed):
    hub, bob = keyed
    hub.stop_service()
    folder, precious = hub.records.parent, hub.private / "precious"
    for each in folder, *folder.iterdir():
        shutil.chown(each, "nobody")
    release = ["wireguard", "--interface", "wg0", "--release", "bob"]
    hub.records.rename(precious)
    hub.records.symlink_to(precious)
    assert "wg0.state" in hub.cli(*release, status=1).stderr
    precious.replace(hub.records)
    (folder / "wg0.lock").unlink()
    (folder / "wg0.lock").symlink_to(precious)
    assert "wg0.lock" in hub.cli(*release).stderr and not precious.exists()
    assert hub.psk(bob) == bob.static and hub.records.owner() == "nobody"
