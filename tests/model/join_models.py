"""The models of a join, from the token to the first key of the first real link."""

import re

from models import GENUINE_CONFIRMATIONS, SECRET_KEYS, authentic, secret, tls
from verifpal import Model, part

INVITER_STORES_PSK = "Inviter -> Joiner: announce_answer"
JOINER_STORES_PSK = "Joiner -> Inviter: joiner_has_answer"

JOINING_LINK_QUERIES = {
    "real key": authentic("Joiner -> Inviter: joiner_next_public", INVITER_STORES_PSK),
    "result": authentic("Inviter -> Joiner: announce_result", JOINER_STORES_PSK),
    "inviter's PSK": secret("inviter_pair_psk", INVITER_STORES_PSK),
    "joiner's PSK": secret("joiner_pair_psk", JOINER_STORES_PSK),
}

TOKEN_LEAKS = "\nphase[1]\n\nprincipal Joiner[\n\tleaks token_secret\n]\n\n"

# Deep enough for every search of a joining link to finish.
DEPTH = 24


def cast(text, alice="joiner", bob="inviter"):
    """Gives the parts of Alice and Bob in `text` to the hosts of a join."""
    for old, new in ("alice", alice), ("bob", bob):
        text = text.replace(old, new).replace(old.title(), new.title())
    return text


def read_only(text):
    """The attacker reads the messages in `text`, and cannot change them."""

    def guard(message):
        return message[1] + re.sub(r"\w+", r"[\g<0>]", message[2])

    return re.sub(r"^(\w+ -> \w+: )(.*)", guard, text, flags=re.MULTILINE)


def handshake(n):
    """TLS on the joining link, which is 1, or on the real link, which is 2. The joiner dials."""
    return cast(tls(n, alice_identity="alice" if n == 1 else "alice_next"))


def break_tls(model):
    """The attacker breaks X25519 and Ed25519 on both links of a join."""
    for n in 1, 2:
        model = model.edit(handshake(n), part("broken_tls", n=n))
    return model


def joining_link(recorded=False, token_leaks=False):
    """The link on which the joiner announces its real key, and both derive the pair's PSK.

    The attacker only reads a link that is `recorded`. The token can leak after the link.
    """
    token = part("token", deep_term="HASH(" * DEPTH + "nil" + ")" * DEPTH)
    link = handshake(1) + cast(part("plain_hello", n=1, psk="temporary") + part("announce"))
    text = token + (read_only(link) if recorded else link) + part("pair_psk")
    return Model(text + (TOKEN_LEAKS if token_leaks else ""), JOINING_LINK_QUERIES)


def bound_invitation():
    """A joining link to an inviter that accepts only the real joiner's key."""
    new_key = "generates joiner_next_identity\n\tjoiner_next_public = PUBKEY(joiner_next_identity)"
    model = joining_link().edit(new_key, "").edit(": joiner_next_public, ", ": ")
    return model.edit(handshake(1), part("bound") + handshake(1)).asking("inviter's PSK")


def join(recorded=False, token_leaks=False, leader="joiner"):
    """A joining link, and a key on the first real link, which `leader` leads."""
    follower = "inviter" if leader == "joiner" else "joiner"
    key = part("plain_hello", n=2, psk="pair") + part("agreement", n=2, use="")
    queries = {
        name.replace("leader", leader).replace("follower", follower): cast(query, leader, follower)
        for name, query in (SECRET_KEYS | GENUINE_CONFIRMATIONS).items()
    }
    first = joining_link(recorded, token_leaks)
    return Model(first.text + handshake(2) + cast(key, leader, follower), queries)
