"""The linear response of a logit equilibrium.

With M_k the rate at which class k's totals fall as their costs rise, and w_k the weights on its totals,

    r = −Σ_k M_k·(w_k + H·r).

As without logit, r is the derivative in each link's cost, and one more trip adds its routes' mean of w_k + H·r.
"""

from dataclasses import replace

import numpy as np

from pyomo_splt.blocks.network.bundling import neighbours
from pyomo_splt.blocks.network.loadings import LogitBundles
from pyomo_splt.blocks.network.trees import Star
from pyomo_splt.core.arrays import Floats, largest
from pyomo_splt.core.conjugate_gradients import price_response
from pyomo_splt.traffic.analysis.sensitivity.response import Adjoint, totals_by_arc
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.instances.problem import block_of

_ITERATIONS = 3000


class LogitResponse:
    """The response of a logit equilibrium, with the interface of `Response`. No routes tie under logit."""

    ties = np.zeros(0, int)
    takes_classes = True

    def __init__(
        self,
        instance: Instance,
        flow: Floats,
        choice: dict[str, Floats],
        curvature: Floats,
    ) -> None:
        self._h = np.append(curvature, 0.0)
        self._classes = {}
        self._count = len(instance.layers)
        steepest = max(layer.rule.theta or 0.0 for layer in instance.layers)
        self._size = steepest * np.append(flow, 0.0)
        for k, layer in enumerate(instance.layers):
            routes = layer.rule.on_graph(instance.layout, layer.penalty, layer.arc)
            assert routes is not None
            totals = totals_by_arc(instance, layer).take(layer.arc)
            graph = replace(layer.graph, totals=totals, choice=routes)
            origins = instance.origins_of(layer)
            blocks = [replace(block_of(instance, o, ""), graph=graph) for o in origins.values()]
            star = Star.of(graph.nodes, graph.tail, graph.head)
            bundles = neighbours(star, routes.free_cost, np.array([b.source for b in blocks]))
            if bundles:
                self._classes[k] = LogitBundles([[blocks[i] for i in some] for some in bundles])
                self._classes[k].load(choice[layer.name][layer.arc])

    def _fall(self, rise: Floats) -> Floats:
        """Return Σ_k M_k·rise_k, the fall of the totals when their costs rise by this much."""
        rise = np.broadcast_to(rise, (self._count, len(self._h)))
        none = np.zeros(len(self._h))
        return sum((group.respond(rise[k].copy()) for k, group in self._classes.items()), none)

    def solve(self, w: Floats, accuracy: float) -> Adjoint:
        """Find the response to w. An error in H·r reaches r multiplied by M, which the goal allows for."""
        first = self._fall(w)
        goal = accuracy * largest(w) / max(1.0, largest(self._h * self._size))
        rise = price_response(self._fall, self._h, first, lambda r: largest(r) <= goal, _ITERATIONS)
        costs = w - rise
        return Adjoint(-self._fall(costs), costs, {})
