"""Waits that Ctrl-C can end.

On Windows, Python handles Ctrl-C only after a wait on a lock or a process has returned. So each wait here is a
series of short ones. Each returns as soon as what it waits for has happened.
"""

import subprocess
from collections.abc import Callable, Collection
from concurrent.futures import ALL_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Any, TypeVar

WAKE_EVERY = 0.5  # Seconds.

T = TypeVar("T")


def wait_for(futures: Collection[Future[T]], return_when: str = ALL_COMPLETED) -> set[Future[T]]:
    """Wait for all of the futures, or with FIRST_COMPLETED for one. Return those that are done."""
    while True:
        done, pending = wait(futures, WAKE_EVERY, return_when)
        if not pending or (done and return_when != ALL_COMPLETED):
            return done


def result_of(future: Future[T]) -> T:
    """Wait for the future, and return its result or raise its error."""
    if not future.done():
        wait_for([future])
    return future.result(timeout=0)


def wait_for_exit(process: subprocess.Popen[bytes]) -> None:
    """Wait until the process has ended."""
    while process.returncode is None:
        with suppress(subprocess.TimeoutExpired):
            process.wait(WAKE_EVERY)


class Threads(ThreadPoolExecutor):
    """An executor whose `shutdown` can be interrupted while it waits for the work under way."""

    def __init__(self, count: int) -> None:
        super().__init__(count, "splt")
        self._unfinished: set[Future[Any]] = set()

    def submit(self, function: Callable[..., T], /, *arguments: Any, **keywords: Any) -> Future[T]:
        future = super().submit(function, *arguments, **keywords)
        self._unfinished.add(future)
        future.add_done_callback(self._unfinished.discard)
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        super().shutdown(wait=False, cancel_futures=cancel_futures)
        if wait:
            wait_for(self._unfinished.copy())
            super().shutdown()  # The threads are idle by now, so joining them takes no time.
