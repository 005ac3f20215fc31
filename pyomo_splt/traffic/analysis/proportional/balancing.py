"""From the solver's flows by origin to the proportional ones, which have the same link totals.

Each origin gets a bush of its used arcs and of those that tie with them. An arc too many does no harm:
the total cost is held, so it ends with next to no flow.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_splt.blocks.move_kernel import effect_keys
from pyomo_splt.blocks.network.graph_bundles import network_of
from pyomo_splt.core.arrays import Floats, Ints, Sparse, dot, indices, largest, offsets, stacked
from pyomo_splt.solvers.decomposition.sweep.box_qp import Folded
from pyomo_splt.traffic.analysis.proportional import weights
from pyomo_splt.traffic.analysis.proportional.bushes import Bush, find_cycles, order_arcs, reload
from pyomo_splt.traffic.analysis.proportional.logit import Cores
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.instances.layers import Origin

# An arc ties if its reduced cost is within a few times the largest on any used arc.
_TIE = 4.0
# The reduced cost that counts as a tie is kept between these shares of a used link's mean cost.
_CLOSEST = 1e-9
_WIDEST = 1e-3
_DUST = 1e-7  # An arc with less than this share of its head's inflow may be left empty.


class _Core(NamedTuple):
    """One bush's core. Its nodes and its arcs are numbered from zero."""

    place: Ints  # The positions of the core's arcs in the bush.
    inflows: Ints  # How many arcs enter each node.
    tail: Ints
    due: Floats
    closing: Ints  # The arcs that close a cycle.


class Balancing:
    """Turns each origin's `flows` into proportional ones.

    `choice` has each class's costs by arc. With `by_class`, each class keeps its own link flows.
    """

    def __init__(
        self,
        instance: Instance,
        flows: Sequence[Sparse],
        choice: Mapping[str, Floats],
        by_class: bool,
    ) -> None:
        self.layout = instance.layout
        self.origins = instance.origins[: len(flows)]
        self._flows = flows
        self._choice = choice
        arcs = len(instance.layout.tail)
        self._instance = instance
        stride = self.layout.links if by_class else 0
        self._first_weight = {name: i * stride for i, name in enumerate(instance.class_names)}
        self._weights = max(self._first_weight.values()) + self.layout.links
        self._total = {first: np.zeros(arcs) for first in self._first_weight.values()}
        paid = 0.0
        for origin, given in zip(self.origins, flows, strict=True):
            self._total[self._first_weight[origin.layer.name]][given.idx] += given.value
            paid += dot(given.value, np.abs(choice[origin.layer.name][given.idx]))
        on_links = sum(float(total[: self.layout.links].sum()) for total in self._total.values())
        self._mean_cost = paid / on_links if paid > 0 else 1.0
        self._fixed = self._unsettled_costs(instance)

    def _unsettled_costs(self, instance: Instance) -> dict[str, Floats]:
        """By class and arc, the costs whose sum the link totals do not settle, in units of a usual one."""
        costs = {}
        for layer in instance.layers:
            costs[layer.name] = np.zeros(len(self.layout.tail))
            costs[layer.name][layer.arc] = layer.graph.cost
        shared = self.layout.by_arc(costs[instance.layers[0].name][: self.layout.links])
        sizes = np.abs([cost - shared for cost in costs.values()])
        unit = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
        return {name: (cost - shared) / unit for name, cost in costs.items()}

    def run(self) -> list[Sparse]:
        """Each origin's flows over the layout's arcs, in the order of a bush."""
        if self._instance.rule.spreads_trips:  # Logit's flows have the greatest entropy already.
            return self._bushes(-np.inf)
        worst = max((largest(r[flow > 0]) for _, _, flow, _, r in self._priced()), default=0.0)
        slack = np.clip(_TIE * worst, _CLOSEST * self._mean_cost, _WIDEST * self._mean_cost)
        bushes = self._bushes(slack)
        cores, places, cycles = self._cores(bushes)
        if len(cores.tail):
            given = np.concatenate([b.value[at] for b, at in zip(bushes, places, strict=True)])
            found = np.split(weights.fit(cores, cycles, given), np.cumsum(list(map(len, places))))
            for bush, at, flow in zip(bushes, places, found, strict=False):
                bush.value[at] = flow
        dust = 100 * weights.TOLERANCE * max(map(largest, self._total.values()))
        for q, origin in enumerate(self.origins):
            bushes[q] = self._without_dust(origin, bushes[q], dust)
        return bushes

    def _priced(self) -> Iterator[tuple[int, Origin, Floats, Floats, Floats]]:
        """Each origin and its place, with its flows, distances and reduced costs on its class's graph."""
        if self.origins:
            for layer in self._instance.layers:
                cost = np.maximum(self._choice[layer.name], 0.0)
                arcs = layer.arc
                tail = self.layout.tail[arcs]
                head = self.layout.head[arcs]
                on_graph = cost[arcs]
                for q, origin, distance in self._instance.trees(layer, cost):
                    distance = distance.copy()
                    flow = self._flows[q].dense(0, len(cost))[arcs]
                    with np.errstate(invalid="ignore"):
                        reduced = distance[tail] + on_graph - distance[head]
                    yield q, origin, flow, distance, reduced

    def due(self, origin: Origin) -> Floats:
        """Return the origin's demand at each node, in passenger-car equivalents."""
        sinks = self.layout.sink[origin.destinations]
        return np.bincount(sinks, origin.trips * origin.layer.pce, self.layout.nodes)

    def view(self, flows: Sparse) -> Bush:
        """Return an origin's flows as a Bush that shares their values."""
        return Bush(self.layout.tail[flows.idx], self.layout.head[flows.idx], flows.value)

    def _bushes(self, slack: float) -> list[Sparse]:
        """Build each origin's bush from its used arcs, and those whose reduced cost is within `slack`."""
        found = {}
        for q, origin, flow, distance, reduced in self._priced():
            name = origin.layer.name
            arc = origin.layer.arc
            star = network_of(origin.layer.graph).star
            empty = (self._total[self._first_weight[name]][arc] == 0) & (arc < self.layout.links)
            usable = (flow > 0) | ((reduced <= slack) & ~empty)
            order = order_arcs(star, int(self.layout.source[origin.zone]), distance, flow, usable)
            flows = Sparse.single(arc[order], flow[order])
            found[q] = flows.only(reload(self.view(flows), self.due(origin)))
        return [found[q] for q in range(len(found))]

    def _without_dust(self, origin: Origin, flows: Sparse, dust: float) -> Sparse:
        """Empty the arcs whose flow is only rounding, and make the others carry the origin's trips exactly."""
        bush = self.view(flows)
        inflow = np.bincount(bush.head, bush.flow)[bush.head]
        bush.flow[(bush.flow < dust) & (bush.flow < _DUST * inflow)] = 0.0
        reload(bush, self.due(origin))
        return flows.only(flows.value > 0)

    def _core(self, flows: Sparse) -> tuple[_Core, Sparse]:
        """Return a bush's core, and its cycles over the bush's arcs."""
        bush = self.view(flows)
        closing, *cycles = find_cycles(bush, self.layout.nodes)
        place = np.flatnonzero(np.bincount(cycles[1]))
        tail, head, flow = (part[place] for part in bush)
        starts = np.flatnonzero(np.diff(head, prepend=-1))
        number = np.full(self.layout.nodes, -1)
        number[head] = 0
        roots = np.unique(tail[number[tail] < 0])
        nodes = np.append(roots, head[starts])
        number[nodes] = np.arange(len(nodes))
        inflows = np.bincount(number[head], minlength=len(nodes))
        arriving = np.bincount(number[head], flow, len(nodes))
        leaving = np.bincount(number[tail], flow, len(nodes))
        due = np.maximum(arriving - leaving, 0.0)
        core = _Core(place, inflows, number[tail], due, np.searchsorted(place, closing))
        return core, Sparse(*cycles)

    def _cores(self, bushes: list[Sparse]) -> tuple[Cores, list[Ints], weights.BushCycles]:
        """All cores as one, the places of their arcs in each bush, and their distinct cycles."""
        parts = []
        link = []
        cost = []
        known = _Cycles(self._weights)
        for origin, bush in zip(self.origins, bushes, strict=True):
            core, cycles = self._core(bush)
            name = origin.layer.name
            weight = bush.idx.astype(int) + self._first_weight[name]
            weight[bush.idx >= self.layout.links] = self._weights
            fixed = self._fixed[name][bush.idx]
            known.add(cycles, weight, fixed)
            parts.append(core)
            link.append(weight[core.place])
            cost.append(fixed[core.place])
        first_node = offsets([len(core.inflows) for core in parts]).astype(int)
        first_arc = offsets([len(core.place) for core in parts]).astype(int)
        effect, place_of = known.by_weight()

        cores = Cores(
            offsets(stacked((core.inflows for core in parts), int)),
            indices(stacked(core.tail + first_node[q] for q, core in enumerate(parts))),
            indices(place_of[stacked(link, int)]),
            stacked(cost),
            stacked(core.due for core in parts),
        )
        closing = stacked((core.closing + first_arc[q] for q, core in enumerate(parts)), int)
        distinct = weights.BushCycles(effect, closing, np.array(known.which, int))
        return cores, [core.place for core in parts], distinct


