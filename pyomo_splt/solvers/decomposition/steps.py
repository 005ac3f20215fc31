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
from pyomo_splt.core.problem import Joint
from pyomo_splt.solvers.master.state import PassGap, State


class Step(NamedTuple):
    """The steps of some batches, taken together."""

    proposals: dict[int, Proposal]  # Each batch's reply.
    change: Floats  # The change of the totals.
    linear: float  # The change of the linear cost.
    predicted: float  # The change of the objective that the subproblems predict.

    @staticmethod
    def of(proposals: dict[int, Proposal]) -> "Step":
        """Add up the batches' proposals."""
        parts = proposals.values()
        change = reduce(np.add, (part.change for part in parts))
        linear = math.fsum(part.linear for part in parts)
        predicted = math.fsum(part.predicted for part in parts)
        return Step(proposals, change, linear, predicted)

    @property
    def length(self) -> float:
        """The largest change of a variable; or infinity for a chained step, which is not measured."""
        return max(proposal.length for proposal in self.proposals.values())


class Steps:
    """The operations from which a method is written: ask, gather, judge and accept."""

    def __init__(self, state: State, eta0: float) -> None:
        self.state = state
        self._eta0 = eta0
        self.begin_pass(None, None)

    def begin_pass(self, gap: GapRequest | None, moves: MoveRequest | None) -> None:
        """Forget the last pass's gap and moves, and add these two parts to each coming request."""
        self._gap = gap
        self._moves = moves
        # The surveys of their moves that batches have sent along with their steps.
        self.surveys: dict[int, Survey] = {}
        self.state.gap = PassGap()
        self.state.moves = {}

    def _request(self, step: StepRequest) -> Call[Proposal]:
        """Build the call that asks a batch for this step at the present totals."""
        state = self.state
        step = step._replace(eta0=self._eta0)
        state.budget.check()
        request = Request(state.t, self._gap, step, self._moves, state.budget.deadline)
        return Call(Resident.solve, request)

    def ask(self, batch: int, step: StepRequest) -> None:
        """Have one batch begin its subproblems. `gather` fetches the reply."""
        self.state.dispatch.order(batch, self._request(step))

    def ask_all(self, step: StepRequest) -> Step:
        """Have all batches solve at the same totals, and return the sum of their steps."""
        batches = self.state.batches
        self.state.dispatch.order_together(dict.fromkeys(batches, self._request(step)))
        return self.gather(batches)

    def gather(self, batches: Iterable[int | None]) -> Step:
        """Wait for these batches, and add up their steps. None means whichever replies first."""
        proposals = {}
        for wanted in batches:
            batch, proposal = self.state.dispatch.reply(wanted)
            proposals[batch] = proposal
            self.state.gap.add(proposal)
            self.state.budget.check()
        return Step.of(proposals)

    def actual(self, step: Step, fraction: float = 1.0) -> float:
        """Return h(fraction·d), the true change of the objective; or infinity outside its domain."""
        state = self.state
        joint = state.problem.joint
        first_term = 0 if joint is None else joint.size
        of_terms = rise(state.terms, state.t, step.change, fraction, first_term)
        change = fraction * step.linear + of_terms
        if joint is not None:
            change += _joint_rise(
                joint, state.t[: joint.size], fraction * step.change[: joint.size]
            )
        return math.inf if math.isnan(change) else change

    def ratio(self, step: Step, fraction: float = 1.0) -> float:
        """Return ρ: the true change for this fraction, over the predicted change for the whole step."""
        if step.predicted < 0:
            return self.actual(step, fraction) / step.predicted
        return -math.inf

    def best_fraction(self, step: Step) -> float:
        """Return the fraction of the step that minimises the objective."""
        return best_step(self.state.terms, self.state.t, step.change, step.linear, 1.0)

    def accept(self, step: Step, fraction: float = 1.0) -> None:
        """Move x by this fraction of the step. Even a fraction of zero keeps the batches' moves."""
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
        """Take the fraction of the step that minimises the objective."""
        self.accept(step, self.best_fraction(step))


def _joint_rise(joint: Joint, t: Floats, d: Floats) -> float:
    """Return the change of a joint function from the totals t to t + d."""
    start, start_gradient = joint.tangent(t)
    _, middle_gradient = joint.tangent(t + 0.5 * d)
    end, end_gradient = joint.tangent(t + d)
    if abs(end - start) <= 1e-9 * abs(start):
        # The difference would be mostly rounding, so integrate the slope by Simpson's rule.
        return dot(start_gradient + 4 * middle_gradient + end_gradient, d) / 6
    return end - start
