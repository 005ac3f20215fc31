"""Threads that share a queue of jobs. The thread that made the crew is one of them.

So there are never more threads than asked for, and none has to wake another to be heard.
One that runs out of jobs spins for a while before it sleeps, as OpenMP's do: a job may take less
than a millisecond, and a sleeping core needs a good part of that to wake.
"""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack
from typing import Any

import numpy as np

from pyomo_splt.core import spin

_LOOKS = 1_000_000  # Between a few milliseconds and some tens, by the processor.


class Crew:
    def __init__(self, threads: int, spinning: bool) -> None:
        self._looks = _LOOKS if spinning else 0
        self._jobs: deque[tuple[Future[Any], Callable[[Any], Any], Any]] = deque()
        self._events = np.zeros(1, np.int64)  # Counts the jobs that were added or have ended.
        self._changed = threading.Condition()
        self._maker, self._closed = threading.current_thread(), False
        self.helped = True
        spin.changes(self._events, 0, 0)  # Loads the kernel.
        self._stack = ExitStack()
        if spinning:
            self._stack.enter_context(spin.taking_turns())
        self._helpers = [
            threading.Thread(target=self._help, name="splt", daemon=True)
            for _ in range(threads - 1)
        ]
        for helper in self._helpers:
            helper.start()

    def submit(self, function: Callable[[Any], Any], argument: Any) -> Future[Any]:
        future: Future[Any] = Future()
        self._jobs.append((future, function, argument))
        self._announce()
        return future

    def work_until(self, done: Callable[[], bool]) -> None:
        """Run jobs, oldest first. `done` is asked again whenever any thread has ended one."""
        while True:
            seen = int(self._events[0])
            if done():
                return
            try:
                job = self._jobs.popleft()
            except IndexError:
                self._wait(seen)
            else:
                self._run(*job)

    def use_helpers(self, helped: bool) -> None:
        """Without them the maker runs every job, and they sleep."""
        if helped != self.helped:
            self.helped = helped
            self._announce()

    def close(self) -> None:
        """Let the running jobs end, and drop the others."""
        self._closed = True
        self._stack.close()
        self._announce()
        for helper in self._helpers:
            helper.join()

    def _help(self) -> None:
        while not self._closed:
            self.work_until(lambda: self._closed or not self.helped)
            with self._changed:
                self._changed.wait_for(lambda: self._closed or self.helped)

    def _run(self, future: Future[Any], function: Callable[[Any], Any], argument: Any) -> None:
        if future.set_running_or_notify_cancel():
            try:
                result = function(argument)
            except BaseException as error:
                on_maker = threading.current_thread() is self._maker
                if on_maker and isinstance(error, KeyboardInterrupt):
                    raise  # At once, not when this job's turn comes.
                future.set_exception(error)
            else:
                future.set_result(result)
            self._announce()

    def _wait(self, seen: int) -> None:
        if not spin.changes(self._events, seen, self._looks):
            with self._changed:
                self._changed.wait_for(lambda: self._events[0] != seen)

    def _announce(self) -> None:
        with self._changed:
            self._events[0] += 1
            self._changed.notify_all()
