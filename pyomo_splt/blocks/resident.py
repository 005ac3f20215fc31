"""A batch with its own share of x, as a slave of §7.2 keeps its flows.

The master never sees x or the moves while it iterates. It sends an `Order`: some errands, which settle
what it has decided since the last one, and then one piece of work. Both are calls of a `Resident`'s methods.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Concatenate, Generic, NamedTuple, ParamSpec, TypeVar

import numpy as np

from pyomo_splt.blocks.batch import Batch
from pyomo_splt.blocks.messages import Proposal, Request
from pyomo_splt.blocks.move_kernel import effect_keys
from pyomo_splt.blocks.network.fleet import Fleet
from pyomo_splt.blocks.network.routes import Offers
from pyomo_splt.core.arrays import Floats, Ints, Sparse, dot, offsets
from pyomo_splt.core.budget import Deadline
from pyomo_splt.core.errors import OutOfTime
from pyomo_splt.core.evaluate import Totals, rise, totals_at, totals_twice
from pyomo_splt.core.moves import Moves
from pyomo_splt.core.terms import Terms

Procedure = Callable[
    [Moves, Terms, Totals], float
]  # Moves x and t; returns the linear cost's change.
Conflict = tuple[int, Ints]  # A block that has no point, and its rows that show it.
Reply = TypeVar("Reply")
Saved = TypeVar("Saved")
_Arguments = ParamSpec("_Arguments")
SHARING_ROUNDS = 2  # The second uses room that later moves have made.


class Call(Generic[Reply]):
    """A method of `Resident` with its arguments, which the type checker holds to its signature."""

    def __init__(
        self, method: Callable[Concatenate[Any, _Arguments], Reply],
        *arguments: _Arguments.args, **keywords: _Arguments.kwargs,
    ) -> None:  # fmt: skip
        self.method, self.arguments, self.keywords = method, arguments, keywords

    def on(self, resident: "Resident[Any]") -> Reply:
        return getattr(resident, self.method.__name__)(*self.arguments, **self.keywords)


class Order(NamedTuple):
    errands: list[Call[None]]
    work: Call[Any]


class Count(NamedTuple):
    totals: Floats
    linear: float
    largest: float  # Of x.


class Loaded(NamedTuple):
    """The totals of so many blocks, of so many in all."""

    totals: Floats
    blocks: int
    of: int


class Survey(NamedTuple):
    """The distinct effects of the batch's moves."""

    keys: Ints
    described: Ints  # The places of the keys whose effects follow. The master knows the others.
    effect: Sparse
    linear: Floats
    room: Floats


