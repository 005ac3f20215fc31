"""The evidence for stopping.

With y = f′(t), convexity gives the bound (§7.2, remark 5)

    bound = objective + Σ_coupling y·(t − b) − gap,    gap = −min h^L(d) over feasible d,

less an allowance for rounding. The solve has converged when

    objective − bound ≤ max(rel_gap·|objective|, abs_gap),

and every coupling row holds to `feasibility_tol`, and their priced violation is within the same
tolerance. If h^L has no minimum, the gap over a box around x takes the place of objective −
bound. That is the KKT residual in the objective's units, and no bound is claimed.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import EPSILON, Floats, dot
from pyomo_splt.core.evaluate import evaluate, totals_at
from pyomo_splt.core.options import Options
from pyomo_splt.engine.walls import Coupling, Poles
from pyomo_splt.methods.state import Iterate, State


class Standing(NamedTuple):
    """What is known of a point before the blocks have priced it."""

    iterate: Iterate
    prices: Floats
    objective: float  # Infinite outside the terms' domain.
    lagrangian: float
    magnitude: float  # Σ |y·t| + |linear cost|: in traffic, the total travel cost.
    bend: float  # Σ f″·t², which gives the objective a size where its slope vanishes.
    rounding: float  # Of the objective.
    noise: float  # Of the gap, through the rounding of t.
    violation: float
    priced_violation: float
    convex: bool  # Whether the tangent here is known to lie below the objective.


def assess(state: State, coupling: Coupling, poles: Poles) -> Standing:
    joint, t = state.problem.joint, state.t
    f, prices, curvature = evaluate(state.terms, t, True)
    f[coupling.rows] = 0.0
    fixed = state.problem.constant + state.linear
    if joint is not None:
        f[: joint.size] = 0.0
        fixed += joint.jet(t[: joint.size])[0]
    smooth = fixed + float(f.sum())
    outside, values = poles.true_values()
    y, excess = prices[coupling.rows], coupling.excess()
    magnitude = dot(np.abs(prices), np.abs(t)) + abs(state.linear)
    spread = np.maximum(np.abs(t), 1e-3 * state.scale)
    # Curvature that is large only beside t, or near a wall, excuses no gap.
    curvature = np.minimum(curvature, totals_at(state.terms, t + spread).h)
    curvature[coupling.rows] = curvature[poles.term] = 0.0
    bend = dot(curvature, spread**2)
    return Standing(
        state.keep(),
        prices,
        objective=smooth + float((values - f[outside]).sum()),
        lagrangian=smooth + dot(y, t[coupling.rows] - coupling.pressed(prices)),
        magnitude=magnitude,
        bend=bend,
        rounding=4 * EPSILON * (float(np.abs(f).sum()) + abs(fixed) + magnitude),
        noise=64 * EPSILON * (magnitude + bend),
        violation=float((excess / coupling.size).max(initial=0.0)),
        priced_violation=dot(np.abs(y), excess),
        convex=poles.trusted() and (joint is None or joint.convex),
    )


class Judge:
    """Holds the best bound, and applies the stopping rule."""

    def __init__(self, options: Options, planners: bool) -> None:
        self.options = options
        self.planners = planners  # Measure the point's own gap against `magnitude` instead.
        self.bound = -math.inf

    def unit(self, now: Standing) -> float:
        finite = now.objective if math.isfinite(now.objective) else now.lagrangian
        return now.magnitude if self.planners else abs(finite)

    def tolerance(self, now: Standing) -> float:
        return max(self.options.rel_gap * self.unit(now), self.options.abs_gap)

    def feasible(self, now: Standing) -> bool:
        return math.isfinite(now.objective) and now.violation <= self.options.feasibility_tol

    def record(self, now: Standing, gap: float, bounded: bool) -> float:
        """Note a measured gap. Returns how far the objective may be above the optimum."""
        own = now.objective - now.lagrangian + gap
        if not (bounded and now.convex):
            return max(own, 0.0)
        self.bound = max(self.bound, now.lagrangian - gap - now.rounding)
        return max(own if self.planners else now.objective - self.bound, 0.0)

    def converged(self, now: Standing, distance: float) -> bool:
        tolerance = self.tolerance(now)
        floor = now.noise + 4 * now.rounding
        if self.unit(now) <= 1e8 * floor:
            tolerance = max(tolerance, floor)  # An objective near zero has no relative gap.
        return self.feasible(now) and max(distance, now.priced_violation) <= tolerance

    def grounds(self, now: Standing, distance: float, bounded: bool) -> str:
        """What convergence rests on, where that is not the plain gap."""
        if max(distance, now.priced_violation) > self.tolerance(now):
            return "the objective is near zero, and the gap is down to rounding"
        return "" if bounded and now.convex else "by the KKT residual; there is no bound"

    def relative(self, now: Standing, distance: float) -> float:
        return distance / (self.unit(now) or 1.0)
