"""Loading the kernels before the clock starts, by running them on a tiny problem."""

from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np

from pyomo_splt.blocks.batch import Batch
from pyomo_splt.blocks.kinds import resident_for
from pyomo_splt.blocks.messages import Request
from pyomo_splt.core.arrays import Sparse, floats, indices
from pyomo_splt.core.budget import Deadline
from pyomo_splt.core.evaluate import follow, totals_at
from pyomo_splt.core.problem import Graph, NetworkBlock, RouteChoice
from pyomo_splt.core.terms import power_terms


def rehearse(batches: Iterable[Batch], guess: bool = False) -> None:
    """Load what these batches will need, and with `guess` what repairs one."""
    for batch in batches:
        if batch.is_logit:
            _rehearse_logit()
            continue
        signed = any(getattr(group[0], "one_signed", None) is not None for group in batch.groups)
        _rehearse(batch.on_kernel, signed, guess, batch.alone)


def _two_arcs(choice: RouteChoice | None = None) -> NetworkBlock:
    totals = Sparse.of([0, 1, 2], [0, 1], [1.0, 1.0])
    graph = Graph(2, indices([0, 0]), indices([1, 1]), np.zeros(2), totals, choice)
    return NetworkBlock("", graph, 0, indices([1]), floats([1.0]))


@cache
def _rehearse_logit() -> None:
    block = _two_arcs(RouteChoice(1.0, np.ones(2), indices([0, 0])))
    resident: Any = resident_for(Batch([[block]], 2, True))
    resident.start(np.ones(2), None, Deadline(), np.zeros(0))
    resident.respond(np.ones(2))
    resident.export()


@cache
def _rehearse(on_kernel: bool, signed: bool, guess: bool, alone: bool) -> None:
    """Solve one subproblem of two parallel arcs."""
    block, prices = _two_arcs(), floats([1.0, 1.5])
    block.one_signed = np.ones(2) if signed else None
    resident: Any = resident_for(Batch([[block]], 2, on_kernel, alone))
    resident.use_terms(power_terms(prices, 1.0))
    resident.start(prices, [Sparse.of([0, 0], [], [])] if guess else None, Deadline(), np.zeros(0))
    resident.solve(Request(resident.count().totals, radius=1.0, chained=True, moves=True))
    resident.take(1.0)
    if not alone:
        follow(resident.terms, totals_at(resident.terms, prices), prices)
    resident.share(np.zeros(len(resident.survey(1.0, brief=False).keys)), 1.0, True)
    resident.export()
