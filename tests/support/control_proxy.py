"""A proxy for the control socket, which lets a test act at an exact point of a call."""

import contextlib
import socket
import threading
from collections.abc import Callable
from typing import Any

from hosts import Host
from messages import control

Hook = Callable[[str, Any], object]


class ControlProxy:
    """Clients connect to `socket`, and are served by the host's daemon. Use it as a context.

    Each hook gets the kind of the request, such as "claim", and a frame that it may change. It runs
    before the frame is passed on, and the proxy reads no more of that connection meanwhile. If
    `on_request` returns DROP, the daemon never gets the frame.
    """

    DROP = object()

    def __init__(
        self, host: Host, on_request: Hook | None = None, on_reply: Hook | None = None
    ) -> None:
        self.socket = host.folder / "proxy.sock"
        self._host, self._on_request, self._on_reply = host, on_request, on_reply
        self._listener = socket.create_server(str(self.socket), family=socket.AF_UNIX)
        self._acceptor = threading.Thread(target=self._accept)

    def __enter__(self) -> "ControlProxy":
        self._acceptor.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)
        self._acceptor.join()
        self._listener.close()
        self.socket.unlink()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                client = self._listener.accept()[0]
                threading.Thread(target=self._serve, args=[client], daemon=True).start()

    def _serve(self, client: socket.socket) -> None:
        with (
            client,
            socket.socket(socket.AF_UNIX) as daemon,
            contextlib.suppress(OSError, EOFError),
        ):
            daemon.connect(str(self._host.socket))
            while True:
                request = control.Request.FromString(_read_frame(client))
                kind = request.WhichOneof("body")
                if self._on_request and self._on_request(kind, request) is self.DROP:
                    continue
                _write_frame(daemon, request)
                more = not request.more
                while more:
                    reply = control.Reply.FromString(_read_frame(daemon))
                    if self._on_reply:
                        self._on_reply(kind, reply)
                    _write_frame(client, reply)
                    more = reply.more


def _read_frame(source: socket.socket) -> bytes:
    return _read(source, int.from_bytes(_read(source, 4), "big"))


def _read(source: socket.socket, size: int) -> bytes:
    data = b""
    while len(data) < size:
        if not (more := source.recv(size - len(data))):
            raise EOFError
        data += more
    return data


def _write_frame(sink: socket.socket, message: Any) -> None:
    body = message.SerializeToString()
    sink.sendall(len(body).to_bytes(4, "big") + body)
