"""A table of projects as checkpoints of version 1 knew it.

That version took every project for variants of one network's links, with each project's new links beside the
others', and ranked every set by its total time. Its findings hold where that equals what `assign` finds.
"""

import copy

import numpy as np

from pyomo_splt.core.arrays import Ints
from pyomo_splt.core.budget import Deadline
from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data.extension import add_links
from pyomo_splt.traffic.data.network import COLUMNS, Network
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.projects import fingerprints, listing
from pyomo_splt.traffic.projects.alternatives import Alternatives
from pyomo_splt.traffic.projects.fingerprints import VersionOne
from pyomo_splt.traffic.projects.rebuilding import Rebuilt


def version_one(
    period: Rebuilt, has_variants: bool, budget: float, next_best: int
) -> VersionOne | None:
    """None if that version refused these projects. `has_variants` says that variants still serve every set."""
    projects = period.projects
    union = copy.deepcopy(projects.network)
    try:
        builder, variants = listing.list_links(projects, Deadline())
        for project in range(len(projects.names)):
            changed = projects.applied(projects.design(project))
            _copy_added_links(union, changed, len(projects.network.tail))
        listing.open_links(union, projects.network, variants)
        listed = Alternatives(Instance(union, period.classes, period.settings), variants)
    except InputError:
        return None
    known = fingerprints.version_one([listed], projects.cost, budget, next_best)
    if period.base.has_models:  # Sets are ranked by the users' benefit, which the file lacks.
        return VersionOne(known.digest, lambda design: False, bounds_hold=False)
    if has_variants:
        return known

    def trial_holds(design: Ints) -> bool:
        built = np.flatnonzero((builder < 0) | design[builder])
        return listing.agrees(listed, period, design, built)

    return VersionOne(known.digest, trial_holds, bounds_hold=False)


def _copy_added_links(union: Network, changed: Network, count: int) -> None:
    """Add to the union the links of `changed` that follow the first `count`."""
    if len(changed.tail) == count:
        return
    new = add_links(union, changed.links[count:], changed.link_ids[count:])
    for column in (*COLUMNS, "delay"):
        getattr(union, column)[new] = getattr(changed, column)[count:]
    for name, flags in union.data.defaulted.items():
        flags[new] = (
            changed.data.defaulted[name][count:] if name in changed.data.defaulted else False
        )
    blank = np.full(len(union.tail), np.nan)
    for name, values in changed.data.attributes.items():
        union.data.attributes.setdefault(name, blank.copy())[new] = values[count:]
    for use, (name, values) in changed.data.tolls.items():
        _, tolls = union.data.tolls.setdefault(use, (name, blank.copy()))
        tolls[new] = values[count:]
    if changed.uses:
        earlier = union.uses or [""] * new[0]
        union.uses = earlier[: new[0]] + changed.uses[count:]
