"""Changes of credentials between the daemon and a peer that follows protocol.md alone."""

import base64
import contextlib
import hashlib
import json
import os
import time
from concurrent.futures import ThreadPoolExecutor

import model_math as math
import pytest
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from hosts import PATIENCE, eventually, same_key
from model_changes import STORED, ChangingPeer
from model_checks import assert_opens_nothing, connect, flipped, refused, shown_id, state_files
from model_math import FOLLOWER, LEADER
from model_peer import Closed, base64_text, pb, public_text
from model_tls import raw

PSK = bytes(range(100, 132))
NEXT = Ed25519PrivateKey.generate()  # the key of every bad announcement
Answer = pb.ChangeAnswer
SIGNATURE, MAC = "the signature of Announce is wrong", "malformed message: the MAC of"
BAD_FIELD, UNASKED = "a bad public key or signature", "an answer to no Announce or RenewPsk"
either_role = pytest.mark.parametrize("role", [LEADER, FOLLOWER], ids=["leading", "following"])


@pytest.fixture
def model(alice):
    """Makes the model peer, in the given role, and starts alice, who cannot dial it."""
    with contextlib.ExitStack() as stack:

        def make(role, *lines, psk=PSK):
            peer = ChangingPeer(alice, role, "pool = 0", *lines, psk=psk)
            stack.callback(peer.close)
            alice.start()
            return peer

        yield make


def settle(link):
    """Returns once the daemon has handled all that was sent before, and the link has answered."""
    link.send(assign={"ids": [bytes(16)], "bits": 256})
    link.wait_for("assigned")


def waiting_for(host):
    return json.loads(host.out("identity", "--json"))["waiting_for"]


def credentials(host):
    """All that a change could alter."""
    status = host.status("model")
    values = "public_key", "next_public_key", "psk_id", "next_psk_id"
    flags = "renewing_psk", "lacks_next_identity", "config_outdated"
    return {name: status[name] for name in values + flags} | state_files(host)


def read_until_closed(link):
    while True:
        kind, _ = link.receive()
        assert not kind.endswith("_answer")


def assert_psk_opens_nothing(peer, psk):
    for fields in (psk, None), (os.urandom(32), psk):
        link = peer.dial()
        link.psks = fields
        with refused("PSK"):
            link.send(hello=link.hello())
            read_until_closed(link)


def start_renewal(peer):
    """The running command, and the greeted link that the daemon has sought for it."""
    old = connect(peer)
    command = peer.host.spawn("peer", "renew-psk", "model", "--timeout", PATIENCE)
    old.wait_for("redial")
    return command, peer.dial().greet()


def take_request(link, wanted):
    """The daemon's request, unanswered, on a link that has just been selected."""
    while wanted not in link.received:
        link.receive()
    return link.received.pop(wanted)


def without_answers(message):
    return [] if message.WhichOneof("body").endswith("_answer") else [message.SerializeToString()]


def send_answer(link, kind, request):
    """The answer that without_answers() has held back."""
    message = pb.PeerMessage(**{f"{kind}_answer": link.answer(request.mac)})
    link.stream.write_frame(message.SerializeToString())


# A new identity of the model's


@either_role
@pytest.mark.parametrize("next_role", [LEADER, FOLLOWER], ids=["to lead", "to follow"])
def test_the_model_switches_to_the_identity_that_it_announced(alice, model, role, next_role):
    peer = model(role)
    first = connect(peer)
    old, new = peer.identity, peer.new_identity(next_role)
    assert first.announce(new) == STORED
    assert alice.status()["next_public_key"] == public_text(new)
    assert connect(peer).received["hello"].holds_next_key

    peer.identity = new
    link = connect(peer)
    assert link.received["hello"].holds_next_key and link.announce(None) == STORED
    status = alice.status()
    assert (status["public_key"], status["next_public_key"]) == (public_text(new), None)
    assert link.role == next_role and (status["role"] == "leader") == (next_role == FOLLOWER)
    assert link.received["hello"].store_id == first.received["hello"].store_id
    kept = alice.get("--id", math.key_id(first.current))
    assert kept["key"] == base64_text(math.key(first.current))
    assert_opens_nothing(peer, old)
    alice.kill()
    alice.start()
    assert_opens_nothing(peer, old)
    assert not connect(peer).received["hello"].holds_next_key


