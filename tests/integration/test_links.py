"""Two or three real daemons find each other, or say why they cannot."""

import base64
import contextlib
import itertools
import random
import re
import socket
import subprocess

import pytest
from hosts import BIN, NEVER_CONVERGES, PATIENCE, ROOT, environment, eventually, pair, run, same_key


def genpsk():
    return run("treekey", "genpsk").stdout


@pytest.mark.parametrize("dialler", [0, 1], ids=["leader dials", "follower dials"])
@pytest.mark.parametrize("dialler_first", [True, False])
def test_one_side_dials_and_either_starts_first(by_role, dialler, dialler_first):
    caller, callee = by_role[dialler], by_role[1 - dialler]
    caller.add_peer(callee)
    callee.add_peer(caller, dial=False)
    first, second = (caller, callee) if dialler_first else (callee, caller)
    first.start().wait_for(state="connecting" if dialler_first else "waiting")
    second.start()
    assert len(base64.b64decode(same_key(caller, callee)["key"])) == 32
    assert [each.status()["role"] for each in by_role] == ["leader", "follower"]


@pytest.mark.parametrize(
    ("listen", "dial"),
    [
        ("127.0.0.1", "127.0.0.1"),
        ("[::1]", "[::1]"),
        ("127.0.0.1", "localhost"),
        ("localhost", "LocalHost"),
    ],
)
def test_an_address_is_ipv4_ipv6_or_a_name(alice, host, listen, dial):
    bob = host("bob", listen=listen)
    alice.add_peer(bob, address=f"{dial}:{bob.port}")
    bob.add_peer(alice, dial=False)
    assert same_key(alice.start(), bob.start())


def test_a_host_may_listen_nowhere(alice, bob):
    alice.config.write_text('listen = []\nruntime_dir = "run"\n')
    pair(alice, bob)
    assert "dialling only" in alice.log


def test_three_daemons_in_a_triangle_have_three_keys(host):
    hosts = [host(name) for name in ("alice", "bob", "carol")]
    for one, other in itertools.permutations(hosts, 2):
        one.add_peer(other)
    for each in hosts:
        each.start()
    assert len({same_key(a, b)["key"] for a, b in itertools.combinations(hosts, 2)}) == 3
    assert "name one" in hosts[0].cli("get", status=2).stderr


def test_each_of_many_peers_is_dialled_though_none_answers(alice, bob):
    keys = random.Random(1)
    with contextlib.ExitStack() as stack:
        silent = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(200)]
        for number, each in enumerate(silent):
            alice.configure(
                f"[peers.a{number}]",
                f'public_key = "{base64.b64encode(keys.randbytes(32)).decode()}"',
                f'address = "127.0.0.1:{each.getsockname()[1]}"',
            )
        pair(alice, bob)
        for each in silent:
            each.settimeout(PATIENCE)
            with each.accept()[0] as call:
                assert call.recv(1) == b"\x16"  # a TLS handshake begins


@pytest.mark.parametrize(
    "machine",
    [
        "batch = 1",
        'rule = "random-walk", batch = 1024',
        'rule = "anti-hebbian", l = 3, n = 100',
        "k = 1, n = 125, m = 8",
        "l = 24, m = 9, n = 257",
    ],
)
def test_other_machines_agree(alice, bob, machine):
    pair(alice, bob, f"machine = {{ {machine} }}")
    assert alice.status()["steps"] == bob.status()["steps"] > 0


def test_a_psk_makes_a_link_post_quantum(alice, bob):
    pair(alice, bob, "require_post_quantum = true", psk=genpsk())
    assert alice.status()["post_quantum"] and bob.status()["post_quantum"]


def test_without_a_psk_only_ml_kem_makes_a_link_post_quantum(paired):
    alice, bob = paired
    hybrid = alice.status()["group"] == "X25519MLKEM768"
    assert alice.status()["post_quantum"] == hybrid == ("has no ML-KEM" not in alice.log)
    alice.stop()
    with alice.peer_file("bob").open("a") as file:
        file.write("require_post_quantum = true\n")
    alice.start()
    if hybrid:
        assert same_key(alice, bob)
    else:
        assert_no_key(alice, "bob", "require_post_quantum is set")
        eventually(lambda: "require_post_quantum" in (bob.status()["last_error"] or ""))


