"""A tunnel stays untouched until every condition holds, and `status` names the one that fails."""

import json
import signal

import pytest
from hosts import PATIENCE, eventually, released_bin
from machines import output
from messages import Control, compile_proto
from tunnels import guide, raw

notes = compile_proto("wireguard")
End = notes.WireguardNote.End


def check_untouched(hub, spoke):
    assert hub.psk(spoke) == spoke.psk(hub) == spoke.static
    spoke.check_handshake_succeeds(hub)


def test_with_the_service_at_one_end_only_nothing_changes(network, ready):
    hub, bob = ready
    bob.stop_service()
    network.pair(bob)
    reason = hub.await_tunnel(bob, "waiting", "bob does not run the service for this tunnel")
    assert hub.wg_key in reason
    bob.await_tunnel(hub, "waiting", "the WireGuard service is not running on this host")
    check_untouched(hub, bob)

    assert f"bob: the tunnel is waiting: {reason}" in hub.out("status")
    shown = {"wireguard": "waiting", "wireguard_reason": reason, "wireguard_key": bob.wg_key}
    assert hub.status().items() >= shown.items()
    assert 'treekey_wireguard_keyed{peer="bob"} 0' in hub.out("status", "--prometheus")
    assert "bob: FAILED at tunnel" in hub.cli("check", status=4).stdout
    bob.serve()
    network.await_keyed(bob)
    assert 'treekey_wireguard_keyed{peer="bob"} 1' in hub.out("status", "--prometheus")
    lines = hub.service_log.splitlines()
    assert f"treekey: bob: the tunnel is waiting: {reason}" in lines
    assert "treekey: bob: the tunnel is keyed" in lines


def test_with_the_port_blocked_nothing_changes(network, ready):
    hub, bob = ready
    with network.port_blocked():
        token = hub.out("invite", "bob", "--wireguard", bob.inner)
        bob.cli("join", "--wireguard", hub.inner, "--timeout", 1, input=token, status=4)
        for node, other in (hub, bob), (bob, hub):
            node.await_tunnel(other, "waiting", "7423")
        check_untouched(hub, bob)
    network.await_keyed(bob)


def test_a_service_that_hangs_does_not_count_as_ready(network, ready):
    hub, bob = ready
    network.pair(bob, wireguard=False)
    bob.cli("peer", "set", "hub", "--wireguard", hub.inner)
    with Control(hub) as client:
        request = {"label": b"wireguard", "name": "spy"}

        def says_it_is_ready():
            reply = client.call(timeout_ms=100, watch_all=request).watch_all
            heard = [note for peer in reply.changed for note in peer.link.notes]
            return heard and not notes.WireguardNote.FromString(heard[0]).ends[0].obstacle

        eventually(says_it_is_ready, "bob's note")
    bob.services["wg0"].send_signal(signal.SIGSTOP)
    hub.cli("peer", "set", "bob", "--wireguard", bob.inner)
    hub.await_tunnel(bob, "waiting", "the service on bob has not confirmed")
    check_untouched(hub, bob)
    bob.services["wg0"].send_signal(signal.SIGCONT)
    network.await_keyed(bob)


def test_a_link_to_the_tunnel_address_is_never_keyed(network, ready):
    hub, bob = ready
    network.pair(bob, address=hub.inner)
    for node, other in (hub, bob), (bob, hub):
        node.await_tunnel(other, "waiting", "the daemons' link runs through wg0")
    check_untouched(hub, bob)

    bob.cli("peer", "set", "hub", "--address", hub.outer)
    bob.cli("rotate", "--timeout", PATIENCE)
    network.await_keyed(bob)
    bob.cli("peer", "set", "hub", "--address", hub.inner)
    bob.cli("rotate", "--timeout", PATIENCE)
    bob.await_tunnel(hub, "keyed", "a reboot would close the tunnel for good")


def test_a_full_tunnel_waits_for_the_guides_rule_and_then_survives_a_reboot(network):
    hub, bob = network.hub, network.add_full_tunnel_spoke("bob")
    network.bring_up()
    network.start(hub, bob)
    network.pair(bob)
    bob.await_tunnel(hub, "waiting", "ip rule")
    check_untouched(hub, bob)

    bob.interface_lines = bob.rule_lines
    for _ in range(2):
        bob.power_off()
        bob.power_on()
        network.await_keyed(bob)
        bob.check_handshake_succeeds(hub)


