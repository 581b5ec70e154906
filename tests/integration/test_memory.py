"""What stays in a daemon's memory. Reading that needs root."""

import base64
import contextlib
import os
import re
from pathlib import Path

import model_math as math
import pytest
from changes import adopted_psk, change_identity, holds, link, renew_psk, spellings, state_of
from hosts import eventually, need_root, pair, same_key, stored_roots
from model_changes import STORED
from model_join import ModelInviter, ModelJoiner, prepare
from model_math import FOLLOWER, LEADER
from model_peer import ModelPeer, base64_text

pytestmark = pytest.mark.unsanitized


@pytest.fixture(autouse=True)
def as_root():
    need_root()


def found(host, secrets):
    """Those of the secrets of which half or more is in the daemon's writable memory."""
    folder = Path(f"/proc/{host.process.pid}")
    regions = re.findall(r"^(\w+)-(\w+) rw", (folder / "maps").read_text(), re.MULTILINE)
    content = []
    with (folder / "mem").open("rb") as memory:
        for start, end in ((int(start, 16), int(end, 16)) for start, end in regions):
            with contextlib.suppress(OSError):  # unmapped meanwhile
                content.append(os.pread(memory.fileno(), end - start, start))
    whole = b"".join(content)
    return {
        each
        for each in secrets
        if each[: len(each) // 2] in whole or each[len(each) // 2 :] in whole
    }


def check_gone(host, secrets):
    eventually(lambda: not found(host, secrets), f"{host.name} to wipe them", patience=10)


def test_a_claimed_key_and_its_root_leave_both_daemons(paired, tmp_path):
    alice, bob = paired
    made = alice.new("--count", 40)
    roots = stored_roots(bob, tmp_path)
    claimed, unclaimed = list(made)[::2], list(made)[1::2]
    bob.claim("alice", claimed)
    keys = {base64.b64decode(key) for key in made.values()}
    waiting = {roots[key_id] for key_id in unclaimed}
    assert found(bob, waiting) == waiting
    check_gone(alice, keys | {roots[key_id] for key_id in made})
    check_gone(bob, keys | {roots[key_id] for key_id in claimed})


def test_an_expired_key_and_its_root_leave_both_daemons(alice, bob, tmp_path):
    pair(alice, bob, 'rotate = "2s"', 'keep = "2s"')
    key, one_time = alice.get(), alice.new()
    bob.get("--id", key["id"])
    roots = stored_roots(bob, tmp_path)
    root = roots[key["id"]]
    assert found(alice, [root]) == found(bob, [root]) == {root}
    secrets = [root, base64.b64decode(key["key"]), *(roots[each] for each in one_time)]
    for host in alice, bob:
        eventually(
            lambda host=host: host.cli("get", "--id", key["id"], status=None).returncode == 5,
            "the key to expire",
        )
        check_gone(host, secrets)


@pytest.mark.parametrize("role", [LEADER, FOLLOWER], ids=["leading", "following"])
@pytest.mark.parametrize("listen", [False, True], ids=["dialling", "dialled"])
def test_a_links_secrets_end_with_it(alice, role, listen):
    with contextlib.closing(ModelPeer(alice, role, "pool = 0", listen=listen)) as peer:
        alice.start()
        old = (peer.accept() if listen else peer.dial()).establish()
        assert found(alice, [old.key]) == {old.key}
        check_gone(alice, [old.tls_secret])
        new = peer.dial().establish()
        old.close()
        check_gone(alice, [old.key, math.tag_key(old.key)])
        assert found(alice, [new.key]) == {new.key}


def test_a_retired_identity_leaves_its_daemon(alice, bob):
    keys = link(alice, bob)
    for _ in "the first identity", "an identity that was once the next":
        encoded = alice.identity_file.read_text().split("\n")[1]
        private_key = base64.b64decode(encoded)[-32:]
        assert found(alice, [private_key]) == {private_key}
        change_identity(alice, bob)
        alice.cli("reload")
        in_base64 = base64.b64encode(private_key).decode()
        check_gone(alice, {encoded.encode(), *spellings(in_base64)})
        assert not holds(state_of(alice), encoded) and not holds(state_of(alice), in_base64)
    keys.check()


def test_a_cancelled_identity_leaves_its_daemon(paired):
    alice, bob = paired
    bob.wait_for(next_public_key=alice.out("identity", "next"))
    encoded = alice.next_identity_file.read_text().split("\n")[1]
    private_key = base64.b64decode(encoded)[-32:]
    assert found(alice, [private_key]) == {private_key}
    alice.cli("identity", "cancel")
    check_gone(alice, [private_key, encoded.encode()])


@pytest.mark.parametrize("restart", [False, True], ids=["running on", "restarted"])
def test_a_retired_psk_leaves_both_daemons_and_their_state(alice, bob, restart):
    def renew_and_check(old):
        raw = base64.b64decode(old)
        assert found(alice, [raw]) == found(bob, [raw]) == {raw}
        renew_psk(alice, bob)
        if restart:
            alice.stop()
            same_key(alice.start(), bob)
        for host in alice, bob:
            host.cli("reload")  # which reads the configured PSK again
            check_gone(host, spellings(old))
            assert not holds(state_of(host), old)

    configured = alice.out("genpsk")
    keys = link(alice, bob, psk=configured)
    renew_and_check(configured)
    derived = adopted_psk(bob, alice)
    assert holds(state_of(alice), derived)
    renew_and_check(derived)
    keys.check()


def check_token_gone(peer, joining_link):
    """The joining link's secrets count too, since the pair's PSK derives from them."""
    temporary = peer.temporary
    derived = temporary.invitation_key, temporary.private_key, temporary.psk
    secrets = temporary.secret, *derived, joining_link.tls_secret, joining_link.key
    forms = {form for each in secrets for form in spellings(base64_text(each))}
    check_gone(peer.host, forms)
    assert not any(form in state_of(peer.host) for form in forms)
    assert found(peer.host, [peer.psk]) == {peer.psk}


def test_the_temporary_psk_leaves_the_inviter_which_never_has_the_identity(alice):
    token = prepare(alice).start().out("invite", "model", "--address", alice.address, "--pool", 0)
    with contextlib.closing(ModelJoiner(alice, token)) as joiner:
        temporary, joining_link = joiner.temporary, joiner.dial_to_join().greet()
        assert joiner.announce(joining_link) == STORED
        secrets = temporary.secret, temporary.private_key, temporary.psk
        assert found(alice, secrets) == {temporary.psk}
        assert not holds(state_of(alice), base64_text(temporary.private_key))
        joiner.dial().establish()
        check_token_gone(joiner, joining_link)


def test_the_temporary_identity_and_psk_leave_the_joiner(alice):
    with contextlib.closing(ModelInviter(prepare(alice))) as inviter:
        alice.cli("join", "--pool", 0, input=inviter.token)
        temporary = inviter.temporary
        secrets = temporary.secret, temporary.private_key, temporary.psk
        assert found(alice.start(), secrets) == {temporary.private_key, temporary.psk}
        joining_link = inviter.admit()
        inviter.accept().establish()
        check_token_gone(inviter, joining_link)