@either_role
def test_an_announcement_replaces_the_last_and_a_withdrawal_leaves_none(alice, model, role):
    peer = model(role, psk=b"")
    link, before = connect(peer), credentials(alice)
    first, second = peer.new_identity(role), peer.new_identity(role)
    assert [link.announce(first), link.announce(second)] == [STORED, STORED]
    assert alice.status()["next_public_key"] == public_text(second)
    assert_opens_nothing(peer, first)
    assert link.announce(None) == STORED
    assert credentials(alice) == before
    assert_opens_nothing(peer, second)
    assert not connect(peer).received["hello"].holds_next_key


def test_a_declared_key_is_neither_replaced_nor_withdrawn(alice, model):
    declared = Ed25519PrivateKey.generate()
    peer = model(LEADER, f'next_public_key = "{public_text(declared)}"')
    link, before = connect(peer), credentials(alice)
    assert link.announce(NEXT) == Answer.RESULT_DECLARED_OTHERWISE
    link.announce(None)
    assert credentials(alice) == before
    assert_opens_nothing(peer, NEXT)
    assert link.announce(declared) == STORED

    old, peer.identity = peer.identity, declared
    peer.changes = False  # so Hello alone has to retire the old key
    connect(peer)
    assert_opens_nothing(peer, old)


@either_role
@pytest.mark.parametrize("declared", [False, True], ids=["announced", "declared"])
def test_the_next_key_with_a_wrong_proof_does_not_retire_the_old_key(alice, model, role, declared):
    peer = model(role)
    new = peer.new_identity(role)
    if declared:
        alice.cli("peer", "set", "model", "--next-public-key", public_text(new))
    else:
        assert connect(peer).announce(new) == STORED
    before = credentials(alice)
    link = peer.dial(key=new)
    link.psks = os.urandom(32), None
    with refused("PSK"):
        link.send(hello=link.hello())
        read_until_closed(link)
    assert credentials(alice) == before
    assert connect(peer).our_key == base64.b64decode(peer.public_key)


@either_role
def test_an_announced_key_takes_over_only_once_a_mac_has_covered_it(alice, model, role):
    """As if someone on the path had put the next key's certificate in place of the present one."""
    peer = model(role)
    new, first = peer.new_identity(role), connect(peer)
    assert first.announce(new) == STORED
    before = credentials(alice)
    link = peer.dial(key=new).establish()
    settle(link)
    link.our_key = first.our_key
    with refused(MAC):
        link.request(link.announcement(new))
        read_until_closed(link)
    assert credentials(alice) == before
    assert connect(peer).our_key == first.our_key


# A new identity of the daemon's


@either_role
def test_the_daemon_announces_on_every_link_and_then_switches(alice, model, role):
    peer = model(role)
    link = connect(peer)
    next_key = alice.out("identity", "next")
    assert waiting_for(alice) == ["model"]
    assert base64_text(link.wait_for("announce").public_key) == next_key
    eventually(lambda: not waiting_for(alice), "the answer to count")
    link = connect(peer)
    assert base64_text(link.wait_for("announce").public_key) == next_key
    settle(link)

    assert alice.out("identity", "switch") == next_key
    link.wait_for("redial")
    new = connect(peer)
    assert new.wait_for("announce").public_key == b""
    assert (base64_text(peer.pinned), peer.next_pinned) == (next_key, None)
    assert new.received["hello"].store_id == link.received["hello"].store_id
    assert alice.get("--id", math.key_id(link.current))["key"] == base64_text(
        math.key(link.current)
    )
    assert "announce" not in link.received


@either_role
def test_the_daemon_withdraws_at_once_or_when_the_model_says_that_it_holds_a_key(
    alice, model, role
):
    peer = model(role)
    link = connect(peer)
    alice.cli("identity", "next")
    next_key = link.wait_for("announce").public_key
    alice.cli("identity", "cancel")
    assert link.wait_for("announce").public_key == b"" and peer.next_pinned is None

    peer.next_pinned = next_key
    assert connect(peer).wait_for("announce").public_key == b""
    link = connect(peer)
    settle(link)
    assert "announce" not in link.received


@pytest.mark.parametrize("result", [Answer.RESULT_CANNOT_STORE, 99], ids=["known", "unknown"])
def test_a_peer_that_refuses_an_announcement_keeps_its_link_and_is_waited_for(alice, model, result):
    peer = model(LEADER)
    link = connect(peer)
    alice.cli("identity", "next")
    link.wait_for("announce")
    peer.refusal = result
    link = connect(peer)
    link.wait_for("announce")
    settle(link)
    status = alice.status()
    assert status["state"] == "up" and status["change_error"]
    assert "model" in alice.cli("identity", "switch", status=1).stderr

    peer.refusal = None
    connect(peer).wait_for("announce")
    alice.wait_for(lacks_next_identity=False, change_error=None)


