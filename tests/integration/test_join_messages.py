"""Joining by invitation, between the daemon and a peer that follows protocol.md alone."""

import contextlib
import glob
import json
import os

import model_math as math
import pytest
from changes import MIDDLE, write_identity
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from hosts import PATIENCE
from model_changes import STORED
from model_checks import assert_opens_nothing, connect, flipped, refused, shown_id, state_files
from model_join import ModelInviter, ModelJoiner, prepare
from model_math import FOLLOWER, LEADER
from model_peer import Closed, base64_text, pb
from OpenSSL import SSL

OTHER_KEY = Ed25519PrivateKey.generate()
Answer = pb.ChangeAnswer
SPENT, IN_USE = Answer.RESULT_INVITATION_SPENT, Answer.RESULT_KEY_IN_USE
ORDER, MAC, SIGNATURE = "out-of-order", "the MAC of", "the signature of Announce is wrong"
GONE = "has expired, was used or was replaced"
either_role = pytest.mark.parametrize("role", [LEADER, FOLLOWER], ids=["leading", "following"])


def other_role(role):
    return FOLLOWER if role == LEADER else LEADER


@pytest.fixture
def alice(host):
    """Her key is neither very low nor very high, so a few draws give the model either role."""
    alice = prepare(host("alice"))
    alice.public_key = write_identity(alice.identity_file, MIDDLE)
    return alice


@pytest.fixture
def closing():
    with contextlib.ExitStack() as stack:
        yield lambda peer: stack.enter_context(contextlib.closing(peer))


def assert_ends(link):
    """The daemon closes the link, and sends no other message first."""
    with pytest.raises((Closed, EOFError)):
        link.receive()


def assert_paired(peer, link):
    status = peer.host.wait_for("model", key_id=str(math.key_id(link.current)))
    assert (status["public_key"], status["psk_id"]) == (peer.public_key, shown_id(peer.psk))
    assert not (status["joining"] or status["next_public_key"] or status["next_psk_id"])
    assert peer.host.get("model")["key"] == base64_text(math.key(link.current))


def assert_psks_refused(link, psk, next_psk=None):
    link.psks = psk, next_psk
    with refused("PSK"):
        link.send(hello=link.hello())
        link.expect("hello")
        link.receive()


def restart(host):
    host.kill()
    host.start()


def with_hello(**fields):
    def fault(link):
        hello = link.hello()
        for name, value in fields.items():
            setattr(hello, name, value)
        link.send(hello=hello)

    return fault


def sending(**message):
    return lambda link: link.send(**message)


# Messages of a selected link, which neither side of a joining link may send.
OUT_OF_PLACE = {
    "Select": sending(select={"sequence": 1}),
    "Inputs": sending(
        inputs={"agreement": 1, "purpose": pb.PURPOSE_CURRENT, "batch": 8, "first_outputs": b"\0"}
    ),
    "Demand": sending(demand={"count": 1}),
    "Assign": sending(assign={"ids": [bytes(16)], "bits": 256}),
    "Redial": sending(redial={}),
    "Done": sending(done={}),
    "RenewPsk": lambda link: link.request(link.renewal()),
    "a second Hello": lambda link: link.send(hello=link.hello()),
}

# name: (the fault, a part of the cause that the daemon names)
BAD_HELLOS = {
    "no changes": (with_hello(changes=False), "does not offer changes"),
    "a wrong proof": (with_hello(proof=bytes(32)), "PSK"),
    "a short store_id": (with_hello(store_id=b"1"), "store ID"),
}


# The model joins the daemon


@pytest.fixture
def invite(alice, closing):
    """Makes a joiner with a new token of alice's, who is running by then."""

    def make(*options, name="model", role=LEADER, joining_role=None):
        while True:
            token = alice.out("invite", name, "--address", alice.address, "--pool", 0, *options)
            joiner = ModelJoiner(alice, token, role)
            joining_leads = joiner.temporary.public_key < joiner.pinned
            if joining_role in (None, LEADER if joining_leads else FOLLOWER):
                break
        if not alice.process:
            alice.start()
        return closing(joiner)

    return make


