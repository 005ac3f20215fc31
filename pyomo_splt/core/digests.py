"""A digest of data by its content, which tells whether stored work belongs to the inputs at hand."""

import dataclasses
import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np


def digest(*parts: Any) -> str:
    sha = hashlib.sha256()
    _feed(sha, parts)
    return sha.hexdigest()


def _feed(sha: Any, content: Any) -> None:
    if isinstance(content, np.ndarray) and content.dtype.kind in "biuf":
        sha.update(f"array {content.shape}".encode())
        sha.update(np.ascontiguousarray(content, "<f8").data)
    elif dataclasses.is_dataclass(content):
        values = (getattr(content, field.name) for field in dataclasses.fields(content))
        _feed(sha, [type(content).__name__, *values])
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
        sha.update(f"{plain!r};".encode(errors="backslashreplace"))
