"""A second implementation of a peer, written from docs/reference/protocol.md and not the C++.

A test drives it step by step, and can alter what it sends.
"""

import base64
import contextlib
import os
import socket
import threading
import time

import model_math as math
import model_tls
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from hosts import PATIENCE
from messages import peer as pb
from model_math import FOLLOWER, LEADER, Settings

SMALL = Settings(l=3, m=2, n=100)  # agrees in few steps, which Python is slow at


def base64_text(data):
    return base64.b64encode(data).decode()


def public_text(identity):
    return base64_text(model_tls.raw(identity.public_key()))


def machine_lines(settings):
    """The content of the daemon's `machine` table."""
    values = settings._asdict() | {"batch": 128, "inputs": "seed"}
    return [f"{name} = {value!r}" for name, value in values.items()]


class Closed(Exception):
    """The daemon sent Close."""

    def __init__(self, close):
        super().__init__(close.reason, close.detail)
        self.reason, self.detail = close.reason, close.detail


class ModelPeer:
    """Adds itself to the peers of `host`, which dials it only if `listen` is set.

    With `seeds` it says that it understands them, and every agreement has one.
    """

    name = "model"

    def __init__(
        self, host, role, *lines, psk=b"", listen=False, settings=SMALL, batch=16, seeds=False
    ):
        self.seeds = seeds
        self.host, self.role, self.psk, self.settings, self.batch = host, role, psk, settings, batch
        self.pinned = base64.b64decode(host.public_key)
        self.next_pinned = None
        self.identity = self.new_identity(role)
        self.public_key = public_text(self.identity)
        self.store_id = os.urandom(16)
        self.sequence = 0
        self.pools = {LEADER: {}, FOLLOWER: {}}  # by owner, then ID: root
        self.assigned = {}  # ID: key, of those that the daemon handed out
        self._cleanup = contextlib.ExitStack()
        if listen:
            self.listener = self._cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
            self.listener.settimeout(PATIENCE)
            self.address = f"127.0.0.1:{self.listener.getsockname()[1]}"
        self._add_to_host(lines, listen)

    def new_identity(self, role):
        """A private key that gives this peer that role."""
        while True:
            identity = Ed25519PrivateKey.generate()
            if (model_tls.raw(identity.public_key()) < self.pinned) == (role == LEADER):
                return identity

    def dial(self, **tls):
        return self._link(socket.create_connection(("127.0.0.1", self.host.port)), True, tls)

    def accept(self, **tls):
        return self._link(self.listener.accept()[0], False, tls)

    def close(self):
        self._cleanup.close()

    def _add_to_host(self, lines, listen):
        table = f"machine = {{ {', '.join(machine_lines(self.settings))} }}"
        self.host.add_peer(self, *lines, table, dial=listen, psk=base64_text(self.psk))

    def _link(self, connection, dialled, tls):
        self._cleanup.enter_context(connection)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        credentials = {"key": self.identity, "pinned": (self.pinned, self.next_pinned)}
        stream = model_tls.Stream(connection, model_tls.context(**credentials | tls), dialled)
        return self._cleanup.enter_context(contextlib.closing(self._open(stream)))

    def _open(self, stream):
        return Link(self, stream, stream.handshake(), self.role)


