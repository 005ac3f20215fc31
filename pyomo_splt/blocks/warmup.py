"""Loading the kernels before the clock starts, by running them on a tiny problem."""

from functools import cache

import numpy as np

from pyomo_splt.blocks.batch import Batch
from pyomo_splt.blocks.messages import Request
from pyomo_splt.blocks.resident import Resident, Survey
from pyomo_splt.core.arrays import Floats, Sparse, floats, indices
from pyomo_splt.core.problem import Graph, NetworkBlock, Trips
from pyomo_splt.core.terms import Terms, power_terms


@cache
def rehearse(subsolver: str) -> tuple[Terms, Floats, Survey]:
    """Solve one subproblem of two parallel arcs."""
    if subsolver == "mixed":
        rehearse("highs")
    totals = Sparse.of([0, 1, 2], [0, 1], [1.0, 1.0])
    graph = Graph(2, indices([0, 0]), indices([1, 1]), np.zeros(2), totals)
    terms = power_terms([1.0, 1.5], 1.0)
    batch = Batch([NetworkBlock("", graph, 0, indices([1]), floats([1.0]))], 2, subsolver)
    resident = Resident(batch)
    resident.use_terms(terms)
    resident.start(floats([1.0, 1.5]), Sparse.of([0, 0], [], []), np.inf)
    t = resident.count().totals
    resident.solve(Request(terms, t, radius=1.0, chained=True, moves=True))
    resident.take(1.0)
    survey = resident.survey(1.0, brief=False)
    resident.share(np.zeros(len(survey.keys)), 1.0, True)
    resident.retreat(1.0)
    return terms, resident.count().totals, survey


@cache
def rehearse_flexible() -> None:
    """One arc, and one variable of demand."""
    one, no_totals = floats([1.0]), Sparse.of([0, 0], [], [])
    graph, own = Graph(2, indices([0]), indices([1]), one, no_totals), Sparse.of([0, 1], [0], one)
    trips = Trips(indices([1]), 0 * one, one, one, own, indices([1]), one < 0, 0, 0.0)
    batch = Batch([NetworkBlock("", graph, 0, indices([]), floats([]), trips)], 1, "network")
    request = Request(power_terms([-3.0], 1.0), one, prices=one)
    point = batch.start(request)
    assert isinstance(point, Sparse)
    batch.solve(request, point)
