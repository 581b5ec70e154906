"""docs/guides/tls.md, against stunnel in two network namespaces 50 ms apart. Needs root."""

import base64
import contextlib
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from hosts import PATIENCE, eventually, same_key
from pages import Terminal, blocks
from relay import Relay
from sites import Sites

DELAY = 0.025
FAR = "198.51.100.2"


class Tunnel:
    def __init__(self, sites):
        self.sites = sites
        self.client = Terminal(sites, sites.alice, sites.spaces[0], "tls")
        self.server = Terminal(sites, sites.bob, sites.spaces[1], "tls")
        path = Relay(8443, DELAY, host=FAR, enter=sites.spaces[1].enter)
        sites.enter_context(contextlib.closing(path))
        settings = self.client.folder / "client.conf"
        settings.write_text(settings.read_text().replace(f"{FAR}:8443", path.address))
        self.callers = sites.enter_context(ThreadPoolExecutor(4, initializer=sites.spaces[0].enter))
        self.server.start("socat TCP-LISTEN:8080,bind=127.0.0.1,fork,reuseaddr PIPE")

    def start(self):
        self.sites.start()
        same_key(self.sites.alice, self.sites.bob)
        serve, call = blocks("docs/guides/tls.md", "Running")
        self.serving, self.calling = self.server.start(serve), self.client.start(call)
        eventually(self.works, "a connection through the tunnel")

    def works(self):
        return self.callers.submit(echoes).result()

    def key(self):
        key = self.sites.alice.get("--label", "tls")
        return key | {"key": base64.b64decode(key["key"]).hex()}

    def accepts(self, key):
        """Asks the server with OpenSSL's own client."""
        options = f"-tls1_3 -psk_identity {key['id']} -psk {key['key']} -connect {FAR}:8443"
        return (
            "Reused, TLSv1.3" in self.client.run(f"openssl s_client {options}", status=None).stdout
        )


def echoes():
    try:
        with socket.create_connection(("127.0.0.1", 9090), PATIENCE) as connection:
            connection.sendall(b"hello")
            return connection.recv(5, socket.MSG_WAITALL) == b"hello"
    except ConnectionError:
        return False


def keys(terminal):
    return terminal.run("cat /run/treekey-tls.*/keys", status=None).stdout


@pytest.fixture
def tunnel(tmp_path):
    with Sites(tmp_path, delay=DELAY) as sites:
        yield Tunnel(sites)


def test_no_connection_fails_over_ten_rotations(tunnel):
    tunnel.start()
    first, done = tunnel.key(), threading.Event()
    assert tunnel.accepts(first)

    def call_until_done():
        results = []
        while not done.is_set():
            results.append(echoes())
        return results

    callers = [tunnel.callers.submit(call_until_done) for _ in range(3)]
    try:
        for host in (tunnel.sites.alice, tunnel.sites.bob) * 5:
            key_id = host.out("rotate", "--timeout", PATIENCE)
            eventually(lambda key_id=key_id: key_id in keys(tunnel.client), "the client's change")
            assert tunnel.works()
    finally:
        done.set()
    results = [result for each in callers for result in each.result()]
    assert len(results) > 30 and results.count(False) == 0
    eventually(lambda: first["id"] not in keys(tunnel.server), "the end of the first key")
    assert not tunnel.accepts(first)
    assert tunnel.key()["key"] not in tunnel.client.log + tunnel.server.log


def test_an_expired_key_stops_working_and_the_next_one_works(tunnel):
    alice, bob = tunnel.sites.alice, tunnel.sites.bob
    for host in alice, bob:
        host.configure('rotate = "8s"')
    tunnel.start()
    key = tunnel.key()
    assert tunnel.accepts(key)
    alice.kill()
    eventually(lambda: not keys(tunnel.server) and not keys(tunnel.client), "the expiry")
    assert not tunnel.accepts(key) and not tunnel.works()
    alice.start(prefix=tunnel.sites.spaces[0].inside)
    eventually(tunnel.works, "a connection with the next key")
    assert not tunnel.accepts(key)


def test_no_key_stays_behind_and_no_certificate_stands_in_for_one(tunnel):
    tunnel.start()
    tunnel.serving.terminate()
    tunnel.serving.wait(PATIENCE)
    assert tunnel.server.run("ls /run").stdout == ""
    assert not tunnel.works()

    tunnel.server.run(
        "openssl req -x509 -newkey ed25519 -nodes -subj /CN=bob -keyout both -out both"
    )
    tunnel.server.start("socat OPENSSL-LISTEN:8443,cert=both,verify=0,fork,reuseaddr PIPE")
    probe = f"openssl s_client -connect {FAR}:8443"
    eventually(lambda: "New, TLSv1.3" in tunnel.client.run(probe, status=None).stdout, "a server")
    assert not tunnel.works()


def test_an_unknown_peer_ends_it_with_the_cause(tunnel):
    tunnel.sites.start()
    assert "carol" in tunnel.server.run("./tunnel server carol 0.0.0.0:8443", status=5).stderr
    assert tunnel.server.run("ls /run").stdout == ""
