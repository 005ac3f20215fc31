"""The iterates of §5.3, §6.1 and §7.3, against traces that are worked out here from the thesis's text.

Each block splits its demand between two parallel roads, so its step is one number d: the flow that it
shifts from road 0 to road 1. The reference uses none of the package's code. Where the thesis leaves a
value open, or the package departs from it, the reference follows the table in docs/method.md.
"""

import math
from typing import NamedTuple

import pyomo.environ as pyo
import pytest
from checks import solve
from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_splt import OptionError

# The constants of §7.2, remark 1, and our η₀.
GAMMA1, GAMMA2 = 0.5, 0.75
RHO0, RHO1, RHO2, RHO3 = 0.3, 0.8, 1.3, 2.0
TRIALS = 3
ETA0 = 0.01


class Row(NamedTuple):
    """The state as an iteration begins, and what the iteration then did."""

    alpha: float
    sigma: float
    objective: float
    accepted: bool
    events: list


class Roads:
    """Minimise t₀ + t₀²/2 + 2t₁ + steepness·t₁²/2, where t holds the two roads' total flows."""

    def __init__(self, demands, steepness):
        self.demands = demands
        self.steepness = steepness
        self.blocks = range(len(demands))
        # Each block's flow on road 1. At the costs f′(0) road 0 is the cheaper (§7.2, remark 2).
        self.shifted = [0.0] * len(demands)

    def cost(self, first, second):
        return first + first**2 / 2 + 2 * second + self.steepness * second**2 / 2

    def model(self):
        model = pyo.ConcreteModel()
        model.x = pyo.Var(self.blocks, [0, 1], bounds=(0, None))
        model.demand = pyo.Constraint(
            self.blocks, rule=lambda m, q: m.x[q, 0] + m.x[q, 1] == self.demands[q]
        )
        totals = [sum(model.x[q, road] for q in self.blocks) for road in (0, 1)]
        model.cost = pyo.Objective(expr=self.cost(*totals))
        return model

    def f(self, d=0.0):
        second = sum(self.shifted) + d
        return self.cost(sum(self.demands) - second, second)

    def h(self, d):
        return self.f(d) - self.f()

    def separable(self, d, sigma):
        """Return h^S, the scaled separable approximation of §3.1."""
        return self.h(sigma * d) / sigma

    def slope(self):
        return (self.h(1.0) - self.h(-1.0)) / 2  # A central difference is exact for a quadratic.

    def clip(self, q, d, alpha):
        """Return the step nearest to d that is feasible and within the trust region."""
        return min(max(d, -alpha, -self.shifted[q]), alpha, self.demands[q] - self.shifted[q])

    def linear_optimum(self, q, alpha):
        return self.slope() * self.clip(q, -math.copysign(alpha, self.slope()), alpha)


class ExactSubproblems:
    """Solves SP_q, the limit of PL_q for a fine mesh, as the network kernel does on two roads."""

    def __init__(self, roads):
        self.roads = roads

    def solve(self, q, alpha, sigma):
        """Return the block's step, and the change that its subproblem predicts."""
        roads = self.roads
        d = roads.clip(q, -roads.slope() / (sigma * (1 + roads.steepness)), alpha)
        return d, roads.separable(d, sigma)


class MeshSubproblems(ExactSubproblems):
    """Solves PL_q over a few segments of a mesh δ, which is refined until the η-ratio holds."""

    def __init__(self, roads, segments):
        super().__init__(roads)
        self.segments = segments
        self.mesh = [0.1 * demand for demand in roads.demands]

    def solve(self, q, alpha, sigma):
        _, best = super().solve(q, alpha, sigma)
        delta = min(self.mesh[q], alpha)
        while True:
            points = range(-self.segments, self.segments + 1)
            steps = [self.roads.clip(q, point * delta, alpha) for point in points]
            d = min(steps, key=lambda d: self.roads.separable(d, sigma))
            predicted = self.roads.separable(d, sigma)
            if predicted <= ETA0 * best:
                break
            delta *= 0.5 if predicted else 0.1
        self.mesh[q] = max(2 * abs(d), 0.15 * delta) if d else delta
        return d, predicted


