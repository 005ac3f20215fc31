"""Each class's view of the links: its tolls, weights, top speed and closures."""

from typing import TYPE_CHECKING

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data import network as networks
from pyomo_splt.traffic.data.demand import Demand, TrafficClass
from pyomo_splt.traffic.data.figures import either
from pyomo_splt.traffic.data.ids import listed
from pyomo_splt.traffic.data.network import LinkIndex, Network
from pyomo_splt.traffic.data.uses import Uses
from pyomo_splt.traffic.formats import blanks, dialects
from pyomo_splt.traffic.formats.table import simplify
from pyomo_splt.traffic.instances.layers import Layer

if TYPE_CHECKING:
    from pyomo_splt.traffic.instances.instance import Instance


def layers_of(
    instance: "Instance", classes: list[TrafficClass], demands: list[Demand]
) -> list[Layer]:
    n = instance.network
    uses = Uses(instance.network)
    layers = []
    unclaimed = {use for use, (_, tolls) in n.data.tolls.items() if np.nan_to_num(tolls).any()}
    for traffic_class, demand in zip(classes, demands, strict=True):
        use = uses.of(traffic_class)
        toll = n.toll
        names = [simplify(name) for name in (traffic_class.name, use, *sorted(uses.names(use)))]
        if traffic_class.toll_column is not None:
            toll = networks.numeric_column(n, traffic_class.toll_column)
            column = simplify(traffic_class.toll_column)
            unclaimed -= {k for k, (name, _) in n.data.tolls.items() if simplify(name) == column}
        else:  # A blank cell falls back on the next of the class's names, and lastly on `toll`.
            for name in reversed(names):
                if name in n.data.tolls:
                    toll = either(n.data.tolls[name][1], toll)
            unclaimed -= _columns_paid(n, names)
        barred = uses.barred(use)
        if barred.any() and uses.known.isdisjoint(uses.names(use)):
            instance.notes.append(
                f"no link's allowed_uses names {use!r}, the use of class {traffic_class.name}, so "
                f"{barred.sum():,} links for {listed(sorted(uses.known))} are closed to it"
            )
        layers.append(_layer(instance, traffic_class, demand, toll, use, barred))
    if unclaimed:
        columns = sorted(n.data.tolls[use][0] for use in unclaimed)
        instance.notes.append(f"no class has the name or the use that would pay {listed(columns)}")
    return layers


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


def _layer(
    instance: "Instance", given: TrafficClass, demand: Demand, toll: Floats, use: str, shut: Ints
) -> Layer:
    n = instance.network
    fixed = np.zeros(len(toll))
    weights = []
    closed = []
    for name, values in (("toll_weight", toll), ("distance_weight", n.length)):
        weight = setting(instance, name, getattr(given, name), demand)
        weights.append(weight)
        fixed += weight * values if weight else 0.0
        if weight and name == "distance_weight":
            usable = np.flatnonzero(~(shut | instance.delays.closed))
            networks.refuse_defaulted(n, "length", usable, "the distance weight")
        elif weight and _has_no_tolls(n) and not values.any():
            note = f"network {n.name} has no tolls, so the toll weight has no effect"
            instance.notes += [] if note in instance.notes else [note]
    if toll[~shut].any() and weights[0] is None:
        instance.notes.append(
            f"{np.count_nonzero(toll):,} links have a toll, which has no effect"
            + (f" on class {given.name}" if given.name != "all" else "")
            + " since there is no toll weight; give --toll-weight"
        )
    if len(given.closed):
        index = LinkIndex(n, instance.notes)
        closed = [i for link in given.closed for i in index.find(link, f"class {given.name}")]
        shut[closed] = True
    for i in n.data.blanks:
        if not shut[i] and instance.delays.closed[i]:
            raise InputError(blanks.refusal(n, i))
    shut = shut | instance.delays.closed | (instance.room == 0) | np.isinf(fixed)
    refuse_negative(instance, fixed, shut)
    pce = float(given.pce)
    no_time = np.zeros(len(shut))
    layer = Layer(given.name, pce, fixed, shut, tuple(weights), use, closed, toll, no_time)
    if given.max_speed is not None:
        _cap_speed(instance, layer, given.max_speed)
    return layer


def _has_no_tolls(network: Network) -> bool:
    by_class = (tolls for _, tolls in network.data.tolls.values())
    return "toll" in network.data.defaulted and all(np.isnan(tolls).all() for tolls in by_class)


def _cap_speed(instance: "Instance", layer: Layer, speed: float) -> None:
    n = instance.network
    units = n.data.conventions.units
    usable = np.flatnonzero(~layer.shut)
    networks.refuse_defaulted(n, "length", usable, f"the max_speed of class {layer.name}")
    if n.data.units and units.speed:
        _, lengths = dialects.scales(units, n.data.conventions.in_miles)
        unit = units.speed
    elif n.data.length_unit == "m":
        lengths = 1e3
        unit = "kph"
    else:
        lengths = 1.0
        unit = "units of length an hour"
    layer.pace = 60 / (speed * lengths)
    layer.extra_time = layer.slowing(n)
    layer.fixed_cost = layer.fixed_cost + layer.extra_time
    instance.notes.append(
        f"class {layer.name}: a max_speed of {speed:g} {unit}, with times in minutes, "
        f"slows it on {np.count_nonzero(layer.extra_time):,} links"
    )


def setting(
    instance: "Instance", name: str, of_class: float | None, demand: Demand
) -> float | None:
    files = demand.defaults.get(name), instance.network.defaults.get(name)
    given = of_class, getattr(instance.settings, name), *files
    return next((value for value in given if value is not None), None)


def refuse_negative(instance: "Instance", fixed: Floats, shut: Ints) -> None:
    negative = (instance.delays.time(np.zeros(len(fixed))) + fixed < 0) & ~shut
    if negative.any():
        link = networks.describe(instance.network, int(negative.argmax()))
        why = "toll" if fixed[negative.argmax()] < 0 else "delay"
        raise InputError(f"{link} has a negative cost, through its {why}")