def test_the_systems_openssl_configuration_changes_nothing(alice, bob, tmp_path):
    settings = tmp_path / "openssl.cnf"
    settings.write_text(
        "openssl_conf = top\n[top]\nssl_conf = ssl\n[ssl]\nsystem_default = tls\n[tls]\n"
        "MaxProtocol = TLSv1.2\nGroups = P-256\nCiphersuites = TLS_AES_128_CCM_SHA256\n"
        "SignatureAlgorithms = RSA+SHA256\n"
    )
    alice.add_peer(bob)
    bob.add_peer(alice)
    same_key(alice.start(env={"OPENSSL_CONF": settings}), bob.start())
    assert alice.status()["group"].startswith("X25519")


def assert_no_key(host, peer, cause):
    """The log, status and a get that times out all name the cause."""
    eventually(lambda: re.search(cause, host.status(peer)["last_error"] or ""), cause)
    assert re.search(cause, host.log)
    refusal = host.cli("get", peer, "--timeout", "0.2", status=4)
    assert re.search(cause, refusal.stderr) and refusal.stdout == ""
    assert host.status(peer)["key_id"] is None


def assert_refused_caller(host, peer, logged, cause):
    """The log and status name a caller that may be the peer, and a get points there."""
    eventually(lambda: [each["cause"] for each in host.refused_callers()] == [cause], cause)
    assert logged in host.log
    refusal = host.cli("get", peer, "--timeout", "0.2", status=4)
    assert "refused callers" in refusal.stderr and refusal.stdout == ""
    assert host.status(peer)["key_id"] is host.status(peer)["last_error"] is None


@pytest.fixture
def carol(alice, host):
    """A sound peer of alice, who must not suffer for bob."""
    carol = host("carol")
    carol.add_peer(alice)
    alice.add_peer(carol, dial=False)
    yield carol.start()
    before = same_key(alice, carol)["id"]
    assert alice.out("rotate", "carol", "--timeout", 60) != before


def test_a_listener_with_the_wrong_identity(alice, bob, carol, host):
    alice.add_peer(bob, public_key=host("other").public_key)
    bob.add_peer(alice, dial=False)
    bob.start(), alice.start()
    assert_no_key(alice, "bob", "wrong identity.*" + re.escape(bob.public_key))
    assert_refused_caller(bob, "alice", "rejected this host's identity", "rejected_this_host")
    assert alice.status("bob")["state"] == "failed"


def test_a_caller_with_the_wrong_identity(alice, bob, carol, host):
    alice.add_peer(bob, public_key=host("other").public_key, dial=False)
    bob.add_peer(alice)
    alice.start(), bob.start()
    assert_refused_caller(alice, "bob", f"unknown identity, {bob.public_key}", "unknown_key")
    assert_no_key(bob, "alice", "does not know this host's identity")


@pytest.mark.parametrize("bob_has_one", [True, False])
def test_a_different_psk(alice, bob, carol, bob_has_one):
    psks = genpsk(), genpsk()
    alice.add_peer(bob, psk=psks[0])
    bob.add_peer(alice, psk=psks[1] if bob_has_one else None)
    alice.start(), bob.start()
    assert_no_key(alice, "bob", "PSK")
    assert_no_key(bob, "alice", "PSK")
    assert not any(psk.strip() in alice.log + bob.log for psk in psks)


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("k = 4", r"(?i)\bk\b.*4"),
        ("l = 9", r"(?i)\bl\b.*9"),
        ("m = 2", r"(?i)\bm\b.*2"),
        ("n = 61", r"(?i)\bn\b.*61"),
        ('rule = "random-walk"', "rule.*random-walk"),
    ],
)
def test_a_different_machine(alice, bob, carol, setting, cause):
    alice.add_peer(bob, f"machine = {{ {setting} }}")
    bob.add_peer(alice, dial=False)
    alice.start(), bob.start()
    assert_no_key(alice, "bob", cause)
    assert_no_key(bob, "alice", cause)


def test_machines_that_do_not_converge(alice, bob, carol):
    alice.add_peer(bob, NEVER_CONVERGES)
    bob.add_peer(alice, NEVER_CONVERGES, dial=False)
    alice.start(), bob.start()
    assert_no_key(alice, "bob", "did not converge.*anti-hebbian")
    assert_no_key(bob, "alice", "did not converge.*anti-hebbian")


def test_the_demo_prints_one_key_twice_and_cleans_up(tmp_path):
    demo = subprocess.run(
        [ROOT / "scripts/demo"],
        env=environment(TMPDIR=tmp_path, TREEKEY_BIN=BIN),
        capture_output=True,
        text=True,
        check=True,
    )
    first, second = re.findall(r"[A-Za-z0-9+/]{43}=", demo.stdout)[-2:]
    assert first == second
    assert re.search(r"\d+ steps.*\d+ round trips", demo.stdout)
    assert not list(tmp_path.iterdir())
