"""A tunnel that was keyed stays in the service's care, fails closed, and leaves safely."""

import base64
import contextlib
import json
import os
import shutil
import signal
import time
from pathlib import Path

import pytest
from crowds import crowd_of
from hosts import PATIENCE, eventually
from machines import change_identity, output
from messages import Control


def is_closed(node, other, *known):
    return node.psk(other) not in (*known, "(none)")


@pytest.mark.parametrize("who", ["hub", "spoke", "both"])
def test_a_reboot_comes_back_keyed_and_ends_any_session_of_the_static_key(network, keyed, who):
    hub, bob = keyed
    before = hub.psk(bob)
    rebooted = {"hub": [hub], "spoke": [bob], "both": [hub, bob]}[who]
    for node in rebooted:
        node.power_off()
    if who == "both":
        network.bring_up()
        assert bob.pings(hub)
        hub.serve()
        hub.await_psk(bob, lambda key: key != bob.static)
        assert not bob.pings(hub, wait=1)
        bob.serve()
        hub.start(), bob.start()
    else:
        rebooted[0].power_on()
    assert network.await_keyed(bob) != before
    bob.check_handshake_succeeds(hub)

    network.leave(bob)
    network.await_static(bob)


def test_a_reload_of_the_interface_ends_only_a_session_of_the_static_key(network, keyed):
    hub, bob = keyed
    reload = "wg-quick strip wg0 | wg syncconf wg0 /dev/stdin"
    bob.check_handshake_succeeds(hub)
    # The service must see the handshake, with its own key in place, in a later second.
    eventually(lambda: time.time() >= int(hub.wg_peer(bob).handshake) + 1, "the next second")
    hub.cli("rotate", "--timeout", PATIENCE)
    network.await_keyed(bob)
    with network.undisturbed(bob):
        hub.sh(reload)
        network.await_keyed(bob)

    for node in hub, bob:
        node.services["wg0"].send_signal(signal.SIGSTOP)
        node.sh(reload)
    bob.check_handshake_succeeds(hub)
    hub.services["wg0"].send_signal(signal.SIGCONT)
    hub.await_psk(bob, lambda key: key != bob.static)
    assert not bob.pings(hub, wait=1)


def test_the_interface_may_go_and_come_back(network, keyed):
    hub, bob = keyed
    hub.sh("wg-quick down wg0")
    hub.await_tunnel(bob, "closed", "there is no interface wg0")
    hub.stop_service()
    hub.serve()
    hub.await_tunnel(bob, "closed", "there is no interface wg0")
    hub.bring_up()
    network.await_keyed(bob)
    hub.sh(f"wg set wg0 peer {bob.wg_key} remove")
    hub.await_tunnel(bob, "closed", "wg0 has no peer with the key")
    hub.stop_service()
    assert hub.sh("wg show wg0 peers").stdout == ""


def test_an_identity_switch_and_a_new_psk_leave_no_gap(network, keyed):
    hub, bob = keyed
    keys = {hub.psk(bob)}
    for change in (
        lambda: change_identity(hub, bob),
        lambda: change_identity(bob, hub),
        lambda: hub.cli("peer", "renew-psk", "bob", "--timeout", PATIENCE),
    ):
        with network.undisturbed(bob):
            change()
            hub.cli("rotate", "--timeout", PATIENCE)
            keys.add(network.await_keyed(bob))
    assert len(keys) == 4
    assert "is closed" not in hub.service_log + bob.service_log


@pytest.mark.parametrize("daemon", ["running", "killed", "frozen"])
def test_the_tunnel_closes_when_its_key_expires(network, daemon):
    hub, bob = network.hub, network.add_spoke("bob")
    network.bring_up()
    network.start(hub, bob, lines=['rotate = "3s"'])
    network.pair(bob)
    network.await_keyed(bob)
    bob.kill()
    bob.services["wg0"].send_signal(signal.SIGSTOP)
    last = hub.current_key(bob)
    bob.set_psk(hub, last)
    if daemon != "running":
        hub.kill() if daemon == "killed" else hub.process.send_signal(signal.SIGSTOP)
    hub.await_log("bob: the tunnel is closed: there is no current key")
    assert is_closed(hub, bob, last, bob.static)
    bob.check_no_handshake_succeeds(hub)

    hub.start() if daemon == "killed" else hub.process.send_signal(signal.SIGCONT)
    bob.services["wg0"].send_signal(signal.SIGCONT)
    bob.start()
    network.await_keyed(bob)


