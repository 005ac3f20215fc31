"""Each class's view of the links: its tolls, weights, top speed and closures."""

import numpy as np

from pyomo_splt.core.arrays import Flags, Floats
from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data import network as networks
from pyomo_splt.traffic.data.delays import Delays
from pyomo_splt.traffic.data.demand import Demand, TrafficClass
from pyomo_splt.traffic.data.figures import either
from pyomo_splt.traffic.data.ids import listed
from pyomo_splt.traffic.data.network import LinkIndex, Network
from pyomo_splt.traffic.data.uses import Uses
from pyomo_splt.traffic.formats import blanks, dialects
from pyomo_splt.traffic.formats.table import simplify
from pyomo_splt.traffic.instances.inputs import Inputs
from pyomo_splt.traffic.instances.layers import Layer


def layers_of(
    inputs: Inputs, room: Floats, classes: list[TrafficClass], demands: list[Demand]
) -> list[Layer]:
    """Make each class's layer. `room` is the most flow that may be assigned to each link."""
    network = inputs.network
    uses = Uses(network)
    toll_columns = network.data.tolls
    unclaimed = {use for use, (_, tolls) in toll_columns.items() if np.nan_to_num(tolls).any()}
    layers = []
    for given, demand in zip(classes, demands, strict=True):
        use = uses.of(given)
        names = [simplify(name) for name in (given.name, use, *sorted(uses.names(use)))]
        toll, claimed = _toll_of(network, given, names)
        unclaimed -= claimed
        barred = uses.barred(use)
        if barred.any() and uses.known.isdisjoint(uses.names(use)):
            inputs.notes.append(
                f"no link's allowed_uses names {use!r}, the use of class {given.name}, so "
                f"{barred.sum():,} links for {listed(sorted(uses.known))} are closed to it"
            )
        fixed, weights = _fixed_cost(inputs, given, demand, toll, barred)
        closed = _close_links(inputs, given, barred)
        shut = barred | inputs.delays.closed | (room == 0) | np.isinf(fixed)
        refuse_negative(network, inputs.delays, fixed, shut)
        no_time = np.zeros(len(shut))
        layer = Layer(
            given.name, float(given.pce), fixed, shut, weights, use, closed, toll, no_time
        )
        if given.max_speed is not None:
            _cap_speed(inputs, layer, given.max_speed)
        layers.append(layer)
    if unclaimed:
        columns = sorted(toll_columns[use][0] for use in unclaimed)
        inputs.notes.append(f"no class has the name or the use that would pay {listed(columns)}")
    return layers


def _toll_of(network: Network, given: TrafficClass, names: list[str]) -> tuple[Floats, set[str]]:
    """Return a class's toll on each link, and the keys of the columns of tolls that it pays.

    A blank cell falls back on the column of the class's next name, and lastly on the column `toll`.
    """
    toll_columns = network.data.tolls
    if given.toll_column is not None:
        toll = networks.numeric_column(network, given.toll_column)
        column = simplify(given.toll_column)
        return toll, {key for key, (name, _) in toll_columns.items() if simplify(name) == column}
    toll = network.toll
    for name in reversed(names):
        if name in toll_columns:
            toll = either(toll_columns[name][1], toll)
    return toll, _columns_paid(network, names)


def _columns_paid(network: Network, names: list[str]) -> set[str]:
    """Return those of a class's names whose column of tolls it pays on some link."""
    paid = set()
    undecided = np.ones(len(network.tail), bool)
    for name in names:
        if name in network.data.tolls:
            is_given = ~np.isnan(network.data.tolls[name][1])
            if (is_given & undecided).any():
                paid.add(name)
            undecided &= ~is_given
    return paid


def _fixed_cost(
    inputs: Inputs, given: TrafficClass, demand: Demand, toll: Floats, barred: Flags
) -> tuple[Floats, tuple[float | None, float | None]]:
    """Return a class's cost of tolls and distance on each link, and its weights for those two."""
    network = inputs.network
    toll_weight = inputs.setting("toll_weight", given.toll_weight, demand)
    distance_weight = inputs.setting("distance_weight", given.distance_weight, demand)
    fixed = np.zeros(len(toll))
    if toll_weight:
        fixed += toll_weight * toll
        note = f"network {network.name} has no tolls, so the toll weight has no effect"
        if _has_no_tolls(network) and not toll.any() and note not in inputs.notes:
            inputs.notes.append(note)
    if distance_weight:
        fixed += distance_weight * network.length
        usable = np.flatnonzero(~(barred | inputs.delays.closed))
        networks.refuse_defaulted(network, "length", usable, "the distance weight")
    if toll_weight is None and toll[~barred].any():
        on_class = f" on class {given.name}" if given.name != "all" else ""
        inputs.notes.append(
            f"{np.count_nonzero(toll):,} links have a toll, which has no effect{on_class} "
            "since there is no toll weight; give --toll-weight"
        )
    return fixed, (toll_weight, distance_weight)


def _close_links(inputs: Inputs, given: TrafficClass, barred: Flags) -> list[int]:
    """Mark in `barred` the links that the class itself closes, and return their positions.

    A link that a blank cell left unusable is refused if it is still open to the class.
    """
    network = inputs.network
    closed = []
    if len(given.closed):
        index = LinkIndex(network, inputs.notes)
        closed = [i for link in given.closed for i in index.find(link, f"class {given.name}")]
        barred[closed] = True
    for link in network.data.blanks:
        if not barred[link] and inputs.delays.closed[link]:
            raise InputError(blanks.refusal(network, link))
    return closed


def _has_no_tolls(network: Network) -> bool:
    by_class = (tolls for _, tolls in network.data.tolls.values())
    return "toll" in network.data.defaulted and all(np.isnan(tolls).all() for tolls in by_class)


def _cap_speed(inputs: Inputs, layer: Layer, speed: float) -> None:
    """Add to the layer's costs the time that its top speed loses on each link."""
    network = inputs.network
    units = network.data.conventions.units
    usable = np.flatnonzero(~layer.shut)
    networks.refuse_defaulted(network, "length", usable, f"the max_speed of class {layer.name}")
    if network.data.units and units.speed:
        _, lengths = dialects.scales(units, network.data.conventions.in_miles)
        unit = units.speed
    elif network.data.length_unit == "m":
        lengths = 1e3
        unit = "kph"
    else:
        lengths = 1.0
        unit = "units of length an hour"
    layer.pace = 60 / (speed * lengths)
    layer.extra_time = layer.slowing(network)
    layer.fixed_cost = layer.fixed_cost + layer.extra_time
    inputs.notes.append(
        f"class {layer.name}: a max_speed of {speed:g} {unit}, with times in minutes, "
        f"slows it on {np.count_nonzero(layer.extra_time):,} links"
    )


def refuse_negative(network: Network, delays: Delays, fixed: Floats, shut: Flags) -> None:
    """Refuse an open link whose cost is negative when it is empty."""
    negative = (delays.time(np.zeros(len(fixed))) + fixed < 0) & ~shut
    if negative.any():
        link = int(negative.argmax())
        why = "toll" if fixed[link] < 0 else "delay"
        raise InputError(
            f"{networks.describe(network, link)} has a negative cost, through its {why}"
        )
