"""One request and its reply, carried across a restart of the daemon."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from ._connection import Connection, Disconnected, NoDaemon, milliseconds_until, now
from ._messages import Message

_GRACE = 2.0  # the daemon keeps the time, since it knows why no key came; this comes on top
_RETRY_PAUSE = 0.025


@dataclass(frozen=True)
class Calls:
    """Makes calls on one connection, one call at a time.

    With `expect_daemon`, a call waits for a daemon that is absent from the start, as every call
    does for a daemon that goes away later.
    """

    connection: Connection
    timeout: float
    expect_daemon: bool = False

    def ask(self, frames: list[Message]) -> list[Message]:
        """The frames of one whole reply."""
        replies: list[Message] = []
        self.run(frames, replies.clear, replies.append)
        return replies

    def run(
        self, frames: list[Message], prepare: Callable[[], None], handle: Callable[[Message], None]
    ) -> None:
        """Runs `prepare` before each attempt, and asks again whenever the daemon goes away."""
        deadline, reached = now() + self.timeout, self.expect_daemon
        while True:
            try:
                prepare()
                frames[-1].timeout_ms = milliseconds_until(deadline)
                self.connection.send(frames, deadline + _GRACE)
                reached = more = True
                while more:
                    reply = self.connection.receive(deadline + _GRACE)
                    handle(reply)
                    more, deadline = reply.more, now() + self.timeout
                return
            except BaseException as error:
                self.connection.close()  # the rest of the reply must not meet the next call
                away = self.connection.raised(error) and isinstance(error, Disconnected)
                absent = isinstance(error, NoDaemon) and not reached
                if absent or not away or now() >= deadline:
                    raise
            time.sleep(_RETRY_PAUSE)
