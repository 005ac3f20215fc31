"""An instance as the engine's Problem."""

import numpy as np

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Sparse, indices
from pyomo_splt.core.errors import InputError
from pyomo_splt.core.problem import Block, NetworkBlock, Problem, Trips
from pyomo_splt.traffic.data import network as networks
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.instances.layers import Origin


def as_problem(instance: Instance) -> Problem:
    """Make a block of each origin. Flows are in passenger-car equivalents, so the classes share one objective."""
    from pyomo_splt.core.evaluate import evaluate

    network = instance.network
    capped = instance.capped
    terms = instance.terms
    at_zero = evaluate(terms, np.zeros(terms.size), True)[0]
    most = instance.most_flow
    if not most < 1e100:
        raise InputError("the demand is too large")
    if not (at_zero < 1e100).all():
        link = networks.describe(network, int(at_zero.argmax()))
        raise InputError(f"{link} overflows at its preload")
    terms = T.with_penalties(terms, np.full(len(capped), -np.inf), instance.room[capped])
    origins = instance.origins
    zones = instance.zones
    blocks: list[Block] = [block_of(instance, o, f"origin {zones[o.zone]}") for o in origins]
    constant = sum(o.terms.constant for o in origins if o.terms) - float(at_zero.sum())
    nothing = NetworkBlock("no trips", instance.layers[0].graph, 0, indices([]), np.zeros(0))
    ends = network.links if len(capped) else []
    names = [f"the capacity of link {ends[i][0]}>{ends[i][1]}" for i in capped]
    return Problem(terms, blocks or [nothing], constant, network.name, coupling=names, routed=True)


def block_of(instance: Instance, origin: Origin, name: str) -> NetworkBlock:
    """Make one origin's block. With a demand model, the trips are among its variables."""
    source = int(instance.layout.source[origin.zone])
    sinks = indices(instance.layout.sink[origin.destinations])
    listed = origin.listed * origin.layer.pce
    graph = origin.layer.graph
    terms = origin.terms
    if terms is None:
        return NetworkBlock(name, graph, source, sinks, listed)
    no_totals = Sparse.empty(len(sinks))
    never = np.broadcast_to(False, len(sinks))
    figures = terms.lower, terms.upper, terms.cost
    trips = Trips(sinks, *figures, no_totals, never, source, 0.0, terms.utility)
    return NetworkBlock(name, graph, source, sinks[:0], listed[:0], trips, listed=listed)
