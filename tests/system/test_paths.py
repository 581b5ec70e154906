"""Real TCP through a router that is slow, does NAT, or drops large packets. Needs root."""

import contextlib
import json
import re
import time

import pytest
from hosts import BIN, PATIENCE, ROOT, Host, eventually, same_key
from machines import call
from sites import Namespace, Sites

FAST = 100_000_000
FEW_ROUNDS = "machine = { k = 1, l = 3, n = 400, batch = 1024 }"


def test_a_shaped_modem_link_gets_seeded_keys_though_its_handshake_looks_local(tmp_path):
    with Sites(tmp_path, "pool = 3") as sites:
        sites.shape(9600)
        sites.start()
        same_key(sites.alice, sites.bob)
        assert sites.alice.wait_for(pool=3)["inputs"] == "seed"
        made = sites.bob.new("--count", 2)
        assert sites.alice.claim("bob", made) == list(made.values())


def rotate_over_a_long_path(sites, first):
    """Waits for a key other than `first` on both hosts."""
    sites.alice.out("rotate", "--timeout", 4 * PATIENCE)
    key = sites.alice.get()
    assert key["id"] != first["id"] and sites.bob.get("--id", key["id"])["key"] == key["key"]


def test_a_rotation_gets_through_a_modem_buffer_that_an_upload_keeps_full(tmp_path):
    with Sites(tmp_path, FEW_ROUNDS) as sites:
        sites.start()
        first = same_key(sites.alice, sites.bob)
        with sites.upload(128_000, queued=100_000):
            began = time.monotonic()
            rotate_over_a_long_path(sites, first)
            assert time.monotonic() - began > 4 * 4  # four round trips, each past the usual wait


def test_a_rotation_gets_through_a_proxy_after_the_round_trip_jumps_to_ten_seconds(tmp_path):
    with Sites(tmp_path, FEW_ROUNDS, delay=0.01) as sites:
        sites.start()
        first = same_key(sites.alice, sites.bob)
        sites.relay.delay = 5
        rotate_over_a_long_path(sites, first)


def names_the_mtu(host):
    return eventually(lambda: "MTU is a likely cause" in host.log, f"the MTU in {host.name}'s log")


def test_lost_vectors_name_the_mtu_on_both_hosts_and_the_remedy_in_the_docs_works(tmp_path):
    with Sites(tmp_path, 'machine = { inputs = "vectors" }') as sites:
        sites.shape(FAST, largest=1280)
        sites.start()
        assert names_the_mtu(sites.alice) and names_the_mtu(sites.bob)
        assert "MTU" in sites.alice.status()["last_error"]

        page = (ROOT / "docs/guides/links.md").read_text()
        ((name, value),) = re.findall(r"^sudo sysctl -w (\S+)=(\d+)$", page, re.M)
        assert f"{name}={value}" in sites.alice.log
        for space in sites.spaces:
            space.set(name.replace(".", "/"), value)
        assert same_key(sites.alice, sites.bob)


@pytest.mark.parametrize("asker", ["alice", "bob"])
def test_seeds_get_a_key_through_and_bulk_work_that_stalls_names_the_mtu(tmp_path, asker):
    with Sites(tmp_path, 'machine = { inputs = "seed" }') as sites:
        sites.start()
        same_key(sites.alice, sites.bob)
        sites.shape(FAST, largest=1280)
        refusal = getattr(sites, asker).cli("new", "--count", 1000, "--timeout", 8, status=4)
        assert "MTU is a likely cause" in refusal.stderr


