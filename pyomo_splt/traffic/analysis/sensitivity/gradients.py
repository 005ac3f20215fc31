"""Derivatives of functions of an equilibrium in its links' costs, capacities and free-flow times, and its trips."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_splt.core.arrays import Floats, Sparse, dot
from pyomo_splt.core.evaluate import totals_at
from pyomo_splt.traffic.analysis.sensitivity.logit import LogitResponse
from pyomo_splt.traffic.analysis.sensitivity.response import Adjoint, Response
from pyomo_splt.traffic.analysis.skims import detours
from pyomo_splt.traffic.data.delays import Delays
from pyomo_splt.traffic.data.ids import listed
from pyomo_splt.traffic.instances.instance import Instance

_STEP = 1e-5  # Of a capacity or a time, in the differences that give a delay's slope in it.


class Sensitivity:
    """The derivatives of one equilibrium.

    `point` has each origin's flows, `flow` the links' totals, and `choice` each class's costs by arc of the layout.
    `split` returns each class's flow on the links. That is slow, and is asked for only where classes differ.
    """

    def __init__(
        self,
        instance: Instance,
        point: Sequence[Sparse],
        flow: Floats,
        choice: dict[str, Floats],
        split: Callable[[], Floats],
    ) -> None:
        self.instance = instance
        self.flow = flow
        self._choice = choice
        self._split = split
        self._open = ~instance.delays.closed
        self._has_mixed = False
        curvature = totals_at(instance.terms, self.flow).h * self._open
        self.response: Response | LogitResponse
        if instance.rule.spreads_trips:
            self.response = LogitResponse(instance, flow, choice, curvature)
        else:
            self.response = Response(instance, point, choice, curvature)
        self._direct: dict[str, Floats] = {}

    @cached_property
    def steepness(self) -> Floats:
        """d(time)/d(flow)."""
        return totals_at(self.instance.delays.terms(False), self.flow).h * self._open

    def notes(self) -> list[str]:
        """Return warnings about the derivatives that have been found so far."""
        tied = [self.instance.network.link_ids[i] for i in self.response.ties if i < len(self.flow)]
        note = (
            f"routes of constant cost tie on links {listed(tied)}, so their flows jump with a cost, and have no "
            "derivative; where a jump matters, the gradient is only very large"
        )
        mixed = (
            "the classes count differently, and their shares of a link are not unique, so the derivatives take "
            "the proportional split, and hold it as drivers reroute"
        )
        notes = [note] if tied else []
        if self._has_mixed:
            notes.append(mixed)
        return notes

    def excess_cost(self) -> Floats:
        """By link: how much dearer than its pair's cheapest route the best route through it is."""
        excess = np.full(len(self.instance.layout.tail), np.inf)
        for layer in self.instance.layers:
            cost = np.maximum(self._choice[layer.name], 0.0)
            arcs = layer.arc
            excess[arcs] = np.minimum(excess[arcs], detours(self.instance, layer, cost, cost, arcs))
        return excess[: len(self.flow)]

    def of_total_time(self) -> tuple[Floats, Floats]:
        """Return the total time's slopes in the totals, at fixed times, and its slopes in the links' times.

        The slopes in the totals have a row for each class if the classes differ.
        """
        s = self.instance
        times = np.append(np.where(self._open, s.delays.time(self.flow), 0.0), 1.0)
        if s.has_one_pce and not any(layer.extra_time.any() for layer in s.layers):
            return times / s.layers[0].pce, self.flow / s.layers[0].pce
        pce = np.array([[layer.pce] for layer in s.layers])
        by_class = np.array([times + np.append(layer.extra_time, 0.0) for layer in s.layers])
        return by_class / pce, (self._split() / pce).sum(axis=0)

    def adjoint(self, by_total: Floats, by_time: Floats, accuracy: float = 1e-7) -> Adjoint:
        """Solve for the response of a function that has these slopes in the totals and in the links' times.

        `by_total` may have a row for each class.
        """
        w = by_total + np.append(by_time * self.steepness, 0.0)
        if w.ndim == 1 or self.response.takes_classes:
            return self.response.solve(w, accuracy)
        merged = self._merged(w)
        found = self.response.solve(merged, accuracy)
        return found._replace(costs=found.costs + w - merged)

    def _merged(self, w: Floats) -> Floats:
        """One row for all classes, which has their effect if each takes its share of a link's change.

        A class reroutes only between routes of equal cost. So as much of its row as is a multiple of that cost has
        no effect at all, and need not be shared out.
        """
        s = self.instance
        split = self._split()
        split = np.column_stack([split, split.sum(axis=1)])  # For the time in turns.
        total = split.sum(axis=0)
        share = np.where(total > 0, split, split[:, -1:])
        share /= np.where(total > 0, total, total[-1] or 1.0)
        mean = share[:, -1] @ w
        deviation = w - mean
        for c, layer in enumerate(() if s.has_models else s.layers):
            cost = np.where(layer.shut, 0.0, self._choice[layer.name][: len(self.flow)])
            weighted = split[c, :-1] * cost
            multiple = dot(weighted, deviation[c, :-1]) / (dot(weighted, cost) or 1.0)
            deviation[c] -= multiple * np.append(cost, 1.0)
        self._has_mixed = len(s.layers) > 1
        return mean + (share * deviation).sum(axis=0)

    def in_column(self, name: str, found: Adjoint, by_time: Floats) -> Floats:
        """Return the derivatives in a link column, which acts both on the cost of routes and on the time itself."""
        if name not in self._direct:
            n = self.instance.network
            value = getattr(self.instance.network, name)
            step = _STEP * np.where(np.isfinite(value) & self._open, value + (value == 0), 0.0)
            ends = np.maximum(value - step, 0.0), value + step
            low, high = (self._cost_and_time(Delays.of(replace(n, **{name: end}))) for end in ends)
            with np.errstate(invalid="ignore"):
                self._direct[name] = np.where(step > 0, (high - low) / (ends[1] - ends[0]), 0.0)
        cost, time = self._direct[name]
        return found.flows[:-1] * cost + by_time * time

    def _cost_and_time(self, delays: Delays) -> Floats:
        """Return rows of the cost by which routes are chosen, and of the time, under these delays."""
        time = delays.time(self.flow)
        if not self.instance.is_system_optimum:
            return np.array([time, time])
        return np.array([totals_at(delays.terms(True), self.flow).g, time])

    def in_trips(self, found: Adjoint) -> list[Floats]:
        """Return for each origin the derivatives in the listed trips of its pairs."""
        s = self.instance
        slopes = []
        for layer, costs in zip(s.layers, found.by_class(len(s.layers)), strict=True):
            origins = s.origins_of(layer)
            choice = np.full(len(s.layout.tail), np.inf)
            choice[layer.arc] = self._choice[layer.name][layer.arc]
            along = s.layout.by_arc(costs[:-1], costs[-1] * layer.finite_penalty)
            zones = np.array([origin.zone for origin in origins.values()], int)
            rows = layer.rule.skims(s.layout, layer.finite_penalty, choice, [along], zones)[0]
            for (q, origin), row in zip(origins.items(), rows, strict=True):
                slope = row[origin.destinations]
                # A term's size is the listed trips, except in a gravity model with no base.
                if origin.terms:
                    size = origin.terms.utility.size
                    borne = found.borne[q]
                    share = layer.pce * origin.trips / size if np.ndim(size) else 0.0
                    slope = borne + (slope - borne) * share
                slopes.append(layer.pce * slope)
        return slopes
