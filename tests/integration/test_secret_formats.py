"""PSKs and identities as other tools write them."""

import base64
import textwrap

import pytest
from hosts import pair, run, same_key

PSK = bytes(range(200, 232))
BASE64 = base64.b64encode(PSK).decode()
SAME_PSK = {
    "hex": PSK.hex(),
    "capitals": PSK.hex().upper(),
    "0x": "0x" + PSK.hex(),
    "colons": PSK.hex(":"),
    "xxd -p": textwrap.fill(PSK.hex(), 60),
    "od": textwrap.fill(PSK.hex(" "), 48),
    "wrapped base64": textwrap.fill(BASE64, 20),
}
ED25519 = bytes.fromhex("300506032b6570")
ATTRIBUTES = bytes.fromhex("a012301006092a864886f70d0109143103") + b"\x0c\x01a"  # a friendlyName


def add_psk(host, peer, text, **options):
    return host.cli("peer", "add", "bob", peer.public_key, "--psk-file", "-", input=text, **options)


@pytest.mark.parametrize("form", SAME_PSK)
def test_each_form_gives_the_same_psk(alice, bob, form):
    add_psk(alice, bob, SAME_PSK[form] + "\n")
    assert (alice.folder / "peers.d/bob.psk").read_text() == BASE64 + "\n"


def test_base64_that_has_only_hex_digits_is_still_base64(alice, bob):
    text = "0123456789abcdefABCDEF0123456789abcdefABCDE"
    add_psk(alice, bob, text)
    assert (alice.folder / "peers.d/bob.psk").read_text() == text + "=\n"


def test_a_psk_file_in_hex_links_with_the_same_in_base64(alice, bob):
    key = pair(alice, bob, psk=BASE64)
    (alice.folder / "peers.d/bob.psk").write_text(PSK.hex() + "\n")
    alice.cli("reload")
    assert alice.get("--id", key["id"]) == key
    alice.cli("rotate")
    assert same_key(alice, bob) != key


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (base64.encodebytes(PSK * 2).decode(), "holds 64 bytes, not 32"),
        (base64.b64encode(PSK + PSK[:16]).decode(), "holds 48 bytes, not 32"),
        ((PSK * 2).hex(), "holds 128 hex digits, not 64"),
        (PSK.hex()[1:], "holds 63 hex digits, not 64"),
        (f"{BASE64}\n{BASE64}\n", "has 2 lines"),
        (f"psk = {BASE64}", "is not base64 or hex"),
    ],
)
def test_a_wrong_psk_is_described_truly_and_not_echoed(alice, bob, text, cause):
    message = add_psk(alice, bob, text, status=2).stderr
    assert cause in message and text[8:24] not in message


def as_version_2(host, last_fields):
    """Rewrites the identity as RFC 5958 has it, with these fields behind the private key."""
    file = host.folder / "identity.key"
    private_key = base64.b64decode(file.read_text().splitlines()[1])[-32:]
    fields = b"\x02\x01\x01" + ED25519 + b"\x04\x22\x04\x20" + private_key + last_fields
    body = base64.encodebytes(bytes([0x30, len(fields)]) + fields).decode()
    file.write_text(f"-----BEGIN PRIVATE KEY-----\n{body}-----END PRIVATE KEY-----\n")


@pytest.mark.parametrize(
    "before_public_key",
    [b"\x81\x21\x00", ATTRIBUTES + b"\x81\x21\x00", b"\xa1\x23\x03\x21\x00"],
    ids=["plain", "with attributes", "with an explicit tag"],
)
def test_an_identity_in_pkcs8_version_2_is_read(alice, bob, before_public_key):
    as_version_2(alice, before_public_key + base64.b64decode(alice.public_key))
    assert alice.out("pubkey") == alice.public_key
    pair(alice, bob)


def test_a_version_2_identity_that_is_cut_short_is_refused(alice):
    as_version_2(alice, b"\x81\x21\x00" + base64.b64decode(alice.public_key)[:20])
    assert "restore it" in run("treekeyd", "--check", "-c", alice.config, status=2).stderr


def test_a_version_2_identity_with_another_hosts_public_key_is_refused(alice, bob):
    as_version_2(alice, b"\x81\x21\x00" + base64.b64decode(bob.public_key))
    message = run("treekeyd", "--check", "-c", alice.config, status=2).stderr
    assert "its public key does not belong to its private key" in message
