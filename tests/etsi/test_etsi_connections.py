"""TLS, who a caller is, the limits on connections, and outages."""

import contextlib
import os
import select
import signal
import socket
import ssl
import subprocess

import pytest
from certificates import DAY, Certificate
from gateways import Gateway, key_ids, make_trial
from hosts import BIN, PATIENCE, eventually, full_pipe, reserve_port


def certify(gateway, *common_names, trusted=True, expired=False):
    """A TLS context with a self-signed certificate, which joins client_ca if it is `trusted`."""
    certificate = Certificate(*common_names, end=-DAY if expired else 365 * DAY)
    if trusted:
        certificate.add_to(gateway.folder / "ca.crt")
    return certificate.client_context(gateway)


@pytest.mark.parametrize("version", ["TLSv1.2", "TLSv1.3"])
def test_both_tls_versions_serve_several_requests_on_one_connection(network, b1, version):
    context = network.alice.tls("a1")
    context.minimum_version = context.maximum_version = ssl.TLSVersion[version.replace(".", "_")]
    sae = network.alice.connect(context=context)
    assert sae.ask("b1/status")[0] == 200
    first = sae.sock
    keys = sae.enc_keys("b1")
    assert sae.sock is first and first.version() == version
    assert b1.dec_keys("a1", keys) == keys


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_tls_1_1_is_refused(network):
    context = network.alice.tls("a1")
    context.set_ciphers("DEFAULT:@SECLEVEL=0")
    context.minimum_version = context.maximum_version = ssl.TLSVersion.TLSv1_1
    with pytest.raises(ssl.SSLError, match="ALERT_PROTOCOL_VERSION"):
        network.alice.connect(context=context).connect()


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
@pytest.mark.parametrize(
    "make, cause",
    [
        (lambda gateway: gateway.tls(), "did not return a certificate"),
        (lambda gateway: certify(gateway, "a1", trusted=False), "self-signed"),
        (lambda gateway: certify(gateway, "a1", expired=True), "has expired"),
    ],
    ids=["none", "untrusted", "expired"],
)
def test_a_caller_without_a_valid_certificate_gets_an_alert(spare, version, make, cause):
    context = make(spare.alice)
    context.maximum_version = version
    with spare.alice as gateway:
        with pytest.raises(ssl.SSLError, match="ALERT"):
            gateway.connect(context=context).ask("b1/enc_keys")
        eventually(lambda: cause in gateway.log, "the cause in the log")


def test_the_gateways_own_certificate_is_no_client_certificate(spare):
    context = spare.alice.tls()
    context.load_cert_chain(spare.alice.folder / "kme.crt", spare.alice.folder / "kme.key")
    with spare.alice.edit('"a2"', '"alice"') as gateway, pytest.raises(ssl.SSLError, match="ALERT"):
        gateway.connect(context=context).ask("b1/enc_keys")


@pytest.mark.parametrize(
    "names, cause",
    [
        (["stranger"], "local_saes"),
        (["b1"], "local_saes"),
        (["A1"], "local_saes"),
        (["a1\0x"], "local_saes"),
        ([], "exactly one common name"),
        (["a1", "a2"], "exactly one common name"),
    ],
)
def test_a_trusted_certificate_of_no_local_sae_gets_401_in_json(spare, b1, names, cause):
    context = certify(spare.alice, *names)
    keys = b1.enc_keys("a1")
    with spare.alice as gateway:
        for path, body in (("status", None), ("enc_keys", {}), ("dec_keys", key_ids(keys))):
            status, error = gateway.connect(context=context).ask(f"b1/{path}", body)
            assert status == 401 and cause in error["message"]
        assert gateway.connect("a1").dec_keys("b1", keys) == keys


def test_ids_may_hold_any_text_and_no_two_pairs_share_a_label(spare):
    """Joined by a colon, or by nothing, the first two pairs would be the same."""
    longest = "é" * 60
    masters, slaves = ["x:", "x", longest], ["y", ":y", "a/b c+d%?".ljust(32, "-")]
    contexts = {}
    for gateway, local, remote, peer in (
        (spare.alice, masters, slaves, "bob"),
        (spare.bob, slaves, masters, "alice"),
    ):
        contexts |= {sae: certify(gateway, sae) for sae in local}
        gateway.edit("local_saes = [", "local_saes = [" + "".join(f'"{sae}",' for sae in local))
        gateway.edit("saes]\n", "saes]\n" + "".join(f'"{sae}" = "{peer}"\n' for sae in remote))
    with spare.alice as near, spare.bob as far:
        for master, slave in zip(masters, slaves, strict=True):
            keys = near.connect(context=contexts[master]).enc_keys(slave)
            if master == "x:":
                other = far.connect(context=contexts[":y"])
                assert other.ask("x/dec_keys", key_ids(keys))[0] == 401
            assert far.connect(context=contexts[slave]).dec_keys(master, keys) == keys
        sae = near.connect("a1")
        _, status = sae.ask("a%2Fb%20c+d%25%3F" + "-" * 23 + "/status")
        assert status["slave_SAE_ID"] == slaves[2]