def test_a_restart_of_the_daemon_changes_no_key(network, keyed):
    hub, bob = keyed
    with network.port_blocked():
        key = hub.psk(bob)
        hub.kill()
        hub.await_log("(trying again)")
        hub.start()
        hub.await_tunnel(bob, "keyed")
        assert hub.psk(bob) == key and "is closed" not in hub.service_log


def test_another_private_key_causes_a_warning_until_the_right_one_is_back(network, keyed):
    hub, bob = keyed
    key = hub.psk(bob)
    bob.sh("wg genkey | wg set wg0 private-key /dev/stdin")
    for node, other in (hub, bob), (bob, hub):
        node.await_tunnel(other, "keyed", f"{other.name} does not say that it keys this tunnel")
    bob.sh("wg set wg0 private-key /dev/stdin", input=bob.private_key)
    assert network.await_keyed(bob) == key
    bob.check_handshake_succeeds(hub)


def test_whatever_ends_the_service_closes_its_tunnels(network, keyed):
    hub, bob = keyed
    key = hub.psk(bob)
    for name in "TERM", "INT", "HUP", "QUIT", "SEGV", "KILL":
        number, service = getattr(signal, f"SIG{name}"), hub.services["wg0"]
        service.send_signal(number)
        assert service.wait(PATIENCE) == (0 if name in ("TERM", "INT") else -number)
        if name == "KILL":
            hub.await_psk(bob, lambda now: now != key)
        assert is_closed(hub, bob, key, bob.static)
        hub.await_tunnel(bob, "closed", "has stopped")
        bob.await_tunnel(hub, "keyed", "hub does not say that it keys this tunnel")
        if name == "TERM":
            bob.check_no_handshake_succeeds(hub)
        hub.serve()
        assert network.await_keyed(bob) == key


def guardian_of(service):
    children = Path(f"/proc/{service.pid}/task/{service.pid}/children").read_text().split()
    return min(map(int, children))


def test_hold_keeps_an_expired_key_through_a_restart_but_not_past_a_revocation(network):
    hub, bob = network.hub, network.add_spoke("bob")
    network.bring_up()
    network.start(hub, bob, lines=['rotate = "2s"'], options=["--hold", "10m"])
    network.pair(bob)
    network.await_keyed(bob)
    with network.port_blocked():
        for node, other in (hub, bob), (bob, hub):
            node.await_tunnel(other, "keyed", "--hold keeps the last key")
        held = hub.psk(bob)
        hub.stop_service()
        hub.serve("--hold", "10m")
        hub.await_tunnel(bob, "keyed", "--hold keeps the last key")
        assert hub.psk(bob) == held
        hub.cli("invite", "bob", "--replace")
        hub.await_tunnel(bob, "closed")
        assert is_closed(hub, bob, held, bob.static)

        # A shorter hold applies to a key that an earlier process has held.
        held = bob.psk(hub)
        bob.stop_service()
        bob.serve("--hold", "1s")
        bob.await_tunnel(hub, "closed", "no link")
        assert is_closed(bob, hub, held, bob.static)
    hub.stop_service()


@pytest.mark.parametrize("end", ["terminate", "kill"])
def test_hold_keeps_the_key_after_the_service_has_gone_until_it_is_over(network, keyed, end):
    hub, bob = keyed
    key = hub.psk(bob)
    for hold in "10m", "1s":
        hub.stop_service() if hub.services else None
        service = hub.serve("--hold", hold)
        network.await_keyed(bob)
        guardian = guardian_of(service)
        getattr(hub.services.pop("wg0"), end)()
        service.wait(PATIENCE)
        if hold == "10m":
            eventually(lambda: len(hub.records.read_text().split()) == 11, "the hold's record")
            bob.check_handshake_succeeds(hub)
            os.kill(guardian, signal.SIGTERM)  # as at a shutdown
        hub.await_psk(bob, lambda now: now not in (key, bob.static))


