"""Taking the demand side out of a problem, and putting it back into the solution.

The trips go, and so do the terms that they have to themselves and the coupling rows that can be projected on.
A variable in no block's rows goes too if it shares such a row, as the travellers by bus do. Blocks and terms
keep their numbers: what has gone is left empty.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Flags, Floats, Ints, Sparse, dot, indices, offsets, stacked
from pyomo_splt.core.errors import ModelError
from pyomo_splt.core.evaluate import totals_at
from pyomo_splt.core.problem import ENTROPY, LOGIT, Graph, LinearBlock, NetworkBlock, Problem, Trips
from pyomo_splt.core.products import add_combination
from pyomo_splt.core.solution import Balance, Solution
from pyomo_splt.solvers.master.demand import utilities as U
from pyomo_splt.solvers.master.demand.families import Holder
from pyomo_splt.solvers.master.demand.rows import TripRows
from pyomo_splt.solvers.master.demand.side import Choice, DemandSide, Gap

_NOTHING = Graph(1, indices([]), indices([]), np.zeros(0), Sparse.empty())


class Separation:
    """Splits a whole problem into its demand `side` and the remaining `problem`, and joins their solutions."""

    def __init__(self, whole: Problem) -> None:
        self.whole = whole
        table = whole.terms.table
        self._in_graphs, self._entries = _uses(whole)
        # The rows that may be held by projection: equations with some trips in them, and no arc.
        rows = (table[:, T.KIND] == T.PENALTY) & (table[:, T.LOW] == table[:, T.HIGH])
        with_trips = (block.trips.totals.idx for block in whole.networks if block.trips)
        rows &= ~self._in_graphs & (np.bincount(stacked(with_trips, int), minlength=len(rows)) > 0)
        for families in (2, 1, 0):  # Rows that cannot be kept stay coupling rows, to be refuted.
            self._gather(rows & (families > 0), families)
            first = self.side.nearest(self._listed())
            if first is not None:
                self.first = first
                break
        else:
            raise ModelError(
                "no trips within their bounds can keep the listed totals of their demand model"
            )
        self.problem = self._rest()

    def _gather(self, rows: Flags, families: int) -> None:
        """Build the demand side, holding as many of the flagged coupling rows as fit in so many families."""
        whole = self.whole
        self._owners = [_variables_of(block, rows) for block in whole.blocks]
        parts = [owner for owner in self._owners if owner is not None]
        ends = offsets([len(owner.cost) if owner else 0 for owner in self._owners]).astype(int)
        lower = stacked(part.lower for part in parts)
        upper = stacked(part.upper for part in parts)
        cost = stacked(part.cost for part in parts)
        totals = Sparse.join([part.totals for part in parts])
        # A term is private if one of these variables is alone in it.
        self._private = (self._entries == 1) & (np.bincount(totals.idx, minlength=len(rows)) == 1)
        self._private &= whole.terms.table[:, T.KIND] != T.PENALTY
        holder = Holder(whole, ends, totals, rows, families)
        self._holder = holder
        private = totals.only(self._private[totals.idx])
        shared = totals.only((~self._private & ~holder.held)[totals.idx])
        variables = U.Variables(
            lower, upper, *_utilities(parts, lower, upper), private, whole.terms
        )
        _mark_poles(variables, whole)
        scale = _scale(whole, holder, lower, upper)
        projected = TripRows(*holder.families, len(cost), scale)
        ceiling = holder.ceiling(lower, upper)
        self.side = DemandSide(variables, cost, shared, projected, ends, ceiling, scale)

    def _listed(self) -> Floats:
        """Return a first guess: the listed trips, or else a value near zero. Also sets `has_start`."""
        listed = np.full(len(self.side.cost), np.nan)
        self.has_start = True
        for block, first in zip(self.whole.blocks, self.side.ends, strict=False):
            if isinstance(block, NetworkBlock) and block.trips:
                self.has_start &= block.listed is not None
                if block.listed is not None:
                    listed[first : first + len(block.listed)] = block.listed
        v = self.side.variables
        margin = np.where(v.steep, 0.1 * np.minimum(v.upper - v.lower, self.side.scale), 0.0)
        return np.where(np.isnan(listed), np.clip(0.0, v.lower + margin, v.upper - margin), listed)

    def _rest(self) -> Problem:
        """Return the problem that is left once the demand side has been taken out."""
        whole = self.whole
        terms = self.whole.terms.copy()
        terms.table[self._private] = T.power_terms([0.0]).table
        terms.table[self._holder.held, T.LOW : T.HIGH + 1] = -np.inf, np.inf
        blocks: list[NetworkBlock | LinearBlock] = []
        for block, owner in zip(whole.blocks, self._owners, strict=True):
            if owner is None:
                blocks.append(block)
            elif isinstance(block, NetworkBlock) and isinstance(owner, Trips):
                blocks.append(replace(block, trips=None, chosen=owner.node))
            else:
                blocks.append(NetworkBlock(block.name, _NOTHING, 0, indices([]), np.zeros(0)))
        poles = [pole for pole in whole.poles if not self._private[pole[0]]]
        return replace(whole, terms=terms, blocks=blocks, poles=poles)

    def split(self, guess: Sequence[Sparse]) -> tuple[list[Sparse], Choice]:
        """Split a point of the whole problem into a point of the rest, and the choice nearest its trips."""
        q = np.zeros(len(self.side.cost))
        rest = []
        for block, flows, start in zip(self.problem.blocks, guess, self.side.ends, strict=False):
            is_trip = flows.idx >= len(block.cost)
            q[start + flows.idx[is_trip].astype(int) - len(block.cost)] = flows.value[is_trip]
            rest.append(flows.only(~is_trip))
        return rest, self.side.nearest(q) or self.first

    def join(self, point: Sequence[Sparse], q: Floats) -> list[Sparse]:
        """Append each block's trips to its flows, to make a point of the whole problem."""
        parts = zip(self.problem.blocks, point, np.split(q, self.side.ends[1:-1]), strict=False)
        return [flows.followed_by(len(block.cost), trips) for block, flows, trips in parts]

    def restore(self, solution: Solution, now: Choice, gap: Gap | None, unit: float) -> Solution:
        """Put the demand side back into a solution of the rest.

        `gap` is the last one measured, if that was at this choice. `unit` divides a relative gap.
        """
        assert solution.point and solution.totals is not None and solution.prices is not None
        mu = gap.mu if gap else now.mu
        table = self.whole.terms.table
        t = solution.totals.copy()
        prices = solution.prices.copy()
        held = self._holder.held
        add_combination(self.side.variables.private, now.q, t)
        prices[self._private] = totals_at(self.whole.terms, t).g[self._private]
        t[held] = table[held, T.LOW]
        prices[held] = -self._holder.of_terms(mu)
        origins, destinations = self._holder.of_blocks(mu)
        if gap:
            balance = Balance(origins, destinations, gap.residual, gap.gap / unit)
        else:
            balance = Balance(origins, destinations, None, None)
        duals = self._duals(solution.duals, origins) if solution.duals and gap else None
        point = self.join(solution.point, now.q)
        return replace(solution, point=point, totals=t, prices=prices, duals=duals, balance=balance)

    def _duals(self, duals: list[Floats], origins: Floats) -> list[Floats]:
        """Complete the blocks' duals with the multipliers of the origins' totals."""
        for q, owner in enumerate(self._owners):
            if isinstance(owner, LinearBlock):
                duals[q] = np.zeros(0)
            elif owner is not None:
                source = self.whole.blocks[q].source  # type: ignore[union-attr]
                duals[q][owner.hub] = origins[q] if owner.hub != source else 0.0
        return duals


