"""A TCP path on loopback that can delay what it carries, or silently carry nothing."""

import asyncio
import contextlib
import threading


class Relay:
    """Forwards `address` to a local port, `delay` seconds late in each direction."""

    def __init__(self, port, delay=0.0):
        self.connections = self.bytes = 0
        self._port, self._delay = port, delay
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
        self._loop, self._stop = asyncio.get_running_loop(), asyncio.Event()
        server = await asyncio.start_server(self._connect, "127.0.0.1", 0)
        self.address = f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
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
                    self._carry(reader, far_writer, era), self._carry(far_reader, writer, era)
                )

    async def _carry(self, reader, writer, era):
        with contextlib.suppress(OSError):
            while data := await reader.read(1 << 20):
                if era == self._era:
                    self.bytes += len(data)
                    self._loop.call_later(self._delay, writer.write, data)
        if era != self._era:
            await self._stop.wait()
        await asyncio.sleep(self._delay)
        writer.close()
