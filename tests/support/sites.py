"""Two hosts in network namespaces, with real TCP through a router between them. Needs root."""

import contextlib
import ctypes
import json
import secrets
import socket
import subprocess
import threading
import time

from hosts import PATIENCE, Host
from relay import Relay

CLONE_NEWNET = 0x40000000
ETHERNET_HEADER = 14
UDP_HEADERS = ETHERNET_HEADER + 20 + 8


class Namespace:
    def __init__(self, stack):
        self.name = "tk" + secrets.token_hex(3)
        self.inside = ["ip", "netns", "exec", self.name]
        subprocess.run(["ip", "netns", "add", self.name], check=True)
        stack.callback(subprocess.run, ["ip", "netns", "delete", self.name], check=True)
        self.run("ip link set lo up")
        # Its router solicitations would count as traffic.
        self.set("net/ipv6/conf/default/disable_ipv6", 1)

    def run(self, line):
        command = [*self.inside, "sh", "-c", line]
        return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout

    def set(self, name, value):
        self.run(f"echo {value} > /proc/sys/{name}")

    def enter(self):
        """Moves the calling thread here."""
        with open(f"/run/netns/{self.name}") as handle:
            assert ctypes.CDLL(None).setns(handle.fileno(), CLONE_NEWNET) == 0


class Sites(contextlib.ExitStack):
    """alice dials bob. `lines` go to both peer files. A `delay` comes from a relay beside bob."""

    def __init__(self, folder, *lines, delay=0.0):
        super().__init__()
        with contextlib.ExitStack() as stack:
            self.router, *self.spaces = (Namespace(stack) for _ in range(3))
            self.router.set("net/ipv4/ip_forward", 1)
            for side, net in enumerate(("192.0.2", "198.51.100")):
                self._connect(side, net)
            far = "198.51.100.2"
            self.alice = stack.enter_context(contextlib.closing(Host(folder, "alice")))
            self.bob = stack.enter_context(contextlib.closing(Host(folder, "bob", "0.0.0.0")))
            address = f"{far}:{self.bob.port}"
            if delay:
                self.relay = Relay(self.bob.port, delay, host=far, enter=self.spaces[1].enter)
                address = stack.enter_context(contextlib.closing(self.relay)).address
            self.alice.add_peer(self.bob, *lines, address=address)
            self.bob.add_peer(self.alice, *lines, dial=False)
            self.push(stack.pop_all())

    def start(self):
        self.bob.start(prefix=self.spaces[1].inside)
        self.alice.start(prefix=self.spaces[0].inside)

    def shape(self, rate, largest=1500):
        """Bits a second each way. The router drops a larger IP packet, and tells nobody."""
        bucket = f"rate {rate}bit burst {largest + ETHERNET_HEADER + 20} latency 5s"
        for side in (0, 1):
            self.router.run(f"tc qdisc replace dev side{side} root tbf {bucket}")

    @contextlib.contextmanager
    def upload(self, rate, queued):
        """Limits alice's uplink to `rate`, and keeps about `queued` bytes in its 128 kB buffer."""
        self.router.run(f"tc qdisc replace dev side1 root tbf rate {rate}bit burst 1600 limit 128k")
        full, stop, packet = threading.Event(), threading.Event(), 1000

        def send():
            self.spaces[0].enter()
            with socket.socket(type=socket.SOCK_DGRAM) as sender:
                began, sent = time.monotonic(), 0
                while not stop.wait(0.02):
                    while sent < queued + (time.monotonic() - began) * rate / 8:
                        sender.sendto(bytes(packet - UDP_HEADERS), ("198.51.100.2", 9))
                        sent += packet
                    full.set()

        thread = threading.Thread(target=send)
        thread.start()
        try:
            assert full.wait(PATIENCE)
            yield
        finally:
            stop.set()
            thread.join()

    def traffic(self):
        """Bytes so far, both ways, with their IP and TCP headers."""
        stats = json.loads(self.router.run("ip -json -stats link show side0"))[0]["stats64"]
        return sum(way["bytes"] - ETHERNET_HEADER * way["packets"] for way in stats.values())

    def _connect(self, side, net):
        space, link = self.spaces[side], f"side{side}"
        macs = [f"02:00:00:00:0{side}:0{end}" for end in (1, 2)]
        self.router.run(
            f"ip link add {link} address {macs[0]} type veth "
            f"peer name wire address {macs[1]} netns {space.name}"
        )
        for end, (owner, device) in enumerate(((self.router, link), (space, "wire"))):
            owner.run(
                f"ip address add {net}.{1 + end}/24 dev {device}"
                f" && ip link set {device} gso_max_segs 1 up"
                f" && ip neighbour add {net}.{2 - end} lladdr {macs[1 - end]} dev {device}"
            )
        space.run(f"ip route add default via {net}.1")
