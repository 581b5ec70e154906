"""The main case: a live network follows docs/guides/wireguard.md to treekey and back."""

import json
import os
import signal

from hosts import PATIENCE, eventually
from tunnels import guide


def for_spoke(commands, spoke):
    return commands.replace("bob", spoke.name).replace("10.0.0.2", spoke.inner)


def await_table_without_warnings(node, command):
    """Each check of a handshake can cause a brief warning; see `Node.forget_sessions`."""
    lines = []

    def is_table_alone():
        lines[:] = node.follow(command).stdout.splitlines()
        return "" not in lines  # an empty line comes before any warning

    eventually(is_table_alone, what=lines)  # so that a failure shows the last output
    return lines


def test_a_live_hub_and_three_spokes_move_over_and_back(network):
    hub = network.hub
    bob = network.add_spoke("bob", nat=True)
    carol = network.add_full_tunnel_spoke("carol")
    carol.interface_lines = carol.rule_lines
    dave = network.add_spoke("dave", static=False)
    phone = network.add_spoke("phone")
    network.bring_up()
    if os.environ.get("EXPECT_KERNEL_WIREGUARD"):
        assert "wg0" in hub.sh("ip link show type wireguard").stdout

    (start,), (invite,) = guide("Start the service"), guide("Key a tunnel")
    with network.undisturbed(phone):
        for node in hub, bob, carol, dave:
            node.follow(start)
        with network.undisturbed(bob):
            joined = bob.follow(f"{invite.strip()} --timeout {PATIENCE}")
            assert "hub: the tunnel is " in joined.stderr
            assert network.await_keyed(bob) != bob.static

        # carol's end is named first, and dave's last.
        for spoke, order in (carol, reversed), (dave, list):
            network.pair(spoke, wireguard=False)
            steps = zip(
                (hub, spoke), (spoke, hub), guide("Hosts that are paired already"), strict=True
            )
            (first, other, command), (second, _, last_command) = order(list(steps))
            with network.undisturbed(spoke):
                first.follow(for_spoke(command, spoke))
                first.await_tunnel(other, "waiting", "does not run the service for this tunnel")
            assert hub.psk(spoke) == spoke.psk(hub) == spoke.static
            with network.undisturbed(spoke):
                second.follow(for_spoke(last_command, spoke))
                assert network.await_keyed(spoke) != spoke.static

        (check,) = guide("Check a tunnel")
        heading, *rows = await_table_without_warnings(hub, check)
        assert [row[heading.index("WIREGUARD") :].split()[0] for row in rows] == ["keyed"] * 3
        assert hub.out("check").count("post-quantum, tunnel keyed)") == 3
        with network.undisturbed(carol):
            before = carol.psk(hub)
            hub.cli("rotate", "carol", "--timeout", PATIENCE)
            assert network.await_keyed(carol) != before

        for spoke, order in (bob, list), (carol, reversed):
            steps = zip((hub, spoke), (spoke, hub), guide("Go back"), strict=True)
            (first, other, command), (second, _, last_command) = order(list(steps))
            with network.undisturbed(spoke):
                first.follow(for_spoke(command, spoke))
                first.await_tunnel(other, "keyed", f"until {other.name} leaves too")
                other.await_tunnel(first, "keyed", "wants to go back")
            assert hub.psk(spoke) != spoke.static
            with network.undisturbed(spoke):
                second.follow(for_spoke(last_command, spoke))
                network.await_static(spoke)
        with network.undisturbed(dave):
            network.leave(dave)
            network.await_static(dave)

        for node in hub, bob, carol, dave:
            node.stop_service()
    for spoke in bob, carol, dave, phone:
        assert hub.psk(spoke) == spoke.psk(hub) == spoke.static
    assert "phone" not in hub.service_log and phone.wg_key not in hub.records.read_text()


def test_a_removed_spoke_loses_its_live_session_at_once_and_stays_out(network, keyed):
    hub, bob = keyed
    hub.sh(f"wg set wg0 peer {bob.wg_key} persistent-keepalive 600")
    bob.check_handshake_succeeds(hub)
    before = hub.wg_peer(bob)
    bob.services["wg0"].send_signal(signal.SIGSTOP)  # a thief keeps the last key
    (remove,) = guide("Remove a host")
    assert "/etc/wireguard/wg0.conf" in hub.follow(remove).stderr
    hub.await_log("bob: the tunnel is closed: its peer was removed")
    after = hub.wg_peer(bob)
    assert after.handshake == "0" and after.psk != before.psk
    for field in "allowed", "endpoint", "keepalive":
        assert getattr(after, field) == getattr(before, field)
    assert not bob.pings(hub, wait=1)
    bob.check_no_handshake_succeeds(hub)

    # The hub reboots with bob still in wg0.conf, and the thief has the static key too.
    hub.power_off()
    hub.bring_up()
    bob.set_psk(hub, bob.static)
    bob.check_handshake_succeeds(hub)
    hub.serve()
    hub.await_psk(bob, lambda key: key != bob.static)
    assert not bob.pings(hub, wait=1)

    # A new peer with the name does not open it.
    hub.start()
    hub.cli("peer", "add", "bob", bob.public_key)
    hub.await_tunnel(bob, "closed", "its peer was removed")
    hub.cli("wireguard", "--interface", "wg0", "--release", bob.wg_key)
    hub.await_tunnel(bob, None)
    bob.check_handshake_succeeds(hub)


def test_a_release_opens_the_tunnel_with_no_daemon_and_lasts(network, keyed):
    hub, bob = keyed
    (release,) = guide("In an emergency")
    hub.stop()
    bob.stop_service()
    bob.await_tunnel(hub, "closed", "has stopped")
    command, closed = (
        ("wireguard", "--interface", "wg0", "--release", "bob", "--json"),
        hub.psk(bob),
    )
    assert json.loads(hub.out(*command, "--dry-run"))["changed"] and hub.psk(bob) == closed
    assert json.loads(hub.out(*command)) == {"peer": "bob", "changed": True}
    assert json.loads(hub.out(*command)) == {"peer": "bob", "changed": False}
    bob.follow(release.replace("bob", "hub"))
    bob.check_handshake_succeeds(hub)
    bob.await_tunnel(hub, "waiting")
    assert "has its old key already" in hub.follow(release).stderr

    hub.start()
    bob.serve()
    hub.stop_service()
    hub.serve()
    for node, other in (hub, bob), (bob, hub):
        node.await_tunnel(other, "waiting", "it was released")
        assert node.psk(other) == bob.static
    for node, other in (hub, bob), (bob, hub):
        node.cli("peer", "set", other.name, "--no-wireguard")
        node.cli("peer", "set", other.name, "--wireguard", other.inner)
    assert network.await_keyed(bob) != bob.static
