"""What the choice of a solver needs to know of a problem. Each fact takes one look at its arrays."""

import numpy as np

from pyomo_splt.blocks.batch import is_plain, suits_kernel
from pyomo_splt.core import terms as T
from pyomo_splt.core.problem import LinearBlock, NetworkBlock, Problem


def all_networks(problem: Problem) -> bool:
    return all(suits_kernel(block, "auto") for block in problem.blocks)


def has_curved_flows(problem: Problem, with_trips: bool) -> bool:
    """Whether a curved term depends on the flow of a network's arc."""
    parts = {id(block.graph): block.graph.totals for block in problem.networks}
    if with_trips:
        parts |= {id(block): block.trips.totals for block in problem.networks if block.trips}
    curved = T.curved(problem.terms)
    return any(curved[totals.idx].any() for totals in parts.values())


def is_quadratic(problem: Problem) -> bool:
    kind, power = problem.terms.table[:, [T.KIND, T.POWER]].T
    squares = ((kind == T.PENALTY) | ((kind == T.PLAIN) & (power == 2))).all()
    return bool(squares) and problem.joint is None


def separable_share(problem: Problem) -> float:
    """Of the variables: those in networks, or in blocks beside the largest."""
    blocks = [b for b in problem.blocks if not isinstance(b, LinearBlock) or len(b.rhs)]
    general = [b.size for b in blocks if not is_plain(b)]
    separable = sum(b.size for b in blocks) - max(general, default=0)
    return separable / problem.size if problem.size else 1.0


def factor_work(problem: Problem) -> float:
    """About the most multiplications that a sparse LDLᵀ of the whole problem takes.

    Each block's rows are eliminated first. Their front is as wide as the totals that the block shares with others,
    plus a separator of its own. What is left is a dense matrix over all shared totals.
    """
    touched = {id(b.totals): np.unique(b.totals.idx) for b in problem.blocks}
    totals = [touched[id(block.totals)] for block in problem.blocks]
    shared = np.bincount(np.concatenate(totals), minlength=problem.terms.size) > 1
    rows = np.array(
        [b.graph.nodes if isinstance(b, NetworkBlock) else len(b.rhs) for b in problem.blocks]
    )
    front = np.array([shared[terms].sum() for terms in totals]) + np.sqrt(rows)
    return float((rows * front**2).sum() + float(shared.sum()) ** 3) / 3


def is_one_sparse_program(problem: Problem) -> bool:
    """Whether it is a quadratic program that factors in less than HiGHS needs for a few passes."""
    blocks = [block for block in problem.blocks if isinstance(block, LinearBlock)]
    # With fewer variables either solver is quick; with more, the factor outgrows the cache.
    if len(blocks) < len(problem.blocks) or not 10_000 < problem.size < 1_000_000:
        return False
    # With many variables for each row, most rest on bounds, and cost the simplex method no pivot.
    if not is_quadratic(problem) or problem.size > 10 * sum(len(block.rhs) for block in blocks):
        return False
    return factor_work(problem) <= 10_000 * problem.size