def golden_section(ratio):
    """Return the first of the trial fractions whose ratio reaches ρ₀, or zero."""
    short = (3 - math.sqrt(5)) / 2
    low, high = 0.0, 1.0
    trials = [short, 1 - short]
    while len(trials) < TRIALS:
        left = low + short * (high - low)
        right = high - short * (high - low)
        if ratio(left) > ratio(right):
            high = right
            trials.append(low + short * (high - low))
        else:
            low = left
            trials.append(high - short * (high - low))
    return next((trial for trial in trials if ratio(trial) >= RHO0), 0.0)


def splt_trace(roads, subproblems, sigma):
    """Yield the iterations of §5.3."""
    alpha = max(roads.demands)
    threshold = alpha / 100
    sigma_bound = max(len(roads.demands), sigma)
    while True:
        start = alpha, sigma, roads.f()
        steps, values = zip(
            *(subproblems.solve(q, alpha, sigma) for q in roads.blocks), strict=True
        )

        def ratio(fraction, steps=steps, values=values):
            return roads.h(fraction * sum(steps)) / sum(values)

        rho = ratio(1.0)
        fraction = 1.0 if rho >= RHO0 else golden_section(ratio)
        if fraction == 0:
            event = "rejected"
            alpha = GAMMA2 * alpha
            sigma = min(2 * sigma, sigma_bound)
        elif rho <= RHO1:
            event = "case 1" if fraction == 1 else "line search"
            alpha = max(GAMMA2 * alpha, threshold)
            sigma = min(2 * sigma, sigma_bound)
        elif rho <= RHO2:
            event = "case 2"
            alpha = max(GAMMA1 * alpha, threshold)
        elif rho <= RHO3:
            event = "case 3"
            sigma = 0.75 * sigma
        else:
            event = "case 4"
            sigma = 0.5 * sigma
        for q in roads.blocks:
            roads.shifted[q] += fraction * steps[q]
        yield Row(*start, fraction > 0, [event])


def gauss_seidel_trace(roads, subproblems, sigma, processors, lag):
    """Yield the cycles of §6.1 (one processor, no lag) or §7.3 (each check lags one group behind)."""
    groups = [roads.blocks[q : q + processors] for q in roads.blocks[::processors]]
    radii = [max(roads.demands)] * len(groups)
    alpha = max(radii)  # The history shows the largest radius with which the last cycle began.
    while True:
        start = alpha, sigma, roads.f()
        alpha = max(radii)
        theta = sum(
            roads.linear_optimum(q, radii[t]) for t, group in enumerate(groups) for q in group
        )
        solved = []
        events = []
        threshold = 0.0
        for minor in range(len(groups) + lag):
            if minor < len(groups):
                solved.append([subproblems.solve(q, radii[minor], sigma) for q in groups[minor]])
            if minor < lag:
                continue
            t = minor - lag
            steps, values = zip(*solved[t], strict=True)
            actual = roads.h(sum(steps))
            if actual / theta > RHO0 / len(groups):
                events.append("accepted")
                for q, d in zip(groups[t], steps, strict=True):
                    roads.shifted[q] += d
                cramped = max(map(abs, steps)) >= 0.99 * radii[t] and actual < 0.75 * sum(values)
                threshold = max(threshold, 1.5 * radii[t] if cramped else radii[t])
            else:
                events.append("rejected")
                radii[t] *= GAMMA1
        radii = [max(radius, threshold) for radius in radii]
        yield Row(*start, "accepted" in events, events)


