"""Which solvers to try on a problem, in which order, and why. Nothing else in the package decides that."""

from collections.abc import Callable
from typing import NamedTuple

from pyomo_splt.core.options import Options
from pyomo_splt.core.problem import Problem
from pyomo_splt.engine import facts
from pyomo_splt.solvers import barrier, columns, decomposition, logit, newton, simplex
from pyomo_splt.solvers.master.plan import block_work
from pyomo_splt.solvers.protocol import SolverKind, Task

SOLVERS: dict[str, SolverKind] = {
    "decomposition": decomposition,
    "logit": logit,
    "columns": columns,
    "barrier": barrier,
    "newton": newton,
    "simplex": simplex,
}


class Candidate(NamedTuple):
    solver: str
    reason: str
    warm: bool = True  # Whether it should start from the point of the solver before it.
    patience: int = 25  # It hands over if so many iterations do not cut its gap tenfold,
    trial: int | None = None  # and in any case after so many.
    prepares: bool = False  # Its optimum is only a start for the next, which must certify it.
    time_share: float = 1.0  # It hands over if one iteration takes this share of the time left.


_BY_BLOCKS = Candidate("decomposition", "the rows fall into blocks")
_SMALL = 200  # With so few variables, every solver takes milliseconds.
# A factor of so many multiplications takes about a second, and the barrier needs a few dozen.
_CHEAP_FACTOR = 3e9
# After a stall, minutes of a sure method beat a doubtful one.
_BEARABLE_FACTOR = 10 * _CHEAP_FACTOR
# Coupling rows for each variable. A capacity on every arc is within this if ten commodities share it.
_FEW_ROWS = 0.1
# An iteration on workers takes about ten round trips, and each costs as much as three million arcs.
_LEAST_REMOTE_PASS = 3e7


def choose(task: Task, first: str | None = None) -> list[Candidate]:
    """The solvers that accept the task, the most promising first. `first` names one that is to be tried alone."""
    if first and SOLVERS[first].accepts(task):
        return [Candidate(first, "the other attempts have failed")]
    found = next(plan for rule in RULES if (plan := rule(task)) and _is_accepted(plan[0], task))
    return [candidate for candidate in found if _is_accepted(candidate, task)]


def one_task_reason(task: Task) -> str:
    """Why the solve should be one task on the cluster that the options name; or nothing."""
    problem = task.problem
    options = task.options
    if not options.has_cluster or options.algorithm != "auto":
        return ""
    if options.callback or options.checkpoint:  # These need the loop in this process.
        return ""
    if problem.is_logit or problem.has_trips:
        return "variable demand and logit need many small exchanges in each iteration"
    if block_work(problem, options.subsolver).sum() < _LEAST_REMOTE_PASS:
        return "a pass over its blocks is too short to pay for the tasks"
    return ""


def _is_accepted(candidate: Candidate, task: Task) -> bool:
    return SOLVERS[candidate.solver].accepts(task)


def _is_left_to_us(task: Task) -> bool:
    return task.options.algorithm == "auto" and task.options.accelerate is None


def asks_for_blocks(options: Options) -> bool:
    named = options.algorithm != "auto" or options.accelerate is not None
    return named or options.subsolver != "auto" or options.has_cluster


def _may_be_whole(task: Task) -> bool:
    return task.problem.suits_newton and not (task.planners_gap or asks_for_blocks(task.options))


def _suits_active_sets(problem: Problem) -> bool:
    """Whether Newton's quadratic programs are the better of the two solvers on the whole problem.

    They are exact, and cost next to nothing if the problem is small. A quadratic objective needs only one. Their
    last step is also evidence of a stationary point, where no bound can be proved.
    """
    unproved = problem.joint is not None and not problem.joint.convex
    return problem.size <= _SMALL or unproved or facts.is_quadratic(problem)


def _on_the_whole(problem: Problem, why: str) -> list[Candidate]:
    exact = Candidate("newton", "its active sets give exact multipliers")
    interior = Candidate("barrier", "degenerate vertices do not slow it")
    if problem.is_linear:
        # A vertex stays finite where the optimal face has no end, as on a circuit that costs nothing. Interior
        # points run away along it. HiGHS shows no gap while it runs, so only the clock can tell that it is too slow.
        vertex = Candidate("simplex", why, time_share=1 / 3)
        return [vertex, exact] if problem.size <= _SMALL else [vertex, interior, exact]
    if _suits_active_sets(problem):
        is_alone = problem.size <= _SMALL or problem.joint is not None
        return [Candidate("newton", why), *([] if is_alone else [interior])]
    return [Candidate("barrier", why), exact]


