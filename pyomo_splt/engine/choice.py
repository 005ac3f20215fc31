"""Which solvers to try on a problem, in which order, and why. Nothing else in the package decides that."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_splt.blocks.batch import is_plain, suits_kernel
from pyomo_splt.core import terms as T
from pyomo_splt.core.problem import LinearBlock, NetworkBlock, Problem
from pyomo_splt.solvers import columns, decomposition, logit, newton
from pyomo_splt.solvers.protocol import SolverKind, Task

SOLVERS: dict[str, SolverKind] = {
    "decomposition": decomposition,
    "logit": logit,
    "columns": columns,
    "newton": newton,
}


class Candidate(NamedTuple):
    solver: str
    reason: str
    warm: bool = True  # Whether it should start from the point of the solver before it.
    patience: int = 25  # It hands over if so many iterations do not cut its gap tenfold,
    trial: int | None = None  # and in any case after so many.
    prepares: bool = False  # Its optimum is only a start for the next, which must certify it.


def choose(task: Task, first: str | None = None) -> list[Candidate]:
    """The solvers that accept the task, the most promising first. `first` names one that is to be tried alone."""
    if first and SOLVERS[first].accepts(task):
        return [Candidate(first, "the other attempts have failed")]
    found = next(plan for rule in RULES if (plan := rule(task)) and _is_accepted(plan[0], task))
    return [candidate for candidate in found if _is_accepted(candidate, task)]


def _is_accepted(candidate: Candidate, task: Task) -> bool:
    return SOLVERS[candidate.solver].accepts(task)


def _is_left_to_us(task: Task) -> bool:
    return task.options.algorithm == "auto" and task.options.accelerate is None


def _logit(task: Task) -> list[Candidate]:
    return [Candidate("logit", "routes are chosen by logit")]


def _uncurved_flows(task: Task) -> list[Candidate]:
    """The sweep needs curvature on the flows, and one term for each total."""
    problem = task.problem
    if not (_is_left_to_us(task) and problem.routed) or task.options.subsolver == "highs":
        return []
    if task.planners_gap or not _is_accepted(Candidate("columns", ""), task):
        return []
    if problem.joint is not None:
        return [Candidate("columns", "the objective has a joint function of the flows")]
    networks = [block for block in problem.blocks if isinstance(block, NetworkBlock)]
    parts = {id(part): part for b in networks for part in (b.graph, b.trips) if part}
    on_flows = np.concatenate([part.totals.idx for part in parts.values()])
    if T.curved(problem.terms)[on_flows].any() or not problem.coupling:
        return []
    return [Candidate("columns", "the flows' cost is linear")]


def _one_system(task: Task) -> list[Candidate]:
    """Where decomposition has nothing to offer, and no option asks for it."""
    problem, options = task.problem, task.options
    asked = options.subsolver != "auto" or options.workers or options.scheduler is not None
    if asked or task.planners_gap or not _is_left_to_us(task) or not problem.suits_newton:
        return []
    if problem.joint is not None:
        return [Candidate("newton", "the objective has a joint function")]
    if _separable_share(problem) < 0.3:  # Even free parallel work would then gain little.
        return [Candidate("newton", "most variables are in one block")]
    if options.threads == 1 and _is_one_sparse_program(problem):
        return [Candidate("newton", "it is a quadratic program with a sparse factor")]
    return []


def _separable_share(problem: Problem) -> float:
    """Of the variables: those in networks, or in blocks beside the largest."""
    blocks = [b for b in problem.blocks if not isinstance(b, LinearBlock) or len(b.rhs)]
    general = [b.size for b in blocks if not is_plain(b)]
    separable = sum(b.size for b in blocks) - max(general, default=0)
    return separable / problem.size if problem.size else 1.0


def _is_one_sparse_program(problem: Problem) -> bool:
    """Whether it is a quadratic program that factors in less than HiGHS needs for a few passes."""
    blocks = [block for block in problem.blocks if isinstance(block, LinearBlock)]
    kind, power = problem.terms.table[:, [T.KIND, T.POWER]].T
    quadratic = ((kind == T.PENALTY) | ((kind == T.PLAIN) & (power == 2))).all()
    # With fewer variables either solver is quick; with more, the factor outgrows the cache.
    if not quadratic or len(blocks) < len(problem.blocks) or not 10_000 < problem.size < 1_000_000:
        return False
    # With many variables for each row, most rest on bounds, and cost the simplex method no pivot.
    if problem.size > 10 * sum(len(block.rhs) for block in blocks):
        return False
    # Beside its own rows, each block adds to the factor a dense front as wide as the totals that blocks share.
    shared = np.bincount(np.concatenate([np.unique(block.totals.idx) for block in blocks])) > 1
    return int(shared.sum()) <= 200


def _blocks(task: Task) -> list[Candidate]:
    problem = task.problem
    if not _is_left_to_us(task):
        return [Candidate("decomposition", "the options ask for it")]
    # A pass over networks is cheap, and their multipliers may take many to settle.
    networks = all(suits_kernel(block, "auto") for block in problem.blocks)
    first = Candidate(
        "decomposition", "the rows fall into blocks", patience=100 if networks else 25
    )
    by_routes = Candidate("columns", "its master can take coupling rows exactly")
    if task.planners_gap:
        pairs = sum(len(b.sinks) for b in problem.blocks if isinstance(b, NetworkBlock))
        # Each has a route in the master.
        if not (pairs <= 500_000 and _is_accepted(by_routes, task)):
            return [first]
        return [
            first,
            by_routes._replace(prepares=True),
            first._replace(reason="it measures the planners' gap"),
        ]
    if problem.size <= 10_000:  # Even a dense factorisation of this size takes only seconds.
        first = first._replace(trial=25)
    if problem.routed and problem.joint is None and _is_accepted(by_routes, task):
        return [first, by_routes]
    # The blocks start from vertices, which slack bounds make remote. Newton's own start is safer, except
    # that only the blocks' point is known to lie in a joint function's domain.
    return [first, Candidate("newton", "it needs no blocks", warm=problem.joint is not None)]


# The first rule that gives a list, and whose first solver accepts the task, decides.
RULES: list[Callable[[Task], list[Candidate]]] = [_logit, _uncurved_flows, _one_system, _blocks]
