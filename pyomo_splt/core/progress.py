"""Progress bars for long jobs, which tqdm draws on standard error.

A bar is drawn only if standard error is a terminal and the job is not quiet, and is erased when its
job ends. The environment variable TQDM_DISABLE=1 turns all bars off.
"""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, NoReturn

if TYPE_CHECKING:
    from tqdm import tqdm

_LONG_JOB = 1.0  # Seconds.
_WITH_TOTAL = "[{bar:30}] {n:,}/{total:,} {unit}, {desc}"
_WITHOUT_TOTAL = "{n:,} {unit}, {desc}"

_is_quiet = ContextVar("is_quiet", default=False)


@contextmanager
def quiet(is_quiet: bool = True) -> Iterator[None]:
    """Hide the bars of the jobs that begin in this block. False does not undo an outer block."""
    token = _is_quiet.set(is_quiet or _is_quiet.get())
    try:
        yield
    finally:
        _is_quiet.reset(token)


class Bar:
    """Shows how many units of a job are done, once the job has taken `delay` seconds.

    Use it in a `with` statement, which erases the bar. With no `total`, only the count is shown.
    """

    def __init__(self, unit: str, total: int | None = None, delay: float = _LONG_JOB) -> None:
        is_terminal = sys.stderr is not None and sys.stderr.isatty()
        self.is_visible = is_terminal and not _is_quiet.get()
        self._unit = unit
        self._total = total
        self._delay = delay
        self._began = time.monotonic()
        self._drawn: tqdm[NoReturn] | None = None

    def __enter__(self) -> "Bar":
        return self

    def __exit__(self, *error: object) -> None:
        if self._drawn is not None:
            self._drawn.close()
            self._drawn = None

    def show(self, done: int, note: str = "") -> None:
        """Set the count of units that are done, and a short note to stand beside the count."""
        seconds = time.monotonic() - self._began
        if not self.is_visible or seconds < self._delay:
            return
        text = f"{note}, {seconds:.0f} s" if note else f"{seconds:.0f} s"
        if self._drawn is None:
            self._drawn = self._draw(done, text)
        self._drawn.set_description_str(text, refresh=False)
        self._drawn.update(done - self._drawn.n)
        if done == self._total:
            self._drawn.refresh()  # An update is skipped if the last one was a moment ago.

    def above(self, write: Callable[[str], None]) -> Callable[[str], None]:
        """Return a function that calls `write` with the bar out of the way."""

        def write_above(line: str) -> None:
            if self._drawn is None:
                write(line)
                return
            self._drawn.clear()
            write(line)
            self._drawn.refresh()

        return write_above

    def _draw(self, done: int, text: str) -> "tqdm[NoReturn]":
        from tqdm import tqdm  # Short jobs are spared the import.

        return tqdm(
            desc=text,
            total=self._total,
            initial=done,
            unit=self._unit,
            bar_format=_WITH_TOTAL if self._total else _WITHOUT_TOTAL,
            file=sys.stderr,
            leave=False,
            miniters=0,
        )
