"""The inputs of a `Flows` or an `Equilibrium` that are Pyomo expressions."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any, cast

import numpy as np
from pyomo.core import value

from pyomo_splt.core.arrays import Flags, Floats, Ints
from pyomo_splt.core.errors import InputError, ModelError, OptionError
from pyomo_splt.core.values import is_number, plain, refusal
from pyomo_splt.traffic.components.keywords import Algebra, ByLink
from pyomo_splt.traffic.data.demand import TrafficClass
from pyomo_splt.traffic.data.ids import as_id
from pyomo_splt.traffic.data.keywords import NetworkSource, Traffic
from pyomo_splt.traffic.data.network import LinkIndex, Network, describe
from pyomo_splt.traffic.data.settings import Settings, as_classes
from pyomo_splt.traffic.instances.instance import Instance, as_network

BY_LINK = ("extra_cost", "capacity", "free_flow_time")
# A capacity of zero is replaced by this share of all trips, so that the link keeps its derivative.
_LEAST_CAPACITY = 1e-10

# The trips that are expressions: by class, and then by origin and destination.
_VaryingTrips = dict[str, dict[tuple[Hashable, Hashable], Algebra]]


class Inputs:
    """A network and a demand in which some figures are expressions.

    `base` is the instance with numbers in their place. `expressions` has those of each of `BY_LINK`
    in turn, for the positions in `links`, and then those of the trips, for the `pairs`. Each row of
    `pairs` is an origin's number and a place among its destinations. `buildable` has the links that
    may be built, and `built` for each the expression that is 1 if it is open.

    Stored checkpoints hold a digest of these attributes, so their names and contents must stay.
    """

    def __init__(self, network: NetworkSource, demand: Traffic, keywords: dict[str, Any]) -> None:
        given = {name: keywords.pop(name, None) for name in BY_LINK}
        built = keywords.pop("built", None)
        settings = Settings.parse(keywords)
        self.expressions = list[Algebra]()
        network = as_network(network, settings.delays)
        self.buildable, self.built = _on_links(network, "built", built)
        self.links = {}
        for name, mapping in given.items():
            self.links[name], expressions = _on_links(network, name, mapping)
            self.expressions += expressions

        # A link that the file closes may be one to build, so its figures must not close it in `base`.
        network, _ = _with_stand_ins(network, "capacity", self.links["capacity"])
        network, timeless = _with_stand_ins(network, "free_flow_time", self.links["free_flow_time"])
        classes, varying = _with_unit_trips(as_classes(demand))
        self.base = Instance(network, classes, settings)

        closed = self.buildable[self.base.delays.closed[self.buildable]]
        if len(closed):
            raise InputError(
                f"{describe(network, closed[0])} is closed in the network, so it needs a time and a capacity "
                "to be built"
            )
        if len(timeless):
            why = "needs a free_flow_time in the network, by which logit's routes are set"
            self.base.needs_cheapest_routes(ModelError(f"{describe(network, timeless[0])} {why}"))
        self.pairs, expressions = _on_pairs(self.base, varying)
        self.expressions += expressions

    def split(self, values: Floats) -> dict[str, Floats]:
        """Divide one value for each expression into views for each of `BY_LINK`, and for "trips"."""
        ends = np.cumsum([len(positions) for positions in self.links.values()])
        return dict(zip((*BY_LINK, "trips"), np.split(values, ends), strict=True))

    def instance(self, values: Floats, built: Floats | None = None) -> Instance:
        """Return the instance in which the expressions have these values."""
        base = self.base
        link_count = len(base.network.tail)
        parts = self.split(values)
        columns = {}
        extra_cost = None
        for name, links in self.links.items():
            if not len(links):
                continue
            figures = parts[name]
            bad = np.flatnonzero(_is_bad(name, figures))
            if len(bad):
                self.refuse_bad(links[bad[0]], {name: figures[bad]})
            if name == "extra_cost":
                extra_cost = np.bincount(links, figures, link_count)
                continue
            if name == "capacity":
                figures = np.maximum(figures, _LEAST_CAPACITY * (base.most_flow or 1.0))
            columns[name] = getattr(base.network, name).copy()
            columns[name][links] = figures

        trips = self.trips_at(parts["trips"])
        closed = None
        if built is not None and len(built):
            closed = np.isin(np.arange(link_count), self.buildable[built == 0])
        if not len(values) and closed is None:
            return base
        return base.varied(extra_cost, columns, trips, closed)

    def refuse_bad(self, link: int, figures: dict[str, Floats]) -> None:
        """Raise an `InputError` if any of these values is unfit for that figure of the link."""
        for name, values in figures.items():
            bad = values[_is_bad(name, values)]
            if len(bad):
                wanted = "a finite number" if name == "extra_cost" else "a finite number ≥ 0"
                raise InputError(
                    f"{describe(self.base.network, link)} has {name} {bad[0]}; it must be {wanted}"
                )

    def trips_at(self, values: Floats) -> list[Floats] | None:
        """Return each origin's trips, given the values of the `pairs`; or None if there are no such pairs."""
        if not len(self.pairs):
            return None
        base = self.base
        trips = [origin.trips.copy() for origin in base.origins]
        for (q, k), amount in zip(self.pairs.tolist(), values.tolist(), strict=True):
            if not 0 <= amount < np.inf:
                origin = base.zones[base.origins[q].zone]
                destination = base.zones[base.origins[q].destinations[k]]
                raise InputError(
                    f"the demand from {origin} to {destination} is {amount}; it must be a finite number ≥ 0"
                )
            trips[q][k] *= amount  # The base has one trip, times any demand multiplier.
        return trips


