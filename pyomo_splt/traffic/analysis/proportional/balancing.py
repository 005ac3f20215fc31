"""From the solver's flows by origin to the proportional ones, which have the same link totals.

Each origin gets a bush of its used arcs and of those that tie with them. An arc too many does no harm:
the total cost is held, so it ends with next to no flow.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_splt.blocks.move_kernel import effect_keys
from pyomo_splt.blocks.network.paths import Paths
from pyomo_splt.blocks.network.trees import Star
from pyomo_splt.core.arrays import Floats, Ints, Sparse, dot, indices, largest, offsets
from pyomo_splt.solvers.decomposition.sweep.box_qp import Folded
from pyomo_splt.traffic.analysis.proportional import weights
from pyomo_splt.traffic.analysis.proportional.bushes import Bush, find_cycles, order_arcs, reload
from pyomo_splt.traffic.analysis.proportional.logit import Cores
from pyomo_splt.traffic.scenario.instance import Instance
from pyomo_splt.traffic.scenario.layers import Origin

# An arc ties if its reduced cost is within a few times the largest on any used arc,
_TIE = 4.0
_CLOSEST, _WIDEST = 1e-9, 1e-3  # kept between these shares of a used link's mean cost.
_DUST = 1e-7  # An arc with less than this share of its head's inflow may be left empty.


class _Core(NamedTuple):
    """One bush's core. Its nodes and its arcs are numbered from zero."""

    place: Ints  # Of its arcs in the bush.
    inflows: Ints  # How many arcs enter each node.
    tail: Ints
    due: Floats
    closing: Ints  # The arcs that close a cycle.


