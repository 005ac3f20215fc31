"""What makes a run a scenario: its changes to the network and the trips that were read, in words."""

from dataclasses import replace

import numpy as np

from pyomo_splt.traffic.data.figures import derive
from pyomo_splt.traffic.data.ids import listed
from pyomo_splt.traffic.data.network import COLUMNS, Network
from pyomo_splt.traffic.instances.instance import Instance

_MOST_LINES = 200  # On single links. A table of changes may have a row for every link of a region.
_MOST_EDITS = 8  # A column that was edited on more links than this gets one line for them all.


def changes(instance: Instance) -> list[str]:
    """Return a line for each change: those to the whole model first, and then those to single links."""
    network = instance.network
    on_links = network.provenance.changed[:_MOST_LINES]
    if unlisted := len(network.provenance.changed) - len(on_links):
        on_links.append(f"and {unlisted:,} more changes to links")
    return [*_of_classes(instance), *_edits(network), *_removals(network), *on_links]


def _of_classes(instance: Instance) -> list[str]:
    """Describe each class's multiplier of trips, and the links that the class was told not to use."""
    lines = []
    for layer in instance.layers:
        whose = f" of class {layer.name}" if len(instance.layers) > 1 else ""
        if layer.multiplier != 1:
            lines.append(f"the trips{whose} are multiplied by {layer.multiplier:g}")
        if layer.closed:
            names = [_name(instance.network, link) for link in layer.closed]
            lines.append(f"closed to class {layer.name}: {listed(names)}")
    return lines


def _removals(network: Network) -> list[str]:
    """Return the notes on what tables of changes have removed. Only the notes remember a link that is gone."""
    provenance = network.provenance
    openings = tuple(f"{path} removes " for path, _ in provenance.idle_changes)
    return [note for note in provenance.notes if note.startswith(openings)]


def _edits(network: Network) -> list[str]:
    """Describe where the network's arrays differ from its link table, as they do after an edit in Python."""
    if len(network.data.road) != len(network.tail):
        return []  # A network that came from its constructor has no link table.
    as_read = replace(network, data=replace(network.data))
    derive(as_read)

    lines = []
    for column in COLUMNS:
        old = getattr(as_read, column)
        new = np.asarray(getattr(network, column), float)
        edited = np.flatnonzero(old != new)
        if len(edited) <= _MOST_EDITS:
            for link in edited.tolist():
                change = f"{column} {old[link]:.10g} becomes {new[link]:.10g}"
                lines.append(f"{_name(network, link)}: {change}")
            continue
        with np.errstate(divide="ignore", invalid="ignore"):
            factors = new[edited] / old[edited]
        has_one_factor = np.isfinite(factors).all() and np.allclose(factors, factors[0])
        how = f"multiplied by {factors[0]:g}" if has_one_factor else "changed"
        lines.append(f"{column} is {how} on {len(edited):,} links")
    return lines


def _name(network: Network, link: int) -> str:
    tail = network.nodes[network.tail[link]]
    head = network.nodes[network.head[link]]
    return f"link {network.link_ids[link]} ({tail}>{head})"
