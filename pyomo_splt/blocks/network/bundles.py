"""The resident whose blocks are networks, held in bundles."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple, cast

import numpy as np

from pyomo_splt.blocks.batch import Batch
from pyomo_splt.blocks.messages import KeepUp, Proposal, Request
from pyomo_splt.blocks.mover import SHARING_ROUNDS, Mover, Procedure
from pyomo_splt.blocks.network import cycles as C
from pyomo_splt.blocks.network import sharing
from pyomo_splt.blocks.network.flows import LaneFlows
from pyomo_splt.blocks.network.graph_bundles import Bundle, GraphBundles
from pyomo_splt.blocks.network.singles import SingleMoves
from pyomo_splt.blocks.resident import BatchTotals, Conflict, Reply, Start
from pyomo_splt.core import lanes as V
from pyomo_splt.core import moves
from pyomo_splt.core.arrays import Floats, Sparse, dot, indices, offsets
from pyomo_splt.core.evaluate import Totals, totals_at
from pyomo_splt.core.problem import NetworkBlock

# A start sees the totals so far, scaled up by this power of their share. In full, their routes would seem far
# too crowded.
_FORESIGHT = 1 / 3


class _Swept(NamedTuple):
    """The distinct effects of the last step's cycles, and each bundle's cycles as their members."""

    effect: Sparse
    linear: Floats
    members: list[tuple[Bundle, sharing.Members]]


class Bundles(Mover[list[LaneFlows]]):
    """A batch of network blocks on the kernel. Its point is the flows of its bundles."""

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        groups = cast(Sequence[Sequence[NetworkBlock]], batch.groups)
        runs = groupby(groups, lambda blocks: (blocks[0].graph, blocks[0].one_signed is None))
        self.by_graph = [GraphBundles(list(run), batch.terms) for _, run in runs]
        self._swept: _Swept | None = None
        self._amounts: list[Floats] = []  # By bundle: each move's shift since the last `anew`.

    def _each(self) -> Iterator[tuple[GraphBundles, Bundle, slice]]:
        """Yield every bundle, with its graph's group and its blocks' places in the batch."""
        first = 0
        for group in self.by_graph:
            for bundle in group.bundles:
                end = first + len(bundle.sources)
                yield group, bundle, slice(first, end)
                first = end

    def export(self, last: bool = False) -> list[Sparse]:
        """Return each block's flows. The `last` export frees each bundle once it is copied."""
        point: list[Sparse] = []
        for _, bundle, _ in self._each():
            point += bundle.export().apart()
            if last:
                bundle.flows = LaneFlows.empty(0)
        return point

    def export_by(
        self, job: Callable[[Iterable[tuple[Sequence[NetworkBlock], list[Sparse]]]], Reply]
    ) -> Reply:
        """Return what a function of the caller's makes of each bundle's blocks, and a copy of their flows."""
        return job((bundle.blocks, bundle.export().apart()) for _, bundle, _ in self._each())

    def check(self, job: Callable[[list[Sequence[NetworkBlock]]], Reply]) -> Reply:
        """Return what a function of the caller's makes of each bundle's blocks alone."""
        return job([bundle.blocks for _, bundle, _ in self._each()])

    def _saved(self) -> list[LaneFlows]:
        return [bundle.flows.saved() for _, bundle, _ in self._each()]

    def _resume(self, saved: list[LaneFlows]) -> None:
        for (_, bundle, _), flows in zip(self._each(), saved, strict=True):
            bundle.flows = flows.resumed()

    def load(self, point: list[Sparse]) -> None:
        for _, bundle, places in self._each():
            bundle.load(Sparse.join(point[places]))

    def start(self, given: Start) -> Conflict | None:
        """Load each bundle in turn. With `of_blocks`, each sees the flows of those before it."""
        prices, guess, _, trips, of_blocks = given
        # The totals of the blocks that have loaded, and in the last place their share of all blocks.
        loaded = np.zeros(self.batch.terms + 1)
        known = loaded + (self.member.elsewhere if self.member else 0.0)
        for group, bundle, places in self._each():
            own_trips, trips = np.split(trips, [len(bundle.chosen.idx)])
            if of_blocks:
                share = known[-1] or 1.0
                prices = totals_at(self.terms, known[:-1] / share**_FORESIGHT).g
            point = Sparse.join(guess[places]) if guess else None
            conflict = group.start(bundle, prices, point, own_trips)
            if conflict:
                lane, nodes = conflict
                return places.start + lane, nodes
            if of_blocks:
                loaded[:-1] += group.totals(group.on_arcs([bundle])[0])
                loaded[-1] += len(bundle.sources) / of_blocks
                known = self.member.exchange(loaded) if self.member else loaded
        return None

    def count(self) -> BatchTotals:
        """Sum the flows on each graph into the totals and the linear cost."""
        t = np.zeros(self.batch.terms)
        linear = 0.0
        top = 0.0
        for group in self.by_graph:
            flow, greatest = group.on_arcs(group.bundles)
            t += group.totals(flow)
            linear += dot(flow, group.net.cost)
            top = max(top, greatest)
        return BatchTotals(t, linear, top)

    def _solve(self, request: Request, base: Totals, at: Totals, keep_up: KeepUp) -> Proposal:
        """Make one pass over each graph's bundles. A step changes the flows in place."""
        step = request.step
        reply = Proposal(np.zeros(self.batch.terms), length=0.0)
        if step:
            self._swept = None
            if step.chained:  # A chained step's length is not measured.
                reply.length = np.inf
        for group in self.by_graph:
            if request.gap and reply.gap > request.gap.give_up:
                break
            group.solve(request, self.terms, base, at, reply, keep_up)
        reply.predicted += reply.linear
        return reply

    def take(self, fraction: float) -> None:
        for _, bundle, _ in self._each():
            bundle.shorten(fraction)

    def _drop_step(self) -> None:
        self.take(0.0)

    def _effects(self) -> tuple[Sparse, Floats]:
        if self._swept is None:
            self._swept = self._gather()
        return self._swept.effect, self._swept.linear

    def _gather(self) -> _Swept:
        """Find the distinct effects of the cycles that the last step kept."""
        effects = []
        costs = []
        for group in self.by_graph:
            work = C.Scratch.of(0, self.batch.terms)
            ptr, idx, value, cost = sharing.effects(group.net, group.cycles, work)
            effects.append(Sparse(ptr, idx, value))
            costs.append(cost)
        effect = Sparse.join(effects)
        linear = np.concatenate(costs)

        # Cycles on different graphs, as those of two classes are, may have one effect.
        if not self.batch.alone or len(self.by_graph) > 1 or self.by_graph[0].net.shared:
            effect_of, sign, effect, linear = moves.distinct(effect, linear, self.batch.terms)
        else:
            effect_of = indices(np.arange(len(linear)))
            sign = np.ones(len(linear))

        members = []
        ends = offsets([len(cost) for cost in costs])
        for group, (start, stop) in zip(self.by_graph, pairwise(ends), strict=True):
            kept = group.cycles
            own = slice(start, stop)
            membership = sharing.Members(kept.ptr, kept.mid, kept.arc, effect_of[own], sign[own])
            members += [(bundle, membership) for bundle in group.bundles if len(bundle.moves)]
        return _Swept(effect, linear, members)

    def room(self, reach: float) -> Floats:
        assert self._swept is not None
        room = np.zeros((2, len(self._swept.linear)))
        for bundle, members in self._swept.members:
            sharing.add_room(bundle.flows, members, bundle.moves, reach, room)
        return room

    def _share(self, wanted: Floats, reach: float, anew: bool) -> Floats:
        """Let each bundle in turn take what it can of the steps that are left."""
        assert self._swept is not None
        members = self._swept.members
        left = wanted.copy()
        achieved = np.zeros(len(wanted))
        if anew:
            ends = offsets([len(bundle.moves) for bundle, _ in members]).tolist()
            rows = V.rows(ends[-1])
            self._amounts = [rows[a:b] for a, b in pairwise(ends)]
        for _ in range(SHARING_ROUNDS):
            for (bundle, membership), amounts in zip(members, self._amounts, strict=True):
                sharing.share_out(
                    bundle.flows, membership, bundle.moves, wanted, reach, left, achieved, amounts
                )
            if not left.any():
                break
        return achieved

    def retreat(self, fraction: float) -> None:
        assert self._swept is not None
        for (bundle, members), amounts in zip(self._swept.members, self._amounts, strict=True):
            sharing.take_back(bundle.flows, members, bundle.moves, amounts, 1.0 - fraction)

    def _refine(self, procedure: Procedure, at: Totals) -> float:
        """Run the procedure on a copy of the flows as single moves, and copy the result back."""
        effect, linear = self._effects()
        assert self._swept is not None
        parts = [(bundle.flows, members, bundle.moves) for bundle, members in self._swept.members]
        singles = SingleMoves(parts, effect, linear)
        paid = procedure(singles.moves, self.terms, at)
        singles.write_back()
        return paid
