"""Certificates over a `Flows` or a `Blocks`, whose own rows the model does not show.

The weighted rows and bounds then do not cancel. They sum to r·h ≤ β, where h holds the variables that the hidden
blocks determine. The solver's proof suggests r. A linear program over the visible rows gives the weights and β.
A solve of the hidden blocks alone gives the least r·h, and the shortfall is the amount by which that exceeds β.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_splt.blocks.highs import lp, proofs
from pyomo_splt.core.arrays import Flags, Floats, Ints, dot, largest, stacked
from pyomo_splt.core.errors import ModelError, OutOfTime
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Solution, Status
from pyomo_splt.engine import solving
from pyomo_splt.plugin import recipes
from pyomo_splt.plugin.by_rule.reducing import NotApart
from pyomo_splt.plugin.by_rule.typed import Named
from pyomo_splt.plugin.chain import Chain
from pyomo_splt.plugin.conflicts import certificates, wording
from pyomo_splt.plugin.conflicts.certificates import Certificate, Weights
from pyomo_splt.plugin.flows.routing import Routing
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.reading.nodes import Linear
from pyomo_splt.plugin.reading.polyhedron import Infeasible, Polyhedron

# Weights below such a share of the largest are left out, if the rest still show the conflict. A barrier method
# gives every row some weight.
_LEFT_OUT = (1e-2, 1e-6, 0.0)


class HiddenRows:
    """Seeks the certificate behind a solution that ended infeasible. `p` has the model's linear rows."""

    def __init__(self, flat: FlatModel, p: Polyhedron, routing: Routing, ending: Solution) -> None:
        self._flat = flat
        self._p = p
        self._routing = routing
        self._ending = ending
        self._is_hidden = flat.hidden_variables()
        self._closed = stacked((roads.closed() for roads in routing.roads), int)
        self._trips = stacked((hidden.trips for hidden in flat.hidden), int)

    def certificate(self) -> Certificate | None:
        """Return a certificate, or None if none is confirmed."""
        for r in self._sums_of_coupling_rows():
            found = self._confirmed(r, kept_closed=self._closed)
            if found is not None:
                return found
        for closed in self._closures_to_blame():
            r = np.zeros(len(self._is_hidden))
            r[closed] = 1.0
            found = self._confirmed(r, kept_closed=np.zeros(0, int))
            if found is not None:
                return found
        return None

    def capacities(self) -> list[str]:
        """Return a phrase for the hard capacities that the proof presses on, if there are any."""
        weights = self._ending.coupling_weights
        if weights is None:
            return []
        problem = self._routing.problem
        is_heavy = np.abs(weights) > _LEFT_OUT[0] * largest(weights)
        capacities = []
        for roads in self._routing.roads:
            rows = roads.first_row - problem.first_row + np.arange(len(roads.instance.capped))
            capacities += [problem.coupling[row] for row in rows[is_heavy[rows]].tolist()]
        return [wording.listed(capacities, "capacities")] if capacities else []

    def _sums_of_coupling_rows(self) -> Iterator[Floats]:
        """Yield the hidden variables' coefficients in the solver's sum of rows, with ever fewer rows left out."""
        if self._ending.coupling_weights is None:
            return
        rows = self._routing.cut.coupled.totals[self._routing.problem.first_row :]
        weights = self._ending.coupling_weights[: rows.shape[0]]
        count = 0
        for share in _LEFT_OUT:
            is_kept = np.abs(weights) > share * largest(weights)
            r = np.where(self._is_hidden, np.where(is_kept, weights, 0.0) @ rows, 0.0)
            if is_kept.sum() > count and r.any():
                yield r / largest(r)
            count = is_kept.sum()

    def _closures_to_blame(self) -> Iterator[Ints]:
        """Yield the closed variables that lead to the nodes which an origin cannot reach, and then all of them."""
        if self._ending.conflict is None or not len(self._closed):
            return
        block, unreached = self._ending.conflict
        for roads in self._routing.roads:
            if roads.span.start <= block < roads.span.stop:
                layout = roads.instance.layout
                leads_in = np.isin(layout.head, unreached) & ~np.isin(layout.tail, unreached)
                by_link = np.array([roads.hidden.flow, *roads.hidden.class_flow.values()])
                on_the_cut = np.intersect1d(by_link[:, leads_in[: roads.links]], self._closed)
                if 0 < len(on_the_cut) < len(self._closed):
                    yield on_the_cut
        yield self._closed

    def _confirmed(self, r: Floats, kept_closed: Ints) -> Certificate | None:
        """Return the certificate whose sum is r·h ≤ β, if the hidden blocks cannot keep to that."""
        p = self._p
        most = proofs.minimise(p.system, -r, self._flat.clock.reading)
        if most.outcome != lp.Outcome.kOptimal:
            return None
        alone = self._least(r, kept_closed)
        if alone is None:
            return None
        least, row_duals, reduced_costs = alone

        # Some rows and bounds of the model are held by the blocks themselves. Their duals are their weights.
        held = np.append(kept_closed, self._trips)
        of_held_bounds = np.zeros(len(r))
        of_held_bounds[held] = -reduced_costs[held]
        of_held_bounds[(of_held_bounds < 0) & (p.lower == 0)] = 0.0  # No flow is negative anyway.
        of_held_bounds[(of_held_bounds > 0) & np.isinf(p.upper)] = 0.0
        held_rows = Weights.of(-row_duals)
        held_bounds = Weights.of(of_held_bounds)
        least += dot(held_rows.values, held_rows.sides(p.row_lower, p.row_upper))
        least += dot(held_bounds.values, held_bounds.sides(p.lower, p.upper))

        left = r + of_held_bounds - p.matrix.T @ row_duals
        rows, bounds = certificates.completed(p, -most.multipliers - row_duals, left)
        return certificates.verified(p, rows, bounds, least)

    def _least(self, r: Floats, kept_closed: Ints) -> tuple[float, Floats, Floats] | None:
        """Return a lower bound on r·h over the hidden blocks, with the duals and the reduced costs."""
        flat = self._flat
        coefficients = {id(flat.variables[j]): float(r[j]) for j in np.flatnonzero(r)}
        alone = replace(
            flat,
            polyhedron=self._held_by_blocks(kept_closed),
            objective=Named(flat.name),
            sense=1.0,
            tree=Linear(0.0, coefficients),
            nonlinear={},
            logarithms=[],
            hidden=[hidden._replace(weight=0.0) for hidden in flat.hidden],
        )
        try:
            structure = recipes.reduce(Chain.of(alone))
        except (ModelError, NotApart, Infeasible):
            return None
        options = Options(time_limit=flat.clock.left if np.isfinite(flat.clock.limit) else None)
        start = structure.start(None)
        found = solving.solve(
            structure.problem, options, lambda line: None, start, structure.wants_duals
        )
        if found.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
            raise OutOfTime
        if found.status != Status.CONVERGED or found.bound is None or found.point is None:
            return None
        x = structure.chain.point(structure.point(found.point))
        row_duals, reduced_costs = structure.chain.duals(structure.multipliers(found), x)
        return found.bound, np.nan_to_num(row_duals), np.nan_to_num(reduced_costs)

    def _held_by_blocks(self, kept_closed: Ints) -> Polyhedron:
        """Return what the hidden blocks keep to by themselves: closures, bounds on trips and origins' totals."""
        typed = self._flat.polyhedron
        lower = np.zeros(len(typed.lower))
        upper = np.where(self._is_hidden, np.inf, 0.0)
        upper[kept_closed] = 0.0
        lower[self._trips] = typed.lower[self._trips]
        upper[self._trips] = typed.upper[self._trips]
        for hidden in self._flat.hidden:
            lower[hidden.choice_cost] = -np.inf
        for pooled in self._flat.pooled:
            lower[pooled.columns] = pooled.reach.least
            upper[pooled.columns] = pooled.reach.most

        is_total: Flags = np.isin(np.arange(len(typed.row_lower)), self._routing.origin_totals)
        is_total &= abs(typed.matrix) @ ~self._is_hidden == 0
        return replace(typed.only_rows(is_total), lower=lower, upper=upper)
