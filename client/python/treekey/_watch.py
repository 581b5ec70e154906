"""Following the current key."""

import contextlib
import math
import time
from collections.abc import Generator

from ._connection import Connection, Disconnected, milliseconds_until, now
from ._errors import DeniedError, FailedError, UnreachableError
from ._messages import Message, decode_keys
from ._values import Key

_RETRY_PAUSE = 0.1
_GRACE = 0.5  # for the daemon to answer; a frozen one can make an expiry this much late
_LONGEST_ASK = 60.0


def follow(
    connection: Connection, request: Message, timeout: float, repeat: float | None
) -> Generator[Key | None, None, None]:
    key: Key | None = None
    expires = math.inf
    give_up_at, answered = now() + timeout, False
    repeat_at = math.inf if repeat is None else now()
    with contextlib.closing(connection):
        while True:
            before = key
            until = min(expires, repeat_at, now() + _LONGEST_ASK) if answered else now()
            request.timeout_ms = milliseconds_until(until)
            try:
                connection.send([request], until + _GRACE)
                reply = connection.receive(max(until, now()) + _GRACE)
            except DeniedError:
                raise
            except (FailedError, UnreachableError) as error:
                if not connection.raised(error):
                    raise
                # A daemon that has answered before may be busy, restarting, or unable to write.
                if not answered and (now() >= give_up_at or not isinstance(error, Disconnected)):
                    raise
                connection.close()
                time.sleep(_RETRY_PAUSE)
            else:
                answered = True
                request.peer = reply.peer  # the only peer may not stay the only one
                if not reply.keys:
                    key = None
                elif reply.keys[0].id != request.watch.known_id:
                    key = decode_keys(reply)[0]
                    expires = now() + (reply.keys[0].current_for_ms + 1) / 1000
                    request.watch.known_id = reply.keys[0].id
            if key is None or now() >= expires:
                key, expires, request.watch.known_id = None, math.inf, b""
            if key is not before or now() >= repeat_at:
                yield key
                repeat_at = math.inf if repeat is None else now() + repeat
