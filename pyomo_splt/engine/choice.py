"""Which solvers to try on a problem, in which order, and why.

Each of the `RULES` at the end of this file proposes a list of candidates, or none. When the next
candidate of a list gets its turn is a matter for `core/fallbacks.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

from pyomo_splt.core.options import Options
from pyomo_splt.core.problem import Problem
from pyomo_splt.engine import facts
from pyomo_splt.solvers import barrier, columns, decomposition, logit, newton, simplex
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
    """A solver to try, with the terms on which it runs."""

    solver: str  # A key of `SOLVERS`.
    reason: str  # For the log.
    warm: bool = True  # Whether it should start from the point of the solver before it.
    # It hands over if so many iterations do not cut its gap tenfold. With None, only its own stall counts.
    patience: int | None = 25
    trial: int | None = None  # It hands over after so many iterations, however it is doing.
    prepares: bool = False  # Its optimum is only a start for the next, which must certify it.
    time_share: float = 1.0  # It is paused if one iteration takes this share of the time left.
    is_whole: bool = False  # It ignores the blocks of this problem, though its kind need not.

    @property
    def works_by_blocks(self) -> bool:
        """Whether the solver visits the blocks in passes, which a cluster could share."""
        return self.solver in ("decomposition", "logit", "columns") and not self.is_whole


_BY_BLOCKS = Candidate("decomposition", "the rows fall into blocks")
_SMALL = 200  # With so few variables, every solver takes milliseconds.
# A factor of so many multiplications takes about a second, and the barrier needs a few dozen.
_CHEAP_FACTOR = 3e9
# After a stall, minutes of a sure method beat a doubtful one.
_BEARABLE_FACTOR = 10 * _CHEAP_FACTOR
# Coupling rows for each variable. A capacity on every arc is within this if ten commodities share it.
_FEW_ROWS = 0.1
# With a smaller share of the variables in separate blocks, even free parallel work gains little.
_LEAST_SEPARABLE_SHARE = 0.3
_MOST_ROUTED_PAIRS = 500_000  # The master of `columns` holds a route for each pair.
_FACTORS_IN_SECONDS = 10_000  # With so many variables, even a dense factor takes only seconds.


def choose(task: Task, first: str | None = None) -> list[Candidate]:
    """Return the solvers that accept the task, the most promising first.

    `first` names a solver that is to be tried alone, if it accepts the task.
    """
    if first and SOLVERS[first].accepts(task):
        return [Candidate(first, "the other attempts have failed")]
    for rule in RULES:
        proposed = rule(task)
        if proposed and _is_accepted(proposed[0], task):
            return [candidate for candidate in proposed if _is_accepted(candidate, task)]
    raise AssertionError("no solver accepts the problem")


def _is_accepted(candidate: Candidate, task: Task) -> bool:
    return SOLVERS[candidate.solver].accepts(task)


def _is_left_to_us(task: Task) -> bool:
    """Return whether the options leave the choice of the method open."""
    return task.options.algorithm == "auto" and task.options.accelerate is None


def asks_for_blocks(options: Options) -> bool:
    """Return whether an option is set that only the solvers over blocks can honour.

    A cluster is no such option, since it must not make a slower solver come first.
    """
    is_named = options.algorithm != "auto" or options.subsolver != "auto"
    return is_named or options.accelerate is not None


def _may_be_whole(task: Task) -> bool:
    """Return whether a solver that ignores the blocks may come first."""
    if task.planners_gap or asks_for_blocks(task.options):
        return False
    return task.problem.suits_newton


def _suits_active_sets(problem: Problem) -> bool:
    """Whether Newton's quadratic programs are the better of the two solvers on the whole problem.

    They are exact, and cost next to nothing if the problem is small. A quadratic objective needs only one. Their
    last step is also evidence of a stationary point, where no bound can be proved.
    """
    unproved = problem.joint is not None and not problem.joint.convex
    return problem.size <= _SMALL or unproved or facts.is_quadratic(problem)


def _on_the_whole(problem: Problem, why: str) -> list[Candidate]:
    """List the solvers that ignore the blocks, the best suited first. `why` is the reason for the first."""
    exact = Candidate("newton", "its active sets give exact multipliers")
    interior = Candidate("barrier", "degenerate vertices do not slow it")
    if problem.is_linear:
        # A vertex stays finite where the optimal face has no end, as on a circuit that costs nothing. Interior
        # points run away along it. HiGHS shows no gap while it runs, so only the clock can tell that it is too slow.
        vertex = Candidate("simplex", why, time_share=1 / 3)
        if problem.size <= _SMALL:
            return [vertex, exact]
        return [vertex, interior, exact]
    if _suits_active_sets(problem):
        if problem.size <= _SMALL or problem.joint is not None:
            return [Candidate("newton", why)]
        return [Candidate("newton", why), interior]
    return [Candidate("barrier", why), exact]


def _without_blocks(task: Task) -> list[Candidate]:
    """List the last resorts, for when the solvers over blocks have stalled.

    The blocks start from vertices, which slack bounds make remote, so the first resort takes its own
    start. A joint function is the exception: only the blocks' point is known to lie in its domain.
    """
    if task.problem.joint is not None:
        return [Candidate("newton", "it needs no blocks")]
    first, *others = _on_the_whole(task.problem, "it needs no blocks")
    return [first._replace(warm=False), *others]


def _logit(task: Task) -> list[Candidate]:
    """Propose the solver for logit route choice, which accepts no other problem."""
    return [Candidate("logit", "routes are chosen by logit")]


def _known_basis(task: Task) -> list[Candidate]:
    """Propose the simplex method, where it has left the basis of a similar problem.

    No other solver follows it, since the caller does better to begin afresh if the basis leads nowhere.
    """
    if task.start.basis is None or not task.problem.is_linear or not _may_be_whole(task):
        return []
    return [Candidate("simplex", "it starts from the last solve's basis")]


def _listed_paths(task: Task) -> list[Candidate]:
    """Propose `columns` for a choice among listed paths, whose pairs its barrier eliminates."""
    if not _may_be_whole(task) or not columns.has_listed_paths(task.problem):
        return []
    first = Candidate("columns", "its pairs far outnumber its links", patience=None, is_whole=True)
    return [first, *_without_blocks(task)]


def _uncurved_flows(task: Task) -> list[Candidate]:
    """Propose `columns` where the sweep cannot work: it needs curved flows, and one term for each total."""
    problem = task.problem
    if not _is_left_to_us(task) or task.options.subsolver == "highs":
        return []
    if task.planners_gap or not _is_accepted(Candidate("columns", ""), task):
        return []
    if problem.joint is not None:
        why = "the objective has a joint function of the flows"
        if problem.routed:
            return [Candidate("columns", why, patience=None), *_without_blocks(task)]
        return []
    if facts.has_curved_flows(problem, with_trips=False) or not problem.coupling:
        return []
    first = Candidate("columns", "the flows' cost is linear", patience=50)
    if not facts.has_curved_flows(problem, with_trips=True):
        return [first] if problem.routed else [first, *_without_blocks(task)]
    # The sweep moves curved trips well, as long as few rows hold the flows on the links.
    if problem.routed and problem.size > _SMALL and facts.limits_most_arcs(problem):
        return [first._replace(patience=None), *_without_blocks(task), _BY_BLOCKS]
    return []


def _one_system(task: Task) -> list[Candidate]:
    """Propose the solvers on the whole problem, where decomposition has little to offer."""
    problem = task.problem
    if not _may_be_whole(task):
        return []
    if problem.joint is not None:
        why = "the objective has a joint function"
    elif facts.separable_share(problem) < _LEAST_SEPARABLE_SHARE:
        why = "most variables are in one block"
    elif task.options.threads == 1 and facts.is_one_sparse_program(problem):
        why = "it is a quadratic program with a sparse factor"
    else:
        return []
    candidates = _on_the_whole(problem, why)
    if len(problem.blocks) > 1:
        # Decomposition needs no factor of the whole, for which the time limit may be too short.
        candidates.append(_BY_BLOCKS)
    return candidates


def _heavy_coupling(task: Task) -> list[Candidate]:
    """Propose the solvers on the whole problem, where coupling rows would slow the blocks.

    Multipliers settle slowly, unless they are few and the sweep finds them from curved flows of fixed trips.
    """
    problem = task.problem
    if not _may_be_whole(task) or not problem.coupling or problem.routed:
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
    """Propose decomposition, followed by the solvers that may take over if it stalls."""
    problem = task.problem
    if not _is_left_to_us(task):
        return [Candidate("decomposition", "the options ask for it")]
    # A pass over networks is cheap, and their multipliers may take many to settle.
    networks = facts.all_networks(problem)
    first = _BY_BLOCKS._replace(patience=100) if networks else _BY_BLOCKS
    by_routes = Candidate("columns", "its master can take coupling rows exactly")
    if task.planners_gap:
        return _for_planners_gap(task, first, by_routes)
    if problem.size <= _FACTORS_IN_SECONDS:
        first = first._replace(trial=25)
    if problem.joint is not None or not _is_accepted(by_routes, task):
        return [first, *_without_blocks(task)]
    if problem.routed:
        return [first, by_routes]
    if networks and facts.factor_work(problem) > _BEARABLE_FACTOR:
        return [first, by_routes, *_without_blocks(task)]
    return [first, *_without_blocks(task)]


def _for_planners_gap(task: Task, by_blocks: Candidate, by_routes: Candidate) -> list[Candidate]:
    """Only decomposition measures the planners' gap, so `columns` can only prepare a point for it."""
    pairs = sum(len(block.sinks) for block in task.problem.networks)
    if pairs > _MOST_ROUTED_PAIRS or not _is_accepted(by_routes, task):
        return [by_blocks]
    again = by_blocks._replace(reason="it measures the planners' gap")
    return [by_blocks, by_routes._replace(prepares=True), again]


# The first rule that gives a list, and whose first solver accepts the task, decides.
RULES: list[Callable[[Task], list[Candidate]]] = [
    _logit,
    _known_basis,
    _listed_paths,
    _uncurved_flows,
    _one_system,
    _heavy_coupling,
    _blocks,
]
