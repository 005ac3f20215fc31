"""The ratio check: what to do with a step d, given ρ = h(d) / h^PL(d)."""

import math

from pyomo_splt.blocks.messages import MoveRequest, StepRequest
from pyomo_splt.core.options import Options
from pyomo_splt.solvers.decomposition.steps import Step, Steps

_GOLDEN = (math.sqrt(5) - 1) / 2


class Method:
    """One major iteration of a method, with its radius α and its scale σ."""

    moves: MoveRequest | None = None  # Those that it needs even without the sweep.

    def __init__(self, steps: Steps, options: Options, accelerate: bool) -> None:
        self.steps = steps
        self.options = options
        self.accelerate = accelerate
        self.state = state = steps.state
        self.alpha = state.reach if accelerate else state.scale
        self.sigma = options.sigma0
        self.checked = False  # Whether the master must be able to shorten a team's step.

    def iterate(self) -> None:
        raise NotImplementedError


def golden_section(steps: Steps, step: Step, options: Options) -> float:
    """Step 5 of §5.3: the first of L trial fractions whose ratio reaches ρ₀, or zero."""
    far = 1.0
    best = 0.0
    best_ratio = -math.inf
    near = 0.0
    trial = 1 - _GOLDEN
    for _ in range(options.line_search_steps):
        rho = steps.ratio(step, trial)
        if rho >= options.rho0:
            return trial
        if best == 0.0:
            best = trial
            best_ratio = rho
        else:
            if rho > best_ratio:
                best, best_ratio, trial = trial, rho, best
            near, far = (trial, far) if trial < best else (near, trial)
        if best_ratio <= 0:  # By convexity, every fraction that descends is shorter.
            far = min(best, far)
            best = 0.0
            near = 0.0
            trial = (1 - _GOLDEN) * far
        else:
            trial = near + far - best
    return 0.0


def next_sigma(sigma: float, rho: float, ceiling: float, options: Options) -> float:
    """Steps 4 and 5 of §5.3, for σ."""
    if rho <= options.rho1:
        return min(2 * sigma, ceiling)
    return max(sigma * (1.0 if rho <= options.rho2 else 0.75 if rho <= options.rho3 else 0.5), 1e-3)


def settle(method: Method, step: Step, ceiling: float) -> None:
    """The check of PBJ with the sweep: take d, or else its best fraction. σ follows §5.3."""
    if step.predicted < 0:
        rho = method.steps.ratio(step)
        method.sigma = next_sigma(method.sigma, rho, ceiling, method.options)
        if rho >= method.options.rho0:
            _take(method, step, 1.0)
            return
    search(method, step)


def search(method: Method, step: Step) -> None:
    """Take the best fraction of d; or all of a step that promised nothing and does no harm."""
    steps = method.steps
    if step.predicted >= 0:
        steps.accept(step, 0.0 if steps.actual(step) > 0 else 1.0)
    else:
        _take(method, step, steps.best_fraction(step))


def _take(method: Method, step: Step, fraction: float) -> None:
    """α shrinks only when little of the step survives, and grows back otherwise."""
    state = method.state
    if 0 < fraction < 0.01:
        shorter = method.options.gamma2 * min(step.length, method.alpha)
        method.alpha = max(shorter, 1e-6 * state.reach)
    else:
        method.alpha = min(2 * method.alpha, state.reach)
    method.steps.accept(step, fraction)


class Replacement:
    """The replacement process of §6.1 and §7.3, with a radius for each group of batches.

    A step is kept if h(d)/θ > ρ₀/groups, where θ = h^L(d^L) over all groups at the start of the
    cycle. Otherwise the group's radius shrinks. The threshold that every radius returns to is the
    largest that succeeded in the last cycle, and a little more if that held a good step back.
    """

    def __init__(self, method: Method, groups: list[list[int]]) -> None:
        self.method = method
        self.groups = groups
        self.radii = [method.alpha] * len(groups)
        self.theta = 0.0
        self.floor = 0.0

    def begin_cycle(self) -> None:
        steps = self.method.steps
        self.radii = [max(radius, self.floor) for radius in self.radii]
        self.method.alpha = max(self.radii)
        self.floor = 0.0
        for group, radius in zip(self.groups, self.radii, strict=True):
            for batch in group:
                steps.ask(batch, StepRequest(radius, sigma=0.0))
        self.theta = steps.gather(steps.state.batches).predicted

    def replace(self, g: int, step: Step) -> None:
        steps = self.method.steps
        options = self.method.options
        if (actual := steps.actual(step)) < min(options.rho0 / len(self.groups) * self.theta, 0.0):
            cramped = step.length >= 0.99 * self.radii[g] and actual < 0.75 * step.predicted
            self.floor = max(self.floor, self.radii[g] * (1.5 if cramped else 1.0))
            steps.accept(step)
        else:
            self.radii[g] *= options.gamma1
