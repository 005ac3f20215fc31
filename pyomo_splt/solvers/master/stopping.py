"""The evidence for stopping.

With y = f′(t), convexity gives the bound (§7.2, remark 5)

    bound = objective + Σ_coupling y·(t − b) − gap,    gap = −min h^L(d) over feasible d,

less an allowance for rounding. The solve has converged when

    objective − bound ≤ max(rel_gap·|objective|, abs_gap),

and every coupling row holds to `feasibility_tol`, and their priced violation is within the same
tolerance. Two weaker signs prove nothing, since both depend on the units: a small gap over a box
around x, where h^L has no minimum, and a gap that the rounding of t could explain. Either only asks
another solver for its evidence.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import EPSILON, Floats, Ints, Sparse, dot, nonzero
from pyomo_splt.core.budget import Stop
from pyomo_splt.core.conjugate import fenchel_gap
from pyomo_splt.core.evaluate import evaluate, totals_at
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Status
from pyomo_splt.solvers.master.coupling import Coupling
from pyomo_splt.solvers.master.poles import Poles
from pyomo_splt.solvers.master.state import Iterate, State
from pyomo_splt.solvers.verdicts import FINEST_GAP, allowed_residual, by_newton_step, to_rounding


class Assessment(NamedTuple):
    """What is known of a point before the blocks have priced it."""

    iterate: Iterate
    prices: Floats
    objective: float  # Infinite outside the terms' domain.
    lagrangian: float
    magnitude: float  # Σ |y·t| + |linear cost|: in traffic, the total travel cost.
    bend: float  # Σ f″·t², which gives the objective a size where its slope vanishes.
    rounding: float  # The rounding error of the objective.
    noise: float  # The error that the rounding of t causes in the gap.
    travel_noise: float  # The noise of the travel costs and the demand models' own terms alone.
    violation: float
    priced_violation: float
    convex: bool  # Whether the tangent here is known to lie below the objective.


def assess(
    state: State, iterate: Iterate, coupling: Coupling, poles: Poles, plain: bool
) -> Assessment:
    """Evaluate the objective, the prices, the violation and their rounding errors at the state's totals.

    ``plain`` says that the terms are powers of flows, whose curvature only grows.
    """
    joint = state.problem.joint
    t = state.t
    f, prices, curvature = evaluate(state.terms, t, True)
    f[coupling.rows] = 0.0
    fixed = state.problem.constant + state.linear
    if joint is not None:
        f[: joint.size] = 0.0
        fixed += joint.tangent(t[: joint.size])[0]
    trips = state.trips.figures()
    fixed = fixed + trips.value
    size = trips.size
    smooth = fixed + float(f.sum())
    outside, values = poles.true_values()
    y = prices[coupling.rows]
    excess = coupling.excess()
    magnitude = dot(np.abs(prices), np.abs(t)) + abs(state.linear)
    spread = np.maximum(np.abs(t), 1e-3 * state.scale)
    # Curvature that is large only beside t, or near a limit, excuses no gap.
    if not plain:
        curvature = np.minimum(curvature, totals_at(state.terms, t + spread).h)
    curvature[coupling.rows] = 0.0
    curvature[poles.term] = 0.0
    bend = dot(curvature, spread**2)
    return Assessment(
        iterate,
        prices,
        objective=smooth + float((values - f[outside]).sum()),
        lagrangian=smooth + dot(y, t[coupling.rows] - coupling.pressed(prices)),
        magnitude=magnitude,
        bend=bend,
        rounding=4 * EPSILON * (float(np.abs(f).sum()) + abs(fixed) + magnitude + size),
        noise=64 * EPSILON * (magnitude + bend + size),
        travel_noise=96 * EPSILON * (magnitude + bend + trips.utilities),
        violation=float((excess / coupling.size).max(initial=trips.violation)),
        priced_violation=dot(np.abs(y), excess) + trips.priced_violation,
        convex=poles.trusted() and (joint is None or joint.convex),
    )


def measured_gap(state: State, now: Assessment, coupling: Coupling) -> tuple[float, bool]:
    """Return the last pass's gap, with the cost of any prices that the blocks lifted, and whether it is finite."""
    gap = state.gap.total
    if not state.gap.lifts:
        return max(gap, 0.0), state.gap.bounded

    lift = _net_lift(Sparse.join(state.gap.lifts), len(now.prices))
    lifted_prices = now.prices + lift
    t = now.iterate.t
    rows = coupling.rows
    term = nonzero(lift[: len(t) - len(rows)])
    gap += dot(lift[term], t[term])

    extra = fenchel_gap(state.terms, term, t[term], lifted_prices[term])
    extra += dot(lifted_prices[rows], coupling.pressed(lifted_prices))
    extra -= dot(now.prices[rows], coupling.pressed(now.prices))
    if not math.isfinite(extra):
        return max(gap, 0.0), False
    return max(gap + extra, 0.0), state.gap.bounded


def _net_lift(lifts: Sparse, term_count: int) -> Floats:
    """For each price, add the largest rise that any block made to the largest fall."""
    rise = np.zeros(term_count)
    fall = np.zeros(term_count)
    np.maximum.at(rise, lifts.idx, lifts.value)
    np.minimum.at(fall, lifts.idx, lifts.value)
    return rise + fall


