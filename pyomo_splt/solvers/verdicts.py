"""The endings that several solvers share."""

import math
from collections.abc import Callable

import numpy as np

from pyomo_splt.core.arrays import EPSILON, Floats, Ints
from pyomo_splt.core.budget import Stop
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Status

FINEST_GAP = 4 * EPSILON  # A smaller relative gap cannot be asked of doubles.
RESCALE = "rescale the variables and the terms, or shift them so that large offsets do not cancel"
UNSETTLED = f"double precision cannot settle the optimum to this gap; {RESCALE}"
_NAMED = 8  # The most rows that a message names.


def allowed_residual(options: Options) -> float:
    """The share of all trips by which they may miss their demand model. The gap is about its square."""
    return max(math.sqrt(options.rel_gap), 1e-7)


def to_rounding() -> Stop:
    message = "the gap is down to the rounding of the objective"
    return Stop(Status.CONVERGED, message, by_rounding=True)


def unsettled() -> Stop:
    return Stop(Status.STALLED, UNSETTLED, by_rounding=True)


def no_progress() -> Stop:
    return Stop(Status.STALLED, "no further progress was possible")


def along_a_ray() -> Stop:
    return Stop(Status.UNBOUNDED, "the objective falls without limit along a feasible ray")


def empty_block(name: str, conflict: tuple[int, Ints] | None = None) -> Stop:
    return Stop(Status.INFEASIBLE, f"block {name} has no feasible point", conflict)


def by_newton_step(bound: float) -> str:
    beside = "there is no bound" if bound == -math.inf else "the bound is looser"
    return f"a Newton step gains less than the gap; {beside}"


def in_conflict(weights: Floats, name_of: Callable[[int], str]) -> Stop:
    """Infeasibility, naming the rows that weigh most in its proof."""
    weights = np.abs(weights)
    rows = np.argsort(-weights, kind="stable")[: (weights > 1e-3 * weights.max()).sum()].tolist()
    more = f" and {len(rows) - _NAMED} more" if len(rows) > _NAMED else ""
    names = ", ".join(map(name_of, rows[:_NAMED]))
    return Stop(Status.INFEASIBLE, f"no point satisfies {names}{more}")
