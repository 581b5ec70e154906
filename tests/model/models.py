"""The models of the protocol as it is specified, and what an attacker can break."""

import re

from verifpal import Model, part


def tls(n, client="alice", alice_identity="alice"):
    """The handshake of link `n`. `alice_identity` is "alice", or "alice_next" after her switch."""
    server = "bob" if client == "alice" else "alice"
    identity = {"alice": alice_identity, "bob": "bob"}
    return part(
        "tls",
        n=n,
        client=client,
        server=server,
        client_identity=f"{identity[client]}_identity",
        client_public=f"{identity[client]}_public",
        server_identity=f"{identity[server]}_identity",
        server_public=f"{identity[server]}_public",
    )


def link(n, client="alice", alice_identity="alice", next_psk="stale", use=""):
    """TLS and Hello for link `n`.

    The hosts' next PSKs are "stale", or "next" after a renewal. `use` is "next_" if the link uses
    the next PSK.
    """
    return tls(n, client, alice_identity) + part("hello", n=n, next_psk=next_psk, use=use)


def authentic(message, once):
    """A query: in the runs that go on to send `once`, the value in `message` is its sender's."""
    return f"authentication? {message}[precondition[{once}]]"


def secret(value, once):
    """A query: in the runs that go on to send `once`, the attacker never learns the value."""
    return f"confidentiality? {value}[precondition[{once}]]"


def break_x25519(model, *links):
    """The attacker knows both ephemeral keys of those links, while they are open."""
    return model.leak(*(key for n in links for key in model.secrets(rf"\w+_ephemeral{n}")))


def break_ed25519(model):
    """The attacker can sign as every identity of the model."""
    return model.leak(*model.secrets(r"\w+_identity"))


def without_psk(model):
    """An empty PSK is one that the attacker knows."""
    return model.leak("psk")


ALICE_STORES_KEY = "Alice -> Bob: alice_confirm"
BOB_STORES_KEY = "Bob -> Alice: bob_confirm"
ALICE_HAS_ANSWER = "Alice -> Bob: alice_has_answer"

SECRET_KEYS = {
    "leader's key": secret("alice_key", ALICE_STORES_KEY),
    "follower's key": secret("bob_key", BOB_STORES_KEY),
}

GENUINE_CONFIRMATIONS = {
    "leader's confirmation": authentic(ALICE_STORES_KEY, BOB_STORES_KEY),
    "follower's confirmation": authentic(BOB_STORES_KEY, "Alice -> Bob: alice_has_key"),
}


def key_schedule(client="alice"):
    """A link, and a key that is made on it."""
    queries = SECRET_KEYS | GENUINE_CONFIRMATIONS
    return Model(part("hosts") + link(1, client) + part("agreement", n=1, use=""), queries)


def announcement(client="alice"):
    """A link on which Alice announces her next identity."""
    queries = {
        "next key": authentic("Alice -> Bob: alice_next_public", "Bob -> Alice: announce_answer"),
        "result": authentic("Bob -> Alice: announce_result", ALICE_HAS_ANSWER),
    }
    return Model(part("hosts") + link(1, client) + part("announce"), queries)


def switch(client="alice", declared=False):
    """A link under Alice's present identity, and one under her next. Bob holds both keys.

    He erases the old key at her Announce on the second link, or at her Hello if the next key is
    `declared` in his configuration.
    """
    first, second = link(1, client), link(2, client, alice_identity="alice_next")
    if not declared:
        first += part("withdraw", n=1, sender="alice_public")
        second += part("withdraw", n=2, sender="alice_next_public")
    second = re.sub(r"\b(alice|bob)\b", lambda host: f"Later{host[0].title()}", second, flags=re.I)
    erased = "LaterBob -> LaterAlice: bob_erased_old_key"
    evidence = "alice_proof2" if declared else "withdraw_mac2"
    queries = {"switch": authentic(f"LaterAlice -> LaterBob: {evidence}", erased)}
    return Model(part("hosts") + part("switch", first_link=first, second_link=second), queries)


def renewal(client="alice"):
    """A link on which Alice renews the PSK."""
    bob_answers = "Bob -> Alice: renew_answer"
    queries = {
        "leader's next PSK": secret("alice_next_psk", ALICE_HAS_ANSWER),
        "follower's next PSK": secret("bob_next_psk", bob_answers),
        "request": authentic("Alice -> Bob: renew_mac", bob_answers),
        "result": authentic("Bob -> Alice: renew_result", ALICE_HAS_ANSWER),
        "leader's next_proof": authentic("Alice -> Bob: alice_next_proof1", bob_answers),
        "follower's next_proof": authentic("Bob -> Alice: bob_next_proof1", ALICE_HAS_ANSWER),
    }
    return Model(part("hosts") + link(1, client) + part("renew"), queries)


def link_after_renewal(client="alice", old_psk_leaks=False):
    """A renewal, and a key on a second link under the new PSK. The old one can leak in between."""
    leak = "\nphase[1]\n\nprincipal Alice[\n\tleaks psk\n]\n\n" if old_psk_leaks else ""
    second = link(2, client, next_psk="next", use="next_") + part("agreement", n=2, use="next_")
    return Model(renewal(client).text + leak + second, SECRET_KEYS)
