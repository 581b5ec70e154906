"""The calls."""

import os
import uuid
from collections.abc import Callable, Generator, Iterable
from typing import TypeVar

from . import _messages as messages
from ._call import Calls
from ._claim import Claim, Receiver
from ._connection import Connection, ConnectionPool
from ._errors import FailedError, InvalidError, attach_keys
from ._location import find_socket
from ._messages import Message
from ._order import Order
from ._values import Key, Status
from ._watch import follow

_LONGEST_TIMEOUT = 365 * 24 * 3600
_Result = TypeVar("_Result")


class Client:
    """A connection to the local daemon. Calls block, and raise Error.

    Threads may share a Client, and a callback or a signal handler may call it: a call that overlaps
    another opens a connection of its own.

    Without `socket`, the daemon is found as the treekey command finds it. `timeout` bounds the wait
    for each key, in seconds. A call fails at once if the daemon is not running, and outlasts one
    that goes away during it and returns within the timeout. `peer` may be empty if there is one.
    """

    def __init__(self, socket: str | os.PathLike[str] | None = None, timeout: float = 10) -> None:
        if not 0 <= timeout <= _LONGEST_TIMEOUT:
            raise InvalidError(f"the timeout cannot be {timeout}; give seconds, up to a year")
        self._path = find_socket(socket)
        self._timeout = timeout
        self._pool = ConnectionPool(self._path)

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._pool.close()

    def get(self, peer: str = "", *, label: str | bytes = "", bits: int = 256) -> Key:
        """The current key."""
        return self._one_key(peer, get=messages.encode_use(label, bits))

    def get_by_id(
        self, peer: str, id: str | uuid.UUID, *, label: str | bytes = "", bits: int = 256
    ) -> Key:
        """A key that is or was current. Needs no link, and does not wait."""
        use = messages.encode_use(label, bits)
        return self._one_key(peer, get=use | {"id": messages.encode_id(id)})

    def new_keys(
        self, peer: str = "", count: int = 1, *, label: str | bytes = "", bits: int = 256
    ) -> list[Key]:
        """Makes one-time keys. After an exception, its `keys` has those that were made."""
        order = Order(peer, count, label, bits)
        try:
            self._with_calls(order.run)
            return order.keys
        except BaseException as error:
            attach_keys(error, order.keys)
            raise

    def claim(
        self,
        peer: str,
        ids: Iterable[str | uuid.UUID],
        *,
        label: str | bytes = "",
        receive: Receiver | None = None,
    ) -> list[Key]:
        """Takes one-time keys that the peer made: all of them, in this order, or none.

        `receive` gets them before the daemon erases them. If it raises, they can be claimed again.
        It must finish its work before it returns, so it cannot be async or a generator.

        After an interruption, such as KeyboardInterrupt, the keys can be claimed again, unless it
        came too late for that. Then the exception's `keys` has them.
        """
        claim = Claim(peer, ids, label, receive)
        try:
            self._with_calls(claim.run)
            return claim.keys
        except BaseException as error:
            attach_keys(error, claim.keys)
            raise

    def rotate(self, peer: str = "") -> str:
        """Replaces the current key, and returns the new ID."""
        return self._one_key(peer, rotate={}).id

    def status(self, peer: str = "") -> Status:
        """Every peer, or the one named."""
        return messages.decode_status(self._call(messages.encode_request(peer, status={})))

    def watch(
        self,
        peer: str = "",
        *,
        label: str | bytes = "",
        bits: int = 256,
        repeat: float | None = None,
    ) -> Generator[Key | None, None, None]:
        """Yields each current key, and None when one expires with no replacement.

        It has a connection of its own, waits the timeout for a daemon at its start, and outlives
        any later restart. A key expires on time even while the daemon is away. If it raises, stop
        using the last key. With `repeat`, it also yields the state at the start, and again after
        so many seconds with no change.
        """
        if repeat is not None and not repeat > 0:
            raise InvalidError(f"repeat cannot be {repeat}; give seconds, or leave it out")
        request = messages.encode_request(peer, watch=messages.encode_use(label, bits))
        return follow(Connection(self._path), request, self._timeout, repeat)

    def _one_key(self, peer: str, **body: object) -> Key:
        keys = messages.decode_keys(self._call(messages.encode_request(peer, **body))[-1])
        if len(keys) != 1:
            raise FailedError(f"the daemon sent {len(keys)} keys, not one")
        return keys[0]

    def _call(self, request: Message) -> list[Message]:
        return self._with_calls(lambda calls: calls.ask([request]))

    def _with_calls(self, work: Callable[[Calls], _Result]) -> _Result:
        return self._pool.lend(lambda connection: work(Calls(connection, self._timeout)))
