"""The blocks behind one `Blocks`, as part of the outer model's problem.

A total is a sum over those blocks. So its cost and its entries in the outer terms and coupling rows pass
to each variable with a share in it, as a link's pass to the arcs of a `Flows`.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Flags, Floats, Ints, Sparse, indices, largest, offsets, stacked
from pyomo_splt.core.evaluate import evaluate
from pyomo_splt.core.problem import Block, Graph, LinearBlock, NetworkBlock
from pyomo_splt.core.solution import Solution
from pyomo_splt.core.term_sums import joined, scaled
from pyomo_splt.plugin.by_rule.farming import MOST_IN_A_TASK
from pyomo_splt.plugin.by_rule.kept import ReadBlock
from pyomo_splt.plugin.by_rule.pooled import Pooled
from pyomo_splt.plugin.by_rule.reducing import NotApart, Reduced, Reducing, finish_together
from pyomo_splt.plugin.by_rule.values import BlocksResult, InParts
from pyomo_splt.plugin.flows.roads import FlowColumns
from pyomo_splt.plugin.reading.clock import Clock
from pyomo_splt.plugin.reading.polyhedron import Polyhedron


class Members:
    """Makes the engine's blocks for one Blocks, and reads its totals back from their solution.

    `weight` is the factor of its cost in the objective. Throughout, q is a block's place among the keys.
    """

    def __init__(self, pooled: Pooled, p: Polyhedron, cost: Floats, clock: Clock) -> None:
        self.pooled = pooled
        self.p = p
        self._clock = clock
        self._keys = list(pooled.blocks)
        self._count = len(pooled.columns)  # Of the local totals that come before the own terms.
        self.reduced = [self._apart(key, block) for key, block in pooled.blocks.items()]
        self.weight = float(cost[pooled.columns[-1]])

        own = joined(*(block.terms for block in self.reduced))
        if own.size and self.weight <= 0:
            raise NotApart(
                f"the curved costs of '{pooled.component.name}' are not simply minimised"
            )
        self.terms = own if self.weight == 1 else scaled(own, self.weight)
        self._first_own = offsets([block.terms.size for block in self.reduced]).astype(int)
        self._constants = np.zeros(self._count)
        for block in self.reduced:
            self._constants[block.constant.idx] += block.constant.value
        self.constant = 0.0  # What the shares' constants add to the objective.

        # `Routing` sets the places of the own terms and of the blocks in the problem.
        self.first_term = 0
        self.span = slice(0)
        self.part_count = 0
        self._carries_constants = False

    def _apart(self, key: Hashable, block: ReadBlock) -> Reduced:
        if block.reduced is None:
            raise NotApart(f"{self.pooled.describe(key)} {block.why_not_apart}")
        return block.reduced

    def limited(self) -> Ints:
        """Return the columns whose bounds the blocks do not imply, and which so become coupling rows."""
        columns = self.pooled.columns
        reach = self.pooled.reach
        return columns[(self.p.lower[columns] > reach.least) | (self.p.upper[columns] < reach.most)]

    def held(self) -> Ints:
        """Return the columns that the blocks alone hold at one value. No bound of theirs has a price."""
        reach = self.pooled.reach
        return np.setdiff1d(self.pooled.columns[reach.least == reach.most], self.limited())

    def poles(self) -> list[tuple[int, int, object]]:
        """List the poles of the blocks' own terms, as the problem holds them."""
        return [
            (self.first_term + first + term, side, f"the cost of {self.pooled.describe(key)}")
            for key, block, first in zip(self._keys, self.reduced, self._first_own, strict=False)
            for term, side in block.poles
        ]

    def note_signs(self, columns: FlowColumns) -> None:
        """Correct which terms' totals keep one sign, which the outer model alone cannot know."""
        unsure = self.pooled.columns[self.pooled.reach.has_negative_part]
        columns.one_signed[columns.totals[:, unsure].indices] = 0.0
        of_own_terms = stacked(block.one_signed for block in self.reduced)
        columns.one_signed[self.first_term :][: self.terms.size] = of_own_terms

    # From the outer model to the blocks.

    def blocks(self, columns: FlowColumns) -> list[Block]:
        """Return every block's parts over the problem's terms, and last any block that carries constants."""
        own_columns = self.pooled.columns
        self._columns = columns
        self._cost = columns.cost[own_columns]
        self._entries = Sparse.of_columns(columns.totals[:, own_columns])
        if self.terms.size and self._entries.ptr[-1] > self._entries.ptr[-2]:
            name = self.pooled.component.name
            raise NotApart(f"the curved costs of '{name}' are in a row or in a term")
        falling = ~(columns.least_slope[own_columns] >= 0)
        if falling.any():
            self._reduce_for(falling)

        self._graphs: dict[tuple[Graph, int], Graph] = {}
        blocks = [
            self._passed_on(q, part) for q, block in enumerate(self.reduced) for part in block.parts
        ]
        self._first_part = offsets([len(block.parts) for block in self.reduced]).astype(int)
        blocks += self._carrier(any(isinstance(block, NetworkBlock) for block in blocks))
        self.part_count = len(blocks)
        return blocks

    def _reduce_for(self, falling: Flags) -> None:
        """Reduce the networks again from their arrays, since they were reduced for prices of at least zero."""
        flags = falling.tobytes()
        heeding = {key: block for key, block in self.pooled.blocks.items() if _heeds_prices(block)}
        outdated = [key for key, block in heeding.items() if flags not in block.for_falling]
        for first in range(0, len(outdated), MOST_IN_A_TASK):
            run = outdated[first : first + MOST_IN_A_TASK]
            reducing = []
            for key in run:
                self._clock.check()
                typed = heeding[key].typed.unpack()
                flat = typed.as_model(self.pooled.name_of(key), self._clock)
                reducing.append(Reducing(flat, typed.shares, falling))
            for key, reduced in zip(run, finish_together(reducing), strict=True):
                heeding[key].for_falling = {flags: reduced}
        for q, key in enumerate(self._keys):
            if key in heeding:
                self.reduced[q] = _with_terms_of(self.reduced[q], heeding[key].for_falling[flags])

    def _passed_on(self, q: int, part: Block) -> Block:
        """Return a part of block q with the outer model's costs, and over the problem's terms."""
        name = self.pooled.describe(self._keys[q]).removeprefix("block ")
        if isinstance(part, LinearBlock):
            cost, totals = self._composed(q, part.totals)
            return replace(part, name=name, cost=cost, totals=totals)
        block = replace(part, name=name, graph=self._graph(q, part.graph))
        if part.one_signed is not None:
            block.one_signed = self._columns.one_signed
        if part.trips:
            cost, totals = self._composed(q, part.trips.totals)
            block.trips = part.trips._replace(cost=cost, totals=totals)
        return block

    def _graph(self, q: int, local: Graph) -> Graph:
        """Return a graph over the problem's terms. Blocks share it, unless their own terms are on its arcs."""
        has_own_terms = self.reduced[q].terms.size and (local.totals.idx >= self._count).any()
        key = local, q if has_own_terms else -1
        if key not in self._graphs:
            cost, totals = self._composed(q, local.totals)
            self._graphs[key] = replace(local, cost=cost, totals=totals)
        return self._graphs[key]

    def _composed(self, q: int, local: Sparse) -> tuple[Floats, Sparse]:
        """Return each variable's linear cost and its entries in the problem's terms, given its local entries."""
        variable = local.owners()
        is_share = local.idx < self._count
        total = local.idx[is_share].astype(int)
        share = local.value[is_share]
        cost = np.bincount(variable[is_share], share * self._cost[total], local.size)

        outer = self._entries.take(total)
        from_share = outer.owners()
        first_own = self.first_term + self._first_own[q] - self._count
        terms = np.append(outer.idx, local.idx[~is_share].astype(int) + first_own)
        variables = np.append(variable[is_share][from_share], variable[~is_share])
        values = np.append(outer.value * share[from_share], local.value[~is_share])
        shape = self._columns.totals.shape[0], local.size
        matrix = sp.csc_array((values, (terms, variables)), shape)
        matrix.eliminate_zeros()
        return cost.astype(float), Sparse.of_columns(matrix)

    def _carrier(self, as_network: bool) -> list[Block]:
        """Return a block whose one variable is 1, if the shares' constants reach any term.

        The engine's totals have no constants of their own.
        """
        cost, totals = self._composed(0, Sparse.from_dense(self._constants))
        self.constant = float(cost[0])
        self._carries_constants = len(totals.idx) > 0
        if not self._carries_constants:
            return []
        name = f"the constants of '{self.pooled.component.name}'"
        free = np.zeros(1)
        if not as_network:
            unit = Sparse.single([0], [1.0])
            return [
                LinearBlock(name, unit, np.ones(1), np.zeros(1), np.full(1, np.inf), free, totals)
            ]
        block = NetworkBlock(
            name, Graph(2, indices([0]), indices([1]), free, totals), 0, indices([1]), np.ones(1)
        )
        used = np.flatnonzero(self._constants)
        is_rising = self._columns.least_slope[self.pooled.columns[used]] >= 0
        if not (is_rising & (self._constants[used] > 0)).all():
            block.one_signed = self._columns.one_signed
        return [block]

    def guess(self, last: BlocksResult | None) -> Sparse:
        """Return a start for each part: that of an earlier result, as far as it fits."""
        vectors = []
        for key, reduced in zip(self._keys, self.reduced, strict=True):
            earlier = last.values.get(key) if last else None
            block = self.pooled.blocks[key]
            if isinstance(earlier, InParts) and earlier.way_back is reduced.way_back:
                vectors += earlier.point
            elif last and earlier and last.blocks[key].variables == block.variables:
                vectors.append(reduced.in_parts(Sparse.from_dense(earlier.typed_values().x)))
            else:
                vectors.append(Sparse.empty(len(reduced.parts)))
        return self.with_carrier(vectors)

    def with_carrier(self, vectors: list[Sparse]) -> Sparse:
        """Join the parts' vectors, and add that of the block that carries the constants."""
        if self._carries_constants:
            vectors = [*vectors, Sparse.single([0], [1.0])]
        return Sparse.join(vectors)

    # And back.

    def fill(self, x: Floats, point: Sequence[Sparse]) -> None:
        """Write the totals and the cost into x, given each part's point."""
        places = []
        summands = []
        for q, block in enumerate(self.reduced):
            for part, vector in zip(block.parts, point[self._first_part[q] :], strict=False):
                entries = _local_totals(part).take(vector.idx.astype(int))
                total = entries.idx.astype(int)
                places.append(np.where(total < self._count, total, total + self._first_own[q]))
                summands.append(entries.value * vector.value[entries.owners()])
        place = stacked(places, int)
        summand = stacked(summands)
        sums = np.bincount(place, summand, self._count + self.terms.size).astype(float)
        totals = sums[: self._count] + self._constants
        if self.terms.size:
            totals[-1] += evaluate(self.terms, sums[self._count :], True)[0].sum() / self.weight
        columns = self.pooled.columns
        x[columns] = np.where(self.p.lower[columns] == self.p.upper[columns], x[columns], totals)

        sizes = np.bincount(place, np.abs(summand), self._count)[: self._count] + np.abs(
            self._constants
        )
        # The rounding of any variable may reach a total whose own summands are all but zero.
        self.sizes = np.append(np.full(self._count - 1, largest(sizes[:-1])), sizes[-1])

    def prices(self, solution: Solution) -> Floats:
        """Return the objective's slope in each total and in the cost, with the coupling rows' multipliers."""
        assert solution.prices is not None
        entries = self._entries
        of_terms = entries.value * solution.prices[entries.idx]
        return self._cost + np.bincount(entries.owners(), of_terms, self._count)

    def result(
        self, solution: Solution, prices: Floats, sense: float, feasibility_tol: float
    ) -> BlocksResult:
        """Return the part of a solution that belongs to this Blocks, whose totals have these prices."""
        assert solution.point is not None and solution.prices is not None
        values = {}
        for q, (key, reduced) in enumerate(zip(self._keys, self.reduced, strict=True)):
            parts = slice(*(self.span.start + self._first_part[q : q + 2]))
            own_terms = slice(*(self.first_term + self._first_own[q : q + 2]))
            values[key] = InParts(
                typed=self.pooled.blocks[key].typed,
                way_back=reduced.way_back,
                point=solution.point[parts],
                duals=None if solution.duals is None else solution.duals[parts],
                prices=prices,
                own_prices=solution.prices[own_terms],
                sense=sense,
                feasibility_tol=feasibility_tol,
            )
        return BlocksResult(self.pooled.blocks, values, prices)

    def key_of(self, block: int) -> Hashable:
        """Return the key to which a block of the problem belongs."""
        q = np.searchsorted(self._first_part, block - self.span.start, side="right") - 1
        return self._keys[min(q, len(self._keys) - 1)]


def _heeds_prices(block: ReadBlock) -> bool:
    return block.reduced is not None and block.reduced.heeds_prices


def _with_terms_of(first: Reduced, again: Reduced) -> Reduced:
    """Return the second reduction of a block, which must have found the terms that the problem already has."""
    is_same = all(map(np.array_equal, first.terms, again.terms))
    if not (is_same and all(map(np.array_equal, first.constant, again.constant))):
        raise NotApart("a network with terms of its own has totals whose prices may be negative")
    return again


def _local_totals(part: Block) -> Sparse:
    """Return a part's entries in the local totals. Unlike `totals`, this keeps no copy for each network."""
    if isinstance(part, NetworkBlock) and part.trips:
        return Sparse.join([part.graph.totals, part.trips.totals])
    return part.totals
