"""`check`: how the files are read and what looks wrong in them, without solving anything."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data.demand import Demand
from pyomo_splt.traffic.data.ids import listed
from pyomo_splt.traffic.data.network import Network
from pyomo_splt.traffic.data.settings import Settings, as_classes
from pyomo_splt.traffic.formats.counts import read as read_counts
from pyomo_splt.traffic.formats.reading import read_demand
from pyomo_splt.traffic.instances.instance import Instance, as_network
from pyomo_splt.traffic.instances.problem import as_problem


@dataclass
class Check:
    columns: dict[str, dict[str, str | None]] = field(default_factory=dict)  # None: left unused.
    facts: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # Those that `assign` would give, and more.
    error: str | None = None  # Why `assign` would refuse the files.

    @property
    def ok(self) -> bool:
        return self.error is None

    def __str__(self) -> str:
        lines = []
        for source, meanings in self.columns.items():
            lines += [
                source,
                *(f"  {name}: read as {use}" for name, use in meanings.items() if use),
            ]
            if unused := [name for name, use in meanings.items() if not use]:
                lines.append(f"  unused: {', '.join(unused)}")
        lines += [*self.facts, *(f"warning: {note}" for note in self.notes)]
        return "\n".join([*lines, "ok" if self.ok else f"error: {self.error}"])


def check(network: Any, demand: Any = None, *, counts: Any = None, **settings: Any) -> Check:
    """Examine the inputs and model settings of `assign`, and any counts. Bad input is reported, and not raised."""
    get_network = partial(as_network, network, settings.get("delays"))
    return examine(get_network, lambda: demand, Settings.parse(settings), counts)


def examine(get_network: Any, get_demand: Any, settings: Settings, counts: Any) -> Check:
    """The two functions read the inputs, so that their errors are reported too."""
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
            found.columns |= (
                {demand.provenance.source: demand.provenance.columns}
                if demand.provenance.columns
                else {}
            )
            found.facts += [] if given is None else [_describe_demand(demand)]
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
    penalty = np.max([layer.penalty for layer in instance.layers], axis=0)
    banned = int(np.isinf(penalty).sum())
    junctions = len(instance.junctions)
    penalties = np.count_nonzero(penalty) - banned
    line = f"turns: {penalties:,} penalties and {banned:,} bans, at {junctions:,} junctions"
    return [line] if junctions else []


def _oddities(n: Network) -> list[str]:
    import scipy.sparse as sp  # SciPy is slow to import, and seldom needed.
    from scipy.sparse.csgraph import connected_components

    count = len(n.nodes)
    leaves, enters = (np.bincount(end, minlength=count) > 0 for end in (n.tail, n.head))
    graph = sp.csr_array((np.ones(len(n.tail)), (n.tail, n.head)), (count, count))
    label = connected_components(graph, directed=False)[1]
    kinds = {
        "dead ends, which no link leaves": enters & ~leaves,
        "dead ends, which no link enters": leaves & ~enters,
        "islands, which no link joins to the rest": label != np.bincount(label).argmax(),
    }
    remarks = [
        f"{flags.sum():,} nodes are {'on ' if 'islands' in kind else ''}{kind}: "
        + listed([n.nodes[i] for i in np.flatnonzero(flags)])
        for kind, flags in kinds.items()
        if flags.any()
    ]
    empty = [n.link_ids[i] for i in np.flatnonzero(n.capacity == 0) if i not in n.data.blanks]
    if empty:
        remarks.append(f"{len(empty):,} links have zero capacity: {listed(empty)}")
    return remarks