class Resident(ABC, Generic[Saved]):
    def __init__(self, batch: Batch) -> None:
        self.batch, self.orders = batch, 0  # How many it has carried out.
        self.terms: Any = None
        self._marks: dict[int, Saved] = {}  # Earlier points that the master may want back.
        self._known = np.zeros(0)
        self.fleets: list[Fleet] = []  # Those that hold the networks' flows, or copies of them.
        self._spread: list[Floats] = []  # By fleet, the change of trips that awaits a decision.

    def carry_out(self, order: Order) -> tuple[Any, float]:
        """The work's result, and the seconds that all of it took."""
        began, self.orders = time.perf_counter(), self.orders + 1
        for errand in order.errands:
            errand.on(self)
        self._drop_step()
        try:
            result = order.work.on(self)
        except OutOfTime as late:  # The master raises it. Dask would log it as a failed task.
            result = late
        return result, time.perf_counter() - began

    # Errands.

    def use_terms(self, terms: Terms) -> None:
        self.terms = terms

    @abstractmethod
    def take(self, fraction: float) -> None:
        """x ← x + fraction·d. With a fraction of zero the moves are still kept."""

    @abstractmethod
    def retreat(self, fraction: float) -> None:
        """Keep only this fraction of what has been shared out since the last `anew`."""

    def commit(self, fraction: float) -> None:
        """Take this fraction of the last change of trips that was spread."""
        for fleet, change in zip(self.fleets, self._spread, strict=True):
            fleet.spread(fraction * change, apply=True)

    def mark(self, number: int, spared: int | None) -> None:
        """Remember the point, and forget all other marks but one."""
        self._drop_step()
        self._marks = {k: x for k, x in self._marks.items() if k == spared}
        self._marks[number] = self._saved()

    def restore(self, number: int) -> None:
        self._drop_step()
        self._resume(self._marks[number])

    @abstractmethod
    def load(self, point: list[Sparse]) -> None:
        """Take this point, which has a vector for each block."""

    def unpack(self, belongings: tuple[Saved, dict[int, Saved]]) -> None:
        self._resume(belongings[0])
        self._marks = belongings[1]

    # Work.

    def rest(self) -> None:
        """Only do the errands."""

    @abstractmethod
    def start(
        self,
        prices: Floats,
        guess: list[Sparse] | None,
        deadline: Deadline,
        trips: Floats,
        loaded: Loaded | None = None,
    ) -> Conflict | None:
        """Find a point: the guess repaired, or else the cheapest at these prices.

        `trips` are the demands of the networks' chosen nodes. Given what is `loaded` so far, networks load
        one after another, each at the slopes that are left to it.
        """

    def solve(self, request: Request) -> Proposal:
        """The reply leaves the step and the moves here."""
        base, at = totals_twice(self.terms, request.totals)
        reply = self._solve(request, base, at)
        if request.chained and request.checked and request.sigma > 0:
            # A chain acts as one block of the scaled separable approximation.
            curved = rise(self.terms, base.t, reply.change, request.sigma, 0)
            reply.predicted = reply.linear + curved / request.sigma
        return reply

    @abstractmethod
    def count(self) -> Count: ...

    @abstractmethod
    def export(self, last: bool = False) -> list[Sparse]:
        """Each block's point. After the `last` export the resident may have let its own copy go."""

    def pack(self) -> tuple[Saved, dict[int, Saved]]:
        """All that a new home for the batch needs."""
        return self._saved(), self._marks

    def survey(self, reach: float, brief: bool) -> Survey:
        """If `brief`, the effects that the last survey had too are given by their keys alone."""
        (effect, linear), room = self._effects(), self.room(reach)
        every = np.arange(len(linear))
        if self.batch.alone:
            return Survey(every, every, effect, linear, room)
        known, self._known = self._known, (keys := effect_keys(effect, linear))
        if not brief:
            return Survey(keys, every, effect, linear, room)
        new = np.flatnonzero(~np.isin(keys, known))
        return Survey(keys, new, effect.take(new), linear[new], room)

    @abstractmethod
    def room(self, reach: float) -> Floats:
        """How far the moves of each effect can go in all: backward in row 0, and forward in row 1."""

    def share(self, wanted: Floats, reach: float, anew: bool) -> tuple[Floats, Floats]:
        """Move by these amounts along the effects. Returns those achieved, and the room that is left."""
        return self._share(wanted, reach, anew), self.room(reach)

    def mean_costs(self, prices: Floats, with_cost: bool) -> list[Floats]:
        """Of the routes to the chosen nodes, in the shares that the last measure found."""
        return [own for fleet in self.fleets for own in fleet.mean_costs(prices, with_cost)]

    def spread(self, change: Floats) -> tuple[Floats, float]:
        """What a change of their demand, in those shares, would do to the totals and to the linear cost."""
        self._spread = np.split(change, offsets([fleet.trips for fleet in self.fleets])[1:-1])
        t, linear = np.zeros(self.batch.terms), 0.0
        for fleet, own in zip(self.fleets, self._spread, strict=True):
            flow = fleet.spread(own, apply=False)
            t, linear = t + fleet.totals(flow), linear + dot(flow, fleet.net.cost)
        return t, linear

    def offers(self, prices: Floats, weight: float, paid: Floats, deadline: Deadline) -> Offers:
        """Routes for a master that lists them. It needs no point."""
        parts, pair, block = [], 0, 0
        for fleet in self.fleets:
            blocks = [own for bundle in fleet.bundles for own in bundle.blocks]
            found = fleet.offers(prices, weight, paid[pair:], deadline)
            circuits = [(block, arcs) for _, arcs in found.circuits]
            parts.append(Offers(pair + found.pairs, found.routes, pair + found.stranded, circuits))
            pair, block = pair + sum(len(own.sinks) for own in blocks), block + len(blocks)
        pairs, routes, stranded, each = zip(*parts, strict=True)
        return Offers(
            np.concatenate(pairs), Sparse.join(routes), np.concatenate(stranded), sum(each, [])
        )

    def refine(self, procedure: Procedure, t: Floats) -> tuple[Floats, float]:
        """Run a descent that needs each single move. Returns the new totals, and the cost's change."""
        at = totals_at(self.terms, t)
        return at.t, self._refine(procedure, at)

    # What each kind of resident does in its own way.

    @abstractmethod
    def _solve(self, request: Request, base: Totals, at: Totals) -> Proposal: ...

    @abstractmethod
    def _drop_step(self) -> None:
        """Forget a step that the master has not taken."""

    @abstractmethod
    def _saved(self) -> Saved: ...

    @abstractmethod
    def _resume(self, saved: Saved) -> None: ...

    @abstractmethod
    def _effects(self) -> tuple[Sparse, Floats]:
        """The distinct changes of the totals and of the linear cost that the moves make."""

    @abstractmethod
    def _share(self, wanted: Floats, reach: float, anew: bool) -> Floats: ...

    @abstractmethod
    def _refine(self, procedure: Procedure, at: Totals) -> float: ...
