"""Both forms of treekey-wireguard@.service, on the pair that the README's commands have made."""

import contextlib

import pytest
from hosts import eventually
from wireguard_units import (
    add_wg0,
    check_wireguard_follows,
    start_wireguard,
    wireguard_guide,
    wireguard_psk,
)

pytestmark = pytest.mark.xdist_group("shared")


def test_the_wireguard_unit_follows_the_key_with_one_capability(system):
    unit = f"treekey-wireguard@{system.peer.name}"
    start_wireguard(system, system.peer.name)
    for _ in range(2):
        check_wireguard_follows(system, system.peer)
    cap_net_admin = 1 << 12
    assert system.process(unit) == ("treekey-wireguard", cap_net_admin)
    system.sh(f"systemctl disable --now {unit}")
    assert wireguard_psk(system) not in ("(none)", system.peer.get("--label", "wireguard")["key"])
    system.sh("rm -r /etc/treekey/wireguard; wg set wg0 peer $(wg show wg0 peers) remove")


@contextlib.contextmanager
def wireguard_tunnel(hub, spoke):
    """With a static key, which it yields. The two are 10.0.0.1 and 10.0.0.2."""
    static, keys = hub.sh("wg genpsk"), {}
    for system in hub, spoke:
        add_wg0(system)
        keys[system] = system.sh(
            "wg genkey | wg set wg0 private-key /dev/stdin; wg show wg0 public-key"
        )
    for system, other, address in (hub, spoke, "10.0.0.2"), (spoke, hub, "10.0.0.1"):
        command = f"wg set wg0 peer {keys[other]} allowed-ips {address} preshared-key /dev/stdin"
        system.sh(command, input=static)
    try:
        yield static
    finally:
        for system, other in (hub, spoke), (spoke, hub):
            system.sh("systemctl disable --now treekey-wireguard@wg0")
            system.sh(f"wg set wg0 peer {keys[other]} remove")


def as_alice(commands):
    return commands.replace("hub", "alice")


def wait_until_keyed(alice, bob):
    for system in alice, bob:
        system.wait_for(wireguard="keyed", wireguard_reason=None)
    check_wireguard_follows(alice, bob)
    check_wireguard_follows(bob, alice)
    eventually(lambda: wireguard_psk(alice) == wireguard_psk(bob), "one key at both ends")
    return alice.get("--label", "wireguard")["key"]


def test_the_wireguard_unit_keys_a_whole_interface_and_gives_it_back(systems):
    alice, bob = systems.values()
    unit = "treekey-wireguard@wg0"
    with wireguard_tunnel(alice, bob) as static:
        (start,) = wireguard_guide("Start the service")
        for system, command in zip(
            (alice, bob), wireguard_guide("Hosts that are paired already"), strict=True
        ):
            system.as_admin(start.replace("sudo treekey init", "") + as_alice(command))
        wait_until_keyed(alice, bob)
        for system in alice, bob:
            assert system.process(unit) == ("treekey-wireguard", 1 << 12)
            assert (6, f"{system.peer.name}: the tunnel is keyed") in system.journal(unit)

        # The guardian outlives a killed service, and systemd then starts another.
        alice.sh(f"kill -KILL {alice.show('MainPID', unit)}")
        eventually(
            lambda: "the service has gone" in alice.sh(f"journalctl -u {unit}"), "the guardian"
        )
        key = wait_until_keyed(alice, bob)
        bob.sh(f"systemctl stop {unit}")
        assert wireguard_psk(bob) not in (key, static, "(none)")
        bob.wait_for(wireguard="closed")

        (drop_in,) = wireguard_guide("Ride out an outage", "ini")
        bob.sh(
            f"cd /run/systemd/system; mkdir {unit}.service.d; cat >{unit}.service.d/hold.conf",
            input=drop_in,
        )
        bob.sh(f"systemctl daemon-reload; systemctl start {unit}")
        key = wait_until_keyed(alice, bob)
        bob.sh(f"systemctl stop {unit}")
        assert wireguard_psk(bob) == key
        bob.sh(f"systemctl kill {unit}")  # as at a shutdown
        eventually(lambda: wireguard_psk(bob) != key, "the end of the hold")
        bob.sh(f"rm -r /run/systemd/system/{unit}.service.d")
        bob.sh(f"systemctl daemon-reload; systemctl start {unit}")
        wait_until_keyed(alice, bob)

        (release,) = wireguard_guide("In an emergency")
        alice.as_admin(release)
        assert wireguard_psk(alice) == static
        assert (
            alice.sh("stat -c %U /var/lib/treekey-wireguard/*").split() == ["treekey-wireguard"] * 2
        )
        for system, command in zip((alice, bob), wireguard_guide("Go back"), strict=True):
            system.as_admin(as_alice(command))
        for system in alice, bob:
            system.wait_for(wireguard=None)
            assert wireguard_psk(system) == static


def test_the_unit_for_one_tunnel_hands_over_to_the_unit_for_the_interface(systems):
    page = "docs/guides/wireguard-one-peer.md"
    (old,) = wireguard_guide("As a service", page=page)
    start, stop = wireguard_guide("Moving to the service for the whole interface", page=page)

    def on_both(commands):
        for system in systems.values():
            key = system.sh("wg show wg0 peers")
            system.as_admin(commands.replace("bob", system.peer.name).replace("WG_PUBLIC_KEY", key))

    with wireguard_tunnel(*systems.values()):
        on_both(old)
        for system in systems.values():
            check_wireguard_follows(system, system.peer)
        on_both(start)
        wait_until_keyed(*systems.values())
        on_both(stop)
        wait_until_keyed(*systems.values())
        on_both("sudo treekey peer set bob --no-wireguard")
        on_both("sudo treekey wireguard --interface wg0 --release bob")
