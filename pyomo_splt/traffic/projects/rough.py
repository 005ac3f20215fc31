"""Rough flows at the least cost in Python: the kernel's passes alone, with no master and no sweep.

A cut and an error bound hold for any flows, and most designs need no more than these.
"""

import numpy as np

from pyomo_splt.blocks.batch import Batch
from pyomo_splt.blocks.messages import GapRequest, Request, StepRequest
from pyomo_splt.blocks.network.bundles import Bundles
from pyomo_splt.blocks.resident import Start
from pyomo_splt.core.arrays import Ints, Sparse, dot
from pyomo_splt.core.budget import Deadline
from pyomo_splt.core.evaluate import totals_at
from pyomo_splt.core.problem import Problem
from pyomo_splt.solvers.master.batching import deal, prices_at_zero

_PASSES = 25  # They converge linearly, so a gap that needs more is the engine's job.


def bundle_places(problem: Problem) -> list[Ints]:
    """The blocks of each bundle, which serve every design."""
    count = len(problem.blocks)
    (batch,), (places,) = deal(problem, np.ones(count, bool), np.ones(count), 1, False)
    return np.split(places, np.cumsum([len(group) for group in batch.groups])[:-1])


class Rough:
    def __init__(
        self, problem: Problem, places: list[Ints], guess: Sparse | None, deadline: Deadline
    ) -> None:
        groups = [[problem.blocks[q] for q in bundle.tolist()] for bundle in places]
        self._order = np.concatenate(places)
        self._terms = problem.terms
        self._deadline = deadline
        self._resident = bundles = Bundles(Batch(groups, problem.terms.size, True, True))
        bundles.use_terms(problem.terms)
        parts = guess.take(self._order).apart() if guess else None
        self.is_cut_off = bool(bundles.start(Start(prices_at_zero(problem.terms), parts, deadline)))
        self.flow, self.linear, _ = bundles.count()

    def improve(self, gap: float) -> bool:
        """Returns whether the passes' own estimate of the relative gap got so low."""
        size = dot(totals_at(self._terms, self.flow).g, self.flow) + self.linear
        step = StepRequest(np.inf, chained=True, checked=False)
        for _ in range(_PASSES):
            reply = self._resident.solve(Request(self.flow, step=step, deadline=self._deadline))
            self.flow = np.maximum(self.flow + reply.change, 0.0)
            self.linear += reply.linear
            if reply.gap <= gap * size:
                return True
        return False

    def gap(self) -> float:
        """Σ flow × reduced cost, measured at the flows as they are."""
        prices = totals_at(self._terms, self.flow).g
        return self._resident.solve(Request(self.flow, GapRequest(prices))).gap

    def point(self) -> Sparse:
        return Sparse.join(self._resident.export()).take(np.argsort(self._order))
