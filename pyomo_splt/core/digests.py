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


def _feed(sha: Any, own: Any) -> None:
    if isinstance(own, np.ndarray) and own.dtype.kind in "biuf":
        sha.update(f"array {own.shape}".encode())
        sha.update(np.ascontiguousarray(own, "<f8").data)
    elif dataclasses.is_dataclass(own):
        _feed(
            sha,
            [type(own).__name__, *(getattr(own, field.name) for field in dataclasses.fields(own))],
        )
    elif isinstance(own, Mapping):
        _feed(sha, sorted(own.items(), key=lambda item: repr(item[0])))
    elif isinstance(own, set | frozenset):
        _feed(sha, sorted(own, key=repr))
    elif isinstance(own, list | tuple | np.ndarray):
        sha.update(f"list {len(own)}".encode())
        for part in own.tolist() if isinstance(own, np.ndarray) else own:
            _feed(sha, part)
    else:
        sha.update(
            f"{own.item() if isinstance(own, np.generic) else own!r};".encode(
                errors="backslashreplace"
            )
        )