# A new PSK


def assert_moves_to_next_psk(peer):
    old, new = peer.psk, peer.next_psk
    peer.host.wait_for(psk_id=shown_id(old), next_psk_id=shown_id(new))
    link = connect(peer)
    assert link.psk == new != old and link.received["hello"].next_proof
    status = peer.host.status()
    assert (status["psk_id"], status["next_psk_id"]) == (shown_id(new), None)
    return link


@either_role
def test_the_model_renews_the_psk_and_the_old_one_opens_nothing(alice, model, role):
    peer = model(role)
    first = connect(peer)
    assert first.renew() == STORED
    assert_moves_to_next_psk(peer)
    kept = alice.get("--id", math.key_id(first.current))
    assert kept["key"] == base64_text(math.key(first.current))
    assert_psk_opens_nothing(peer, PSK)
    alice.kill()
    alice.start()
    assert_psk_opens_nothing(peer, PSK)
    assert not connect(peer).received["hello"].next_proof


def test_a_new_next_psk_closes_the_links_whose_hello_does_not_prove_it(alice, model):
    peer = model(LEADER)
    active, unselected = connect(peer), peer.dial().greet()
    assert active.renew() == STORED
    with pytest.raises((Closed, EOFError)):
        unselected.receive()
    assert "Select" not in alice.log  # as it would be, had the link run out of time
    assert_moves_to_next_psk(peer)


@either_role
def test_the_daemon_renews_the_psk(model, role):
    peer = model(role)
    command, link = start_renewal(peer)
    link.select().agree().wait_for("renew_psk")
    link.wait_for("redial")
    assert command.poll() is None
    assert_moves_to_next_psk(peer)
    assert command.wait(PATIENCE) == 0
    assert_psk_opens_nothing(peer, PSK)


@either_role
def test_both_renew_on_one_link_and_derive_one_psk(model, role):
    peer = model(role)
    command, link = start_renewal(peer)
    link.encode = without_answers
    request = link.select().agree().wait_for("renew_psk")
    assert link.renew() == STORED
    send_answer(link, "renew_psk", request)
    link.wait_for("redial")
    assert_moves_to_next_psk(peer)
    assert command.wait(PATIENCE) == 0


def test_the_daemons_renewal_ends_well_if_the_models_request_arrives_with_select(model):
    peer = model(LEADER)
    command, link = start_renewal(peer)
    with link.stream.in_one_segment():
        answer = link.select().request(link.renewal())
    assert link.agree().wait_for(answer).result == STORED
    assert_moves_to_next_psk(peer)
    assert command.wait(PATIENCE) == 0


@either_role
def test_both_identities_and_the_psk_change_on_one_link(alice, model, role):
    peer = model(role)
    link, new = connect(peer), peer.new_identity(role)
    next_key = alice.out("identity", "next")
    assert [link.announce(new), link.renew()] == [STORED, STORED]
    link.wait_for("announce")
    settle(link)
    alice.cli("identity", "switch")
    peer.identity = new
    link = assert_moves_to_next_psk(peer)
    assert link.announce(None) == STORED and link.wait_for("announce").public_key == b""
    assert (base64_text(link.their_key), alice.status()["public_key"]) == (
        next_key,
        public_text(new),
    )


@either_role
def test_a_next_psk_that_only_the_daemon_holds_is_not_used_and_is_replaced(alice, model, role):
    peer = model(role)
    assert connect(peer).renew() == STORED
    stale, peer.next_psk = peer.next_psk, None  # as if the answer had been lost
    link = connect(peer)
    assert link.psk == PSK and link.received["hello"].next_proof
    assert link.renew() == STORED
    assert_psk_opens_nothing(peer, stale)
    assert assert_moves_to_next_psk(peer).psk != stale


@either_role
def test_the_daemon_asks_again_after_a_lost_answer_and_a_restart(alice, model, role):
    peer = model(role)
    command, link = start_renewal(peer)
    link.encode = without_answers
    link.select().agree().wait_for("renew_psk")
    stale = peer.next_psk
    command.kill()
    alice.kill()
    alice.start()
    link = peer.dial().establish()
    assert link.psk == PSK and not link.received["hello"].next_proof
    link.wait_for("renew_psk")
    assert assert_moves_to_next_psk(peer).psk != stale


