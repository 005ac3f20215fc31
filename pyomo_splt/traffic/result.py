"""What an assignment found."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats, Sparse
from pyomo_splt.core.errors import InputError, OptionError
from pyomo_splt.core.files import PathLike
from pyomo_splt.core.solution import Solution
from pyomo_splt.traffic.formats import graphs
from pyomo_splt.traffic.ids import Id
from pyomo_splt.traffic.outputs import stored, writing
from pyomo_splt.traffic.outputs.routes import decompose
from pyomo_splt.traffic.scenario import Scenario


class Route(NamedTuple):
    traffic_class: str
    origin: Id
    destination: Id
    links: list[int]  # Positions in the network's arrays.
    flow: float
    cost: float


class Result:
    """Arrays follow the network's links. `flow` is in passenger-car equivalents, without preloads."""

    def __init__(self, scenario: Scenario, solution: Solution) -> None:
        self._scenario, self._solution = scenario, solution
        self.network, self.zones, self.notes = scenario.network, scenario.all_zones, scenario.notes
        self.status, self.history = str(solution.status), solution.history
        self.objective, self.lower_bound = solution.objective, solution.bound
        self.relative_gap, self.iterations = solution.gap, solution.iterations
        self.solve_seconds = solution.seconds
        links = len(self.network.tail)
        started = solution.totals is not None and solution.prices is not None
        totals = np.zeros(links) if solution.totals is None else solution.totals
        self.flow = np.maximum(totals[:links], 0.0)
        self.time = scenario.delays.time(self.flow)
        self.shadow_price, prices = np.zeros(links), self.time
        if solution.prices is not None:
            self.shadow_price[scenario.capped] = solution.prices[links:]
            prices = solution.prices[:links] + self.shadow_price
        with np.errstate(divide="ignore", invalid="ignore"):
            self.volume_capacity = np.nan_to_num(
                (self.flow + self.network.preload) / self.network.capacity, posinf=np.inf
            )
        self.class_cost = {layer.name: self.time + layer.fixed_cost for layer in scenario.layers}
        self.cost = self.class_cost[scenario.layers[0].name]
        # What routes are chosen by, and the part of it that is the price of coupling rows.
        self._choice = {layer.name: prices + layer.fixed_cost for layer in scenario.layers}
        self._tolls = dict.fromkeys(self._choice, self.shadow_price)
        self.class_flow = {layer.name: np.zeros(links) for layer in scenario.layers}
        if len(scenario.layers) == 1:
            self.class_flow[scenario.layers[0].name] += self.flow / scenario.layers[0].pce
        elif started:
            for origin, own in self._origins():
                real = own.idx < links
                self.class_flow[origin.layer.name][own.idx[real]] += (
                    own.value[real] / origin.layer.pce
                )

    def _reprice(
        self, choice: dict[str, Floats], tolls: dict[str, Floats], external: Floats | float
    ) -> None:
        """Take a model's own costs. `external` is the part of `choice` that a traveller does not bear."""
        self._choice, self._tolls, first = choice, tolls, self._scenario.layers[0].name
        for name, own in choice.items():
            self.class_cost[name] = np.where(
                np.isinf(own), self.class_cost[name], own - tolls[name] - external
            )
        self.cost, self.shadow_price = self.class_cost[first], tolls[first]

    def _origins(self) -> Iterator[tuple[Any, Sparse]]:
        """Each origin, with its flows over the scenario's links and connectors."""
        parts = (
            run.section(q, q + 1) for run in self._solution.point or () for q in range(run.size)
        )
        for origin, own in zip(self._scenario.origins, parts, strict=False):
            used = (own.value > 0) & (own.idx < len(origin.layer.arc))
            yield (
                origin,
                Sparse.of([0, used.sum()], origin.layer.arc[own.idx[used]], own.value[used]),
            )

    def _stored(self) -> stored.Stored:
        links, origins = stored.keys_of(self._scenario)
        by_origin = Sparse.join([own for _, own in self._origins()])
        return stored.Stored(
            links,
            self.network.links,
            origins[: by_origin.size],
            self.summary(),
            stored.ids_of(self.network),
            by_origin,
            self.flow,
            self.time,
        )

    def summary(self) -> dict[str, Any]:
        """The contents of summary.json."""
        solution, scenario = self._solution, self._scenario
        own = (
            "status",
            "objective",
            "lower_bound",
            "relative_gap",
            "iterations",
            "solve_seconds",
            "notes",
        )
        used = self.flow > 0
        return {
            "format_version": 1,
            **{name: getattr(self, name) for name in own},
            **{
                name: getattr(solution, name)
                for name in ("algorithm", "subsolver", "workers", "feasible")
            },
            "network": self.network.name,
            "model": scenario.settings.objective,
            "trips": sum(float(origin.trips.sum()) for origin in scenario.origins),
            "intrazonal_trips": scenario.intrazonal,
            "dropped_pairs": scenario.dropped[0],
            "dropped_trips": scenario.dropped[1],
            "total_time": sum(
                float(flow[used] @ self.time[used]) for flow in self.class_flow.values()
            ),
        }

    def table(self) -> dict[str, list[Any]]:
        """The columns of links.csv."""
        ends = self.network.links
        columns = {
            "flow": self.flow,
            "cost": self.cost,
            "time": self.time,
            "volume_capacity": self.volume_capacity,
        }
        if len(self._scenario.capped) or self.shadow_price.any():
            columns["shadow_price"] = self.shadow_price
        if len(self.class_flow) > 1 or self._scenario.layers[0].pce != 1:
            for name in self.class_flow:
                columns |= {
                    f"flow_{name}": self.class_flow[name],
                    f"cost_{name}": self.class_cost[name],
                }
        numbers = {name: values.tolist() for name, values in columns.items()}
        return {
            "from": [u for u, _ in ends],
            "to": [v for _, v in ends],
            **numbers,
            "link_id": self.network.link_ids,
        }

    def skims(self, traffic_class: str | None = None) -> dict[str, Floats]:
        """Matrices of cost, time and distance over `zones`, along the class's cheapest routes."""
        from pyomo_splt.traffic.outputs.skims import skims  # numba loads only when work begins.

        layers = {layer.name: layer for layer in self._scenario.layers}
        if traffic_class not in layers and (traffic_class is not None or len(layers) > 1):
            raise OptionError(
                f"traffic_class must be one of {', '.join(layers)}, not {traffic_class!r}"
            )
        layer = layers[traffic_class] if traffic_class is not None else self._scenario.layers[0]
        quantities = [
            self.class_cost[layer.name] + self._tolls[layer.name],
            self.time,
            self.network.length,
        ]
        matrices = skims(self._scenario, layer, self._choice[layer.name], quantities)
        return dict(zip(("cost", "time", "distance"), matrices, strict=True))

    def routes(self) -> Iterator[Route]:
        """Routes that add up to the link flows and to the demand. They are not unique."""
        return self._routes(None)

    def select_link(self, link: Any) -> dict[str, Any]:
        """The traffic that uses a link: its `pairs` and its `flow` on every link. Not unique.

        `pairs` maps (class, origin, destination) to trips, and `flow` is counted as `self.flow` is.
        """
        chosen = set(self.network.find(link))
        pce = {layer.name: layer.pce for layer in self._scenario.layers}
        pairs: dict[Any, float] = {}
        flow = np.zeros(len(self.flow))
        for route in self._routes(sorted(chosen)):
            if not chosen.isdisjoint(route.links):
                pairs[route[:3]] = pairs.get(route[:3], 0.0) + route.flow
                flow[route.links] += route.flow * pce[route.traffic_class]
        return {"pairs": pairs, "flow": flow}

    def _routes(self, using: list[int] | None) -> Iterator[Route]:
        s, links = self._scenario, len(self.flow)
        costs = {
            name: (cost + self._tolls[name]).tolist() for name, cost in self.class_cost.items()
        }
        for origin, own in self._origins():
            if using is not None and not np.isin(own.idx, using).any():
                continue
            layer, arcs = origin.layer, own.idx.tolist()
            ends = s.layout.tail[own.idx], s.layout.head[own.idx]
            source, sinks = int(s.layout.source[origin.zone]), s.layout.sink[origin.destinations]
            for place, path, flow in decompose(
                *ends, own.value / layer.pce, source, sinks, origin.trips
            ):
                used = [arcs[i] for i in path if arcs[i] < links]
                pair = s.zones[origin.zone], s.zones[origin.destinations[place]]
                yield Route(layer.name, *pair, used, flow, sum(costs[layer.name][i] for i in used))

    def to_networkx(self) -> Any:
        """A MultiDiGraph whose edges carry the links' inputs and results."""
        table = self.table()
        rows = (dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True))
        return graphs.to_graph(self.network, rows)

    def write(
        self,
        folder: PathLike,
        *,
        skims: str | None = None,
        routes: bool = False,
        select_link: Sequence[Any] | int = (),
        geojson: bool = False,
        tntp: bool = False,
        report: bool = False,
    ) -> None:
        """Write links.csv, summary.json, state.npz and what is asked for. `skims` is "omx" or "csv"."""
        if isinstance(select_link, str | int):
            select_link = [select_link]
        wanted = writing.Wanted(skims, routes, list(select_link), geojson, tntp, report)
        wanted.check(self.network)
        try:
            writing.write(self, folder, wanted)
        except OSError as error:
            raise InputError(f"cannot write to {folder}: {error.strerror or error}") from None