def test_a_route_into_the_tunnel_counts_whatever_the_source_address(network, ready):
    hub, bob = ready
    network.pair(bob, wireguard=False)
    hub.sh(f"wg set wg0 peer {bob.wg_key} allowed-ips {bob.inner},{bob.outer}")
    assert bob.pings(hub)
    bob.sh(f"""wg set wg0 peer {hub.wg_key} allowed-ips 0.0.0.0/0
        ip route add default dev wg0 src {bob.outer} table 7
        ip rule add ipproto tcp dport 7423 lookup 7""")
    hub.cli("peer", "set", "bob", "--wireguard", bob.inner)
    bob.cli("peer", "set", "hub", "--wireguard", hub.inner)
    bob.await_tunnel(hub, "waiting", "the daemons' link runs through wg0")
    hub.await_tunnel(bob, "waiting", "on bob, the daemons' link runs through the tunnel")
    bob.sh("ip rule del lookup 7")
    network.await_keyed(bob)


def test_a_link_that_is_not_post_quantum_replaces_no_static_key(network, ready):
    hub, bob = ready
    hub.cli("peer", "add", "bob", bob.public_key, "--wireguard", bob.inner)
    bob.cli("peer", "add", "hub", hub.public_key, "--address", hub.outer, "--wireguard", hub.inner)
    if hub.wait_for(state="up")["post_quantum"]:
        pytest.skip("with this OpenSSL every link has ML-KEM")
    for node, other in (hub, bob), (bob, hub):
        node.await_tunnel(other, "waiting", "not post-quantum")
    check_untouched(hub, bob)

    psk = hub.out("genpsk")
    for node, other in (hub, bob), (bob, hub):
        node.cli("peer", "set", other.name, "--next-psk-file", "-", input=psk)
    hub.cli("rotate", "--timeout", PATIENCE)
    key = network.await_keyed(bob)

    # Once keyed, it closes rather than take a weaker key.
    for node, other in (hub, bob), (bob, hub):
        file = node.peer_file(other.name)
        file.write_text("".join(line for line in file.open() if "psk_file" not in line))
        node.stop()
        node.state_file(other.name).unlink(missing_ok=True)
    hub.start(), bob.start()
    hub.await_tunnel(bob, "closed", "not post-quantum")
    assert hub.psk(bob) not in (key, bob.static, hub.current_key(bob))


def test_another_peers_key_breaks_nobody(network):
    hub, bob, phone = network.hub, network.add_spoke("bob"), network.add_spoke("phone")
    network.bring_up()
    network.start(hub, bob)
    network.pair(bob, wireguard=False)
    hub.cli("peer", "set", "bob", "--wireguard", phone.wg_key)
    bob.cli("peer", "set", "hub", "--wireguard", hub.wg_key)
    hub.await_tunnel(bob, "waiting", f"bob says that its interface has the key {bob.wg_key}")
    bob.await_tunnel(hub, "waiting", f"hub says that it has {phone.wg_key}")
    for spoke in bob, phone:
        check_untouched(hub, spoke)

    absent = output("wg", "pubkey", input=output("wg", "genkey"))
    assert "has a peer with that key" in hub.cli("peer", "set", "bob", "--wireguard", absent).stderr
    hub.await_tunnel(bob, "waiting", "no peer of wg0 has the key")


def test_a_note_affects_only_the_tunnel_that_the_configuration_gives_its_sender(network):
    hub = network.hub
    bob, carol, phone = map(network.add_spoke, ("bob", "carol", "phone"))
    network.bring_up()
    network.start(hub, bob, carol)
    bob.stop_service()
    for spoke in bob, carol:
        network.pair(spoke)
    key = network.await_keyed(carol)
    hub.cli("peer", "set", "carol", "--no-wireguard")
    hub.await_tunnel(carol, "keyed", "until carol leaves too")

    def end(node, stage, **fields):
        return End(sender_key=raw(node.wg_key), receiver_key=raw(hub.wg_key), stage=stage, **fields)

    with Control(bob) as client:

        def say(note):
            statement = {"peer": "hub", "note": note}
            request = {"label": b"wireguard", "name": "wg0", "statements": [statement]}
            assert not client.call(watch_all=request).HasField("failure")

        def say_ends(*ends):
            say(notes.WireguardNote(ends=ends).SerializeToString())

        # bob knows even carol's old key here. The last step shows that the proof is a right one.
        for stage in End.Stage.values():
            proof = carol.proof_of_old_key(hub)
            say_ends(end(phone, stage), end(carol, stage, old_key_proof=proof))
            hub.await_tunnel(bob, "waiting", f"its interface has the key {phone.wg_key}")
            say(b"\xff" * 512)
            hub.await_tunnel(bob, "waiting", "does not run the service")
        assert (hub.psk(phone), hub.psk(bob), hub.psk(carol)) == (phone.static, bob.static, key)

        # Nor can bob take his own tunnel back to the static key, until the hub leaves too.
        say_ends(end(bob, End.STAGE_AGREED))
        hub.await_tunnel(bob, "keyed")
        say_ends(end(bob, End.STAGE_LEFT, old_key_proof=bob.proof_of_old_key(hub)))
        hub.await_tunnel(bob, "keyed", "has restored its old key")
        assert hub.psk(bob) == hub.current_key(bob)
        hub.cli("peer", "set", "bob", "--no-wireguard")
        hub.await_tunnel(bob, None)
        assert hub.psk(bob) == bob.static