@either_role
@pytest.mark.parametrize("psk", [b"", PSK], ids=["first psk", "another psk"])
def test_a_declared_psk_is_used_once_both_hold_it(alice, model, role, psk):
    peer, declared = model(role, psk=psk), os.urandom(32)
    alice.cli("peer", "set", "model", "--next-psk-file", "-", input=base64_text(declared))
    link = connect(peer)
    assert link.psk == psk and link.renew() != STORED
    peer.next_psk = declared
    assert connect(peer).psk == declared
    assert alice.status()["psk_id"] == shown_id(declared)
    assert_psk_opens_nothing(peer, psk)


@either_role
def test_a_daemon_that_has_moved_on_meets_a_model_that_has_not(alice, model, role):
    peer = model(role)
    assert connect(peer).renew() == STORED
    new = assert_moves_to_next_psk(peer).psk
    peer.psk, peer.next_psk = PSK, new  # as if the model had crashed before it read that Hello
    link = connect(peer)
    assert link.psk == new and not link.received["hello"].next_proof


# Bad requests. A fault takes a fresh link and misbehaves on it.


def shortened(value):
    return value[:-1]


def emptied(_value):
    return b""


def announcement(link):
    return link.announcement(NEXT)


def renewal(link):
    return link.renewal()


def sending(make):
    return lambda link: link.greet().select().request(make(link))


def with_mac(change, make):
    def altered(link):
        message = make(link)
        message.mac = change(message.mac)
        return message

    return sending(altered)


def with_signature(change):
    return sending(lambda link: link.announcement(NEXT, signature=change(signature_on(link))))


def signature_on(link):
    return announcement(link).signature


def with_key(change):
    return sending(lambda link: link.announcement(NEXT, public_key=change(raw(NEXT.public_key()))))


def made_as_if(make, **values):
    """The message is right for a link that has these values. Each is given the real link."""

    def altered(link):
        real = {name: getattr(link, name) for name in values}
        vars(link).update({name: value(link) for name, value in values.items()})
        message = make(link)
        vars(link).update(real)
        return message

    return altered


def signed_as_if(**values):
    make = made_as_if(signature_on, **values)
    return sending(lambda link: link.announcement(NEXT, signature=make(link)))


def other_key(_link):
    return raw(Ed25519PrivateKey.generate().public_key())


def key_without_psk(link):
    """All that someone who breaks X25519 can derive."""
    return math.link_key(link.tls_secret, b"")


def from_another_link(make):
    def fault(link):
        message = make(link.greet().select())
        link.peer.dial().greet().select().request(message)

    return fault


def zero_key(link):
    """This key has order 4, so one in four signatures (R, S) with R = S·B is valid for any text."""
    order = 2**252 + 27742317777372353535851937790883648493
    key = Ed25519PublicKey.from_public_bytes(bytes(32))
    for _ in range(200):
        seed = os.urandom(32)
        scalar = int.from_bytes(hashlib.sha512(seed).digest()[:32], "little") % 2**254 & ~7 | 2**254
        point = raw(Ed25519PrivateKey.from_private_bytes(seed).public_key())
        signature = point + (scalar % order).to_bytes(32, "little")
        with contextlib.suppress(InvalidSignature):
            key.verify(signature, link.signed_text(bytes(32)))
            break
    return link.announcement(None, public_key=bytes(32), signature=signature)


def not_negotiated(make):
    def fault(link):
        link.peer.changes = False
        sending(make)(link)

    return fault


def before_select(make):
    return lambda link: link.greet().request(make(link))


def answer_to_nothing(kind):
    return lambda link: link.greet().select().send(**{kind: link.answer(b"")})


def next_proof_added_on_the_way(link):
    def encode(message):
        if message.HasField("hello"):
            message.hello.next_proof = os.urandom(32)
        return [message.SerializeToString()]

    link.encode = encode
    sending(renewal)(link)


def short_next_proof(link):
    hello = link.hello()
    hello.next_proof = bytes(31)
    link.send(hello=hello)


