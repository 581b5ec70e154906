"""The calls."""

import contextlib
import os
import secrets
import time
import uuid
from collections.abc import Callable, Generator, Iterable

from . import _messages as messages
from ._connection import Connection, Disconnected, NoDaemon, milliseconds_until, now
from ._errors import Error, FailedError, InvalidError
from ._location import find_socket
from ._messages import Message
from ._values import Key, Status
from ._watch import follow

_GRACE = 2.0  # the daemon keeps the time, since it knows why no key came; this comes on top
_RETRY_PAUSE = 0.025
_IDS_PER_FRAME = 32768
_LONGEST_TIMEOUT = 365 * 24 * 3600


class Client:
    """A connection to the local daemon. Calls block, and raise Error. Use one for each thread.

    Without `socket`, the daemon is found as the treekey command finds it. `timeout` bounds the wait
    for each key, in seconds. A call fails at once if the daemon is not running, and outlasts one
    that goes away during it and returns within the timeout. `peer` may be empty if there is one.
    """

    def __init__(self, socket: str | os.PathLike[str] | None = None, timeout: float = 10) -> None:
        if not 0 <= timeout <= _LONGEST_TIMEOUT:
            raise InvalidError(f"the timeout cannot be {timeout}; give seconds, up to a year")
        self._path = find_socket(socket)
        self._timeout = timeout
        self._connection = Connection(self._path)

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._connection.close()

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
        """Makes one-time keys. After an error, its `keys` has those that were made."""
        messages.check_count(count)
        request = messages.encode_request(peer, new_keys=messages.encode_use(label, bits))
        keys: list[Key] = []

        def ask_for_the_rest() -> None:
            request.new_keys.count = count - len(keys)

        try:
            self._run(
                [request], ask_for_the_rest, lambda reply: keys.extend(messages.decode_keys(reply))
            )
        except Error as error:
            error.keys = keys
            raise
        return keys

    def claim(
        self,
        peer: str,
        ids: Iterable[str | uuid.UUID],
        *,
        label: str | bytes = "",
        receive: Callable[[list[Key]], object] | None = None,
    ) -> list[Key]:
        """Takes one-time keys that the peer made: all of them, in this order, or none.

        `receive` gets them before the daemon erases them. If it raises, they can be claimed again.
        """
        if isinstance(ids, str | bytes | uuid.UUID):
            raise InvalidError("claim takes a list of IDs; put a single one in brackets")
        wanted = [messages.encode_id(each) for each in ids]
        messages.check_count(len(wanted))
        terms = {"label": messages.encode_label(label), "token": secrets.token_bytes(16)}

        def frames(kind: str) -> list[Message]:
            return [
                messages.encode_request(
                    peer,
                    more=start + _IDS_PER_FRAME < len(wanted),
                    **{kind: terms | {"ids": wanted[start : start + _IDS_PER_FRAME]}},
                )
                for start in range(0, len(wanted), _IDS_PER_FRAME)
            ]

        def settle(kind: str) -> None:
            # If this fails, the keys stay reserved for a token that nobody has, until they expire.
            with contextlib.suppress(Error):
                self._call(frames(kind))

        try:
            replies = self._call(frames("claim"))
        except BaseException as error:
            if not isinstance(error, Error):  # an interruption, such as a signal's handler raises
                settle("release")
            raise
        try:
            keys = [key for reply in replies for key in messages.decode_keys(reply)]
            if len(keys) != len(wanted):
                raise FailedError(f"the daemon sent {len(keys)} keys for {len(wanted)} IDs")
            if receive:
                receive(keys)
        except BaseException:
            settle("release")
            raise
        settle("acknowledge")
        return keys

    def rotate(self, peer: str = "") -> str:
        """Replaces the current key, and returns the new ID."""
        return self._one_key(peer, rotate={}).id

    def status(self, peer: str = "") -> Status:
        """Every peer, or the one named."""
        return messages.decode_status(self._call([messages.encode_request(peer, status={})]))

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
        keys = messages.decode_keys(self._call([messages.encode_request(peer, **body)])[-1])
        if len(keys) != 1:
            raise FailedError(f"the daemon sent {len(keys)} keys, not one")
        return keys[0]

    def _call(self, frames: list[Message]) -> list[Message]:
        """The frames of one whole reply."""
        replies: list[Message] = []
        self._run(frames, replies.clear, replies.append)
        return replies

    def _run(
        self, frames: list[Message], prepare: Callable[[], None], handle: Callable[[Message], None]
    ) -> None:
        """Asks again, after `prepare`, whenever the daemon goes away."""
        deadline, reached = now() + self._timeout, False
        while True:
            try:
                prepare()
                frames[-1].timeout_ms = milliseconds_until(deadline)
                self._connection.send(frames, deadline + _GRACE)
                reached = more = True
                while more:
                    reply = self._connection.receive(deadline + _GRACE)
                    handle(reply)
                    more, deadline = reply.more, now() + self._timeout
                return
            except BaseException as error:
                self._connection.close()  # the rest of the reply must not meet the next call
                absent = isinstance(error, NoDaemon) and not reached
                if absent or not isinstance(error, Disconnected) or now() >= deadline:
                    raise
            time.sleep(_RETRY_PAUSE)