def test_a_peer_that_runs_0_2_waits_and_then_moves_from_the_one_peer_form(network):
    hub, bob = network.hub, network.add_spoke("bob", bin=released_bin("0.2"))
    network.bring_up()
    network.start(hub)
    bob.public_key, psk = bob.out("init"), hub.out("genpsk")
    bob.add_peer(hub, address=hub.outer, psk=psk)
    hub.cli(
        "peer", "add", "bob", bob.public_key, "--psk-file", "-", "--wireguard", bob.inner, input=psk
    )
    bob.start()
    hub.await_tunnel(bob, "waiting", "bob runs treekey 0.2 or older")
    check_untouched(hub, bob)

    ends = (hub, bob), (bob, hub)
    old = [a.launch(b.name, "--interface", "wg0", "--wg-peer", b.wg_key) for a, b in ends]
    eventually(lambda: hub.psk(bob) == bob.psk(hub) == hub.current_key(bob), "the one-peer form")
    bob.check_handshake_succeeds(hub)

    start, _ = guide(
        "Moving to the service for the whole interface", page="docs/guides/wireguard-one-peer.md"
    )
    with network.undisturbed(bob):
        bob.upgrade()
        bob.follow(start.replace("bob", "hub").replace("WG_PUBLIC_KEY", hub.wg_key))
        network.await_keyed(bob)
        hub.cli("rotate", "--timeout", PATIENCE)
        network.await_keyed(bob)
        for process in old:
            process.terminate()
            assert process.wait(PATIENCE) == 0
        network.await_keyed(bob)

    network.leave(bob)
    for node, other in ends:
        node.await_tunnel(other, "keyed", "has no old key to go back to")
    assert json.loads(hub.out("status", "--json"))["peers"][0]["wireguard_key"] is None

    # Nor does that key become a static one by a release and a second keying.
    for node, other in ends:
        node.cli("wireguard", "--interface", "wg0", "--release", other.name)
        node.await_tunnel(other, None)
    for node, other in ends:
        node.cli("peer", "set", other.name, "--wireguard", other.inner)
    network.await_keyed(bob)
    network.leave(bob)
    for node, other in ends:
        node.await_tunnel(other, "keyed", "has no old key to go back to")


@pytest.mark.parametrize("prefix", ["2001:db8:", "fe80:"])
def test_a_link_over_ipv6_is_keyed_unless_it_is_routed_into_the_tunnel(network, ready, prefix):
    hub, bob = ready
    hub.space.run(f"ip link add six type veth peer name six netns {bob.space.name}")
    for number, node in enumerate((hub, bob), 1):
        node.sh(f"""for each in wg0 six; do echo 0 >/proc/sys/net/ipv6/conf/$each/disable_ipv6; done
            ip route add fe80::/64 dev wg0 metric 1
            ip address add {prefix}:{number}/64 dev six nodad; ip link set six up""")
    network.pair(bob, wireguard=False)
    zone = "%six" if prefix == "fe80:" else ""
    bob.cli("peer", "set", "hub", "--address", f"[{prefix}:1{zone}]")
    bob.cli("rotate", "--timeout", PATIENCE)
    hub.cli("peer", "set", "bob", "--wireguard", bob.inner)
    if not zone:
        bob.sh(f"ip route add {prefix}:1/128 dev wg0")
    bob.cli("peer", "set", "hub", "--wireguard", hub.inner)
    if not zone:
        bob.await_tunnel(hub, "waiting", "the daemons' link runs through wg0")
        bob.sh(f"ip route del {prefix}:1/128 dev wg0")
    network.await_keyed(bob)
