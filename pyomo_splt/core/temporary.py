"""Temporary files in a folder that may be read-only.

Windows reports a refused folder as it does a name that is taken, so Python's `tempfile` goes on to
another name, up to two billion times. The program then seems to hang.
"""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

_TRIES = 20  # The names are random, so a second try is already rare.


@contextmanager
def few_tries() -> Iterator[None]:
    """Make `tempfile` raise an OSError soon where it is refused, even inside another library."""
    usual = tempfile.TMP_MAX
    tempfile.TMP_MAX = _TRIES  # type: ignore[misc]
    try:
        yield
    finally:
        tempfile.TMP_MAX = usual  # type: ignore[misc]


def is_writable(folder: str | os.PathLike[str]) -> bool:
    """Whether a file can be made in the folder. `os.access` ignores Windows' permissions."""
    try:
        with few_tries(), tempfile.TemporaryFile(dir=folder):
            return True
    except OSError:
        return False
