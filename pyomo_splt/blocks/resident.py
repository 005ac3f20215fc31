"""A batch with its own share of x, as a slave of §7.2 keeps its flows.

The master never sees x or the moves while it iterates. It sends an `Order`: some updates, which settle
what it has decided since the last one, and then one piece of work. Both are calls of a `Resident`'s methods.
"""

import itertools
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Concatenate, Generic, NamedTuple, ParamSpec, TypeVar

import numpy as np

from pyomo_splt.blocks.batch import Batch
from pyomo_splt.blocks.messages import KeepUp, Proposal, Request
from pyomo_splt.blocks.team import Member
from pyomo_splt.core.arrays import Floats, Ints, Sparse
from pyomo_splt.core.budget import Deadline
from pyomo_splt.core.errors import OutOfTime
from pyomo_splt.core.evaluate import Totals, follow, rise, totals_twice
from pyomo_splt.core.terms import Terms

# With a team, in one pass over a batch. An exchange costs about a third of a bundle's work, and with this many the
# changes that a member has yet to learn of are a few percent of the pass's.
_EXCHANGES = 25
Conflict = tuple[int, Ints]  # A block that has no point, and its rows that show it.
Reply = TypeVar("Reply")
Saved = TypeVar("Saved")
_Arguments = ParamSpec("_Arguments")


class Call(Generic[Reply]):
    """A method of `Resident` with its arguments, which the type checker holds to its signature."""

    def __init__(
        self,
        method: Callable[Concatenate[Any, _Arguments], Reply],
        *arguments: _Arguments.args,
        **keywords: _Arguments.kwargs,
    ) -> None:
        self.method = method
        self.arguments = arguments
        self.keywords = keywords

    def on(self, resident: "Resident[Any]") -> Reply:
        return getattr(resident, self.method.__name__)(*self.arguments, **self.keywords)


class Order(NamedTuple):
    updates: list[Call[None]]
    work: Call[Any]


class Start(NamedTuple):
    prices: Floats
    guess: list[Sparse] | None = None
    deadline: Deadline = Deadline()
    trips: Floats = np.zeros(0)  # The demands of the networks' chosen nodes.
    # Given the number of blocks in the problem, networks load in turn, each at the slopes left to it.
    of_blocks: int = 0


class BatchTotals(NamedTuple):
    totals: Floats
    linear: float
    largest: float  # Of x.


class Resident(ABC, Generic[Saved]):
    def __init__(self, batch: Batch) -> None:
        # How many it has carried out.
        self.batch = batch
        self.orders = 0
        self.terms: Any = None
        self.member: Member | None = None  # While its order is one of several that run together.
        self._marks: dict[int, Saved] = {}  # Earlier points that the master may want back.

    def carry_out(self, order: Order) -> tuple[Any, float]:
        """The work's result, and the seconds that all of it took."""
        began = time.perf_counter()
        self.orders = self.orders + 1
        for update in order.updates:
            update.on(self)
        self._drop_step()
        try:
            result = order.work.on(self)
        except OutOfTime as late:  # The master raises it. Dask would log it as a failed task.
            result = late
        return result, time.perf_counter() - began

    # Updates.

    def use_terms(self, terms: Terms) -> None:
        self.terms = terms

    def mark(self, number: int, spared: int | None) -> None:
        """Remember the point, and forget all other marks but one."""
        self._drop_step()
        self._marks = {k: x for k, x in self._marks.items() if k == spared}
        self._marks[number] = self._saved()

    def restore(self, number: int) -> None:
        self._drop_step()
        self._resume(self._marks[number])

    def unpack(self, points: tuple[Saved, dict[int, Saved]]) -> None:
        self._resume(points[0])
        self._marks = points[1]

    # Work.

    def rest(self) -> None:
        """Only do the updates."""

    @abstractmethod
    def start(self, given: Start) -> Conflict | None:
        """Find a point: the guess repaired, or else the cheapest at the prices."""

    def solve(self, request: Request) -> Proposal:
        """The reply leaves the step and the moves here."""
        step = request.step
        (base, at) = totals_twice(self.terms, request.totals)
        if step and step.in_team and self.member:
            follow(self.terms, at, base.t + step.sigma * self.member.elsewhere)
            shorter = request._replace(
                step=step._replace(sigma=step.sigma * self.member.team.sigma)
            )
            reply = self._solve(shorter, base, at, self._exchanging(self.member, base, step.sigma))
        else:
            reply = self._solve(request, base, at, lambda at, change: None)
        if step and step.chained and step.checked and step.sigma > 0:
            # A chain acts as one block of the scaled separable approximation.
            curved = rise(self.terms, base.t, reply.change, step.sigma, 0)
            reply.predicted = reply.linear + curved / step.sigma
        return reply

    def _exchanging(self, member: Member, base: Totals, sigma: float) -> KeepUp:
        groups = len(self.batch.groups)
        done = itertools.count(1)
        stride = max(1, groups // _EXCHANGES)

        def keep_up(at: Totals, change: Floats) -> None:
            if (groups - next(done)) % stride == 0:
                follow(self.terms, at, base.t + sigma * member.exchange(change))

        return keep_up

    @abstractmethod
    def count(self) -> BatchTotals: ...

    @abstractmethod
    def export(self, last: bool = False) -> list[Sparse]:
        """Each block's point. After the `last` export the resident may have let its own copy go."""

    def pack(self) -> tuple[Saved, dict[int, Saved]]:
        """All that a new home for the batch needs."""
        return self._saved(), self._marks

    # What each kind of resident does in its own way.

    @abstractmethod
    def _solve(self, request: Request, base: Totals, at: Totals, keep_up: KeepUp) -> Proposal: ...

    def _drop_step(self) -> None:
        """Forget a step that the master has not taken."""

    @abstractmethod
    def _saved(self) -> Saved: ...

    @abstractmethod
    def _resume(self, saved: Saved) -> None: ...


def carry_out_all(
    work: Sequence[tuple[Resident[Any], Order]], member: Member | None
) -> list[tuple[Any, float]]:
    """One thread's part of some orders that run together."""
    replies = []
    try:
        for resident, order in work:
            resident.member = member
            replies.append(resident.carry_out(order))
            if member:
                member.end_batch()
    finally:
        for resident, _ in work:
            resident.member = None
        if member:
            member.leave()
    return replies
