"""Projects as variants of one network's links, which makes trials quick and gives the search its bound.

The variants are read from the networks that the projects' tables give. They are used only if, for every sample
design, their instance equals the one that `assign` would solve. So nothing here knows what a table's columns mean.
"""

import copy
from dataclasses import fields

import numpy as np

from pyomo_splt.core.arrays import Flags, Floats, Ints
from pyomo_splt.core.budget import Deadline
from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data.delays import Delays
from pyomo_splt.traffic.data.network import Network
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.instances.origins import UnservedTrips
from pyomo_splt.traffic.instances.turns import all_turns
from pyomo_splt.traffic.outputs.stored import pairs_of
from pyomo_splt.traffic.projects import bounds
from pyomo_splt.traffic.projects.alternatives import (
    MOST_CHOICES_A_LINK,
    Alternatives,
    Variants,
    states,
)
from pyomo_splt.traffic.projects.rebuilding import Rebuilt
from pyomo_splt.traffic.projects.tables import Projects

# The figures that `Instance.varied` can replace.
_MAY_VARY = ("free_flow_time", "capacity", "alpha", "beta", "delay", "length", "toll", "preload")
_ROUNDING = 1e-12


def as_variants(period: Rebuilt, deadline: Deadline) -> Alternatives | None:
    """The period with its projects as variants of links, or None if that would not equal `assign`.

    Raises `OutOfTime` if the deadline comes before that is known.
    """
    projects = period.projects
    if any(len(group) > MOST_CHOICES_A_LINK for group in projects.sharing.values()):
        return None
    if not projects.fullest.design.all():
        return None
    try:
        union = copy.deepcopy(projects.fullest.network)
        _check_directions(projects.network, union)
        builder, variants = list_links(projects, deadline)
        if len(builder) != len(union.tail) or not _keeps_uses(projects.network, union):
            return None
        open_links(union, projects.network, variants)
        base = Instance(union, period.classes, period.settings)
        listed = Alternatives(base, variants, period.weight)
        if _may_open_centroids(listed):
            return None
        for design in period.samples:
            deadline.check()
            built = np.flatnonzero((builder < 0) | design[builder])
            if not agrees(listed, period, design, built):
                return None
    except InputError:  # If the fault is a design's own, its rebuilt instance reports it.
        return None
    return listed


def list_links(projects: Projects, deadline: Deadline) -> tuple[Ints, list[Variants]]:
    """For each link the project that adds it, or -1; and the variants of every link that a project affects."""
    count = len(projects.network.tail)
    groups: dict[tuple[int, ...], list[int]] = {}  # The links that each group of projects names.
    for link, ends in enumerate(projects.network.links):
        if group := projects.sharing.get(frozenset(ends)):
            groups.setdefault(tuple(group), []).append(link)
    variants = []
    for members, links in groups.items():
        variants += _changed(projects, members, links, deadline)
    variants.sort(key=lambda variant: variant.link)
    builder = [-1] * count
    for project, added in enumerate(projects.added):
        for _ in range(added):
            is_open = np.array([False, True])
            variants.append(Variants(len(builder), np.array([project]), is_open, {}))
            builder.append(project)
    return np.array(builder), variants


def _changed(
    projects: Projects, group: tuple[int, ...], links: list[int], deadline: Deadline
) -> list[Variants]:
    """The variants of those of these links that the group's projects change."""
    open_by_state = []
    by_state: dict[str, list[Floats]] = {name: [] for name in _MAY_VARY}
    for design in states(group, len(projects.names)):
        deadline.check()
        network = projects.applied(design) if design.any() else projects.unbuilt
        _check_directions(projects.network, network)
        open_by_state.append(~Delays.of(network).closed[links])
        for name, values in by_state.items():
            values.append(getattr(network, name)[links])
    every_state = np.arange(len(open_by_state))
    variants = []
    for i, link in enumerate(links):
        figures = {name: np.array([row[i] for row in rows]) for name, rows in by_state.items()}
        figures = {name: values for name, values in figures.items() if (values != values[0]).any()}
        deciding = [
            bit
            for bit in range(len(group))
            if any((values != values[every_state ^ 1 << bit]).any() for values in figures.values())
        ]
        if deciding:
            # The states in which no other project of the group is built.
            kept = every_state[every_state & ~sum(1 << bit for bit in deciding) == 0]
            is_open = np.array(open_by_state)[kept, i]
            figures = {name: values[kept] for name, values in figures.items()}
            variants.append(Variants(link, np.array(group)[deciding], is_open, figures))
    return variants


def _check_directions(network: Network, changed: Network) -> None:
    """Refuse projects that change a road's direction, since the links then change their places."""
    count = len(network.tail)
    if changed.links[:count] != network.links:
        raise InputError("a project changes the direction of a road")