def test_a_service_that_has_left_says_so_after_a_reboot(network, keyed):
    hub, bob = keyed
    bob.cli("peer", "set", "hub", "--no-wireguard")
    hub.await_tunnel(bob, "keyed", "wants to go back")
    bob.services["wg0"].send_signal(signal.SIGSTOP)
    hub.cli("peer", "set", "bob", "--no-wireguard")
    hub.await_tunnel(bob, None)
    assert bob.static not in hub.records.read_text()
    hub.power_off()
    bob.services["wg0"].send_signal(signal.SIGTERM)
    bob.services["wg0"].send_signal(signal.SIGCONT)
    bob.power_off()
    for node in hub, bob:
        node.power_on()
    eventually(lambda: " left " in bob.records.read_text(), "bob to leave")
    network.await_static(bob)
    bob.check_handshake_succeeds(hub)


def test_different_old_keys_keep_the_tunnel_keyed(network, ready):
    hub, bob = ready
    hub.set_psk(bob, output("wg", "genpsk"))
    network.pair(bob)
    network.await_keyed(bob)
    network.leave(bob)
    for node, other in (hub, bob), (bob, hub):
        node.await_tunnel(other, "keyed", "the two ends had different preshared keys")
    hub.cli("rotate", "--timeout", PATIENCE)
    eventually(lambda: hub.psk(bob) == bob.psk(hub) == hub.current_key(bob), "the next key")
    bob.check_handshake_succeeds(hub)

    for node, other in (hub, bob), (bob, hub):
        node.cli("wireguard", "--interface", "wg0", "--release", other.name)
        node.sh("wg-quick strip wg0 | wg syncconf wg0 /dev/stdin")
    network.await_static(bob)


def test_a_removed_peer_that_is_paired_anew_is_keyed_and_can_still_go_back(network, keyed):
    hub, bob = keyed
    for node, other in (hub, bob), (bob, hub):
        node.cli("peer", "remove", other.name)
        node.await_log("its peer was removed")
    network.pair(bob)
    network.await_keyed(bob)
    bob.check_handshake_succeeds(hub)
    network.leave(bob)
    network.await_static(bob)


def test_a_peer_in_a_skipped_file_is_closed_but_not_cut_off(network, keyed):
    hub, bob = keyed
    text = hub.peer_file("bob").read_text()
    with network.undisturbed(bob):
        hub.stop()
        hub.peer_file("bob").write_text(text + "colour = 1\n")
        hub.start(flags=["--skip-broken-peers"])
        hub.await_log("closed: there is no current key, since the daemon has skipped a broken file")
        hub.peer_file("bob").write_text(text)
        hub.cli("reload")
        network.await_keyed(bob)


def test_a_key_that_is_overwritten_again_and_again_is_restored_with_a_warning(network, keyed):
    hub, bob = keyed
    key = hub.psk(bob)
    for _ in range(3):
        assert "overwriting" not in hub.service_log
        hub.set_psk(bob, output("wg", "genpsk"))
        hub.await_psk(bob, lambda now: now == key)
    hub.await_tunnel(bob, "keyed", "something else keeps overwriting")


def test_no_key_reaches_an_argument_the_environment_or_a_log(network, ready):
    hub, bob = ready
    seen = hub.private / "seen"
    hub.provide("wg", f'(echo "$@"; env) >>{seen}\nexec {shutil.which("wg")} "$@"')
    network.pair(bob)
    key = network.await_keyed(bob)
    hub.stop_service()
    assert "preshared-key /dev/fd/" in seen.read_text()
    for secret in key, hub.psk(bob), bob.static, hub.private_key:
        assert secret not in seen.read_text() + hub.service_log + hub.log + hub.out("status")
    assert key not in hub.records.read_text()
    assert (hub.records.stat().st_mode & 0o777, hub.records.parent.stat().st_mode & 0o777) == (
        0o600,
        0o700,
    )


