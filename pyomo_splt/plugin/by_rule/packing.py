"""Keeping many objects in little memory, where their arrays are mostly the same.

An object is pickled without its arrays. Each distinct array is compressed and kept once in a process,
under the digest of its bytes. A pickle of several packed objects also holds each such array once.
"""

import hashlib
import pickle
import weakref
import zlib
from functools import lru_cache
from typing import Generic, TypeVar

Content = TypeVar("Content")

_SMALLEST = 1024  # An array of fewer bytes stays in its object's pickle.
_KEPT_UNPACKED = 64  # Enough for all the arrays that one block has in common with the next.


class _Stored:
    """The compressed bytes of one array."""

    def __init__(self, digest: bytes, compressed: bytes) -> None:
        self.digest = digest
        self.compressed = compressed

    def __reduce__(self) -> tuple[object, tuple[bytes, bytes]]:
        return _received, (self.digest, self.compressed)


_by_digest: "weakref.WeakValueDictionary[bytes, _Stored]" = weakref.WeakValueDictionary()


def _received(digest: bytes, compressed: bytes) -> _Stored:
    """Return this process's copy of an array, which becomes the given one if there is none."""
    return _by_digest.setdefault(digest, _Stored(digest, compressed))


def _stored(raw: memoryview) -> _Stored:
    """Return this process's copy of an array, and compress the array only if it is new."""
    digest = hashlib.sha256(raw).digest()
    return _by_digest.get(digest) or _received(digest, zlib.compress(raw, level=1))


@lru_cache(_KEPT_UNPACKED)
def _decompressed(stored: _Stored) -> bytes:
    return zlib.decompress(stored.compressed)


class Packed(Generic[Content]):
    """An object in packed form, which never changes."""

    def __init__(self, content: Content) -> None:
        self._arrays: list[_Stored] = []
        self._pickle = pickle.dumps(content, protocol=5, buffer_callback=self._take)

    def _take(self, buffer: pickle.PickleBuffer) -> bool:
        """Take a large array out of the pickle. True tells pickle to keep the array instead."""
        raw = buffer.raw()
        if raw.nbytes < _SMALLEST:
            return True
        self._arrays.append(_stored(raw))
        return False

    def unpack(self) -> Content:
        """Return a new copy of the object."""
        buffers = [bytearray(_decompressed(stored)) for stored in self._arrays]
        return pickle.loads(self._pickle, buffers=buffers)
