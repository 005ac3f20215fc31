"""Derivatives of functions of an equilibrium in its links' costs, capacities and free-flow times, and its trips."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_splt.blocks.network.paths import Paths
from pyomo_splt.core.arrays import Floats, Sparse, dot, largest
from pyomo_splt.core.evaluate import totals_at
from pyomo_splt.core.products import products
from pyomo_splt.solvers.master.demand.separation import Separation
from pyomo_splt.traffic.analysis.sensitivity.logit import LogitResponse
from pyomo_splt.traffic.analysis.sensitivity.response import Adjoint, Response, totals_by_arc
from pyomo_splt.traffic.analysis.skims import skims
from pyomo_splt.traffic.data.delays import Delays
from pyomo_splt.traffic.data.ids import listed
from pyomo_splt.traffic.scenario.instance import Instance
from pyomo_splt.traffic.scenario.problem import as_problem

_STEP = 1e-5  # Of a capacity or a time, in the differences that give a delay's slope in it.


class Sensitivity:
    """Of one solved scenario. `choice` has each class's costs by arc of the layout.

    `split` gives each class's flows on the links.
    """

    def __init__(
        self,
        scenario: Instance,
        point: Sequence[Sparse],
        flow: Floats,
        choice: dict[str, Floats],
        split: Callable[[], Floats],
    ) -> None:
        self._split, self._has_mixed = split, False
        self.scenario, self.flow, self._choice = scenario, flow, choice
        self._system = scenario.settings.objective == "so"
        self._open = ~scenario.delays.closed
        curvature = totals_at(scenario.delays.terms(self._system), flow).h * self._open
        demand = Separation(as_problem(scenario)) if scenario.has_models else None
        self.response: Response | LogitResponse = (
            LogitResponse(scenario, choice, flow, curvature)
            if scenario.is_logit
            else Response(scenario, point, choice, curvature, demand)
        )
        self._direct: dict[str, Floats] = {}

    @cached_property
    def steepness(self) -> Floats:
        """d(time)/d(flow)."""
        return totals_at(self.scenario.delays.terms(False), self.flow).h * self._open

    def notes(self) -> list[str]:
        tied = [self.scenario.network.link_ids[i] for i in self.response.ties if i < len(self.flow)]
        note = (
            f"routes of constant cost tie on links {listed(tied)}, so their flows jump with a cost, and have no "
            "derivative; where a jump matters, the gradient is only very large"
        )
        mixed = (
            "the classes count differently, and their shares of a link are not unique, so the derivatives take "
            "the proportional split, and hold it as drivers reroute"
        )
        return ([note] if tied else []) + ([mixed] if self._has_mixed else [])

    def excess_cost(self) -> Floats:
        """By link: how much dearer than its pair's cheapest route the best route through it is."""
        s, layout = self.scenario, self.scenario.layout
        excess = np.full(len(layout.tail), np.inf)
        for layer in s.layers:
            origins = [origin for origin in s.origins if origin.layer is layer]
            tail, head = layer.graph.tail, layer.graph.head
            cost = np.maximum(self._choice[layer.name][layer.arc], 0.0)
            backward = Paths(layout.nodes, head, tail, cost)
            sources = layout.source[[origin.zone for origin in origins]]
            for which, distance in Paths(layout.nodes, tail, head, cost).distances(sources):
                start, top = np.full(distance.shape, np.inf), largest(distance)
                for lane, q in enumerate(which):
                    sinks = layout.sink[origins[q].destinations]
                    start[sinks, lane] = top - distance[sinks, lane]
                through = (distance[tail] + backward.lowered(start)[head]).min(axis=1) + cost - top
                excess[layer.arc] = np.minimum(excess[layer.arc], through)
        return excess[: layout.links]

    def of_total_time(self) -> tuple[Floats, Floats]:
        """Its slopes in the totals, at fixed times; and in the times. The first are by class if those differ."""
        s = self.scenario
        times = np.append(np.where(self._open, s.delays.time(self.flow), 0.0), 1.0)
        if len({layer.pce for layer in s.layers}) == 1 and not any(
            layer.extra_time.any() for layer in s.layers
        ):
            return times / s.layers[0].pce, self.flow / s.layers[0].pce
        pce = np.array([[layer.pce] for layer in s.layers])
        by_class = np.array([times + np.append(layer.extra_time, 0.0) for layer in s.layers])
        return by_class / pce, (self._split() / pce).sum(axis=0)

    def adjoint(self, by_total: Floats, by_time: Floats, accuracy: float = 1e-7) -> Adjoint:
        """`by_total` may have a row for each class."""
        w = by_total + np.append(by_time * self.steepness, 0.0)
        if w.ndim == 1 or self.scenario.is_logit:
            return self.response.solve(w, accuracy)
        merged = self._merged(w)
        found = self.response.solve(merged, accuracy)
        return found._replace(costs=found.costs + w - merged)

    def _merged(self, w: Floats) -> Floats:
        """One row for all classes, which has their effect if each takes its share of a link's change.

        A class reroutes only between routes of equal cost. So as much of its row as is a multiple of that cost has
        no effect at all, and need not be shared out.
        """
        s, split = self.scenario, self._split()
        split = np.column_stack([split, split.sum(axis=1)])  # For the time in turns.
        total = split.sum(axis=0)
        share = np.where(total > 0, split, split[:, -1:]) / np.where(
            total > 0, total, total[-1] or 1.0
        )
        mean = share[:, -1] @ w
        deviation = w - mean
        for c, layer in enumerate(() if s.has_models else s.layers):
            cost = np.append(
                np.where(layer.shut, 0.0, self._choice[layer.name][: len(self.flow)]), 1.0
            )
            weighted = split[c, :-1] * cost[:-1]
            deviation[c] -= (
                cost * dot(weighted, deviation[c, :-1]) / (dot(weighted, cost[:-1]) or 1.0)
            )
        self._has_mixed = len(s.layers) > 1
        return mean + (share * deviation).sum(axis=0)

    def in_column(self, name: str, found: Adjoint, by_time: Floats) -> Floats:
        """The column acts on the cost by which routes are chosen, and on the time itself."""
        if name not in self._direct:
            n, value = self.scenario.network, getattr(self.scenario.network, name)
            step = _STEP * np.where(np.isfinite(value) & self._open, value + (value == 0), 0.0)
            ends = np.maximum(value - step, 0.0), value + step
            low, high = (self._cost_and_time(Delays.of(replace(n, **{name: end}))) for end in ends)
            with np.errstate(invalid="ignore"):
                self._direct[name] = np.where(step > 0, (high - low) / (ends[1] - ends[0]), 0.0)
        cost, time = self._direct[name]
        return found.flows[:-1] * cost + by_time * time

    def _cost_and_time(self, delays: Delays) -> Floats:
        time = delays.time(self.flow)
        return np.array(
            [totals_at(delays.terms(True), self.flow).g if self._system else time, time]
        )

    def in_trips(self, found: Adjoint) -> list[Floats]:
        """By origin, in the listed trips of each of its pairs."""
        s, slopes = self.scenario, []
        if s.is_logit:
            return self._in_logit_trips(found)
        for layer, costs in zip(s.layers, found.by_class(len(s.layers)), strict=True):
            origins = [(q, origin) for q, origin in enumerate(s.origins) if origin.layer is layer]
            paths = Paths(
                s.layout.nodes,
                s.layout.tail[layer.arc],
                s.layout.head[layer.arc],
                np.maximum(self._choice[layer.name][layer.arc], 0.0),
            )
            by_arc = products(totals_by_arc(s, layer), np.ascontiguousarray(costs).copy())[
                layer.arc
            ]
            rows = (
                paths.skims(s.layout.source[[o.zone for _, o in origins]], s.layout.sink, [by_arc])[
                    0
                ]
                if origins
                else ()
            )
            for (q, origin), row in zip(origins, rows, strict=True):
                slope = row[origin.destinations]
                # A term's size is the listed trips, except in a gravity model with no base.
                if origin.terms:
                    size, borne = origin.terms.utility.size, found.borne[q]
                    slope = borne + (slope - borne) * (
                        layer.pce * origin.trips / size if np.ndim(size) else 0.0
                    )
                slopes.append(layer.pce * slope)
        return slopes

    def _in_logit_trips(self, found: Adjoint) -> list[Floats]:
        s, slopes, number = self.scenario, [], self.scenario.zone_numbers
        for layer, costs in zip(s.layers, found.by_class(len(s.layers)), strict=True):
            means = skims(
                s,
                layer,
                (self._choice[layer.name][: len(self.flow)], 1.0),
                [(costs[:-1], costs[-1])],
            )[0]
            slopes += [
                layer.pce * means[number[o.zone], number[o.destinations]]
                for o in s.origins
                if o.layer is layer
            ]
        return slopes
