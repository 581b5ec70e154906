"""The examples, numbers and advice in docs/reference/protocol.md, against the model and the daemon.

The vectors of the key schedule are in test_interop.py.
"""

import base64
import contextlib
import hashlib
import json
import re
import time
from collections import Counter
from math import floor, log2

import model_math as math
import pytest
from hosts import PATIENCE, ROOT
from model_math import FOLLOWER, LEADER, Settings
from model_peer import Closed, ModelPeer, base64_text, pb

PAGE = (ROOT / "docs/reference/protocol.md").read_text()
either_role = pytest.mark.parametrize("role", [LEADER, FOLLOWER], ids=["leading", "following"])


def section(heading):
    return PAGE.split(f"# {heading}\n")[1].split("\n#")[0]


def values_under(heading):
    return dict(re.findall(r"^\| (.+) \| `([^`]+)` \|$", section(heading), re.M))


def numbers(text):
    return [int(word) for word in text.split()]


def spaced(values):
    return " ".join(map(str, values))


# The vectors


def learn(settings, before, batches):
    """Both sides' outputs and final weights, with the leader's first, as in `before`."""
    machines = [math.Machine(settings, role) for role in (LEADER, FOLLOWER)]
    for machine, weights in zip(machines, before, strict=True):
        machine.units = [weights[i : i + settings.n] for i in range(0, settings.size, settings.n)]
    outputs = [], []
    for inputs in batches:
        latest = [machine.outputs(inputs) for machine in machines]
        for side, machine in enumerate(machines):
            machine.learn(latest[1 - side])
            outputs[side].extend(latest[side])
    return outputs, tuple(machine.weights for machine in machines)


def test_the_model_learns_as_the_vectors_of_the_unit_tests_say():
    for case in json.loads((ROOT / "tests/data/learning.json").read_text()):
        steps, size = case["inputs"], case["batch"]
        batches = [sum(steps[i : i + size], []) for i in range(0, len(steps), size)]
        settings = Settings(*(case[name] for name in Settings._fields))
        assert learn(settings, (case["leader_before"], case["follower_before"]), batches) == (
            (case["leader_outputs"], case["follower_outputs"]),
            (case["leader_after"], case["follower_after"]),
        )


def test_the_vector_for_learning_follows_from_the_rules():
    heading = "A test vector for learning"
    page = values_under(heading)
    shape = re.search(r"K=(\d+), L=(\d+), M=(\d+), N=(\d+) and the rule `(.+?)`", section(heading))
    settings = Settings(*map(int, shape.groups()[:4]), shape[5])
    before = [numbers(page.pop(f"{side}'s weights before")) for side in ("Leader", "Follower")]
    inputs = [x for step in range(4) for x in numbers(page.pop(f"Inputs of step {step}"))]

    outputs, after = learn(settings, before, [inputs])
    expected = {"Packed inputs": math.pack_inputs(settings, inputs).hex()}
    for side, name in enumerate(("Leader", "Follower")):
        expected[f"{name}'s outputs"] = spaced(outputs[side])
        expected[f"{name}'s packed outputs"] = math.pack_outputs(outputs[side]).hex()
        expected[f"{name}'s weights after"] = spaced(after[side])
    assert page == expected


def equalization_steps(weights, bound):
    """H, the equalized weights and the kept weights, which the model does not return."""

    def lg(value):
        return floor(2**24 * log2(value))

    total, counts = len(weights), dict.fromkeys(range(-bound, bound + 1), 0)
    entropy = total * lg(total) - sum(count * lg(count) for count in Counter(weights).values())
    equalized, kept = [], []
    for i, weight in enumerate(weights, 1):
        value = min(counts, key=counts.get) if counts[weight] == max(counts.values()) else weight
        counts[value] += 1
        equalized.append(value)
        if len(kept) * lg(len(counts)) * total < i * entropy:
            kept.append(value)
    return entropy, equalized, kept


def test_the_steps_of_equalization_are_as_the_vectors_of_the_unit_tests_say():
    for case in json.loads((ROOT / "tests/data/equalization.json").read_text()):
        _, equalized, kept = equalization_steps(case["weights"], case["l"])
        assert (equalized, kept) == (case["equalized"], case["kept"])


def test_the_vector_for_equalization_follows_from_the_rules():
    heading = "A test vector for equalization"
    pattern = r"L = (\d+) and T = (\d+),.* is \((\d+)i mod (\d+)\) − (\d+),"
    given = re.search(pattern, " ".join(section(heading).split()))
    bound, size, factor, modulus, offset = map(int, given.groups())
    weights = [max(-bound, min(bound, factor * i % modulus - offset)) for i in range(size)]

    entropy, equalized, kept = equalization_steps(weights, bound)
    block = sum((w + bound) * (2 * bound + 1) ** j for j, w in enumerate(kept[:62]))
    block_bytes, secret = block.to_bytes(32, "little"), math.equalized_secret(weights, bound)
    assert secret.startswith(hashlib.sha256(block_bytes).digest())
    assert values_under(heading) == {
        "The first 16 weights": spaced(weights[:16]),
        "The same after step 1": spaced(equalized[:16]),
        "H": str(entropy),
        "The first 16 kept weights": spaced(kept[:16]),
        "The number of kept weights": str(len(kept)),
        "The bytes of the first block": block_bytes.hex(),
        "The equalized secret": secret.hex(),
    }


def test_the_example_of_siphash_has_the_byte_order_of_a_tag():
    (digest,) = re.findall(r"empty\smessage\shashes\sto\s`(.+?)`", PAGE)
    assert math._siphash(bytes(range(16)), b"").hex() == digest