# name: (the fault, a part of the cause that the daemon names)
FAULTS = {
    "wrong signature": (with_signature(flipped), SIGNATURE),
    "short signature": (with_signature(shortened), BAD_FIELD),
    "no signature": (with_signature(emptied), BAD_FIELD),
    "signed by the present key": (
        sending(
            lambda link: link.announcement(link.peer.identity, public_key=raw(NEXT.public_key()))
        ),
        SIGNATURE,
    ),
    "signed for another recipient": (signed_as_if(their_key=other_key), SIGNATURE),
    "signed for another sender": (signed_as_if(our_key=other_key), SIGNATURE),
    "signed for another link": (signed_as_if(channel=lambda _: os.urandom(32)), SIGNATURE),
    "short key": (with_key(shortened), BAD_FIELD),
    "long key": (with_key(lambda key: key + b"\0"), BAD_FIELD),
    "signed withdrawal": (with_key(emptied), BAD_FIELD),
    "zero key": (sending(zero_key), BAD_FIELD),
    "Announce for another recipient": (sending(made_as_if(announcement, their_key=other_key)), MAC),
    "Announce with a wrong count": (
        sending(made_as_if(announcement, announcements_sent=lambda _: 1)),
        MAC,
    ),
    "next_proof added on the way": (next_proof_added_on_the_way, MAC),
    "short next_proof": (short_next_proof, "next_proof in Hello has a wrong size"),
    "answer to no Announce": (answer_to_nothing("announce_answer"), UNASKED),
    "answer to no RenewPsk": (answer_to_nothing("renew_psk_answer"), UNASKED),
}
for name, make in ("Announce", announcement), ("RenewPsk", renewal):
    FAULTS |= {
        f"{name} with a wrong MAC": (with_mac(flipped, make), MAC),
        f"{name} with a short MAC": (with_mac(shortened, make), MAC),
        f"{name} with no MAC": (with_mac(emptied, make), MAC),
        f"{name} without the PSK": (sending(made_as_if(make, key=key_without_psk)), MAC),
        f"{name} in the daemon's role": (
            sending(made_as_if(make, role=lambda link: link.other_role)),
            MAC,
        ),
        f"{name} of another link": (from_another_link(make), MAC),
        f"{name} not negotiated": (not_negotiated(make), "did not negotiate"),
        f"{name} before Select": (before_select(make), "Select must come first"),
    }


@either_role
def test_a_bad_request_is_refused_and_changes_nothing(alice, model, role):
    peer = model(role)
    connect(peer)
    before = credentials(alice)
    for name, (fault, cause) in FAULTS.items():
        if role == FOLLOWER and name.endswith("before Select"):
            continue  # the daemon selects as soon as it has Hello
        print(name)
        with refused(cause):
            fault(peer.dial())
            read_until_closed(peer.latest_link)
        peer.changes = True
        assert credentials(alice) == before
        assert_opens_nothing(peer, NEXT)
        assert connect(peer).psk == PSK


@either_role
def test_a_replayed_announcement_does_not_bring_back_a_withdrawn_key(alice, model, role):
    peer = model(role)
    link, before = connect(peer), credentials(alice)
    message = announcement(link)
    assert link.wait_for(link.request(message)).result == link.announce(None) == STORED
    with refused(MAC):
        link.request(message)
        read_until_closed(link)
    assert credentials(alice) == before
    assert_opens_nothing(peer, NEXT)
    connect(peer)


def test_a_key_that_is_in_use_is_refused_and_the_link_goes_on(alice, host, model):
    carol, carols_next = host("carol"), Ed25519PrivateKey.generate()
    alice.add_peer(carol, f'next_public_key = "{public_text(carols_next)}"', dial=False)
    peer = model(LEADER)
    alice.cli("identity", "next")
    link = connect(peer)
    link.wait_for("announce")
    settle(link)
    before = credentials(alice), alice.status("carol")
    files = alice.folder / "identity.key", alice.folder / "identity.key.next"
    own = [load_pem_private_key(file.read_bytes(), None) for file in files]
    carols = load_pem_private_key((carol.folder / "identity.key").read_bytes(), None)
    for identity in *own, carols, carols_next, peer.identity:
        assert link.announce(identity) == Answer.RESULT_KEY_IN_USE
        assert (credentials(alice), alice.status("carol")) == before
    for identity in own:
        assert_opens_nothing(peer, identity)
    connect(peer)


