"""Why a choice of the integers is infeasible, if it holds a term at a pole where the term is infinite.

No tangent of −log t rules out t = 0, and excluding such choices one by one could take for ever. A linear program
shows that t cannot leave the pole, and its duals show which integers that depends on. Every choice that agrees in
those is infeasible too.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_splt.blocks.highs import lp, proofs
from pyomo_splt.core.arrays import Flags, Floats, dot
from pyomo_splt.core.budget import Deadline
from pyomo_splt.plugin.integers.convex_model import ConvexModel
from pyomo_splt.plugin.integers.curves import TermCurves

_ROUNDING = 1e-14  # Of a term's total, as a share of its parts' sizes.


def causes(model: ConvexModel, choice: Floats, x: Floats, deadline: Deadline) -> Iterator[Flags]:
    """Flag the integers to blame, for each term that the choice holds at a pole. x is the master's point."""
    lower = model.p.lower.copy()
    upper = model.p.upper.copy()
    lower[model.integers] = choice
    upper[model.integers] = choice
    system = replace(model.p, lower=lower, upper=upper).system
    for curves in model.curves:
        if not isinstance(curves, TermCurves):
            continue
        for form, pole in curves.barriers_at(x):
            answer = proofs.minimise(system, form, deadline)
            if answer.outcome != lp.Outcome.kOptimal:
                continue
            rounding = _ROUNDING * dot(np.abs(form), np.abs(answer.values))
            if dot(form, answer.values) >= pole - rounding:
                reduced_costs = form - system.matrix.T @ answer.multipliers
                yield reduced_costs[model.integers] != 0
