"""The model peer's changes of credentials, written from protocol.md and not the C++."""

import model_math as math
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from model_math import FOLLOWER, LEADER
from model_peer import Link, ModelPeer, pb
from model_tls import raw

STORED = pb.ChangeAnswer.RESULT_STORED


class ChangingPeer(ModelPeer):
    """Answers the daemon's changes by itself. A test starts the model's own changes.

    To switch identities, assign to `identity`, and announce on the next link.
    """

    changes = True  # what it says in Hello
    next_psk = None
    latest_link = None
    refusal = None  # a result to give to every request

    def _open(self, stream):
        self.latest_link = ChangingLink(self, stream, stream.handshake())
        return self.latest_link


class ChangingLink(Link):
    def __init__(self, peer, stream, tls_secret):
        self.our_key, self.their_key = stream.public_keys()
        role = LEADER if self.our_key < self.their_key else FOLLOWER
        super().__init__(peer, stream, tls_secret, role)
        self.channel = math.channel(tls_secret)
        self.psks = peer.psk, peer.next_psk  # as this link's Hello proves them
        self.sequence = None
        self.announcements_sent = self.announcements_received = 0
        self._renewal_received = self._done_received = False
        self._unanswered = {}  # the MAC of a request, by the kind of its answer

    def hello(self):
        hello = super().hello()
        hello.has_psk = bool(self.psks[0])
        hello.proof, hello.next_proof = (self._proof(psk, self.role) for psk in self.psks)
        hello.changes = self.peer.changes
        hello.holds_next_key = self.peer.next_pinned is not None
        return hello

    def greet(self):
        peer, theirs, ours = self.peer, self.expect("hello"), self.hello()
        assert (theirs.version, theirs.machine, len(theirs.store_id)) == (1, ours.machine, 16)
        assert theirs.has_psk == (theirs.proof != self._proof(b"", self.other_role))
        self.send(hello=ours)
        self.psk = self._choose_psk(theirs)
        self.key = math.link_key(self.tls_secret, self.psk)
        if self.psk == peer.next_psk:
            peer.psk, peer.next_psk = self.psk, None
        return self

    def select(self):
        super().select()
        self.sequence = self.peer.sequence
        return self

    def announcement(self, identity, *, public_key=None, signature=None):
        """The next Announce of this link. With no `identity` it is a withdrawal.

        The keywords replace fields, and the MAC covers the replacements.
        """
        if public_key is None:
            public_key = raw(identity.public_key()) if identity else b""
        if signature is None:
            signature = identity.sign(self.signed_text(public_key)) if identity else b""
        covered = self.announcements_sent, self.our_key, public_key, self.their_key, signature
        mac = math.announce_mac(self.key, self.role, *covered)
        return pb.Announce(public_key=public_key, signature=signature, mac=mac)

    def signed_text(self, next_key):
        return math.signed_text(self.channel, self.our_key, next_key, self.their_key)

    def renewal(self):
        return pb.RenewPsk(mac=self._renew_mac(self.role))

    def answer(self, request_mac, result=STORED):
        mac = math.answer_mac(self.key, self.role, request_mac, result)
        return pb.ChangeAnswer(result=result, mac=mac)

    def request(self, message):
        """Sends an Announce or a RenewPsk, and returns the kind of its answer."""
        kind = "announce" if isinstance(message, pb.Announce) else "renew_psk"
        self.announcements_sent += kind == "announce"
        self._unanswered[f"{kind}_answer"] = message.mac
        self.send(**{kind: message})
        return f"{kind}_answer"

    def announce(self, identity):
        """Returns the daemon's result, as renew() does."""
        return self.wait_for(self.request(self.announcement(identity))).result

    def renew(self):
        return self.wait_for(self.request(self.renewal())).result

    @property
    def next_psk(self):
        return math.next_psk(self.key, self._leader_first(self.our_key, self.their_key))

    @property
    def _retiring(self):
        return self._done_received or self.sequence < self.peer.sequence

    def _leader_first(self, ours, theirs):
        return (ours, theirs) if self.role == LEADER else (theirs, ours)

    def _proof(self, psk, role):
        return b"" if psk is None else math.proof(math.link_key(self.tls_secret, psk), role)

    def _choose_psk(self, theirs):
        """Of the PSKs that both sides have proved, the leader's next, or else its present one."""
        held = {self._proof(psk, self.other_role): psk for psk in self.psks if psk is not None}
        proved = held.get(theirs.proof), held.get(theirs.next_proof)
        leaders, followers = self._leader_first(self.psks, proved)
        common = [psk for psk in reversed(leaders) if psk is not None and psk in followers]
        assert common, "the daemon has proved no PSK that the model holds"
        return common[0]

    def _renew_mac(self, role):
        keys = self._leader_first(self.our_key, self.their_key)
        proofs = self._leader_first(self.hello().next_proof, self.received["hello"].next_proof)
        return math.renew_mac(self.key, role, keys, proofs)

    def _serve_other(self, kind, body):
        if kind in ("announce", "renew_psk"):
            assert self.peer.changes and self.received["hello"].changes, kind
            self._check_announcement(body) if kind == "announce" else self._check_renewal(body)
            if not self._retiring:
                result = self.peer.refusal or self._store_change(kind, body)
                self.send(**{f"{kind}_answer": self.answer(body.mac, result)})
        elif kind in self._unanswered:
            request_mac = self._unanswered.pop(kind)
            assert body.mac == math.answer_mac(self.key, self.other_role, request_mac, body.result)
            if (kind, body.result) == ("renew_psk_answer", STORED) and not self._retiring:
                self.peer.next_psk = self.next_psk
        else:
            self._done_received |= kind == "done"
            super()._serve_other(kind, body)

    def _check_announcement(self, body):
        keys = self.their_key, body.public_key, self.our_key
        covered = self.announcements_received, *keys, body.signature
        assert body.mac == math.announce_mac(self.key, self.other_role, *covered)
        self.announcements_received += 1
        if body.public_key:
            next_key = Ed25519PublicKey.from_public_bytes(body.public_key)
            next_key.verify(body.signature, math.signed_text(self.channel, *keys))
        else:
            assert not body.signature

    def _check_renewal(self, body):
        assert body.mac == self._renew_mac(self.other_role) and not self._renewal_received
        self._renewal_received = True

    def _store_change(self, kind, body):
        if kind == "announce":
            if self.their_key == self.peer.next_pinned:
                self.peer.pinned, self.peer.next_pinned = self.their_key, None
            if body.public_key == self.our_key:
                return pb.ChangeAnswer.RESULT_KEY_IN_USE
            self.peer.next_pinned = body.public_key or None
        elif self.psk:
            self.peer.next_psk = self.next_psk
        else:
            return pb.ChangeAnswer.RESULT_NO_SECRET_PSK
        return STORED
