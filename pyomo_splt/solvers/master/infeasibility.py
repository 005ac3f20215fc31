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

_DRIFT = 1e-2


def refute(state: State, coupling: Coupling, poles: Poles) -> Stop | None:
    """A stop, if the slopes at these limits prove that no point of the blocks stays within them.

    With w those slopes and b the limits, any such point has w·(t − b) ≤ 0 (Farkas's lemma).
    """
    prices = state.prices()
    out = poles.outside()
    rows = np.concatenate([coupling.rows, poles.term[out]])
    limit = np.concatenate([coupling.pressed(prices), poles.place[out]])
    w = np.zeros(len(prices))
    w[coupling.rows] = prices[coupling.rows]
    w[poles.term[out]] = poles.outward[out] * np.abs(prices[poles.term[out]])
    if not w.any():
        return None
    w /= (unit := float(np.abs(w).max()))
    gaps.measure(state, GapRequest(w), unit)
    least = dot(w[rows], state.t[rows] - limit) - state.gap.total
    size = dot(np.abs(w[rows]), np.maximum(np.abs(limit), np.abs(state.t[rows]))) + state.gap.total
    size += _DRIFT * state.scale  # Totals that should be zero keep the rounding of earlier flows.
    # Touching a pole is no better than crossing it if the term is infinite there.
    at_poles = state.t.copy()
    at_poles[poles.term] = poles.place
    infinite = ~np.isfinite(evaluate(state.problem.terms, at_poles, False)[0, poles.term[out]])
    strict = (np.abs(w[poles.term[out]][infinite]) > 1e-3).any()
    needed = -1e-13 * size - 1e-300 if strict else 1e-10 * size
    if state.gap.bounded and not state.gap.lifts and least > needed:
        problem = state.problem
        domains = (f"the domain of {problem.poles[p][2]}" for p in out)
        names = dict(enumerate(domains, len(problem.coupling)))
        return in_conflict(w[rows], lambda i: names.get(i) or problem.coupling[i])
    return None
