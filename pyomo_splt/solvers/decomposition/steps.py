"""Asking the batches for their subproblems' steps, judging those on the true objective, and taking them."""

import math
from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np

from pyomo_splt.blocks.messages import GapRequest, MoveRequest, Proposal, Request, StepRequest
from pyomo_splt.blocks.mover import Mover, Survey
from pyomo_splt.blocks.resident import Call, Resident
from pyomo_splt.core.arrays import Floats, dot
from pyomo_splt.core.evaluate import best_step, rise
from pyomo_splt.solvers.master.state import PassGap, State


class Step(NamedTuple):
    """The steps of some batches, taken together."""

    proposals: dict[int, Proposal]
    change: Floats
    linear: float
    predicted: float

    @staticmethod
    def of(proposals: dict[int, Proposal]) -> "Step":
        parts = proposals.values()
        change = reduce(np.add, (part.change for part in parts))
        linear = math.fsum(part.linear for part in parts)
        return Step(proposals, change, linear, math.fsum(part.predicted for part in parts))

    @property
    def length(self) -> float:
        """‖d‖∞. It is not measured for a chained step, and is then infinite."""
        return max(proposal.length for proposal in self.proposals.values())


class Steps:
    def __init__(self, state: State, eta0: float) -> None:
        self.state = state
        self._eta0 = eta0
        self.begin_pass(None, None)

    def begin_pass(self, gap: GapRequest | None, moves: MoveRequest | None) -> None:
        """Start the sums anew. Every request of the pass will have these parts."""
        self._gap = gap
        self._moves = moves
        self.surveys: dict[int, Survey] = {}  # Of the moves, where they came with the step.
        self.state.gap = PassGap()
        self.state.moves = {}

    def _request(self, step: StepRequest) -> Call[Proposal]:
        state = self.state
        step = step._replace(eta0=self._eta0)
        state.budget.check()
        request = Request(state.t, self._gap, step, self._moves, state.budget.deadline)
        return Call(Resident.solve, request)

    def ask(self, batch: int, step: StepRequest) -> None:
        self.state.dispatch.order(batch, self._request(step))

    def ask_all(self, step: StepRequest) -> Step:
        self.state.dispatch.order_together(dict.fromkeys(self.state.batches, self._request(step)))
        return self.gather(self.state.batches)

    def gather(self, batches: Iterable[int | None]) -> Step:
        """None stands for whichever batch replies first."""
        proposals = {}
        for wanted in batches:
            batch, proposals[batch] = self.state.dispatch.reply(wanted)
            self.state.gap.add(proposals[batch])
            self.state.budget.check()
        return Step.of(proposals)

    def actual(self, step: Step, fraction: float = 1.0) -> float:
        """h(fraction·d): the true change of the objective."""
        state = self.state
        joint = self.state.problem.joint
        first = 0 if joint is None else joint.size
        change = fraction * step.linear + rise(state.terms, state.t, step.change, fraction, first)
        if joint is not None:
            t = state.t[: joint.size]
            d = fraction * step.change[: joint.size]
            (f0, g0), (_, g), (f1, g1) = (joint.tangent(t + s * d) for s in (0.0, 0.5, 1.0))
            distinct = not abs(f1 - f0) <= 1e-9 * abs(f0)
            change += f1 - f0 if distinct else dot(g0 + 4 * g + g1, d) / 6
        return change if not math.isnan(change) else math.inf

    def ratio(self, step: Step, fraction: float = 1.0) -> float:
        return self.actual(step, fraction) / step.predicted if step.predicted < 0 else -math.inf

    def best_fraction(self, step: Step) -> float:
        """An exact line search along the step."""
        return best_step(self.state.terms, self.state.t, step.change, step.linear, 1.0)

    def accept(self, step: Step, fraction: float = 1.0) -> None:
        """x ← x + fraction·d. With a fraction of zero the moves are still kept."""
        state = self.state
        for batch, proposal in step.proposals.items():
            state.dispatch.tell(batch, Call(Mover.take, fraction))
            if proposal.count:
                state.moves[batch] = proposal.count
            if proposal.survey:
                self.surveys[batch] = proposal.survey
        state.t = state.t + fraction * step.change
        state.linear += fraction * step.linear

    def accept_best(self, step: Step) -> None:
        self.accept(step, self.best_fraction(step))
