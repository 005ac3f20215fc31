"""Dealing the blocks into bundles and batches."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pyomo_splt.blocks.batch import Batch
from pyomo_splt.blocks.network.bundling import neighbours
from pyomo_splt.blocks.network.cycles import arc_slopes
from pyomo_splt.blocks.network.graph_bundles import network_of
from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Flags, Floats, Ints
from pyomo_splt.core.evaluate import totals_at
from pyomo_splt.core.lanes import LANES
from pyomo_splt.core.problem import NetworkBlock, Problem

_GOLDEN = 0.6180339887498949  # Multiples of this ratio, modulo one, lie evenly apart.


Bundle = Sequence[int]  # The places of blocks that are solved together.

# By a graph's blocks and the width. A solve is planned again once its processors are known.
_known_bundles: WeakKeyDictionary[Problem, dict[tuple[Bundle, int], list[Bundle]]] = (
    WeakKeyDictionary()
)


class Dealt(NamedTuple):
    """The batches of a problem, and where their blocks came from."""

    batches: list[Batch]
    places: list[Ints]  # For each batch, its blocks' places in the problem.


def prices_at_zero(terms: T.Terms) -> Floats:
    """Return each term's slope at zero, or at the end of its interval that is nearest zero."""
    return totals_at(terms, np.clip(0.0, terms.table[:, T.LOW], terms.table[:, T.HIGH])).g


def deal(problem: Problem, on_kernel: Flags, work: Floats, count: int, districts: bool) -> Dealt:
    """Deal the blocks into about `count` batches of equal work, each for one subsolver.

    With a batch for each block, the blocks keep their order. A large graph's bundles go to all batches: as
    `districts` of neighbours, or else in turn, as a team needs them.
    """
    blocks = problem.blocks
    singles: list[Bundle] = []
    by_graph: dict[tuple[int, bool], list[int]] = {}
    for q, block in enumerate(blocks):
        if on_kernel[q] and isinstance(block, NetworkBlock) and count < len(blocks):
            by_graph.setdefault((id(block.graph), block.one_signed is None), []).append(q)
        else:
            singles.append([q])

    hands: list[list[Bundle]] = []  # The bundles of each batch.
    if by_graph:
        width = int(np.clip(on_kernel.sum() // count, 1, LANES))
        prices = prices_at_zero(problem.terms)
        hands = [[] for _ in range(count)]
        for places in by_graph.values():
            _spread(_bundles(problem, places, prices, width), hands, work, districts)
        hands = [hand for hand in hands if hand]
    if districts and count < len(blocks) and not problem.networks:
        hands += _deal_evenly(work, count)
    else:
        hands += _cut_in_order(singles, on_kernel, work, count)

    batches = []
    for hand in hands:
        groups = [[blocks[q] for q in bundle] for bundle in hand]
        uses_kernel = bool(on_kernel[hand[0][0]])
        batches.append(Batch(groups, problem.terms.size, uses_kernel, len(hands) == 1))
    return Dealt(batches, [np.concatenate(hand) for hand in hands])


def _spread(
    bundles: list[Bundle], hands: list[list[Bundle]], work: Floats, districts: bool
) -> None:
    """Add one graph's bundles to the batches' hands, by district or else in turn from the lightest hand."""
    count = len(hands)
    loads = [sum(work[bundle].sum() for bundle in hand) for hand in hands]
    lightest = np.argsort(loads, kind="stable")
    by_district = districts and len(bundles) >= count
    # Successive bundles in this order lie far apart, and the order is the same in every run.
    order = np.argsort(np.arange(len(bundles)) * _GOLDEN % 1.0)
    for turn, i in enumerate(order.tolist()):
        batch = i * count // len(bundles) if by_district else lightest[turn % count]
        hands[batch].append(bundles[i])


def _deal_evenly(work: Floats, count: int) -> list[list[Bundle]]:
    """Give each general block, the largest first, to the batch with the least work so far.

    A first solve may be most of a block's time, and no batch can move while it runs. Blocks of one size
    go round the batches, so a run of hard neighbours is shared among the workers.
    """
    hands: list[list[Bundle]] = [[] for _ in range(count)]
    loads = np.zeros(count)
    for q in np.argsort(-work, kind="stable").tolist():
        lightest = int(loads.argmin())
        hands[lightest].append([q])
        loads[lightest] += work[q]
    return hands


def _cut_in_order(
    singles: list[Bundle], on_kernel: Flags, work: Floats, count: int
) -> list[list[Bundle]]:
    """Cut the unbundled blocks into runs, each with one subsolver and about one batch's share of the work."""
    if count >= len(work):
        return [[single] for single in singles]
    load = np.array([work[single].sum() for single in singles])
    share = ((np.cumsum(load) - 0.5 * load) * count / work.sum()).astype(int)
    runs = groupby(range(len(singles)), lambda i: (share[i], on_kernel[singles[i][0]]))
    return [[singles[i] for i in run] for _, run in runs]


def _bundles(problem: Problem, run: list[int], prices: Floats, width: int) -> list[Bundle]:
    """Group blocks of one graph into bundles of ``width`` neighbours. Bundles near in the list are near in the
    graph.
    """
    if len(run) <= width:
        return [run]
    known = _known_bundles.setdefault(problem, {})
    key = (tuple(run), width)
    if key not in known:
        blocks: list[NetworkBlock] = [problem.blocks[q] for q in run]  # type: ignore[misc]
        net = network_of(blocks[0].graph)
        sources = np.array([block.source for block in blocks])
        places = np.array(run)
        found = neighbours(net.star, arc_slopes(net, prices, 0.0), sources, width)
        known[key] = [places[bundle].tolist() for bundle in found]
    return known[key]
