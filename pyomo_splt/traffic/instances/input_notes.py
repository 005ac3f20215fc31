"""Notes on what is odd in the inputs, though no reason to refuse them."""

import numpy as np

from pyomo_splt.traffic.data.demand import Demand, TrafficClass
from pyomo_splt.traffic.data.ids import listed, near_twins
from pyomo_splt.traffic.formats.columns import idle_changes_note, unread_link_note
from pyomo_splt.traffic.formats.table import simplify, variables_of
from pyomo_splt.traffic.instances.inputs import Inputs


def note_links(inputs: Inputs, demands: list[Demand]) -> None:
    """Note the links that are closed, and the ids that look like misspellings of each other."""
    network = inputs.network
    closed = inputs.delays.closed.copy()
    closed[list(network.data.blanks)] = False
    if closed.any():
        nodes = network.nodes
        ends = [
            f"{nodes[network.tail[i]]}>{nodes[network.head[i]]}" for i in np.flatnonzero(closed)
        ]
        inputs.notes.append(
            f"{len(ends)} links with no capacity or no finite time are closed: {listed(ends)}"
        )
    demand_zones = [zone for demand in demands for zone in demand.zones]
    twins = near_twins([*network.nodes, *(network.zones or ()), *demand_zones])
    if twins:
        inputs.notes.append(
            f"ids that differ only in case or punctuation stay apart: {listed(twins)}"
        )


def note_formulas(inputs: Inputs, classes: list[TrafficClass]) -> None:
    """Note the formulas that no link uses, and stop calling a column unread if a formula or a class reads it."""
    network = inputs.network
    notes = inputs.notes
    formulas = network.data.formulas
    chosen = [formula for name, formula in formulas.items() if (network.delay == name).any()]
    idle = [name for name, formula in formulas.items() if formula not in chosen]
    if idle:
        notes.append(f"no link has the delay {listed(idle)}, so its formula is not used")

    used = variables_of(chosen)
    used |= {simplify(given.toll_column) for given in classes if given.toll_column}
    unread = [(unread_link_note, *network.provenance.unread)]
    unread += [(idle_changes_note, *change) for change in network.provenance.idle_changes]
    for worded, source, columns in unread:
        for note in set(worded(source, columns)) & set(notes):
            at = notes.index(note)
            still_unread = [column for column in columns if simplify(column) not in used]
            notes[at : at + 1] = worded(source, still_unread)
