"""highspy behind one checked call."""

import threading
from typing import NamedTuple

import highspy
import numpy as np

from pyomo_splt.core.arrays import Flags, Floats, Ints, Sparse
from pyomo_splt.core.budget import Deadline
from pyomo_splt.core.errors import OutOfTime, SubsolverError

Outcome = highspy.HighsModelStatus
_SETTLED = (Outcome.kOptimal, Outcome.kInfeasible, Outcome.kUnbounded, Outcome.kModelEmpty)
_STATUSES = np.array([highspy.HighsBasisStatus.kLower, highspy.HighsBasisStatus.kBasic], object)
# `threads` keeps its default: any other value clashes with other users of HiGHS in the process.
_COMMON: dict[str, bool | int | float | str] = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}
_SETTINGS: dict[str, dict[str, bool | int | float | str]] = {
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
    # From a similar program's basis. HiGHS chooses the primal method if that basis is still feasible.
    # Devex weights cost nothing to set up, where the steepest edges need a solve for each row.
    "again": {"simplex_strategy": 0, "simplex_dual_edge_weight_strategy": 1},
    # New columns leave the last basis feasible.
    "growing": {"simplex_strategy": 4, "presolve": "choose", "primal_feasibility_tolerance": 1e-9},
}
_SMALL_ENTRY = 1e-6
_USUAL_NEGLIGIBLE = 1e-9  # HiGHS's default for `small_matrix_value`.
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
    """How HiGHS ended, with the solution if there is one."""

    outcome: Outcome
    values: Floats = np.zeros(0)
    multipliers: Floats = np.zeros(0)  # Of the rows; or a dual ray, if there is no point.
    basic: Ints = np.zeros(0)  # Columns, and -1 - i for the slack of row i.

    @staticmethod
    def of(highs: highspy.Highs, outcome: Outcome) -> "LpAnswer":
        """Read the values and the multipliers from a solver that has just run."""
        if outcome != Outcome.kOptimal:
            return LpAnswer(outcome)
        found = highs.getSolution()
        return LpAnswer(
            outcome, np.fromiter(found.col_value, float), np.fromiter(found.row_dual, float)
        )


def check(status: highspy.HighsStatus, action: str) -> None:
    """Raise `SubsolverError` for a failed call, which highspy reports only by its status."""
    if status == highspy.HighsStatus.kError:
        raise SubsolverError(f"HiGHS could not {action}")


def new_solver(settings: str) -> highspy.Highs:
    """Create a silent solver with the named entry of `_SETTINGS`."""
    highs = highspy.Highs()
    for name, value in (_COMMON | _SETTINGS[settings]).items():
        check(highs.setOptionValue(name, value), f"set {name}")
    return highs


def set_time_limit(highs: highspy.Highs, deadline: Deadline) -> None:
    """Let HiGHS's next call last until the deadline, or raise `OutOfTime` if that has passed."""
    deadline.check()
    # HiGHS's clock runs on from one solve to the next.
    limit = highs.getRunTime() + max(deadline.left, 0.0)
    check(highs.setOptionValue("time_limit", limit), "set a limit")


def run(highs: highspy.Highs, deadline: Deadline, interruptible: bool = True) -> Outcome:
    """Run HiGHS until it has an outcome, or raise `OutOfTime`.

    Python handles Ctrl-C only while it runs, so an `interruptible` run calls back at each iteration.
    """

    def poll(event: highspy.highs.HighsCallbackEvent) -> None:
        event.interrupt(deadline.has_passed)

    set_time_limit(highs, deadline)
    hooks = (highs.cbSimplexInterrupt, highs.cbIpmInterrupt) if interruptible else ()
    for hook in hooks:
        hook.subscribe(poll)
    try:
        highs.run()
    finally:
        for hook in hooks:
            hook.unsubscribe(poll)
    outcome = highs.getModelStatus()
    if outcome in (Outcome.kTimeLimit, Outcome.kInterrupt):
        raise OutOfTime
    return outcome


def _loaded(attempt: str, program: Program) -> highspy.Highs:
    """Pass the program to this thread's solver for the named settings, and return the solver."""
    if not hasattr(_solvers, attempt):
        setattr(_solvers, attempt, new_solver(attempt))
    highs = getattr(_solvers, attempt)
    pass_model(highs, program)
    return highs


