"""What strangers and careless clients can cost a daemon."""

import contextlib
import os
import resource
import select
import socket
from pathlib import Path

import pytest
from hosts import PATIENCE, eventually, same_key
from messages import Control, control


@pytest.fixture
def hold(many_files):
    """Keeps a socket open until the test ends."""
    with contextlib.ExitStack() as stack:
        yield stack.enter_context


def call(host, source="127.0.0.9"):
    return socket.create_connection(("127.0.0.1", host.port), PATIENCE, (source, 0))


def closed(sockets):
    poll = select.poll()
    for each in sockets:
        poll.register(each, select.POLLRDHUP)
    ended = {descriptor for descriptor, _ in poll.poll(0)}
    return [each.fileno() in ended for each in sockets]


def test_a_caller_that_never_authenticates_is_dropped(alice, hold):
    assert hold(call(alice.start())).recv(1) == b""
    eventually(lambda: "no handshake within 4s" in alice.log)


def test_a_flood_from_one_address_pushes_out_only_its_own_oldest(alice, hold):
    early = hold(call(alice.start(), "127.0.0.8"))
    flood = [hold(call(alice)) for _ in range(200)]
    eventually(lambda: all(closed(flood[:-64])))
    assert not any(closed([early, *flood[-64:]]))
    assert "too many handshakes" in alice.log


def test_a_peer_gets_in_while_handshakes_are_at_their_limit(alice, bob, hold):
    alice.add_peer(bob, dial=False)
    bob.add_peer(alice)
    alice.start()
    flood = [hold(call(alice, f"127.0.1.{1 + i % 20}")) for i in range(700)]
    eventually(lambda: sum(closed(flood)) >= 700 - 512)
    assert same_key(alice, bob.start())
    assert 1 <= alice.log.count("too many handshakes") <= 11


def resident_kib(host):
    return int(Path(f"/proc/{host.process.pid}/status").read_text().split("VmRSS:")[1].split()[0])


@pytest.mark.unsanitized
def test_garbage_costs_bounded_memory_and_log_lines(paired):
    alice, bob = paired

    def pester(times):
        for _ in range(times):
            with call(alice) as stranger, contextlib.suppress(ConnectionError):
                stranger.sendall(b"\x16\x03\x01\x00\x40" + os.urandom(64))
                stranger.shutdown(socket.SHUT_WR)
                stranger.recv(100)

    pester(200)
    before = resident_kib(alice)
    pester(3000)
    assert resident_kib(alice) - before < 1024
    assert 1 <= alice.log.count("did not authenticate") <= 11
    assert same_key(alice, bob)


def processor_ticks(host):
    fields = Path(f"/proc/{host.process.pid}/stat").read_text().rsplit(")", 1)[1].split()
    return int(fields[11]) + int(fields[12])


@pytest.mark.unsanitized
def test_running_out_of_descriptors_neither_spins_nor_ends_the_daemon(paired, hold):
    alice, bob = paired
    resource.prlimit(alice.process.pid, resource.RLIMIT_NOFILE, (40, 40))
    clients = [hold(Control(alice)) for _ in range(60)]
    eventually(lambda: "raise the limit on open files" in alice.log)
    ticks, heard = processor_ticks(alice), bob.status()["bytes_received"]
    eventually(lambda: bob.status()["bytes_received"] >= heard + 12, "two keep-alives")
    assert processor_ticks(alice) - ticks < os.sysconf("SC_CLK_TCK") / 2
    assert clients[0].call(get={}).keys
    for each in clients[:-1]:
        each.close()
    assert clients[-1].call(get={}).keys


def test_past_the_limit_of_clients_the_next_is_told_so(alice, hold):
    alice.start()
    clients = [hold(Control(alice)) for _ in range(1024)]
    assert clients[-1].call(status={}).status.version
    assert "1024 clients, which is the limit" in alice.cli("status", status=3).stderr
    clients[0].close()
    eventually(lambda: alice.cli("status", status=None).returncode == 0)


@pytest.mark.parametrize(
    ("frame", "cause"),
    [(b"\x00\x10\x00\x01", "over the limit of 1048576"), (b"\0\0\0\2\xff\xff", "malformed")],
)
def test_a_bad_frame_ends_only_that_client(alice, hold, frame, cause):
    client = hold(Control(alice.start()))
    client.sendall(frame)
    assert cause in client.reply().failure.message and client.recv(1) == b""
    alice.cli("status")


def test_text_that_is_not_utf8_puts_no_line_of_protobufs_in_the_log(alice, hold):
    client = hold(Control(alice.start()))
    before = alice.log
    client.sendall(b"\0\0\0\3\x0a\x01\xff")
    assert "malformed" in client.reply().failure.message and alice.log == before


def test_a_client_that_asks_and_never_reads_is_cut_off(paired, hold):
    client = hold(Control(paired[0]))
    with pytest.raises(ConnectionError):
        eventually(lambda: any(client.request(get={"bits": 8192}) for _ in range(100)))
    assert paired[0].get()


def test_the_daemon_checks_a_request_whatever_the_client(paired, hold):
    client = hold(Control(paired[0]))
    for request, cause in [
        ({}, "does not know the request"),
        ({"get": {"bits": 65}}, "multiple of 8"),
        ({"get": {"label": bytes(256)}}, "at most 255"),
        ({"get": {"id": b"short"}}, "16 bytes"),
        ({"new_keys": {"count": 100_001}}, "100000"),
        ({"claim": {"ids": [bytes(16)]}}, "token"),
    ]:
        failure = client.call(**request).failure
        assert failure.code == control.Failure.CODE_INVALID and cause in failure.message
    for _ in range(3):
        client.request(more=True, claim={"ids": [bytes(16)] * 40_000})
    assert "100000" in client.reply().failure.message
