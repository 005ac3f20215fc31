"""A mixed-integer linear program in HiGHS, which can be watched and stopped as it runs."""

import enum
import math
from collections.abc import Callable
from typing import NamedTuple

import highspy
import numpy as np

from pyomo_splt.blocks.highs import lp
from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.budget import Deadline


class Ending(enum.Enum):
    """How a run has ended."""

    SOLVED = enum.auto()
    INFEASIBLE = enum.auto()
    NO_BOUND = enum.auto()  # Unbounded, unless it is infeasible.
    STOPPED = enum.auto()
    FAILED = enum.auto()


_ENDINGS = {
    lp.Outcome.kOptimal: Ending.SOLVED,
    lp.Outcome.kInfeasible: Ending.INFEASIBLE,
    lp.Outcome.kUnbounded: Ending.NO_BOUND,
    lp.Outcome.kUnboundedOrInfeasible: Ending.NO_BOUND,
    lp.Outcome.kTimeLimit: Ending.STOPPED,
    lp.Outcome.kInterrupt: Ending.STOPPED,
}


class MixedProgram(NamedTuple):
    """A linear program, the constant of its objective, and the columns that take whole values."""

    linear: lp.Program
    constant: float
    integers: Ints


class Accuracy(NamedTuple):
    """The gaps at which a run ends, and by how much a row or a whole number may be missed."""

    rel_gap: float
    abs_gap: float
    feasibility: float


class Progress(NamedTuple):
    """The best point of a run so far, with its objective and the bound."""

    values: Floats | None
    objective: float
    bound: float


def solve(
    program: MixedProgram,
    accuracy: Accuracy,
    deadline: Deadline,
    start: tuple[Ints, Floats] | None = None,
    watch: Callable[[Progress], bool] | None = None,
) -> tuple[Ending, Progress]:
    """Run branch and bound, from the values of some columns if `start` has them.

    `watch` is given each better point, and stops the run by returning True.
    """
    highs = _loaded(program, accuracy)
    lp.check(highs.setOptionValue("time_limit", max(deadline.left, 0.0)), "set a limit")
    if start is not None:
        columns, values = start
        highs.setSolution(len(columns), columns.astype(np.int32), values)
    _run(highs, deadline, watch)

    ending = _ENDINGS.get(highs.getModelStatus(), Ending.FAILED)
    info = highs.getInfo()
    bound = -math.inf
    if ending is Ending.INFEASIBLE:
        bound = math.inf
    elif ending in (Ending.SOLVED, Ending.STOPPED) and len(program.integers):
        # A run that is stopped before it begins leaves the count at -1, and no true bound.
        has_begun = ending is Ending.SOLVED or info.mip_node_count >= 0
        bound = info.mip_dual_bound if has_begun else -math.inf
    if info.primal_solution_status != highspy.SolutionStatus.kSolutionStatusFeasible:
        return Ending.FAILED if ending is Ending.SOLVED else ending, Progress(None, math.inf, bound)
    point = np.fromiter(highs.getSolution().col_value, float)
    return ending, Progress(point, info.objective_function_value, bound)


def _loaded(program: MixedProgram, accuracy: Accuracy) -> highspy.Highs:
    """Return a new, silent solver that holds the program."""
    highs = highspy.Highs()
    settings: dict[str, bool | float] = {
        "output_flag": False,
        "mip_rel_gap": accuracy.rel_gap,
        "mip_abs_gap": accuracy.abs_gap,
        "mip_feasibility_tolerance": accuracy.feasibility,
    }
    for name, value in settings.items():
        lp.check(highs.setOptionValue(name, value), f"set {name}")
    lp.pass_model(highs, program.linear)
    lp.check(highs.changeObjectiveOffset(program.constant), "take the objective's constant")
    count = len(program.integers)
    if count:
        kinds = np.full(count, int(highspy.HighsVarType.kInteger), np.uint8)
        status = highs.changeColsIntegrality(count, program.integers.astype(np.int32), kinds)
        lp.check(status, "take the integer variables")
    return highs


def _run(
    highs: highspy.Highs, deadline: Deadline, watch: Callable[[Progress], bool] | None
) -> None:
    """Run HiGHS with callbacks. An error in `watch` stops the run, and is raised after it."""
    is_stopped = False
    errors: list[Exception] = []

    def poll(event: highspy.highs.HighsCallbackEvent) -> None:
        event.interrupt(is_stopped or deadline.has_passed)

    def report(event: highspy.highs.HighsCallbackEvent) -> None:
        nonlocal is_stopped
        if watch is None or is_stopped:
            return
        data = event.data_out
        values = np.array(data.mip_solution, float)
        try:
            is_stopped = watch(Progress(values, data.objective_function_value, data.mip_dual_bound))
        except Exception as error:
            errors.append(error)
            is_stopped = True

    highs.cbMipInterrupt.subscribe(poll)
    highs.cbSimplexInterrupt.subscribe(poll)
    highs.cbMipImprovingSolution.subscribe(report)
    highs.run()
    highs.clearCallbacks()
    if errors:
        raise errors[0]
