"""The problem that the engine solves.

    minimise  constant + Σ_q cost_q·x_q + Σ_j f_j(t_j),    t = Σ_q C_q x_q,

with each x_q in its block's polyhedron. The last terms may be penalties that stand for coupling
rows, and the first totals may also feed a joint function that is no sum of terms.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints, Sparse, floats, indices, offsets
from pyomo_splt.core.terms import Terms


@dataclass(eq=False)
class LinearBlock:
    """matrix·x = rhs and lower ≤ x ≤ upper. `matrix` and `totals` (C_q) are held by column."""

    name: str
    matrix: Sparse
    rhs: Floats
    lower: Floats
    upper: Floats
    cost: Floats
    totals: Sparse


@dataclass(eq=False)
class Graph:
    """Arcs in order of their tails, each with its linear cost and its column of C."""

    nodes: int
    tail: Ints
    head: Ints
    cost: Floats
    totals: Sparse

    @staticmethod
    def build(
        nodes: int, tail: Ints, head: Ints, cost: Floats, totals: Sparse
    ) -> tuple["Graph", Ints]:
        """The graph, and for each of its arcs the position that it had in the arguments."""
        order = np.argsort(tail, kind="stable")
        arcs = indices(tail[order]), indices(head[order])
        return Graph(nodes, *arcs, floats(cost[order]), totals.take(order)), order

    @cached_property
    def incidence(self) -> Sparse:
        """Inflow minus outflow, by column. A self-loop has an empty column."""
        proper = self.tail != self.head
        ends = np.column_stack([self.tail[proper], self.head[proper]]).ravel()
        return Sparse.of(offsets(2 * proper), ends, np.tile([-1.0, 1.0], proper.sum()))


@dataclass(eq=False)
class NetworkBlock:
    """Uncapacitated flow from one source, over arcs whose slopes are never negative."""

    name: str
    graph: Graph
    source: int
    sinks: Ints
    demand: Floats

    @property
    def cost(self) -> Floats:
        return self.graph.cost

    @property
    def totals(self) -> Sparse:
        return self.graph.totals

    def as_linear(self) -> LinearBlock:
        graph, arcs = self.graph, len(self.cost)
        rhs = floats(np.bincount(self.sinks, self.demand, graph.nodes))
        rhs[self.source] -= self.demand.sum()
        bounds = np.zeros(arcs), np.full(arcs, np.inf)
        return LinearBlock(self.name, graph.incidence, rhs, *bounds, self.cost, self.totals)


Block = LinearBlock | NetworkBlock


class Joint(Protocol):
    """A smooth function of the first `size` totals together."""

    size: int
    convex: bool  # Proved, so that a tangent plane is a global bound.

    def tangent(self, t: Floats) -> tuple[float, Floats]:
        """The value, which is infinite outside the domain, and the gradient."""

    def hessian(self, t: Floats) -> tuple[Any, Floats]:
        """Sparse rows g and weights w of either sign, with Σ w·g·gᵀ for the Hessian."""

    def widths(self, t: Floats) -> Floats:
        """How far each total may go before the function must have changed its character."""


@dataclass(eq=False)
class Problem:
    terms: Terms
    blocks: list[Block]
    constant: float = 0.0
    name: str = "model"
    sense: float = 1.0  # -1 where the user maximises the negative; it affects reports only.
    coupling: list[str] = field(default_factory=list)  # The names of the penalties' rows.
    # The ends of intervals where the slope is infinite: (term, 0 for low or 1 for high, its name).
    poles: list[tuple[int, int, object]] = field(default_factory=list)
    joint: Joint | None = None

    @property
    def size(self) -> int:
        """The number of variables."""
        return sum(len(block.cost) for block in self.blocks)
