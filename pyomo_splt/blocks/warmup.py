"""Loading the kernels before the clock starts, by running them on a tiny problem."""

from functools import cache

import numpy as np

from pyomo_splt.blocks.batch import Batch
from pyomo_splt.blocks.messages import Proposal, Request
from pyomo_splt.core.arrays import Sparse, floats, indices
from pyomo_splt.core.problem import Graph, NetworkBlock
from pyomo_splt.core.terms import Terms, power_terms


@cache
def rehearse(subsolver: str) -> tuple[Terms, Proposal]:
    """Solve one subproblem of two parallel arcs."""
    if subsolver == "mixed":
        rehearse("highs")
    totals = Sparse.of([0, 1, 2], [0, 1], [1.0, 1.0])
    graph = Graph(2, indices([0, 0]), indices([1, 1]), np.zeros(2), totals)
    terms = power_terms([1.0, 1.5], 1.0)
    batch = Batch([NetworkBlock("", graph, 0, indices([1]), floats([1.0]))], 2, subsolver)
    start = batch.run(
        Request(terms, np.zeros(2), guess=Sparse.of([0, 0], [], []), prices=floats([1.0, 1.5]))
    )
    request = Request(terms, start.change, start.point, radius=1.0, chained=True, moves=True)
    return terms, batch.run(request)
