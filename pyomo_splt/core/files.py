"""Writing a file, or a folder of them, so that readers see all of it or none of it."""

import errno
import json
import os
import shutil
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pyomo_splt.core import values
from pyomo_splt.core.errors import InputError

PathLike = str | os.PathLike[str]
SCRATCH_PATTERN = f".{'[0-9a-f]' * 8}.tmp"


def new_scratch_name() -> str:
    """Return a name for a scratch folder, which `SCRATCH_PATTERN` matches."""
    return f".{uuid.uuid4().hex[:8]}.tmp"


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, which replaces `path` if the block succeeds."""
    target = values.path(path, "path")
    target.parent.mkdir(parents=True, exist_ok=True)
    # The target's whole name may leave no room for more.
    scratch = target.with_name(f".{target.name[:24]}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        yield scratch
        with open(scratch, "rb+") as written:
            os.fsync(written.fileno())
        _replace(scratch, target, target)
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def staged(folder: PathLike, *last: str, dropping: Iterable[str] = ()) -> Iterator[Path]:
    """Yield a scratch folder, whose entries replace those of their names in `folder` if the block succeeds.

    The files `last` describe the others. Their old versions go before anything is replaced, and their new ones come
    at the end, so they never stand beside files of another run. If a file cannot be replaced, all the old ones
    are put back. The files `dropping` are removed in the same step, unless they have new versions.
    """
    scratch = values.path(folder, "folder") / new_scratch_name()
    scratch.mkdir(parents=True)
    try:
        yield scratch
        files = [path for path in scratch.rglob("*") if path.is_file()]
        files.sort(key=lambda path: path.name in last)
        targets = [Path(folder, path.relative_to(scratch)) for path in files]
        for target in targets:
            if target.is_dir():
                raise IsADirectoryError(errno.EISDIR, f"{target.name} is a folder")
        described = [target for target in targets if target.name not in last]
        outgoing = [Path(folder, name) for name in last] + described
        dropped = [Path(folder, name) for name in dropping]
        try:
            _exchange(outgoing + dropped, zip(files, targets, strict=True), scratch)
        finally:
            for parent in {path.parent for path in targets + dropped} - {Path(folder)}:
                with suppress(OSError):  # A folder that holds something stays.
                    parent.rmdir()
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def check_replaceable(paths: Iterable[Path]) -> None:
    """Raise if one of these files is open in a program that locks it. Nothing is changed."""
    for path in paths:
        if path.is_file():
            _replace(path, path, path)


@contextmanager
def reporting_failure(path: PathLike) -> Iterator[None]:
    """Turn a failure to write into an error that names the path."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write to {path}: {error.strerror or error}") from None


def _exchange(outgoing: list[Path], incoming: Iterable[tuple[Path, Path]], scratch: Path) -> None:
    """Move the old files into `scratch` and each new one to its target, or else undo every move."""
    made = []
    try:
        for number, path in enumerate(outgoing):
            if path.is_file():
                aside = scratch / f".old{number}"
                _replace(path, aside, path)
                made.append((path, aside))
        for source, target in incoming:
            target.parent.mkdir(exist_ok=True)
            _replace(source, target, target)
            made.append((source, target))
    except BaseException:
        for source, target in reversed(made):
            with suppress(OSError):
                _replace(target, source, source)
        raise


def _replace(source: Path, target: Path, known_as: Path) -> None:
    """Move a file. A refusal names `known_as`, which is the one of the two paths that the user knows.

    Windows refuses while another program has either file open, which a virus scanner does for a moment.
    """
    for pause in (0.0, 0.01, 0.1, 0.5):
        time.sleep(pause)
        with suppress(PermissionError):
            return os.replace(source, target)
    raise PermissionError(errno.EACCES, f"{known_as} is open in another program, or is protected")


def write_bytes(path: PathLike, data: bytes | memoryview) -> None:
    """Write a file, which appears whole or not at all."""
    with atomic(path) as scratch:
        scratch.write_bytes(data)


def write_text(path: PathLike, text: str) -> None:
    """Write a UTF-8 file, which appears whole or not at all."""
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def write_json(path: PathLike, content: object) -> None:
    """Write an indented JSON file, which appears whole or not at all."""
    write_text(path, json.dumps(content, indent=2, default=_for_json) + "\n")


def _for_json(value: object) -> object:
    """A NumPy scalar is written as its number, and any other unknown object as its text."""
    given = values.plain(value)
    return given if isinstance(given, int | float) else str(given)
