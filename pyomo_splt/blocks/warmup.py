"""Loading the kernels before the clock starts, by running them on a tiny problem."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from pyomo_splt.blocks.batch import Batch, is_flexible, suits_kernel
from pyomo_splt.blocks.messages import Request
from pyomo_splt.blocks.resident import Resident
from pyomo_splt.core.arrays import Sparse, floats, indices
from pyomo_splt.core.budget import Deadline
from pyomo_splt.core.problem import Block, Graph, NetworkBlock, Trips
from pyomo_splt.core.terms import power_terms


def rehearse(blocks: Sequence[Block], subsolver: str, guess: bool = False) -> None:
    """Load what these blocks will need, and with `guess` what repairs one."""
    for on_kernel in {suits_kernel(block, subsolver) for block in blocks}:
        _rehearse_plain("network" if on_kernel else "highs", guess)
    if any(map(is_flexible, blocks)):
        _rehearse_flexible()


@cache
def _rehearse_plain(subsolver: str, guess: bool) -> None:
    """Solve one subproblem of two parallel arcs."""
    totals = Sparse.of([0, 1, 2], [0, 1], [1.0, 1.0])
    graph = Graph(2, indices([0, 0]), indices([1, 1]), np.zeros(2), totals)
    terms = power_terms([1.0, 1.5], 1.0)
    batch = Batch([NetworkBlock("", graph, 0, indices([1]), floats([1.0]))], 2, subsolver)
    resident = Resident(batch)
    resident.use_terms(terms)
    resident.start(floats([1.0, 1.5]), Sparse.of([0, 0], [], []) if guess else None, Deadline())
    resident.solve(Request(terms, resident.count().totals, radius=1.0, chained=True, moves=True))
    resident.take(1.0)
    resident.share(np.zeros(len(resident.survey(1.0, brief=False).keys)), 1.0, True)
    resident.count()


@cache
def _rehearse_flexible() -> None:
    """One arc, and one variable of demand."""
    one, no_totals = floats([1.0]), Sparse.of([0, 0], [], [])
    graph, own = Graph(2, indices([0]), indices([1]), one, no_totals), Sparse.of([0, 1], [0], one)
    trips = Trips(indices([1]), 0 * one, one, one, own, indices([1]), one < 0, 0, 0.0)
    batch = Batch([NetworkBlock("", graph, 0, indices([]), floats([]), trips)], 1, "network")
    request = Request(power_terms([-3.0], 1.0), one, prices=one)
    point = batch.start(request)
    assert isinstance(point, Sparse)
    batch.solve(request, point)
