"""What the choice of a solver needs to know of a problem. Each fact takes one look at its arrays."""

import numpy as np

from pyomo_splt.blocks.batch import is_plain, suits_kernel
from pyomo_splt.core import terms as T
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
    touched = {id(block.totals): np.unique(block.totals.idx) for block in problem.blocks}
    terms_by_block = [touched[id(block.totals)] for block in problem.blocks]
    is_shared = np.bincount(np.concatenate(terms_by_block), minlength=problem.terms.size) > 1
    rows = np.array([_row_count(block) for block in problem.blocks])
    front = np.array([is_shared[terms].sum() for terms in terms_by_block]) + np.sqrt(rows)
    on_blocks = (rows * front**2).sum()
    on_shared_totals = float(is_shared.sum()) ** 3
    return float(on_blocks + on_shared_totals) / 3


def _row_count(block: Block) -> int:
    return block.graph.nodes if isinstance(block, NetworkBlock) else len(block.rhs)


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