def _variables_of(block: NetworkBlock | LinearBlock, rows: Flags) -> Trips | LinearBlock | None:
    """Return the part of a block that belongs to the demand side, if any.

    That is a network's `Trips`, or the whole of a block that has no rows of its own and a variable in a flagged
    row.
    """
    if isinstance(block, NetworkBlock):
        return block.trips
    return block if not len(block.rhs) and rows[block.totals.idx].any() else None


def _uses(problem: Problem) -> tuple[Flags, Ints]:
    """Flag the terms that an arc or a block with rows is in, and count each term's entries.

    The entries of arcs and of such blocks count twice, so a count of one marks a term that one free variable has
    to itself.
    """
    general = [block for block in problem.blocks if isinstance(block, LinearBlock)]
    bound = [graph.totals for graph in {block.graph for block in problem.networks}]
    bound += [block.totals for block in general if len(block.rhs)]
    free = [block.trips.totals for block in problem.networks if block.trips]
    free += [block.totals for block in general if not len(block.rhs)]
    size = problem.terms.size
    routed = np.bincount(Sparse.join(bound).idx, minlength=size)
    loose = np.bincount(Sparse.join(free).idx, minlength=size)
    return routed > 0, loose + 2 * routed


def _utilities(
    parts: list[Trips | LinearBlock], lower: Floats, upper: Floats
) -> tuple[Ints, Ints, Floats, Floats, Floats]:
    """Return the variables' `steep` bits, and the family, size, weight and power of their demand models."""
    utilities = [part.utility if isinstance(part, Trips) else None for part in parts]

    def by_variable(field: str) -> Floats:
        """Gather one field of the demand models, with zero for a variable that has no model."""
        return stacked(
            np.broadcast_to(getattr(utility, field, 0), len(part.cost))
            for utility, part in zip(utilities, parts, strict=True)
        )

    family = by_variable("family")
    size = by_variable("size")
    weight = by_variable("weight")
    power = by_variable("power")
    steep = np.where((family >= ENTROPY) & (lower == 0), U.STEEP_LOW, 0)
    steep[(family == LOGIT) & (upper == size)] |= U.STEEP_HIGH
    steep[lower >= upper] = 0
    return steep.astype(np.uint8), family.astype(np.uint8), size, weight, power


def _mark_poles(v: U.Variables, problem: Problem) -> None:
    """Make each pole of a variable's own term a steep bound, unless a bound comes before it."""
    entry = np.full(problem.terms.size, -1)
    entry[v.private.idx] = np.arange(len(v.private.idx))
    term, side = problem.pole_ends
    is_private = entry[term] >= 0
    term = term[is_private]
    side = side[is_private]
    k = v.private.owners()[entry[term]]
    weight = v.private.value[entry[term]]
    place = problem.terms.table[term, T.LOW + side] / weight
    high = (side == 1) == (weight > 0)
    np.maximum.at(v.lower, k[~high], place[~high])
    np.minimum.at(v.upper, k[high], place[high])
    v.steep[k[~high & (v.lower[k] == place)]] |= U.STEEP_LOW
    v.steep[k[high & (v.upper[k] == place)]] |= U.STEEP_HIGH


def _scale(problem: Problem, holder: Holder, lower: Floats, upper: Floats) -> float:
    """Return a typical size of the variables: from the listed trips, the rows, the fixed demand, or else the bounds."""
    listed = [block.listed for block in problem.networks if block.listed is not None]
    fixed = [block.demand for block in problem.networks]
    for parts in (listed, [family.rhs for family in holder.families], fixed, [lower, upper]):
        known = stacked(parts)
        known = np.abs(known[np.isfinite(known)])
        if known.any():
            return dot(known, known) / float(known.sum())
    return 1.0
