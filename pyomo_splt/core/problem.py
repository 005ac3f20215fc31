"""The problem that the engine solves.

    minimise  constant + Σ_q cost_q·x_q + Σ_j f_j(t_j),    t = Σ_q C_q x_q,

with each x_q in its block's polyhedron. The last terms may be penalties that stand for coupling
rows, and the first totals may also feed a joint function that is no sum of terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from pyomo_splt.core.arrays import Flags, Floats, Ints, Sparse, floats, indices, offsets, stacked
from pyomo_splt.core.terms import Terms, curved

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(eq=False)
class LinearBlock:
    """A block with any linear rows: matrix·x = rhs and lower ≤ x ≤ upper.

    `matrix`, and `totals` which is C_q, are held by column.
    """

    name: str
    matrix: Sparse
    rhs: Floats
    lower: Floats
    upper: Floats
    cost: Floats
    totals: Sparse

    @property
    def size(self) -> int:
        """The number of variables."""
        return len(self.cost)

    @property
    def row_count(self) -> int:
        """The number of rows."""
        return len(self.rhs)

    def as_linear(self) -> "LinearBlock":
        """Return the block itself, so that both kinds of block can be taken alike."""
        return self

    @staticmethod
    def stack(name: str, parts: Sequence["LinearBlock"]) -> "LinearBlock":
        """Make one block of several, with their variables and their rows in turn."""
        first_rows = offsets([len(part.rhs) for part in parts])
        return LinearBlock(
            name,
            Sparse.join([part.matrix for part in parts], first_rows),
            stacked(part.rhs for part in parts),
            stacked(part.lower for part in parts),
            stacked(part.upper for part in parts),
            stacked(part.cost for part in parts),
            Sparse.join([part.totals for part in parts]),
        )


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
    """A network that several blocks may share.

    Its arcs are in the order of their tails. Each has a linear cost and a column of C.
    """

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
        """Sort arcs into a graph. Also returns the position that each of its arcs had in the arguments."""
        order = np.argsort(tail, kind="stable")
        graph = Graph(
            nodes,
            indices(tail[order]),
            indices(head[order]),
            floats(cost[order]),
            totals.take(order),
        )
        return graph, order

    @cached_property
    def incidence(self) -> Sparse:
        """The graph's matrix of flow conservation, by column."""
        return incidence(self.tail, self.head)


def incidence(tail: Ints, head: Ints) -> Sparse:
    """Return the matrix of inflow minus outflow, by column. A self-loop has an empty column."""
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
    dead_end: Flags  # Whether the lower bound is only that no flow can leave the node.
    hub: int
    total: float
    utility: Utility | None = None

    @staticmethod
    def none(source: int) -> "Trips":
        """Return a variable demand that has no variables."""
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
        """Whether its demand is fixed, and no arc's slope can be negative."""
        return self.trips is None and self.chosen is None and self.one_signed is None

    @property
    def size(self) -> int:
        """The number of variables."""
        return len(self.graph.cost) + (len(self.trips.node) if self.trips else 0)

    @property
    def row_count(self) -> int:
        """The number of rows: one for each node's conservation of flow."""
        return self.graph.nodes

    @cached_property
    def cost(self) -> Floats:
        """The linear cost of each variable."""
        return np.append(self.graph.cost, self.trips.cost) if self.trips else self.graph.cost

    @cached_property
    def totals(self) -> Sparse:
        """The column of C for each variable."""
        if self.trips is None:
            return self.graph.totals
        return Sparse.join([self.graph.totals, self.trips.totals])

    def as_linear(self) -> LinearBlock:
        """Write the block out, with a row of flow conservation for each node."""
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
        """Return the value, which is infinite outside the domain, and the gradient."""

    def hessian(self, t: Floats) -> tuple["csr_array", Floats]:
        """Return sparse rows g and weights w of either sign, such that the Hessian is Σ w·g·gᵀ."""

    def widths(self, t: Floats) -> Floats:
        """Return, for each total, a distance over which the function keeps its character."""


@dataclass(eq=False)
class Problem:
    """The terms and the blocks of the problem with which this module opens, as plain arrays."""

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
        """The number of the first term that is the penalty of a coupling row."""
        return self.terms.size - len(self.coupling)

    @property
    def pole_ends(self) -> tuple[Ints, Ints]:
        """For each pole, its term and its side: 0 for the low end and 1 for the high."""
        term, side = np.array([pole[:2] for pole in self.poles], int).reshape(-1, 2).T
        return term, side

    @property
    def networks(self) -> list[NetworkBlock]:
        """The blocks that are networks."""
        return [block for block in self.blocks if isinstance(block, NetworkBlock)]

    @cached_property
    def is_logit(self) -> bool:
        """Whether some network's routes are chosen by logit."""
        return any(block.graph.choice for block in self.networks)

    @property
    def has_trips(self) -> bool:
        """Whether some network's demand is variable."""
        return any(block.trips for block in self.networks)

    @property
    def is_linear(self) -> bool:
        """Whether the problem is a linear program."""
        return self.joint is None and not curved(self.terms).any()

    @property
    def is_explicit(self) -> bool:
        """Whether the terms and the blocks' rows describe the whole objective.

        They do not under logit or a demand model, whose terms only their own solvers know.
        """
        return not (self.is_logit or any(b.trips and b.trips.utility for b in self.networks))

    @property
    def suits_newton(self) -> bool:
        """Whether the problem is explicit, and small enough to be written out as one system."""
        return self.is_explicit and not (self.routed and self.size > _WRITTEN_OUT)