def test_removing_a_peer_ends_its_hold_even_after_the_service_has_stopped(network, keyed):
    hub, bob = keyed
    hub.stop_service()
    hub.serve("--hold", "10m")
    key = network.await_keyed(bob)
    hub.stop_service()
    bob.check_handshake_succeeds(hub)
    hub.cli("peer", "remove", "bob")
    hub.await_psk(bob, lambda now: now not in (key, bob.static))
    assert not bob.pings(hub, wait=1)
    eventually(lambda: " removed " in hub.records.read_text(), "the record")


def test_an_end_that_was_keyed_alone_goes_back_to_the_key_that_the_other_still_has(network, keyed):
    hub, bob = keyed
    bob.power_off()
    bob.records.unlink()
    hub.cli("peer", "set", "bob", "--no-wireguard")
    hub.await_tunnel(bob, "keyed", "--release bob")
    bob.power_on()
    hub.await_tunnel(bob, None)
    bob.await_tunnel(hub, "waiting", "has taken this tunnel out")
    bob.check_handshake_succeeds(hub)


def test_a_restart_of_the_interface_between_two_checks_ends_a_session_of_any_key(network, keyed):
    hub, bob = keyed
    edited = output("wg", "genpsk")
    for node in hub, bob:
        node.services["wg0"].send_signal(signal.SIGSTOP)
        node.sh("wg-quick down wg0")
        node.wg_peers = [each.replace(bob.static, edited) for each in node.wg_peers]
        node.bring_up()
    assert bob.pings(hub)
    hub.services["wg0"].send_signal(signal.SIGCONT)
    hub.await_psk(bob, lambda key: key != edited)
    assert not bob.pings(hub, wait=1)


def test_while_wg_fails_no_session_is_ended_and_no_old_key_is_forgotten(network, keyed):
    hub, bob = keyed

    @contextlib.contextmanager
    def wg_failing():
        hub.provide("wg", "exit 1")
        hub.await_tunnel(bob, "closed", "wg exited with status 1")
        yield
        (hub.private / "commands/wg").unlink()

    with network.undisturbed(bob):
        with wg_failing():
            hub.cli("rotate", "--timeout", PATIENCE)
        network.await_keyed(bob)
        with wg_failing():
            network.leave(bob)
            bob.await_tunnel(hub, None)
        network.await_static(bob)


def test_one_process_keys_many_tunnels_with_a_few_commands(network):
    hub, count = network.hub, 250
    hub.public_key = hub.out("init")
    psk_file, seen = hub.folder / "crowd.psk", hub.private / "seen"
    psk_file.touch(0o600)
    psk_file.write_text(hub.out("genpsk"))
    with crowd_of(hub, count, psk_file, prefix=hub.inside):
        hub.start()
        peers = json.loads(hub.out("peer", "list", "--json"))["peers"]
        for number, peer in enumerate(peers):
            lines = f"PublicKey = {peer['wireguard_key']}", f"AllowedIPs = 10.0.0.{number + 2}"
            hub.wg_peers.append("\n".join(["[Peer]", *lines, ""]))
        hub.bring_up()
        allowed = sorted(hub.sh("wg show wg0 allowed-ips").stdout.splitlines())
        hub.serve()
        eventually(lambda: hub.service_log.count("is keyed") >= count, "every tunnel")
        with Control(hub) as client:
            keys = [client.call(peer=each["name"], get={"label": b"wireguard"}) for each in peers]
        assert sorted(hub.sh("wg show wg0 preshared-keys").stdout.splitlines()) == sorted(
            f"{peer['wireguard_key']}\t{base64.b64encode(reply.keys[0].key).decode()}"
            for peer, reply in zip(peers, keys, strict=True)
        )
        hub.provide("wg", f'echo "$1" >>{seen}\nexec {shutil.which("wg")} "$@"')
        hub.stop_service()
    assert seen.read_text().split().count("set") == 3
    assert sorted(hub.sh("wg show wg0 allowed-ips").stdout.splitlines()) == allowed
