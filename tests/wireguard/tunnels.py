"""Hosts with WireGuard interfaces, each in namespaces of its own, around a router. Needs root."""

import base64
import contextlib
import pwd
import shlex
import signal
import subprocess
import types

import model_math as math
from hosts import BIN, PATIENCE, Host, environment, eventually
from machines import call, code_blocks, output, section
from messages import Control
from sites import Namespace

GUIDE = "docs/guides/wireguard.md"
NO_KEY = "(none)"


def guide(heading, language="sh", page=GUIDE):
    return code_blocks(section(page, heading), language)


def raw(key):
    return base64.b64decode(key)


class Node(Host):
    """A host with its own network, name, /run, /var/lib and /etc/wireguard.

    Its tunnel address is 10.0.0.NUMBER. With `user`, its daemon does not run as root.
    """

    level = "info"

    def __init__(self, network, name, number, bin=None, user=None, nat=False):
        super().__init__(network.folder, name, bin=bin, init=False)
        self.network, self.stack, self.user = network, network.stack, user
        self.stack.callback(self.close)
        self.inner = f"10.0.0.{number}"
        self.private_key = output("wg", "genkey")
        self.wg_key = output("wg", "pubkey", input=self.private_key)
        self.interface_lines, self.wg_peers, self.services = [], [], {}
        self.private = self.folder / "private"
        self.records = self.private / "lib/treekey-wireguard/wg0.state"
        self.service_log_file = self.folder / "service.log"
        self.space = Namespace(self.stack)
        self.outer = network.connect(self.space, number, nat)
        self._enter_own_folders()

    def _enter_own_folders(self):
        for folder in "lib", "wireguard", "commands":
            (self.private / folder).mkdir(parents=True)
        script = f"""hostname {self.name}; mount -t tmpfs tmpfs /run
            mount --bind {self.private}/lib /var/lib
            mount --bind {self.private}/wireguard /etc/wireguard
            mount --bind {self.network.hosts_file} /etc/hosts
            echo ready; exec cat"""
        pipes = dict.fromkeys(["stdin", "stdout"], subprocess.PIPE)
        command = [*self.space.inside, "unshare", "--mount", "--uts", "sh", "-ec", script]
        holder = self.stack.enter_context(subprocess.Popen(command, **pipes))
        assert holder.stdout.readline() == b"ready\n"
        self.inside = ["nsenter", f"-t{holder.pid}", "--net", "--mount", "--uts"]
        # wireguard-go ends with its interface.
        script = "for each in $(wg show interfaces); do ip link delete $each; done"
        self.stack.callback(call, *self.inside, "sh", "-c", script)
        self.variables = {
            "PATH": f"{self.private}/commands:{self.bin}:/usr/sbin:/usr/bin:/sbin:/bin",
            "TREEKEY_CONFIG": self.config,
        }
        self.provide("sudo", 'exec "$@"')
        self.provide("systemctl", f'echo "$@" >>{self.private}/systemctl')

    def provide(self, name, script):
        (self.private / "commands" / name).write_text(f"#!/bin/sh\n{script}\n")
        (self.private / "commands" / name).chmod(0o755)

    def allow_ssh_to(self, other):
        variables = [f"{name}={value}" for name, value in other.variables.items()]
        self.provide("ssh", f'shift; exec {shlex.join([*other.inside, "env", *variables])} "$@"')

    def sh(self, script, **options):
        return call(*self.inside, "sh", "-ec", script, env=self.variables, **options)

    def follow(self, commands):
        """Runs lines of the manual, and then starts the units that they have enabled."""
        result = self.sh(commands)
        asked = self.private / "systemctl"
        for line in asked.read_text().splitlines() if asked.exists() else []:
            verb, now, *units = line.split()
            assert (verb, now) == ("enable", "--now")
            for unit in units:
                name, _, instance = unit.partition("@")
                assert name in ("treekeyd", "treekey-wireguard")
                self.serve(interface=instance) if instance else self.start()
        asked.unlink(missing_ok=True)
        return result

    # treekey

    def cli(self, *arguments, **options):
        return super().cli(*arguments, prefix=self.inside, **options)

    def start(self, **options):
        prefix = self.inside
        if self.user:
            own = [each for each in self.folder.iterdir() if each != self.private]
            call("chown", "-R", f"{self.user}:", *own)
            call("chown", f"{self.user}:", self.folder)
            group = str(pwd.getpwnam(self.user).pw_gid)
            prefix = [*prefix, "setpriv", "--reuid", self.user, "--regid", group, "--clear-groups"]
        return super().start(prefix=prefix, **options)

    def launch(self, *arguments, **variables):
        """Starts `treekey wireguard`. A shell's background job would ignore SIGQUIT."""
        command = [*self.inside, "env", "--default-signal", self.bin / "treekey", "wireguard"]
        with self.service_log_file.open("a") as log:
            process = subprocess.Popen(
                [*command, *arguments],
                stdout=log,
                stderr=log,
                env=environment(**self.variables | variables),
            )
        self.stack.callback(process.wait, PATIENCE)
        self.stack.callback(process.send_signal, signal.SIGCONT)
        self.stack.callback(process.terminate)
        return process

    def serve(self, *options, interface="wg0", **variables):
        self.service_log_file.touch()
        starts = self.service_log.count("serving the tunnels")
        self.services[interface] = self.launch("--interface", interface, *options, **variables)
        eventually(lambda: self.service_log.count("serving the tunnels") > starts, "the service")
        return self.services[interface]

    def stop_service(self, interface="wg0"):
        service = self.services.pop(interface)
        service.terminate()
        assert service.wait(PATIENCE) == 0, self.service_log

    @property
    def service_log(self):
        return self.service_log_file.read_text()

    def await_log(self, text):
        eventually(
            lambda: text in self.service_log, f"{text!r} in the log of {self.name}'s service"
        )

    def report(self, other):
        with Control(self) as client:
            return client.call(peer=other.name, status={}).status.peers[0]

    def await_tunnel(self, other, state, reason=None):
        """Returns the reason, once it has this text. A keyed tunnel must otherwise have none."""
        seen = []

        def reached():
            report = self.report(other)
            seen[:] = report.wireguard, report.wireguard_reason
            has_reason = reason in seen[1] if reason else state != "keyed" or not seen[1]
            return seen[0] == (state or "") and has_reason

        try:
            eventually(reached)
        except AssertionError:
            raise AssertionError(f"{self.name}: {seen}\n{self.service_log}\n{self.log}") from None
        return seen[1]

    def current_key(self, other):
        return self.get(other.name, "--label", "wireguard")["key"]

    def power_off(self):
        """The service and its guardian get no chance to close anything that would last."""
        self.sh("wg-quick down wg0")
        self.stop_service()
        super().power_off()

    def power_on(self):
        self.bring_up()
        self.start()
        self.serve()

    def upgrade(self):
        """To today's programs. Only the daemon is restarted."""
        self.stop()
        self.variables["PATH"] = self.variables["PATH"].replace(str(self.bin), str(BIN))
        self.bin = BIN
        self.start()

    def proof_of_old_key(self, receiver):
        """For a spoke's static key."""
        return math.old_key_proof(raw(self.static), raw(self.wg_key), raw(receiver.wg_key))

    # WireGuard

    def add_wg_peer(self, other, psk, allowed=None, dial=True):
        lines = [f"PublicKey = {other.wg_key}", f"AllowedIPs = {allowed or other.inner}"]
        lines += [f"PresharedKey = {psk}"] if psk else []
        lines += [f"Endpoint = {other.outer}:51820"] if dial else []
        self.wg_peers.append("\n".join(["[Peer]", *lines, ""]))

    def bring_up(self):
        lines = [f"PrivateKey = {self.private_key}", f"Address = {self.inner}/24"]
        lines = ["[Interface]", *lines, "ListenPort = 51820", *self.interface_lines]
        (self.private / "wireguard/wg0.conf").write_text("\n".join(lines + self.wg_peers))
        self.sh("wg-quick up wg0")

    def wg_peer(self, other, interface="wg0"):
        """The other host's line of `wg show dump`."""
        lines = output(*self.inside, "wg", "show", interface, "dump").splitlines()
        (fields,) = (line.split("\t") for line in lines[1:] if line.startswith(other.wg_key))
        names = "key", "psk", "endpoint", "allowed", "handshake", "received", "sent", "keepalive"
        return types.SimpleNamespace(**dict(zip(names, fields, strict=True)))

    def psk(self, other):
        return self.wg_peer(other).psk

    def await_psk(self, other, is_wanted):
        eventually(lambda: is_wanted(self.psk(other)), f"another key on {self.name}'s interface")

    def set_psk(self, other, key):
        self.sh(f"wg set wg0 peer {other.wg_key} preshared-key /dev/stdin", input=key)

    def pings(self, other, wait=4):
        """WireGuard repeats a failed handshake after 5 s, so only a first try answers in time."""
        command = ["ping", "-c", 1, "-W", wait, other.inner]
        return call(*self.inside, *command, status=None).returncode == 0

    def forget_sessions(self):
        """A session lasts two minutes, unless the private key changes. Preshared keys stay.

        If the service sees the temporary key, both hosts warn until it reads the interface again.
        """
        (self.private / "key").write_text(self.private_key)
        command = "wg set wg0 private-key"
        self.sh(f"wg genkey | {command} /dev/stdin; {command} {self.private}/key")

    def check_handshake_succeeds(self, other):
        self.forget_sessions()
        assert self.pings(other), (self.wg_peer(other), other.wg_peer(self))

    def check_no_handshake_succeeds(self, other):
        """The other end must answer, which shows that only the key is wrong."""
        answered = int(other.wg_peer(self).sent)

        def tried():
            self.forget_sessions()
            assert not self.pings(other, wait=1)
            return int(other.wg_peer(self).sent) > answered

        eventually(tried, "an answer to the handshake")


