"""Collecting an equilibrium from dask workers, which do their own origins' part of the last check.

First each batch takes out its circuits, packs its flows, and measures how well they carry the trips. That settles the
links' flows, and so their costs. Then each batch prices its pairs. Only sums and the packed flows come back, and
`last_check.py` judges the sums.
"""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from pyomo_splt.blocks.network.bundles import Bundles
from pyomo_splt.blocks.resident import Call
from pyomo_splt.core.arrays import Floats, Ints, Sparse, dot, offsets
from pyomo_splt.core.problem import NetworkBlock, Problem
from pyomo_splt.core.solution import Solution
from pyomo_splt.solvers.master.collection import CollectedProblem
from pyomo_splt.solvers.master.dispatch import Dispatch
from pyomo_splt.traffic.analysis.audits import least_costs
from pyomo_splt.traffic.analysis.carrying import Carried, FlowFault, Load, OpenArcs
from pyomo_splt.traffic.analysis.last_check import route_costs
from pyomo_splt.traffic.analysis.packed_point import BatchSums, PackedPoint, checksum, unpacked
from pyomo_splt.traffic.instances.circuits import Removal
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.instances.packing import Packed, pack


class _Share(NamedTuple):
    """What a batch is told of the instance."""

    arcs: dict[str, OpenArcs]  # By class.
    # For each of the batch's bundles, its class and its origins' places in the instance.
    bundles: list[tuple[str, Ints]]


class _Export(NamedTuple):
    """A batch's flows, and what it has measured of them."""

    packed: list[Packed]  # By bundle.
    removal: Removal
    carried: dict[str, Carried]  # By class.
    checksums: dict[int, int]  # By origin.


def with_collector(problem: Problem, instance: Instance) -> Problem:
    """Give the instance's problem a collector, if its trips are fixed and take the cheapest routes."""
    if instance.has_choice_terms or not instance.origins:
        return problem
    return CollectedProblem.of(problem, partial(_collect, instance, problem))


def _collect(
    instance: Instance, problem: Problem, solution: Solution, dispatch: Dispatch
) -> Solution:
    """Return the solution with its flows, less any round circuits."""
    shares = _shares(instance, dispatch)
    # Each order is a task of its own, so that one batch's flows travel while the next is packed.
    for batch, share in enumerate(shares):
        dispatch.order(batch, Call(Bundles.export_by, partial(_export, share, problem.terms.size)))
    exports: list[_Export] = [dispatch.reply(batch)[1] for batch in range(len(shares))]

    removal = Removal(problem.terms.size)
    carried = {name: Carried.nothing(arcs) for name, arcs in shares[0].arcs.items()}
    checksums: dict[int, int] = {}
    bundles: list[tuple[Ints, Packed]] = []
    for share, export in zip(shares, exports, strict=True):
        removal.add(export.removal)
        for name, part in export.carried.items():
            carried[name].add(part)
        checksums |= export.checksums
        bundles += zip((places for _, places in share.bundles), export.packed, strict=True)
    point = PackedPoint(instance, bundles, had_circuits=bool(removal.change.any()))
    solution = removal.applied(problem, solution, cast(list[Sparse], point))

    costs = route_costs(instance, solution)
    pricings = [partial(_price, share, costs) for share in shares]
    prices = dispatch.exchange({b: Call(Bundles.check, job) for b, job in enumerate(pricings)})
    priced = [by_class for by_class in prices if by_class is not None]
    if len(priced) == len(shares):  # Otherwise the last check does all of its work itself.
        least = {name: sum(by_class[name] for by_class in priced) for name in costs}
        point.sums = BatchSums(carried, least, costs, [checksums[q] for q in range(len(point))])
    return solution


def _shares(instance: Instance, dispatch: Dispatch) -> list[_Share]:
    """Describe each batch's part of the instance."""
    arcs = {layer.name: OpenArcs.of(instance.layout, layer) for layer in instance.layers}
    shares = []
    for batch, places in zip(dispatch.pool.batches, dispatch.places, strict=True):
        by_bundle = np.split(places, offsets([len(group) for group in batch.groups])[1:-1])
        bundles = [(instance.origins[own[0]].layer.name, own) for own in by_bundle]
        shares.append(_Share(arcs, bundles))
    return shares


def _loads(blocks: Sequence[NetworkBlock]) -> list[Load]:
    return [Load(block.source, block.sinks, block.demand) for block in blocks]


def _export(
    share: _Share, terms: int, bundles: Iterable[tuple[Sequence[NetworkBlock], list[Sparse]]]
) -> _Export:
    """On a worker, pack a batch's flows, and measure how well they carry the trips once they are unpacked."""
    carried = {name: Carried.nothing(arcs) for name, arcs in share.arcs.items()}
    ends = {name: arcs.ends() for name, arcs in share.arcs.items()}
    export = _Export([], Removal(terms), carried, {})
    for (name, places), (blocks, point) in zip(share.bundles, bundles, strict=True):
        arcs = share.arcs[name]
        loads = _loads(blocks)
        demands = (load.by_node(arcs.nodes) for load in loads)
        without_circuits = map(export.removal.take_from, blocks, point)
        packed = pack(*ends[name], zip(without_circuits, demands, strict=True))
        export.packed.append(packed)

        as_received = unpacked(packed, loads, arcs.nodes)
        for place, load, flows in zip(places.tolist(), loads, as_received, strict=True):
            carried[name].measure(arcs, place, load, flows)
            export.checksums[place] = checksum(load)
    return export


def _price(
    share: _Share, costs: dict[str, Floats], bundles: Sequence[Sequence[NetworkBlock]]
) -> dict[str, float] | None:
    """On a worker, find what each class's trips of a batch would cost on their cheapest routes, or None at a fault."""
    least = dict.fromkeys(costs, 0.0)
    for name, arcs in share.arcs.items():
        own = [blocks for blocks, (of, _) in zip(bundles, share.bundles, strict=True) if of == name]
        loads = [load for blocks in own for load in _loads(blocks)]
        neighbours = np.split(np.arange(len(loads)), offsets(list(map(len, own)))[1:])[:-1]
        try:
            for i, by_pair in least_costs(arcs, costs[name], loads, neighbours):
                least[name] += dot(loads[i].trips, by_pair)
        except FlowFault:
            return None
    return least