class _Cycles:
    """The distinct cycles of all bushes. `links` stands for any arc that is no link."""

    def __init__(self, links: int) -> None:
        self._links = links
        self._number = dict[int, int]()
        self.which = list[int]()
        self._effects = list[Sparse]()
        self._costs = [np.zeros(0)]

    def add(self, cycles: Sparse, link: Ints, fixed: Floats) -> None:
        """Record one bush's cycles. `link` and `fixed` have each of its arcs' weight and fixed cost."""
        if not cycles.size:
            return
        met = link[cycles.idx]
        on_links = Sparse.of(cycles.ptr, met, np.where(met < self._links, cycles.value, 0.0))
        cost = np.add.reduceat(cycles.value * fixed[cycles.idx], cycles.ptr[:-1]).round(12)
        new = []
        for k, key in enumerate(effect_keys(on_links, cost).tolist()):
            if key not in self._number:
                self._number[key] = len(self._number)
                new.append(k)
            self.which.append(self._number[key])
        if new:
            self._effects.append(on_links.take(np.array(new)))
            self._costs.append(cost[new])

    def by_weight(self) -> tuple[sp.csc_array, Ints]:
        """The cycles over the weights, and each link's weight.

        Of links in series only the first needs one. The others share a weight that stays at zero.
        """
        folded = Folded.of(Sparse.join(self._effects), self._links + 1)
        rows, first = np.unique(folded.row, return_index=True)
        place = np.full(self._links + 1, folded.rows)
        place[first[rows >= 0]] = rows[rows >= 0]
        costs = sp.csr_array(np.concatenate(self._costs)[None, :])
        return sp.csc_array(sp.vstack([folded.effect.as_columns(folded.rows + 1), costs])), place
