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
from pyomo_splt.core.products import combine, products
from pyomo_splt.traffic.analysis.sensitivity.response import Adjoint, totals_by_arc
from pyomo_splt.traffic.scenario.instance import Instance
from pyomo_splt.traffic.scenario.problem import block_of

_ITERATIONS = 3000


class LogitResponse:
    ties = np.zeros(0, int)

    def __init__(
        self, scenario: Instance, choice: dict[str, Floats], flow: Floats, curvature: Floats
    ) -> None:
        self._h, self._classes, self._count = np.append(curvature, 0.0), {}, len(scenario.layers)
        self._size = max(layer.theta or 0.0 for layer in scenario.layers) * np.append(flow, 0.0)
        for k, layer in enumerate(scenario.layers):
            assert layer.graph.choice is not None and layer.theta
            routes = layer.graph.choice._replace(theta=layer.theta)
            graph = replace(
                layer.graph, totals=totals_by_arc(scenario, layer).take(layer.arc), choice=routes
            )
            blocks = [
                replace(block_of(scenario, origin, ""), graph=graph)
                for origin in scenario.origins
                if origin.layer is layer
            ]
            star = Star.of(graph.nodes, graph.tail, graph.head)
            sources = np.array([block.source for block in blocks])
            if groups := [
                [blocks[i] for i in which] for which in neighbours(star, routes.free_cost, sources)
            ]:
                self._classes[k] = LogitBundles(groups)
                self._classes[k].load(choice[layer.name][layer.arc])

    def _fall(self, rise: Floats) -> Floats:
        rise, fall = np.broadcast_to(rise, (self._count, len(self._h))), np.zeros(len(self._h))
        for k, loadings in self._classes.items():
            fall += combine(
                loadings.graph.totals,
                loadings.respond(products(loadings.graph.totals, rise[k].copy())),
                len(fall),
            )
        return fall

    def solve(self, w: Floats, accuracy: float) -> Adjoint:
        """What is left in H·r reaches r multiplied by M, which the goal allows for."""
        first = self._fall(w)
        goal = accuracy * largest(w) / max(1.0, largest(self._h * self._size))
        costs = w - price_response(
            self._fall, self._h, first, lambda left: largest(left) <= goal, _ITERATIONS
        )
        return Adjoint(-self._fall(costs), costs, {})
