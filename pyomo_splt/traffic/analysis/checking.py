"""`check`: how the files are read and what looks wrong in them, without solving anything."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Unpack

import numpy as np

from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data.demand import Demand
from pyomo_splt.traffic.data.ids import listed
from pyomo_splt.traffic.data.keywords import NetworkSource, SettingKeywords, Traffic
from pyomo_splt.traffic.data.network import Network
from pyomo_splt.traffic.data.settings import Settings, as_classes
from pyomo_splt.traffic.data.sources import CountsSource
from pyomo_splt.traffic.formats.counts import read as read_counts
from pyomo_splt.traffic.formats.reading import read_demand
from pyomo_splt.traffic.instances.instance import Instance, as_network
from pyomo_splt.traffic.instances.problem import as_problem


@dataclass
class Check:
    """What `check` found in the inputs. Print it for a report.

    Attributes
    ----------
    columns : dict
        For each file, what each of its columns was read as, or None for a column that was left unused.
    facts : list of str
        The sizes and units of the network and the demand.
    notes : list of str
        The warnings that ``assign`` would give, and remarks on dead ends, islands and zero capacities.
    error : str or None
        Why ``assign`` would refuse the inputs.

    Examples
    --------
    >>> import networkx as nx
    >>> from pyomo_splt import traffic
    >>> roads = nx.DiGraph()
    >>> roads.add_edge("home", "bridge", free_flow_time=10, capacity=1000, length=8)
    >>> roads.add_edge("bridge", "work", free_flow_time=4, capacity=1000, length=2)
    >>> found = traffic.check(roads, {("work", "home"): 50})
    >>> found.ok, "unreachable" in found.error
    (False, True)
    """

    columns: dict[str, dict[str, str | None]] = field(default_factory=dict)
    facts: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    error: str | None = None

    @property
    def ok(self) -> bool:
        """Whether ``assign`` would accept the inputs."""
        return self.error is None

    def __str__(self) -> str:
        lines = []
        for source, meanings in self.columns.items():
            lines.append(source)
            lines += [f"  {name}: read as {use}" for name, use in meanings.items() if use]
            unused = [name for name, use in meanings.items() if not use]
            if unused:
                lines.append(f"  unused: {', '.join(unused)}")
        lines += [*self.facts, *(f"warning: {note}" for note in self.notes)]
        return "\n".join([*lines, "ok" if self.ok else f"error: {self.error}"])


def check(
    network: NetworkSource,
    demand: Traffic | None = None,
    *,
    counts: CountsSource | None = None,
    **settings: Unpack[SettingKeywords],
) -> Check:
    """Examine the inputs of an assignment without solving it. Bad input is reported, and not raised.

    Parameters
    ----------
    network : Network, path, frame or networkx graph
        The roads, as `assign` takes them.
    demand : Demand, path, frame, mapping, or list of TrafficClass, optional
        The trips. Without them, only the network is examined.
    counts : path, frame or mapping, optional
        Traffic counts, whose links must be in the network.
    **settings
        The keywords of `assign` that shape the model, such as ``toll_weight`` and ``turns``.

    Returns
    -------
    Check
        How each column was read, what looks wrong, and any reason to refuse the inputs.

    Examples
    --------
    >>> import networkx as nx
    >>> from pyomo_splt import traffic
    >>> roads = nx.DiGraph()
    >>> roads.add_edge("home", "bridge", free_flow_time=10, capacity=1000, length=8)
    >>> roads.add_edge("bridge", "work", free_flow_time=4, capacity=1000, length=2)
    >>> traffic.check(roads, {("home", "work"): 1000}).ok
    True
    """
    get_network = partial(as_network, network, settings.get("delays"))
    return examine(get_network, lambda: demand, Settings.parse(dict(settings)), counts)


def examine(
    get_network: Callable[[], Network],
    get_demand: Callable[[], Traffic | None],
    settings: Settings,
    counts: CountsSource | None,
) -> Check:
    """Read the inputs with these two functions and examine them. An error in reading is reported as any other is."""
    found = Check()
    remarks = []
    try:
        network = get_network()
        found.columns = dict(network.provenance.columns)
        found.notes = list(network.provenance.notes)
        found.facts = describe_network(network)
        remarks = _oddities(network)
        given = get_demand()
        classes = []
        for given_class in as_classes({} if given is None else given):
            demand = read_demand(given_class.demand)
            classes.append(replace(given_class, demand=demand))
            if demand.provenance.columns:
                found.columns[demand.provenance.source] = demand.provenance.columns
            if given is not None:
                found.facts.append(_describe_demand(demand))
        instance = Instance(network, classes, settings)
        found.notes = [n for n in instance.notes if given is not None or "the demand" not in n]
        if counts is not None:
            read_counts(counts, instance.network, instance.class_names, found.notes)
        found.columns |= instance.network.provenance.columns
        found.facts += _describe_turns(instance)
        as_problem(instance)
    except InputError as error:
        found.error, *notes = str(error).split("\nnote: ")
        found.notes = notes or found.notes
    found.notes += remarks
    return found


def describe_network(network: Network) -> list[str]:
    """Return lines on the network's size, zones and units, and on any changes that were applied to it."""
    declared = network.data.declared
    zones = list(network.zones or ()) if declared is None else declared
    return [
        f"network {network.name}: {len(network.nodes):,} nodes and {len(network.tail):,} links",
        f"zones: {f'{len(zones):,} ({listed(zones)})' if zones else 'any node'}; "
        f"{len(network.no_through):,} nodes are marked for no through traffic",
        f"units: {network.data.units or 'as given, with no conversion'}",
        *network.provenance.changed,
    ]


def _describe_demand(demand: Demand) -> str:
    return (
        f"{demand.provenance.source}: {demand.trips.sum():,.10g} trips in "
        f"{np.count_nonzero(demand.trips):,} pairs of {len(demand.zones):,} zones"
    )


def _describe_turns(instance: Instance) -> list[str]:
    """Return a line on the penalties and bans, if there are any."""
    penalty = np.max([layer.penalty for layer in instance.layers], axis=0)
    banned = int(np.isinf(penalty).sum())
    junctions = len(instance.junctions)
    penalties = np.count_nonzero(penalty) - banned
    line = f"turns: {penalties:,} penalties and {banned:,} bans, at {junctions:,} junctions"
    return [line] if junctions else []


def _oddities(n: Network) -> list[str]:
    """Return remarks on dead ends, islands and links with no capacity."""
    import scipy.sparse as sp  # SciPy is slow to import, and seldom needed.
    from scipy.sparse.csgraph import connected_components

    count = len(n.nodes)
    leaves, enters = (np.bincount(end, minlength=count) > 0 for end in (n.tail, n.head))
    graph = sp.csr_array((np.ones(len(n.tail)), (n.tail, n.head)), (count, count))
    label = connected_components(graph, directed=False)[1]
    kinds = {
        "dead ends, which no link leaves": enters & ~leaves,
        "dead ends, which no link enters": leaves & ~enters,
        "on islands, which no link joins to the rest": label != np.bincount(label).argmax(),
    }
    remarks = []
    for kind, flags in kinds.items():
        if flags.any():
            nodes = [n.nodes[i] for i in np.flatnonzero(flags)]
            remarks.append(f"{len(nodes):,} nodes are {kind}: {listed(nodes)}")
    empty = [n.link_ids[i] for i in np.flatnonzero(n.capacity == 0) if i not in n.data.blanks]
    if empty:
        remarks.append(f"{len(empty):,} links have zero capacity: {listed(empty)}")
    return remarks
