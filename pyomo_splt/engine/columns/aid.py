"""What generating routes can do for a sweep that is under way. The pricing stays in this process."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_splt.cluster.pool import Pool
from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Sparse, dot
from pyomo_splt.core.evaluate import evaluate
from pyomo_splt.core.options import Options
from pyomo_splt.core.problem import Problem
from pyomo_splt.core.solution import Iteration
from pyomo_splt.engine.checkpoint import ByBlock, Saver
from pyomo_splt.engine.columns.listing import Networks
from pyomo_splt.engine.columns.route import ColumnRoute
from pyomo_splt.engine.plan import make_plan
from pyomo_splt.methods.state import State


def beside(
    state: State,
    problem: Problem,
    options: Options,
    report: Callable[[Iteration], bool] = lambda row: False,
) -> tuple[ColumnRoute, Sparse]:
    """A route for this problem, and the sweep's point."""
    point, options = state.points(), replace(options, subsolver="network", checkpoint=None)
    if state.demand and state.choice:
        point = state.demand.join(point, state.choice.q)
    networks, pool = Networks(problem), Pool()
    plan = make_plan(networks.for_pricing, options, 1, False)
    pool.load(plan.batches)
    own = State(networks.for_pricing, pool, plan.places, state.budget, options.eta0, None)
    saver = Saver(ByBlock(problem), options, state.budget)
    return ColumnRoute(problem, networks, own, options, report, saver), Sparse.join(point)


def tangent_bound(state: State, options: Options) -> float | None:
    """The least value of the objective's tangent under all rows.

    The sweep's own multipliers give no bound if they leave an unlimited variable the least bit to gain.
    """
    problem, terms = state.problem, state.problem.terms.copy()
    own = terms.table[:, T.KIND] != T.PENALTY
    f, g, _ = evaluate(terms, state.t, True)[:, own]
    terms.table[own] = T.power_terms(g).table
    linear = replace(
        problem, terms=terms, constant=problem.constant + float(np.sum(f)) - dot(g, state.t[own])
    )
    route, point = beside(
        state, linear, replace(options, rel_gap=0.1 * options.rel_gap, iteration_limit=None)
    )
    return route.solve(point, False).bound
