"""What the choice of a solver needs to know of a problem. Each fact takes one look at its arrays."""

from collections import Counter

import numpy as np

from pyomo_splt.blocks.batch import is_plain, suits_kernel
from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Ints, Sparse
from pyomo_splt.core.problem import Block, LinearBlock, NetworkBlock, Problem


def all_networks(problem: Problem) -> bool:
    """Return whether the network kernel can solve every block."""
    return all(suits_kernel(block, "auto") for block in problem.blocks)


def has_curved_flows(problem: Problem, with_trips: bool) -> bool:
    """Return whether a curved term depends on a network's flows, or `with_trips` on its trips."""
    # Many blocks share a graph, whose totals need only one look.
    totals_by_owner = {id(block.graph): block.graph.totals for block in problem.networks}
    if with_trips:
        for block in problem.networks:
            if block.trips:
                totals_by_owner[id(block)] = block.trips.totals
    curved = T.curved(problem.terms)
    return any(curved[totals.idx].any() for totals in totals_by_owner.values())


def limits_most_arcs(problem: Problem) -> bool:
    """Return whether most of the networks' arcs stand in a coupling row."""
    graphs = {id(block.graph): block.graph for block in problem.networks}.values()
    limited = sum(
        len(np.unique(graph.totals.owners()[graph.totals.idx >= problem.first_row]))
        for graph in graphs
    )
    return 2 * limited > sum(len(graph.cost) for graph in graphs)


def is_quadratic(problem: Problem) -> bool:
    """Return whether every term is a square or the penalty of a coupling row."""
    kind = problem.terms.table[:, T.KIND]
    power = problem.terms.table[:, T.POWER]
    is_square = (kind == T.PLAIN) & (power == 2)
    is_penalty = kind == T.PENALTY
    return bool((is_square | is_penalty).all()) and problem.joint is None


def separable_share(problem: Problem) -> float:
    """Return the share of the variables that lie outside the largest block that is no plain network."""
    if not problem.size:
        return 1.0
    with_rows = [
        block for block in problem.blocks if not isinstance(block, LinearBlock) or len(block.rhs)
    ]
    largest_general = max((block.size for block in with_rows if not is_plain(block)), default=0)
    separable = sum(block.size for block in with_rows) - largest_general
    return separable / problem.size


def factor_work(problem: Problem) -> float:
    """About the most multiplications that a sparse LDLᵀ of the whole problem takes.

    Each block's rows are eliminated first. Their front is as wide as the totals that the block shares with others,
    plus a separator of its own. What is left is a dense matrix over all shared totals.
    """
    # Many blocks share their totals, which need only one look. A block's trips are its own.
    common = [_common_totals(block) for block in problem.blocks]
    distinct = {id(totals): totals for totals in common}
    touched = {key: np.unique(totals.idx) for key, totals in distinct.items()}
    keys = [id(totals) for totals in common]
    of_trips = [
        _only_by_trips(block, touched[key]) for block, key in zip(problem.blocks, keys, strict=True)
    ]
    blocks_of_term = np.bincount(np.concatenate(of_trips), minlength=problem.terms.size)
    for key, sharers in Counter(keys).items():
        blocks_of_term[touched[key]] += sharers
    is_shared = blocks_of_term > 1

    shared_count = {key: is_shared[terms].sum() for key, terms in touched.items()}
    rows = np.array([block.row_count for block in problem.blocks])
    front = np.sqrt(rows) + [shared_count[key] for key in keys]
    front += [is_shared[terms].sum() for terms in of_trips]
    on_blocks = (rows * front**2).sum()
    on_shared_totals = float(is_shared.sum()) ** 3
    return float(on_blocks + on_shared_totals) / 3


def _common_totals(block: Block) -> Sparse:
    """Return the part of the block's totals that other blocks may hold too."""
    return block.graph.totals if isinstance(block, NetworkBlock) else block.totals


def _only_by_trips(block: Block, by_arcs: Ints) -> Ints:
    """Return the terms that the block's trips touch, without those in the sorted `by_arcs`."""
    if not isinstance(block, NetworkBlock) or block.trips is None:
        return by_arcs[:0]
    terms = np.unique(block.trips.totals.idx)
    is_new = np.searchsorted(by_arcs, terms) == np.searchsorted(by_arcs, terms, side="right")
    return terms[is_new]


def is_one_sparse_program(problem: Problem) -> bool:
    """Return whether the problem is a quadratic program that factors sooner than HiGHS makes a few passes."""
    blocks = [block for block in problem.blocks if isinstance(block, LinearBlock)]
    if len(blocks) < len(problem.blocks):
        return False
    # Below this range either solver is quick; above it, the factor outgrows the cache.
    if not 10_000 < problem.size < 1_000_000:
        return False
    if not is_quadratic(problem):
        return False
    # With many variables for each row, most rest on bounds, and cost the simplex method no pivot.
    if problem.size > 10 * sum(len(block.rhs) for block in blocks):
        return False
    return factor_work(problem) <= 10_000 * problem.size
