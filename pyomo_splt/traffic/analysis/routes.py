"""What the proportional routes of a solution tell: the routes themselves, and the traffic on selected links."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

from pyomo_splt.core import values
from pyomo_splt.traffic.analysis.record import SolutionRecord
from pyomo_splt.traffic.data.ids import Id
from pyomo_splt.traffic.data.network import LinkIndex


class Route(NamedTuple):
    """One route in use, as `Result.routes` lists it.

    Attributes
    ----------
    traffic_class : str
        The class that takes the route.
    origin, destination : id
        The zones at its ends.
    links : list of int
        Its links in order, as positions in the network's arrays.
    flow : float
        The vehicles that take it.
    cost : float
        Its cost to the class, with any turn penalties and shadow prices.

    Examples
    --------
    >>> import networkx as nx
    >>> from pyomo_splt import traffic
    >>> roads = nx.DiGraph()
    >>> roads.add_edge("home", "bridge", free_flow_time=10, capacity=1000, length=8)
    >>> roads.add_edge("bridge", "work", free_flow_time=4, capacity=1000, length=2)
    >>> result = traffic.assign(roads, {("home", "work"): 1000})
    >>> route = next(result.routes())
    >>> route.origin, route.destination, round(route.cost, 1)
    ('home', 'work', 16.1)
    """

    traffic_class: str
    origin: Id
    destination: Id
    links: list[int]
    flow: float
    cost: float


def routes(record: SolutionRecord) -> Iterator[Route]:
    """Yield the route flows of greatest entropy."""
    instance = record.instance
    link_count = len(record.flow)
    arc_costs = {
        layer.name: record.cost_by_arc(layer, record.paid(layer)).tolist()
        for layer in instance.layers
    }
    for origin, destination, arcs, flow in record.proportional.routes():
        name = origin.layer.name
        links = [arc for arc in arcs if arc < link_count]
        cost = sum(arc_costs[name][arc] for arc in arcs)
        yield Route(
            name, instance.zones[origin.zone], instance.zones[destination], links, flow, cost
        )


def select_link(record: SolutionRecord, links: Sequence[Hashable], match: str) -> dict[str, Any]:
    """Find the traffic that uses "any" or "all" of the links, as `Result.select_link` returns it."""
    values.one_of(match, "match", ("any", "all"))
    links = [values.link(link, "a selected link") for link in links]
    index = LinkIndex(record.network, record.notes)
    groups = [index.find(link, "the selected links") for link in links]
    return record.proportional.select(groups, every=match == "all")
