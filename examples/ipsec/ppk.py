"""Keeps the PPK (RFC 8784) of a strongSwan connection equal to treekey's current key."""

import argparse
import signal
import socket
import sys
import time

import treekey
import vici

GRACE = 30  # seconds for which the tunnel may stay on a key that has been replaced
ENDINGS = {signal.Signals[f"SIG{name}"] for name in "HUP INT QUIT TERM USR1 USR2 ALRM".split()}


class Tunnel:
    """A connection whose child and `ppk_id` have its name."""

    def __init__(self, name: str, initiator: bool) -> None:
        self.name, self.initiator = name, initiator
        self.key_id = ""
        self.stale: dict[bytes, float] = {}  # when to end each IKE SA that has an earlier key

    def follow(self, charon: vici.Session, key: treekey.Key) -> None:
        changed = key.id != self.key_id
        if changed or self.name.encode() not in charon.get_shared()["keys"]:
            shared = {"id": self.name, "type": "ppk", "data": key.secret, "owners": [self.name]}
            charon.load_shared(shared)
        states = {
            sa[self.name]["uniqueid"]: sa[self.name]["state"]
            for sa in charon.list_sas({"ike": self.name})
        }
        self.stale = {sa: end for sa, end in self.stale.items() if sa in states}
        for sa, state in states.items():
            # A responder that is still connecting has yet to choose its key.
            if changed and (self.initiator or state != b"CONNECTING"):
                self.stale.setdefault(sa, time.monotonic() + GRACE)
            if sa in self.stale and self.stale[sa] < time.monotonic():
                terminate(charon, {"ike-id": sa})
        self.key_id = key.id
        # After a change, the responder has until the next call to load the key too.
        if self.initiator and not changed:
            if not states:
                charon.request("initiate", {"ike": self.name, "child": self.name, "timeout": -1})
            elif states.keys() <= self.stale.keys():
                charon.rekey({"ike-id": max(states, key=int), "reauth": "yes"})

    def close(self, charon: vici.Session) -> None:
        self.key_id = ""
        charon.unload_shared({"id": self.name})
        if list(charon.list_sas({"ike": self.name})):
            terminate(charon, {"ike": self.name})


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