def _keeps_uses(network: Network, union: Network) -> bool:
    """A class's use follows from all links' uses together, so the samples could not vouch for a change of them."""
    count = len(network.tail)
    return (union.uses or [""] * count)[:count] == (network.uses or [""] * count)


def open_links(union: Network, network: Network, variants: list[Variants]) -> None:
    """Give each link of the union the figures of its first open state."""
    union.provenance = copy.deepcopy(network.provenance)
    for variant in variants:
        for name, values in variant.figures.items():
            getattr(union, name)[variant.link] = values[variant.is_open.argmax()]


def _may_open_centroids(listed: Alternatives) -> bool:
    """Whether some design may cut a pair off, which `assign` would then route through a centroid."""
    base = listed.base
    barred = base.network.data.centroids & base.network.no_through
    if base.settings.through_zones is not None or not barred:
        return False
    closed = np.zeros(base.layout.links, bool)
    closed[[variant.link for variant in listed.variants if not variant.is_open.all()]] = True
    return bounds.ways_out(listed, base.varied(None, {}, None, closed)) is not None


def agrees(listed: Alternatives, period: Rebuilt, design: Flags, built: Flags) -> bool:
    """Whether the design has one instance either way. `built` has its links' places in the union."""
    quick = listed.instance(design)
    try:
        own = period.instance(design)
    except UnservedTrips:
        can_be_built = period.projects.refusal(design) is None
        return can_be_built and bounds.ways_out(listed, quick) is not None
    ends = quick.network.links
    return (
        own.network.links == [ends[link] for link in built]
        and _keeps_uses(period.projects.network, own.network)
        and _same_trips(own, quick)
        and _same_delays(own, quick, built)
        and _same_classes(own, quick, built)
        and _same_efficient_routes(own, listed.base, built)
    )


def _same_trips(own: Instance, quick: Instance) -> bool:
    """Whether the same trips load at the same nodes, and may pass through the same nodes."""
    ours = pairs_of(own, np.zeros(0))
    theirs = pairs_of(quick, np.zeros(0))
    nodes = set(own.network.nodes)
    return (
        np.array_equal(theirs.matched(ours, ours.trips), theirs.trips)
        and len(ours.trips) == len(theirs.trips)
        and all(own.members[zone] == quick.members.get(zone) for zone in own.zones)
        and own.network.no_through & nodes == quick.network.no_through & nodes
    )


def _same_delays(own: Instance, quick: Instance, built: Flags) -> bool:
    """Whether each link in use has the same time at every flow, and the same limit."""
    links = np.flatnonzero(~np.all([layer.shut for layer in own.layers], axis=0))
    places = built[links]
    arrays = (field.name for field in fields(Delays) if field.name != "taped")
    tapes = own.delays.tapes, quick.delays.tapes
    return (
        all(_close(getattr(own.delays, n)[links], getattr(quick.delays, n)[places]) for n in arrays)
        and all(tapes[0].get(link) == tapes[1].get(int(built[link])) for link in links.tolist())
        and _close(own.room[links], quick.room[places])
        and np.array_equal(np.isin(links, own.capped), np.isin(places, quick.capped))
    )


def _same_classes(own: Instance, quick: Instance, built: Flags) -> bool:
    """Whether each class may use the same links and turns, at the same costs."""
    before, after = all_turns(own.network)
    for ours, theirs in zip(own.layers, quick.layers, strict=True):
        links = np.flatnonzero(~ours.shut)
        places = built[links]
        if not (
            ours.use == theirs.use
            and np.array_equal(places, np.flatnonzero(~theirs.shut))
            and _close(ours.fixed_cost[links], theirs.fixed_cost[places])
            and _close(ours.extra_time[links], theirs.extra_time[places])
        ):
            return False
        if len(own.junctions) or len(quick.junctions):
            penalty = quick.turns.penalty(ours.name, built[before], built[after])
            if not _close(own.turns.penalty(ours.name, before, after), penalty):
                return False
    return True


def _same_efficient_routes(own: Instance, base: Instance, built: Flags) -> bool:
    """Under logit, whether the design keeps the costs that settle which routes are efficient.

    A tie between two routes decides that too, so those costs must agree to the last digit.
    """
    if not own.rule.spreads_trips:
        return True
    for ours, theirs in zip(own.layers, base.layers, strict=True):
        links = np.flatnonzero(~ours.shut)
        if not np.array_equal(own.free_cost(ours)[links], base.free_cost(theirs)[built[links]]):
            return False
    return True


def _close(ours: Floats, theirs: Floats) -> bool:
    return np.allclose(ours, theirs, rtol=_ROUNDING, atol=0.0, equal_nan=True)
