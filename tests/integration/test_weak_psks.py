"""A PSK that is no secret: the commands refuse it, and a stored one does not count."""

import base64

import pytest
from hosts import eventually, pair, run, same_key

WEAKNESSES = ["all zeros", "one byte repeated", "the public key of bob", "the public key of this"]


@pytest.fixture(params=WEAKNESSES)
def weak(request, alice, bob):
    """The PSK, and what alice says of it."""
    repeated = (base64.b64encode(byte * 32).decode() for byte in (b"\0", b"A"))
    psks = dict(zip(WEAKNESSES, [*repeated, bob.public_key, alice.public_key], strict=True))
    return psks[request.param], request.param


def overwrite_psks(alice, bob, psk):
    """As a release would have written them."""
    for host, other in (alice, bob), (bob, alice):
        (host.folder / f"peers.d/{other.name}.psk").write_text(psk + "\n")


def test_the_commands_refuse_it(alice, bob, host, weak):
    psk, weakness = weak

    def refused(*command):
        before = {file: file.read_bytes() for file in alice.folder.glob("peers.d/[!.]*")}
        message = alice.cli("peer", *command, "--psk-file", "-", input=psk, status=2).stderr
        assert weakness in message and "treekey genpsk" in message and psk not in message
        assert before == {file: file.read_bytes() for file in alice.folder.glob("peers.d/[!.]*")}

    refused("add", "bob", bob.public_key)
    alice.add_peer(bob)
    refused("set", "bob")
    refused("add", "carol", host("carol").public_key)


def test_in_a_file_it_draws_a_warning_and_does_not_count(alice, bob, weak):
    psk, weakness = weak
    pair(alice, bob, psk=run("treekey", "genpsk").stdout)
    assert alice.status()["post_quantum"] and not alice.status()["weak_psk"]
    overwrite_psks(alice, bob, psk)
    alice.cli("reload")
    bob.stop()
    assert same_key(alice, bob.start())
    check = run("treekeyd", "--check", "-c", alice.config).stderr
    for text in check, alice.log:
        assert f"bob.toml:4: the PSK of bob is {weakness}" in text
    assert "does not count as post-quantum" in bob.log and "is valid" in check
    assert "PSK is no secret" in alice.out("status")
    for status in alice.status(), bob.status():
        assert status["weak_psk"] and status["post_quantum"] == (status["group"] != "X25519")


def test_it_does_not_satisfy_require_post_quantum(alice, bob):
    pair(alice, bob, psk=run("treekey", "genpsk").stdout)
    has_ml_kem = alice.status()["group"] != "X25519"
    overwrite_psks(alice, bob, bob.public_key)
    bob.cli("reload")
    alice.cli("peer", "set", "bob", "--require-post-quantum")
    if has_ml_kem:
        assert same_key(alice, bob)
    else:
        eventually(lambda: "a PSK that is no secret" in (alice.status()["last_error"] or ""))
        assert alice.status()["key_id"] is None
