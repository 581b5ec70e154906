"""Making one-time keys."""

import dataclasses

from . import _messages as messages
from ._call import Calls
from ._connection import now
from ._errors import KeyTimeoutError
from ._messages import Message
from ._values import Key

# A pause of this process can spoil a whole request. If that happens several times in a row, the
# keys are too short-lived, and asking again would only fill the peer's store.
_MAX_REQUESTS_WITHOUT_A_KEY = 3


class Order:
    """Keys that expire before this process reads them do not count, and are replaced."""

    def __init__(self, peer: str, count: int, label: str | bytes, bits: int) -> None:
        messages.check_count(count)
        self.keys: list[Key] = []
        self._request = messages.encode_request(peer, new_keys=messages.encode_use(label, bits))
        self._count = count
        self._asked_at = now()

    def run(self, calls: Calls) -> None:
        requests_without_a_key = 0
        while (before := len(self.keys)) < self._count:
            if requests_without_a_key == _MAX_REQUESTS_WITHOUT_A_KEY:
                raise KeyTimeoutError(
                    "the keys expire before they can be delivered; raise keep on both hosts"
                )
            calls.run([self._request], self._prepare, self._take)
            calls = dataclasses.replace(calls, expect_daemon=True)
            requests_without_a_key = 0 if len(self.keys) > before else requests_without_a_key + 1

    def _prepare(self) -> None:
        # The daemon counts a key's lifetime from when it received the request. Counting from before
        # the request is sent can only make the key seem to expire sooner.
        self._request.new_keys.count = self._count - len(self.keys)
        self._asked_at = now()

    def _take(self, reply: Message) -> None:
        self._request.peer = reply.peer  # the only peer may not stay the only one
        elapsed_ms = (now() - self._asked_at) * 1000
        for key, sent in zip(messages.decode_keys(reply), reply.keys, strict=True):
            # Daemons up to 0.2 give no lifetime.
            if sent.claimable_for_ms == 0 or elapsed_ms < sent.claimable_for_ms:
                self.keys.append(key)
