"""A first point for the Newton steps: on the rows, and strictly inside every term's domain."""

import numpy as np
import scipy.sparse as sp

from pyomo_splt.blocks.highs import proofs
from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.budget import Budget, Stop
from pyomo_splt.core.solution import Status
from pyomo_splt.solvers.verdicts import empty_block
from pyomo_splt.solvers.whole.quadratic import Quadratic, Rows
from pyomo_splt.solvers.whole.system import Whole


def natural_point(whole: Whole) -> Floats:
    """Put each total at its term's centre or a width from its pole, and the rest as near zero as may be."""
    v = np.zeros(len(whole.cost))
    v[whole.carrier] = whole.centre
    v[whole.carrier[whole.pole_term]] = whole.pole + whole.inward * whole.width[whole.pole_term]
    return np.clip(v, whole.lower, whole.upper)


def projection(whole: Whole, rows: Rows, v: Floats, margin: Floats) -> Quadratic:
    """Pose the quadratic program of the feasible point nearest v, as the terms measure distance."""
    curvature = np.zeros(len(v))
    zeros = np.zeros(len(v))
    curvature[whole.joint_columns] = 1.0
    curvature[whole.carrier] = np.where(whole.quadratic, 0.0, whole.width**-2.0)
    lower, upper = whole.short_of_poles(margin)
    return Quadratic(rows, lower, upper, np.clip(v, lower, upper), zeros, curvature, zeros)


def pole_margins(whole: Whole, budget: Budget) -> Floats:
    """Find distances from the poles that some feasible point keeps. Totals that cannot leave a pole are pinned."""
    while not whole.pinned[whole.pole_term].all():
        loose = np.flatnonzero(~whole.pinned[whole.pole_term])
        at = whole.carrier[whole.pole_term[loose]]
        inward = whole.inward[loose]
        pick = sp.csr_array((inward, (np.arange(len(at)), at)), (len(at), len(whole.cost)))
        widest, forced = proofs.widest_margin(
            whole.system, pick, inward * whole.pole[loose], budget.deadline
        )
        if not forced.any():
            margin = np.zeros(len(whole.pole))
            margin[loose] = np.minimum(0.5 * widest, 0.1 * whole.width[whole.pole_term[loose]])
            return margin

        whole.pin(loose[forced])
        infinite = ~np.isfinite(whole.jets(natural_point(whole))[0, whole.pole_term])
        if infinite.any():
            _, _, name = whole.problem.poles[infinite.argmax()]
            raise Stop(Status.INFEASIBLE, f"no point satisfies the domain of {name}")
    return np.zeros(len(whole.pole))


def refute(whole: Whole, budget: Budget, tolerance: float = 0.0) -> None:
    """Stop if a sum of the rows shows that no point satisfies them."""
    weights = proofs.contradiction(whole.system, budget.deadline, tolerance)
    if weights is None:
        return
    of_blocks, ties = np.split(weights, whole.first_row[-1:])
    problem = whole.problem

    # Name the coupling rows and the domains that take part in the contradiction.
    tied = set(whole.lifted[ties != 0].tolist())
    first = problem.first_row
    names = [problem.coupling[j - first] for j in sorted(tied) if j >= first][:8]
    pressed = (whole.matrix.T @ weights)[whole.carrier[whole.pole_term]] * whole.inward < 0
    names += [f"the domain of {problem.poles[p][2]}" for p in np.flatnonzero(pressed)]
    if names or not of_blocks.any():
        by_term = np.zeros(problem.terms.size)
        by_term[whole.lifted] = -ties
        message = f"no point satisfies {', '.join(names[:8])}"
        raise Stop(Status.INFEASIBLE, message, coupling_weights=by_term[first:])

    # Otherwise the contradiction lies within the blocks: name the first, with its rows.
    q = int(np.searchsorted(whole.first_row, np.flatnonzero(of_blocks)[0], "right") - 1)
    rows = np.flatnonzero(of_blocks[whole.first_row[q] : whole.first_row[q + 1]])
    if len(problem.blocks) == 1:  # Its name is that of its first row, which need not be to blame.
        raise Stop(Status.INFEASIBLE, "the problem has no feasible point", (q, rows))
    raise empty_block(problem.blocks[q].name, (q, rows))
