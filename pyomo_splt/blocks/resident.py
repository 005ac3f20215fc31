"""A batch with its own share of x, as a slave of §7.2 keeps its flows.

The master never sees x or the moves while it iterates. It sends an `Order`: some errands, which settle
what it has decided since the last one, and then one piece of work. Both are calls of the methods here.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.blocks import move_kernel
from pyomo_splt.blocks.batch import Batch
from pyomo_splt.blocks.messages import Proposal, Request
from pyomo_splt.core import moves
from pyomo_splt.core.arrays import Floats, Ints, Sparse, largest
from pyomo_splt.core.budget import Deadline
from pyomo_splt.core.errors import OutOfTime
from pyomo_splt.core.evaluate import Totals, totals_at
from pyomo_splt.core.moves import Moves
from pyomo_splt.core.products import combine
from pyomo_splt.core.terms import Terms

Call = tuple[Any, ...]  # The name of a method, and its arguments.
Procedure = Callable[
    [Moves, Terms, Totals], float
]  # Moves x and t; returns the linear cost's change.
_SHARING_ROUNDS = 2


class Order(NamedTuple):
    errands: list[Call]
    work: Call


class Count(NamedTuple):
    totals: Floats
    linear: float
    largest: float  # Of x.


class Survey(NamedTuple):
    """The distinct effects of the batch's moves."""

    keys: Ints
    described: Ints  # The places of the keys whose effects follow. The master knows the others.
    effect: Sparse
    linear: Floats
    room: Floats


class Holdings(NamedTuple):
    point: Sparse
    marks: dict[int, Sparse]  # Earlier points that the master may want back.


class Resident:
    def __init__(self, batch: Batch) -> None:
        self.batch, self.orders = batch, 0  # How many it has carried out.
        self._point, self._marks = Sparse.join([]), dict[int, Sparse]()
        self._terms: Any = None
        self._proposal: Proposal | None = None  # The step that awaits the master's decision.
        self._moves: Any = None
        self._stale = False  # Whether the moves' box is ahead of the point.
        self._amounts = self._known = np.zeros(0)

    def carry_out(self, order: Order) -> tuple[Any, float]:
        """The work's result, and the seconds that all of it took."""
        began, self.orders = time.perf_counter(), self.orders + 1
        for name, *arguments in order.errands:
            getattr(self, name)(*arguments)
        self._proposal = None
        try:
            result = getattr(self, order.work[0])(*order.work[1:])
        except OutOfTime as late:  # The master raises it. Dask would log it as a failed task.
            result = late
        return result, time.perf_counter() - began

    @property
    def point(self) -> Sparse:
        if self._stale:
            moves.write_values(self._moves.box, self._moves.slot, self._point.value)
            self._stale = False
        return self._point

    # Errands. A step replaces the point's arrays, and only the moves that came with it alter them.

    def use_terms(self, terms: Terms) -> None:
        self._terms = terms

    def take(self, fraction: float) -> None:
        """x ← x + fraction·d. With a fraction of zero the moves are still kept."""
        proposal = self._proposal
        assert proposal is not None and proposal.point is not None
        proposal.shorten(fraction)
        self._point, self._moves, self._stale = proposal.point, proposal.moves, False
        if self._moves is not None:
            moves.read_values(self._moves.box, self._moves.slot, self._point.value)

    def retreat(self, fraction: float) -> None:
        """Keep only this fraction of what has been shared out since the last `anew`."""
        own = self._moves
        change = combine(own.direction, self._amounts * own.sign, len(own.box))
        move_kernel.advance(own.box, change, fraction - 1.0)
        self._stale = True

    def mark(self, number: int, spared: int | None) -> None:
        """Remember the point, and forget all other marks but one."""
        self._marks = {k: x for k, x in self._marks.items() if k == spared} | {number: self.point}
        self._moves = None

    def restore(self, number: int) -> None:
        self.load(Holdings(self._marks[number], self._marks))

    def load(self, holdings: Holdings) -> None:
        (self._point, self._marks), self._moves, self._stale = holdings, None, False

    # Work.

    def start(
        self, prices: Floats, guess: Sparse | None, deadline: Deadline
    ) -> tuple[int, Ints] | None:
        """Find a point. If there is none, returns the block to blame and its rows."""
        found = self.batch.start(Request(self._terms, prices, guess, prices, deadline=deadline))
        if not isinstance(found, Sparse):
            return found
        self.load(Holdings(found, self._marks))
        return None

    def solve(self, request: Request) -> Proposal:
        """The reply leaves the step and the moves here."""
        self._proposal = found = self.batch.solve(replace(request, terms=self._terms), self.point)
        length = np.inf
        if found.point is not None and not request.chained:
            length = largest(found.point.value[found.changed] - found.before)
        count = 0 if found.moves is None else len(found.moves.sign)
        none = np.zeros(0)
        return replace(
            found, point=None, changed=none, before=none, moves=None, length=length, count=count
        )

    def count(self) -> Count:
        return Count(*self.batch.totals(self.point), largest(self.point.value))

    def export(self, with_marks: bool) -> Holdings:
        return Holdings(self.point, self._marks if with_marks else {})

    def survey(self, reach: float, brief: bool) -> Survey:
        """If `brief`, the effects that the last survey had too are given by their keys alone."""
        own, room = self._moves, self.room(reach)
        keys = move_kernel.effect_keys(own.effect, own.linear)
        known, self._known = self._known, keys
        if not brief:
            return Survey(keys, np.arange(len(keys)), own.effect, own.linear, room)
        new = np.flatnonzero(~np.isin(keys, known))
        return Survey(keys, new, own.effect.take(new), own.linear[new], room)

    def room(self, reach: float) -> Floats:
        return move_kernel.find_room(self._moves, reach)

    def share(self, wanted: Floats, reach: float, anew: bool) -> tuple[Floats, Floats]:
        """Move by these amounts along the effects. Returns those achieved, and the room that is left."""
        amounts, achieved = move_kernel.share_out(self._moves, wanted, reach, _SHARING_ROUNDS)
        self._amounts, self._stale = amounts if anew else self._amounts + amounts, True
        return achieved, self.room(reach)

    def refine(self, procedure: Procedure, t: Floats) -> tuple[Floats, float]:
        """Run a descent that needs each single move. Returns the new totals, and the cost's change."""
        at, self._stale = totals_at(self._terms, t), True
        return at.t, procedure(self._moves, self._terms, at)
