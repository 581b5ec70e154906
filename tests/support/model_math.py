"""The machine, equalization and key schedule, written from protocol.md and not the C++."""

import ctypes
import hashlib
import math
import operator
import random
import struct
import uuid
from collections import Counter
from typing import NamedTuple

from cryptography.hazmat.primitives import hashes, hmac
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand

LEADER, FOLLOWER = b"\x01", b"\x02"
CURRENT_KIND, POOL_KIND = b"\x01", b"\x02"
RULES = {"hebbian": 1, "anti-hebbian": 2, "random-walk": 3}


class Settings(NamedTuple):
    k: int = 3
    l: int = 8  # noqa: E741
    m: int = 3
    n: int = 60
    rule: str = "hebbian"

    @property
    def size(self):
        return self.k * self.n

    @property
    def digits(self):
        return max(d for d in range(1, 9) if (2 * self.m) ** d <= 256)


class Machine:
    def __init__(self, settings, role):
        self.settings = settings
        self.zero_output = 1 if role == LEADER else -1
        values = range(-settings.l, settings.l + 1)
        self.units = [random.choices(values, k=settings.n) for _ in range(settings.k)]

    @property
    def weights(self):
        return [weight for unit in self.units for weight in unit]

    def outputs(self, inputs):
        """One output for each step of a batch, which learn() then applies."""
        k, n = self.settings.k, self.settings.n
        rows = [inputs[start : start + n] for start in range(0, len(inputs), n)]
        self._steps = []
        for start in range(0, len(rows), k):
            step = rows[start : start + k]
            sums = [sum(map(operator.mul, *each)) for each in zip(self.units, step, strict=True)]
            hidden = [1 if s > 0 else -1 if s < 0 else self.zero_output for s in sums]
            self._steps.append((step, hidden, math.prod(hidden)))
        return [output for _, _, output in self._steps]

    def learn(self, their_outputs):
        bound = self.settings.l
        for (step, hidden, output), theirs in zip(self._steps, their_outputs, strict=True):
            d = {"hebbian": output, "anti-hebbian": -output, "random-walk": 1}[self.settings.rule]
            for unit, row in enumerate(step):
                if hidden[unit] == output == theirs:
                    moved = (w + d * x for w, x in zip(self.units[unit], row, strict=True))
                    self.units[unit] = [
                        bound if w > bound else -bound if w < -bound else w for w in moved
                    ]


def draw_inputs(settings, steps):
    values = [x for x in range(-settings.m, settings.m + 1) if x]
    return random.choices(values, k=steps * settings.size)


def seeded_batches(settings, seed, steps):
    """Yields the packed inputs of batch 0, 1, 2 and so on."""
    stream = Cipher(algorithms.AES(seed), modes.CTR(bytes(16))).encryptor()
    size = math.ceil(steps * settings.size / settings.digits)
    limit = (2 * settings.m) ** settings.digits
    modulus = 1 << (limit - 1).bit_length()
    packed = b""
    while True:
        while len(packed) < size:
            packed += bytes(b % modulus for b in stream.update(bytes(size)) if b % modulus < limit)
        yield packed[:size]
        packed = packed[size:]


