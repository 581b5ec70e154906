"""Callers that hang up before their answer, and callers that only seem to."""

import contextlib
import signal
import socket
import threading

import pytest
from control_proxy import ControlProxy
from gateways import Gateway, make_trial
from hosts import PATIENCE, eventually

LABEL = "--label", "etsi014:2:a1:b1"


@pytest.fixture
def gateway_on(tmp_path):
    """Makes bob's gateway, with a timeout so long that it ends no wait."""
    trial = make_trial(tmp_path / "trial", alice="a1", bob="b1")
    return lambda path: Gateway(trial / "bob", path).configure('timeout = "1h"')


@pytest.mark.parametrize("late_answer", [False, True], ids=["no answer", "late answer"])
def test_a_caller_that_hangs_up_before_the_daemon_answers_uses_nothing_up(
    paired, gateway_on, late_answer
):
    alice, bob = paired
    made = alice.new(*LABEL)
    claimed, resume = threading.Event(), threading.Event()

    def hold_the_keys(kind, _reply):
        if kind == "claim":
            claimed.set()
            resume.wait(5 * PATIENCE)

    with ControlProxy(bob, on_reply=hold_the_keys) as proxy, gateway_on(proxy.socket) as gateway:
        sae = gateway.connect("b1")
        sae.request("GET", f"/api/v1/keys/a1/dec_keys?key_ID={next(iter(made))}")
        assert claimed.wait(PATIENCE)
        sae.close()
        if late_answer:
            resume.set()
        try:
            bob.wait_for(unclaimed=1)
        finally:
            resume.set()
        assert gateway.connect("b1").dec_keys("a1", made) == made


def test_a_caller_that_hangs_up_cancels_its_order(paired, gateway_on):
    alice, bob = paired
    with gateway_on(bob.socket).configure("max_connections = 1") as gateway:
        sae = gateway.connect("b1")
        assert sae.ask("a1/status")[0] == 200
        alice.stop()
        sae.request("GET", "/api/v1/keys/a1/enc_keys?number=1024")
        sae.close()

        def has_let_the_caller_go():
            with contextlib.closing(gateway.connect("b1")) as other:
                return "max_connections" not in other.ask("a1/status")[1]["message"]

        eventually(has_let_the_caller_go)
        alice.start()
        bob.new()
        assert alice.status()["unclaimed"] == 1


def test_a_caller_that_shuts_down_only_its_sending_side_gets_its_keys(paired, gateway_on):
    alice, bob = paired
    ((key_id, key),) = alice.new(*LABEL).items()
    with gateway_on(bob.socket) as gateway:
        sae = gateway.connect("b1")
        assert sae.ask("a1/status")[0] == 200
        bob.process.send_signal(signal.SIGSTOP)
        sae.request("GET", f"/api/v1/keys/a1/dec_keys?key_ID={key_id}")
        socket.socket.shutdown(sae.sock, socket.SHUT_WR)  # the TLS socket's own would end TLS
        bob.process.send_signal(signal.SIGCONT)
        assert sae.answer() == (200, {"keys": [{"key_ID": key_id, "key": key}]})
    bob.cli("claim", "alice", key_id, *LABEL, status=5)
