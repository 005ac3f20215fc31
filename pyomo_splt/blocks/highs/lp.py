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
_COMMON = {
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
    values: Floats
    multipliers: Floats  # Of the rows; for an infeasible program, a dual ray if HiGHS has one.
    basic: Ints  # Columns, and -1 - i for the slack of row i.


def check(status: Any, action: str) -> None:
    """Setters report failure by their status and do not raise."""
    if status == highspy.HighsStatus.kError:
        raise SubsolverError(f"HiGHS could not {action}")


def _highs(attempt: str) -> Any:
    """This thread's solver with the settings of that attempt."""
    made = _solvers.__dict__.setdefault("made", {})
    if attempt not in made:
        made[attempt] = highspy.Highs()
        for name, value in (_COMMON | _SETTINGS[attempt]).items():
            check(made[attempt].setOptionValue(name, value), f"set {name}")
    return made[attempt]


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
    highs, matrix = _highs(attempt), program.matrix
    sizes = matrix.size, len(program.row_lower), len(matrix.idx)
    entries = matrix.ptr.view(np.int32), matrix.idx.view(np.int32), matrix.value
    continuous = np.zeros(matrix.size, np.int32)
    check(highs.passModel(*sizes, 1, 1, 0.0, *program[1:], *entries, continuous), "take the model")
    return highs


def solve_whole(program: Program, deadline: Deadline) -> LpAnswer:
    """Solve with presolve, for a program that is posed only once. The answer has no basis and no ray."""
    highs, none = _loaded("presolved", program), np.zeros(0)
    try:
        outcome, found = run(highs, deadline), highs.getSolution()
        return LpAnswer(outcome, np.array(found.col_value), np.array(found.row_dual), none)
    finally:
        highs.clearModel()


def solve(program: Program, basis: tuple[Ints, Ints] | None, deadline: Deadline) -> LpAnswer:
    """Solve from a basis (flags for the columns and the rows), and afresh if that is inconclusive."""
    matrix, rows, none = program.matrix, len(program.row_lower), np.zeros(0)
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
        return LpAnswer(outcome, none, ray if exists else np.zeros(rows), none)
    if outcome != Outcome.kOptimal:
        return LpAnswer(outcome, none, none, none)
    found = highs.getSolution()
    values = np.fromiter(found.col_value, float, matrix.size)
    if attempt == "wide" or not len(matrix.idx):  # With no factor, getBasicVariables crashes.
        final = highs.getBasis()
        flags = (
            np.array(side, object) == _STATUSES[1] for side in (final.col_status, final.row_status)
        )
        basic = np.concatenate([np.flatnonzero(next(flags)), -1 - np.flatnonzero(next(flags))])
    else:
        basic = highs.getBasicVariables()[1]
    return LpAnswer(outcome, values, np.fromiter(found.row_dual, float, rows), basic)


def release_threads() -> None:
    """End this thread's pool of HiGHS threads, or a later user who sets `threads` would be refused."""
    highspy.Highs.resetGlobalScheduler(True)
