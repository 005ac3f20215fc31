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
    from pyomo_splt.traffic.scenario.instance import Instance


def note_links(scenario: "Instance", demands: list[Demand]) -> None:
    n = scenario.network
    closed = scenario.delays.closed.copy()
    closed[list(n.data.blanks)] = False
    if closed.any():
        ends = [f"{n.nodes[n.tail[i]]}>{n.nodes[n.head[i]]}" for i in np.flatnonzero(closed)]
        scenario.notes.append(
            f"{len(ends)} links with no capacity or no finite time are closed: {listed(ends)}"
        )
    if twins := near_twins([*n.nodes, *(n.zones or ()), *(z for d in demands for z in d.zones)]):
        scenario.notes.append(
            f"ids that differ only in case or punctuation stay apart: {listed(twins)}"
        )


def note_formulas(scenario: "Instance", classes: list[TrafficClass]) -> None:
    n = scenario.network
    chosen = [formula for name, formula in n.data.formulas.items() if (n.delay == name).any()]
    if idle := [name for name, formula in n.data.formulas.items() if formula not in chosen]:
        scenario.notes.append(f"no link has the delay {listed(idle)}, so its formula is not used")
    used = variables_of(chosen)
    used |= {simplify(given.toll_column) for given in classes if given.toll_column}
    unread = [(unread_link_note, *n.provenance.unread)]
    unread += [(idle_changes_note, *change) for change in n.provenance.idle_changes]
    for worded, source, names in unread:
        for note in set(worded(source, names)) & set(scenario.notes):
            at = scenario.notes.index(note)
            left = [c for c in names if simplify(c) not in used]
            scenario.notes[at : at + 1] = worded(source, left)


def crossing_note(scenario: "Instance", flow: Floats) -> list[str]:
    """Unless the user has said whether trips may pass through zones."""

    def arriving() -> Floats:
        total = np.zeros(len(scenario.zones) + 1)
        for origin in scenario.origins:
            total[origin.destinations] += origin.layer.pce * origin.trips
        return total

    number = numbered(scenario.zones)
    whole = {
        nodes[0]: number.get(z, -1)
        for z in scenario.all_zones
        if len(nodes := scenario.members[z]) == 1
    }
    asked = scenario.settings.through_zones is not None
    return [] if asked else zones.crossing_note(scenario.network, flow, whole, arriving)