class Network:
    """A hub, whose name resolves on every host, and its spokes."""

    def __init__(self, stack, folder):
        self.stack, self.folder = stack, folder
        self.router = Namespace(stack)
        self.router.set("net/ipv4/ip_forward", 1)
        self.hosts_file = folder / "hosts"
        self.nodes = []
        self.hosts_file.touch()
        self.hub = self.add_node("hub")
        self.hosts_file.write_text(f"127.0.0.1 localhost\n{self.hub.outer} hub\n")

    def connect(self, space, number, nat):
        """Returns the host's address."""
        gateway, address = (
            f"192.168.{number}.{end}" if nat else f"192.0.2.{4 * number + end}" for end in (1, 2)
        )
        wire = f"wire{number}"
        self.router.run(f"""set -e; ip link add {wire} type veth peer name wire netns {space.name}
            ip address add {gateway}/30 dev {wire}; ip link set {wire} up""")
        space.run(f"""set -e; ip address add {address}/30 dev wire; ip link set wire up
            ip route add default via {gateway}""")
        if nat:
            self.firewall(wire, "nat hook postrouting", f"iifname {wire} masquerade")
            self.firewall(f"to_{wire}", "filter hook forward", f"oifname {wire} ct state new drop")
        return address

    def firewall(self, name, kind, rule):
        chain = f"chain {name} {{ type {kind} priority 0; {rule}; }}"
        self.router.run(f"nft 'table ip {name} {{ {chain}; }}'")

    @contextlib.contextmanager
    def port_blocked(self):
        """Resets the daemons' connections, and lets WireGuard through."""
        rules = (f"tcp {port} 7423 reject with tcp reset" for port in ("dport", "sport"))
        self.firewall("blocked", "filter hook forward", "; ".join(rules))
        yield
        self.router.run("nft delete table ip blocked")

    def add_node(self, name, **options):
        self.nodes.append(Node(self, name, len(self.nodes) + 1, **options))
        return self.nodes[-1]

    def add_spoke(self, name, static=True, allowed="10.0.0.0/24", **options):
        """Its `static` is the tunnel's preshared key, as wg shows it."""
        spoke = self.add_node(name, **options)
        psk = output("wg", "genpsk") if static else None
        spoke.static = psk or NO_KEY
        self.hub.add_wg_peer(spoke, psk, dial=False)
        spoke.add_wg_peer(self.hub, psk, allowed)
        spoke.allow_ssh_to(self.hub)
        return spoke

    def add_full_tunnel_spoke(self, name):
        """Its daemon runs as the user `daemon`, which stands for `treekey` in the guide's rule."""
        public = self.folder / "bin"
        spoke = self.add_spoke(name, allowed="0.0.0.0/0", user="daemon", bin=public)
        (lines,) = guide("Full tunnels", "ini")
        spoke.rule_lines = lines.replace("id -u treekey", "id -u daemon").splitlines()
        return spoke

    def bring_up(self):
        for node in self.nodes:
            node.bring_up()

    def start(self, *nodes, lines=(), options=()):
        """Starts the daemon and the service on each, with these lines in the configuration."""
        for node in nodes:
            node.public_key = node.out("init")
            node.configure(*lines)
            node.start()
            node.serve(*options)

    def pair(self, spoke, wireguard=True, address=None):
        """By invitation, and by default with the tunnel named at both ends."""
        hub = self.hub
        invite = ["--address", address or hub.outer, *(["--wireguard", spoke.inner] * wireguard)]
        token = hub.out("invite", spoke.name, *invite)
        spoke.cli("join", "--timeout", PATIENCE, input=token)
        if wireguard:
            spoke.cli("peer", "set", "hub", "--wireguard", hub.inner)

    def leave(self, spoke):
        self.hub.cli("peer", "set", spoke.name, "--no-wireguard")
        spoke.cli("peer", "set", "hub", "--no-wireguard")

    def await_keyed(self, spoke):
        """Returns the key, once both ends have the current one."""
        hub = self.hub
        hub.await_tunnel(spoke, "keyed")
        spoke.await_tunnel(hub, "keyed")

        def installed():
            key = hub.current_key(spoke)
            return key if hub.psk(spoke) == spoke.psk(hub) == key else None

        return eventually(installed, f"the current key at both ends of {spoke.name}'s tunnel")

    def await_static(self, spoke):
        hub = self.hub
        hub.await_tunnel(spoke, None)
        spoke.await_tunnel(hub, None)
        assert hub.psk(spoke) == spoke.psk(hub) == spoke.static

    @contextlib.contextmanager
    def undisturbed(self, spoke):
        """The spoke's session outlives the block, and its next handshake works at the first try."""
        hub = self.hub
        spoke.sh(f"ping -c 1 -s 1000 {hub.inner}")  # more than a remade peer would have counted
        before = spoke.wg_peer(hub), hub.wg_peer(spoke)
        yield
        assert spoke.pings(hub) and hub.pings(spoke)
        for old, new in zip(before, (spoke.wg_peer(hub), hub.wg_peer(spoke)), strict=True):
            assert (new.allowed, new.endpoint) == (old.allowed, old.endpoint)
            assert int(new.received) > int(old.received), "the peer was removed and added again"
        spoke.check_handshake_succeeds(hub)
