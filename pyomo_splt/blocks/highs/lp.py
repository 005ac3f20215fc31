"""highspy behind one checked call."""

import threading
from typing import Any, NamedTuple

import highspy
import numpy as np

from pyomo_splt.core.arrays import Floats, Ints, Sparse
from pyomo_splt.core.budget import Deadline
from pyomo_splt.core.errors import OutOfTime, SubsolverError

Outcome = highspy.HighsModelStatus
_SETTLED = (Outcome.kOptimal, Outcome.kInfeasible, Outcome.kUnbounded, Outcome.kModelEmpty)
_STATUSES = np.array([highspy.HighsBasisStatus.kLower, highspy.HighsBasisStatus.kBasic], object)
# `threads` keeps its default: any other value clashes with other users of HiGHS in the process.
_COMMON: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}
_SETTINGS: dict[str, dict[str, Any]] = {
    "warm": {  # For a program that is scaled already and starts near its solution.
        "simplex_scale_strategy": 0,
        "simplex_dual_edge_weight_strategy": 1,
        "dual_simplex_cost_perturbation_multiplier": 0.0,
        "simplex_iteration_limit": 20_000,
    },
    "wide": {"solver": "ipm"},  # The dual simplex is quadratic in the columns of a very long row.
    "dual": {},
    "presolved": {"presolve": "on"},
    "primal": {"simplex_strategy": 4},
    # New columns leave the last basis feasible.
    "growing": {"simplex_strategy": 4, "presolve": "choose", "primal_feasibility_tolerance": 1e-9},
}
_solvers = threading.local()


class Program(NamedTuple):
    """Minimise cost·z subject to lower ≤ z ≤ upper and row_lower ≤ matrix·z ≤ row_upper."""

    matrix: Sparse
    cost: Floats
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats


class LpAnswer(NamedTuple):
    outcome: Any
    values: Floats = np.zeros(0)
    multipliers: Floats = np.zeros(0)  # Of the rows; or a dual ray, if there is no point.
    basic: Ints = np.zeros(0)  # Columns, and -1 - i for the slack of row i.

    @staticmethod
    def of(highs: Any, outcome: Any) -> "LpAnswer":
        if outcome != Outcome.kOptimal:
            return LpAnswer(outcome)
        found = highs.getSolution()
        return LpAnswer(
            outcome, np.fromiter(found.col_value, float), np.fromiter(found.row_dual, float)
        )


def check(status: Any, action: str) -> None:
    """Setters report failure by their status and do not raise."""
    if status == highspy.HighsStatus.kError:
        raise SubsolverError(f"HiGHS could not {action}")


def new_solver(settings: str) -> Any:
    highs = highspy.Highs()
    for name, value in (_COMMON | _SETTINGS[settings]).items():
        check(highs.setOptionValue(name, value), f"set {name}")
    return highs


def run(highs: Any, deadline: Deadline, interruptible: bool = True) -> Any:
    """Run HiGHS until it has an outcome, or raise `OutOfTime`.

    Python handles Ctrl-C only while it runs, so an `interruptible` run calls back at each iteration.
    """

    def poll(event: Any) -> None:
        event.interrupt(deadline.has_passed)

    deadline.check()
    # HiGHS's clock runs on from one solve to the next.
    limit = highs.getRunTime() + max(deadline.left, 0.0)
    check(highs.setOptionValue("time_limit", limit), "set a limit")
    hooks = (highs.cbSimplexInterrupt, highs.cbIpmInterrupt) if interruptible else ()
    for hook in hooks:
        hook.subscribe(poll)
    try:
        highs.run()
    finally:
        for hook in hooks:
            hook.unsubscribe(poll)
    if (outcome := highs.getModelStatus()) in (Outcome.kTimeLimit, Outcome.kInterrupt):
        raise OutOfTime
    return outcome


def _loaded(attempt: str, program: Program) -> Any:
    """This thread's solver with the settings of that attempt."""
    if not hasattr(_solvers, attempt):
        setattr(_solvers, attempt, new_solver(attempt))
    highs = getattr(_solvers, attempt)
    matrix = program.matrix
    sizes = matrix.size, len(program.row_lower), len(matrix.idx)
    entries = matrix.ptr.view(np.int32), matrix.idx.view(np.int32), matrix.value
    continuous = np.zeros(matrix.size, np.int32)
    check(highs.passModel(*sizes, 1, 1, 0.0, *program[1:], *entries, continuous), "take the model")
    return highs


def solve_whole(program: Program, deadline: Deadline) -> LpAnswer:
    """Solve with presolve, for a program that is posed only once. The answer has no basis and no ray."""
    highs = _loaded("presolved", program)
    try:
        return LpAnswer.of(highs, run(highs, deadline))
    finally:
        highs.clearModel()


def solve(program: Program, basis: tuple[Ints, Ints] | None, deadline: Deadline) -> LpAnswer:
    """Solve from a basis (flags for the columns and the rows), and afresh if that is inconclusive."""
    matrix = program.matrix
    rows = len(program.row_lower)
    first = ["wide"] if rows and len(matrix.idx) > 3000 * rows else ["warm"] if basis else []
    for attempt in [*first, "dual", "primal"]:
        highs = _loaded(attempt, program)
        if attempt == "warm" and basis:
            start = highspy.HighsBasis()
            start.col_status, start.row_status = (
                _STATUSES[f.view(np.uint8)].tolist() for f in basis
            )
            start.alien = False
            if highs.setBasis(start) == highspy.HighsStatus.kError:
                continue
        outcome = run(highs, deadline, interruptible=attempt != "warm")
        if outcome in (_SETTLED[:1] if attempt == "wide" else _SETTLED):
            break
    if outcome == Outcome.kInfeasible:
        _, exists, ray = highs.getDualRay()
        return LpAnswer(outcome, multipliers=ray if exists else np.zeros(rows))
    answer = LpAnswer.of(highs, outcome)
    if outcome != Outcome.kOptimal:
        return answer
    if attempt != "wide" and len(matrix.idx):  # With no factor, getBasicVariables crashes.
        return answer._replace(basic=highs.getBasicVariables()[1])
    final = highs.getBasis()
    sides = (np.array(side, object) for side in (final.col_status, final.row_status))
    columns, slacks = (np.flatnonzero(side == _STATUSES[1]) for side in sides)
    return answer._replace(basic=np.append(columns, -1 - slacks))


def release_threads() -> None:
    """End this thread's pool of HiGHS threads, or a later user who sets `threads` would be refused."""
    highspy.Highs.resetGlobalScheduler(True)
