"""The proof that no point of the blocks satisfies the coupling rows and the terms' domains."""

import numpy as np

from pyomo_splt.blocks.messages import GapRequest
from pyomo_splt.core.arrays import dot
from pyomo_splt.core.budget import Stop
from pyomo_splt.core.evaluate import evaluate
from pyomo_splt.solvers.master import gaps
from pyomo_splt.solvers.master.coupling import Coupling
from pyomo_splt.solvers.master.poles import Poles
from pyomo_splt.solvers.master.state import State
from pyomo_splt.solvers.verdicts import in_conflict

_DRIFT = 1e-2  # The share of x's scale that is added to the size of a proof's sums.


def refute(state: State, coupling: Coupling, poles: Poles) -> Stop | None:
    """Return a stop if the slopes at these limits prove that no point of the blocks stays within them.

    With w those slopes and b the limits, any such point has w·(t − b) ≤ 0 (Farkas's lemma).
    """
    prices = state.prices()
    overrun = poles.outside()
    rows = np.concatenate([coupling.rows, poles.term[overrun]])
    limit = np.concatenate([coupling.pressed(prices), poles.place[overrun]])
    w = np.zeros(len(prices))
    w[coupling.rows] = prices[coupling.rows]
    w[poles.term[overrun]] = poles.outward[overrun] * np.abs(prices[poles.term[overrun]])
    if not w.any():
        return None
    unit = float(np.abs(w).max())
    w /= unit
    gaps.measure(state, GapRequest(w), unit)
    least = dot(w[rows], state.t[rows] - limit) - state.gap.total
    size = dot(np.abs(w[rows]), np.maximum(np.abs(limit), np.abs(state.t[rows]))) + state.gap.total
    size += _DRIFT * state.scale  # Totals that should be zero keep the rounding of earlier flows.
    # Touching a pole is no better than crossing it if the term is infinite there.
    at_poles = state.t.copy()
    at_poles[poles.term] = poles.place
    infinite = ~np.isfinite(evaluate(state.problem.terms, at_poles, False)[0, poles.term[overrun]])
    strict = (np.abs(w[poles.term[overrun]][infinite]) > 1e-3).any()
    needed = -1e-13 * size - 1e-300 if strict else 1e-10 * size
    is_proved = state.gap.bounded and not state.gap.lifts and least > needed
    if not is_proved:
        return None

    problem = state.problem

    def name_of(limit_number: int) -> str:
        if limit_number < len(problem.coupling):
            return problem.coupling[limit_number]
        _, _, name = problem.poles[overrun[limit_number - len(problem.coupling)]]
        return f"the domain of {name}"

    return in_conflict(w[rows], name_of)
