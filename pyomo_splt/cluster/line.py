"""A dask connection taken out of its event loop, so that threads can read and write it directly.

A message through dask's loops costs a millisecond or more at each end, and copies its arrays several
times. On a line the arrays go from their own memory to the socket. No further port is opened.
"""

import pickle
import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

Sealed = list[Any]  # A pickle, and then the buffers that it refers to.
_APART = 1 << 16  # Bytes. A smaller array is cheaper to copy than to send by itself.


def seal(content: Any) -> Sealed:
    buffers: Sealed = []

    def in_band(buffer: pickle.PickleBuffer) -> bool:
        raw = buffer.raw()
        if len(raw) >= _APART:
            buffers.append(raw)
        return len(raw) < _APART

    return [pickle.dumps(content, protocol=5, buffer_callback=in_band), *buffers]


def unseal(sealed: Sealed) -> Any:
    """dask hands over read-only or unaligned views, for which numba would compile all over again."""
    head, *buffers = sealed
    own = [part if isinstance(part, np.ndarray) else bytearray(part) for part in buffers]
    return pickle.loads(head, buffers=own)


def size(sealed: Sealed) -> int:
    return sum(map(len, sealed))


class Line:
    """Takes over a plain TCP comm on which neither side has anything left to read."""

    def __init__(self, comm: Any) -> None:
        self._socket: socket.socket = comm.stream.socket.dup()
        comm.abort()
        self._socket.setblocking(True)
        self._sending = threading.Lock()

    def listen(self, deliver: Callable[[Sealed], None], ended: Callable[[], None]) -> None:
        """Call deliver(message) for each in turn and then ended(), on a thread of their own."""

        def read() -> None:
            try:
                with suppress(OSError):
                    while True:
                        count = self._read(8).view("<i8")[0]
                        deliver([self._read(n) for n in self._read(8 * count).view("<i8")])
            finally:
                self.close()
                with self._sending:  # Or a sender could write to whatever next takes its number.
                    self._socket.close()
                ended()

        threading.Thread(target=read, name="splt line", daemon=True).start()

    def send(self, message: Sealed) -> None:
        """Any failure ends the line, as the other side could not tell where messages begin."""
        lengths = np.array([len(message), *map(len, message)], "<i8").tobytes()
        try:
            with self._sending:
                for part in (lengths + message[0], *message[1:]):
                    self._socket.sendall(part)
        except BaseException as error:
            self.close()
            if not isinstance(error, OSError):
                raise

    def close(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def _read(self, count: int) -> Any:
        found, done = np.empty(count, np.uint8), 0
        while done < count:
            more = self._socket.recv_into(found[done:].data, 0, socket.MSG_WAITALL)
            if not more:
                raise ConnectionError
            done += more
        return found
