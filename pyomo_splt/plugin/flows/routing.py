"""The last reduction for a model with `Flows`: the model's own blocks, and then one for each origin.

A Flows' variables are in none of the model's own blocks, so every row or bound on them is a coupling row. The
terms are the model's, those of each `cost`, the model's coupling rows, the bounds, and the hard capacities.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Floats, Sparse, stacked
from pyomo_splt.core.errors import ModelError
from pyomo_splt.core.solution import Solution
from pyomo_splt.core.term_sums import joined
from pyomo_splt.plugin.chain import Chain, Multipliers
from pyomo_splt.plugin.cutting import Blocking, Coupled, cut
from pyomo_splt.plugin.flows.closures import closure_prices
from pyomo_splt.plugin.flows.results import result_of
from pyomo_splt.plugin.flows.roads import FlowColumns, Roads
from pyomo_splt.plugin.reading.polyhedron import Polyhedron, keep_rows
from pyomo_splt.plugin.reductions.partition import Allowed
from pyomo_splt.plugin.structure import Splitting, Structure
from pyomo_splt.solvers.protocol import Snapshot
from pyomo_splt.traffic.components.component import Solved


class Routing(Structure):
    by_name = False

    def __init__(self, chain: Chain) -> None:
        super().__init__(chain, Splitting())
        self.problem.routed = True
        self._closures: Floats | None = None  # A structure serves one solve.
        first = len(self.parts)
        for roads in self.roads:
            roads.span = slice(first, first := first + len(roads.instance.origins))

    def _cut(self, p: Polyhedron) -> Blocking:
        hidden = self.flat.hidden_variables()
        n = len(p.lower)
        positive = stacked((np.append(h.on_links, h.trips) for h in self.flat.hidden), int)
        for column in positive[p.lower[positive] < 0][:1]:
            name = self.flat.variables[column].name
            raise ModelError(f"Var '{name}' of a Flows may not be negative")
        has_terms = bool(self.terms.table.size or self.terms.joint)
        self.roads = [Roads(hidden, p, has_terms) for hidden in self.flat.hidden]
        self.origin_totals = [row for roads in self.roads for row in roads.take_origin_totals()]
        self._limited = np.sort(np.concatenate([roads.limited() for roads in self.roads]))
        terms = self.terms.table
        for roads in self.roads:
            roads.first_term, terms = terms.size, joined(terms, roads.terms)
        none = sp.csr_array((terms.size - self.terms.table.size, n))
        totals = sp.vstack([self.terms.totals, none])
        rows = keep_rows(p.matrix, ~np.isin(np.arange(len(p.row_lower)), self.origin_totals))
        coupled = Coupled.of(replace(p, matrix=rows), abs(rows) @ hidden > 0, terms, totals)
        for roads in self.roads:
            roads.weigh_choices(self.terms.cost, coupled.totals)
        found = cut(self.terms, self._with_limits(coupled), Allowed(), hidden)
        self._check_logit(hidden)
        totals = sp.csc_array(found.coupled.totals)
        columns = FlowColumns(self.terms.cost, totals, found.least_slope, found.builder.one_signed)
        for roads in self.roads:
            columns.one_signed[roads.first_term :][: roads.terms.size] = 1.0
            columns.one_signed[roads.first_row :][: len(roads.instance.capped)] = 1.0
        return found._replace(
            further=[block for roads in self.roads for block in roads.blocks(columns)],
            constant=sum(roads.constant for roads in self.roads),
        )

    def _check_logit(self, hidden: Floats) -> None:
        """Its method knows nothing but loadings and terms of their totals."""
        others = [f"Var '{self.flat.variables[v].name}'" for v in np.flatnonzero(~hidden)[:1]]
        plain = (roads for roads in self.roads if not roads.instance.rule.spreads_trips)
        others += [f"Flows '{roads.hidden.flows.name}', which has none" for roads in plain]
        others += ["a term that is no function of one sum of flows"] if self.terms.joint else []
        for roads, other in product(self.roads, others):
            refusal = (
                f"the route_choice of '{roads.hidden.flows.name}' cannot be combined with {other}"
            )
            roads.instance.needs_cheapest_routes(ModelError(refusal))

    def _with_limits(self, coupled: Coupled) -> Coupled:
        """The bounds of flows become coupling rows, and so hold only in the end."""
        p = coupled.p
        n = len(coupled.p.lower)
        limited = self._limited
        low = p.lower[limited]
        high = p.upper[limited]
        pick = sp.eye_array(n, format="csr")[limited]
        coupled = coupled.with_rows(pick, np.where(low > 0, low, -np.inf), high)
        for roads in self.roads:
            room = roads.instance.room[roads.instance.capped]
            roads.first_row = coupled.terms.size
            no_entries = sp.csr_array((len(room), n))
            coupled = coupled.with_rows(no_entries, np.full(len(room), -np.inf), room)
        lower = p.lower.copy()
        upper = p.upper.copy()
        lower[limited] = 0.0
        upper[limited] = np.inf
        return coupled._replace(p=replace(p, lower=lower, upper=upper))

    def limit_name(self, i: int) -> str:
        if i < len(self._limited):
            return f"the bounds of {self.flat.variables[self._limited[i]].name}"
        capped = np.concatenate([roads.hidden.flow[roads.instance.capped] for roads in self.roads])
        return f"the capacity of {self.flat.variables[capped[i - len(self._limited)]].name}"

    @property
    def wants_duals(self) -> bool:
        return bool(self.parts) or any(roads.wants_potentials for roads in self.roads)

    def start(self, values: Floats | None) -> Snapshot:
        if values is None:
            return Snapshot()
        last = [hidden.flows._solved for hidden in self.flat.hidden if hidden.flows._solved]
        known = last[0].multipliers if last else {}
        names = self.problem.coupling if known else ()
        multipliers = np.array([known.get(name, 0.0) for name in names]) if known else None
        return Snapshot(self.guess(np.where(np.isfinite(values), values, 0.0)), multipliers)

    def restart(self, last: Solution, x: Floats) -> Snapshot:
        assert last.point is not None
        origins = last.point[len(last.point) - len(self.cut.further) :]
        return Snapshot(Sparse.join([super().guess(x), *origins]))

    def guess(self, x: Floats) -> Sparse:
        inside = np.clip(x, self.p.lower, self.p.upper)
        return Sparse.join([super().guess(x), *(roads.guess(inside) for roads in self.roads)])

    def point(self, blocks: Sequence[Sparse]) -> Floats:
        x = super().point(blocks)
        for roads in self.roads:
            roads.fill(x, blocks[roads.span])
        return x

    def flow_sizes(self, x: Floats) -> Floats:
        size = super().flow_sizes(x)
        for roads in self.roads:
            size[roads.hidden.on_links] = roads.instance.most_flow
        return size

    def multipliers(self, solution: Solution) -> Multipliers:
        assert solution.prices is not None
        y, beyond, whole = super().multipliers(solution)
        beyond -= self._closure_prices(solution)
        first = self.cut.coupled.curved + len(self.row_size)
        beyond[self._limited] = -solution.prices[first:][: len(self._limited)]
        for roads in self.roads:
            whole[roads.hidden.on_links] = whole[roads.hidden.choice_cost] = True
            roads.price_trips(solution, y, beyond)
        return Multipliers(y, beyond, whole)

    def _closure_prices(self, solution: Solution) -> Floats:
        if self._closures is None:
            self._closures = np.sum([closure_prices(roads, solution) for roads in self.roads], 0)
        return self._closures

    def solved_flows(self, solution: Solution, x: Floats) -> list[Solved]:
        assert solution.prices is not None
        names = self.problem.coupling
        curved = self.cut.coupled.curved
        y = solution.prices[curved:]
        closures = self._closure_prices(solution)
        multipliers = {names[i]: float(y[i]) for i in np.flatnonzero(y).tolist()}
        results = (result_of(r, solution, x, curved, closures, self.flat.sense) for r in self.roads)
        return [Solved(result, multipliers) for result in results]