class Strangers(Sites):
    """bob will invite alice. Each has the address .2 in one of `nets`, and the router has .1."""

    def __init__(self, folder, *nets):
        contextlib.ExitStack.__init__(self)
        with contextlib.ExitStack() as stack:
            self.router, *self.spaces = (Namespace(stack) for _ in range(3))
            self.router.set("net/ipv4/ip_forward", 1)
            for side, net in enumerate(nets):
                self._connect(side, net)
            self.alice, self.bob = (
                stack.enter_context(contextlib.closing(Host(folder, name, "[::]")))
                for name in ("alice", "bob")
            )
            self.push(stack.pop_all())
        self.resolver = folder / "resolv.conf"
        self.resolver.write_text("nameserver 127.0.0.1\n")  # so no host name resolves

    def inside(self, host):
        """A prefix that runs a command on the host's network, and under its name."""
        space = self.spaces[host is self.bob]
        script = f'hostname {host.name}; mount --bind {self.resolver} /etc/resolv.conf; exec "$@"'
        return [*space.inside, "unshare", "--uts", "sh", "-ec", script, "sh"]

    def start(self):
        for host in self.bob, self.alice:
            host.start(prefix=self.inside(host))

    def cli(self, host, *arguments, **options):
        command = [*self.inside(host), BIN / "treekey", "--config", host.config, *arguments]
        return call(*command, **options)

    def invite(self, *expected):
        """Returns a token with the default addresses, which must be those expected."""
        result = self.cli(self.bob, "invite", "alice")
        assert re.findall(rf"(\S+):{self.bob.port}\b", result.stderr) == list(expected)
        return result.stdout

    def join(self, token, *options, seen_from):
        joined = json.loads(self.cli(self.alice, "join", "--json", *options, input=token).stdout)
        assert (joined["name"], joined["public_key"]) == ("bob", self.bob.public_key)
        assert joined["joined"] and joined["post_quantum"]
        same_key(self.alice, self.bob)
        assert f"alice: has joined from {seen_from} " in self.bob.log

    def firewall(self, kind, hook, priority, rule):
        chain = f"chain {hook} {{ type {kind} hook {hook} priority {priority}; {rule}; }}"
        self.router.run(f"nft 'table ip {kind} {{ {chain}; }}'")


def test_a_host_joins_from_behind_nat(tmp_path):
    with Strangers(tmp_path, "192.168.0", "198.51.100") as sites:
        sites.firewall("nat", "postrouting", "srcnat", "oifname side1 masquerade")
        sites.spaces[1].run("ip route delete default; ip address add 10.9.0.2/24 dev wire")
        sites.start()
        sites.join(sites.invite("bob", "198.51.100.2", "10.9.0.2"), seen_from="198.51.100.1")


def test_an_inviter_behind_nat_is_joined_once_its_forwarded_port_is_named(tmp_path):
    with Strangers(tmp_path, "192.0.2", "192.168.0") as sites:
        forward = f"tcp dport 443 dnat to 192.168.0.2:{sites.bob.port}"
        sites.firewall("nat", "prerouting", "dstnat", forward)
        sites.firewall("filter", "prerouting", "raw", "ip daddr 192.168.0.0/24 drop")
        sites.start()
        token = sites.invite("bob", "192.168.0.2")
        failed = sites.cli(sites.alice, "join", "--timeout", 1, input=token, status=4)
        assert f"192.168.0.2:{sites.bob.port}" in failed.stderr
        sites.join(token, "--address", "192.0.2.1:443", seen_from="192.0.2.2")


def test_a_host_joins_over_ipv6_alone(tmp_path):
    with Strangers(tmp_path, "192.0.2", "198.51.100") as sites:
        sites.router.set("net/ipv6/conf/all/forwarding", 1)
        for side, space in enumerate(sites.spaces):
            net = f"2001:db8:{side + 1}:"
            for end, owner, device in (1, sites.router, f"side{side}"), (2, space, "wire"):
                owner.set(f"net/ipv6/conf/{device}/accept_dad", 0)
                owner.set(f"net/ipv6/conf/{device}/disable_ipv6", 0)
                owner.run(
                    f"ip -4 address flush {device}; ip address add {net}:{end}/64 dev {device}"
                )
            space.run(f"ip -6 route add default via {net}:1")
        sites.start()
        sites.join(sites.invite("bob", "[2001:db8:2::2]"), seen_from="2001:db8:1::2")


def test_a_host_joins_over_a_modem_link_in_the_default_time_past_a_dead_address(tmp_path):
    with Strangers(tmp_path, "10.1.0", "10.2.0") as sites:
        sites.spaces[1].run("""set -e; ip address add 10.9.0.2/24 dev wire
            ip address delete 10.2.0.2/24 dev wire; ip address add 10.2.0.2/24 dev wire
            ip route replace default via 10.2.0.1""")
        sites.router.run("ip route add blackhole 10.9.0.0/24")
        sites.shape(9600)
        sites.start()
        sites.join(sites.invite("bob", "10.9.0.2", "10.2.0.2"), seen_from="10.1.0.2")
