"""Dial's loading of a bundle, and its derivative. Costs here are multiplied by θ.

A route's share of its pair's trips is proportional to exp(−cost). With φ the least cost to each node,

    w(v) = Σ over arcs u→v of  w(u)·exp(φ(v) − φ(u) − cost),    logsum(v) = φ(v) − log w(v),

and each part of that sum, over w(v), is the arc's share of the traffic through v. No exponent is positive, and w
is at least 1, so only a share that is itself below 1e-300 is lost, whatever θ is.
"""

from typing import NamedTuple

import numpy as np

from pyomo_splt.blocks.network.efficient import Routes
from pyomo_splt.blocks.network.flows import LaneFlows, by_lane
from pyomo_splt.core import lanes as V
from pyomo_splt.core.arrays import Floats, Ints, indices
from pyomo_splt.core.jit import inline, kernel

_MOST = 1e300  # Of w, which can be as large as the number of routes.


class NodeBuffers(NamedTuple):
    """Rows by node, which each pass uses in its own way."""

    first: Floats
    second: Floats
    third: Floats

    @staticmethod
    def of(nodes: int) -> "NodeBuffers":
        return NodeBuffers(*(V.rows(nodes + 1) for _ in range(3)))


class Loading:
    """One bundle's logit loading. `trips` has a row for each of the routes' sinks."""

    def __init__(self, routes: Routes, trips: Floats, scratch: NodeBuffers) -> None:
        self.routes = routes
        self.trips = trips
        self._scratch = scratch
        self._share = V.rows(len(routes.arc))

    def logsums(self, cost: Floats, keep: bool = False) -> Floats:
        """Return the logsums by sink and lane, which are infinite where there is no route.

        With `keep`, each arc's part of w is stored for `load`.
        """
        routes = self.routes
        least, w, _ = self._scratch
        parts = self._share if keep else self._share[:0]
        _find_least(routes, cost, least)
        # Where w overflows, move its logarithm into φ, and weigh again.
        while _weigh(routes, cost, least, w, parts) >= _MOST:
            least[: routes.nodes] -= np.log(np.maximum(w[: routes.nodes], 1e-300))
        return least[routes.sink] - np.log(np.maximum(w[routes.sink], 1e-300))

    def least(self, cost: Floats) -> Floats:
        """Return the cost of the cheapest efficient route, by sink and lane."""
        _find_least(self.routes, cost, self._scratch.first)
        return self._scratch.first[self.routes.sink]

    def paid(self, by_sink: Floats) -> float:
        """Return Σ trips × value, given values by sink and lane."""
        return float((self.trips * np.where(self.trips > 0, by_sink, 0.0)).sum())

    def load(self, cost: Floats, flow: Floats) -> float:
        """Add the flows by arc. Returns Σ flow × log(its route's share), which is minus the entropy."""
        routes = self.routes
        least, w, through = self._scratch
        self.logsums(cost, keep=True)
        exponents = _load(routes, cost, least, w, self._share, self.trips, through, flow)
        return float(exponents - self.paid(np.log(np.maximum(w[routes.sink], 1e-300))))

    def means(self, values: Floats) -> Floats:
        """Return, by sink and lane, the mean over the loaded routes of their sums of `values`."""
        _average(self.routes, self._share, values, self._scratch.first)
        return self._scratch.first[self.routes.sink]

    def respond(self, rise: Floats, fall: Floats) -> None:
        """Add the rate at which each arc's flow falls as the costs rise so."""
        _average(self.routes, self._share, rise, self._scratch.first)
        _respond(self.routes, self._share, self.trips, rise, *self._scratch, fall)

    def by_lane(self, arcs: int) -> tuple[Ints, Ints, Floats]:
        """Return each lane's flows by arc, as the parts of a `Sparse`."""
        row = indices(np.arange(arcs) + 1)
        flows = LaneFlows(V.rows(arcs + 1), row, indices([]), np.array([arcs + 1, 0]))
        _spread(self.routes, self._share, self.trips, self._scratch.first, flows.x[1:])
        return by_lane(flows, len(self.routes.source))


@inline
def _demand(routes: Routes, trips: Floats, through: Floats) -> None:
    """Set the traffic `through` each node to the trips that end there."""
    V.fill(through, routes.nodes, 0.0)
    for k in range(len(routes.sink)):
        V.add_to(through, routes.sink[k], V.load(trips, k))


@inline
def _exponent(routes: Routes, i: int, cost: Floats, least: Floats) -> V.Lanes:
    """Return φ(v) − φ(u) − cost for entry i of the routes, and zero in lanes that do not use it."""
    offer = V.add(V.load(least, routes.tail[i]), V.splat(cost[routes.arc[i]]))
    return V.where(routes.lanes[i], V.sub(V.load(least, routes.head[i]), offer), V.splat(0.0))