def test_the_examples_of_text_forms_are_values_of_the_vectors():
    key, psk = (base64.b64decode(text) for text in values_under("Encodings").values())
    assert key.hex() == values_under("Vectors for a change of credentials")["leader's key"]
    assert psk == bytes(range(32, 64))


# What the page says that the daemon does


def assert_up_on(host, link):
    assert not host.wait_for(state="up", key_id=str(math.key_id(link.current)))["last_error"]


def test_the_defaults_in_hello_are_the_daemons(alice):
    with contextlib.closing(ModelPeer(alice, LEADER)) as peer:
        file = alice.peer_file(peer.name)
        file.write_text(re.sub(r"(?m)^machine = .*\n", "", file.read_text()))
        alice.start()
        hello = peer.dial().expect("hello")
    defaults = dict(re.findall(r"^\| `(\w+)` \| .+ \| (.+) \|$", section("Hello"), re.M))
    machine = hello.machine
    rule = {number: name for name, number in math.RULES.items()}[machine.rule]
    shape = {name: getattr(machine, name.lower()) for name in "KLMN"}
    assert defaults["machine"] == ", ".join([*(f"{k}={v}" for k, v in shape.items()), rule])
    for name in "version", "rotate_ms", "keep_ms", "keepalive_ms":
        assert defaults[name] == f"{getattr(hello, name):,}"
    for name in "seeds", "changes", "notes":
        assert defaults[name] == "Set" and getattr(hello, name)
    settings = dict(re.findall(r"^\| (\w+) \| .+ \| `?(\w+)`? \|$", section("The machine"), re.M))
    del settings["Setting"]
    assert settings == {name: str(value) for name, value in shape.items()} | {"Rule": rule}


@either_role
@pytest.mark.parametrize("number", [1, 7], ids=["ended", "never begun"])
def test_an_abort_of_an_agreement_that_is_not_running_is_refused(model, role, number):
    link = model(role).dial().establish()
    link.send(abort={"agreement": number, "reason": pb.Abort.REASON_STORE_FULL})
    with pytest.raises(Closed) as closed:
        link.receive()
    detail = section("Aborting an agreement").split("```")[1].strip()
    assert closed.value.reason == pb.Close.REASON_REFUSED
    assert closed.value.detail == detail.replace("7", str(number))


@either_role
@pytest.mark.parametrize("displaced", [True, False], ids=["other copy", "refused"])
def test_the_daemon_reconnects_with_the_same_run_only_after_other_copy(
    alice, model, role, displaced
):
    peer = model(role, listen=True)
    old = peer.accept().establish()
    assert_up_on(alice, old)
    old.send(close={"reason": "REASON_OTHER_COPY" if displaced else "REASON_REFUSED"})
    before, after = old.received["hello"], peer.accept().establish().received["hello"]
    assert after.store_id == before.store_id
    assert (after.run == before.run) == displaced
    assert alice.status()["identity_shared"] == displaced
    assert alice.get("--id", math.key_id(old.current))["key"] == base64_text(math.key(old.current))


# What a minimal peer may skip. The model never sets changes, notes, run or keepalive_ms, and sets
# seeds only on request, so test_interop.py covers those, and a peer that only listens or connects.


@either_role
def test_a_peer_may_decline_one_time_keys(alice, model, role):
    link = model(role).dial().establish()
    assert_up_on(alice, link)
    client = alice.spawn("new", "--timeout", PATIENCE)
    if role == LEADER:
        assert link.expect("demand").count == 1
        link.start(pb.PURPOSE_FOLLOWER_POOL)
    number = link.expect("outputs" if role == LEADER else "inputs").agreement
    link.send(abort={"agreement": number, "reason": pb.Abort.REASON_STORE_FULL})

    assert "store on the peer is full" in client.communicate(timeout=PATIENCE)[1]
    assert client.returncode == 1
    link.send(assign={"ids": [bytes(16)], "bits": 256})  # the link still answers
    assert link.expect("assigned")
    assert alice.get()["id"] == str(math.key_id(link.current))


def test_a_leader_may_not_ignore_a_demand(alice, model):
    model(LEADER, "pool = 1").dial().establish().expect("demand")
    alice.wait_for(last_error="the peer has left an agreement waiting for 10s")


@either_role
def test_a_peer_may_close_the_old_link_without_done(alice, model, role):
    peer = model(role)
    old = peer.dial().establish()
    for _ in range(2):
        new = peer.dial().establish()
        old.close()
        assert_up_on(alice, new)
        old = new


@either_role
def test_a_peer_that_only_listens_gets_a_new_link_for_a_rotation(alice, model, role):
    peer = model(role, listen=True)
    assert_up_on(alice, peer.accept().establish())
    client = alice.spawn("rotate", "--timeout", PATIENCE)
    new = peer.accept().establish()
    assert client.communicate(timeout=PATIENCE)[0].strip() == str(math.key_id(new.current))


def test_a_leader_may_select_both_of_two_connections_that_cross(alice, model):
    peer = model(LEADER)
    first, second = peer.dial().greet(), peer.dial().greet()
    first.select()
    second.select()
    first.agree()
    assert_up_on(alice, second.agree())


def test_the_daemon_as_follower_rotates_if_the_leader_does_not(model):
    (grace,) = re.findall(r"`rotate` \+ max\(`rotate` / 4, (\d+) s\)", section("Rotation"))
    link = model(LEADER, 'rotate = "1s"').dial().greet().select()
    start = time.monotonic()
    link.agree().expect("redial")
    assert time.monotonic() - start >= 1 + int(grace)
