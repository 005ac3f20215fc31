"""Whether a solve is spread over a cluster's workers, or is one task on one of them.

Spreading saves the part of the blocks' time that the other workers take over. It costs round trips,
in each of which the master waits for a task on every worker. Both are measured before the solve.
"""

from typing import TYPE_CHECKING, NamedTuple

from pyomo_splt.engine import facts
from pyomo_splt.engine.choice import Candidate
from pyomo_splt.solvers.master.plan import block_work
from pyomo_splt.solvers.protocol import Task

if TYPE_CHECKING:
    from pyomo_splt.solvers.master.sampling import BlockSeconds

_PASSES = 10  # A short solve with the move sweep makes about so many.
_ROUND_TRIPS = 10 * _PASSES  # Most of an iteration's are the rounds of its sweep.


class Timings(NamedTuple):
    """What was measured of a problem and a cluster."""

    blocks: "BlockSeconds"
    saved_share: float  # Of the blocks' time, if they are spread.
    round_trip: float  # Seconds.

    @property
    def spreading_pays(self) -> bool:
        """Whether the time that spreading saves covers its round trips."""
        saved = self.saved_share * self.blocks.in_all(_PASSES)
        return saved >= _ROUND_TRIPS * self.round_trip

    def describe(self) -> str:
        """Return the measurements, as a line of the log."""
        blocks = self.blocks
        about = "over" if blocks.is_cut_short else "about"
        line = f"by a sample, the blocks' first solve takes {about} {blocks.first_solve:.2g} s"
        if blocks.one_pass:
            line = (
                f"by a sample, the blocks' first solve takes about {blocks.first_solve:.2g} s, "
                f"and a pass {about} {blocks.one_pass:.2g} s"
            )
        return (
            f"{line}; spreading saves {self.saved_share:.0%} of that, "
            f"and needs about {_ROUND_TRIPS} round trips of {1000 * self.round_trip:.1f} ms"
        )


def may_be_one_task(task: Task) -> bool:
    """Return whether the options name a cluster, and allow the whole solve to run on one worker."""
    options = task.options
    needs_loop_here = bool(options.callback or options.checkpoint)
    return options.has_cluster and options.algorithm == "auto" and not needs_loop_here


def reason_not_to_spread(task: Task, first: Candidate) -> str:
    """Return why spreading cannot pay on any cluster, or "" if only a measurement can tell."""
    problem = task.problem
    if not first.works_by_blocks:
        return f"{first.solver} takes the problem whole"
    if problem.is_logit or problem.has_trips:
        return "variable demand and logit need many small exchanges in each iteration"
    if len(problem.blocks) < 2:
        return "one block cannot be split"
    return ""


def measure(task: Task) -> Timings:
    """Time a round trip on the options' cluster, and a sample of the blocks in this process."""
    # These load dask and the kernels.
    from pyomo_splt.cluster.round_trips import time_round_trip
    from pyomo_splt.solvers.master.sampling import time_blocks

    problem = task.problem
    options = task.options
    trip = time_round_trip(options, size=8 * problem.terms.size)
    processors = trip.workers
    if options.subsolver != "highs" and facts.all_networks(problem):
        processors *= trip.threads  # Only the kernel gains from a worker's threads.
    processors = max(processors, 2)  # A lone worker may be joined during a long solve.

    work = block_work(problem, options.subsolver)
    saved_share = 1 - max(1 / processors, float(work.max() / work.sum()))
    limit = _ROUND_TRIPS * trip.seconds / saved_share
    if options.time_limit is not None:
        limit = min(limit, options.time_limit)
    blocks = time_blocks(problem, options.subsolver, _PASSES, limit)
    return Timings(blocks, saved_share, trip.seconds)
