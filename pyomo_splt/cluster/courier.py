"""A thread that takes news to the scheduler, so that a job never waits for its dashboard."""

import threading
from collections.abc import Callable

_DELAY = 0.5  # Seconds that news waits for more. A message costs the master a millisecond.
_CLOSING_SECONDS = 2.0  # The longest wait for a call that the cluster does not answer.


class Courier:
    """Calls `deliver` on a thread of its own, a moment after there is news. Calls never overlap."""

    def __init__(self, deliver: Callable[[], None]) -> None:
        self._deliver = deliver
        self._has_news = threading.Event()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="splt-courier", daemon=True)
        self._thread.start()

    def notify(self) -> None:
        """Say that there is news."""
        self._has_news.set()

    def close(self) -> None:
        """Wait for any call under way, and make no further one."""
        self._closing.set()
        self._has_news.set()
        self._thread.join(_CLOSING_SECONDS)

    def _run(self) -> None:
        while not self._closing.is_set():
            self._has_news.wait()
            if self._closing.wait(_DELAY):
                return
            self._has_news.clear()
            self._deliver()