def rival_of(joiner, closing, clone=False):
    """Another host with the same token. A clone has the same real identity too."""
    rival = closing(ModelJoiner(joiner.host, joiner.token))
    if clone:
        rival.identity, rival.public_key = joiner.identity, joiner.public_key
    return rival


def finish(joiner):
    assert_paired(joiner, connect(joiner))


def assert_token_opens_nothing(joiner):
    assert_opens_nothing(joiner, joiner.temporary.identity)


@either_role
def test_the_model_joins_and_its_token_is_then_spent(alice, invite, role):
    joiner = invite(role=role, joining_role=other_role(role))
    assert alice.listed("model")["invitation"] == joiner.temporary.id
    assert_opens_nothing(joiner, joiner.identity)
    link = joiner.dial_to_join().greet()
    link.send(keep_alive={})
    link.send()  # a message of a later version
    assert joiner.announce(link) == STORED
    assert_ends(link)
    status = alice.status()
    assert (status["state"], status["public_key"], status["key_id"]) == ("invited", "", None)

    finish(joiner)
    assert_token_opens_nothing(joiner)
    restart(alice)
    assert_token_opens_nothing(joiner)
    finish(joiner)


def announcing(change):
    """`change` takes the link and a good Announce, and returns the Announce to send."""
    return lambda link: link.request(change(link, link.announcement(link.peer.identity)))


def with_wrong_mac(_link, good):
    return pb.Announce(public_key=good.public_key, signature=good.signature, mac=flipped(good.mac))


def without_the_psk(link, _good):
    """All that someone who breaks X25519 can make."""
    link.key = math.link_key(link.tls_secret, b"")
    return link.announcement(link.peer.identity)


def from_another_link(link, _good):
    return link.peer.dial_to_join().greet().announcement(link.peer.identity)


def with_fields(**values):
    """The MAC is right. Each value is a function of the link and the good Announce."""
    return lambda link, good: link.announcement(
        link.peer.identity, **{name: value(link, good) for name, value in values.items()}
    )


def signed_by_the_token(link, good):
    return link.peer.temporary.identity.sign(link.signed_text(good.public_key))


def signed_on_another_link(link, good):
    return from_another_link(link, good).signature


BAD_ANNOUNCEMENTS = {
    "a wrong MAC": (with_wrong_mac, MAC),
    "a MAC without the PSK": (without_the_psk, MAC),
    "an Announce of another link": (from_another_link, MAC),
    "signed by the temporary key": (with_fields(signature=signed_by_the_token), SIGNATURE),
    "signed on another link": (with_fields(signature=signed_on_another_link), SIGNATURE),
    "no signature": (with_fields(signature=lambda *_: b""), "malformed"),
    "a short key": (with_fields(public_key=lambda _, good: good.public_key[1:]), "malformed"),
    "a key of zeros": (with_fields(public_key=lambda *_: bytes(32)), "malformed"),
    "no key": (lambda link, _: link.announcement(None), "has no key"),
}


@either_role
def test_a_bad_message_from_a_joiner_is_refused_and_spends_nothing(alice, invite, role):
    joiner = invite(joining_role=role)
    before = state_files(alice)
    after_hello = {name: (fault, ORDER) for name, fault in OUT_OF_PLACE.items()}
    after_hello |= {name: (announcing(bad), why) for name, (bad, why) in BAD_ANNOUNCEMENTS.items()}
    after_hello["an answer"] = (lambda link: link.send(announce_answer=link.answer(b"")), ORDER)
    for name, (fault, cause) in (BAD_HELLOS | after_hello).items():
        print(name)
        link = joiner.dial_to_join()
        link.greet() if name in after_hello else link.expect("hello")
        fault(link)
        with refused(cause):
            link.receive()
        assert state_files(alice) == before
    assert_opens_nothing(joiner, joiner.identity)
    assert joiner.announce() == STORED
    finish(joiner)


def test_a_second_announcement_on_a_joining_link_has_no_effect(invite):
    joiner = invite()
    link = joiner.dial_to_join().greet()
    with link.stream.in_one_segment():
        link.request(link.announcement(joiner.identity))
        link.send(announce=link.announcement(OTHER_KEY))
    assert link.take_answer() == STORED
    assert_ends(link)
    assert_opens_nothing(joiner, OTHER_KEY)
    joiner.psk = joiner.psk_from(link)
    finish(joiner)