@kernel
def _find_least(routes: Routes, cost: Floats, least: Floats) -> None:
    """Write φ, the least cost to each node, into `least`."""
    V.fill(least, routes.nodes, np.inf)
    for lane in range(len(routes.source)):
        least[routes.source[lane], lane] = 0.0
    for i in range(len(routes.arc)):
        held = V.load(least, routes.head[i])
        offer = V.add(V.load(least, routes.tail[i]), V.splat(cost[routes.arc[i]]))
        V.store(least, routes.head[i], V.where(routes.lanes[i], V.least(offer, held), held))


@kernel
def _weigh(routes: Routes, cost: Floats, least: Floats, w: Floats, parts: Floats) -> float:
    """Compute w, and each arc's part of w unless `parts` is empty. Return the largest w."""
    zero = V.splat(0.0)
    top = V.splat(0.0)
    V.fill(w, routes.nodes, 0.0)
    for lane in range(len(routes.source)):
        w[routes.source[lane], lane] = 1.0
    for i in range(len(routes.arc)):
        part = V.mul(V.load(w, routes.tail[i]), V.exp(_exponent(routes, i, cost, least)))
        part = V.where(routes.lanes[i], part, zero)
        summed = V.least(V.add(V.load(w, routes.head[i]), part), V.splat(_MOST))
        V.store(w, routes.head[i], summed)
        top = V.most(top, summed)
        if len(parts):
            V.store(parts, i, part)
    return V.greatest(top)


@kernel
def _load(
    routes: Routes,
    cost: Floats,
    least: Floats,
    w: Floats,
    share: Floats,
    trips: Floats,
    through: Floats,
    flow: Floats,
) -> float:
    """Turn the parts of w in `share` into shares, and add the flows. Return Σ flow × exponent."""
    zero = V.splat(0.0)
    summed = V.splat(0.0)
    _demand(routes, trips, through)
    for i in range(len(routes.arc) - 1, -1, -1):
        fraction = V.div(V.load(share, i), V.load(w, routes.head[i]))
        fraction = V.where(routes.lanes[i], fraction, zero)
        x = V.mul(fraction, V.load(through, routes.head[i]))
        V.store(share, i, fraction)
        V.add_to(through, routes.tail[i], x)
        flow[routes.arc[i]] += V.total(x)
        summed = V.add(summed, V.mul(x, _exponent(routes, i, cost, least)))
    return V.total(summed)


@kernel
def _average(routes: Routes, share: Floats, values: Floats, mean: Floats) -> None:
    """Write into `mean` the mean, over the routes to each node, of their sums of `values`."""
    V.fill(mean, routes.nodes, 0.0)
    for i in range(len(routes.arc)):
        arriving = V.add(V.load(mean, routes.tail[i]), V.splat(values[routes.arc[i]]))
        V.add_to(mean, routes.head[i], V.mul(V.load(share, i), arriving))


@kernel
def _respond(
    routes: Routes,
    share: Floats,
    trips: Floats,
    rise: Floats,
    mean: Floats,
    through: Floats,
    onward: Floats,
    fall: Floats,
) -> None:
    """Add to `fall` the rate at which each arc loses flow as the arcs' costs `rise`.

    A route loses its flow × (its rise − its pair's mean rise). `mean` has the mean rise up to
    each node. `onward` sums, over the routes through a node, flow × (the rise beyond the node −
    the pair's mean rise).
    """
    _demand(routes, trips, through)
    for v in range(routes.nodes):
        V.store(onward, v, V.mul(V.load(through, v), V.sub(V.splat(0.0), V.load(mean, v))))
    for i in range(len(routes.arc) - 1, -1, -1):
        u = routes.tail[i]
        v = routes.head[i]
        fraction = V.load(share, i)
        x = V.mul(fraction, V.load(through, v))
        beyond = V.add(V.mul(fraction, V.load(onward, v)), V.mul(x, V.splat(rise[routes.arc[i]])))
        V.add_to(through, u, x)
        V.add_to(onward, u, beyond)
        fall[routes.arc[i]] += V.total(V.add(beyond, V.mul(x, V.load(mean, u))))


@kernel
def _spread(routes: Routes, share: Floats, trips: Floats, through: Floats, flow: Floats) -> None:
    """Add each lane's flows to `flow`, which has a row for each arc."""
    _demand(routes, trips, through)
    for i in range(len(routes.arc) - 1, -1, -1):
        x = V.mul(V.load(share, i), V.load(through, routes.head[i]))
        V.add_to(through, routes.tail[i], x)
        V.add_to(flow, routes.arc[i], x)
