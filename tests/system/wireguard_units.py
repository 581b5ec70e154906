"""WireGuard on a system that has booted systemd."""

from hosts import PATIENCE, eventually
from machines import (
    code_blocks,
    section,
)


def wireguard_guide(heading, language="sh", page="docs/guides/wireguard.md"):
    return code_blocks(section(page, heading), language)


def add_wg0(system):
    if system.sh("wg show interfaces") == "wg0":
        return
    if system.run("ip", "link", "add", "wg0", "type", "wireguard", status=None).returncode:
        system.sh("chmod 666 /dev/net/tun")  # the container's own node, as udev would leave it
        system.as_admin(wireguard_guide("wireguard-go")[0])
        eventually(lambda: system.sh("wg show interfaces") == "wg0", "wireguard-go")


def start_wireguard(system, peer):
    """In the form for one tunnel."""
    wg_peer = system.sh("wg genkey | wg pubkey")
    add_wg0(system)
    system.sh(f"wg set wg0 peer {wg_peer}")
    (commands,) = wireguard_guide("As a service", page="docs/guides/wireguard-one-peer.md")
    system.as_admin(commands.replace("bob", peer).replace("WG_PUBLIC_KEY", wg_peer))


def wireguard_psk(system):
    return system.sh("wg show wg0 preshared-keys").split()[1]


def check_wireguard_follows(system, other):
    system.out("rotate", "--timeout", PATIENCE)
    eventually(
        lambda: wireguard_psk(system) == other.get("--label", "wireguard")["key"], "the key on wg0"
    )
