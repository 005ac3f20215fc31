"""Every trip takes a cheapest route. The class is also the interface that other rules implement."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pyomo_splt.blocks.network.paths import Paths
from pyomo_splt.core.arrays import Floats, Ints, Sparse, indices
from pyomo_splt.core.jit import kernel
from pyomo_splt.core.problem import Graph, RouteChoice
from pyomo_splt.traffic.analysis.carrying import FlowFault
from pyomo_splt.traffic.instances.layers import Layer
from pyomo_splt.traffic.instances.layout import Layout

if TYPE_CHECKING:
    from pyomo_splt.traffic.instances.instance import Instance


class Audited(NamedTuple):
    """A class's routes at some costs, as a last check finds them. Costs are of a passenger-car equivalent."""

    cost: Floats  # By arc of the layout. It may be a little above the one that was given.
    term: float  # What the rule adds to the objective.
    by_origin: dict[int, Floats]  # The cost that travellers perceive, for each pair.


class Cheapest:
    theta: float | None = None
    # Whether trips take dearer routes too. The costs then settle each origin's flows, and not just their sum.
    spreads_trips = False
    further_skims: tuple[str, ...] = ()

    def scaled(self, factor: float) -> "Cheapest":
        """The same rule for costs that are smaller by this factor."""
        return self

    def at(self, free_cost: Floats) -> "Cheapest":
        """The same rule for links that have these costs when they are empty."""
        return self

    def on_graph(self, layout: Layout, penalty: Floats, arcs: Ints) -> RouteChoice | None:
        """What the engine needs beside the costs of these arcs."""
        return None

    def term(self, graph: Graph, flows: Sparse) -> float:
        """What one origin's flows add to the objective, beside their cost."""
        return 0.0

    def skims(
        self, layout: Layout, penalty: Floats, cost: Floats, quantities: list[Floats], zones: Ints
    ) -> Floats:
        """From these zones to all: each quantity's mean over the routes, and then the `further_skims`."""
        paths = Paths(layout.nodes, layout.tail, layout.head, np.maximum(cost, 0.0))
        return paths.skims(layout.source[zones], layout.sink, quantities)

    def response(self) -> type:
        """The class that finds how an equilibrium answers a change of the costs."""
        from pyomo_splt.traffic.analysis.sensitivity.response import Response  # It loads SciPy.

        return Response

    def audit(
        self,
        solved: "Instance",
        layer: Layer,
        point: Sequence[Sparse],
        cost: Floats,
        lifts: Any = (),
    ) -> Audited:
        """Distances count only once no arc is seen to shorten them.

        A circuit that carries flow costs zero only to the solve's accuracy, so the costs may get one of the `lifts`.
        """
        layout = solved.layout
        potential = np.zeros(solved.layout.nodes)
        least = {}
        tail = indices(layout.tail[layer.arc])
        head = indices(layout.head[layer.arc])
        if cost[layer.arc].min(initial=0.0) < 0:
            lift, potential = _potentials(layout.nodes, tail, head, cost[layer.arc], lifts)
            cost = cost + lift
        reduced = np.maximum(cost + potential[layout.tail] - potential[layout.head], 0.0)
        on_graph = reduced[layer.arc]
        for origins, distance in solved.distances(layer, reduced):
            sources = layout.source[[origin.zone for origin in origins.values()]]
            distance = np.ascontiguousarray(distance)
            if _shortcuts(tail, head, on_graph, distance) or distance[sources].diagonal().any():
                raise FlowFault("were priced on paths that are not the shortest")
            to_zones = distance[layout.sink].T + potential[layout.sink] - potential[sources, None]
            for (q, origin), row in zip(origins.items(), to_zones, strict=True):
                least[q] = row[origin.destinations]
        return Audited(cost, 0.0, least)


def _potentials(
    nodes: int, tail: Ints, head: Ints, cost: Floats, lifts: Floats
) -> tuple[float, Floats]:
    """The first lift under which no circuit is negative, and potentials that show it (Bellman and Ford)."""
    for lift in lifts:
        potential = np.zeros(nodes)
        for _ in range(nodes + 1):
            offer = potential[tail] + (cost + lift)
            better = np.flatnonzero(offer < potential[head] - 1e-15 * np.abs(offer))
            if not len(better):
                return lift, potential
            np.minimum.at(potential, head[better], offer[better])
    raise FlowFault("could gain without end round a circuit")


@kernel
def _shortcuts(tail: Ints, head: Ints, cost: Floats, distance: Floats) -> int:
    """How often an arc shortens a path. If none does, no path is shorter than these distances."""
    count = np.int64(0)
    for a in range(len(cost)):
        before = distance[tail[a]]
        after = distance[head[a]]
        for origin in range(len(before)):
            count += before[origin] + cost[a] < after[origin]
    return count  # type: ignore[return-value]
