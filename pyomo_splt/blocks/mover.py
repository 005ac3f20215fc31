"""A resident that steps along moves, which the master combines in the sweep."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.blocks.batch import Batch
from pyomo_splt.blocks.messages import Proposal, Request
from pyomo_splt.blocks.move_kernel import effect_keys
from pyomo_splt.blocks.network.graph_bundles import GraphBundles
from pyomo_splt.blocks.network.routes import Offers
from pyomo_splt.blocks.resident import Resident, Saved
from pyomo_splt.core.arrays import Floats, Ints, Sparse, dot, offsets
from pyomo_splt.core.budget import Deadline
from pyomo_splt.core.evaluate import Totals, totals_at
from pyomo_splt.core.moves import Moves
from pyomo_splt.core.terms import Terms

# Moves x and t; returns the linear cost's change.
Procedure = Callable[[Moves, Terms, Totals], float]
SHARING_ROUNDS = 2  # The second uses room that later moves have made.


class Survey(NamedTuple):
    """The distinct effects of the batch's moves."""

    keys: Ints
    described: Ints  # The places of the keys whose effects follow. The master knows the others.
    effect: Sparse
    linear: Floats
    room: Floats

    def __reduce__(self) -> tuple[Any, ...]:
        """Effects are most of what workers send, so they travel in the narrowest types that hold them exactly."""
        ptr, idx, value = self.effect
        idx = idx.astype(np.min_scalar_type(idx.max(initial=0)))
        signs = np.sign(value)
        value = signs.astype(np.int8) if np.array_equal(signs, value) else value
        return _widened, (self.keys, self.described, (ptr, idx, value), self.linear, self.room)


def _widened(
    keys: Ints, described: Ints, effect: tuple[Any, Any, Any], linear: Floats, room: Floats
) -> Survey:
    return Survey(keys, described, Sparse.of(*effect), linear, room)


class Mover(Resident[Saved]):
    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self._known = np.zeros(0)
        # Those that hold the networks' flows, or copies of them.
        self.by_graph: list[GraphBundles] = []
        self._spread: list[Floats] = []  # By group, the change of trips that awaits a decision.

    @abstractmethod
    def take(self, fraction: float) -> None:
        """x ← x + fraction·d. With a fraction of zero the moves are still kept."""

    @abstractmethod
    def retreat(self, fraction: float) -> None:
        """Keep only this fraction of what has been shared out since the last `anew`."""

    def commit(self, fraction: float) -> None:
        """Take this fraction of the last change of trips that was spread."""
        for group, change in zip(self.by_graph, self._spread, strict=True):
            group.spread(fraction * change, apply=True)

    @abstractmethod
    def load(self, point: list[Sparse]) -> None:
        """Take this point, which has a vector for each block."""

    def solve(self, request: Request) -> Proposal:
        reply = super().solve(request)
        step = request.step
        moves = request.moves
        if step and moves and moves.survey and reply.count and not step.checked:
            self.take(1.0)
            reply.survey = self.survey(*moves.survey)
        return reply

    def survey(self, reach: float, brief: bool) -> Survey:
        """If `brief`, the effects that the last survey had too are given by their keys alone."""
        (effect, linear) = self._effects()
        room = self.room(reach)
        every = np.arange(len(linear))
        if self.batch.alone:
            return Survey(every, every, effect, linear, room)
        known = self._known
        self._known = (keys := effect_keys(effect, linear))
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
        return [costs for group in self.by_graph for costs in group.mean_costs(prices, with_cost)]

    def spread(self, change: Floats) -> tuple[Floats, float]:
        """What a change of their demand, in those shares, would do to the totals and to the linear cost."""
        self._spread = np.split(change, offsets([group.trips for group in self.by_graph])[1:-1])
        t = np.zeros(self.batch.terms)
        linear = 0.0
        for group, part in zip(self.by_graph, self._spread, strict=True):
            flow = group.spread(part, apply=False)
            t = t + group.totals(flow)
            linear = linear + dot(flow, group.net.cost)
        return t, linear

    def offers(self, prices: Floats, weight: float, paid: Floats, deadline: Deadline) -> Offers:
        """Routes for a master that lists them. It needs no point."""
        found = Offers([], [], [], [])
        pair = 0
        block = 0
        for group in self.by_graph:
            circuits, pair = group.offer(prices, weight, paid, pair, deadline, found)
            found.circuits.extend((block, arcs) for arcs in circuits)
            block += sum(len(bundle.blocks) for bundle in group.bundles)
        return found

    def refine(self, procedure: Procedure, t: Floats) -> tuple[Floats, float]:
        """Run a descent that needs each single move. Returns the new totals, and the cost's change."""
        at = totals_at(self.terms, t)
        return at.t, self._refine(procedure, at)

    @abstractmethod
    def _effects(self) -> tuple[Sparse, Floats]:
        """The distinct changes of the totals and of the linear cost that the moves make."""

    @abstractmethod
    def _share(self, wanted: Floats, reach: float, anew: bool) -> Floats: ...

    @abstractmethod
    def _refine(self, procedure: Procedure, at: Totals) -> float: ...
