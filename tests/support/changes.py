"""The steps of a change of credentials, and the check that it loses no key."""

import base64
import contextlib
import hashlib
import shutil
import subprocess

import treekey
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from hosts import PATIENCE, eventually, need_root, same_key
from namespaces import namespace, unshare

WIPED = "a change of configuration wiped it"
RESTORED = "restored from a backup"

# Ranges for the first byte of a public key. The host with the lower key leads.
LOW, MIDDLE, HIGH, ANY = range(85), range(85, 170), range(170, 256), range(256)


def client(host):
    return treekey.Client(host.socket, timeout=PATIENCE)


class HandedOut:
    """The keys that two linked hosts have handed out, which the other host must still serve."""

    def __init__(self, a, b):
        self._ways = (a, b), (b, a)
        self._current = {a: [], b: []}  # by the host that must serve them
        self._one_time = {a: [], b: []}
        self.add()

    def add(self):
        """Each host hands out its current key and some one-time keys."""
        for giver, taker in self._ways:
            with client(giver) as calls:
                self._one_time[taker] += calls.new_keys(taker.name, 2)
                self._current[taker].append(calls.get(taker.name))

    def forget(self, rebooted):
        self._current[rebooted].clear()
        self._one_time[rebooted].clear()

    def check(self):
        """Needs no link. Claims the one-time keys, so each is checked once."""
        assert any(self._current.values())
        for giver, taker in self._ways:
            with client(taker) as calls:
                for key in self._current[taker]:
                    assert calls.get_by_id(giver.name, key.id).secret == key.secret
                if made := self._one_time[taker]:
                    claimed = calls.claim(giver.name, [key.id for key in made])
                    assert [key.secret for key in claimed] == [key.secret for key in made]
                    made.clear()

    def check_on_a_new_link(self):
        """Shows also that the credentials which the hosts hold now can make a link."""
        new_link(*self._ways[0])
        self.add()
        self.check()

    def check_wiped(self, host):
        (peer,) = (giver for giver, taker in self._ways if taker is host)
        by_id = ("get", peer.name, "--id", self._current[host][-1].id)
        for command in by_id, ("claim", peer.name, self._one_time[host][-1].id):
            assert WIPED in host.cli(*command, status=5).stderr


def link(a, b, *lines, psk=None, **options):
    """As `pair`, but returns the keys that the hosts have handed out. `options` go to a.start."""
    a.add_peer(b, *lines, psk=psk)
    b.add_peer(a, *lines, psk=psk, dial=False)
    b.start()
    wait_until_linked(a.start(**options), b)
    return HandedOut(a, b)


def wait_until_linked(a, b):
    """As `same_key`, but it starts no process."""
    with client(a) as ours, client(b) as theirs:

        def linked():
            (here,), (there,) = ours.status(b.name).peers, theirs.status(a.name).peers
            return here.state == there.state == "up" and here.key_id == there.key_id is not None

        eventually(linked, f"a key between {a.name} and {b.name}")


def new_link(a, b):
    wait_until_linked(a, b)
    with client(a) as calls:
        calls.rotate(b.name)
    wait_until_linked(a, b)


def write_identity(file, first_byte=ANY):
    """Returns the public key."""
    while True:
        key = Ed25519PrivateKey.generate()
        public = key.public_key().public_bytes(
            serialization.Encoding.Raw, serialization.PublicFormat.Raw
        )
        if public[0] in first_byte:
            break
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    file.touch(0o600)
    file.write_bytes(key.private_bytes(*form, serialization.NoEncryption()))
    return base64.b64encode(public).decode()


def wait_until_known(host):
    with client(host) as calls:
        eventually(
            lambda: not any(peer.lacks_next_identity for peer in calls.status().peers),
            f"{host.name}'s peers to store its next key",
        )


def announce(host):
    """Returns the next public key, once every peer has stored it."""
    next_key = host.out("identity", "next")
    wait_until_known(host)
    return next_key


