"""`treekey wireguard --wg-peer` on a real tunnel between two network namespaces. Needs root."""

import base64
import contextlib
import os
import shutil
import signal
import subprocess
from pathlib import Path

import pytest
from hosts import BIN, PATIENCE, Host, environment, eventually, full_pipe, same_key
from machines import add_psk, call, code_blocks, output, section, unique


class End:
    """A namespace with a daemon and a WireGuard interface. `stack` undoes it all."""

    def __init__(self, stack, folder, name, number):
        self.stack = stack
        self.namespace = self.interface = unique("tk")
        self.outer, self.inner = f"192.0.2.{number}", f"198.51.100.{number}"
        self.inside = ["ip", "netns", "exec", self.namespace]
        self.private_key = output("wg", "genkey")
        self.wg_key = output("wg", "pubkey", input=self.private_key)
        self.notes = folder / f"{name}-wireguard.log"
        call("ip", "netns", "add", self.namespace)
        stack.callback(call, "ip", "netns", "delete", self.namespace)
        self.host = stack.enter_context(contextlib.closing(Host(folder, name, listen=self.outer)))

    def ip(self, *arguments, **options):
        return call("ip", "-netns", self.namespace, *arguments, **options)

    def wg(self, verb, *arguments, **options):
        return output(*self.inside, "wg", verb, self.interface, *arguments, **options)

    def start(self, *command, **options):
        process = subprocess.Popen([*self.inside, *map(str, command)], **options)
        self.stack.callback(process.wait)
        self.stack.callback(process.send_signal, signal.SIGCONT)
        self.stack.callback(process.terminate)
        return process

    def add_interface(self):
        if self.ip("link", "add", self.interface, "type", "wireguard", status=None).returncode:
            self.start("wireguard-go", "--foreground", self.interface, stderr=subprocess.DEVNULL)
            eventually(Path(f"/var/run/wireguard/{self.interface}.sock").exists, "wireguard-go")
        self.wg("set", "listen-port", 51820, "private-key", "/dev/stdin", input=self.private_key)
        self.wg("set", "peer", self.other.wg_key, "allowed-ips", self.other.inner)
        self.wg("set", "peer", self.other.wg_key, "endpoint", f"{self.other.outer}:51820")
        self.ip("address", "add", f"{self.inner}/24", "dev", self.interface)
        self.ip("link", "set", self.interface, "up")

    def remove_interface(self):
        self.ip("link", "delete", self.interface)
        socket = Path(f"/var/run/wireguard/{self.interface}.sock")
        eventually(lambda: not socket.exists(), "wireguard-go to end")

    def command(self, peer=None, interface=None, wg_peer=None):
        return [
            *(BIN / "treekey", "--config", self.host.config),
            *("wireguard", peer or self.other.host.name),
            *("--interface", interface or self.interface),
            *("--wg-peer", wg_peer or self.other.wg_key),
        ]

    def follow(self, **variables):
        # A shell's background job, as these tests may be, starts with SIGQUIT ignored.
        command = ["env", "--default-signal", *self.command()]
        with self.notes.open("a") as log:
            self.follower = self.start(
                *command, stdout=log, stderr=log, env=environment(**variables)
            )

    def psk(self):
        return self.wg("show", "preshared-keys").split()[1]

    def set_psk(self, key):
        self.wg("set", "peer", self.other.wg_key, "preshared-key", "/dev/stdin", input=key)

    def current_key(self):
        return self.host.get("--label", "wireguard")["key"]

    def wait_for_current_key(self):
        def held():
            key = self.psk()
            return key if key == self.current_key() else None

        return eventually(held, f"the current key on {self.host.name}'s interface")

    def last_handshake(self):
        return int(self.wg("show", "latest-handshakes").split()[1])

    def sent(self):
        return int(self.wg("show", "transfer").split()[2])

    def end_session(self):
        """A session lasts two minutes, unless the private key changes. The PSK stays."""
        for key in output("wg", "genkey"), self.private_key:
            self.wg("set", "private-key", "/dev/stdin", input=key)

    def pings(self):
        command = ["ping", "-c", 1, "-W", 1, self.other.inner]
        return call(*self.inside, *command, status=None).returncode == 0

    def shake_hands(self):
        before = self.last_handshake()

        def fresh():
            self.end_session()
            return self.pings() and self.last_handshake() > before

        eventually(fresh, "a ping after a fresh handshake")

    def check_no_handshake_succeeds(self):
        """The other end must answer twice, which shows that only the key is wrong."""
        before = self.last_handshake()
        for _ in range(2):
            answered = self.other.sent()

            def tried(answered=answered):
                self.end_session()
                assert not self.pings()
                return self.other.sent() > answered

            eventually(tried, "an answer to the handshake")
        assert self.last_handshake() == before


