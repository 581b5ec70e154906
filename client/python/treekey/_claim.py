"""Claiming one-time keys, so that each is delivered once and none is lost."""

import dataclasses
import inspect
import secrets
import uuid
from collections.abc import Callable, Iterable

from . import _messages as messages
from ._call import Calls
from ._connection import Disconnected
from ._errors import DeniedError, Error, FailedError, InvalidError
from ._messages import Message
from ._values import Key

Receiver = Callable[[list[Key]], object]

_IDS_PER_FRAME = 32768
_LAZY_RECEIVER = (
    "receive cannot be async or a generator, since its body would never run; pass a plain "
    "function, or use the keys that claim returns. Nothing was claimed"
)


class Claim:
    """A key whose settlement fails stays reserved for a token that nobody has, until it expires."""

    def __init__(
        self,
        peer: str,
        ids: Iterable[str | uuid.UUID],
        label: str | bytes,
        receive: Receiver | None,
    ) -> None:
        if isinstance(ids, str | bytes | uuid.UUID):
            raise InvalidError("claim takes a list of IDs; put a single one in brackets")
        if _is_lazy_function(receive):
            raise InvalidError(_LAZY_RECEIVER)
        self.keys: list[Key] = []
        """Empty unless the keys are the caller's for good."""
        self._ids = [messages.encode_id(each) for each in ids]
        messages.check_count(len(self._ids))
        self._terms = {"label": messages.encode_label(label), "token": secrets.token_bytes(16)}
        self._peer = messages.encode_request(peer).peer
        self._receive = receive

    def run(self, calls: Calls) -> None:
        try:
            keys = self._fetch(calls)
            if self._receive:
                _refuse_lazy_result(self._receive(keys))
            self.keys = keys
            _attempt(calls, self._frames("acknowledge", self._ids))
        except BaseException as error:
            try:
                self._give_back(calls, error)
            except BaseException:  # a second interruption gets one more attempt, and a third none
                self._give_back(calls, error)
                raise
            raise

    def _fetch(self, calls: Calls) -> list[Key]:
        replies = calls.ask(self._frames("claim", self._ids))
        self._peer = replies[-1].peer  # a reload may add a second peer before the settlement
        keys = [key for reply in replies for key in messages.decode_keys(reply)]
        if len(keys) != len(self._ids):
            raise FailedError(f"the daemon sent {len(keys)} keys for {len(self._ids)} IDs")
        return keys

    def _give_back(self, calls: Calls, cause: BaseException) -> None:
        """Releases the keys, unless `receive` has had them or the daemon may have erased them.

        A fetch that failed needs a release too. The last frame may have been on its way, an attempt
        before a restart of the daemon may have reserved the keys, and daemons up to 0.2 keep them
        reserved after a failure part-way.
        """
        calls = dataclasses.replace(calls, expect_daemon=True)
        if calls.connection.raised(cause):
            if isinstance(cause, DeniedError):
                return  # the daemon has released the keys, and would deny this request too
            if isinstance(cause, Disconnected):  # the daemon has used up the timeout already
                calls = dataclasses.replace(calls, timeout=0)
        calls.connection.close()  # a daemon drops an acknowledgement that it has not yet read
        if self.keys:
            # The same token gets a key again only if the acknowledgement has not taken effect. One
            # key is asked for, since a claim that fails would release the others.
            if self._receive or not _attempt(calls, self._frames("claim", self._ids[:1])):
                return
            self.keys = []
        _attempt(calls, self._frames("release", self._ids))

    def _frames(self, kind: str, ids: list[bytes]) -> list[Message]:
        return [
            messages.encode_request(
                self._peer,
                more=start + _IDS_PER_FRAME < len(ids),
                **{kind: self._terms | {"ids": ids[start : start + _IDS_PER_FRAME]}},
            )
            for start in range(0, len(ids), _IDS_PER_FRAME)
        ]


def _attempt(calls: Calls, frames: list[Message]) -> bool:
    """Whether the daemon granted the request. Only the application's exceptions pass."""
    try:
        calls.ask(frames)
    except Error as error:
        if not calls.connection.raised(error):
            raise
        return False
    return True


def _is_lazy_function(receive: Receiver | None) -> bool:
    return (
        inspect.iscoroutinefunction(receive)
        or inspect.isgeneratorfunction(receive)
        or inspect.isasyncgenfunction(receive)
    )


def _refuse_lazy_result(result: object) -> None:
    # A task or a future is scheduled already and will get the keys, so a release would let them be
    # delivered twice.
    if hasattr(result, "add_done_callback"):
        return
    if inspect.iscoroutine(result):
        result.close()  # otherwise Python warns that nobody awaited it
    if inspect.isawaitable(result) or inspect.isgenerator(result) or inspect.isasyncgen(result):
        raise InvalidError(_LAZY_RECEIVER)
