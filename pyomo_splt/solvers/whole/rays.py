"""The evidence that a problem is unbounded."""

import numpy as np

from pyomo_splt.blocks.highs import proofs
from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.budget import Budget
from pyomo_splt.core.evaluate import evaluate
from pyomo_splt.solvers.verdicts import along_a_ray
from pyomo_splt.solvers.whole.system import Whole

# Two distances, in widths of a term. A slope that is the same at both has reached its limit.
_NEAR = 1e30
_FAR = 1e60


def _outward_slopes(whole: Whole, sign: float, widths: float) -> Floats:
    """Return each term's slope away from its centre, at so many widths on the side with this sign."""
    _, slopes, _ = evaluate(whole.terms, whole.centre + sign * widths * whole.width, True)
    return sign * slopes


def check_for_ray(whole: Whole, budget: Budget) -> None:
    """Stop if the objective falls for ever along a ray. The caller must know a feasible point."""
    # How fast each variable's term grows far out, downwards and upwards. It is infinite where no ray may go.
    rates = np.zeros((2, len(whole.cost)))
    for side, sign in enumerate((-1.0, 1.0)):
        here = _outward_slopes(whole, sign, 1.0)
        near = _outward_slopes(whole, sign, _NEAR)
        far = _outward_slopes(whole, sign, _FAR)
        size = np.maximum(np.abs(far), np.abs(here))
        settled = (far - near <= 1e-9 * size) & (np.abs(far) < 1e100)
        limit = np.where(
            np.abs(far) > 1e-3 * np.abs(near), far, 0.0
        )  # A slope that dies away tends to zero.
        endless = np.isinf(whole.terms.table[:, T.LOW + side])
        rates[side, whole.carrier] = np.where(settled & endless, limit, np.inf)
    rates[:, whole.joint_columns] = np.inf
    if proofs.has_descent_ray(whole.system, whole.cost, rates[0], rates[1], budget.deadline):
        raise along_a_ray()