def test_a_connection_over_the_limit_gets_503_until_another_closes(spare):
    with spare.alice.configure("max_connections = 2") as gateway:
        first, second, third = (gateway.connect("a1") for _ in range(3))
        assert first.ask("b1/status")[0] == second.ask("b1/status")[0] == 200
        status, error = third.ask("b1/status")
        assert status == 503 and "max_connections" in error["message"]
        first.close()
        eventually(lambda: third.ask("b1/status")[0] == 200, "room for a connection")


def test_callers_that_never_shake_hands_are_bounded_and_keep_no_sae_out(spare):
    with spare.alice.configure("max_connections = 2") as gateway, contextlib.ExitStack() as stack:
        early = gateway.connect("a1")
        assert early.ask("b1/status")[0] == 200
        silent = [
            stack.enter_context(socket.create_connection(("127.0.0.1", gateway.port), PATIENCE))
            for _ in range(256)
        ]
        assert gateway.connect("a1").ask("b1/status")[0] == early.ask("b1/status")[0] == 200
        assert select.select(silent, [], [], PATIENCE)[0] == silent[:1]


def test_idle_and_stalled_connections_are_closed(spare):
    with spare.alice.configure('idle_timeout = "2s"') as gateway:
        with socket.create_connection(("127.0.0.1", gateway.port), PATIENCE) as silent:
            idle, stalled = gateway.connect("a1"), gateway.connect("a1")
            assert idle.ask("b1/status")[0] == 200
            stalled.send(b"GET /api/v1/keys/b1/sta")
            assert silent.recv(1) == idle.sock.recv(1) == stalled.sock.recv(1) == b""


def test_refusals_cannot_flood_the_log(spare):
    with spare.alice.edit('"a1", ', "") as gateway:
        for _ in range(15):
            assert gateway.connect("a1").ask("b1/status")[0] == 401
    assert gateway.log.count("is not served") == 10


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_stops_it_with_connections_open(spare, number):
    with spare.alice.configure('idle_timeout = "1h"') as gateway:
        sae = gateway.connect("a1")
        assert sae.ask("b1/status")[0] == 200
        gateway.process.send_signal(number)
        assert gateway.process.wait(PATIENCE) == 0
        assert sae.sock.recv(1) == b""


def test_a_stop_waits_for_the_answer_under_way(paired, tmp_path):
    alice, bob = paired
    trial = make_trial(tmp_path / "trial", alice="a1", bob="b1")
    with Gateway(trial / "alice", alice.socket).configure(f"timeout = {PATIENCE}") as gateway:
        sae = gateway.connect("a1")
        assert sae.ask("b1/status")[0] == 200
        alice.process.send_signal(signal.SIGSTOP)
        sae.request("GET", "/api/v1/keys/b1/enc_keys")
        gateway.process.terminate()
        eventually(lambda: "stopping" in gateway.log, "the gateway to begin its stop")
        alice.process.send_signal(signal.SIGCONT)
        (made,) = sae.answer()[1]["keys"]
        assert gateway.process.wait(PATIENCE) == 0
    assert bob.claim("alice", [made["key_ID"]], "--label", "etsi014:2:a1:b1") == [made["key"]]


def test_a_peer_that_the_daemon_lacks_gets_503_and_others_are_served(spare):
    with spare.alice.edit("saes]\n", 'saes]\nd1 = "dave"\n') as gateway:
        sae = gateway.connect("a1")
        status, error = sae.ask("d1/enc_keys")
        assert status == 503 and "remote_saes" in error["message"] and "dave" in error["message"]
        assert len(sae.enc_keys("b1")) == 1


def served(sae, path):
    return eventually(lambda: sae.ask(path)[0] == 200, "the service to resume")


def test_a_daemon_that_is_down_gets_503_and_service_resumes(paired, tmp_path):
    alice, bob = paired
    trial = make_trial(tmp_path / "trial", alice="a1", bob="b1")
    bob.stop()
    with Gateway(trial / "alice", alice.socket) as near, Gateway(trial / "bob", bob.socket) as far:
        master, slave = near.connect("a1"), far.connect("b1")
        assert slave.ask("a1/status")[0] == 503
        bob.start()
        served(master, "b1/enc_keys")
        served(slave, "a1/status")
        keys = master.enc_keys("b1")

        bob.kill()
        for path, body in (("status", None), ("enc_keys", {}), ("dec_keys", key_ids(keys))):
            status, error = slave.ask(f"a1/{path}", body)
            assert status == 503 and "start treekeyd" in error["message"]
        bob.start()
        assert slave.dec_keys("a1", keys) == keys