def _with_stand_ins(network: Network, name: str, links: Ints) -> tuple[Network, Ints]:
    """Put 1 in the named column where it would close one of these links. Also return those links."""
    column = getattr(network, name).copy()
    usable = np.isfinite(column)
    if name == "capacity":
        usable &= column > 0
    closed = links[~usable[links]]
    column[closed] = 1.0
    return replace(network, **{name: column}), closed


def _with_unit_trips(classes: list[TrafficClass]) -> tuple[list[TrafficClass], _VaryingTrips]:
    """Put one trip in the place of each expression in the classes' demands. Also return the expressions."""
    numeric = []
    varying: _VaryingTrips = {}
    for of_class in classes:
        demand = of_class.demand
        if not (isinstance(demand, Mapping) or hasattr(demand, "is_indexed")):
            numeric.append(of_class)
            continue
        trips = dict(cast(Mapping, demand).items())
        varying[of_class.name] = {}
        for pair, amount in trips.items():
            if not is_expression(amount):
                continue
            if pair[0] == pair[1]:  # Trips within a zone use no road.
                trips[pair] = value(amount)
            else:
                varying[of_class.name][pair] = amount
                trips[pair] = 1.0
        numeric.append(replace(of_class, demand=trips))
    return numeric, varying


def _on_pairs(base: Instance, varying: _VaryingTrips) -> tuple[Ints, list[Algebra]]:
    """Return the origin's number and the place of each pair whose trips vary, and their expressions."""
    named = {
        (name, as_id(origin), as_id(destination)): expression
        for name, mapping in varying.items()
        for (origin, destination), expression in mapping.items()
    }
    if not named:
        return np.zeros((0, 2), int), []
    pairs = []
    expressions = []
    for q, origin in enumerate(base.origins):
        for k, destination in enumerate(origin.destinations.tolist()):
            key = origin.layer.name, base.zones[origin.zone], base.zones[destination]
            if key not in named:
                continue
            if origin.terms:
                raise ModelError(
                    f"the listed trips of a demand model must be numbers, unlike those of {key}"
                )
            pairs.append((q, k))
            expressions.append(named[key])
    return np.array(pairs, int).reshape(-1, 2), expressions


def _is_bad(name: str, values: Floats) -> Flags:
    """Flag the values that the named figure cannot have. Only an extra cost may be negative."""
    if name == "extra_cost":
        return ~np.isfinite(values)
    return ~np.isfinite(values) | (values < 0)


def is_expression(given: object) -> bool:
    """Tell whether this is a Pyomo expression, Var or Param, and not a plain number."""
    return hasattr(given, "is_constant")


def _on_links(network: Network, name: str, given: ByLink | None) -> tuple[Ints, list[Algebra]]:
    """Return the links that a mapping names, and each one's expression."""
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
