"""Frames to and from the daemon."""

import contextlib
import os
import socket
import time
from pathlib import Path

from google.protobuf.message import DecodeError

from ._errors import FailedError, UnreachableError
from ._messages import Message, Reply, decode_failure

_MAX_FRAME_SIZE = 1 << 20
_MAX_PATH_SIZE = 107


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
                    raise decode_failure(reply.failure)
                return reply
        raise FailedError(f"the answer from {self._path} is malformed; is that treekeyd's socket?")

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
        except BlockingIOError:  # its backlog is full
            raise self._silence() from None
        except PermissionError:
            raise UnreachableError(
                f"access to {self._path} is denied; use sudo, or join the socket's group "
                "(treekey, for the service) and log in again"
            ) from None
        except OSError as error:
            raise NoDaemon(
                f"no daemon answers at {self._path} ({error.strerror or error}); start treekeyd, "
                "or name its socket"
            ) from None

    def _write(self, data: bytes, deadline: float) -> bool:
        if not self._socket:
            return False
        self._socket.settimeout(max(deadline - now(), 0.001))
        try:
            self._socket.sendall(data, socket.MSG_NOSIGNAL)
        except TimeoutError:
            raise self._silence() from None
        except ConnectionError:
            return False
        return True

    def _read(self, size: int, deadline: float) -> bytes:
        data = b""
        while len(data) < size:
            try:
                more = self._read_some(size - len(data), deadline)
            except ConnectionError:
                more = b""
            if not more:
                raise Disconnected(f"the daemon at {self._path} went away; see its log")
            data += more
        return data

    def _read_some(self, most: int, deadline: float) -> bytes:
        while self._socket:
            # A socket's timeout does not count suspend, so it gets the time in short pieces.
            self._socket.settimeout(min(max(deadline - now(), 0.001), 1))
            with contextlib.suppress(TimeoutError):
                return self._socket.recv(most)
            if now() >= deadline:
                raise self._silence()
        return b""

    def _silence(self) -> Disconnected:
        return Disconnected(f"the daemon at {self._path} does not answer; see its log")


def milliseconds_until(deadline: float) -> int:
    return max(int((deadline - now()) * 1000) + 1, 0)