def _without_blocks(task: Task) -> list[Candidate]:
    """The last resorts. The blocks start from vertices, which slack bounds make remote, so these take their own
    starts; except that only the blocks' point is known to lie in a joint function's domain."""
    if task.problem.joint is not None:
        return [Candidate("newton", "it needs no blocks")]
    first, *others = _on_the_whole(task.problem, "it needs no blocks")
    return [first._replace(warm=False), *others]


def _logit(task: Task) -> list[Candidate]:
    return [Candidate("logit", "routes are chosen by logit")]


def _uncurved_flows(task: Task) -> list[Candidate]:
    """The sweep needs curvature on the flows, and one term for each total."""
    problem = task.problem
    if not _is_left_to_us(task) or task.options.subsolver == "highs":
        return []
    if task.planners_gap or not _is_accepted(Candidate("columns", ""), task):
        return []
    if problem.joint is not None:
        why = "the objective has a joint function of the flows"
        return [Candidate("columns", why)] if problem.routed else []
    if facts.has_curved_flows(problem, with_trips=True) or not problem.coupling:
        return []
    first = Candidate("columns", "the flows' cost is linear")
    return [first] if problem.routed else [first, *_without_blocks(task)]


def _one_system(task: Task) -> list[Candidate]:
    """Where decomposition has nothing to offer."""
    problem = task.problem
    if not _may_be_whole(task):
        return []
    if problem.joint is not None:
        why = "the objective has a joint function"
    elif facts.separable_share(problem) < 0.3:  # Even free parallel work would then gain little.
        why = "most variables are in one block"
    elif task.options.threads == 1 and facts.is_one_sparse_program(problem):
        why = "it is a quadratic program with a sparse factor"
    else:
        return []
    return _on_the_whole(problem, why)


def _heavy_coupling(task: Task) -> list[Candidate]:
    """Multipliers settle slowly, unless they are few, and the sweep finds them from curved flows of fixed trips."""
    problem = task.problem
    if not (_may_be_whole(task) and problem.coupling) or problem.routed:
        return []
    is_light = len(problem.coupling) <= _FEW_ROWS * problem.size and not problem.has_trips
    is_curved = facts.has_curved_flows(problem, with_trips=False) and facts.all_networks(problem)
    if is_curved and (is_light or problem.size <= _SMALL):
        return []
    if task.options.threads > 1 or facts.factor_work(problem) > _CHEAP_FACTOR:
        return []
    why = "coupling rows tie the blocks, and the factor is cheap"
    return [*_on_the_whole(problem, why), _BY_BLOCKS]


def _blocks(task: Task) -> list[Candidate]:
    problem = task.problem
    if not _is_left_to_us(task):
        return [Candidate("decomposition", "the options ask for it")]
    # A pass over networks is cheap, and their multipliers may take many to settle.
    networks = facts.all_networks(problem)
    first = _BY_BLOCKS._replace(patience=100) if networks else _BY_BLOCKS
    by_routes = Candidate("columns", "its master can take coupling rows exactly")
    if task.planners_gap:
        pairs = sum(len(b.sinks) for b in problem.networks)
        # Each has a route in the master.
        if not (pairs <= 500_000 and _is_accepted(by_routes, task)):
            return [first]
        again = first._replace(reason="it measures the planners' gap")
        return [first, by_routes._replace(prepares=True), again]
    if problem.size <= 10_000:  # Even a dense factorisation of this size takes only seconds.
        first = first._replace(trial=25)
    if problem.joint is not None or not _is_accepted(by_routes, task):
        return [first, *_without_blocks(task)]
    if problem.routed:
        return [first, by_routes]
    is_dear = networks and facts.factor_work(problem) > _BEARABLE_FACTOR
    return [first, *([by_routes] if is_dear else []), *_without_blocks(task)]


# The first rule that gives a list, and whose first solver accepts the task, decides.
RULES: list[Callable[[Task], list[Candidate]]] = [
    _logit,
    _uncurved_flows,
    _one_system,
    _heavy_coupling,
    _blocks,
]