class StoppingRule:
    """Holds the best bound, and applies the stopping rule."""

    def __init__(self, options: Options, planners: bool, networks: bool) -> None:
        self.options = options
        self.planners = planners  # Measure the point's own gap against `magnitude` instead.
        self.networks = networks  # Flows share one unit and start from zero, so rounding is plain.
        self.bound = -math.inf
        self.residual = 0.0  # Of the demand models' equations, at the last measure.
        self._proof: tuple[float, Floats] | None = None  # The best bound of a pass, and its prices.
        self._optimum: tuple[float, float] | None = (
            None  # Another solver's optimum, and its rounding.
        )

    def unit(self, now: Assessment) -> float:
        """Return the size against which a relative gap is measured."""
        finite = now.objective if math.isfinite(now.objective) else now.lagrangian
        return now.magnitude if self.planners else abs(finite)

    def tolerance(self, now: Assessment) -> float:
        """Return the absolute gap that the options allow at this point."""
        return self.options.tolerance(self.unit(now))

    def feasible(self, now: Assessment) -> bool:
        """Say whether the point is in the terms' domain and keeps the coupling rows."""
        return math.isfinite(now.objective) and now.violation <= self.options.feasibility_tol

    def record(self, now: Assessment, gap: float, bounded: bool) -> tuple[float, bool]:
        """Note a measured gap. Return how far above the optimum the point is, and whether that is proved."""
        distance = now.objective - now.lagrangian + gap
        proved = bounded and now.convex
        if proved:
            least = now.lagrangian - gap - now.rounding
            self.bound = max(self.bound, least)
            if self._proof is None or least > self._proof[0]:
                self._proof = least, now.prices.copy()
        if self._optimum is not None:
            return abs(now.objective - self._optimum[0]), True
        if self.planners or not (proved or now.objective - self.bound <= self.tolerance(now)):
            return max(distance, 0.0), proved
        return max(now.objective - self.bound, 0.0), True

    def proving_prices(self, now: Assessment, rows: Ints) -> Floats:
        """Return the point's prices, with these rows' multipliers from the pass that proved the best bound.

        A multiplier is λ + ρ × the row's residual, so under a large ρ it can drift while the point hardly moves.
        """
        prices = now.prices.copy()
        if self._proof and not self.planners and now.objective - self._proof[0] <= self.reach(now):
            prices[rows] = self._proof[1][rows]
        return prices

    def adopt(self, optimum: float, rounding: float, bound: float | None) -> None:
        """Take over the optimum that another solver found, with its rounding error and any bound."""
        self._optimum = optimum, rounding
        if bound is not None:
            self.bound = max(self.bound, bound)

    def converged(self, now: Assessment, distance: float) -> bool:
        """Say whether a proved distance from the optimum is small enough to stop."""
        if self._optimum:
            _, floor = self._optimum
        elif self.networks:
            floor = self._floor(now)
        else:
            floor = 0.0
        # An objective below the bound shows that the point only seems feasible.
        within = self._within(now, max(distance, self.bound - now.objective), floor)
        return within and (not self.planners or self.residual <= allowed_residual(self.options))

    def reach(self, now: Assessment) -> float:
        """The largest gap that could count as convergence."""
        return max(self.tolerance(now), self._floor(now))

    def plausible(self, now: Assessment, distance: float) -> bool:
        """Say whether this distance would count as convergence, if it were proved."""
        return self._within(now, distance, self._floor(now))

    def _floor(self, now: Assessment) -> float:
        """Return the gap that rounding could explain, or zero if the options ask for more than doubles can give."""
        # The planners' gap is summed apart from the objective, so a large constant there excuses nothing.
        floor = now.travel_noise if self.planners else now.noise + 4 * now.rounding
        askable = self.options.rel_gap >= FINEST_GAP or self.unit(now) <= 1e8 * floor
        return floor if askable else 0.0

    def _within(self, now: Assessment, distance: float, floor: float) -> bool:
        """Say whether the point is feasible, with its distance and priced violation within tolerance or floor."""
        worst = max(distance, now.priced_violation)
        return self.feasible(now) and worst <= max(self.tolerance(now), floor)

    def verdict(self, now: Assessment, distance: float) -> Stop:
        """Return the stop for a converged point. Its message names any evidence other than the plain gap."""
        if max(distance, now.priced_violation) > self.tolerance(now):
            return to_rounding()
        if self.planners or now.objective - self.bound <= self.tolerance(now):
            return Stop(Status.CONVERGED)
        return Stop(Status.CONVERGED, by_newton_step(self.bound))

    def relative(self, now: Assessment, distance: float) -> float:
        """Express a distance from the optimum as a relative gap."""
        return distance / (self.unit(now) or 1.0)


class Optimum(Stop):
    """The solve has converged, at a point that the blocks may since have left."""

    def __init__(self, rule: StoppingRule, now: Assessment, distance: float) -> None:
        verdict = rule.verdict(now, distance)
        super().__init__(verdict.status, verdict.message, by_rounding=verdict.by_rounding)
        self.iterate = now.iterate
        self.distance = distance
