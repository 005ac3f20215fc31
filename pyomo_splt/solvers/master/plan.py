"""How the blocks are dealt into batches, and when a pass pays for a bound."""

from dataclasses import dataclass

import numpy as np

from pyomo_splt.blocks.batch import Batch, is_flexible, suits_kernel
from pyomo_splt.cluster.pool import Pool
from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.errors import OptionError
from pyomo_splt.core.options import Options
from pyomo_splt.core.problem import Problem
from pyomo_splt.solvers.master.batching import deal

_ACCELERATED = ("pbj", "bgs", "pbgs", "async")
_HIGHS_WEIGHT = 50  # HiGHS takes up to this many times longer than the kernel on a variable.
_BLOCK_WORK = 20  # What even an empty block costs.
_BATCH_WORK = 1_500_000  # The most in one batch on HiGHS, where the master checks each.
_THREADED_WORK = 3_000_000  # With less, cutting a network up costs more than threads gain.
# In a block of fewer variables HiGHS has the lesser part of the time, and threads queue for Python's lock.
_THREADED_BLOCK = 10_000
_SMALL_WORK = 500_000  # Below this a pass on HiGHS is too quick for the bound's cost to matter.
_SETTLED_BASES = 1e-6  # A gap below which fixed prices no longer slow a pass on HiGHS.


@dataclass(frozen=True)
class Plan:
    algorithm: str
    subsolver: str  # highs, network, or mixed.
    accelerate: bool
    batches: list[Batch]
    places: list[Ints]  # For each batch, its blocks' places in the problem.
    work: float  # The cost of one pass, in arcs of the network kernel.
    always_certify: bool
    networks: bool  # Every block is a road-like network, whatever solves it.
    plain: bool  # And has fixed demand and no negative slope.
    stiff: bool  # Their terms may be far steeper than delays, as penalties and counts are.
    gains_from_threads: bool

    @property
    def measures_apart(self) -> bool:
        """Whether the gap has a pass of its own, as is best where that is cheap and can give up early."""
        return self.subsolver == "network" and not self.always_certify

    def certifies(self, expected: float, target: float) -> bool:
        """Whether the coming pass should measure the gap as it steps. HiGHS needs a second program for that."""
        near = max(_SETTLED_BASES * self.networks, 10 * target)
        return self.always_certify or (expected <= near and not self.measures_apart)


def block_work(problem: Problem, subsolver: str) -> Floats:
    """The cost of each block in a pass, in arcs of the network kernel."""
    weights = [1 if suits_kernel(block, subsolver) else _HIGHS_WEIGHT for block in problem.blocks]
    return np.array([block.size for block in problem.blocks]) * weights + _BLOCK_WORK


def make_plan(problem: Problem, options: Options, pool: Pool) -> Plan:
    """The options name an algorithm, and not "auto"."""
    algorithm = options.algorithm
    on_kernel = np.array([suits_kernel(block, options.subsolver) for block in problem.blocks])
    if options.subsolver == "network" and not on_kernel.all():
        raise OptionError(
            f"subsolver='network' cannot take block {problem.blocks[on_kernel.argmin()].name}: "
            "it needs a network with one source or one sink, and `analyze` says why this is none. "
            "Use 'auto' or 'highs'"
        )
    accelerate = algorithm in _ACCELERATED if options.accelerate is None else options.accelerate
    subsolver = "network" if on_kernel.all() else "mixed" if on_kernel.any() else "highs"
    work = block_work(problem, options.subsolver)
    remote = pool.workers > 0
    total = float(work.sum())
    count = len(work)  # As published: a check for each block.
    if accelerate or algorithm not in ("bgs", "pbgs"):
        # A worker has two, so that it can pass one to a worker that joins or is quicker.
        each = 4 if algorithm == "async" and not remote else max(2, pool.threads) if remote else 1
        share = work[~on_kernel].sum() / _BATCH_WORK / pool.processors
        count = pool.processors * (each if algorithm == "pbgs" else max(each, int(np.ceil(share))))
    batches, places = deal(problem, on_kernel, work, count, districts=remote)
    small = total <= _SMALL_WORK and subsolver != "network"
    flexible = any(map(is_flexible, problem.blocks))
    networks = all(suits_kernel(block, "auto") for block in problem.blocks)
    irregular = (problem.coupling and networks) or problem.poles or flexible
    always = bool(not accelerate or irregular or small or len(problem.blocks) == 1)
    plain = networks and not flexible
    signed = any(block.one_signed is not None for block in problem.networks)
    ends = problem.terms.table[problem.first_row :, [T.LOW, T.HIGH]]
    stiff = bool(np.isfinite(ends).any()) or signed
    is_large = work > _THREADED_BLOCK * _HIGHS_WEIGHT
    unlocked = float(work[on_kernel | is_large].sum())  # It runs without Python's lock.
    threaded = unlocked > (_THREADED_WORK if on_kernel.all() else 0.5 * total)
    return Plan(
        algorithm,
        subsolver,
        accelerate,
        batches,
        places,
        total,
        always,
        networks,
        plain,
        stiff,
        threaded,
    )
