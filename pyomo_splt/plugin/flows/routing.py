"""The last reduction for a model with `Flows` or `Blocks`: the model's own blocks, and then the hidden ones.

The variables of a Flows or a Blocks are in none of the model's own blocks, so every row or bound on them is a
coupling row. The terms are the model's, those of each `cost`, the model's coupling rows, the bounds, and the hard
capacities. The blocks are the model's own, those of each Blocks, and last the origins of each Flows.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Flags, Floats, Sparse, stacked
from pyomo_splt.core.errors import ModelError
from pyomo_splt.core.solution import Solution
from pyomo_splt.core.term_sums import joined
from pyomo_splt.hiding import Solved, last_solved
from pyomo_splt.plugin.by_rule.members import Members
from pyomo_splt.plugin.by_rule.pooled import Pooled
from pyomo_splt.plugin.by_rule.reducing import NotApart
from pyomo_splt.plugin.by_rule.values import BlocksResult
from pyomo_splt.plugin.chain import Chain, Multipliers
from pyomo_splt.plugin.cutting import Blocking, Coupled, Cutter
from pyomo_splt.plugin.flows.closures import closure_prices
from pyomo_splt.plugin.flows.results import result_of
from pyomo_splt.plugin.flows.roads import FlowColumns, Roads
from pyomo_splt.plugin.reading.polyhedron import Polyhedron, keep_rows
from pyomo_splt.plugin.reductions.partition import Allowed
from pyomo_splt.plugin.structure import Splitting, Structure
from pyomo_splt.solvers.protocol import Snapshot


class Routing(Structure):
    """Cuts a model into blocks. `roads` has what stands behind each Flows, and `members` each Blocks."""

    by_name = False

    def __init__(self, chain: Chain) -> None:
        super().__init__(chain, Splitting())
        self.problem.routed = bool(self.roads)
        for members in self.members:
            self.problem.poles = [*self.problem.poles, *members.poles()]
        self.why_cut = "by origin, since the model has a Flows"
        if self.members:
            self.why_cut = "by key, since the model has a Blocks"
        self._closures: Floats | None = None  # The closed variables' prices, once they are known.
        first = len(self.parts)
        for members in self.members:
            members.span = slice(first, first + members.part_count)
            first = members.span.stop
        for roads in self.roads:
            roads.span = slice(first, first + len(roads.instance.origins))
            first = roads.span.stop

    def _cut(self, p: Polyhedron) -> Blocking:
        """Cut the model's own variables into blocks, and add the hidden blocks."""
        self._refuse_negative_flows(p)
        if self.terms.joint and self.flat.pooled:
            raise NotApart("the objective is no sum of terms f(c·x)")
        self.members = [
            Members(pooled, p, self.terms.cost, self.flat.clock) for pooled in self.flat.pooled
        ]
        has_terms = bool(self.terms.table.size or self.terms.joint or self.members)
        self.roads = [Roads(hidden, p, has_terms) for hidden in self.flat.hidden]
        self.origin_totals = [row for roads in self.roads for row in roads.take_origin_totals()]
        self._limited = np.sort(stacked((each.limited() for each in self._behind), int))

        hidden = self.flat.hidden_variables()
        coupled = self._coupled(p, hidden)
        for roads in self.roads:
            roads.weigh_choices(self.terms.cost, coupled.totals)
        found = Cutter(self.terms, self._with_limits(coupled), hidden).cut(Allowed())
        self._check_logit(hidden)
        totals = sp.csc_array(found.coupled.totals)
        columns = FlowColumns(self.terms.cost, totals, found.least_slope, found.builder.one_signed)
        for roads in self.roads:
            # The totals of a Flows' own terms and hard capacities are flows, and so never negative.
            columns.one_signed[roads.first_term :][: roads.terms.size] = 1.0
            columns.one_signed[roads.first_row :][: len(roads.instance.capped)] = 1.0
        for members in self.members:
            members.note_signs(columns)
        further = [block for each in self._behind for block in each.blocks(columns)]
        return found._replace(further=further, constant=sum(each.constant for each in self._behind))

    @property
    def _behind(self) -> list[Members | Roads]:
        """What stands behind each Blocks and each Flows, in the order of their blocks."""
        return [*self.members, *self.roads]

    def _refuse_negative_flows(self, p: Polyhedron) -> None:
        columns = stacked((np.append(h.on_links, h.trips) for h in self.flat.hidden), int)
        negative = columns[p.lower[columns] < 0]
        if len(negative):
            name = self.flat.variables[negative[0]].name
            raise ModelError(f"Var '{name}' of a Flows may not be negative")

    def _coupled(self, p: Polyhedron, hidden: Flags) -> Coupled:
        """Append the hidden blocks' own terms to the model's, and make each row on their totals a coupling row."""
        terms = self.terms.table
        for each in self._behind:
            each.first_term = terms.size
            terms = joined(terms, each.terms)
        # Those terms are over hidden variables, and have no entries in the model's variables.
        no_entries = sp.csr_array((terms.size - self.terms.table.size, len(p.lower)))
        totals = sp.vstack([self.terms.totals, no_entries])
        rows = keep_rows(p.matrix, ~np.isin(np.arange(len(p.row_lower)), self.origin_totals))
        on_flows = abs(rows) @ hidden > 0
        return Coupled.of(replace(p, matrix=rows), on_flows, terms, totals)

    def _check_logit(self, hidden: Flags) -> None:
        """Refuse logit route choice beside anything but logit flows and terms of their totals."""
        others = []
        others += [f"Blocks '{pooled.component.name}'" for pooled in self.flat.pooled]
        own_variables = np.flatnonzero(~hidden)
        if len(own_variables):
            others.append(f"Var '{self.flat.variables[own_variables[0]].name}'")
        for roads in self.roads:
            if not roads.instance.rule.spreads_trips:
                others.append(f"Flows '{roads.hidden.flows.name}', which has none")
        if self.terms.joint:
            others.append("a term that is no function of one sum of flows")
        for roads, other in product(self.roads, others):
            refusal = (
                f"the route_choice of '{roads.hidden.flows.name}' cannot be combined with {other}"
            )
            roads.instance.needs_cheapest_routes(ModelError(refusal))

    def _with_limits(self, coupled: Coupled) -> Coupled:
        """Turn the bounds of totals and the hard capacities into coupling rows, which hold only in the end."""
        p = coupled.p
        n = len(coupled.p.lower)
        limited = self._limited
        low = p.lower[limited]
        high = p.upper[limited]
        least, most = self._reach(n)
        pick = sp.eye_array(n, format="csr")[limited]
        low = np.where(low > least[limited], low, -np.inf)
        high = np.where(high < most[limited], high, np.inf)
        coupled = coupled.with_rows(pick, low, high)
        for roads in self.roads:
            room = roads.instance.room[roads.instance.capped]
            roads.first_row = coupled.terms.size
            no_entries = sp.csr_array((len(room), n))
            coupled = coupled.with_rows(no_entries, np.full(len(room), -np.inf), room)
        lower = p.lower.copy()
        upper = p.upper.copy()
        lower[limited] = least[limited]
        upper[limited] = most[limited]
        return coupled._replace(p=replace(p, lower=lower, upper=upper))

    def _reach(self, variables: int) -> tuple[Floats, Floats]:
        """Return the least and the most that the hidden blocks can make of each of their totals."""
        least = np.zeros(variables)
        most = np.full(variables, np.inf)
        for pooled in self.flat.pooled:
            least[pooled.columns] = pooled.reach.least
            most[pooled.columns] = pooled.reach.most
        return least, most

    def limit_name(self, i: int) -> str:
        """Name the i-th of the bounds and hard capacities that became coupling rows."""
        if i < len(self._limited):
            return f"the bounds of {self.flat.variables[self._limited[i]].name}"
        capped = np.concatenate([roads.hidden.flow[roads.instance.capped] for roads in self.roads])
        return f"the capacity of {self.flat.variables[capped[i - len(self._limited)]].name}"

    @property
    def wants_duals(self) -> bool:
        return bool(self.parts or self.members) or any(
            roads.wants_potentials for roads in self.roads
        )

    def start(self, values: Floats | None) -> Snapshot:
        """Start from the variables' values, and from the flows and multipliers that were last loaded."""
        if values is None:
            return Snapshot()
        loaded = map(last_solved, self.flat.components)
        last = next((solved for solved in loaded if solved), None)
        multipliers = None
        if last and last.multipliers:
            multipliers = np.array(
                [last.multipliers.get(name, 0.0) for name in self.problem.coupling]
            )
        return Snapshot(self.guess(np.where(np.isfinite(values), values, 0.0)), multipliers)

    def restart(self, last: Solution, x: Floats, solved: list[Solved]) -> Snapshot:
        """Start the model's own blocks from x, and the hidden ones from an earlier attempt's solution."""
        assert last.point is not None
        results = [each.result for each in solved[len(self.roads) :]]
        origin_count = sum(len(roads.instance.origins) for roads in self.roads)
        origins = last.point[len(last.point) - origin_count :]
        return Snapshot(Sparse.join([super().guess(x), *self._of_members(results), *origins]))

    def guess(self, x: Floats) -> Sparse:
        """Return a point for every block, from the variables' values and the solution that was last loaded."""
        loaded = (last_solved(pooled.component) for pooled in self.flat.pooled)
        of_members = self._of_members([solved.result if solved else None for solved in loaded])
        inside = np.clip(x, self.p.lower, self.p.upper)
        return Sparse.join(
            [super().guess(x), *of_members, *(roads.guess(inside) for roads in self.roads)]
        )

    def _of_members(self, results: Sequence[BlocksResult | None]) -> list[Sparse]:
        return [members.guess(last) for members, last in zip(self.members, results, strict=True)]

    def point(self, blocks: Sequence[Sparse]) -> Floats:
        """Return the variables' values, given every block's point."""
        x = super().point(blocks)
        for each in self._behind:
            each.fill(x, blocks[each.span])
        return x

    def flow_sizes(self, x: Floats) -> Floats:
        size = super().flow_sizes(x)
        for roads in self.roads:
            size[roads.hidden.on_links] = roads.instance.most_flow
        for members in self.members:
            size[members.pooled.columns] = members.sizes
        return size

    def multipliers(self, solution: Solution) -> Multipliers:
        """Add the prices of closed links, of bounds on flows and of trips to the model's own."""
        assert solution.prices is not None
        y, beyond, whole = super().multipliers(solution)
        beyond -= self._closure_prices(solution)
        first_limit = self.cut.coupled.curved + len(self.row_size)
        beyond[self._limited] = -solution.prices[first_limit:][: len(self._limited)]
        for roads in self.roads:
            whole[roads.hidden.on_links] = True
            whole[roads.hidden.choice_cost] = True
            roads.price_trips(solution, y, beyond)
        for members in self.members:
            beyond[members.pooled.columns] = -members.prices(solution)
            held = members.held()
            beyond[held] = 0.0
            whole[held] = True
        return Multipliers(y, beyond, whole)

    def _closure_prices(self, solution: Solution) -> Floats:
        if self._closures is None:
            self._closures = sum(
                (closure_prices(roads, solution) for roads in self.roads),
                np.zeros(len(self.p.lower)),
            )
        return self._closures

    def solved(self, solution: Solution, x: Floats, feasibility_tol: float) -> list[Solved]:
        """Return each component's result, with the multipliers from which a later solve may start."""
        assert solution.prices is not None
        names = self.problem.coupling
        curved = self.cut.coupled.curved
        y = solution.prices[curved:]
        closures = self._closure_prices(solution)
        multipliers = {names[i]: float(y[i]) for i in np.flatnonzero(y).tolist()}
        sense = self.flat.sense
        of_flows = [result_of(roads, solution, x, curved, closures, sense) for roads in self.roads]
        of_blocks = [
            members.result(solution, self._prices(members, solution, x), sense, feasibility_tol)
            for members in self.members
        ]
        return [Solved(result, multipliers) for result in (*of_flows, *of_blocks)]

    def _prices(self, members: Members, solution: Solution, x: Floats) -> Floats:
        """Return the prices of a Blocks' totals. A total that cannot move is a constant to the engine.

        Its price is then its reduced cost in the outer model, which the reduced costs of its shares need.
        """
        prices = members.prices(solution)
        held = members.held()
        is_held = np.isin(members.pooled.columns, held)
        if solution.duals is None or not is_held.any():
            return prices
        multipliers = self.multipliers(solution)
        multipliers.whole[held] = False
        _, reduced_costs = self.chain.duals(multipliers, x)
        slopes = self.flat.sense * reduced_costs[members.pooled.columns]
        return np.where(is_held & np.isfinite(slopes), slopes, prices)

    def blamed(self, solution: Solution) -> tuple[Pooled, Hashable] | None:
        """Return the Blocks and the key of a block in which the engine has found no feasible point, if any."""
        if solution.conflict is None:
            return None
        block, _ = solution.conflict
        for members in self.members:
            if members.span.start <= block < members.span.stop:
                return members.pooled, members.key_of(block)
        return None
