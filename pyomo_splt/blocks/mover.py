"""A resident that steps along moves, which the master combines in the sweep."""

from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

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
    """The distinct effects of a batch's moves, and the room along each."""

    keys: Ints  # The name of each effect, from `effect_keys`.
    described: Ints  # The places of the keys whose effects follow. The master knows the others.
    effect: Sparse
    linear: Floats
    room: Floats

    def __reduce__(self) -> tuple[object, ...]:
        """Effects are most of what workers send, so they travel in the narrowest types that hold them exactly."""
        ptr, idx, value = self.effect
        idx = idx.astype(np.min_scalar_type(idx.max(initial=0)))
        signs = np.sign(value)
        if np.array_equal(signs, value):
            value = signs.astype(np.int8)
        return _widened, (self.keys, self.described, (ptr, idx, value), self.linear, self.room)


def _widened(
    keys: Ints, described: Ints, effect: tuple[Ints, Ints, Floats], linear: Floats, room: Floats
) -> Survey:
    """Rebuild a pickled survey, with its effects in the types that the kernels take."""
    return Survey(keys, described, Sparse.of(*effect), linear, room)


class Mover(Resident[Saved]):
    """A resident that keeps the moves of its last step, so that the master can sweep them.

    The master reads a `survey` of the moves' effects, and has its step along them shared out
    with `share`. `move_kernel.py` explains these words.
    """

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self._known = np.zeros(0)  # The keys of the last survey's effects.
        # For each graph, the bundles that hold the networks' flows, or copies of the flows.
        self.by_graph: list[GraphBundles] = []
        self._spread: list[Floats] = []  # By group, the change of trips that awaits a decision.

    @abstractmethod
    def take(self, fraction: float) -> None:
        """Take this fraction of the waiting step. Even a fraction of zero keeps the moves."""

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
        """Answer the request. If it asks for a survey, take an unchecked step and add one."""
        reply = super().solve(request)
        step = request.step
        moves = request.moves
        if step and moves and moves.survey and reply.count and not step.checked:
            self.take(1.0)
            reply.survey = self.survey(*moves.survey)
        return reply

    def survey(self, reach: float, brief: bool) -> Survey:
        """Describe the effects of the moves.

        If `brief`, the effects that the last survey had too are given by their keys alone.
        """
        effect, linear = self._effects()
        room = self.room(reach)
        every = np.arange(len(linear))
        if self.batch.alone:
            return Survey(every, every, effect, linear, room)
        known = self._known
        keys = effect_keys(effect, linear)
        self._known = keys
        if not brief:
            return Survey(keys, every, effect, linear, room)
        new = np.flatnonzero(~np.isin(keys, known))
        return Survey(keys, new, effect.take(new), linear[new], room)

    @abstractmethod
    def room(self, reach: float) -> Floats:
        """Return how far each effect's moves can go: backward in row 0, and forward in row 1."""

    def share(self, wanted: Floats, reach: float, anew: bool) -> tuple[Floats, Floats]:
        """Move by these amounts along the effects. Returns those achieved, and the room that is left."""
        return self._share(wanted, reach, anew), self.room(reach)

    def mean_costs(self, prices: Floats, with_cost: bool) -> list[Floats]:
        """Return the mean cost of the routes to each chosen node, in the last measured shares."""
        return [costs for group in self.by_graph for costs in group.mean_costs(prices, with_cost)]

    def spread(self, change: Floats) -> tuple[Floats, float]:
        """Return what a change of the chosen nodes' demand does to the totals and the linear cost.

        The change follows the last measured shares. The flows stay as they are until `commit`.
        """
        ends = offsets([group.trips for group in self.by_graph])
        self._spread = np.split(change, ends[1:-1])
        totals = np.zeros(self.batch.terms)
        linear = 0.0
        for group, part in zip(self.by_graph, self._spread, strict=True):
            flow = group.spread(part, apply=False)
            totals += group.totals(flow)
            linear += dot(flow, group.net.cost)
        return totals, linear

    def offers(self, prices: Floats, weight: float, paid: Floats, deadline: Deadline) -> Offers:
        """Find the routes that cost less than their pairs have `paid`, for column generation.

        The arcs' linear costs count with this `weight`. The resident needs no point.
        """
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
        """Return the distinct changes of the totals and the linear cost that the moves make."""

    @abstractmethod
    def _share(self, wanted: Floats, reach: float, anew: bool) -> Floats:
        """Share out the steps among the moves, and return the step achieved along each effect."""

    @abstractmethod
    def _refine(self, procedure: Procedure, at: Totals) -> float:
        """Run the procedure on the single moves, and return the change of the linear cost."""
