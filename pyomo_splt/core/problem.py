"""The problem that the engine solves.

    minimise  constant + Σ_q cost_q·x_q + Σ_j f_j(t_j),    t = Σ_q C_q x_q,

with each x_q in its block's polyhedron. The last terms may be penalties that stand for coupling
rows, and the first totals may also feed a joint function that is no sum of terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints, Sparse, floats, indices, offsets
from pyomo_splt.core.terms import Terms, curved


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

    @property
    def size(self) -> int:
        return len(self.cost)

    def as_linear(self) -> "LinearBlock":
        return self


class RouteChoice(NamedTuple):
    """Logit choice among efficient routes, which adds Σ flow × log(its route's share) / θ to the objective.

    An arc is efficient if its head is further from the source, by `free_cost`, than its `anchor` is. That is its
    tail; or, if the tail is only the end of one other arc, it may be where that arc begins.
    """

    theta: float
    free_cost: Floats
    anchor: Ints


@dataclass(eq=False)
class Graph:
    """Arcs in order of their tails, each with its linear cost and its column of C."""

    nodes: int
    tail: Ints
    head: Ints
    cost: Floats
    totals: Sparse
    choice: RouteChoice | None = None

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
        return incidence(self.tail, self.head)


def incidence(tail: Ints, head: Ints) -> Sparse:
    """Inflow minus outflow, by column. A self-loop has an empty column."""
    proper = tail != head
    ends = np.column_stack([tail[proper], head[proper]]).ravel()
    return Sparse.of(offsets(2 * proper), ends, np.tile([-1.0, 1.0], proper.sum()))


_WRITTEN_OUT = 50_000  # The most flows by origin that are worth writing out.
NO_TERM, ENTROPY, LOGIT, POWER = range(4)


class Utility(NamedTuple):
    """A demand model's term for each of a block's trips q, with s the `size` and w the `weight`.

    ENTROPY  w·q·(log(q/s) − 1)
    LOGIT    w·(q·log(q/s) + (s − q)·log(1 − q/s))
    POWER    −w·∫ (u/s)^power du, from s to q
    """

    family: int
    size: Floats | float
    weight: Floats | float
    power: float = 0.0
    # "origins" keeps the block's sum of listed trips. "both" also keeps each node's, over the blocks of the group.
    totals: str = ""
    group: str = ""


class Trips(NamedTuple):
    """Variable demand: variable k is added to the demand of `node[k]`, which never turns negative.

    Each is an arc from its node to the hub. The hub is the source, or else a node with no other arc
    that takes exactly `total`.
    """

    node: Ints
    lower: Floats
    upper: Floats
    cost: Floats
    totals: Sparse
    dead_end: Ints  # Flags: the lower bound is only that no flow can leave the node.
    hub: int
    total: float
    utility: Utility | None = None

    @staticmethod
    def none(source: int) -> "Trips":
        empty = np.zeros(0)
        return Trips(
            indices([]), empty, empty, empty, Sparse.empty(), np.zeros(0, bool), source, 0.0
        )


@dataclass(eq=False)
class NetworkBlock:
    """Uncapacitated flow from one source. Its variables are the arcs, and then any trips."""

    name: str
    graph: Graph
    source: int
    sinks: Ints
    demand: Floats
    trips: Trips | None = None
    # Given if an arc's slope may be negative. For each term of the problem: 1 if no variable ever
    # lowers its total below zero, -1 if none raises it above, and otherwise 0.
    one_signed: Floats | None = None
    listed: Floats | None = None  # Trips to start from.
    # Nodes with a further demand that the master sets, in place of `trips`.
    chosen: Ints | None = None

    @property
    def plain(self) -> bool:
        return self.trips is None and self.chosen is None and self.one_signed is None

    @property
    def size(self) -> int:
        return len(self.graph.cost) + (len(self.trips.node) if self.trips else 0)

    @cached_property
    def cost(self) -> Floats:
        return np.append(self.graph.cost, self.trips.cost) if self.trips else self.graph.cost

    @cached_property
    def totals(self) -> Sparse:
        return (
            Sparse.join([self.graph.totals, self.trips.totals]) if self.trips else self.graph.totals
        )

    def as_linear(self) -> LinearBlock:
        graph = self.graph
        trips = self.trips or Trips.none(self.source)
        rhs = floats(np.bincount(self.sinks, self.demand, graph.nodes))
        rhs[trips.hub] += trips.total
        rhs[self.source] -= self.demand.sum() + trips.total
        to_hub = incidence(trips.node, np.full_like(trips.node, trips.hub))
        matrix = Sparse.join([graph.incidence, to_hub]) if self.trips else graph.incidence
        lower = np.append(np.zeros(len(graph.cost)), trips.lower)
        upper = np.append(np.full(len(graph.cost), np.inf), trips.upper)
        return LinearBlock(self.name, matrix, rhs, lower, upper, self.cost, self.totals)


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
    coupling: Sequence[str] = field(default_factory=list)  # The names of the penalties' rows.
    # The ends of intervals where the slope is infinite: (term, 0 for low or 1 for high, its name).
    poles: list[tuple[int, int, object]] = field(default_factory=list)
    joint: Joint | None = None
    routed: bool = False  # Whether its networks stand behind a Flows, and were never written out.

    @property
    def size(self) -> int:
        """The number of variables."""
        return sum(block.size for block in self.blocks)

    @property
    def first_row(self) -> int:
        """The first term that is the penalty of a coupling row."""
        return self.terms.size - len(self.coupling)

    @property
    def pole_ends(self) -> tuple[Ints, Ints]:
        """Each pole's term and side."""
        term, side = np.array([pole[:2] for pole in self.poles], int).reshape(-1, 2).T
        return term, side

    @property
    def networks(self) -> list[NetworkBlock]:
        return [block for block in self.blocks if isinstance(block, NetworkBlock)]

    @cached_property
    def is_logit(self) -> bool:
        return any(block.graph.choice for block in self.networks)

    @property
    def has_trips(self) -> bool:
        """Whether some network's demand is variable."""
        return any(block.trips for block in self.networks)

    @property
    def is_linear(self) -> bool:
        return self.joint is None and not curved(self.terms).any()

    @property
    def is_explicit(self) -> bool:
        """Whether the terms and the blocks' rows say all, as they must for a master that is no sweep."""
        return not (self.is_logit or any(b.trips and b.trips.utility for b in self.networks))

    @property
    def suits_newton(self) -> bool:
        """Whether it may be taken as one system."""
        return self.is_explicit and not (self.routed and self.size > _WRITTEN_OUT)
