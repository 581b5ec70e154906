"""A peer that holds the right identity but breaks the protocol."""

import base64
import contextlib

import model_math as math
import pytest
from hosts import PATIENCE, eventually, same_key
from model_math import FOLLOWER, LEADER, Settings
from model_peer import Closed, ModelPeer, base64_text, pb
from OpenSSL import SSL

SETTINGS = Settings(l=3, m=3, n=100)  # at M = 3, some bytes are out of range
LIMIT = 512


# A fault takes a fresh link and misbehaves on it.


def altered(kind, field, change):
    """Follows the protocol, but for one field. `change` is given its value and the link."""

    def fault(link):
        def encode(message):
            if message.HasField(kind):
                body = getattr(message, kind)
                setattr(body, field, change(getattr(body, field), link))
            return [message.SerializeToString()]

        link.encode = encode
        link.establish()

    return fault


def set_to(value):
    return lambda _value, _link: value


def shortened(value, _link):
    return value[:-1]


def flipped(value, _link):
    return bytes([value[0] ^ 1]) + value[1:]


def out_of_range(value, _link):
    return value[:-1] + bytes([(2 * SETTINGS.m) ** SETTINGS.digits])


def reflected_proof(_value, link):
    return link.received["hello"].proof


def reflected_confirmation(_value, link):
    return math.confirmation(link.roots[link.last_agreement], link.other_role)


def before_hello(**body):
    return lambda link: link.send(**body)


def before_select(**body):
    return lambda link: link.greet().send(**body)


def after_select(**body):
    return lambda link: link.greet().select().send(**body)


def not_protobuf(link):
    link.greet().stream.write_frame(b"\xff" * 20)


def oversized_frame(link):
    link.greet().stream.write(((1 << 20) + 1).to_bytes(4, "big"))


def second_hello(link):
    link.greet().send(hello=link.hello())


def starting(*purposes):
    def fault(link):
        link.peer.batch = 1
        link.greet().select()
        for purpose in purposes:
            link.start(purpose)

    return fault


def seeded(fault):
    def with_seeds(link):
        link.peer.seeds = True
        fault(link)

    return with_seeds


