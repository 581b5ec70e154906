"""The daemon against a peer that was written from docs/reference/protocol.md alone."""

import hashlib
import json
import os
import re
import uuid

import model_math as math
import pytest
import tokens
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from hosts import PATIENCE, ROOT
from model_math import FOLLOWER, LEADER, Settings
from model_peer import Closed, base64_text, pb
from model_tls import raw
from OpenSSL import SSL

PAGE = (ROOT / "docs/reference/protocol.md").read_text()
either_role = pytest.mark.parametrize("role", [LEADER, FOLLOWER], ids=["leading", "following"])
either_form = pytest.mark.parametrize("seeds", [False, True], ids=["vectors", "seed"])


def assert_current(host, root):
    served = host.get()
    assert (served["id"], served["key"]) == (str(math.key_id(root)), base64_text(math.key(root)))


def vectors_under(heading):
    section = PAGE.split(f"# {heading}\n")[1].split("\n#")[0]
    rows = re.findall(r"^\| (.+) \| `([0-9a-f-]+)` \|$", section, re.M)
    return {name: bytes.fromhex(value.replace("-", "")) for name, value in rows}


def test_the_pages_vectors_follow_from_its_key_schedule():
    tls_secret, psk, secret = bytes(range(32)), bytes(range(32, 64)), bytes(range(64, 128))
    link_key = math.link_key(tls_secret, psk)
    root = math.root(link_key, secret, Settings(3, 8, 3, 60, "hebbian"), 7, math.CURRENT_KIND)
    assert vectors_under("Test vectors") == {
        "link key": link_key,
        "leader proof": math.proof(link_key, LEADER),
        "follower proof": math.proof(link_key, FOLLOWER),
        "tag key": math.tag_key(link_key),
        "tag": math.tag(link_key, 7, 13, [i % 17 - 8 for i in range(180)]),
        "root": root,
        "leader confirmation": math.confirmation(root, LEADER),
        "follower confirmation": math.confirmation(root, FOLLOWER),
        "key ID": math.key_id(root).bytes,
        "key, no label, 256 bits": math.key(root),
        "key, label wireguard, 128 bits": math.key(root, b"wireguard", 128),
        "link key with no PSK": math.link_key(tls_secret, b""),
    }


def test_the_pages_vectors_for_a_change_follow_from_its_key_schedule():
    tls_secret, psk, *seeds, stale_psk = (
        bytes(range(first, first + 32)) for first in (0, 32, 128, 160, 192, 224)
    )
    identities = [Ed25519PrivateKey.from_private_bytes(seed) for seed in seeds]
    follower, leader, next_key = (raw(each.public_key()) for each in identities)
    link_key, channel = math.link_key(tls_secret, psk), math.channel(tls_secret)
    signature = identities[2].sign(math.signed_text(channel, leader, next_key, follower))
    announce = math.announce_mac(link_key, LEADER, 0, leader, next_key, follower, signature)
    withdrawal = math.announce_mac(link_key, LEADER, 1, leader, b"", follower, b"")
    next_proof = math.proof(math.link_key(tls_secret, stale_psk), LEADER)
    renew = math.renew_mac(link_key, FOLLOWER, (leader, follower), (next_proof, b""))
    assert leader < follower
    assert vectors_under("Vectors for a change of credentials") == {
        "follower's key": follower,
        "leader's key": leader,
        "next key": next_key,
        "channel": channel,
        "signature": signature,
        "announce MAC": announce,
        "answer MAC, announcement stored": math.answer_mac(link_key, FOLLOWER, announce, 1),
        "announce MAC, withdrawal": withdrawal,
        "leader's next_proof": next_proof,
        "renew MAC": renew,
        "answer MAC, renewal refused": math.answer_mac(link_key, LEADER, renew, 3),
        "next PSK": math.next_psk(link_key, (leader, follower)),
        "PSK ID": math.psk_id(psk),
    }


def test_the_pages_vectors_for_an_invitation_follow_from_its_key_schedule():
    tls_secret, secret, *seeds = (bytes(range(first, first + 32)) for first in (0, 64, 128, 160))
    joiner, inviter = (raw(Ed25519PrivateKey.from_private_bytes(s).public_key()) for s in seeds)
    addresses = b"alice.example:7423", b"[2001:db8::1]:7423"
    token = tokens.encode(tokens.Token(secret, b"alice", addresses, inviter, 1_800_000_000))
    key = math.invitation_key(secret, inviter)
    identity, psk = math.temporary_identity(key), math.temporary_psk(key)
    link_key = math.link_key(tls_secret, psk)
    assert vectors_under("Vectors for an invitation") == {
        "token, after its prefix": bytes.fromhex(token.removeprefix("treekey1-")),
        "invitation key": key,
        "invitation ID": math.invitation_id(key),
        "temporary identity": identity,
        "temporary public key": raw(Ed25519PrivateKey.from_private_bytes(identity).public_key()),
        "temporary PSK": psk,
        "joining link's key": link_key,
        "pair's PSK": math.pair_psk(link_key, inviter, joiner),
    }


