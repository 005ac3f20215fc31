"""How the master's orders reach one worker: on a line if it can open one, or else as dask calls."""

import asyncio
import threading
from collections import deque
from concurrent.futures import Future
from typing import Any

from distributed.comm import connect

from pyomo_splt.cluster import lane
from pyomo_splt.cluster.line import Line, Sealed

Call = Future[Sealed | None]  # The sealed reply, or None if the order was lost.
OPENING_SECONDS = 5.0


class Route:
    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self._line: Line | None = None
        self._awaited: deque[Call] = deque()  # Replies come on a line in the order of the requests.
        self._lock, self._tried, self._closed = threading.Lock(), False, False

    def open(self) -> Future[None]:
        """Try for a line, once a batch is there. Two threads cannot share a TLS socket."""
        self._tried = True
        return asyncio.run_coroutine_threadsafe(self._open(), self._client.loop.asyncio_loop)

    def call(self, sealed: Sealed, held: Any) -> Call:
        """`held` is the dask future of the batch, which may still be on its way."""
        with self._lock:
            line = self._line if held.done() else None
            if line:
                call = Call()
                self._awaited.append(call)
        if line:
            line.send(sealed)  # Outside the lock, as it may block until the line ends.
            return call
        if not self._tried and held.status == "finished":
            self.open()
        sending = self._call([bytes(part) for part in sealed], held)
        return asyncio.run_coroutine_threadsafe(sending, self._client.loop.asyncio_loop)

    def close(self) -> None:
        self._closed = True
        if line := self._line:
            line.close()

    async def _open(self) -> None:
        if not (self._client.direct_to_workers and self._address.startswith("tcp://")):
            return
        try:
            async with asyncio.timeout(OPENING_SECONDS):
                comm = await connect(self._address, **self._client.connection_args)
                try:
                    await comm.write({"op": lane.CONNECT})
                    if await comm.read() == "OK":
                        self._line = Line(comm)
                        self._line.listen(self._settle, self._ended)
                finally:
                    comm.abort()
        except OSError:
            return
        if self._closed:
            self.close()

    def _settle(self, reply: Sealed | None) -> None:
        call = self._awaited.popleft()
        if call.set_running_or_notify_cancel():
            call.set_result(reply)

    def _ended(self) -> None:
        with self._lock:
            while self._awaited:
                self._settle(None)
            self._line, self._tried = None, False

    async def _call(self, sealed: Sealed, held: Any) -> Sealed | None:
        """Runs in the client's event loop, and goes the way that an actor's call would."""
        while not held.done():
            await asyncio.sleep(0.005)
        try:
            if self._client.direct_to_workers:
                return await getattr(self._client.rpc(self._address), lane.CALL)(sealed=sealed)
            message = {"op": lane.CALL, "sealed": sealed}
            return await self._client.scheduler.proxy(worker=self._address, msg=message)
        except (OSError, RuntimeError, AttributeError):  # The last two, from a client that closed.
            return None
