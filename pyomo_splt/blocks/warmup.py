"""Loading the kernels before the clock starts, by running them on a tiny problem."""

from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np

from pyomo_splt.blocks.batch import Batch
from pyomo_splt.blocks.kinds import resident_for
from pyomo_splt.blocks.messages import MoveRequest, Request, StepRequest
from pyomo_splt.blocks.resident import Start
from pyomo_splt.core.arrays import Sparse, floats, indices
from pyomo_splt.core.evaluate import follow, totals_at
from pyomo_splt.core.problem import Graph, NetworkBlock, RouteChoice
from pyomo_splt.core.terms import power_terms


def rehearse(batches: Iterable[Batch], guess: bool = False) -> None:
    """Load the kernels that these batches need. With `guess`, also those that repair a guess."""
    for batch in batches:
        signed = any(getattr(group[0], "one_signed", None) is not None for group in batch.groups)
        _rehearse(batch.choice is not None, batch.on_kernel, signed, guess, batch.alone)


@cache
def _rehearse(by_logit: bool, on_kernel: bool, signed: bool, guess: bool, alone: bool) -> None:
    """Solve one subproblem of two parallel arcs."""
    tails = indices([0, 0])
    prices = floats([1.0, 1.5])
    totals = Sparse.of([0, 1, 2], [0, 1], [1, 1])
    choice = RouteChoice(1.0, prices, tails) if by_logit else None
    graph = Graph(2, tails, indices([1, 1]), np.zeros(2), totals, choice)
    block = NetworkBlock("", graph, 0, indices([1]), floats([1.0]))
    block.one_signed = np.ones(2) if signed else None
    resident: Any = resident_for(Batch([[block]], 2, on_kernel, alone))
    resident.use_terms(power_terms(prices, 1.0))
    resident.start(Start(prices, [Sparse.empty(1)] if guess else None))
    if by_logit:
        resident.respond(prices)
    else:
        step = StepRequest(1.0, chained=True)
        resident.solve(Request(resident.count().totals, None, step, MoveRequest()))
        resident.take(1.0)
        if not alone:
            follow(resident.terms, totals_at(resident.terms, prices), prices)
        resident.share(np.zeros(len(resident.survey(1.0, brief=False).keys)), 1.0, True)
    resident.export()