def test_a_peer_that_is_down_gets_503_but_its_keys_can_still_be_fetched(paired, tmp_path):
    alice, bob = paired
    trial = make_trial(tmp_path / "trial", alice="a1", bob="b1")
    with Gateway(trial / "bob", bob.socket).configure('timeout = "1s"') as gateway:
        sae = gateway.connect("b1")
        keys = alice.new("--label", "etsi014:2:a1:b1")
        alice.stop()
        eventually(lambda: sae.ask("a1/status")[0] == 503, "the link to be down")
        status, error = sae.ask("a1/enc_keys")
        assert status == 503 and "no key from alice" in error["message"]
        assert sae.dec_keys("a1", keys) == keys
        alice.start()
        served(sae, "a1/status")
        served(sae, "a1/enc_keys")


def test_a_link_that_is_down_gets_503_before_the_default_timeout_ends_the_wait(paired, tmp_path):
    alice, bob = paired
    trial = make_trial(tmp_path / "trial", alice="a1", bob="b1")
    alice.stop()
    with Gateway(trial / "bob", bob.socket) as gateway:
        sae = gateway.connect("b1")
        status, error = sae.ask("a1/enc_keys")
        assert status == 503 and "the link to alice is down" in error["message"]
        alice.start()
        served(sae, "a1/status")
        keys = sae.enc_keys("a1")
        assert alice.claim("bob", keys, "--label", "etsi014:2:b1:a1") == list(keys.values())
        assert alice.status()["unclaimed"] == 0


def test_each_kind_of_400_is_logged_within_the_limit(spare):
    with spare.alice as gateway:
        broken, sae = gateway.connect("a1"), gateway.connect("a1")
        assert broken.ask("b1/enc_keys", headers={"Content-Length": "x"})[0] == 400
        assert sae.ask("b1/dec_keys", key_ids(["00000000-0000-4000-8000-000000000000"]))[0] == 400
        assert {sae.ask("b1/enc_keys?size=7")[0] for _ in range(50)} == {400}
        for cause in "malformed", "not found on KME", "multiple of 8":
            assert cause in gateway.log
        assert gateway.log.count("multiple of 8") == 10
        assert gateway.log.count('400 for SAE "a1"') == 12


@pytest.mark.parametrize(("local", "status"), [('"a1", ', 200), ("", 401)], ids=["SAE", "no SAE"])
def test_an_empty_chunked_body_may_arrive_byte_by_byte(spare, local, status):
    with spare.alice.edit('"a1", ', local) as gateway:
        sae = gateway.connect("a1")
        sae.putrequest("POST", "/api/v1/keys/b1/status")
        sae.putheader("Transfer-Encoding", "chunked")
        sae.endheaders()
        for byte in b"0\r\n\r\n":
            sae.send(bytes([byte]))  # a TLS record, and so a read, of its own
        assert sae.answer()[0] == status


def test_requests_for_an_absent_peer_take_no_threads_and_hold_up_no_others(paired, tmp_path):
    alice, bob = paired
    trial = make_trial(tmp_path / "trial", alice="a1", bob="b1")
    with Gateway(trial / "bob", bob.socket).configure(f"timeout = {PATIENCE}") as gateway:
        keys = alice.new("--label", "etsi014:2:a1:b1")
        alice.stop()
        waiting = [gateway.connect("b1") for _ in range(100)]
        for each in waiting:
            each.request("GET", "/api/v1/keys/a1/enc_keys")
        assert gateway.connect("b1").dec_keys("a1", keys) == keys
        assert len(os.listdir(f"/proc/{gateway.process.pid}/task")) == 1
        alice.start()
        assert {each.answer()[0] for each in waiting} == {200}


def test_a_full_pipe_on_standard_error_costs_lines_and_not_answers(spare):
    gateway = spare.alice.edit('"a1", ', "")
    with reserve_port() as reserved, full_pipe() as (writer, read_all):
        gateway.port = reserved.getsockname()[1]
        command = [BIN / "treekey-etsi", *gateway.arguments[:-1], f"127.0.0.1:{gateway.port}"]
        with subprocess.Popen(command, stderr=writer) as process:

            def answered():
                with contextlib.suppress(ConnectionRefusedError):
                    return gateway.connect("a1").ask("b1/status")[0]

            try:
                assert eventually(answered) == 401 and read_all() == ""
            finally:
                process.terminate()
        assert process.returncode == 0
        assert read_all().splitlines() == [
            "treekey-etsi: 2 log lines were dropped while standard error was full",
            "treekey-etsi: stopping",
        ]