def large_batches(link):
    link.greet().select()
    steps = 1024
    inputs = bytes(steps * SETTINGS.k * SETTINGS.n // SETTINGS.digits)
    first = {"purpose": POOL, "batch": steps, "first_outputs": bytes(steps // 8)}
    vectors = {"first_inputs": inputs, "second_inputs": inputs}
    first |= {"seed": bytes(16)} if link.peer.seeds else vectors
    for number in range(2**24 // (steps * SETTINGS.k * SETTINGS.n) + 1):
        link.send(inputs=first | {"agreement": number + 1})


def demands_that_add_up(link):
    """The model answers no Inputs, so the daemon cannot start more than the limit."""
    link.greet().select()
    for _ in range(3):
        link.send(demand={"count": LIMIT})


CURRENT, POOL = pb.PURPOSE_CURRENT, pb.PURPOSE_LEADER_POOL
CONFIRM = {"agreement": 1, "confirmation": bytes(32)}
OUT_OF_ORDER = "out-of-order message"
WRONG_PROOF = "the proof in Hello is wrong"
WRONG_CONFIRMATION = "is wrong, so the keys differ"
TOO_MUCH_DEMAND = "asked for over 512 agreements"

# name: (the model's role, its fault, the cause that the daemon names)
FAULTS = {
    "unknown version": (LEADER, altered("hello", "version", set_to(2)), "protocol version 2"),
    "not Protobuf": (LEADER, not_protobuf, "not a treekey.v1.PeerMessage"),
    "oversized frame": (LEADER, oversized_frame, "a frame of 1048577 bytes"),
    "short store ID": (LEADER, altered("hello", "store_id", shortened), "store ID"),
    "short inputs": (LEADER, altered("inputs", "second_inputs", shortened), "1599 bytes of inputs"),
    "short outputs": (
        FOLLOWER,
        altered("outputs", "first_outputs", shortened),
        "15 bytes of outputs",
    ),
    "short tag": (FOLLOWER, altered("outputs", "tag", shortened), "a tag of 15 bytes"),
    "oversized batch": (LEADER, altered("inputs", "batch", set_to(1025)), "a batch of 1025 steps"),
    "input out of range": (
        LEADER,
        altered("inputs", "first_inputs", out_of_range),
        "input value is out of range",
    ),
    "short seed": (LEADER, seeded(altered("inputs", "seed", shortened)), "a seed of 15 bytes"),
    "seed not negotiated": (
        LEADER,
        altered("inputs", "seed", set_to(bytes(16))),
        "malformed message: a seed that was not negotiated",
    ),
    "seed and vectors": (
        LEADER,
        seeded(altered("inputs", "second_inputs", set_to(bytes(1600)))),
        "malformed message: agreement 1 has both a seed and vectors",
    ),
    "short keepalive": (LEADER, altered("hello", "keepalive_ms", set_to(999)), "keepalive"),
    "Select before Hello": (
        LEADER,
        before_hello(select={"sequence": 1}),
        "the first must be Hello",
    ),
    "second Hello": (LEADER, second_hello, OUT_OF_ORDER),
    "Confirm before Select": (LEADER, before_select(confirm=CONFIRM), "Select must come first"),
    "second Select": (LEADER, after_select(select={"sequence": 2}), OUT_OF_ORDER),
    "Select from the follower": (FOLLOWER, after_select(select={"sequence": 2}), OUT_OF_ORDER),
    "Demand from the leader": (LEADER, after_select(demand={"count": 1}), OUT_OF_ORDER),
    "Confirm of no agreement": (
        LEADER,
        after_select(confirm=CONFIRM),
        "agreement 1 is not running",
    ),
    "Confirm in place of Outputs": (FOLLOWER, after_select(confirm=CONFIRM), OUT_OF_ORDER),
    "Assigned with no Assign": (LEADER, after_select(assigned={"results": [1]}), OUT_OF_ORDER),
    "skipped round": (
        LEADER,
        altered("inputs", "round", lambda round, _: 2 * round),
        "in place of round 1",
    ),
    "second current key": (LEADER, starting(CURRENT, CURRENT), "a second current key"),
    "wrong proof": (LEADER, altered("hello", "proof", flipped), WRONG_PROOF),
    "reflected proof": (FOLLOWER, altered("hello", "proof", reflected_proof), WRONG_PROOF),
    "leader's wrong confirmation": (
        LEADER,
        altered("confirm", "confirmation", flipped),
        WRONG_CONFIRMATION,
    ),
    "follower's wrong confirmation": (
        FOLLOWER,
        altered("confirm", "confirmation", flipped),
        WRONG_CONFIRMATION,
    ),
    "reflected confirmation": (
        FOLLOWER,
        altered("confirm", "confirmation", reflected_confirmation),
        WRONG_CONFIRMATION,
    ),
    "too many agreements": (LEADER, starting(CURRENT, *[POOL] * LIMIT), "runs over 512 agreements"),
    "too many inputs": (LEADER, large_batches, "over 16777216 inputs"),
    "too many seeded inputs": (LEADER, seeded(large_batches), "over 16777216 inputs"),
    "too large a Demand": (FOLLOWER, after_select(demand={"count": LIMIT + 1}), TOO_MUCH_DEMAND),
    "too many Demands": (FOLLOWER, demands_that_add_up, TOO_MUCH_DEMAND),
}


@pytest.fixture
def model(alice):
    """Makes the model peer, in the given role, and starts alice."""
    with contextlib.ExitStack() as stack:

        def make(role, **options):
            peer = ModelPeer(alice, role, "pool = 0", settings=SETTINGS, **options)
            stack.callback(peer.close)
            alice.start()
            return peer

        yield make


@pytest.mark.parametrize(("role", "fault", "cause"), FAULTS.values(), ids=FAULTS)
def test_a_fault_is_refused_by_name_and_harms_no_other_peer(alice, bob, model, role, fault, cause):
    alice.add_peer(bob, "pool = 0")
    bob.add_peer(alice, "pool = 0", dial=False)
    bob.start()
    link = model(role).dial()

    with pytest.raises(Closed) as closed:
        fault(link)
        while True:
            link.receive()
    assert closed.value.reason == pb.Close.REASON_REFUSED
    assert cause in closed.value.detail

    waiting = alice.spawn("get", "model", "--timeout", 0.2)
    assert cause in alice.wait_for("model", state="failed")["last_error"]
    eventually(lambda: cause in alice.log, "the cause in the log")
    fresh = alice.out("rotate", "bob", "--timeout", PATIENCE)
    assert same_key(alice, bob)["id"] == fresh
    printed, complaint = waiting.communicate(timeout=PATIENCE)
    assert (waiting.returncode, printed) == (4, "")
    assert cause in complaint


def test_a_key_that_the_follower_never_confirms_is_served_only_by_its_id(alice, model):
    link = model(FOLLOWER).dial()
    link.encode = lambda sent: [] if sent.HasField("confirm") else [sent.SerializeToString()]
    root = link.establish().current

    assert alice.get("--id", math.key_id(root))["key"] == base64_text(math.key(root))
    assert alice.cli("get", "--timeout", 0.2, status=4).stdout == ""


@pytest.mark.parametrize("role", [LEADER, FOLLOWER], ids=["leading", "following"])
def test_the_trace_log_holds_no_secret(alice, model, role):
    psk = bytes(range(100, 132))
    peer = model(role, psk=psk)
    link = peer.dial().establish()
    assert alice.get()["key"] == base64_text(math.key(link.current))
    client = alice.spawn("new", "--timeout", PATIENCE)
    link.serve(lambda: peer.assigned)
    assert client.wait(PATIENCE) == 0
    refused = peer.dial()
    with pytest.raises(Closed):
        altered("confirm", "confirmation", flipped)(refused)
        refused.receive()
    alice.stop()

    secrets = [psk]
    for each in (link, refused):
        secrets += [each.tls_secret, each.key, math.tag_key(each.key), *each.roots.values()]
        secrets += map(math.key, each.roots.values())
    log = alice.log_file.read_bytes()
    assert str(math.key_id(link.current)).encode() in log
    for secret in secrets:
        start = secret[:9]  # so that a shortened secret is found too
        forms = [start, base64.b64encode(start), base64.urlsafe_b64encode(start)]
        for text in (start.hex(), start.hex(" "), start.hex(":")):
            forms += [text.encode(), text.upper().encode()]
        assert not [form for form in forms if form in log]


def test_a_peer_that_only_keeps_the_link_alive_loses_it(alice, model):
    model(FOLLOWER, seeds=True).dial().greet().select()
    alice.wait_for(last_error="the peer has left an agreement waiting for 10s")


def test_the_largest_sequence_does_not_spoil_later_links(model):
    peer = model(FOLLOWER)
    peer.sequence = 1 << 62
    with pytest.raises(Closed, match="used up"):
        peer.dial().establish()
    peer.sequence = 0
    assert peer.dial().establish().current


def test_a_leader_that_sends_the_largest_sequence_does_not_spoil_the_pair(alice, model):
    peer = model(LEADER)
    peer.sequence = (1 << 62) - 1
    peer.dial().establish()
    assert peer.sequence == 1 << 62
    alice.wait_for(state="up")
    rotation = alice.spawn("rotate", "--timeout", PATIENCE)
    eventually(lambda: alice.status()["state"] != "up", "the numbering to start again")
    peer.sequence = 0
    key_id = str(math.key_id(peer.dial().establish().current))
    assert rotation.communicate(timeout=PATIENCE)[0].strip() == key_id == alice.get()["id"]


@pytest.mark.parametrize("role", [LEADER, FOLLOWER], ids=["leading", "following"])
def test_the_link_after_the_largest_sequence_starts_again_from_one(alice, model, role):
    peer = model(role)
    peer.sequence = (1 << 62) - 1
    peer.dial().establish()
    alice.stop()
    alice.start()
    peer.sequence = 0
    link = peer.dial().establish()
    assert peer.sequence == 1
    alice.wait_for(key_id=str(math.key_id(link.current)))


def test_a_ninth_link_closes_the_oldest_that_is_not_in_use(alice, model):
    peer = model(FOLLOWER)
    active = peer.dial().establish()
    spare = []
    for _ in range(8):
        spare.append(peer.dial())
        spare[-1].expect("hello")
    with pytest.raises(EOFError):
        spare[0].receive()
    assert "Hello" not in alice.log  # as it would be, had the link run out of time
    client = alice.spawn("new", "--timeout", PATIENCE)
    active.serve(lambda: peer.assigned)
    assert client.wait(PATIENCE) == 0
    spare[1].send(hello=spare[1].hello())
    assert spare[1].expect("select")


def test_a_certificate_may_have_just_under_8_kib(model):
    peer = model(FOLLOWER)
    assert peer.dial(padding=7800).expect("hello")
    with pytest.raises(SSL.Error, match="illegal parameter"):
        peer.dial(padding=8192).receive()