class Balancing:
    """`choice` has each class's costs by arc. With `by_class`, each class keeps its own link flows."""

    def __init__(
        self, scenario: Instance, flows: Sequence[Sparse], choice: Mapping[str, Floats], by_class: bool
    ) -> None:  # fmt: skip
        self.layout, self.origins = scenario.layout, scenario.origins[: len(flows)]
        self._flows, self._choice, arcs = flows, choice, len(scenario.layout.tail)
        self._stars = {
            layer.name: Star.of(layer.graph.nodes, layer.graph.tail, layer.graph.head)
            for layer in scenario.layers
        }
        self._first_weight = {
            layer.name: i * self.layout.links if by_class else 0
            for i, layer in enumerate(scenario.layers)
        }
        self._weights = max(self._first_weight.values()) + self.layout.links
        self._total = {first: np.zeros(arcs) for first in self._first_weight.values()}
        paid = 0.0
        for origin, given in zip(self.origins, flows, strict=True):
            self._total[self._first_weight[origin.layer.name]][given.idx] += given.value
            paid += dot(given.value, np.abs(choice[origin.layer.name][given.idx]))
        on_links = sum(float(total[: self.layout.links].sum()) for total in self._total.values())
        self._mean_cost = paid / on_links if paid > 0 else 1.0
        self._fixed, self._is_logit = self._own_costs(scenario), scenario.is_logit

    def _own_costs(self, scenario: Instance) -> dict[str, Floats]:
        """By class and arc, the costs whose sum the link totals do not settle, in units of a usual one."""
        costs = {}
        for layer in scenario.layers:
            costs[layer.name] = np.zeros(len(self.layout.tail))
            costs[layer.name][layer.arc] = layer.graph.cost
        shared = self.layout.by_arc(costs[scenario.layers[0].name][: self.layout.links])
        sizes = np.abs([cost - shared for cost in costs.values()])
        unit = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
        return {name: (cost - shared) / unit for name, cost in costs.items()}

    def run(self) -> list[Sparse]:
        """Each origin's flows over the layout's arcs, in the order of a bush."""
        if self._is_logit:  # Its flows have the greatest entropy already.
            ordered = {
                q: self._bush(origin, flow, distance, reduced, -np.inf)
                for q, origin, flow, distance, reduced in self._priced()
            }
            return [ordered[q] for q in range(len(ordered))]
        worst = max((largest(r[flow > 0]) for _, _, flow, _, r in self._priced()), default=0.0)
        slack = np.clip(_TIE * worst, _CLOSEST * self._mean_cost, _WIDEST * self._mean_cost)
        by_origin = {priced[0]: self._bush(*priced[1:], slack) for priced in self._priced()}
        bushes = [by_origin[q] for q in range(len(by_origin))]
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
        for name, star in self._stars.items():
            places = [q for q, origin in enumerate(self.origins) if origin.layer.name == name]
            if not places:
                continue
            arcs = self.origins[places[0]].layer.arc
            tail = star.tail.astype(int)
            head = star.head.astype(int)
            cost = np.maximum(self._choice[name][arcs], 0.0)
            sources = self.layout.source[[self.origins[q].zone for q in places]]
            for which, distances in Paths(star.nodes, tail, head, cost).distances(sources):
                for i, distance in zip(which, distances.T.copy(), strict=True):
                    with np.errstate(invalid="ignore"):
                        reduced = distance[tail] + cost - distance[head]
                    flow = self._flows[places[i]].dense(0, len(self.layout.tail))[arcs]
                    yield places[i], self.origins[places[i]], flow, distance, reduced

    def due(self, origin: Origin) -> Floats:
        sinks = self.layout.sink[origin.destinations]
        return np.bincount(sinks, origin.trips * origin.layer.pce, self.layout.nodes)

    def view(self, flows: Sparse) -> Bush:
        return Bush(self.layout.tail[flows.idx], self.layout.head[flows.idx], flows.value)

    def _bush(
        self, origin: Origin, flow: Floats, distance: Floats, reduced: Floats, slack: float
    ) -> Sparse:
        name, arc = origin.layer.name, origin.layer.arc
        empty = (self._total[self._first_weight[name]][arc] == 0) & (arc < self.layout.links)
        usable, source = (flow > 0) | ((reduced <= slack) & ~empty), self.layout.source[origin.zone]
        order = order_arcs(self._stars[name], int(source), distance, flow, usable)
        flows = Sparse.of([0, len(order)], arc[order], flow[order])
        return _kept(flows, reload(self.view(flows), self.due(origin)))

    def _without_dust(self, origin: Origin, flows: Sparse, dust: float) -> Sparse:
        bush = self.view(flows)
        inflow = np.bincount(bush.head, bush.flow)[bush.head]
        bush.flow[(bush.flow < dust) & (bush.flow < _DUST * inflow)] = 0.0
        reload(bush, self.due(origin))
        return _kept(flows, flows.value > 0)

    def _core(self, flows: Sparse) -> tuple[_Core, Sparse]:
        """Also returns the cycles, over the bush's arcs."""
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
        inflows, due, out = (
            np.bincount(number[end], amount, len(nodes))
            for end, amount in ((head, None), (head, flow), (tail, flow))
        )
        due = np.maximum(due - out, 0.0)
        core = _Core(place, inflows, number[tail], due, np.searchsorted(place, closing))
        return core, Sparse(*cycles)

    def _cores(self, bushes: list[Sparse]) -> tuple[Cores, list[Ints], Any]:
        """All cores as one, the places of their arcs in each bush, and their distinct cycles."""
        parts, link, cost, known = [], [], [], _Cycles(self._weights)
        for origin, bush in zip(self.origins, bushes, strict=True):
            (core, cycles), name = self._core(bush), origin.layer.name
            weight = bush.idx.astype(int) + self._first_weight[name]
            weight[bush.idx >= self.layout.links] = self._weights
            known.add(cycles, weight, fixed := self._fixed[name][bush.idx])
            parts.append(core)
            link.append(weight[core.place])
            cost.append(fixed[core.place])
        first_node, first_arc = (offsets([len(p[i]) for p in parts]).astype(int) for i in (1, 0))
        effect, place_of = known.by_weight()

        def joined(arrays: Any) -> Any:
            return np.concatenate([np.zeros(0, int), *arrays])

        cores = Cores(
            offsets(joined(core.inflows for core in parts)),
            indices(joined(core.tail + first_node[q] for q, core in enumerate(parts))),
            indices(place_of[joined(link)]),
            joined(cost).astype(float),
            joined(core.due for core in parts).astype(float),
        )
        closing = joined(core.closing + first_arc[q] for q, core in enumerate(parts))
        return (
            cores,
            [core.place for core in parts],
            weights.BushCycles(effect, closing, known.which),
        )


class _Cycles:
    """The distinct cycles of all bushes. `links` stands for any arc that is no link."""

    def __init__(self, links: int) -> None:
        self._links, self._number, self._which = links, dict[int, int](), list[int]()
        self._effects, self._costs = list[Sparse](), [np.zeros(0)]

    @property
    def which(self) -> Ints:
        return np.array(self._which, int)

    def add(self, cycles: Sparse, link: Ints, fixed: Floats) -> None:
        if not cycles.size:
            return
        on_links = Sparse.of(
            cycles.ptr, link[cycles.idx], cycles.value * (link[cycles.idx] < self._links)
        )
        cost = np.add.reduceat(cycles.value * fixed[cycles.idx], cycles.ptr[:-1]).round(12)
        new = []
        for k, key in enumerate(effect_keys(on_links, cost).tolist()):
            if key not in self._number:
                self._number[key] = len(self._number)
                new.append(k)
            self._which.append(self._number[key])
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


def _kept(flows: Sparse, flags: Ints) -> Sparse:
    return Sparse.of([0, flags.sum()], flows.idx[flags], flows.value[flags])