def switch(host, *flags):
    host.public_key = host.out("identity", "switch", *flags)


def change_identity(host, peer):
    announce(host)
    switch(host)
    new_link(host, peer)
    peer.wait_for(host.name, public_key=host.public_key, next_public_key=None)


def renew_psk(host, peer):
    """Returns the new PSK's ID."""
    before = host.status(peer.name)["psk_id"]
    host.cli("peer", "renew-psk", peer.name, "--timeout", PATIENCE)
    after = host.status(peer.name)["psk_id"]
    assert after not in (before, None)
    peer.wait_for(host.name, psk_id=after, next_psk_id=None)
    return after


def adopted_psk(host, peer):
    """The PSK in use, which `host` writes into its configuration."""
    host.cli("peer", "set", peer.name, "--adopt")
    return (host.folder / f"peers.d/{peer.name}.psk").read_text().strip()


def psk_id(psk):
    fields = b"treekey/1 psk id", base64.b64decode(psk)
    joined = b"".join(len(field).to_bytes(4, "big") + field for field in fields)
    return hashlib.sha256(joined).hexdigest()[:16]


def spellings(secret):
    """A secret that is given in base64, in each form that a file or a memory could have."""
    raw = base64.b64decode(secret)
    return {raw, secret.encode(), raw.hex().encode()}


def holds(content, secret):
    return any(spelling in content for spelling in spellings(secret))


def state_of(host):
    """The content of every file in the state folder."""
    return b"".join(file.read_bytes() for file in sorted(host.state_dir.iterdir()))


def back_up(host):
    backup = host.folder.with_suffix(".backup")
    return shutil.copytree(host.folder, backup, ignore=shutil.ignore_patterns("run"))


def restore(host, backup):
    host.stop()
    shutil.rmtree(host.folder)
    shutil.copytree(backup, host.folder)
    host.start()


def wait_for_error(host, peer, words):
    def matching():
        error = host.status(peer.name)["last_error"] or ""
        return error if words in error else None

    return eventually(matching, f'"{words}" on {host.name}')


def pair_anew(dialler, listener, psk):
    for one, other in (dialler, listener), (listener, dialler):
        one.cli("peer", "remove", other.name)
        one.public_key = one.out("pubkey")
    listener.add_peer(dialler, psk=psk, dial=False)
    dialler.add_peer(listener, psk=psk)
    return same_key(dialler, listener)


def read_only(host):
    """A prefix for Host.start, under which the daemon can write to its runtime folder alone."""
    runtime = host.socket.parent
    runtime.mkdir(exist_ok=True)
    mounts = (
        f"mount --bind {host.folder} {host.folder}; mount --bind {runtime} {runtime}; "
        f"mount -o remount,bind,ro {host.folder}"
    )
    return unshare("--mount", then=mounts)


class StateDisk:
    """A small file system on a host's state folder. Only commands under `prefix` see it."""

    CAUSES = {"full": "no space left", "read-only": "read-only"}

    def __init__(self, host, prefix):
        self.prefix, self._folder = prefix, host.state_dir
        self._shell(f"mount -t tmpfs -o size=64k,mode=700 tmpfs {self._folder}")

    @contextlib.contextmanager
    def being(self, fault):
        filler = self._folder / "filler"
        cause, remedy = {
            "full": (f"! cat /dev/zero > {filler}", f"rm {filler}"),
            "read-only": (f"mount -o remount,{mode} {self._folder}" for mode in ("ro", "rw")),
        }[fault]
        self._shell(cause)
        yield
        self._shell(remedy)

    def files(self):
        """{name: content}"""
        names = self._shell(f"ls -A {self._folder}").split()
        return {name: self._shell(f"cat {self._folder}/{name}") for name in set(names) - {"filler"}}

    def _shell(self, code):
        command = [*self.prefix, "sh", "-ec", code]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout


@contextlib.contextmanager
def state_disk(host):
    need_root()
    with namespace("--mount") as prefix:
        yield StateDisk(host, prefix)
