"""The master's iterate, and its conversation with the blocks."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.blocks.messages import Proposal, Request
from pyomo_splt.cluster.pool import Pool
from pyomo_splt.core import moves
from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats, Sparse, dot, largest, offsets
from pyomo_splt.core.budget import Budget
from pyomo_splt.core.evaluate import best_step, rise, totals_at
from pyomo_splt.core.moves import Moves
from pyomo_splt.core.problem import Problem
from pyomo_splt.core.spread import Spread, in_turn

_WORTH_THREADS = 100_000  # Entries of moves.


class Step(NamedTuple):
    """The steps of some batches, taken together."""

    proposals: dict[int, Proposal]
    change: Floats
    linear: float
    predicted: float

    @property
    def length(self) -> float:
        """‖d‖∞."""
        parts = [p for p in self.proposals.values() if p.point is not None]
        return max(largest(p.point.value[p.changed] - p.before) for p in parts)  # type: ignore[union-attr]


class Iterate(NamedTuple):
    """A point that can be returned to. Steps replace a batch's arrays and never alter them."""

    points: list[Sparse]
    t: Floats
    linear: float


class State:
    def __init__(self, problem: Problem, pool: Pool, budget: Budget, eta0: float) -> None:
        self.problem, self.pool, self.budget = problem, pool, budget
        self.terms = problem.terms.copy()
        self.points: list[Sparse] = []
        self.t, self.linear = np.zeros(self.terms.size), 0.0
        self.scale = 1.0  # The size of x at the start.
        self.reach = 10.0  # No step needs to be longer than this.
        self.moves: dict[int, Moves] = {}
        self.gap, self.bounded = 0.0, True  # Summed over the replies of this pass.
        self.waited = 0.0  # Seconds that the master has spent waiting for replies.
        self._always: dict[str, Any] = {"eta0": eta0}
        self._this_pass: dict[str, Any] = {}

    @property
    def batches(self) -> range:
        return range(len(self.pool.batches))

    def by_batch(self, point: Sparse) -> list[Sparse]:
        """A point that has one vector for each block, cut into its batches."""
        first = offsets([len(batch.blocks) for batch in self.pool.batches])
        return [point.section(first[b], first[b + 1]) for b in self.batches]

    def begin_pass(self, **settings: Any) -> None:
        """Start the sums anew, and give these settings to every request of the pass."""
        self.gap, self.bounded, self.moves, self._this_pass = 0.0, True, {}, settings

    def ask(self, batch: int, **settings: Any) -> None:
        self.budget.check()
        settings.setdefault("point", self.points[batch] if self.points else None)
        settings = self._always | self._this_pass | settings
        request = Request(self.terms, self.t, seconds=self.budget.left, **settings)
        self.pool.submit(batch, request)

    def receive(self, batch: int | None = None) -> tuple[int, Proposal]:
        began = time.perf_counter()
        batch, proposal = self.pool.receive(batch)
        self.waited += time.perf_counter() - began
        self.gap += proposal.gap
        self.bounded &= proposal.bounded
        self.budget.check()
        return batch, proposal

    def gather(self, batches: Sequence[int]) -> Step:
        return combine({batch: self.receive(batch)[1] for batch in batches})

    def follow(self, batches: Sequence[int], check: Callable[[int, Step], None]) -> None:
        """Call check(i, step) with the step of each batch in turn, as soon as it is there."""
        idle = time.perf_counter()

        def timed(i: int) -> None:
            nonlocal idle
            self.waited += time.perf_counter() - idle
            check(i, self.gather([batches[i]]))
            idle = time.perf_counter()

        self.pool.follow(batches, timed)

    def ask_all(self, **settings: Any) -> Step:
        for batch in self.batches:
            self.ask(batch, **settings)
        return self.gather(self.batches)

    def measure(self, prices: Floats, **settings: Any) -> Step:
        """A pass that solves the linearised problem and takes no step."""
        self.begin_pass(prices=prices)
        return self.ask_all(**settings)

    def prices(self) -> Floats:
        return totals_at(self.terms, self.t).g

    def actual(self, step: Step, fraction: float = 1.0) -> float:
        """h(fraction·d): the true change of the objective."""
        joint = self.problem.joint
        first = 0 if joint is None else joint.size
        change = fraction * step.linear + rise(self.terms, self.t, step.change, fraction, first)
        if joint is not None:
            t, d = self.t[: joint.size], fraction * step.change[: joint.size]
            (f0, g0), (_, g), (f1, g1) = (joint.tangent(t + s * d) for s in (0.0, 0.5, 1.0))
            distinct = not abs(f1 - f0) <= 1e-9 * abs(f0)
            change += f1 - f0 if distinct else dot(g0 + 4 * g + g1, d) / 6
        return change if not math.isnan(change) else math.inf

    def best_fraction(self, step: Step, limit: float = 1.0) -> float:
        """An exact line search along the step."""
        return best_step(self.terms, self.t, step.change, step.linear, limit)

    def accept(self, step: Step, fraction: float = 1.0) -> None:
        """x ← x + fraction·d. With a fraction of zero the moves are still kept."""
        for batch, proposal in step.proposals.items():
            assert proposal.point is not None
            proposal.shorten(fraction)
            self.points[batch] = proposal.point
            if proposal.moves is not None:
                self.moves[batch] = proposal.moves
        self.t = self.t + fraction * step.change
        self.linear += fraction * step.linear

    @property
    def spread(self) -> Spread:
        """For work on the moves: the pool's threads, if there is enough of it to wake them for."""
        entries = sum(len(own.direction.idx) for own in self.moves.values())
        return self.pool.map if entries > _WORTH_THREADS else in_turn

    def pooled_moves(self) -> Moves:
        """The moves of this pass as one set, with the present values of their variables."""

        def read(batch: int) -> Moves:
            own = self.moves[batch]
            moves.read_values(own.box, own.slot, self.points[batch].value)
            return own

        return moves.join(self.spread(read, sorted(self.moves)), len(self.t), spread=self.spread)

    def store(self, pooled: Moves, t: Floats, linear_change: float) -> None:
        """Take over the point that was reached along the pooled moves."""
        self.t, self.linear, batches = t, self.linear + linear_change, sorted(self.moves)
        first = offsets([len(self.moves[batch].slot) for batch in batches])

        def write(i: int) -> None:
            own = slice(first[i], first[i + 1])
            moves.write_values(pooled.box[own], pooled.slot[own], self.points[batches[i]].value)

        self.spread(write, range(len(batches)))

    def recount(self) -> None:
        """Recompute t and the linear cost from x, which clears their rounding drift."""
        parts = self.pool.map(lambda b: self.pool.batches[b].totals(self.points[b]), self.batches)
        self.t = sum((t for t, _ in parts), np.zeros(self.terms.size))
        self.linear = math.fsum(linear for _, linear in parts)

    def fit_joint(self) -> None:
        """Stand in for the joint function by its quadratic model along each axis (§4.3)."""
        joint = self.problem.joint
        if joint is not None:
            t = self.t[: joint.size]
            gradient, (directions, weights) = joint.tangent(t)[1], joint.hessian(t)
            curvature = weights @ directions.power(2)
            self.terms = self.terms.copy()
            model = T.power_terms(gradient, 0.5 * np.maximum(curvature, 0.0), shift=-t)
            self.terms.table[: joint.size] = model.table

    def keep(self) -> Iterate:
        return Iterate(list(self.points), self.t, self.linear)

    def restore(self, iterate: Iterate) -> None:
        self.points, self.t, self.linear = list(iterate.points), iterate.t, iterate.linear


def combine(proposals: dict[int, Proposal]) -> Step:
    parts = list(proposals.values())
    change = parts[0].change if len(parts) == 1 else np.sum([p.change for p in parts], axis=0)
    linear, predicted = math.fsum(p.linear for p in parts), math.fsum(p.predicted for p in parts)
    return Step(proposals, change, linear, predicted)