def test_a_key_that_another_peer_has_announced_is_refused(alice, model):
    class Rival(ChangingPeer):
        name = "rival"

    with contextlib.closing(Rival(alice, LEADER, "pool = 0")) as rival:
        peer = model(LEADER)
        assert rival.dial().establish().announce(NEXT) == STORED
        link, before = connect(peer), credentials(alice)
        assert link.announce(NEXT) == Answer.RESULT_KEY_IN_USE
    assert credentials(alice) == before
    assert alice.status("rival")["next_public_key"] == public_text(NEXT)


@either_role
def test_a_request_on_a_retiring_link_is_checked_and_then_ignored(alice, model, role):
    peer = model(role)
    old = connect(peer)
    connect(peer)
    before = credentials(alice)
    old.request(announcement(old))
    old.request(renewal(old))
    settle(old)
    assert not {"announce_answer", "renew_psk_answer"} & old.received.keys()
    with refused(SIGNATURE):
        old.request(old.announcement(NEXT, signature=bytes(64)))
        read_until_closed(old)
    assert credentials(alice) == before
    assert_opens_nothing(peer, NEXT)


@pytest.mark.parametrize("psk", [b"", bytes(32)], ids=["no psk", "weak psk"])
def test_a_psk_that_is_no_secret_is_not_renewed(alice, model, psk):
    peer = model(LEADER, psk=psk and PSK)
    if psk:
        (alice.folder / "peers.d/model.psk").write_text(base64_text(psk))
        alice.cli("reload")
        peer.psk = psk
    link, before = connect(peer), credentials(alice)
    assert link.renew() == Answer.RESULT_NO_SECRET_PSK
    settle(link)
    assert credentials(alice) == before
    assert_psk_opens_nothing(peer, link.next_psk)
    assert connect(peer).psk == psk


@either_role
def test_a_second_renewal_on_a_link_is_refused(alice, model, role):
    peer = model(role)
    link = connect(peer)
    assert link.renew() == STORED
    before = credentials(alice)
    with refused("a second RenewPsk"):
        link.request(renewal(link))
        read_until_closed(link)
    assert credentials(alice) == before
    assert_moves_to_next_psk(peer)


@either_role
@pytest.mark.parametrize("hidden", ["the model's", "the daemon's"])
def test_a_hidden_next_proof_does_not_get_the_next_psk_replaced(alice, model, role, hidden):
    peer = model(role)
    assert connect(peer).renew() == STORED
    before, next_psk, peer.next_psk = credentials(alice), peer.next_psk, None
    link = connect(peer)
    if hidden == "the model's":
        link.psks = PSK, next_psk
    else:
        link.received["hello"].next_proof = b""
    with refused(MAC):
        link.request(renewal(link))
        read_until_closed(link)
    assert credentials(alice) == before
    peer.next_psk = next_psk
    assert_moves_to_next_psk(peer)


# Bad answers, each made from the link and the MAC of the daemon's request

BAD_ANSWERS = {
    "wrong MAC": lambda link, mac: Answer(result=STORED, mac=flipped(link.answer(mac).mac)),
    "no MAC": lambda _link, _mac: Answer(result=STORED),
    "the request's MAC": lambda _link, mac: Answer(result=STORED, mac=mac),
    "to another request": lambda link, mac: link.answer(flipped(mac)),
    "an altered refusal": lambda link, mac: Answer(
        result=STORED, mac=link.answer(mac, Answer.RESULT_CANNOT_STORE).mac
    ),
    "in the daemon's role": lambda link, mac: Answer(
        result=STORED, mac=math.answer_mac(link.key, link.other_role, mac, STORED)
    ),
}


def assert_bad_answers_change_nothing(peer, kind):
    before = credentials(peer.host)
    for name, make in BAD_ANSWERS.items():
        print(name)
        link = peer.dial().greet().select()
        answer = make(link, take_request(link, kind).mac)
        with refused(MAC):
            link.send(**{f"{kind}_answer": answer})
            read_until_closed(link)
        assert credentials(peer.host) == before


@either_role
def test_a_peer_that_answers_an_announcement_badly_is_still_waited_for(alice, model, role):
    peer = model(role)
    alice.cli("identity", "next")
    assert_bad_answers_change_nothing(peer, "announce")
    assert waiting_for(alice) == ["model"]
    connect(peer).wait_for("announce")
    eventually(lambda: not waiting_for(alice), "a good answer to count")


