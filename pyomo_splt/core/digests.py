"""A digest of data by its content, which tells whether stored work belongs to the inputs at hand.

Stored checkpoints and studies hold these digests, so the digest of given data must never change.
"""

import dataclasses
import hashlib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_splt.core.errors import InputError

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+>")  # As in <Thing object at 0x7f3a>.
_PLAIN = (int, str, float)


def digest(*parts: object) -> str:
    """The SHA-256 of arrays, dataclasses, collections and plain values, however they are nested.

    A dataclass counts with all its fields, except those declared with `compare=False`. The order
    of a mapping or a set does not count. Any other object counts by its repr, and is refused if
    that has its address, which says nothing of its content.
    """
    sha = hashlib.sha256()
    _feed(sha, parts)
    return sha.hexdigest()


def _feed(sha: "hashlib._Hash", content: Any) -> None:
    if type(content) in _PLAIN:  # These are the commonest by far, so they are tested for first.
        sha.update(f"{content!r};".encode(errors="backslashreplace"))
    elif isinstance(content, np.ndarray) and content.dtype.kind in "biuf":
        sha.update(f"array {content.shape}".encode())
        sha.update(np.ascontiguousarray(content, "<f8").data)
    elif dataclasses.is_dataclass(content):
        names = [field.name for field in dataclasses.fields(content) if field.compare]
        _feed(sha, [type(content).__name__, *(getattr(content, name) for name in names)])
    elif isinstance(content, Mapping):
        _feed(sha, sorted(content.items(), key=lambda item: repr(item[0])))
    elif isinstance(content, set | frozenset):
        _feed(sha, sorted(content, key=repr))
    elif isinstance(content, list | tuple | np.ndarray):
        sha.update(f"list {len(content)}".encode())
        for part in content.tolist() if isinstance(content, np.ndarray) else content:
            _feed(sha, part)
    else:
        plain = content.item() if isinstance(content, np.generic) else content
        text = repr(plain)
        if not isinstance(plain, str | bytes | int | float) and _ADDRESS.search(text):
            raise InputError(
                f"{text} cannot be recognised in a later run, as its repr does not show its content"
            )
        sha.update(f"{text};".encode(errors="backslashreplace"))
