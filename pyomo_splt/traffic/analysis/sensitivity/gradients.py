"""Derivatives of functions of an equilibrium in its links' costs, capacities and free-flow times, and its trips."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_splt.blocks.network.paths import Paths
from pyomo_splt.core.arrays import Floats, Sparse, largest
from pyomo_splt.core.errors import ModelError
from pyomo_splt.core.evaluate import totals_at
from pyomo_splt.core.products import products
from pyomo_splt.solvers.master.demand.separation import Separation
from pyomo_splt.traffic.analysis.sensitivity.logit import LogitResponse
from pyomo_splt.traffic.analysis.sensitivity.response import Adjoint, Response, totals_by_arc
from pyomo_splt.traffic.analysis.skims import skims
from pyomo_splt.traffic.data.delays import Delays
from pyomo_splt.traffic.data.ids import listed
from pyomo_splt.traffic.scenario.problem import as_problem
from pyomo_splt.traffic.scenario.scenario import Scenario

_STEP = 1e-5  # Of a capacity or a time, in the differences that give a delay's slope in it.


class Sensitivity:
    """Of one solved scenario. `choice` has each class's costs by arc of the layout."""

    def __init__(
        self, scenario: Scenario, point: Sequence[Sparse], flow: Floats, choice: dict[str, Floats]
    ) -> None:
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
        self._point = point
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
        return [note] if tied else []

    def excess_cost(self) -> Floats:
        """By link: how much dearer than its pair's cheapest route the best route through it is."""
        s, layout = self.scenario, self.scenario.layout
        excess = np.full(len(layout.tail), np.inf)
        for layer in s.layers:
            own = [origin for origin in s.origins if origin.layer is layer]
            tail, head = layer.graph.tail, layer.graph.head
            cost = np.maximum(self._choice[layer.name][layer.arc], 0.0)
            backward = Paths(layout.nodes, head, tail, cost)
            sources = layout.source[[origin.zone for origin in own]]
            for which, distance in Paths(layout.nodes, tail, head, cost).distances(sources):
                start, top = np.full(distance.shape, np.inf), largest(distance)
                for lane, q in enumerate(which):
                    sinks = layout.sink[own[q].destinations]
                    start[sinks, lane] = top - distance[sinks, lane]
                through = (distance[tail] + backward.lowered(start)[head]).min(axis=1) + cost - top
                excess[layer.arc] = np.minimum(excess[layer.arc], through)
        return excess[: layout.links]

    def of_total_time(self) -> tuple[Floats, Floats]:
        """Its slopes in the totals, at fixed times; and in the times. The first are by class if those differ."""
        s = self.scenario
        times = np.append(np.where(self._open, s.delays.time(self.flow), 0.0), 1.0)
        if len({layer.pce for layer in s.layers}) == 1:
            return times / s.layers[0].pce, self.flow / s.layers[0].pce
        if not s.is_logit:
            raise ModelError(
                "total_time has no derivative for classes of different pce, whose shares of a link are not "
                "unique; give weights on the link flows"
            )
        vehicles = np.zeros(len(s.layout.tail))
        for origin, own in zip(s.origins, self._point, strict=False):
            vehicles[origin.layer.arc[own.idx]] += own.value / origin.layer.pce
        return np.array([times / layer.pce for layer in s.layers]), vehicles[: len(self.flow)]

    def adjoint(self, by_total: Floats, by_time: Floats, accuracy: float = 1e-7) -> Adjoint:
        return self.response.solve(by_total + np.append(by_time * self.steepness, 0.0), accuracy)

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
        for layer in s.layers:
            own = [(q, origin) for q, origin in enumerate(s.origins) if origin.layer is layer]
            paths = Paths(
                s.layout.nodes,
                s.layout.tail[layer.arc],
                s.layout.head[layer.arc],
                np.maximum(self._choice[layer.name][layer.arc], 0.0),
            )
            by_arc = products(totals_by_arc(s, layer), found.costs)[layer.arc]
            rows = (
                paths.skims(s.layout.source[[o.zone for _, o in own]], s.layout.sink, [by_arc])[0]
                if own
                else ()
            )
            for (q, origin), row in zip(own, rows, strict=True):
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