def pass_model(highs: highspy.Highs, program: Program) -> None:
    """Give a solver this program, in place of any that it had."""
    matrix = program.matrix
    sizes = matrix.size, len(program.row_lower), len(matrix.idx)
    entries = matrix.ptr.view(np.int32), matrix.idx.view(np.int32), matrix.value
    continuous = np.zeros(matrix.size, np.int32)
    by_column = int(highspy.MatrixFormat.kColwise)
    minimise = int(highspy.ObjSense.kMinimize)
    vectors = program.cost, program.lower, program.upper, program.row_lower, program.row_upper
    # HiGHS also takes this setting for the noise in a proof of infeasibility. With the finest, it may reject its
    # own proofs without end. So the finest is only for a matrix that needs it.
    has_small_entries = np.abs(matrix.value).min(initial=1.0) < _SMALL_ENTRY
    negligible = _COMMON["small_matrix_value"] if has_small_entries else _USUAL_NEGLIGIBLE
    check(highs.setOptionValue("small_matrix_value", negligible), "set what is negligible")
    status = highs.passModel(*sizes, by_column, minimise, 0.0, *vectors, *entries, continuous)
    check(status, "take the model")


def solve_whole(program: Program, deadline: Deadline) -> LpAnswer:
    """Solve with presolve, for a program that is posed only once. The answer has no ray."""
    highs = _loaded("presolved", program)
    try:
        return with_basis(highs, run(highs, deadline))
    finally:
        highs.clearModel()


def with_basis(highs: highspy.Highs, outcome: Outcome) -> LpAnswer:
    """Read the answer from a solver that has just run, with the basis if it is an optimum."""
    answer = LpAnswer.of(highs, outcome)
    if outcome != Outcome.kOptimal:
        return answer
    return answer._replace(basic=_basic_variables(highs, has_factor=False))


def solve(program: Program, basis: tuple[Flags, Flags] | None, deadline: Deadline) -> LpAnswer:
    """Solve from a basis (flags for the columns and the rows), and afresh if that is inconclusive."""
    rows = len(program.row_lower)
    entries = len(program.matrix.idx)
    attempts = ["dual", "primal"]
    if rows and entries > 3000 * rows:
        attempts.insert(0, "wide")
    elif basis:
        attempts.insert(0, "warm")

    for attempt in attempts:
        highs = _loaded(attempt, program)
        if attempt == "warm" and basis and not set_basis(highs, *basis):
            continue
        outcome = run(highs, deadline, interruptible=attempt != "warm")
        # Of the interior point method's outcomes, only an optimum is final.
        if outcome == Outcome.kOptimal or (attempt != "wide" and outcome in _SETTLED):
            break

    if outcome == Outcome.kInfeasible:
        _, exists, ray = highs.getDualRay()  # type: ignore[attr-defined]  # The stubs lack it.
        return LpAnswer(outcome, multipliers=ray if exists else np.zeros(rows))
    answer = LpAnswer.of(highs, outcome)
    if outcome != Outcome.kOptimal:
        return answer
    has_factor = attempt != "wide" and entries > 0
    return answer._replace(basic=_basic_variables(highs, has_factor))


def set_basis(highs: highspy.Highs, columns: Flags, rows: Flags, alien: bool = False) -> bool:
    """Make the flagged columns and slacks basic. Return whether HiGHS accepts that basis.

    An `alien` basis may be singular, or have too many members or too few. HiGHS mends it.
    """
    start = highspy.HighsBasis()
    start.col_status = _STATUSES[columns.view(np.uint8)].tolist()
    start.row_status = _STATUSES[rows.view(np.uint8)].tolist()
    start.alien = alien
    return highs.setBasis(start) != highspy.HighsStatus.kError


def _basic_variables(highs: highspy.Highs, has_factor: bool) -> Ints:
    """Return the final basis, in the form of `LpAnswer.basic`."""
    if has_factor:  # With no factor, getBasicVariables crashes.
        return highs.getBasicVariables()[1]  # type: ignore[attr-defined]  # The stubs lack it.
    final = highs.getBasis()
    basic = int(highspy.HighsBasisStatus.kBasic)
    columns = np.flatnonzero(np.fromiter(map(int, final.col_status), int) == basic)
    slacks = np.flatnonzero(np.fromiter(map(int, final.row_status), int) == basic)
    return np.append(columns, -1 - slacks)


def release_threads() -> None:
    """End this thread's pool of HiGHS threads, or a later user who sets `threads` would be refused."""
    highspy.Highs.resetGlobalScheduler(True)
