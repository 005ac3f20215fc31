"""The clock and Ctrl-C, which stop a solve between two batches, where the iterate is whole."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.errors import OutOfTime
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Solution, Status

_OVERRUN = 0.5  # The seconds by which a factorisation may be expected to pass the limit.
# The last pass after a limit may take this share of the time so far, and so many seconds more.
_GRACE_SHARE = 0.25
_GRACE_SECONDS = 2.0


@dataclass(eq=False)
class Stop(Exception):
    """The reason why a solve ends.

    A solver's step returns one. It is raised only to cut short a pass or a step.
    """

    status: Status
    message: str = ""
    conflict: tuple[int, Ints] | None = None
    by_rounding: bool = False
    coupling_weights: Floats | None = None

    def as_solution(self) -> Solution:
        """Return a solution that has this ending and no point."""
        return Solution(
            self.status, self.message, self.by_rounding, self.conflict, self.coupling_weights
        )


def out_of_time() -> Stop:
    """Return the stop for a time limit."""
    return Stop(Status.TIME_LIMIT, "the time limit was reached")


def no_time_to_factor() -> Stop:
    """Return the stop for a solver that cannot begin in the time left. As a stall, it lets another solver try."""
    return Stop(Status.STALLED, "the time limit is too short to factor the problem")


def out_of_iterations() -> Stop:
    """Return the stop for an iteration limit."""
    return Stop(Status.ITERATION_LIMIT, "the iteration limit was reached")


def by_callback() -> Stop:
    """Return the stop for a callback that returned a true value."""
    return Stop(Status.INTERRUPTED, "the callback asked to stop")


def _grace_after(seconds: float) -> float:
    return _GRACE_SHARE * seconds + _GRACE_SECONDS


class Deadline:
    """The moment at which a piece of work must end, in a form that can be sent to a worker.

    A deadline is pickled as the time that is left, since other hosts have other clocks.
    """

    def __init__(self, seconds: float = math.inf, budget: "Budget | None" = None) -> None:
        """Set a deadline so many seconds from now. In the `budget`'s process, Ctrl-C also ends it."""
        self._end = time.perf_counter() + seconds
        self._budget = budget

    @property
    def left(self) -> float:
        """The seconds that remain."""
        return self._end - time.perf_counter()

    @property
    def has_passed(self) -> bool:
        return self.left <= 0 or bool(self._budget and self._budget.interrupted)

    def check(self) -> None:
        """Raise `OutOfTime` if the deadline has passed."""
        if self.has_passed:
            raise OutOfTime

    def __reduce__(self) -> tuple[type, tuple[float]]:
        return Deadline, (self.left,)


class Budget:
    """The time that a solve may use, and whether the user has pressed Ctrl-C."""

    def __init__(self, seconds: float | None) -> None:
        self.began = time.perf_counter()
        self.limit = math.inf if seconds is None else seconds
        self.interrupted = False
        self._end = self.limit  # The user's limit, which `allowing` does not move.
        self.factorisation = 0.0  # The seconds that the next factorisation is expected to take.

    @property
    def elapsed(self) -> float:
        """The seconds since the solve began."""
        return time.perf_counter() - self.began

    @property
    def left(self) -> float:
        """The seconds that remain, which are negative after the limit."""
        return self.limit - self.elapsed

    @property
    def left_with_grace(self) -> float:
        """The seconds that remain, with those that the last pass after the limit may take."""
        return self.left + _grace_after(self.limit)

    @property
    def ran_out(self) -> bool:
        """Whether the time limit has passed, or Ctrl-C has been pressed."""
        return self.elapsed >= self._end

    @property
    def deadline(self) -> Deadline:
        """The present limit, as a deadline for a subsolver or a worker."""
        return Deadline(self.left, self)

    def limiting(self, options: Options) -> Options:
        """Return the options for a further solve that may use all the time that is left."""
        return replace(options, time_limit=max(self.left, 0.0) if self.left < math.inf else None)

    @property
    def stop(self) -> Stop | None:
        """The reason to stop now, or None if the solve may go on."""
        if self.interrupted:
            return Stop(Status.INTERRUPTED, "interrupted")
        return out_of_time() if self.left <= 0 else None

    def check(self) -> None:
        """Raise a `Stop` if the time is up or Ctrl-C has been pressed."""
        if stop := self.stop:
            raise stop

    def has_time_for(self, seconds: float) -> bool:
        """Return whether a step of so many seconds, which cannot be interrupted, may begin."""
        return seconds <= self.left + _OVERRUN

    @contextmanager
    def factoring(self) -> Iterator[None]:
        """Guard a factorisation, which cannot be interrupted, and time it.

        Raises `OutOfTime` if one as long as the last would not end in time.
        """
        self.check()
        if not self.has_time_for(self.factorisation):
            raise OutOfTime
        began = self.elapsed
        yield
        self.factorisation = self.elapsed - began

    def restart(self) -> None:
        """Start the clock again from zero."""
        self.began = time.perf_counter()

    def run(self, search: Callable[[], Stop]) -> Stop:
        """Run a search with Ctrl-C caught, and return the stop that the search returns or raises."""
        with self.catching_interrupts():
            try:
                return search()
            except Stop as cut_short:
                return cut_short

    @contextmanager
    def grace(self, unlimited: bool) -> Iterator[None]:
        """Allow one last pass after a limit or Ctrl-C, to bound the point that is returned."""
        interrupted = self.interrupted
        self.interrupted = False
        try:
            seconds = math.inf if unlimited else _grace_after(self.elapsed)
            with self.allowing(seconds):
                yield
        finally:
            self.interrupted |= interrupted

    @contextmanager
    def allowing(self, seconds: float) -> Iterator[None]:
        """Give the enclosed work so many seconds, whatever the time limit is."""
        limit = self.limit
        self.limit = self.elapsed + seconds
        try:
            yield
        finally:
            self.limit = limit

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """Turn the first Ctrl-C into a request to stop. A second raises KeyboardInterrupt at once."""

        def note(*_: object) -> None:
            self.interrupted = True
            self._end = 0.0
            signal.signal(signal.SIGINT, signal.default_int_handler)

        # Only the main thread may set a handler, and one that the program has set must stay.
        is_main = threading.current_thread() is threading.main_thread()
        may_catch = is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if may_catch:
            signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            if may_catch:
                signal.signal(signal.SIGINT, signal.default_int_handler)
