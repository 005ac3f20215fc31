"""Every trip takes a cheapest route. The class is also the interface that other rules implement."""

import numpy as np

from pyomo_splt.blocks.network.paths import Paths
from pyomo_splt.core.arrays import Floats, Ints, Sparse
from pyomo_splt.core.problem import Graph, RouteChoice
from pyomo_splt.traffic.instances.layout import Layout


class Cheapest:
    """The rule of a users' equilibrium, under which no trip takes a route dearer than its pair's cheapest."""

    theta: float | None = None
    # Whether trips take dearer routes too. The costs then settle each origin's flows, and not just their sum.
    spreads_trips = False
    further_skims: tuple[str, ...] = ()

    def scaled(self, factor: float) -> "Cheapest":
        """Return this rule for costs that are smaller by this factor."""
        return self

    def at(self, free_cost: Floats) -> "Cheapest":
        """Return this rule for links that have these costs when they are empty."""
        return self

    def on_graph(self, layout: Layout, penalty: Floats, arcs: Ints) -> RouteChoice | None:
        """Return what the engine needs beside the costs of these arcs."""
        return None

    def term(self, graph: Graph, flows: Sparse) -> float:
        """Return what one origin's flows add to the objective, beside their cost."""
        return 0.0

    def skims(
        self, layout: Layout, penalty: Floats, cost: Floats, quantities: list[Floats], zones: Ints
    ) -> Floats:
        """Return matrices from these zones to all: each quantity's mean over the routes, then the `further_skims`."""
        paths = Paths(layout.nodes, layout.tail, layout.head, np.maximum(cost, 0.0))
        return paths.skims(layout.source[zones], layout.sink, quantities)