@either_role
def test_an_inviter_makes_no_key_under_a_mix_of_credentials(alice, invite, role):
    joiner = invite(role=role, joining_role=role)
    assert joiner.announce() == STORED
    before, temporary = state_files(alice), joiner.temporary.psk
    for psks in (temporary,), (b"",), (os.urandom(32), temporary), (b"", temporary):
        assert_psks_refused(joiner.dial(), *psks)
    for psks in (joiner.psk,), (b"",), (os.urandom(32), joiner.psk):
        assert_psks_refused(joiner.dial_to_join(), *psks)
    assert state_files(alice) == before and alice.status()["state"] == "invited"
    finish(joiner)
    assert_psks_refused(joiner.dial(), temporary)


def test_a_joiner_that_lost_the_answer_gets_another_psk(alice, invite):
    joiner = invite()
    assert joiner.announce() == STORED
    lost = joiner.psk
    restart(alice)
    assert joiner.announce() == STORED and joiner.psk != lost
    assert_psks_refused(joiner.dial(), lost)
    restart(alice)
    finish(joiner)


def test_a_delayed_announcement_does_not_undo_a_later_one(invite):
    joiner = invite()
    greeted, silent = joiner.dial_to_join().greet(), joiner.dial_to_join()
    silent.expect("hello")
    assert joiner.announce() == STORED
    silent.key = math.link_key(silent.tls_secret, joiner.temporary.psk)
    silent.send(hello=silent.hello())
    for link in greeted, silent:
        link.request(link.announcement(joiner.identity))
        assert_ends(link)
    finish(joiner)


def test_a_delayed_hello_does_not_finish_the_join_under_a_replaced_psk(alice, invite, closing):
    joiner = invite()
    clone = rival_of(joiner, closing, clone=True)
    assert joiner.announce() == STORED
    delayed = joiner.dial()
    delayed.expect("hello")
    assert clone.announce() == STORED
    delayed.send(hello=delayed.hello())
    delayed.send(select={"sequence": 1})
    assert_ends(delayed)
    assert alice.status()["state"] == "invited"
    finish(clone)


def test_a_clone_cannot_replace_the_psk_of_a_finished_join(invite, closing):
    joiner = invite()
    assert joiner.announce() == STORED
    late = rival_of(joiner, closing, clone=True).dial_to_join().greet()
    finish(joiner)
    late.request(late.announcement(joiner.identity))
    assert_ends(late)
    finish(joiner)


def test_a_second_host_is_refused_once_the_invitation_is_bound(alice, invite, closing):
    joiner = invite()
    rival = rival_of(joiner, closing)
    racing = rival.dial_to_join().greet()
    assert joiner.announce() == STORED
    before = state_files(alice)
    racing.request(racing.announcement(rival.identity))
    assert_ends(racing)
    restart(alice)
    link = rival.dial_to_join().greet()
    assert rival.announce(link) == SPENT
    assert_ends(link)
    assert_opens_nothing(rival, rival.identity)
    rival.identity = load_pem_private_key(alice.identity_file.read_bytes(), None)
    assert rival.announce() == SPENT  # which says nothing of whether the key is in use
    assert state_files(alice) == before
    finish(joiner)


@pytest.mark.parametrize("bound", [False, True], ids=["open", "bound"])
def test_a_replaced_token_is_worthless_even_on_a_link_that_it_has_opened(alice, invite, bound):
    old = invite()
    assert not bound or old.announce() == STORED
    link = old.dial_to_join().greet()
    new = invite()
    link.request(link.announcement(old.identity))
    assert_ends(link)
    assert_token_opens_nothing(old)
    assert_opens_nothing(old, old.identity)
    assert new.announce() == STORED
    finish(new)


def test_a_key_that_is_in_use_does_not_bind_the_invitation(alice, bob, invite):
    alice.add_peer(bob, dial=False)
    unbound, bound, joiner = invite(name="carol"), invite(name="dave"), invite()
    assert bound.announce() == STORED
    alice.cli("identity", "next")
    before, real = state_files(alice), joiner.identity
    files = alice.identity_file, alice.next_identity_file, bob.identity_file
    in_use = [load_pem_private_key(file.read_bytes(), None) for file in files]
    in_use += [bound.identity, *(each.temporary.identity for each in (unbound, bound, joiner))]
    for number, joiner.identity in enumerate(in_use):
        assert joiner.announce() == IN_USE, number
        assert state_files(alice) == before
    joiner.identity = real
    assert joiner.announce() == STORED
    finish(joiner)


