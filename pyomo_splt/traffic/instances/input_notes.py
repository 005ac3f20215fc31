"""Notes on what is odd in the inputs, though no reason to refuse them."""

from typing import TYPE_CHECKING

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.traffic.data import zones
from pyomo_splt.traffic.data.demand import Demand, TrafficClass
from pyomo_splt.traffic.data.ids import listed, near_twins, numbered
from pyomo_splt.traffic.formats.columns import idle_changes_note, unread_link_note
from pyomo_splt.traffic.formats.table import simplify, variables_of

if TYPE_CHECKING:
    from pyomo_splt.traffic.instances.instance import Instance


def note_links(instance: "Instance", demands: list[Demand]) -> None:
    n = instance.network
    closed = instance.delays.closed.copy()
    closed[list(n.data.blanks)] = False
    if closed.any():
        ends = [f"{n.nodes[n.tail[i]]}>{n.nodes[n.head[i]]}" for i in np.flatnonzero(closed)]
        instance.notes.append(
            f"{len(ends)} links with no capacity or no finite time are closed: {listed(ends)}"
        )
    if twins := near_twins([*n.nodes, *(n.zones or ()), *(z for d in demands for z in d.zones)]):
        instance.notes.append(
            f"ids that differ only in case or punctuation stay apart: {listed(twins)}"
        )


def note_formulas(instance: "Instance", classes: list[TrafficClass]) -> None:
    n = instance.network
    chosen = [formula for name, formula in n.data.formulas.items() if (n.delay == name).any()]
    if idle := [name for name, formula in n.data.formulas.items() if formula not in chosen]:
        instance.notes.append(f"no link has the delay {listed(idle)}, so its formula is not used")
    used = variables_of(chosen)
    used |= {simplify(given.toll_column) for given in classes if given.toll_column}
    unread = [(unread_link_note, *n.provenance.unread)]
    unread += [(idle_changes_note, *change) for change in n.provenance.idle_changes]
    for worded, source, names in unread:
        for note in set(worded(source, names)) & set(instance.notes):
            at = instance.notes.index(note)
            left = [c for c in names if simplify(c) not in used]
            instance.notes[at : at + 1] = worded(source, left)


def crossing_note(instance: "Instance", flow: Floats) -> list[str]:
    """Unless the user has said whether trips may pass through zones."""

    def arriving() -> Floats:
        total = np.zeros(len(instance.zones) + 1)
        for origin in instance.origins:
            total[origin.destinations] += origin.layer.pce * origin.trips
        return total

    number = numbered(instance.zones)
    whole = {
        nodes[0]: number.get(z, -1)
        for z in instance.all_zones
        if len(nodes := instance.members[z]) == 1
    }
    asked = instance.settings.through_zones is not None
    return [] if asked else zones.crossing_note(instance.network, flow, whole, arriving)
