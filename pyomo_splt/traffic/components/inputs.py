"""The inputs of a `Flows` or an `Equilibrium` that are Pyomo expressions."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from pyomo.core import value

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.errors import InputError, ModelError, OptionError
from pyomo_splt.core.values import is_number, plain, refusal
from pyomo_splt.traffic.data.ids import as_id
from pyomo_splt.traffic.data.network import LinkIndex, Network, describe
from pyomo_splt.traffic.data.settings import Settings, as_classes
from pyomo_splt.traffic.instances.instance import Instance, as_network

BY_LINK = ("extra_cost", "capacity", "free_flow_time")
# Of all trips. A capacity of zero stands for this one, so that the link keeps its derivative and next to no flow.
_LEAST_CAPACITY = 1e-10


class Inputs:
    """`expressions` has those of each of `BY_LINK` in turn, and then those of the trips."""

    def __init__(self, network: Any, demand: Any, keywords: dict[str, Any]) -> None:
        given = {name: keywords.pop(name, None) for name in BY_LINK}
        built = keywords.pop("built", None)
        settings = Settings.parse(keywords)
        self.expressions = list[Any]()
        network = as_network(network, settings.delays)
        # The links to be built, and for each what is 1 if it is open.
        self.buildable, self.built = _on_links(network, "built", built)
        self.links = {}
        for name, mapping in given.items():
            self.links[name], expressions = _on_links(network, name, mapping)
            self.expressions += expressions
        for name in BY_LINK[1:]:  # A link that the file closes may be one to build.
            column = getattr(network, name).copy()
            usable = np.isfinite(column) & ((column > 0) | (name != "capacity"))
            column[shut := self.links[name][~usable[self.links[name]]]] = 1.0
            lacks_times = len(shut) > 0  # That of the last column.
            network = replace(network, **{name: column})
        classes = as_classes(demand)
        varying = dict[str, dict[Any, Any]]()
        for i, of_class in enumerate(classes):
            if isinstance(of_class.demand, Mapping) or hasattr(of_class.demand, "is_indexed"):
                trips = dict(of_class.demand.items())
                varying[of_class.name] = {}
                for pair, q in trips.items():
                    if is_expression(q) and pair[0] != pair[1]:
                        varying[of_class.name][pair] = q
                        trips[pair] = 1.0
                    elif is_expression(q):
                        trips[pair] = value(q)
                classes[i] = replace(of_class, demand=trips)
        self.base = Instance(network, classes, settings)
        for link in self.buildable[self.base.delays.closed[self.buildable]][:1]:
            raise InputError(
                f"{describe(network, link)} is closed in the network, so it needs a time and a capacity to be built"
            )
        if lacks_times:
            why = "needs a free_flow_time in the network, by which logit's routes are set"
            self.base.needs_cheapest_routes(ModelError(f"{describe(network, shut[0])} {why}"))
        # Origins, and places in them.
        self.pairs: Ints = np.array(list(self._on_pairs(varying)), int).reshape(-1, 2)

    def _on_pairs(self, varying: dict[str, dict[Any, Any]]) -> Iterator[tuple[int, int]]:
        named = {
            (name, as_id(o), as_id(d)): q
            for name, mapping in varying.items()
            for (o, d), q in mapping.items()
        }
        for q, origin in enumerate(self.base.origins if named else ()):
            for k, d in enumerate(origin.destinations.tolist()):
                key = origin.layer.name, self.base.zones[origin.zone], self.base.zones[d]
                if key in named and origin.terms:
                    raise ModelError(
                        f"the listed trips of a demand model must be numbers, unlike those of {key}"
                    )
                if key in named:
                    self.expressions.append(named[key])
                    yield q, k

    def split(self, values: Floats) -> dict[str, Floats]:
        ends = np.cumsum([len(positions) for positions in self.links.values()])
        return dict(zip((*BY_LINK, "trips"), np.split(values, ends), strict=True))

    def instance(self, values: Floats, built: Floats | None = None) -> Instance:
        """With the expressions at these values."""
        base = self.base
        parts = self.split(values)
        columns = {}
        extra = None
        for name, links in self.links.items():
            figures = parts[name]
            is_column = name != "extra_cost"
            for i in np.flatnonzero(_is_bad(name, figures))[:1]:
                self.refuse_bad(links[i], {name: figures[i : i + 1]})
            if name == "capacity":
                figures = np.maximum(figures, _LEAST_CAPACITY * (base.most_flow or 1.0))
            if len(links) and is_column:
                columns[name] = getattr(base.network, name).copy()
                columns[name][links] = figures
            elif len(links):
                extra = np.bincount(links, figures, len(base.network.tail))
        trips = self.trips_at(parts["trips"])
        closed = None
        if built is not None and len(built):
            closed = np.isin(np.arange(len(base.network.tail)), self.buildable[built == 0])
        return (
            base.varied(extra, columns, trips, closed)
            if len(values) or closed is not None
            else base
        )

    def refuse_bad(self, link: int, figures: dict[str, Floats]) -> None:
        for name, values in figures.items():
            for bad in values[_is_bad(name, values)][:1]:
                raise InputError(
                    f"{describe(self.base.network, link)} has {name} {bad}; it must be a finite number"
                    + ("" if name == "extra_cost" else " ≥ 0")
                )

    def trips_at(self, values: Floats) -> list[Floats] | None:
        """By origin, or None if all trips are numbers."""
        base = self.base
        trips = [origin.trips.copy() for origin in base.origins] if len(self.pairs) else []
        for (q, k), amount in zip(self.pairs.tolist(), values.tolist(), strict=True):
            if not 0 <= amount < np.inf:
                o = base.zones[base.origins[q].zone]
                d = base.zones[base.origins[q].destinations[k]]
                raise InputError(
                    f"the demand from {o} to {d} is {amount}; it must be a finite number ≥ 0"
                )
            trips[q][k] *= amount  # By any demand multiplier.
        return trips or None


def _is_bad(name: str, values: Floats) -> Floats:
    return ~np.isfinite(values) | ((values < 0) & (name != "extra_cost"))


def is_expression(given: Any) -> bool:
    return hasattr(given, "is_constant")


def _on_links(network: Network, name: str, given: Any) -> tuple[Ints, list[Any]]:
    """The links that a mapping names, and each one's expression."""
    if given is None:
        return np.zeros(0, int), []
    if not hasattr(given, "items"):
        raise OptionError(f"{name} must map links to expressions, not be {given!r}")
    links = list[int]()
    expressions = []
    index = LinkIndex(network)
    for link, expression in given.items():
        if not (
            is_expression(expression) or is_number(expression) or isinstance(plain(expression), int)
        ):
            raise refusal(expression, f"{name} of link {link!r}", "a number or an expression")
        if isinstance(link, Integral) and not 0 <= int(link) < len(network.tail):
            raise InputError(f"{name}: network {network.name} has no link at the position {link}")
        found = [int(link)] if isinstance(link, Integral) else index.find(link, name)
        links += found
        expressions += [plain(expression)] * len(found)
    if len(set(links)) < len(links):
        raise InputError(f"{name} names a link twice")
    return np.array(links, int), expressions
