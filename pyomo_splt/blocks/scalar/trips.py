"""Variable demand in the kernel: its part of the gap, and its steps.

A variable's marginal cost is the distance to its node plus its own slope. Its move changes it together
with the flow on its widest path. Where the trips have a fixed total, the roomiest variable, the
partner, makes up the difference along its own path.
"""

import numpy as np

from pyomo_splt.blocks.scalar import kernel as K
from pyomo_splt.blocks.scalar.trees import NO_ARC, Labels, Star
from pyomo_splt.core.arrays import INDEX, Floats
from pyomo_splt.core.conjugate import derivatives, minimise_alone
from pyomo_splt.core.evaluate import Totals
from pyomo_splt.core.jit import inline, kernel, leaf
from pyomo_splt.core.problem import Trips
from pyomo_splt.core.terms import Terms


@kernel
def linear_costs(trips: Trips, prices: Floats, distance: Floats) -> Floats:
    """Each variable's marginal cost, but for its own terms."""
    cost, totals = np.empty(len(trips.node)), trips.totals
    for k in range(len(cost)):
        cost[k] = trips.cost[k] + distance[trips.node[k]]
        for e in range(totals.ptr[k] + trips.owned[k], totals.ptr[k + 1]):
            cost[k] += totals.value[e] * prices[totals.idx[e]]
    return cost


@kernel
def marginal_costs(trips: Trips, terms: Terms, cost: Floats, q: Floats) -> tuple[Floats, float]:
    """Those of the variables, and a multiplier for their total that is exact at the optimum."""
    marginal, weighted, weights = cost.copy(), 0.0, 0.0
    cheapest, dearest, straight, room = np.inf, -np.inf, 0.0, 0.0
    for k in range(len(q)):
        own = slice(trips.totals.ptr[k], trips.totals.ptr[k] + trips.owned[k])
        slope, curvature, _ = derivatives(
            terms, trips.totals.idx[own], trips.totals.value[own], q[k]
        )
        marginal[k] += slope
        inside = min(q[k] - trips.lower[k], trips.upper[k] - q[k])
        dearest = max(dearest, marginal[k])
        if q[k] < trips.upper[k]:
            cheapest = min(cheapest, marginal[k])
        if inside > 0.0 and curvature > 1e-100:
            weighted, weights = weighted + marginal[k] / curvature, weights + 1.0 / curvature
        elif inside > room:
            straight, room = marginal[k], inside
    return marginal, straight if room else weighted / weights if weights else min(cheapest, dearest)


@kernel
def best_responses(
    trips: Trips, terms: Terms, cost: Floats, q: Floats, ceiling: float
) -> tuple[Floats, Floats]:
    """Each variable's optimum at this linear cost, no more than `ceiling` above its lower bound; and its gain."""
    best, gain = np.empty(len(q)), np.empty(len(q))
    for k in range(len(q)):
        own = slice(trips.totals.ptr[k], trips.totals.ptr[k] + trips.owned[k])
        term, weight, low = trips.totals.idx[own], trips.totals.value[own], trips.lower[k]
        high = max(min(trips.upper[k], low + ceiling), q[k])
        best[k], gain[k] = minimise_alone(terms, term, weight, cost[k], q[k], low, high)
    return best, gain


@kernel
def find_widest(star: Star, source: int, work: K.Scratch, flow: Floats) -> None:
    """Fill `work.widest` with the tree of the paths whose least flow is greatest."""
    nodes = len(work.widest)
    width, queue, queued = np.zeros(nodes), np.empty(nodes + 1, INDEX), np.zeros(nodes, np.bool_)
    work.widest[:] = NO_ARC
    width[source], queue[0], front, back = np.inf, source, 0, 1
    while front != back:
        u, front = queue[front], front + 1 if front < nodes else 0
        queued[u] = False
        for a in range(star.out_ptr[u], star.out_ptr[u + 1]):
            v = star.head[a]
            if work.slot[a] >= 0 and min(width[u], flow[work.slot[a]]) > width[v]:
                width[v], work.widest[v] = min(width[u], flow[work.slot[a]]), a
                if not queued[v]:
                    queue[back], queued[v], back = v, True, back + 1 if back < nodes else 0


@inline
def _last_arc(labels: Labels, work: K.Scratch, node: int) -> int:
    """A node without flow is reached by the shortest path."""
    return labels.parent[node] if work.widest[node] == NO_ARC else work.widest[node]


@inline
def _room(trips: Trips, q: Floats, k: int) -> float:
    return min(q[k] - trips.lower[k], trips.upper[k] - q[k])


@leaf
def _adopt(
    star: Star, labels: Labels, trips: Trips, k: int, source: int, work: K.Scratch, stamp: int
) -> None:
    """Make variable k the partner: its path is marked, and stays in `losing`."""
    node, work.losing[0], depth = np.int64(trips.node[k]), len(star.tail) + k, 1
    while True:
        work.mark[node], work.depth[node] = stamp, depth
        if node == source:
            return
        work.losing[depth] = _last_arc(labels, work, node)
        node, depth = np.int64(star.tail[work.losing[depth]]), depth + 1


@inline
def _point_downhill(at: Totals, out: K.Output) -> None:
    m, effect = out.counts[K.MOVES], out.effect
    slope = out.linear[m]
    for e in range(effect.ptr[m], effect.ptr[m + 1]):
        slope += effect.value[e] * at.g[effect.idx[e]]
    if slope > 0.0:
        out.linear[m] = -out.linear[m]
        for e in range(effect.ptr[m], effect.ptr[m + 1]):
            effect.value[e] = -effect.value[e]
        for e in range(out.direction.ptr[m], out.direction.ptr[m + 1]):
            out.direction.value[e] = -out.direction.value[e]


@leaf
def step_trips(
    net: K.Network, trips: Trips, source: int, marginal: Floats, terms: Terms, at: Totals,
    settings: K.Settings, labels: Labels, work: K.Scratch, out: K.Output,
) -> None:  # fmt: skip
    star, q, partner, zero = net.star, out.point.value, int(np.int64(-1)), np.int64(0)
    for k in range(len(trips.node) if trips.hub != source else 0):
        if q[k] < trips.upper[k] and (
            partner < 0
            or (_room(trips, q, k), -marginal[k]) > (_room(trips, q, partner), -marginal[partner])
        ):
            partner = k
    if trips.hub != source and partner < 0:
        return
    out.counts[K.WALKS] += 2
    stamp = out.counts[K.WALKS]
    work.mark[source], work.depth[source] = stamp, 0
    if partner >= 0:
        _adopt(star, labels, trips, partner, source, work, stamp)
    for k in range(len(trips.node)):
        if k == partner:
            continue
        node, work.gaining[0], gained = np.int64(trips.node[k]), len(star.tail) + k, np.int64(1)
        while work.mark[node] != stamp:
            work.gaining[gained] = _last_arc(labels, work, node)
            node, gained = np.int64(star.tail[work.gaining[gained]]), gained + 1
        K.describe(net, zero, np.int64(work.depth[node]), gained, zero, work, out)
        _point_downhill(at, out)
        K.shift(terms, at, settings, False, work, out)
        if _room(trips, q, k) > 0.0 or out.before[work.record[len(star.tail) + k]] != q[k]:
            K.keep_move(settings, work, out)
        if partner >= 0 and _room(trips, q, partner) <= 0.0 < _room(trips, q, k):
            out.counts[K.WALKS] += 2
            partner, stamp = k, out.counts[K.WALKS]
            _adopt(star, labels, trips, partner, source, work, stamp)