@either_role
def test_a_bad_answer_to_a_renewal_gives_the_daemon_no_next_psk(alice, model, role):
    peer = model(role)
    connect(peer)
    alice.cli("peer", "renew-psk", "model", "--timeout", 0.1, status=4)
    assert_bad_answers_change_nothing(peer, "renew_psk")
    assert alice.status()["renewing_psk"] and not alice.status()["next_psk_id"]
    connect(peer).wait_for("renew_psk")
    assert_moves_to_next_psk(peer)


@either_role
def test_an_answer_on_a_retiring_link_does_not_count(alice, model, role):
    peer = model(role)
    alice.cli("identity", "next")
    old = peer.dial()
    old.encode = without_answers
    request = old.establish().wait_for("announce")
    new = peer.dial()
    new.encode = without_answers
    new.establish().wait_for("announce")
    send_answer(old, "announce", request)
    settle(old)
    assert waiting_for(alice) == ["model"]


# Limits


def test_a_flood_of_announcements_causes_few_writes_of_a_small_file(alice, model):
    began, peer = time.monotonic(), model(LEADER)
    link, stored, states = connect(peer), [], set()
    for turn in range(200):
        if turn == 150:
            link = connect(peer)  # which must not renew the allowance
        identity = Ed25519PrivateKey.generate()
        result = link.announce(identity)
        if result == STORED:
            stored.append(identity)
        else:
            assert result == Answer.RESULT_TOO_FREQUENT
            turned_away = identity
        (state,) = state_files(alice).values()
        states.add(state)
    assert 60 <= len(states) == len(stored) <= 61 + (time.monotonic() - began) // 60
    assert len({len(content) for content, _ in states}) == 1
    assert alice.status()["next_public_key"] == public_text(stored[-1])
    assert_opens_nothing(peer, turned_away)
    assert_opens_nothing(peer, stored[-2])

    before = credentials(alice)
    assert link.announce(stored[-1]) == STORED  # which needs no write
    assert credentials(alice) == before
    peer.identity = stored[-1]
    connect(peer).announce(None)  # the switch goes through, whatever the result
    assert alice.status()["public_key"] == public_text(stored[-1])


def test_the_state_does_not_grow_with_each_change(alice, model):
    peer, sizes = model(LEADER), []
    link = connect(peer)
    for _ in range(6):
        peer.identity = peer.new_identity(LEADER)
        assert [link.announce(peer.identity), link.renew()] == [STORED, STORED]
        link = connect(peer)
        sizes += [len(content) for content, _ in state_files(alice).values()]
    assert len(sizes) == 6 and len(set(sizes[1:])) == 1


@either_role
def test_a_peer_that_does_not_set_changes_is_sent_none_of_them(alice, model, role):
    peer = model(role)
    peer.changes = False  # the link fails the test if it gets Announce or RenewPsk
    alice.cli("peer", "renew-psk", "model", "--timeout", 0.1, status=4)
    alice.cli("identity", "next")
    link = connect(peer)
    settle(link)
    assert waiting_for(alice) == ["model"]
    alice.cli("peer", "renew-psk", "model", "--timeout", PATIENCE, status=1)
    alice.cli("identity", "cancel")
    settle(link)
    peer.next_pinned = raw(NEXT.public_key())
    settle(connect(peer))
    assert alice.status()["psk_id"] == shown_id(PSK)


@pytest.mark.unsanitized
def test_a_rotation_takes_at_most_2900_bytes_before_and_after_a_change(host, relay):
    """The mean of 60, as in tests/bench/links.py, over a shorter path that gives the same sizes."""

    def mean_bytes(changed):
        a, b = host(f"a{changed:d}"), host(f"b{changed:d}")
        path = relay(b.port, delay=0.01)
        a.add_peer(b, address=path.address, psk=base64_text(PSK))
        b.add_peer(a, dial=False, psk=base64_text(PSK))
        same_key(b.start(), a.start())
        if changed:
            next_key = a.out("identity", "next")
            eventually(lambda: not waiting_for(a), "the announcement")
            a.cli("identity", "switch")
            b.wait_for(public_key=next_key)
            b.cli("peer", "renew-psk", a.name, "--timeout", PATIENCE)
        before = path.bytes
        for each in [a] * 30 + [b] * 30:
            each.cli("rotate", "--timeout", PATIENCE)
        return (path.bytes - before) / 60 - 2400 * (a.status()["group"] == "X25519MLKEM768")

    with ThreadPoolExecutor() as threads:
        means = list(threads.map(mean_bytes, [False, True]))
    assert max(means) <= 2900
