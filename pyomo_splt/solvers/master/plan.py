"""How the blocks are dealt into batches, and when a pass pays for a bound."""

from dataclasses import dataclass

import numpy as np

from pyomo_splt.blocks.batch import Batch, is_flexible, suits_kernel
from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Ints
from pyomo_splt.core.errors import OptionError
from pyomo_splt.core.options import Options
from pyomo_splt.core.problem import Problem
from pyomo_splt.solvers.master.batching import deal

_ACCELERATED = ("pbj", "bgs", "pbgs", "async")
_HIGHS_WEIGHT = 50  # HiGHS takes up to this many times longer than the kernel on a variable.
_BLOCK_WORK = 20  # What even an empty block costs.
_BATCH_WORK = 1_500_000  # The most in one batch on HiGHS, which bounds the wait for Ctrl-C.
_THREADED_WORK = 3_000_000  # With less, cutting a network up costs more than threads gain.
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

    @property
    def gains_from_threads(self) -> bool:
        return self.subsolver != "network" or self.work > _THREADED_WORK

    @property
    def measures_apart(self) -> bool:
        """Whether the gap has a pass of its own, as is best where that is cheap and can give up early."""
        return self.subsolver == "network" and not self.always_certify

    def certifies(self, expected: float, target: float) -> bool:
        """Whether the coming pass should measure the gap as it steps. HiGHS needs a second program for that."""
        near = max(_SETTLED_BASES * self.networks, 10 * target)
        return self.always_certify or (expected <= near and not self.measures_apart)


def make_plan(problem: Problem, options: Options, processors: int, remote: bool) -> Plan:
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
    sizes = np.array([block.size for block in problem.blocks])
    work = np.where(on_kernel, 1, _HIGHS_WEIGHT) * sizes + _BLOCK_WORK
    total = float(work.sum())
    count = len(work)  # As published: a check for each block.
    if accelerate or algorithm not in ("bgs", "pbgs"):
        per_processor = (2 if remote else 4) if algorithm in ("pbgs", "async") else 1
        largest = _BATCH_WORK * (4 if remote else 1)  # A task should be worth its round trip.
        share = work[~on_kernel].sum() / largest / processors
        count = processors * max(per_processor, int(np.ceil(share)))
    batches, places = deal(problem, on_kernel, work, count)
    small = total <= _SMALL_WORK and subsolver != "network"
    flexible = any(map(is_flexible, problem.blocks))
    networks = all(suits_kernel(block, "auto") for block in problem.blocks)
    irregular = (problem.coupling and networks) or problem.poles or flexible
    always = bool(not accelerate or irregular or small or len(problem.blocks) == 1)
    plain = networks and not flexible
    signed = any(getattr(block, "one_signed", None) is not None for block in problem.blocks)
    ends = problem.terms.table[problem.terms.size - len(problem.coupling) :, [T.LOW, T.HIGH]]
    stiff = bool(np.isfinite(ends).any()) or signed
    return Plan(
        algorithm, subsolver, accelerate, batches, places, total, always, networks, plain, stiff
    )
