"""Keeps the PPK (RFC 8784) of a strongSwan connection equal to treekey's current key."""

import argparse
import contextlib
import signal
import socket
import sys
import time
from collections.abc import Generator
from typing import Any

import treekey
import vici

GRACE = 30  # seconds for which the tunnel may stay on a key that has been replaced
ENDINGS = {signal.Signals[f"SIG{name}"] for name in "HUP INT QUIT TERM USR1 USR2 ALRM".split()}

Sa = dict[str, Any]  # an IKE SA, as strongSwan lists it


class Tunnel:
    """A connection whose child and `ppk_id` have its name."""

    def __init__(self, name: str, initiator: bool) -> None:
        self.name, self.initiator = name, initiator
        self.key_id = ""
        self.stale: dict[bytes, float] = {}  # when to end each IKE SA that has an earlier key
        self.rekeys: Generator[Any, None, None] | None = None

    def follow(self, charon: vici.Session, key: treekey.Key) -> None:
        changed = key.id != self.key_id
        if changed or self.name.encode() not in charon.get_shared()["keys"]:
            shared = {"id": self.name, "type": "ppk", "data": key.secret, "owners": [self.name]}
            charon.load_shared(shared)
        self.inherit_deadlines()
        listed = [each[self.name] for each in charon.list_sas({"ike": self.name})]
        sas = {sa["uniqueid"]: sa for sa in listed}
        now = time.monotonic()
        # The deadline of an SA that has gone stays a while, for a rekey that is yet to be reported.
        self.stale = {n: end for n, end in self.stale.items() if n in sas or now < end + GRACE}
        for number, sa in sas.items():
            # A responder that is still connecting has yet to choose its key.
            if changed and (self.initiator or sa["state"] != b"CONNECTING"):
                self.stale.setdefault(number, now + GRACE)
            if number in self.stale and self.stale[number] < now:
                terminate(charon, {"ike-id": number})
        self.key_id = key.id
        # After a change, the responder has until the next call to load the key too.
        if self.initiator and not changed:
            self.bring_up(charon, sas)

    def inherit_deadlines(self) -> None:
        """A rekey gives an IKE SA a new number, but does not use the PPK."""
        if self.rekeys is None:
            self.rekeys = vici.Session().listen(["ike-rekey"], timeout=0.01)
        for kind, event in self.rekeys:
            if kind is None:
                return
            rekey = event.get(self.name)
            if rekey and rekey["old"]["uniqueid"] in self.stale:
                self.stale[rekey["new"]["uniqueid"]] = self.stale[rekey["old"]["uniqueid"]]

    def bring_up(self, charon: vici.Session, sas: dict[bytes, Sa]) -> None:
        """Takes the next step towards a child SA under the current key."""
        stale = sas.keys() & self.stale.keys()
        if not stale:
            if all(is_idle(sa) and self.name not in children(sa) for sa in sas.values()):
                charon.request("initiate", {"ike": self.name, "child": self.name, "timeout": -1})
        elif stale == sas.keys():
            newest = max(stale, key=int)
            if is_idle(sas[newest]) and not children(sas[newest]):
                # It carries nothing, and without a child strongSwan cannot authenticate it anew.
                terminate(charon, {"ike-id": newest})
            else:
                charon.rekey({"ike-id": newest, "reauth": "yes"})

    def close(self, charon: vici.Session) -> None:
        self.forget()
        charon.unload_shared({"id": self.name})
        if list(charon.list_sas({"ike": self.name})):
            terminate(charon, {"ike": self.name})

    def forget(self) -> None:
        """Starts afresh, since a strongSwan that has restarted numbers its SAs from 1 again."""
        if self.rekeys is not None:
            with contextlib.suppress(OSError):
                self.rekeys.close()
        self.key_id, self.stale, self.rekeys = "", {}, None


def is_idle(sa: Sa) -> bool:
    """Whether the IKE SA is up, and is not in the middle of making a child."""
    tasks = sa.get("tasks-active", []) + sa.get("tasks-queued", [])
    return sa["state"] == b"ESTABLISHED" and b"CHILD_CREATE" not in tasks


def children(sa: Sa) -> set[str]:
    """The names of its child SAs, without those that strongSwan lists for a while as they end."""
    ending = b"REKEYED", b"DELETING", b"DELETED"
    return {
        each["name"].decode() for each in sa["child-sas"].values() if each["state"] not in ending
    }


def terminate(charon: vici.Session, which: dict[str, object]) -> None:
    charon.request("terminate", which | {"force": "yes", "timeout": -1})


def apply(tunnel: Tunnel, key: treekey.Key | None) -> None:
    """strongSwan may be restarting, so a failure waits for the next call."""
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.connect("/var/run/charon.vici")
            if key:
                tunnel.follow(vici.Session(connection), key)
            else:
                tunnel.close(vici.Session(connection))
    except (OSError, vici.exception.CommandException) as error:
        if isinstance(error, OSError):
            tunnel.forget()
        print(f"strongSwan: {error}; check that it runs and has the connection", file=sys.stderr)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", help="the other host's name in treekey")
    parser.add_argument("connection", help="the connection's name in swanctl.conf")
    parser.add_argument("--initiator", action="store_true", help="give this on one host only")
    options = parser.parse_args()
    # These wait for the loop to see them, so that none can interrupt the closing of the tunnel.
    signal.pthread_sigmask(signal.SIG_BLOCK, ENDINGS)

    tunnel = Tunnel(options.connection, options.initiator)
    try:
        apply(tunnel, None)
        for key in treekey.Client().watch(options.peer, label="ipsec", repeat=1):
            if signal.sigpending() & ENDINGS:
                break
            apply(tunnel, key)
    except treekey.Error as error:
        print(error, file=sys.stderr)
        sys.exit(error.exit_code)
    finally:
        apply(tunnel, None)


if __name__ == "__main__":
    main()
