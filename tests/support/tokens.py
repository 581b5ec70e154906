"""The token of an invitation, written from docs/reference/protocol.md and not the C++."""

import dataclasses
import hashlib

from messages import compile_proto

PREFIX = "treekey1-"
SECRET_SIZE, CHECKSUM_SIZE = 32, 8

Invitation = compile_proto("token").Invitation


@dataclasses.dataclass(frozen=True)
class Token:
    """Nothing is checked, so a test can make a token that `treekey invite` never would."""

    secret: bytes
    name: bytes
    addresses: tuple[bytes, ...]  # each HOST:PORT
    public_key: bytes  # the inviter's
    expires: int  # in seconds since 1970


def _digest(data, size):
    return hashlib.sha256(data).digest()[:size]


def frame(secret, body):
    """The text of a token around any bytes, with a correct length and correct checksums."""
    length = len(body).to_bytes(2, "big")
    data = length + _digest(length, 1) + secret + body
    return PREFIX + (data + _digest(data, CHECKSUM_SIZE)).hex()


def encode(token):
    fields = dataclasses.asdict(token)
    return frame(fields.pop("secret"), Invitation(**fields).SerializeToString())


def decode(text):
    """Takes only the exact form that `treekey invite` prints."""
    data = bytes.fromhex(text.removeprefix(PREFIX))
    secret, body = data[3 : 3 + SECRET_SIZE], data[3 + SECRET_SIZE : -CHECKSUM_SIZE]
    assert frame(secret, body) == text
    fields = Invitation.FromString(body)
    return Token(secret, fields.name, tuple(fields.addresses), fields.public_key, fields.expires)


def altered(text, **fields):
    """The same token with other values in these fields."""
    return encode(dataclasses.replace(decode(text), **fields))
