"""A batch: blocks that are solved together, in one task."""

from collections.abc import Sequence
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from pyomo_splt.blocks import messages
from pyomo_splt.blocks.messages import Proposal, Request
from pyomo_splt.blocks.scalar.flexible import FlexibleSolver
from pyomo_splt.blocks.scalar.kernel import TermScratch
from pyomo_splt.blocks.scalar.solver import NetworkSolver
from pyomo_splt.core.arrays import Floats, Ints, Sparse
from pyomo_splt.core.evaluate import rise, totals_twice
from pyomo_splt.core.jit import kernel
from pyomo_splt.core.problem import Block, NetworkBlock

_MOST_ARCS_A_NODE = 50


@kernel
def _add_totals(
    point: Sparse, start: int, stop: int, totals: Sparse, cost: Floats, t: Floats
) -> float:
    x = np.zeros(len(cost))
    for e in range(point.ptr[start], point.ptr[stop]):
        x[point.idx[e]] += point.value[e]
    linear = 0.0
    for v in range(len(x)):
        linear += cost[v] * x[v]
        for e in range(totals.ptr[v], totals.ptr[v + 1]):
            t[totals.idx[e]] += totals.value[e] * x[v]
    return linear


def is_plain(block: Block) -> bool:
    return isinstance(block, NetworkBlock) and block.plain


def is_flexible(block: Block) -> bool:
    return isinstance(block, NetworkBlock) and not block.plain


def suits_kernel(block: Block, subsolver: str) -> bool:
    """A tree opens one new arc into a node in each pass, too few where hundreds are parallel."""
    if not isinstance(block, NetworkBlock) or subsolver == "highs":
        return False
    return subsolver == "network" or len(block.graph.cost) <= _MOST_ARCS_A_NODE * block.graph.nodes


class Batch:
    def __init__(self, blocks: Sequence[Block], terms: int, subsolver: str) -> None:
        self.blocks, self.terms, self.subsolver = blocks, terms, subsolver

    @cached_property
    def _runs(self) -> list[list[Any]]:
        """Blocks that share their variables' costs and totals, as those on one graph do."""
        runs = groupby(self.blocks, lambda b: b.graph if is_plain(b) else b)  # type: ignore[union-attr]
        return [list(run) for _, run in runs]

    @cached_property
    def _solvers(self) -> list[Any]:
        solvers: list[Any] = []
        by_term = TermScratch.of(self.terms)
        for run in self._runs:
            if not suits_kernel(run[0], self.subsolver):
                from pyomo_splt.blocks.highs import solver  # highspy loads only if needed.

                solvers.extend(solver.HighsSolver(block, by_term) for block in run)
            else:
                solvers.append(
                    (NetworkSolver if is_plain(run[0]) else FlexibleSolver)(run, by_term)
                )
        return solvers

    def totals(self, point: Sparse) -> tuple[Floats, float]:
        """The batch's share of t and of the linear cost."""
        t, linear, q = np.zeros(self.terms), 0.0, 0
        for run in self._runs:
            linear += _add_totals(point, q, q + len(run), run[0].totals, run[0].cost, t)
            q += len(run)
        return t, linear

    def start(self, request: Request) -> Sparse | tuple[int, Ints]:
        """A point of every block; or a block that has none, and its rows in conflict."""
        points, q = [], 0
        for solver in self._solvers:
            found = solver.start(
                request, request.guess and request.guess.section(q, q + solver.size)
            )
            if not isinstance(found, Sparse):
                return q + found[0], found[1]
            points.append(found)
            q += solver.size
        return Sparse.join(points)

    def solve(self, request: Request, point: Sparse) -> Proposal:
        (base, at), change = totals_twice(request.terms, request.totals), np.zeros(self.terms)
        parts, q = [], 0
        for solver in self._solvers:
            parts.append(solver.solve(request, point.section(q, q + solver.size), base, at, change))
            q += solver.size
        whole = parts[0] if len(parts) == 1 else messages.join(parts, change)
        if request.chained and request.checked and request.sigma > 0:
            # A chain acts as one block of the scaled separable approximation.
            curved = rise(request.terms, base.t, change, request.sigma, 0)
            whole.predicted = whole.linear + curved / request.sigma
        return whole
