"""The model peer as a joiner and as an inviter, written from protocol.md and not the C++."""

import os
import select

import model_math as math
import tokens
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from hosts import PATIENCE
from model_changes import STORED, ChangingLink, ChangingPeer
from model_math import LEADER
from model_peer import SMALL, machine_lines
from model_tls import raw


def prepare(host):
    """Gives a host the model's settings, for the peers that `invite` and `join` will add."""
    host.configure("[machine]", *machine_lines(SMALL))
    return host


class Temporary:
    """The credentials that derive from a token."""

    def __init__(self, secret, inviter):
        self.secret = secret
        self.invitation_key = math.invitation_key(secret, inviter)
        self.id = math.invitation_id(self.invitation_key).hex()
        self.private_key = math.temporary_identity(self.invitation_key)
        self.identity = Ed25519PrivateKey.from_private_bytes(self.private_key)
        self.public_key = raw(self.identity.public_key())
        self.psk = math.temporary_psk(self.invitation_key)

    @classmethod
    def of(cls, token):
        fields = tokens.decode(token)
        return cls(fields.secret, fields.public_key)


class JoiningLink(ChangingLink):
    def __init__(self, peer, stream, tls_secret):
        super().__init__(peer, stream, tls_secret)
        self.psks = peer.temporary.psk, None

    def greet(self):
        theirs = super().greet().received["hello"]
        assert theirs.changes and not theirs.next_proof
        return self

    def take_announcement(self):
        """The joiner's Announce, checked and not yet answered."""
        announce = self.expect("announce")
        assert announce.public_key
        self._check_announcement(announce)
        return announce

    def take_answer(self):
        """The result, which must be the inviter's next message."""
        answer = self.expect("announce_answer")
        self._serve_other("announce_answer", answer)
        return answer.result


class InvitedPair(ChangingPeer):
    """Either end. `identity` is the real one, and `psk` the pair's once there is one."""

    def _add_to_host(self, _lines, _listen):
        """`treekey invite` or `treekey join` does that."""

    def _open(self, stream):
        tls_secret = stream.handshake()
        joining = self.temporary.public_key in stream.public_keys()
        self.latest_link = (JoiningLink if joining else ChangingLink)(self, stream, tls_secret)
        return self.latest_link


class ModelJoiner(InvitedPair):
    """Holds a token of `host`. `role` is the one that its real identity has."""

    def __init__(self, host, token, role=LEADER):
        super().__init__(host, role)
        self.token, self.pinned = token, tokens.decode(token).public_key
        self.temporary = Temporary.of(token)

    def dial_to_join(self):
        return self.dial(key=self.temporary.identity)

    def psk_from(self, link):
        return math.pair_psk(link.key, self.pinned, raw(self.identity.public_key()))

    def announce(self, link=None):
        """Returns the result. `link` is a greeted joining link, and by default a new one."""
        link = link or self.dial_to_join().greet()
        link.request(link.announcement(self.identity))
        if (result := link.take_answer()) == STORED:
            self.psk = self.psk_from(link)
        return result


class ModelInviter(InvitedPair):
    """Makes a `token` for `host`. Its role is `joining_role` on a joining link, and then `role`."""

    def __init__(self, host, role=LEADER, joining_role=LEADER):
        super().__init__(host, role, listen=True)
        self.own_key = raw(self.identity.public_key())
        while True:
            self.temporary = Temporary(os.urandom(32), self.own_key)
            if (self.own_key < self.temporary.public_key) == (joining_role == LEADER):
                break
        self.pinned = None  # until Announce brings the real key
        # The expiry has long passed, which is not for a joiner to judge.
        fields = self.name.encode(), (self.address.encode(),), self.own_key, 1
        self.token = tokens.encode(tokens.Token(self.temporary.secret, *fields))

    def start_join(self, *options):
        """Returns the host's running `treekey join`."""
        file = self.host.folder.with_suffix(".token")
        file.touch(0o600)
        file.write_text(self.token)
        return self.host.spawn("join", "--token-file", file, "--timeout", PATIENCE, *options)

    def drop_waiting_calls(self):
        while select.select([self.listener], [], [], 0)[0]:
            self.listener.accept()[0].close()

    def accept_to_join(self):
        return self.accept(pinned=[self.temporary.public_key])

    def store(self, link, announce):
        assert self.pinned in (None, announce.public_key)
        self.pinned = announce.public_key
        self.psk = math.pair_psk(link.key, self.own_key, self.pinned)

    def admit(self):
        """Serves one joining link from its start, and returns it."""
        link = self.accept_to_join().greet()
        announce = link.take_announcement()
        self.store(link, announce)
        link.send(announce_answer=link.answer(announce.mac))
        return link
