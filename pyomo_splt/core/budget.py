"""The clock and Ctrl-C, which stop a solve between two batches, where the iterate is whole."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from pyomo_splt.core.arrays import Ints
from pyomo_splt.core.errors import OutOfTime
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Solution, Status

_OVERRUN = 0.5  # Seconds.


@dataclass(eq=False)
class Stop(Exception):
    """How a solve ends. A step returns one; it is raised only to cut short a pass or a step."""

    status: Status
    message: str = ""
    conflict: tuple[int, Ints] | None = None
    by_rounding: bool = False

    def as_solution(self) -> Solution:
        return Solution(self.status, self.message, self.by_rounding, self.conflict)


def out_of_time() -> Stop:
    return Stop(Status.TIME_LIMIT, "the time limit was reached")


def out_of_iterations() -> Stop:
    return Stop(Status.ITERATION_LIMIT, "the iteration limit was reached")


def by_callback() -> Stop:
    return Stop(Status.INTERRUPTED, "the callback asked to stop")


class Deadline:
    """It is pickled as the time that is left, since other hosts have other clocks."""

    def __init__(self, seconds: float = math.inf, budget: "Budget | None" = None) -> None:
        """In the process of the `budget`, Ctrl-C ends the time too."""
        self._end = time.perf_counter() + seconds
        self._budget = budget

    @property
    def left(self) -> float:
        return self._end - time.perf_counter()

    @property
    def has_passed(self) -> bool:
        return self.left <= 0 or bool(self._budget and self._budget.interrupted)

    def check(self) -> None:
        if self.has_passed:
            raise OutOfTime

    def __reduce__(self) -> tuple[type, tuple[float]]:
        return Deadline, (self.left,)


class Budget:
    def __init__(self, seconds: float | None) -> None:
        self.began = time.perf_counter()
        self.limit = math.inf if seconds is None else seconds
        self.interrupted = False
        self._end = self.limit  # `allowing` does not move it.
        self.factorisation = 0.0  # Its expected seconds.

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.began

    @property
    def left(self) -> float:
        return self.limit - self.elapsed

    @property
    def ran_out(self) -> bool:
        """Whether the time limit has passed, or Ctrl-C has been pressed."""
        return self.elapsed >= self._end

    @property
    def deadline(self) -> Deadline:
        return Deadline(self.left, self)

    def limiting(self, options: Options) -> Options:
        """The options of a solve that may use the time that is left."""
        return replace(options, time_limit=max(self.left, 0.0) if self.left < math.inf else None)

    @property
    def stop(self) -> Stop | None:
        if self.interrupted:
            return Stop(Status.INTERRUPTED, "interrupted")
        return out_of_time() if self.left <= 0 else None

    def check(self) -> None:
        if stop := self.stop:
            raise stop

    @contextmanager
    def factoring(self) -> Iterator[None]:
        """Work that cannot be interrupted is not begun if the last such piece would not have ended in time."""
        self.check()
        if self.factorisation > self.left + _OVERRUN:
            raise OutOfTime
        began = self.elapsed
        yield
        self.factorisation = self.elapsed - began

    def restart(self) -> None:
        self.began = time.perf_counter()

    def run(self, search: Callable[[], Stop]) -> Stop:
        """The stop that the search returns or raises, with Ctrl-C caught meanwhile."""
        with self.catching_interrupts():
            try:
                return search()
            except Stop as cut_short:
                return cut_short

    @contextmanager
    def grace(self, unlimited: bool) -> Iterator[None]:
        """Allow one last pass, to bound the point that is returned."""
        interrupted = self.interrupted
        self.interrupted = False
        try:
            with self.allowing(math.inf if unlimited else 0.25 * self.elapsed + 2.0):
                yield
        finally:
            self.interrupted |= interrupted

    @contextmanager
    def allowing(self, seconds: float) -> Iterator[None]:
        """The work inside has so long, whatever the time limit is."""
        limit = self.limit
        self.limit = self.elapsed + seconds
        try:
            yield
        finally:
            self.limit = limit

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """The first Ctrl-C asks for a stop; a second raises KeyboardInterrupt at once."""

        def note(*_: Any) -> None:
            self.interrupted = True
            self._end = 0.0
            signal.signal(signal.SIGINT, signal.default_int_handler)

        main = threading.current_thread() is threading.main_thread()
        ours = main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if ours:
            signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            if ours:
                signal.signal(signal.SIGINT, signal.default_int_handler)
