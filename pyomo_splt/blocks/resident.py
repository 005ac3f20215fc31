"""A batch with its own share of x, as a slave of §7.2 keeps its flows.

The master never sees x or the moves while it iterates. It sends an `Order`: some updates, which settle
what it has decided since the last one, and then one piece of work. Both are calls of a `Resident`'s methods.
"""

import itertools
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Concatenate, Generic, NamedTuple, ParamSpec, TypeVar, cast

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
        """Make the call, by name, so that the resident's own override of the method runs."""
        return getattr(resident, self.method.__name__)(*self.arguments, **self.keywords)


class Order(NamedTuple):
    """What the master sends to a resident: updates to apply first, and one piece of work."""

    updates: list[Call[None]]
    work: Call[Any]


class Start(NamedTuple):
    """What a resident needs in order to find its first feasible point (§5.3, step 1)."""

    prices: Floats
    guess: list[Sparse] | None = None
    deadline: Deadline = Deadline()
    trips: Floats = np.zeros(0)  # The demands of the networks' chosen nodes.
    # Given the number of blocks in the problem, networks load in turn, each at the slopes left to it.
    of_blocks: int = 0


class BatchTotals(NamedTuple):
    """What a batch's point adds to the totals and to the linear cost."""

    totals: Floats
    linear: float
    largest: float  # The largest magnitude in x.


class Resident(ABC, Generic[Saved]):
    """A batch of blocks with its part of x, which carries out the master's orders.

    `Saved` is the form in which a subclass keeps a copy of its point.
    """

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self.orders = 0  # The number of orders carried out.
        # None until `use_terms`, which comes before any work that needs the objective.
        self.terms = cast(Terms, None)
        self.member: Member | None = None  # While its order is one of several that run together.
        self._marks: dict[int, Saved] = {}  # Earlier points that the master may want back.

    def carry_out(self, order: Order) -> tuple[Any, float]:
        """Apply the updates and do the work. Return the result, and the seconds taken."""
        began = time.perf_counter()
        self.orders += 1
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
        """Use these terms as the objective from now on."""
        self.terms = terms

    def mark(self, number: int, spared: int | None) -> None:
        """Save the point under this number, and forget all earlier marks but the `spared` one."""
        self._drop_step()
        self._marks = {k: x for k, x in self._marks.items() if k == spared}
        self._marks[number] = self._saved()

    def restore(self, number: int) -> None:
        """Go back to the point that was marked with this number."""
        self._drop_step()
        self._resume(self._marks[number])

    def unpack(self, points: tuple[Saved, dict[int, Saved]]) -> None:
        """Take over the point and the marks that another resident has packed."""
        self._resume(points[0])
        self._marks = points[1]

    # Work.

    def rest(self) -> None:
        """Do nothing. An order with this work only delivers its updates."""

    @abstractmethod
    def start(self, given: Start) -> Conflict | None:
        """Find a point: the guess repaired, or else the cheapest at the prices."""

    def solve(self, request: Request) -> Proposal:
        """Solve the blocks' subproblems. The step and the moves stay in the resident."""
        step = request.step
        # `base` stays at the master's totals, while `at` follows the blocks' steps.
        base, at = totals_twice(self.terms, request.totals)
        if step and step.in_team and self.member:
            follow(self.terms, at, base.t + step.sigma * self.member.elsewhere)
            shorter = step._replace(sigma=step.sigma * self.member.team.sigma)
            keep_up = self._exchanging(self.member, base, step.sigma)
            reply = self._solve(request._replace(step=shorter), base, at, keep_up)
        else:
            reply = self._solve(request, base, at, lambda at, change: None)
        if step and step.chained and step.checked and step.sigma > 0:
            # A chain acts as one block of the scaled separable approximation.
            curved = rise(self.terms, base.t, reply.change, step.sigma, 0)
            reply.predicted = reply.linear + curved / step.sigma
        return reply

    def _exchanging(self, member: Member, base: Totals, sigma: float) -> KeepUp:
        """Return a callback that trades changes with the team, after every few groups."""
        groups = len(self.batch.groups)
        done = itertools.count(1)
        stride = max(1, groups // _EXCHANGES)

        def keep_up(at: Totals, change: Floats) -> None:
            remaining = groups - next(done)
            if remaining % stride == 0:  # So the last group always ends with an exchange.
                follow(self.terms, at, base.t + sigma * member.exchange(change))

        return keep_up

    @abstractmethod
    def count(self) -> BatchTotals:
        """Compute the batch's totals and linear cost afresh from its point."""

    @abstractmethod
    def export(self, last: bool = False) -> list[Sparse]:
        """Return each block's point. After the `last` export the resident may drop its copy."""

    def pack(self) -> tuple[Saved, dict[int, Saved]]:
        """Return the point and the marks, so that another resident can take over the batch."""
        return self._saved(), self._marks

    # What each kind of resident does in its own way.

    @abstractmethod
    def _solve(self, request: Request, base: Totals, at: Totals, keep_up: KeepUp) -> Proposal:
        """Visit each group of blocks, and call `keep_up` after each step."""

    def _drop_step(self) -> None:
        """Forget a step that the master has not taken."""

    @abstractmethod
    def _saved(self) -> Saved:
        """Return a copy of the point."""

    @abstractmethod
    def _resume(self, saved: Saved) -> None:
        """Go to a point that `_saved` returned."""


def carry_out_all(
    work: Sequence[tuple[Resident[Any], Order]], member: Member | None
) -> list[tuple[Any, float]]:
    """Carry out one thread's orders in turn, as a member of a team if one is given."""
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