def check_trace(roads, trace, iterations, **options):
    """Compare the solver's history with the trace, and return the kinds of event that occurred."""
    results = solve(
        roads.model(), "maxIterations", iteration_limit=iterations, rel_gap=0, **options
    )
    history = results.history
    expected = [next(trace) for _ in history]
    assert len(history) >= iterations
    for row, wanted in zip(history, expected, strict=True):
        assert (row.alpha, row.sigma, row.objective) == pytest.approx(wanted[:3], rel=1e-9)
    events = set()
    for row, after, wanted in zip(history, history[1:], expected, strict=False):
        assert (after.objective < row.objective * (1 - 1e-13)) == wanted.accepted
        events.update(wanted.events)
    return events


def subproblems_for(subsolver, roads, segments):
    return ExactSubproblems(roads) if subsolver == "network" else MeshSubproblems(roads, segments)


DEMANDS = [10.0, 7.0, 13.0, 9.0]
# The steepness of road 1, σ⁰, and the number of iterations.
SPLT_RUNS = [
    (3.0, 1.0, 3),
    (3.0, 0.3, 5),
    (30.0, 0.3, 5),
    (1.0, 40.0, 7),
    (30.0, 400.0, 6),
    (3.0, 5.0, 8),
]


@pytest.mark.parametrize(
    ("subsolver", "options"),
    [
        ("highs", {"algorithm": "splt"}),
        ("highs", {"algorithm": "pbj", "accelerate": False, "subsolver": "highs"}),
        ("network", {"algorithm": "pbj", "accelerate": False, "subsolver": "network"}),
    ],
)
def test_splt_follows_section_5_3(subsolver, options):
    events = set()
    for steepness, sigma, iterations in SPLT_RUNS:
        roads = Roads(DEMANDS, steepness)
        trace = splt_trace(roads, subproblems_for(subsolver, roads, segments=4), sigma)
        events |= check_trace(roads, trace, iterations, sigma0=sigma, **options)
    assert events >= {"case 1", "case 2", "case 3", "line search", "rejected"}
    # On a quadratic, ρ exceeds 2 only if the mesh carries a step beyond the subproblem's minimum.
    assert ("case 4" in events) == (subsolver == "highs")


# With the larger scales a cycle accepts successive groups, which tells §7.3 from §6.1.
@pytest.mark.parametrize("sigma", [1.7, 3.3, 6.1])
@pytest.mark.parametrize("subsolver", ["highs", "network"])
@pytest.mark.parametrize(
    ("algorithm", "threads", "lag"), [("bgs", 1, 0), ("pbgs", 1, 1), ("pbgs", 2, 1)]
)
def test_gauss_seidel_follows_sections_6_1_and_7_3(algorithm, threads, lag, subsolver, sigma):
    roads = Roads(DEMANDS, 3.0)
    trace = gauss_seidel_trace(
        roads, subproblems_for(subsolver, roads, segments=1), sigma, threads, lag
    )
    options = {"algorithm": algorithm, "subsolver": subsolver, "threads": threads, "sigma0": sigma}
    events = check_trace(roads, trace, 8, accelerate=False, **options)
    assert events == {"accepted", "rejected"}


def test_splt_uses_highs_and_no_sweep():
    results = SolverFactory("splt").solve(Roads(DEMANDS, 3.0).model(), algorithm="splt")
    assert (results.extra_info.algorithm, results.extra_info.subsolver) == ("splt", "highs")
    assert not any(row.moves for row in results.extra_info.history)
    # The roads' slopes 1 + t₀ and 2 + 3t₁ are equal where t₁ = 9.5.
    assert results.incumbent_objective == pytest.approx(Roads(DEMANDS, 3.0).f(9.5), rel=1e-8)


@pytest.mark.parametrize(("name", "value"), [("accelerate", True), ("subsolver", "network")])
def test_splt_refuses_options_that_contradict_it(name, value):
    with pytest.raises(OptionError, match=f"{name}.*algorithm='splt'"):
        solve(Roads(DEMANDS, 3.0).model(), algorithm="splt", **{name: value})