def pack_inputs(settings, inputs):
    m = settings.m
    size = math.ceil(len(inputs) / settings.digits)
    packed = bytearray(size)
    for i, x in enumerate(inputs):
        packed[i % size] += (x + m if x < 0 else x + m - 1) * (2 * m) ** (i // size)
    return bytes(packed)


def unpack_inputs(settings, packed, steps):
    m, digits = settings.m, settings.digits
    assert len(packed) == math.ceil(steps * settings.size / digits)
    assert max(packed) < (2 * m) ** digits
    places = [(2 * m) ** digit for digit in range(digits)]
    codes = [byte // place % (2 * m) for place in places for byte in packed]
    return [code - m if code < m else code - m + 1 for code in codes[: steps * settings.size]]


def pack_outputs(outputs):
    number = sum(1 << step for step, output in enumerate(outputs) if output < 0)
    return number.to_bytes((len(outputs) + 7) // 8, "little")


def unpack_outputs(packed, steps):
    number = int.from_bytes(packed, "little")
    assert len(packed) == (steps + 7) // 8 and number >> steps == 0
    return [-1 if number >> step & 1 else 1 for step in range(steps)]


def equalized_secret(weights, bound):
    def lg(value):
        return math.floor(2**24 * math.log2(value))

    base, total = 2 * bound + 1, len(weights)
    entropy = total * lg(total) - sum(count * lg(count) for count in Counter(weights).values())
    counts, kept = [0] * base, []
    for i, weight in enumerate(weights, 1):
        digit = weight + bound
        if counts[digit] == max(counts):
            digit = counts.index(min(counts))
        counts[digit] += 1
        if len(kept) * lg(base) * total < i * entropy:
            kept.append(digit)
    block = max(b for b in range(257) if base**b <= 2**256)
    secret = b""
    for start in range(0, len(kept) - block + 1, block):
        number = sum(digit * base**j for j, digit in enumerate(kept[start : start + block]))
        secret += hashlib.sha256(number.to_bytes(32, "little")).digest()
    return secret


def _fields(*values):
    encoded = (value.to_bytes(8, "big") if isinstance(value, int) else value for value in values)
    return b"".join(len(value).to_bytes(4, "big") + value for value in encoded)


def _extract(salt, material):
    mac = hmac.HMAC(salt, hashes.SHA256())
    mac.update(material)
    return mac.finalize()


def _expand(key, size, *info):
    return HKDFExpand(hashes.SHA256(), size, _fields(*info)).derive(key)


_mac = ctypes.CDLL("libcrypto.so.3").EVP_Q_mac
_mac.restype = ctypes.c_void_p
_mac.argtypes = [ctypes.c_char_p] * 5 + [ctypes.c_char_p, ctypes.c_size_t] * 3 + [ctypes.c_void_p]


def _siphash(key, data):
    """OpenSSL's defaults are SipHash-2-4 and 128 bits."""
    out = ctypes.create_string_buffer(16)
    assert _mac(None, b"SIPHASH", None, None, None, key, 16, data, len(data), out, 16, None)
    return out.raw


def link_key(tls_secret, psk):
    return _extract(b"treekey/1 link", _fields(tls_secret, psk))


def proof(link_key, role):
    return _expand(link_key, 32, b"treekey/1 proof", role)


def tag_key(link_key):
    return _expand(link_key, 16, b"treekey/1 tag")


def tag(link_key, agreement, batches, weights):
    packed = struct.pack(f"{len(weights)}b", *weights)
    return _siphash(tag_key(link_key), _fields(FOLLOWER, agreement, batches) + packed)


def root(link_key, secret, settings, agreement, kind):
    shape, rule = settings[:4], bytes([RULES[settings.rule]])
    return _extract(b"treekey/1 root", _fields(link_key, secret, *shape, rule, agreement, kind))


def confirmation(root, role):
    return _expand(root, 32, b"treekey/1 confirm", role)


def key_id(root):
    return uuid.UUID(bytes=_expand(root, 16, b"treekey/1 id"), version=4)


def key(root, label=b"", bits=256):
    return _expand(root, bits // 8, b"treekey/1 key", label, bits)


def channel(tls_secret):
    return _extract(b"treekey/1 channel", _fields(tls_secret))


def signed_text(channel, sender, next_key, recipient):
    """What the next identity signs. Here and below, a key is a public key's 32 bytes."""
    return _fields(b"treekey/1 next identity", channel, sender, next_key, recipient)


def announce_mac(link_key, role, count, sender, next_key, recipient, signature):
    covered = role, count, sender, next_key, recipient, signature
    return _expand(link_key, 32, b"treekey/1 announce", *covered)


def renew_mac(link_key, role, keys, next_proofs):
    """Both pairs have the leader's value first."""
    return _expand(link_key, 32, b"treekey/1 renew", role, *keys, *next_proofs)


def answer_mac(link_key, role, request_mac, result):
    return _expand(link_key, 32, b"treekey/1 answer", role, request_mac, result)


def next_psk(link_key, keys):
    return _expand(link_key, 32, b"treekey/1 next psk", *keys)


def psk_id(psk):
    return hashlib.sha256(_fields(b"treekey/1 psk id", psk)).digest()


def invitation_key(secret, inviter):
    return _extract(b"treekey/1 invitation", _fields(secret, inviter))


def invitation_id(invitation_key):
    return _expand(invitation_key, 8, b"treekey/1 invitation id")


def temporary_identity(invitation_key):
    return _expand(invitation_key, 32, b"treekey/1 invitation identity")


def temporary_psk(invitation_key):
    return _expand(invitation_key, 32, b"treekey/1 invitation psk")


def pair_psk(link_key, inviter, joiner):
    return _expand(link_key, 32, b"treekey/1 pair psk", inviter, joiner)


def old_key_proof(old_key, sender, receiver):
    key_hash = hashlib.sha256(_fields(b"treekey/1 wireguard key", old_key)).digest()
    return _expand(key_hash, 32, b"treekey/1 wireguard old key", sender, receiver)
