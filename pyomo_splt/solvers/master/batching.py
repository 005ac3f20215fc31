"""Dealing the blocks into bundles and batches."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from pyomo_splt.blocks.batch import Batch
from pyomo_splt.blocks.network.bundling import neighbours
from pyomo_splt.blocks.network.cycles import arc_slopes
from pyomo_splt.blocks.network.graph_bundles import network_of
from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.evaluate import totals_at
from pyomo_splt.core.lanes import LANES
from pyomo_splt.core.problem import NetworkBlock, Problem

_GOLDEN = 0.6180339887498949


class Dealt(NamedTuple):
    batches: list[Batch]
    places: list[Ints]  # For each batch, its blocks' places in the problem.


def prices_at_zero(terms: T.Terms) -> Floats:
    return totals_at(terms, np.clip(0.0, terms.table[:, T.LOW], terms.table[:, T.HIGH])).g


def deal(problem: Problem, on_kernel: Ints, work: Floats, count: int, districts: bool) -> Dealt:
    """About `count` batches of equal work, each for one subsolver. With one for each block, the order is kept.

    A large graph's bundles go to all batches: as `districts` of neighbours, or else in turn, as a team needs them.
    """
    blocks = problem.blocks
    width = int(np.clip(on_kernel.sum() // count, 1, LANES))
    singles: list[Sequence[int]] = []
    graphs: dict[tuple[int, bool], list[int]] = {}
    for q, block in enumerate(blocks):
        if on_kernel[q] and isinstance(block, NetworkBlock) and count < len(blocks):
            graphs.setdefault((id(block.graph), block.one_signed is None), []).append(q)
        else:
            singles.append([q])
    prices = prices_at_zero(problem.terms) if graphs else np.zeros(0)
    runs: list[list[Sequence[int]]] = [[] for _ in range(count if graphs else 0)]
    for run in graphs.values():
        bundles = _bundles(problem, run, prices, width)
        loads = [sum(work[bundle].sum() for bundle in batch) for batch in runs]
        lightest = np.argsort(loads, kind="stable")
        by_district = districts and len(bundles) >= count
        # Far apart, and the same each time.
        order = np.argsort(np.arange(len(bundles)) * _GOLDEN % 1.0)
        for turn, i in enumerate(order.tolist()):
            batch = i * count // len(bundles) if by_district else lightest[turn % count]
            runs[batch].append(bundles[i])
    load = np.array([work[single].sum() for single in singles])
    part = ((np.cumsum(load) - 0.5 * load) * count / work.sum()).astype(int)
    part = np.arange(len(singles)) if count >= len(blocks) else part
    runs = [run for run in runs if run] + [
        [singles[g] for g in run]
        for _, run in groupby(range(len(singles)), lambda g: (part[g], on_kernel[singles[g][0]]))
    ]
    batches = []
    for dealt in runs:
        groups = [[blocks[q] for q in group] for group in dealt]
        batches.append(
            Batch(groups, problem.terms.size, bool(on_kernel[dealt[0][0]]), len(runs) == 1)
        )
    return Dealt(batches, [np.concatenate(run) for run in runs])


def _bundles(problem: Problem, run: list[int], prices: Floats, width: int) -> list[Sequence[int]]:
    """Bundles that are near in this list are near in the network."""
    if len(run) <= width:
        return [run]
    blocks: list[NetworkBlock] = [problem.blocks[q] for q in run]  # type: ignore[misc]
    net = network_of(blocks[0].graph)
    sources = np.array([block.source for block in blocks])
    found = neighbours(net.star, arc_slopes(net, prices, 0.0), sources, width)
    return [np.array(run)[bundle].tolist() for bundle in found]
