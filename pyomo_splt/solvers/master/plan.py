"""How the blocks are dealt into batches, and when a pass pays for a bound."""

from dataclasses import dataclass

import numpy as np

from pyomo_splt.blocks.batch import Batch, is_flexible, suits_kernel
from pyomo_splt.cluster.pool import Pool
from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Flags, Floats, Ints
from pyomo_splt.core.errors import OptionError
from pyomo_splt.core.options import Options
from pyomo_splt.core.problem import Problem
from pyomo_splt.solvers.master.batching import deal

# The algorithms that run the sweep unless the options say otherwise.
_ACCELERATED = ("pbj", "bgs", "pbgs", "async")
_HIGHS_WEIGHT = 50  # HiGHS takes up to this many times longer than the kernel on a variable.
_BLOCK_WORK = 20  # What even an empty block costs.
_BATCH_WORK = 1_500_000  # The most work in one batch on HiGHS, as the master checks each batch.
_THREADED_WORK = 3_000_000  # With less work, cutting a network up costs more than threads gain.
# In a block of fewer variables HiGHS has the lesser part of the time, and threads queue for Python's lock.
_THREADED_BLOCK = 10_000
_SMALL_WORK = 500_000  # Below this a pass on HiGHS is too quick for the bound's cost to matter.
_SETTLED_BASES = 1e-6  # A gap below which fixed prices no longer slow a pass on HiGHS.


@dataclass(frozen=True)
class Plan:
    """What is decided about a block solve before it starts."""

    algorithm: str
    subsolver: str  # highs, network, or mixed.
    accelerate: bool  # Whether the move sweep runs.
    batches: list[Batch]
    places: list[Ints]  # For each batch, its blocks' places in the problem.
    work: float  # The cost of one pass, in arcs of the network kernel.
    always_certify: bool  # Whether every pass measures the gap.
    networks: bool  # Whether every block is a road-like network, whatever solves it.
    plain: bool  # Whether all blocks are such networks, with fixed demand and no negative slope.
    stiff: bool  # Whether some terms may be far steeper than delays, as penalties and counts are.
    gains_from_threads: bool

    @property
    def measures_apart(self) -> bool:
        """Whether the gap has a pass of its own, as is best where that is cheap and can give up early."""
        return self.subsolver == "network" and not self.always_certify

    def certifies(self, expected: float, target: float) -> bool:
        """Return whether the coming pass should measure the gap as it steps.

        HiGHS needs a second program for that, so it waits until the `expected` gap nears the `target`.
        """
        if self.always_certify:
            return True
        near = 10 * target
        if self.networks:
            near = max(near, _SETTLED_BASES)
        return expected <= near and not self.measures_apart


def block_work(problem: Problem, subsolver: str) -> Floats:
    """Return the cost of each block in a pass, in arcs of the network kernel."""
    weights = [1 if suits_kernel(block, subsolver) else _HIGHS_WEIGHT for block in problem.blocks]
    return np.array([block.size for block in problem.blocks]) * weights + _BLOCK_WORK


def make_plan(problem: Problem, options: Options, pool: Pool) -> Plan:
    """Plan a solve on this pool. The options must name an algorithm, and not "auto"."""
    on_kernel = np.array([suits_kernel(block, options.subsolver) for block in problem.blocks])
    subsolver = _name_subsolver(problem, options, on_kernel)
    accelerate = options.accelerate
    if accelerate is None:
        accelerate = options.algorithm in _ACCELERATED

    work = block_work(problem, options.subsolver)
    total_work = float(work.sum())
    if options.algorithm in ("bgs", "pbgs") and not accelerate:
        count = len(problem.blocks)  # The thesis solves and checks the blocks one by one.
    else:
        count = _count_batches(options.algorithm, pool, work[~on_kernel].sum())
    batches, places = deal(problem, on_kernel, work, count, districts=pool.workers > 0)

    networks = all(suits_kernel(block, "auto") for block in problem.blocks)
    flexible = any(is_flexible(block) for block in problem.blocks)
    is_small = total_work <= _SMALL_WORK and subsolver != "network"
    is_irregular = bool((problem.coupling and networks) or problem.poles or flexible)
    return Plan(
        algorithm=options.algorithm,
        subsolver=subsolver,
        accelerate=accelerate,
        batches=batches,
        places=places,
        work=total_work,
        always_certify=not accelerate or is_irregular or is_small or len(problem.blocks) == 1,
        networks=networks,
        plain=networks and not flexible,
        stiff=_has_stiff_terms(problem),
        gains_from_threads=_gains_from_threads(work, on_kernel),
    )


def _name_subsolver(problem: Problem, options: Options, on_kernel: Flags) -> str:
    """Return what will solve the blocks, and refuse the network kernel if some block does not suit it."""
    if on_kernel.all():
        return "network"
    if options.subsolver == "network":
        unsuited = problem.blocks[on_kernel.argmin()]
        raise OptionError(
            f"subsolver='network' cannot take block {unsuited.name}: "
            "it needs a network with one source or one sink, and `analyze` says why this is none. "
            "Use 'auto' or 'highs'"
        )
    return "mixed" if on_kernel.any() else "highs"


def _count_batches(algorithm: str, pool: Pool, highs_work: float) -> int:
    """Return how many batches to deal the blocks into."""
    if pool.workers > 0:
        # A worker has at least two, so that it can pass one to a worker that joins or is quicker.
        per_processor = max(2, pool.threads)
    elif algorithm == "async":
        per_processor = 4  # Each processor needs a queue to work through.
    else:
        per_processor = 1
    if algorithm != "pbgs":
        needed = int(np.ceil(highs_work / _BATCH_WORK / pool.processors))
        per_processor = max(per_processor, needed)
    return pool.processors * per_processor


def _has_stiff_terms(problem: Problem) -> bool:
    """Return whether a coupling row has a finite limit, or a network's slopes may change sign."""
    limits = problem.terms.table[problem.first_row :, [T.LOW, T.HIGH]]
    has_limits = bool(np.isfinite(limits).any())
    return has_limits or any(block.one_signed is not None for block in problem.networks)


def _gains_from_threads(work: Floats, on_kernel: Flags) -> bool:
    """Return whether enough of a pass runs without Python's lock for threads to pay."""
    is_large = work > _THREADED_BLOCK * _HIGHS_WEIGHT
    unlocked = float(work[on_kernel | is_large].sum())
    if on_kernel.all():
        return unlocked > _THREADED_WORK
    return unlocked > 0.5 * float(work.sum())
