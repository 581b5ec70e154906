"""A load balancer in front of the gateway: its health checks, and its PROXY protocol headers."""

import contextlib
import socket
import ssl
import uuid

import pytest
from certificates import DAY, Certificate
from gateways import key_ids
from hosts import PATIENCE

PROXY_HEADERS = {
    "v1": b"PROXY TCP4 192.0.2.1 192.0.2.2 50000 8443\r\n",
    "v2": b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c" + bytes(12),
}


def send(gateway, *pieces):
    """Returns once the gateway has given up on the connection."""
    with socket.create_connection(("127.0.0.1", gateway.port), PATIENCE) as caller:
        caller.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for piece in pieces:
            caller.sendall(piece)
        caller.shutdown(socket.SHUT_WR)
        while caller.recv(4096):
            pass


def fail_handshake(gateway, context):
    with contextlib.closing(gateway.connect(context=context)) as sae:
        with pytest.raises(ssl.SSLError, match="ALERT"):
            sae.ask("b1/status")


@pytest.mark.parametrize("version", PROXY_HEADERS)
def test_a_proxy_header_is_named_however_it_is_split(spare, version):
    header = PROXY_HEADERS[version]
    with spare.alice as gateway:
        send(gateway, header)
        send(gateway, *(bytes([byte]) for byte in header))
        send(gateway, b"PROPFIND / HTTP/1.1\r\n\r\n")
        assert gateway.log.count("TLS with 127.0.0.1 failed") == 3
        assert gateway.log.count("PROXY protocol header") == gateway.log.count("send-proxy") == 2


def test_health_checks_do_not_hide_a_failed_handshake(spare):
    with spare.alice as gateway:
        anonymous = gateway.tls()
        for _ in range(12):
            send(gateway)
            send(gateway, b"GET /health HTTP/1.0\r\n\r\n")
            send(gateway, PROXY_HEADERS["v2"])
            fail_handshake(gateway, anonymous)
        fail_handshake(gateway, Certificate("a1", end=-DAY).client_context(gateway))
    for cause in "must use HTTPS", "PROXY protocol", "did not return a certificate":
        assert gateway.log.count(cause) == 10
    assert gateway.log.count("self-signed") == 1 and gateway.log.count("TLS with") == 31


def test_health_checks_with_a_certificate_do_not_hide_a_refused_request(spare):
    gateway = spare.alice.edit("saes]\n", 'saes]\nd1 = "dave"\nd2 = "dora"\n')
    balancer, stranger = (
        Certificate(name).add_to(gateway.folder / "ca.crt").client_context(gateway)
        for name in ("balancer", "stranger")
    )
    with gateway:
        sae = gateway.connect("a1")
        for _ in range(12):
            assert gateway.connect(context=balancer).ask("/health")[0] == 401
            assert sae.ask("/health")[0] == 400
            assert sae.ask("d1/status")[0] == 503
        assert gateway.connect(context=stranger).ask("b1/status")[0] == 401
        assert sae.ask("b1/enc_keys?size=7")[0] == gateway.connect("a2").ask("/typo")[0] == 400
        assert sae.ask("d2/status")[0] == 503
    lines = gateway.log.splitlines()
    for frequent, rare in (
        ('"balancer" is not served', '"stranger" is not served'),
        ('"a1": there is no such path', '"a2": there is no such path'),
        ('"a1": there is no such path', "multiple of 8"),
        ('"dave"', '"dora"'),
    ):
        assert [sum(text in line for line in lines) for text in (frequent, rare)] == [10, 1], lines


def test_the_values_in_a_message_do_not_make_it_a_new_cause(spare):
    with spare.alice as gateway:
        sae = gateway.connect("a1")
        for letter in "abcdefghijkl":
            assert sae.ask(f"no%20{letter}/status")[0] == 400
            assert sae.ask("b1/dec_keys", key_ids([str(uuid.uuid4())] * 2))[0] == 400
    assert gateway.log.count("is unknown to this KME") == gateway.log.count("given twice") == 10