@pytest.fixture
def ends(tmp_path):
    """Both ends, with their interfaces up and their daemons not yet started."""
    with contextlib.ExitStack() as stack:
        a, b = End(stack, tmp_path, "alice", 1), End(stack, tmp_path, "bob", 2)
        a.other, b.other = b, a
        a.ip("link", "add", "wire", "type", "veth", "peer", "name", "wire", "netns", b.namespace)
        for end in a, b:
            end.ip("address", "add", f"{end.outer}/24", "dev", "wire")
            end.ip("link", "set", "wire", "up")
            end.host.add_peer(end.other.host)
            end.add_interface()
        yield a, b


def start_daemons(*ends):
    for end in ends:
        end.host.start(prefix=end.inside)


@pytest.fixture
def tunnel(ends):
    """Both ends, following one key."""
    start_daemons(*ends)
    same_key(*(end.host for end in ends))
    for end in ends:
        end.follow()
    assert ends[0].wait_for_current_key() == ends[1].wait_for_current_key()
    return ends


def is_a_key(text):
    return text != "(none)" and len(base64.b64decode(text)) == 32


def test_pings_cross_with_a_fresh_handshake_after_each_rotation(tunnel):
    a, b = tunnel
    keys = set()
    for end in a, b, a, b:
        end.host.out("rotate", "--timeout", PATIENCE)
        same_key(a.host, b.host)
        assert a.wait_for_current_key() == b.wait_for_current_key()
        keys.add(a.psk())
        a.shake_hands()
        assert b.pings()
    assert len(keys) == 4


@pytest.mark.parametrize("own_daemon", ["running", "killed"])
def test_no_handshake_succeeds_once_one_key_has_expired(ends, own_daemon):
    a, b = ends
    a.host.configure('rotate = "3s"')
    start_daemons(a, b)
    a.follow()
    b.follow()
    a.wait_for_current_key()
    a.shake_hands()

    # bob's end goes on with the last key, as if it had not expired there.
    b.follower.send_signal(signal.SIGSTOP)
    b.host.kill()
    last = a.wait_for_current_key()
    b.set_psk(last)
    if own_daemon == "killed":
        a.host.kill()
    eventually(lambda: a.psk() != last, "the expiry")
    assert is_a_key(a.psk())
    assert b.psk() == last
    a.check_no_handshake_succeeds()

    b.follower.send_signal(signal.SIGCONT)
    start_daemons(*(end for end in ends if not end.host.process))
    a.shake_hands()


def test_the_tunnel_is_closed_before_the_first_agreement(ends):
    a, b = ends
    a.shake_hands()
    start_daemons(a)
    a.follow()
    eventually(lambda: is_a_key(a.psk()), "a random key")
    a.check_no_handshake_succeeds()


def test_stopping_leaves_a_random_key(tunnel):
    a, _ = tunnel
    a.follower.terminate()
    assert a.follower.wait(PATIENCE) == 0
    assert is_a_key(a.psk()) and a.psk() != a.current_key()
    a.check_no_handshake_succeeds()


def test_whatever_signal_ends_it_leaves_a_random_key(tunnel):
    a, _ = tunnel
    for name in "HUP", "QUIT", "USR1", "ALRM", "XCPU", "ABRT", "SEGV", "RTMIN":
        number = getattr(signal, f"SIG{name}")
        a.follower.send_signal(number)
        assert a.follower.wait(PATIENCE) == -number
        assert is_a_key(a.psk()) and a.psk() != a.current_key()
        a.follow()
        key = a.wait_for_current_key()
    a.follower.kill()
    eventually(lambda: is_a_key(a.psk()) and a.psk() != key, "the second process to act")


def test_a_terminal_that_closes_leaves_a_random_key(ends):
    a, b = ends
    start_daemons(a, b)
    emulator, terminal = os.openpty()
    streams = dict.fromkeys(["stdin", "stdout", "stderr"], terminal)
    follower = a.start("env", "--default-signal", "setsid", "--ctty", *a.command(), **streams)
    os.close(terminal)
    key = a.wait_for_current_key()
    os.close(emulator)
    assert follower.wait(PATIENCE) == -signal.SIGHUP
    assert is_a_key(a.psk()) and a.psk() != key


def test_it_goes_on_with_a_closed_or_a_full_pipe_for_its_notes(ends):
    a, b = ends
    start_daemons(a, b)
    with full_pipe() as (full, _):
        followers = (
            a.start(*a.command(), stderr=subprocess.PIPE),
            b.start(*b.command(), stderr=full),
        )
        followers[0].stderr.close()
        for _ in range(2):
            a.host.out("rotate", "--timeout", PATIENCE)
            key = a.wait_for_current_key()
            b.wait_for_current_key()
        for end, follower in zip(ends, followers, strict=True):
            follower.terminate()
            assert follower.wait(PATIENCE) == 0
            assert is_a_key(end.psk()) and end.psk() != key


