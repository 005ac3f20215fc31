"""Versioned files of arrays: NumPy archives with a JSON header, read without pickle."""

import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core.errors import InputError
from pyomo_splt.core.files import PathLike, atomic

# What reading a damaged archive can raise, beside the errors of its compression.
_DAMAGE = (OSError, ValueError, KeyError, TypeError, EOFError, NotImplementedError)


class ArchiveLayout(NamedTuple):
    """One version of a stored format: the names of its header's fields and of its arrays."""

    format: str
    version: int
    header: tuple[str, ...]
    arrays: tuple[str, ...]


def save(path: PathLike, layout: ArchiveLayout, parts: Mapping[str, Any]) -> None:
    """Write those of the `parts` that the layout names, so that the file is whole or absent."""
    header = {"format": layout.format, "version": layout.version}
    text = json.dumps(header | {name: parts[name] for name in layout.header}, default=str)
    arrays = {name: parts[name] for name in layout.arrays}
    with atomic(path) as scratch, open(scratch, "wb") as file:
        np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def load(
    path: Path, layout: ArchiveLayout, *earlier: ArchiveLayout
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Read a file that has the present layout or an earlier one.

    Returns its header, with the `version`, and its arrays.
    """
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            header = json.loads(archive["header"].tobytes())
            if header["format"] != layout.format:
                raise ValueError
            for known in (layout, *earlier):
                if header["version"] == known.version:
                    fields = {key: header[key] for key in ("version", *known.header)}
                    return fields, {key: archive[key] for key in known.arrays}
    except (*_DAMAGE, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{path} is truncated, damaged, or no {layout.format}") from None
    raise InputError(
        f"{path} has format version {header['version']}, which needs a newer pyomo_splt"
    )