def test_a_joiner_that_announces_without_end_causes_few_writes(invite):
    joiner = invite()
    assert Answer.RESULT_TOO_FREQUENT in (joiner.announce() for _ in range(100))
    finish(joiner)  # under the last PSK that was stored


@pytest.mark.unsanitized
def test_only_an_invitation_that_is_not_bound_expires(alice, invite, tmp_path):
    clock = tmp_path / "clock"
    clock.write_text("+0")
    (library,) = glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1")
    faked = {"FAKETIME_TIMESTAMP_FILE": clock, "FAKETIME_NO_CACHE": 1, "DONT_FAKE_MONOTONIC": 1}
    alice.start(env={"LD_PRELOAD": library} | faked)
    unused, late, bound = invite(name="unused"), invite(name="late"), invite()
    assert bound.announce() == STORED
    link = late.dial_to_join().greet()
    clock.with_name("next").write_text("+2h")
    clock.with_name("next").replace(clock)

    assert late.announce(link) == SPENT
    for each in unused, late:
        assert_token_opens_nothing(each)
    assert alice.status("unused")["state"] == "failed"
    assert bound.announce() == STORED
    finish(bound)


# The daemon joins the model


@pytest.fixture
def join(alice, closing):
    """Starts alice and her `join` with a new inviter's token. Returns the inviter."""

    def start(*roles):
        inviter = closing(ModelInviter(alice, *roles))
        inviter.command = inviter.start_join("--pool", 0, "--json")
        return inviter

    alice.start()
    return start


def assert_join_succeeds(inviter):
    link = inviter.accept().establish()
    assert base64_text(link.their_key) == inviter.host.public_key
    assert_paired(inviter, link)
    output, errors = inviter.command.communicate(timeout=PATIENCE)
    assert inviter.command.returncode == 0, errors
    assert json.loads(output) == {
        "name": "model",
        "public_key": inviter.public_key,
        "joined": True,
        "changed": True,
        "post_quantum": True,
    }


def assert_join_is_refused(inviter, cause):
    _, errors = inviter.command.communicate(timeout=PATIENCE)
    assert inviter.command.returncode == 1 and cause in errors, errors
    host = inviter.host
    assert not (host.peer_names() or host.peer_file("model").exists() or state_files(host))


def redial(inviter):
    """Restarts the daemon, which spares the test its growing pause between dials."""
    inviter.host.kill()
    inviter.drop_waiting_calls()
    inviter.host.start()


@either_role
def test_the_daemon_joins(alice, join, role):
    inviter = join(role, other_role(role))
    link = inviter.admit()
    assert link.role == other_role(role)
    assert_ends(link)
    assert alice.listed("model")["invitation"] == inviter.temporary.id
    assert_join_succeeds(inviter)
    assert_opens_nothing(inviter, inviter.temporary.identity)
    assert_paired(inviter, inviter.dial().establish())


BAD_ANSWERS = {
    "a wrong MAC": lambda link, mac: Answer(result=STORED, mac=flipped(link.answer(mac).mac)),
    "an altered refusal": lambda link, mac: Answer(result=STORED, mac=link.answer(mac, SPENT).mac),
    "a forged refusal": lambda link, mac: Answer(result=SPENT, mac=link.answer(mac).mac),
}


def answering(make):
    return lambda link: link.send(announce_answer=make(link, link.received["announce"].mac))


@either_role
def test_a_bad_message_from_an_inviter_is_refused_and_changes_nothing(alice, closing, role):
    inviter = closing(ModelInviter(alice, joining_role=role))
    alice.cli("join", "--pool", 0, input=inviter.token)
    before = state_files(alice.start())
    after_hello = {name: (fault, ORDER) for name, fault in OUT_OF_PLACE.items()}
    after_hello |= {name: (answering(make), MAC) for name, make in BAD_ANSWERS.items()}
    after_hello["Announce"] = (lambda link: link.request(link.announcement(OTHER_KEY)), ORDER)
    for name, (fault, cause) in (BAD_HELLOS | after_hello).items():
        print(name)
        link = inviter.accept_to_join()
        link.greet().take_announcement() if name in after_hello else link.expect("hello")
        fault(link)
        with refused(cause):
            link.receive()  # so after a bad Hello, the real key stays unannounced
        assert state_files(alice) == before and not alice.status()["join_refused"]
        redial(inviter)
    inviter.admit()
    assert_paired(inviter, inviter.accept().establish())