def test_the_pages_example_of_packed_inputs_follows_from_its_rule():
    (packed,) = re.findall(r"pack as\s`(.+?)`", PAGE)
    assert math.pack_inputs(Settings(m=3), [-3, -1, 1, 2, 3]) == bytes.fromhex(packed)


def test_the_pages_vector_for_a_seed_follows_from_its_rule():
    section = PAGE.split("### Seeds")[1].split("\n## ")[0]
    batches = math.seeded_batches(Settings(), bytes(range(16)), 25)
    packed = [next(batches) for _ in range(4)]
    inputs = [x for each in packed for x in math.unpack_inputs(Settings(), each, 25)]
    assert dict(re.findall(r"^\| (.+) \| `(.+)` \|$", section, re.M)) == {
        "Batch 0, its first packed bytes": packed[0][:8].hex(),
        "Batch 0, its first inputs": " ".join(map(str, inputs[:8])),
        "Batch 1, its first packed bytes": packed[1][:8].hex(),
        "SHA-256 of the inputs of batches 0 to 3, as signed bytes": hashlib.sha256(
            bytes(x % 256 for x in inputs)
        ).hexdigest(),
    }


def test_the_equalization_vectors_follow_from_the_page():
    cases = json.loads((ROOT / "tests/data/equalization.json").read_text())
    secrets = [math.equalized_secret(case["weights"], case["l"]).hex() for case in cases]
    assert any(secrets) and secrets == [case["secret"] for case in cases]


@either_role
@pytest.mark.parametrize("psk", [b"", bytes(range(32))], ids=["no psk", "psk"])
@pytest.mark.parametrize("listen", [False, True], ids=["dialling", "dialled"])
def test_both_get_the_same_current_key(alice, model, role, psk, listen):
    peer = model(role, psk=psk, listen=listen)
    link = (peer.accept() if listen else peer.dial()).establish()
    assert_current(alice, link.current)
    labelled = alice.get("--label", "wireguard", "--bits", 128)
    assert labelled["key"] == base64_text(math.key(link.current, b"wireguard", 128))


@either_role
@pytest.mark.parametrize(
    "settings",
    [
        Settings(),
        Settings(3, 2, 1, 91, "random-walk"),
        Settings(2, 3, 2, 101, "anti-hebbian"),
        Settings(3, 9, 9, 51, "random-walk"),
    ],
    ids=lambda settings: "-".join(map(str, settings)),
)
@either_form
def test_they_agree_under_every_rule_and_input_width(alice, model, role, settings, seeds):
    peer = model(role, settings=settings, batch=13, seeds=seeds)
    assert_current(alice, peer.dial().establish().current)
    assert alice.status()["inputs"] == ("seed" if seeds else "vectors")


@either_role
@either_form
def test_the_model_gets_the_one_time_keys_that_the_daemon_hands_out(alice, model, role, seeds):
    peer = model(role, seeds=seeds)
    link = peer.dial().establish()
    client = alice.spawn("new", "--count", 3, "--label", "m", "--bits", 128, "--timeout", PATIENCE)
    link.serve(lambda: len(peer.assigned) == 3)
    printed = dict(line.split() for line in client.communicate(timeout=PATIENCE)[0].splitlines())
    assert printed == {key_id: base64_text(key) for key_id, key in peer.assigned.items()}


@either_role
def test_the_daemon_stores_a_one_time_key_of_the_model_once(alice, model, role):
    peer = model(role)
    link = peer.dial().establish()
    link.start(pb.PURPOSE_LEADER_POOL) if role == LEADER else link.send(demand={"count": 1})
    link.serve(lambda: peer.pools[role])
    key_id, root = peer.pools[role].popitem()
    assign = {"ids": [os.urandom(16), key_id], "label": b"mail", "bits": 512}
    unknown, stored = pb.Assigned.RESULT_UNKNOWN, pb.Assigned.RESULT_STORED

    link.send(assign=assign)
    assert link.wait_for("assigned").results == [unknown, stored]
    link.send(assign=assign | {"label": b"other"})
    assert link.wait_for("assigned").results == [unknown, unknown]
    claimed = alice.claim("model", [str(uuid.UUID(bytes=key_id))], "--label", "mail")
    assert claimed == [base64_text(math.key(root, b"mail", 512))]


