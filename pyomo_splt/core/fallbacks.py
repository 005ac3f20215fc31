"""What is tried when a solve goes wrong: one table, `FALLBACKS`, to be read from top to bottom.

Each row names a trouble, a condition, a remedy and a line for the log. The code that meets a
trouble describes its `Situation`, looks up the rows that apply, and carries out their remedies
in the table's order. Where no row applies, the trouble stands, as the solve's status or error.

The table runs from the inside out. A trouble that one part leaves unmended may come up again in
the next: a solver's stall that no other solver mends is a stall of the whole attempt.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple


class Trouble(enum.Enum):
    """What has gone wrong."""

    NO_BOUND = "the blocks' multipliers give no bound"
    NO_PROOF = "the blocks can neither prove their point optimal nor improve it"
    SOLVER_STALLED = "a solver has stalled, is too slow, or asks for help"
    NO_HELP = "no later solver could help a solver that has stalled"
    LATER_SOLVER_FAILED = "a solver that took over has raised an error"
    ONLY_PREPARED = "a solver has ended whose gap is not of the kind that was asked for"
    TINY_SIDES = "some rows' sides look like rounding, even once the units are scaled away"
    RESTART_FAILED = "an attempt from an earlier solve's optimum has ended in any trouble"
    SUBSOLVER_FAILED = "the engine has raised a subsolver's error"
    CONFLICT_UNPROVED = "rows seem to conflict, but not by more than their rounding"
    LAST_CHECK_OBJECTS = "the answer does not hold up against the model as it was typed"
    ATTEMPT_STALLED = "the engine has stalled, with every solver that it may use"
    NO_POINT = "the attempts ended as infeasible or stalled, and found no point"
    NO_DEFINITION = "a nonlinear row defines no variable"
    RISKY_DEFINITION = "a definition beside a Flows would set its variable's limits aside"
    ROWS_UNPROVED = "the barrier has proved no optimum of a model with convex rows"
    RELAXATION_UNBOUNDED = "the tangents of the convex rows leave the model unbounded"
    NOT_CONVEX = "the objective could not be shown to be convex"
    NOT_APART = "the blocks of a Blocks cannot be reduced or judged one by one"
    OUTER_MODEL_REFUSED = "a model with a Blocks is refused, as far as its totals alone can show"
    STALLED_APART = "a solve with the blocks of a Blocks apart has stalled"


class Remedy(enum.Enum):
    """What is done about a trouble."""

    TANGENT_BOUND = "minimise the objective's tangent under all rows, for a bound"
    ASK_FOR_HELP = "ask the loop to let the next solver try"
    BORROW_NEWTON = "keep the point, and compare it with the optimum of Newton's method"
    NEXT_SOLVER = "start the next solver in the list of engine/choice.py"
    RESUME = "let the stalled solver go on from where it stopped"
    GIVE_UP_SOLVER = "count the error as a stall, so that the earlier solver's point stands"
    SIDES_AS_ZERO = "solve with the tiny sides read as zero"
    START_AFRESH = "solve as if there had been no earlier solve"
    UNREDUCED = "solve by Newton's method, with no row altered"
    WIDEN_ROWS = "widen each row by its rounding, and solve with no reductions"
    BY_BLOCKS = "solve by decomposition"
    JOIN_BLOCKS = "solve with the coupling rows inside one block"
    ROWS_IN_BARRIER = "solve by the barrier method, with the rows' own curvature"
    RELAX_ROWS = "solve a sequence of relaxations, which hold the rows by their tangents"
    PROXIMAL = "add curvature about the last point, and solve the relaxation again"
    READ_IN_FULL = "read the terms of each Flows too, and begin again"
    WRITE_OUT_BLOCKS = "solve one model that holds every block's variables and rows"


class Keep(enum.Enum):
    """When the outcome of a further attempt at a model replaces the outcome that was in trouble."""

    ALWAYS = "whatever it is"
    IF_BETTER = "if it has converged, or is the first to be feasible"
    IF_CONCLUSIVE = "if it has converged, or proves that there is no optimum"
    IF_HARMLESS = "unless it is infeasible, or the moved sides matter to the optimum"


class Situation(NamedTuple):
    """The facts on which the conditions depend. A caller gives those that bear on its trouble."""

    # What the user asked for.
    algorithm_is_named: bool = False
    kernel_is_named: bool = False  # The option `subsolver` is "network".
    has_checkpoint: bool = False
    planners_gap: bool = False

    # The problem.
    suits_newton: bool = False
    suits_tangents: bool = False  # It is convex, and `columns` can minimise its tangent.
    has_joint_function: bool = False
    has_coupling_rows: bool = False
    has_tiny_sides: bool = False
    rows_are_convex: bool = False  # It has nonlinear inequalities, and all are convex.
    rows_suit_barrier: bool = False  # They are convex, and the whole model is cheap to factor.
    is_read_in_full: bool = False
    fits_written_out: bool = False  # The blocks of its Blocks are small enough in all.

    # The solve so far.
    solver_is_left: bool = False
    is_last_resort: bool = False  # No other solver was left when this solver was created.
    tangents_are_left: bool = False
    newton_was_asked: bool = False
    only_asked_for_help: bool = False  # The solver is able to go on.
    by_rounding: bool = False  # Rounding ended the solver's run, as it would end any other's.
    has_point: bool = False
    has_converged: bool = False
    budget_is_spent: bool = False  # The time is up, or Ctrl-C was pressed.
    was_solved_whole: bool = False  # The solver made no use of blocks.


class Fallback(NamedTuple):
    """One row of the table. `log` is a template for `str.format`, and is empty for a silent remedy."""

    trouble: Trouble
    when: Callable[[Situation], bool]
    remedy: Remedy
    log: str = ""
    keep: Keep = Keep.ALWAYS


def _always(now: Situation) -> bool:
    return True


FALLBACKS = (
    # Within a solver over blocks. solvers/master/second_opinion.py carries these out.
    Fallback(
        Trouble.NO_BOUND,
        when=lambda now: now.suits_tangents and now.tangents_are_left,
        remedy=Remedy.TANGENT_BOUND,
    ),
    Fallback(
        Trouble.NO_PROOF,
        when=lambda now: now.solver_is_left,
        remedy=Remedy.ASK_FOR_HELP,
    ),
    Fallback(
        Trouble.NO_PROOF,
        when=lambda now: (
            now.is_last_resort
            and now.suits_newton
            and not now.planners_gap
            and not now.newton_was_asked
        ),
        remedy=Remedy.BORROW_NEWTON,
    ),
    # Between the solvers of one problem. engine/loop.py carries these out.
    Fallback(
        Trouble.SOLVER_STALLED,
        when=lambda now: now.solver_is_left and not now.by_rounding,
        remedy=Remedy.NEXT_SOLVER,
        log="{why}, so the solver is now {solver}",
    ),
    Fallback(
        Trouble.LATER_SOLVER_FAILED,
        when=_always,
        remedy=Remedy.GIVE_UP_SOLVER,
        log="{why}, so that solver is given up",
    ),
    Fallback(
        Trouble.NO_HELP,
        when=lambda now: now.only_asked_for_help,
        remedy=Remedy.RESUME,
    ),
    # With the budget spent, the next solver takes no step, but still measures the point's gap.
    Fallback(
        Trouble.ONLY_PREPARED,
        when=lambda now: (
            now.solver_is_left and now.has_point and (now.has_converged or now.budget_is_spent)
        ),
        remedy=Remedy.NEXT_SOLVER,
        log="{why}, so the solver is now {solver}",
    ),
    # Between the attempts at a model with linear rows. plugin/attempts.py carries these out.
    Fallback(
        Trouble.TINY_SIDES,
        when=lambda now: now.has_tiny_sides,
        remedy=Remedy.SIDES_AS_ZERO,
        log="sides up to {side:.1e}, as in {row}, were taken for rounding and read as zero",
        keep=Keep.IF_HARMLESS,
    ),
    Fallback(
        Trouble.RESTART_FAILED,
        when=_always,
        remedy=Remedy.START_AFRESH,
        log="the start from the last solve has led to no answer, so the model is solved afresh",
    ),
    Fallback(
        Trouble.SUBSOLVER_FAILED,
        when=lambda now: not now.algorithm_is_named,
        remedy=Remedy.UNREDUCED,
        log="{why}, so the model is solved again without reductions",
    ),
    Fallback(
        Trouble.CONFLICT_UNPROVED,
        when=_always,
        remedy=Remedy.WIDEN_ROWS,
        log="the conflict may be one of rounding, so the model is solved again without reductions",
    ),
    Fallback(
        Trouble.LAST_CHECK_OBJECTS,
        when=lambda now: now.suits_newton,
        remedy=Remedy.UNREDUCED,
        log="{why}, so the model is solved again without reductions",
        keep=Keep.IF_BETTER,
    ),
    Fallback(
        Trouble.LAST_CHECK_OBJECTS,
        when=lambda now: now.was_solved_whole and not now.has_joint_function,
        remedy=Remedy.BY_BLOCKS,
        log="{why}, so the model is solved again by blocks",
        keep=Keep.IF_BETTER,
    ),
    Fallback(
        Trouble.ATTEMPT_STALLED,
        when=lambda now: (
            now.has_coupling_rows
            and now.algorithm_is_named
            and not now.kernel_is_named
            and not now.has_checkpoint
        ),
        remedy=Remedy.JOIN_BLOCKS,
        log="the multipliers stalled, so the coupling rows join the blocks into one",
        keep=Keep.IF_CONCLUSIVE,
    ),
    # After a conflict, a side counts as tiny even if it could be a small unit.
    Fallback(
        Trouble.NO_POINT,
        when=lambda now: now.has_tiny_sides,
        remedy=Remedy.SIDES_AS_ZERO,
        log="sides up to {side:.1e}, as in {row}, were taken for rounding and read as zero",
        keep=Keep.IF_HARMLESS,
    ),
    # Between the ways to read a model. plugin/run.py and plugin/relaxations.py carry these out.
    Fallback(
        Trouble.RISKY_DEFINITION,
        when=lambda now: now.rows_are_convex,
        remedy=Remedy.RELAX_ROWS,
    ),
    Fallback(
        Trouble.NO_DEFINITION,
        when=lambda now: now.rows_suit_barrier,
        remedy=Remedy.ROWS_IN_BARRIER,
    ),
    Fallback(
        Trouble.ROWS_UNPROVED,
        when=lambda now: now.rows_are_convex,
        remedy=Remedy.RELAX_ROWS,
        log="{why}, so the convex rows are met by relaxations",
    ),
    Fallback(
        Trouble.NO_DEFINITION,
        when=lambda now: now.rows_are_convex,
        remedy=Remedy.RELAX_ROWS,
    ),
    Fallback(
        Trouble.RELAXATION_UNBOUNDED,
        when=_always,
        remedy=Remedy.PROXIMAL,
    ),
    # The terms that were read may be convex only together with the terms that were not.
    Fallback(
        Trouble.NOT_CONVEX,
        when=lambda now: not now.is_read_in_full,
        remedy=Remedy.READ_IN_FULL,
    ),
    # For a model with a Blocks. plugin/by_rule/solving.py carries these out.
    Fallback(
        Trouble.NOT_APART,
        when=_always,
        remedy=Remedy.WRITE_OUT_BLOCKS,
        log="{why}, so the blocks are written out as one model",
    ),
    # The blocks' rows may keep the totals where the objective is convex.
    Fallback(
        Trouble.OUTER_MODEL_REFUSED,
        when=lambda now: now.fits_written_out,
        remedy=Remedy.WRITE_OUT_BLOCKS,
        log="the totals alone do not show the model to be convex, so the blocks are written out",
    ),
    Fallback(
        Trouble.STALLED_APART,
        when=lambda now: now.fits_written_out,
        remedy=Remedy.WRITE_OUT_BLOCKS,
        log="{why}, so the blocks are written out as one model",
        keep=Keep.IF_CONCLUSIVE,
    ),
)


def fallbacks(trouble: Trouble, situation: Situation) -> list[Fallback]:
    """Return the rows that apply to this trouble, in the order in which they are to be tried."""
    return [row for row in FALLBACKS if row.trouble is trouble and row.when(situation)]


def first_fallback(trouble: Trouble, situation: Situation) -> Fallback | None:
    """Return the first row that applies to this trouble, or None if the trouble must stand."""
    rows = fallbacks(trouble, situation)
    return rows[0] if rows else None


def remedy_for(trouble: Trouble, situation: Situation) -> Remedy | None:
    """Return the first remedy for this trouble, or None if the trouble must stand."""
    row = first_fallback(trouble, situation)
    return None if row is None else row.remedy
