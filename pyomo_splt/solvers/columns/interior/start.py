"""The barrier's first point: routes for every pair, and outer variables that are well inside their bounds."""

from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.budget import Stop
from pyomo_splt.core.solution import Status
from pyomo_splt.solvers.columns.interior.outer import Outer
from pyomo_splt.solvers.columns.pairs import Pairs
from pyomo_splt.solvers.columns.routes import Routes

_LEAST_SHARE = 0.05  # Of its pair's flow, that a given route starts with.
_HALVINGS = 40  # Of the distance to a point at which a joint function is defined.


class Start(NamedTuple):
    """A point of the outer problem with its routes, and the usual size of each outer variable."""

    routes: Routes
    v: Floats
    size: Floats


def first_point(outer: Outer, pairs: Pairs, routes: Routes, given_x: Floats | None) -> Start:
    """Start from these routes, of which each pair has at least one. `given_x` is in any joint function's domain."""
    whole = outer.whole
    v = np.zeros(len(whole.cost))
    size = np.zeros(len(whole.cost))
    listed = pairs.listed_trips
    size[outer.trips] = np.where(listed > 0, listed, pairs.usual_flow())
    v[outer.trips] = listed - whole.origin[outer.trips]
    v = _inside(outer, v, size)

    amounts = outer.amounts(v)
    routes = routes.take(np.flatnonzero(np.append(amounts, 1.0)[routes.pair] > 0))
    least = _LEAST_SHARE * np.append(amounts, pairs.usual_flow())[routes.pair]
    routes = routes._replace(amount=np.maximum(routes.carrying(amounts).amount, least)).carrying(
        amounts
    )

    sums = routes.amount @ routes.arcs @ outer.sums_of_arcs
    usual_sum = float(np.abs(sums).mean()) if sums.any() else pairs.usual_flow()
    size[outer.sums] = np.maximum(np.abs(sums), usual_sum)
    size = outer.usual_sizes(size)
    v = _inside(outer, outer.with_totals(_inside(outer, v, size), sums), size)
    if whole.joint is not None and given_x is not None:
        v = _in_domain(outer, v, whole.lift(np.append(given_x, sums)))
    if not np.isfinite(whole.objective(v)[0]):
        raise Stop(Status.STALLED, "no point was found at which the objective is defined")
    return Start(routes, v, size)


def _inside(outer: Outer, v: Floats, size: Floats) -> Floats:
    """Move each variable as far from its bounds as its size, or else to their middle."""
    whole = outer.whole
    margin = np.minimum(size, 0.5 * (whole.upper - whole.lower))
    return np.clip(v, whole.lower + margin, whole.upper - margin)


def _in_domain(outer: Outer, v: Floats, defined: Floats) -> Floats:
    """Move towards a point at which the objective is defined, until it is defined here too."""
    for _ in range(_HALVINGS):
        if np.isfinite(outer.whole.objective(v)[0]):
            break
        v = 0.5 * (v + defined)
    return v