@either_role
def test_unknown_fields_and_messages_are_ignored(alice, model, role):
    field_100 = b"\xa2\x06\x03new"

    def from_the_future(message):
        getattr(message, message.WhichOneof("body")).MergeFromString(field_100)
        assert field_100 in message.SerializeToString()
        return [message.SerializeToString() + field_100, field_100, b""]

    link = model(role).dial()
    link.encode = from_the_future
    assert_current(alice, link.establish().current)
    assert not alice.status()["last_error"]


@pytest.mark.parametrize(
    ("tls", "alert"),
    [
        ({"version": SSL.TLS1_2_VERSION}, "protocol version"),
        ({"alpn": b"treekey/2"}, "no application protocol"),
        ({"key": None}, "certificate required"),
        ({"key": ec.generate_private_key(ec.SECP256R1())}, "certificate required"),
        ({"key": Ed25519PrivateKey.generate()}, "bad certificate"),
    ],
    ids=["TLS 1.2", "other ALPN", "no certificate", "P-256", "unknown key"],
)
def test_a_caller_that_breaks_the_tls_rules_gets_an_alert_and_no_hello(alice, model, tls, alert):
    peer = model(LEADER)
    with pytest.raises(SSL.Error, match=alert):
        peer.dial(**tls).receive()
    assert_current(alice, peer.dial().establish().current)


def test_a_caller_that_offers_no_alpn_is_dropped_with_no_hello(alice, model):
    peer = model(LEADER)
    with pytest.raises(EOFError):
        peer.dial(alpn=None).receive()
    assert_current(alice, peer.dial().establish().current)


@pytest.mark.parametrize(
    "tls",
    [
        {"version": SSL.TLS1_2_VERSION},
        {"alpn": None},
        {"key": ec.generate_private_key(ec.SECP256R1())},
        {"key": Ed25519PrivateKey.generate()},
    ],
    ids=["TLS 1.2", "no ALPN", "P-256", "unknown key"],
)
def test_a_listener_that_breaks_the_tls_rules_gets_no_hello(alice, model, tls):
    peer = model(LEADER, listen=True)
    with pytest.raises((SSL.Error, EOFError)):
        peer.accept(**tls).receive()
    assert alice.wait_for(state="failed")["last_error"]


@pytest.mark.parametrize("listen", [False, True], ids=["dialling", "dialled"])
def test_a_certificates_name_and_dates_play_no_part(alice, model, listen):
    peer = model(LEADER, listen=listen)
    link = (peer.accept if listen else peer.dial)(name="someone else", years=(2001, 2002))
    assert_current(alice, link.establish().current)


def test_the_daemon_issues_no_session_ticket(model):
    states = b"\n".join(model(LEADER).dial().establish().stream.states)
    assert b"read finished" in states
    assert b"ticket" not in states


@either_role
def test_redial_makes_the_daemon_dial_a_link_with_a_new_key(alice, model, role):
    peer = model(role, listen=True)
    old = peer.accept().establish()
    old.send(redial={})
    new = peer.accept().establish()
    assert new.current != old.current
    assert_current(alice, new.current)


@either_role
def test_a_daemon_that_cannot_dial_rotates_by_sending_redial(alice, model, role):
    peer = model(role)
    old = peer.dial().establish()
    assert_current(alice, old.current)
    client = alice.spawn("rotate", "--timeout", PATIENCE)
    old.wait_for("redial")
    new = peer.dial().establish()
    assert client.communicate(timeout=PATIENCE)[0].strip() == str(math.key_id(new.current))


@either_role
def test_a_replaced_link_still_answers_and_closes_once_both_are_done(alice, model, role):
    peer = model(role, "pool = 0")
    old = peer.dial().establish()
    assert_current(alice, old.current)
    new = peer.dial().establish()
    old.wait_for("done")

    old.send(assign={"ids": [os.urandom(16)], "bits": 256})
    assert old.wait_for("assigned").results == [pb.Assigned.RESULT_UNKNOWN]
    old.send(done={})
    with pytest.raises(EOFError):
        old.receive()
    assert_current(alice, new.current)
    assert not alice.status()["last_error"]


@either_role
def test_done_retires_the_active_link(model, role):
    link = model(role, "pool = 0").dial().establish()
    link.send(done={})
    link.wait_for("done")
    with pytest.raises(EOFError):
        link.receive()


def test_the_leader_closes_the_later_of_two_crossed_calls_as_a_duplicate(alice, model):
    peer = model(FOLLOWER)
    first, second = peer.dial(), peer.dial()
    first.greet().select()
    with pytest.raises(Closed) as closed:
        second.greet().receive()
    assert closed.value.reason == pb.Close.REASON_DUPLICATE
    assert_current(alice, first.agree().current)
    assert not alice.status()["last_error"]
