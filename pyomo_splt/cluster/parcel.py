"""Sending an object of many arrays to a worker, with few copies on the way."""

import pickle
from typing import Any

import numpy as np


class Parcel:
    """A pickled object whose arrays lie end to end in one buffer.

    Dask passes such a buffer on as it is. It would copy plain bytes each time that it pickles the task, and it would
    send each of thousands of small arrays as a frame of its own.
    """

    def __init__(self, content: object) -> None:
        buffers: list[pickle.PickleBuffer] = []
        self._outline = pickle.dumps(content, protocol=5, buffer_callback=buffers.append)
        parts = [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]
        self._sizes = np.array([len(part) for part in parts], np.int64)
        self._data = np.concatenate([np.zeros(0, np.uint8), *parts])

    def opened(self) -> Any:
        """Return a copy of the object. Its arrays are copied too, as dask's may be read-only or out of alignment."""
        parts = np.split(self._data, np.cumsum(self._sizes))[:-1]
        return pickle.loads(self._outline, buffers=[part.copy() for part in parts])
