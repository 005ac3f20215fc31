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
    """Return the share of all trips by which they may miss their demand model.

    The gap is about the square of that share.
    """
    return max(math.sqrt(options.rel_gap), 1e-7)


def to_rounding() -> Stop:
    """End as converged, since the gap is as small as the objective's rounding allows."""
    message = "the gap is down to the rounding of the objective"
    return Stop(Status.CONVERGED, message, by_rounding=True)


def unsettled() -> Stop:
    """End as stalled, since rounding hides whether the point is optimal."""
    return Stop(Status.STALLED, UNSETTLED, by_rounding=True)


def no_progress() -> Stop:
    """End as stalled, since the steps no longer gain anything."""
    return Stop(Status.STALLED, "no further progress was possible")


def along_a_ray() -> Stop:
    """End as unbounded, since a ray proves it."""
    return Stop(Status.UNBOUNDED, "the objective falls without limit along a feasible ray")


def empty_block(name: str, conflict: tuple[int, Ints] | None = None) -> Stop:
    """End as infeasible, since one block's own rows cannot hold."""
    return Stop(Status.INFEASIBLE, f"block {name} has no feasible point", conflict)


def by_newton_step(bound: float) -> str:
    """Return the message for an optimum that a Newton step shows, and the bound does not."""
    beside = "there is no bound" if bound == -math.inf else "the bound is looser"
    return f"a Newton step gains less than the gap; {beside}"


def in_conflict(
    weights: Floats, name_of: Callable[[int], str], units: Floats | float = 1.0
) -> Stop:
    """End as infeasible, and name the rows that weigh most in the proof, each measured in its unit.

    The weights begin with those of the coupling rows.
    """
    sizes = np.abs(weights / units)
    count = (sizes > 1e-3 * sizes.max()).sum()
    rows = np.argsort(-sizes, kind="stable")[:count].tolist()
    names = ", ".join(name_of(row) for row in rows[:_NAMED])
    if len(rows) > _NAMED:
        names += f" and {len(rows) - _NAMED} more"
    return Stop(Status.INFEASIBLE, f"no point satisfies {names}", coupling_weights=weights)
