"""Frames to and from the daemon.

A signal handler of the application can raise any exception on any line here, a TimeoutError or one
of this package's errors included. So no wait relies on an exception, and code that catches an error
first checks where it came from.
"""

import contextlib
import os
import select
import socket
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from google.protobuf.message import DecodeError

from ._errors import Error, FailedError, UnreachableError, is_from_system
from ._messages import Message, Reply, decode_failure

_MAX_FRAME_SIZE = 1 << 20
_MAX_PATH_SIZE = 107
_Result = TypeVar("_Result")


def now() -> float:
    """Keys expire by the time since boot, which counts a suspend."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


class Disconnected(UnreachableError):
    """The daemon is absent or went away, so trying again may help."""


class NoDaemon(Disconnected):
    """Nothing listens on the socket."""


class Connection:
    """Whoever leaves a reply unread, for an exception too, must close it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._socket: socket.socket | None = None
        self._process = 0
        self._last_error: Error | None = None

    def raised(self, error: BaseException) -> bool:
        """Whether the error is this connection's own, rather than the application's."""
        return error is self._last_error

    def send(self, frames: list[Message], deadline: float) -> None:
        """Connects if need be, also when the daemon has restarted or this process has forked."""
        bodies = (frame.SerializeToString() for frame in frames)
        data = b"".join(len(body).to_bytes(4, "big") + body for body in bodies)
        if self._process != os.getpid() or not self._write(data, deadline):
            self._connect()
            # A daemon that turns us away closes at once; receive() then finds its reason.
            self._write(data, deadline)

    def receive(self, deadline: float) -> Message:
        size = int.from_bytes(self._read(4, deadline), "big")
        if size <= _MAX_FRAME_SIZE:
            with contextlib.suppress(DecodeError):
                reply = Reply.FromString(self._read(size, deadline))
                if reply.HasField("failure"):
                    raise self._own(decode_failure(reply.failure))
                return reply
        message = f"the answer from {self._path} is malformed; is that treekeyd's socket?"
        raise self._own(FailedError(message))

    def close(self) -> None:
        if self._socket:
            self._socket.close()
        self._socket = None

    def _connect(self) -> None:
        self.close()
        self._socket, self._process = socket.socket(socket.AF_UNIX), os.getpid()
        self._socket.setblocking(False)
        try:
            with contextlib.ExitStack() as stack:
                name = str(self._path)
                if len(os.fsencode(name)) > _MAX_PATH_SIZE:
                    folder = os.open(self._path.parent, os.O_PATH)
                    stack.callback(os.close, folder)
                    name = f"/proc/self/fd/{folder}/{self._path.name}"
                self._socket.connect(name)
        except OSError as error:
            if not is_from_system(error):
                raise
            raise self._explain_refusal(error) from None

    def _explain_refusal(self, error: OSError) -> Error:
        if isinstance(error, BlockingIOError):  # its backlog is full
            return self._silence()
        if isinstance(error, PermissionError):
            remedy = (
                "root has no special rights here, so run with the socket's group"
                if os.geteuid() == 0
                else "use sudo, or join the socket's group (treekey, for the service) "
                "and log in again"
            )
            return self._own(UnreachableError(f"access to {self._path} is denied; {remedy}"))
        message = (
            f"no daemon answers at {self._path} ({error.strerror}); start treekeyd, "
            "or name its socket"
        )
        return self._own(NoDaemon(message))

    def _write(self, data: bytes, deadline: float) -> bool:
        rest = memoryview(data)
        while rest and self._socket:
            self._wait(self._socket, select.POLLOUT, deadline)
            try:
                rest = rest[self._socket.send(rest, socket.MSG_NOSIGNAL) :]
            except ConnectionError as error:
                if not is_from_system(error):
                    raise
                break
        return not rest

    def _read(self, size: int, deadline: float) -> bytes:
        data = b""
        while len(data) < size:
            if not (more := self._read_some(size - len(data), deadline)):
                message = f"the daemon at {self._path} went away; see its log"
                raise self._own(Disconnected(message))
            data += more
        return data

    def _read_some(self, most: int, deadline: float) -> bytes:
        if not self._socket:
            return b""
        self._wait(self._socket, select.POLLIN, deadline)
        try:
            return self._socket.recv(most)
        except ConnectionError as error:
            if not is_from_system(error):
                raise
            return b""

    def _wait(self, connected: socket.socket, event: int, deadline: float) -> None:
        poller = select.poll()
        poller.register(connected, event)
        # poll() does not count suspend, so it gets the time in short pieces.
        while not poller.poll(min(milliseconds_until(deadline), 1000)):
            if now() >= deadline:
                raise self._silence()

    def _silence(self) -> Error:
        return self._own(Disconnected(f"the daemon at {self._path} does not answer; see its log"))

    def _own(self, error: Error) -> Error:
        self._last_error = error
        return error


class ConnectionPool:
    """Gives each call a connection to itself, and keeps one idle connection for the next call.

    It has no lock, which a signal handler or the child of a fork could wait on for ever. The
    dictionary's pop() and setdefault() are each atomic.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._slot: dict[str, Connection] = {}
        self._times_closed = 0

    def lend(self, work: Callable[[Connection], _Result]) -> _Result:
        times_closed = self._times_closed
        connection = self._slot.pop("idle", None) or Connection(self._path)
        try:
            result = work(connection)
        except BaseException:
            connection.close()
            raise
        if self._slot.setdefault("idle", connection) is not connection:
            connection.close()
        if self._times_closed != times_closed:
            self._close_idle()
        return result

    def close(self) -> None:
        """A connection that is in use closes when its call ends."""
        self._times_closed += 1
        self._close_idle()

    def _close_idle(self) -> None:
        if connection := self._slot.pop("idle", None):
            connection.close()


def milliseconds_until(deadline: float) -> int:
    return max(int((deadline - now()) * 1000) + 1, 0)
