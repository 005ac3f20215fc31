"""The run queue of §8.2: each result is checked against the totals as they are when it arrives.

The thesis only sketches this method, so our form also serves when the sweep is off.
The queues drain once in a cycle, for the sweep and the bound.
"""

from collections import deque

from pyomo_splt.blocks.messages import StepRequest
from pyomo_splt.solvers.decomposition.accelerated.searching import SearchingMethod

# Lemma 3.1 asks for the number of processors, to be sure of descent. Here a line search sees to that.
_LARGEST_SIGMA = 4.0


class Asynchronous(SearchingMethod):
    """Takes the best part of each step as it arrives, and gives that processor its next batch."""

    def iterate(self) -> None:
        state = self.state
        self.sigma = min(max(0.5 * state.pool.processors, 1.0), _LARGEST_SIGMA)
        queues = [deque(queue) for queue in state.pool.queues()]
        queue_of = {batch: queue for queue in queues for batch in queue}
        for queue in queues:
            self._feed(queue)
        for _ in state.batches:
            step = self.steps.gather([None])
            self.take_best_part(step)
            (batch,) = step.proposals
            self._feed(queue_of[batch])

    def _feed(self, queue: deque[int]) -> None:
        """Start the next batch in a processor's queue, if there is one."""
        if queue:
            self.steps.ask(queue.popleft(), StepRequest(self.alpha, self.sigma, chained=True))