@pytest.mark.parametrize("with_recipe", [True, False], ids=["recipe", "control"])
def test_the_recipe_lets_no_handshake_through_before_treekey_does(ends, tmp_path, with_recipe):
    (recipe,) = code_blocks(
        section("docs/guides/wireguard-one-peer.md", "Closing the tunnel from the start"), "sh"
    )
    for end in ends:
        end.remove_interface()
        file = tmp_path / f"{end.interface}.conf"
        file.write_text(
            f"[Interface]\nPrivateKey = {end.private_key}\nListenPort = 51820\n"
            f"Address = {end.inner}/24\n[Peer]\nPublicKey = {end.other.wg_key}\n"
            f"AllowedIPs = {end.other.inner}\nEndpoint = {end.other.outer}:51820\n"
            "PersistentKeepalive = 1\n"
        )
        if with_recipe:
            script = recipe.replace("sudo ", "").replace("/etc/wireguard/wg0.conf", str(file))
            call("sh", "-ec", script.replace("WG_PUBLIC_KEY", end.other.wg_key))
        end.stack.callback(end.ip, "link", "delete", end.interface, status=None)
    quiet = dict.fromkeys(["stdout", "stderr"], subprocess.DEVNULL)
    starts = [
        end.start("wg-quick", "up", tmp_path / f"{end.interface}.conf", **quiet) for end in ends
    ]
    assert [each.wait(PATIENCE) for each in starts] == [0, 0]
    a, b = ends
    if not with_recipe:
        assert eventually(a.last_handshake, "a handshake with no key")
        return
    a.check_no_handshake_succeeds()
    assert a.last_handshake() == b.last_handshake() == 0
    start_daemons(a, b)
    a.follow()
    b.follow()
    a.shake_hands()


def test_removing_the_treekey_peer_leaves_a_random_key(tunnel):
    a, _ = tunnel
    key = a.psk()
    a.host.cli("peer", "remove", "bob")
    assert a.follower.wait(PATIENCE) == 5
    assert is_a_key(a.psk()) and a.psk() != key


def test_a_cleared_key_and_a_recreated_interface_get_the_key_back(tunnel):
    a, _ = tunnel
    a.wg("set", "peer", a.other.wg_key, "preshared-key", "/dev/null")
    a.wait_for_current_key()
    a.remove_interface()
    eventually(lambda: "trying again" in a.notes.read_text(), "the complaint")
    a.add_interface()
    a.wait_for_current_key()
    a.shake_hands()


def test_a_wireguard_peer_is_never_created(tunnel):
    a, b = tunnel
    mistyped = call(*a.inside, *a.command(wg_peer=b.host.public_key), status=2)
    assert "has no peer" in mistyped.stderr
    assert a.wg("show", "peers") == b.wg_key

    a.wg("set", "peer", b.wg_key, "remove")
    eventually(lambda: "has no peer" in a.notes.read_text(), "the complaint")
    a.follower.terminate()
    a.follower.wait(PATIENCE)
    assert a.wg("show", "peers") == ""


def test_bad_arguments_are_named_and_change_nothing(ends):
    a, _ = ends
    assert "--wg-peer" in call(*a.inside, *a.command(wg_peer="short"), status=2).stderr
    assert "--interface" in call(*a.inside, *a.command(interface="all"), status=2).stderr
    absent = unique("tk")
    assert absent in call(*a.inside, *a.command(interface=absent), status=1).stderr
    assert a.psk() == "(none)"


def test_no_key_reaches_an_argument_the_environment_or_the_log(ends, tmp_path):
    a, b = ends
    spy, seen = tmp_path / "spy/wg", tmp_path / "seen"
    spy.parent.mkdir()
    spy.write_text(f'#!/bin/sh\n(echo "$@"; env) >>"{seen}"\nexec {shutil.which("wg")} "$@"\n')
    spy.chmod(0o755)
    start_daemons(a, b)
    a.follow(PATH=f"{spy.parent}:{os.environ['PATH']}")
    key = a.wait_for_current_key()
    a.follower.terminate()
    a.follower.wait(PATIENCE)
    assert "preshared-key /dev/stdin" in seen.read_text()
    for secret in key, a.psk():
        assert secret not in seen.read_text() + a.notes.read_text() + a.host.log


def test_it_warns_of_no_key_for_10_s_and_of_a_link_that_is_not_post_quantum(ends):
    a, b = ends
    start_daemons(a)
    a.follow()
    eventually(lambda: "there has been no key for 10s" in a.notes.read_text(), "the warning")
    assert "post-quantum" not in a.notes.read_text()
    start_daemons(b)
    eventually(lambda: "there is a key again" in a.notes.read_text(), "the all-clear")
    if a.host.wait_for(state="up")["post_quantum"]:
        pytest.skip("with this OpenSSL every link has ML-KEM")
    eventually(lambda: "the link is not post-quantum" in a.notes.read_text(), "the warning")
    add_psk(a.host, b.host)
    eventually(lambda: "the link is post-quantum now" in a.notes.read_text(), "the all-clear")


def test_it_warns_when_something_else_keeps_overwriting_its_key(tunnel):
    a, _ = tunnel
    for _ in range(3):
        a.host.out("rotate", "--timeout", PATIENCE)
        a.wait_for_current_key()
        assert "overwriting" not in a.notes.read_text()
        a.set_psk(output("wg", "genpsk"))
        a.wait_for_current_key()
    eventually(lambda: "something else keeps overwriting" in a.notes.read_text(), "the warning")