@either_role
def test_a_joiner_makes_no_key_under_a_mix_of_credentials(alice, join, role):
    inviter = join(role, role)
    link = inviter.accept_to_join().greet()
    announce, temporary = link.take_announcement(), inviter.temporary
    with pytest.raises((EOFError, SSL.Error, Closed)):
        inviter.dial(pinned=[announce.public_key, temporary.public_key]).receive()
    inviter.store(link, announce)
    link.send(announce_answer=link.answer(announce.mac))
    assert_ends(link)
    for psks in (temporary.psk,), (b"",), (os.urandom(32), temporary.psk):
        assert_psks_refused(inviter.dial(), *psks)
    assert_psks_refused(inviter.accept(), temporary.psk)
    status = alice.status()
    assert status["joining"] and not status["key_id"]
    assert_join_succeeds(inviter)


def test_the_daemon_announces_again_until_it_has_an_answer_and_never_after(alice, closing):
    inviter = closing(ModelInviter(alice))
    alice.cli("join", "--pool", 0, input=inviter.token)
    alice.start()
    for interrupt in lambda link: link.close(), lambda _: redial(inviter):
        link = inviter.accept_to_join().greet()
        inviter.store(link, link.take_announcement())
        interrupt(link)
    assert_ends(inviter.admit())
    alice.power_off()
    inviter.drop_waiting_calls()
    alice.start()
    assert_paired(inviter, inviter.accept().establish())


def answer_with(result):
    def respond(inviter):
        link = inviter.accept_to_join().greet()
        link.send(announce_answer=link.answer(link.take_announcement().mac, result))
        assert_ends(link)

    return respond


def reject_the_certificate(inviter):
    with pytest.raises(SSL.Error, match="certificate verify failed"):
        inviter.accept(pinned=[])


def reject_the_real_key(inviter):
    """As an inviter does whose invitation was replaced after the joiner had bound it."""
    inviter.admit()
    reject_the_certificate(inviter)


@pytest.mark.parametrize(
    ("respond", "cause"),
    [
        pytest.param(answer_with(SPENT), GONE, id="spent"),
        pytest.param(answer_with(IN_USE), "has this host as a peer", id="key in use"),
        pytest.param(reject_the_certificate, GONE, id="unknown temporary key"),
        pytest.param(reject_the_real_key, GONE, id="unknown real key"),
    ],
)
def test_a_refused_join_says_why_and_leaves_nothing(join, respond, cause):
    inviter = join()
    respond(inviter)
    assert_join_is_refused(inviter, cause)


def alert_before_the_handshake(inviter):
    """bad_certificate in plain text, which anyone on the path can send."""
    with inviter.listener.accept()[0] as connection:
        connection.settimeout(PATIENCE)
        connection.recv(1 << 16)
        connection.sendall(bytes.fromhex("15 0303 0002 02 2a"))
        while connection.recv(1 << 16):
            pass


def close_after_hello(inviter):
    link = inviter.accept_to_join().greet()
    link.take_announcement()
    link.send(close={"reason": pb.Close.REASON_REFUSED, "detail": GONE})
    assert_ends(link)


@pytest.mark.parametrize(
    "setbacks",
    [
        pytest.param([alert_before_the_handshake, close_after_hello], id="no answer"),
        pytest.param([answer_with(Answer.RESULT_CANNOT_STORE)], id="cannot store"),
        pytest.param([answer_with(Answer.RESULT_TOO_FREQUENT), answer_with(99)], id="other result"),
    ],
)
def test_a_join_goes_on_after_anything_but_a_refusal(join, setbacks):
    inviter = join()
    for setback in setbacks:
        setback(inviter)
    inviter.admit()
    assert_join_succeeds(inviter)