class Link:
    def __init__(self, peer, stream, tls_secret, role):
        self.peer, self.stream, self.tls_secret, self.role = peer, stream, tls_secret, role
        self.other_role = FOLLOWER if self.role == LEADER else LEADER
        self.key = math.link_key(self.tls_secret, peer.psk)
        self.encode = lambda message: [message.SerializeToString()]  # gives the frames to send
        self.received = {}  # the latest message of each kind
        self.roots = {}  # by agreement, confirmed or not
        self.current = None  # the confirmed root of the current key
        self.running = {}
        self.last_agreement = 0
        self._closed = threading.Event()
        self._pulse = threading.Thread(target=self._keep_alive, daemon=True)

    def send(self, **body):
        for frame in self.encode(pb.PeerMessage(**body)):
            self.stream.write_frame(frame)

    def receive(self):
        """The next message's kind and body."""
        deadline = time.monotonic() + PATIENCE
        while True:
            assert time.monotonic() < deadline, "the daemon sends nothing but KeepAlive"
            message = pb.PeerMessage.FromString(self.stream.read_frame())
            if kind := message.WhichOneof("body"):
                self.received[kind] = body = getattr(message, kind)
                if kind == "close":
                    raise Closed(body)
                if kind != "keep_alive":
                    return kind, body

    def expect(self, wanted):
        kind, body = self.receive()
        assert kind == wanted, (kind, body)
        return body

    def hello(self):
        peer = self.peer
        return pb.Hello(
            version=1,
            machine=peer.settings._asdict() | {"rule": math.RULES[peer.settings.rule]},
            rotate_ms=3_600_000,
            keep_ms=3_600_000,
            store_id=peer.store_id,
            has_psk=bool(peer.psk),
            proof=math.proof(self.key, self.role),
            sequence=peer.sequence,
            seeds=peer.seeds,
        )

    def greet(self):
        theirs, ours = self.expect("hello"), self.hello()
        assert (theirs.version, theirs.has_psk, theirs.machine) == (1, ours.has_psk, ours.machine)
        assert theirs.proof == math.proof(self.key, self.other_role)
        assert len(theirs.store_id) == 16
        self.send(hello=ours)
        return self

    def select(self):
        if self.role == LEADER:
            self.peer.sequence = max(self.peer.sequence, self.received["hello"].sequence) + 1
            self.send(select={"sequence": self.peer.sequence})
        else:
            sequence = self.expect("select").sequence
            assert sequence > self.peer.sequence
            self.peer.sequence = sequence
        self._pulse.start()
        return self

    def agree(self):
        """Takes a selected link as far as its current key."""
        if self.role == LEADER:
            self.start(pb.PURPOSE_CURRENT)
        self.serve(lambda: self.current)
        return self

    def establish(self):
        return self.greet().select().agree()

    def start(self, purpose):
        self.last_agreement += 1
        self.running[self.last_agreement] = self._lead(self.last_agreement, purpose)
        self._advance(self.last_agreement, None)

    def serve(self, until):
        """Answers the daemon until the condition holds."""
        deadline = time.monotonic() + PATIENCE
        while not until():
            assert time.monotonic() < deadline, "gave up serving the daemon"
            kind, body = self.receive()
            if kind == "inputs" and body.round == 0:
                assert self.role == FOLLOWER and body.agreement > self.last_agreement
                self.last_agreement = body.agreement
                self.running[body.agreement] = self._follow(body)
                self._advance(body.agreement, None)
            elif kind in ("inputs", "outputs", "confirm"):
                self._advance(body.agreement, body)
            elif kind == "abort":
                assert body.reason == pb.Abort.REASON_EMPTY_SECRET
                del self.running[body.agreement]
            elif kind == "demand":
                assert self.role == LEADER
                for _ in range(body.count):
                    self.start(pb.PURPOSE_FOLLOWER_POOL)
            elif kind == "assign":
                self.send(assigned={"results": [self._store(each, body) for each in body.ids]})
            else:
                self._serve_other(kind, body)

    def wait_for(self, kind):
        self.serve(lambda: kind in self.received)
        return self.received.pop(kind)

    def close(self):
        self._closed.set()
        if self._pulse.is_alive():
            self._pulse.join()
        self.stream.socket.close()

    def _serve_other(self, kind, _body):
        assert kind in ("assigned", "redial", "done", "notes"), kind

    def _keep_alive(self):
        while not self._closed.wait(1):
            self.stream.write_frame(pb.PeerMessage(keep_alive={}).SerializeToString())

    def _store(self, key_id, assign):
        root = self.peer.pools[self.other_role].pop(key_id, None)
        if not root:
            return pb.Assigned.RESULT_UNKNOWN
        self.peer.assigned[str(math.key_id(root))] = math.key(root, assign.label, assign.bits)
        return pb.Assigned.RESULT_STORED

    def _advance(self, agreement, body):
        try:
            self.send(**self.running[agreement].send(body))
        except StopIteration:
            del self.running[agreement]

    # An agreement is a generator that yields what to send and is given the answer.

    def _lead(self, number, purpose):
        settings, steps = self.peer.settings, self.peer.batch
        machine = math.Machine(settings, LEADER)
        inputs = {"round": 0, "purpose": purpose, "batch": steps}
        if self.peer.seeds:
            assert self.received["hello"].seeds
            inputs["seed"] = os.urandom(16)
            seeded = math.seeded_batches(settings, inputs["seed"], steps)
        while True:
            if self.peer.seeds:
                first, second = (
                    math.unpack_inputs(settings, next(seeded), steps) for _ in range(2)
                )
            else:
                first, second = (math.draw_inputs(settings, steps) for _ in range(2))
                inputs["first_inputs"] = math.pack_inputs(settings, first)
                inputs["second_inputs"] = math.pack_inputs(settings, second)
            inputs["agreement"] = number
            inputs["first_outputs"] = math.pack_outputs(machine.outputs(first))
            answer = yield {"inputs": inputs}
            assert answer.round == inputs["round"]
            machine.learn(math.unpack_outputs(answer.first_outputs, steps))
            if answer.tag == math.tag(self.key, number, 2 * answer.round + 1, machine.weights):
                break
            previous = math.pack_outputs(machine.outputs(second))
            machine.learn(math.unpack_outputs(answer.second_outputs, steps))
            inputs = {"round": answer.round + 1, "previous_outputs": previous}
        root = self._derive(number, purpose, machine.weights)
        if not root:
            self.send(abort={"agreement": number, "reason": pb.Abort.REASON_EMPTY_SECRET})
            return self.start(purpose)
        self._accept(root, purpose, (yield self._confirm(number, root)))

    def _follow(self, message):
        settings, number = self.peer.settings, message.agreement
        purpose, steps = message.purpose, message.batch
        machine = math.Machine(settings, FOLLOWER)
        rounds = 0
        assert len(message.seed) == (16 if self.peer.seeds else 0)
        seeded = math.seeded_batches(settings, message.seed, steps)

        def take(written):
            assert bool(written) != self.peer.seeds
            return math.unpack_inputs(settings, written or next(seeded), steps)

        while isinstance(message, pb.Inputs):
            assert message.round == rounds
            if rounds:
                machine.learn(math.unpack_outputs(message.previous_outputs, steps))
            first = machine.outputs(take(message.first_inputs))
            machine.learn(math.unpack_outputs(message.first_outputs, steps))
            second = machine.outputs(take(message.second_inputs))
            outputs = {
                "agreement": number,
                "round": rounds,
                "first_outputs": math.pack_outputs(first),
                "second_outputs": math.pack_outputs(second),
                "tag": math.tag(self.key, number, 2 * rounds + 1, machine.weights),
            }
            message = yield {"outputs": outputs}
            rounds += 1
        root = self._derive(number, purpose, machine.weights)
        self._accept(root, purpose, message)
        self.send(**self._confirm(number, root))

    def _derive(self, number, purpose, weights):
        settings = self.peer.settings
        kind = math.CURRENT_KIND if purpose == pb.PURPOSE_CURRENT else math.POOL_KIND
        if secret := math.equalized_secret(weights, settings.l):
            self.roots[number] = math.root(self.key, secret, settings, number, kind)
        return self.roots.get(number)

    def _confirm(self, number, root):
        confirmation = math.confirmation(root, self.role)
        return {"confirm": {"agreement": number, "confirmation": confirmation}}

    def _accept(self, root, purpose, confirm):
        assert confirm.confirmation == math.confirmation(root, self.other_role)
        if purpose == pb.PURPOSE_CURRENT:
            self.current = root
        else:
            owner = LEADER if purpose == pb.PURPOSE_LEADER_POOL else FOLLOWER
            self.peer.pools[owner][math.key_id(root).bytes] = root
