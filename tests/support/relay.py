"""A TCP path on loopback that can be long or slow, or silently carry nothing."""

import asyncio
import contextlib
import threading

PACKET = 1448


class Relay:
    """Forwards `address` to a local port, `delay` seconds late in each direction.

    With a `rate`, in bits a second each way, all connections share one queue that never drops, as
    behind a modem with a deep buffer. After a pause, `burst` bytes pass at once.
    `enter` runs first in the relay's thread.
    """

    def __init__(
        self,
        port,
        delay=0.0,
        rate=None,
        burst=0,
        host="127.0.0.1",
        listen_port=0,
        enter=lambda: None,
    ):
        self.connections = self.bytes = 0
        self.delay, self.rate, self._burst = delay, rate, burst
        self._port, self._host, self._enter = port, host, enter
        self._queue_ends, self._arrivals = [0.0, 0.0], [0.0, 0.0]
        self._listen_port = listen_port
        self._era = 0  # odd during a partition, which no connection outlives
        self._ready = threading.Event()
        self._thread = threading.Thread(target=asyncio.run, args=[self._serve()])
        self._thread.start()
        self._ready.wait()

    def partition(self):
        self._era += 1

    def heal(self):
        self._era += 1

    def close(self):
        self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join()

    async def _serve(self):
        self._enter()
        self._loop, self._stop = asyncio.get_running_loop(), asyncio.Event()
        server = await asyncio.start_server(self._connect, self._host, self._listen_port)
        self.address = f"{self._host}:{server.sockets[0].getsockname()[1]}"
        self._ready.set()
        await self._stop.wait()
        server.close()

    async def _connect(self, reader, writer):
        self.connections += 1
        era = self._era
        with contextlib.closing(writer), contextlib.suppress(OSError, asyncio.CancelledError):
            if era % 2:
                await self._stop.wait()
                return
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._port)
            with contextlib.closing(far_writer):
                await asyncio.gather(
                    self._carry(reader, far_writer, era, 0), self._carry(far_reader, writer, era, 1)
                )

    async def _carry(self, reader, writer, era, direction):
        def deliver(data):
            if not writer.is_closing():
                writer.write(data)

        with contextlib.suppress(OSError):
            while data := await reader.read(1 << 20):
                if era == self._era:
                    self.bytes += len(data)
                    size = PACKET if self.rate else len(data)
                    for start in range(0, len(data), size):
                        piece = data[start : start + size]
                        self._loop.call_at(self._arrival(direction, len(piece)), deliver, piece)
        if era != self._era:
            await self._stop.wait()
        await asyncio.sleep(self._arrival(direction, 1) - self._loop.time())
        writer.close()

    def _arrival(self, direction, size):
        now = self._loop.time()
        if self.rate:
            start = max(self._queue_ends[direction], now - 8 * self._burst / self.rate)
            self._queue_ends[direction] = start + 8 * size / self.rate
        # Timers that are due at the same instant run in any order.
        earliest = self._arrivals[direction] + 1e-6
        due = max(self._queue_ends[direction], now) + self.delay
        self._arrivals[direction] = max(due, earliest)
        return self._arrivals[direction]
