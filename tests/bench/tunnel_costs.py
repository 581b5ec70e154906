"""The group `wireguard` of scripts/bench: a hub whose tunnels are all keyed. Needs root."""

import base64
import collections
import contextlib
import os
import statistics
import subprocess
import time
from pathlib import Path

from crowds import crowd_of
from hosts import BIN, eventually
from machines import call, output, unique
from messages import Control
from namespaces import namespace
from rows import at_most, hosts, row

ROTATE = 120  # seconds; the default
WINDOW = 60  # seconds; with the set-up and the delays, it ends before any rotation of the hub's own

Costs = collections.namedtuple("Costs", "share mib delays burst one_peer_share")


def seconds_with_children(process):
    fields = Path(f"/proc/{process.pid}/stat").read_text().rsplit(")", 1)[1].split()
    return sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK")


def share_of_a_core(process, during):
    start, used = time.monotonic(), seconds_with_children(process)
    during()
    return (seconds_with_children(process) - used) / (time.monotonic() - start)


def peak_kib(pid):
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0])


def current_keys(watcher):
    """Of the peers that have changed since the last call."""
    keys, more = {}, True
    while more:
        reply = watcher.call(watch_all={"label": b"wireguard", "name": "bench"}).watch_all
        keys |= {peer.name: base64.b64encode(peer.key.key).decode() for peer in reply.changed}
        more = reply.more_changes
    return keys


class Hub:
    def __init__(self, stack, count):
        self.stack, self.interface = stack, unique("tk")
        self.inside = stack.enter_context(namespace("--net"))
        call(*self.inside, "ip", "link", "set", "lo", "up")
        (self.host,) = stack.enter_context(hosts("hub"))
        psk_file = self.host.folder / "crowd.psk"
        psk_file.touch(0o600)
        psk_file.write_text(self.host.out("genpsk"))
        self.names = stack.enter_context(crowd_of(self.host, count, psk_file, prefix=self.inside))
        self.host.start(prefix=self.inside)
        stack.callback(self.host.stop)
        self.client = stack.enter_context(Control(self.host))
        self.wg_keys = {peer.name: peer.wireguard_key for peer in self.reports()}
        self.add_interface()

    def start(self, *command):
        process = subprocess.Popen([*self.inside, *command], stderr=subprocess.DEVNULL)
        self.stack.callback(process.wait)
        self.stack.callback(process.terminate)
        return process

    def add_interface(self):
        add = ["ip", "link", "add", self.interface, "type", "wireguard"]
        if call(*self.inside, *add, status=None).returncode:
            self.start("wireguard-go", "--foreground", self.interface)
            eventually(Path(f"/var/run/wireguard/{self.interface}.sock").exists, "wireguard-go")
        text = f"[Interface]\nPrivateKey = {output('wg', 'genkey')}\n"
        for number, key in enumerate(self.wg_keys.values()):
            address = f"{number // 250}.{number % 250 + 1}"
            text += f"[Peer]\nPublicKey = {key}\nAllowedIPs = 10.0.{address}\n"
            text += f"Endpoint = 198.18.{address}:51820\n"
        call(*self.inside, "wg", "setconf", self.interface, "/dev/stdin", input=text)

    def serve(self, *arguments):
        command = [BIN / "treekey", "--config", self.host.config, "wireguard", *arguments]
        return self.start(*command, "--interface", self.interface)

    def reports(self):
        frames = [self.client.call(status={})]
        while frames[-1].more:
            frames.append(self.client.reply())
        return [peer for frame in frames for peer in frame.status.peers]

    def is_keyed(self):
        return all(peer.wireguard == "keyed" for peer in self.reports())

    def rotate_evenly(self, seconds):
        """As many rotations as the default brings in that time. None shares its moment."""
        start, count = time.monotonic(), len(self.names)
        for index, name in enumerate(self.names[: count * seconds // ROTATE]):
            assert self.client.call(peer=name, timeout_ms=10000, rotate={}).keys
            time.sleep(max(0, start + (index + 1) * ROTATE / count - time.monotonic()))

    def delays_to_install(self, names, pause):
        """Rotates these peers' keys, `pause` apart. Returns the seconds that each took to install.

        A delay counts from the last look at which the daemon did not have the key, until the end of
        the first at which the interface had it. So it errs on the long side.
        """
        waiting, delays, asked = {}, [], 0
        with Control(self.host) as watcher:
            known = current_keys(watcher)
            start = last_look = time.monotonic()
            while len(delays) < len(names):
                due = (time.monotonic() - start) / pause if pause else len(names)
                for name in names[asked : min(asked + 50, int(due) + 1)]:
                    self.client.call(peer=name, rotate={})  # with no timeout, it does not wait
                    asked += 1
                since, last_look = last_look, time.monotonic()
                for name, key in current_keys(watcher).items():
                    if key != known[name]:
                        known[name], waiting[f"{self.wg_keys[name]}\t{key}"] = key, since
                shown = output(*self.inside, "wg", "show", self.interface, "preshared-keys")
                now = time.monotonic()
                delays += [
                    now - waiting.pop(each) for each in shown.splitlines() if each in waiting
                ]
                time.sleep(0.01)
        return delays


def measure(count):
    with contextlib.ExitStack() as stack:
        hub = Hub(stack, count)
        service = hub.serve("--state-dir", hub.host.folder / "tunnels")
        eventually(hub.is_keyed, "every tunnel")
        share = share_of_a_core(service, lambda: hub.rotate_evenly(WINDOW))
        delays = hub.delays_to_install(hub.names[-100:], ROTATE / 1000)
        burst = hub.delays_to_install(hub.names, 0)
        assert hub.is_keyed()

        children = Path(f"/proc/{service.pid}/task/{service.pid}/children").read_text().split()
        dump = call(*hub.inside, "time", "-f", "%M", "wg", "show", hub.interface, "dump")
        kib = peak_kib(service.pid) + peak_kib(children[0]) + int(dump.stderr)
        one_peer = hub.serve("p0", "--wg-peer", hub.wg_keys["p0"])
        time.sleep(1)
        one_peer_share = share_of_a_core(one_peer, lambda: time.sleep(10))
        return Costs(share, kib / 1024, delays, burst, one_peer_share)


def wireguard():
    few, many = measure(100), measure(1000)
    what = "1,000 keyed tunnels: the service with its commands"
    at_most(f"{what}, processor time", "", 100 * many.share, 5, "% of a core")
    at_most(
        "The same against 100 tunnels",
        f"{100 * few.share:.2f}% for 100",
        many.share / few.share,
        10,
    )
    measured = f"{100 * many.one_peer_share:.2f}% for one of the 1,000 tunnels"
    row(
        "The same against one process with `--wg-peer`",
        measured,
        f"{many.share / many.one_peer_share:.2f} ×",
    )
    at_most(f"{what}, peak resident memory", "", many.mib, 40, "MiB")
    at_most("The same against 100 tunnels", f"{few.mib:.1f} MiB for 100", many.mib / few.mib, 10)
    for count, costs in ("100", few), ("1,000", many):
        for how, delays in ("evenly", costs.delays), ("all at once", costs.burst):
            what = f"The slowest new key of {count} tunnels that rotate {how}"
            at_most(what, f"median {statistics.median(delays):.2f} s", max(delays), 1, "s")
