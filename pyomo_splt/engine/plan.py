"""The choices made before a solve: the method, the batches, and when to pay for a bound."""

from dataclasses import dataclass

import numpy as np

from pyomo_splt.blocks.batch import Batch, is_flexible, is_plain, suits_kernel
from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Ints
from pyomo_splt.core.errors import OptionError
from pyomo_splt.core.options import Options
from pyomo_splt.core.problem import LinearBlock, NetworkBlock, Problem
from pyomo_splt.engine.batching import deal
from pyomo_splt.methods.asynchronous import Asynchronous
from pyomo_splt.methods.bgs import BlockGaussSeidel
from pyomo_splt.methods.fw import FrankWolfe
from pyomo_splt.methods.ltr import LinearTrustRegion
from pyomo_splt.methods.pbgs import ParallelBlockGaussSeidel
from pyomo_splt.methods.pbj import ParallelBlockJacobi
from pyomo_splt.methods.pl import PiecewiseLinear
from pyomo_splt.methods.pltr import PiecewiseLinearTrustRegion
from pyomo_splt.methods.rg import ReducedGradient
from pyomo_splt.methods.trust import Method
from pyomo_splt.sweep.effort import GENERAL, KERNEL, NETWORKS_ON_HIGHS, Habits

METHODS: dict[str, type[Method]] = {
    "pbj": ParallelBlockJacobi,
    "bgs": BlockGaussSeidel,
    "pbgs": ParallelBlockGaussSeidel,
    "async": Asynchronous,
    "pltr": PiecewiseLinearTrustRegion,
    "ltr": LinearTrustRegion,
    "pl": PiecewiseLinear,
    "fw": FrankWolfe,
    "rg": ReducedGradient,
}
_ACCELERATED = ("pbj", "bgs", "pbgs", "async")
_HIGHS_WEIGHT = 50  # HiGHS takes up to this many times longer than the kernel on a variable.
_BLOCK_WORK = 20  # What even an empty block costs.
_BATCH_WORK = 1_500_000  # The most in one batch on HiGHS, which bounds the wait for Ctrl-C.
_THREADED_WORK = 3_000_000  # With less, cutting a network up costs more than threads gain.
_LEAST_SEPARABLE = 0.3  # Of the variables, in networks or in blocks beside the largest.
# With fewer variables either route is quick; with more, the factor outgrows the cache and the blocks win.
_FEW, _MANY = 10_000, 1_000_000
_WIDEST_FRONT = 200
_MOST_PER_ROW = 10  # With more variables for each row, most rest on bounds, and cost the simplex method no pivot.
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
    may_switch: bool  # The user left the method to us, so the Newton route may take over.

    @property
    def method(self) -> type[Method]:
        if self.algorithm == "logit":
            from pyomo_splt.methods.logit import LogitNewton

            return LogitNewton
        return METHODS[self.algorithm]

    @property
    def habits(self) -> Habits:
        """The sweep's, which suit the blocks."""
        return (
            KERNEL
            if self.subsolver == "network"
            else NETWORKS_ON_HIGHS
            if self.networks
            else GENERAL
        )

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


def wants_newton(problem: Problem, options: Options) -> bool:
    """Whether decomposition has nothing to offer, and no option asks for it."""
    chosen = options.algorithm, options.subsolver, options.accelerate, options.scheduler
    if chosen != ("auto", "auto", None, None) or options.workers or not problem.suits_newton:
        return False
    rowless = [isinstance(b, LinearBlock) and not len(b.rhs) for b in problem.blocks]
    blocks = [b for b, alone in zip(problem.blocks, rowless, strict=True) if not alone]
    general = [b.size for b in blocks if not is_plain(b)]
    networks = sum(b.size for b in blocks if is_plain(b))
    separable = networks + sum(general) - max(general, default=0)
    if problem.joint is not None or separable < _LEAST_SEPARABLE * problem.size:
        return True
    return options.threads == 1 and _is_one_sparse_program(problem)


def _is_one_sparse_program(problem: Problem) -> bool:
    """Whether it is a quadratic program that factors in less than HiGHS needs for a few passes.

    Beside its own rows, each block adds to the factor a dense front as wide as the totals that blocks share.
    """
    table, blocks = problem.terms.table, problem.blocks
    kind, power = table[:, T.KIND], table[:, T.POWER]
    quadratic = ((kind == T.PENALTY) | ((kind == T.PLAIN) & (power == 2))).all()
    if (
        not quadratic
        or not all(isinstance(b, LinearBlock) for b in blocks)
        or not _FEW < problem.size < _MANY
    ):
        return False
    if problem.size > _MOST_PER_ROW * sum(len(b.rhs) for b in blocks if isinstance(b, LinearBlock)):
        return False
    shared = np.bincount(np.concatenate([np.unique(b.totals.idx) for b in blocks])) > 1
    return int(shared.sum()) <= _WIDEST_FRONT


def why_columns(problem: Problem, options: Options) -> str:
    """Why routes should be generated for a master, if they should."""
    networks = [b for b in problem.blocks if isinstance(b, NetworkBlock) and len(b.graph.cost)]
    free = (
        options.algorithm == "auto" and options.subsolver != "highs" and options.accelerate is None
    )
    if not (free and problem.routed and networks and problem.is_explicit) or problem.poles:
        return ""
    if problem.joint is not None:
        return "the objective has a joint function of the flows"
    curved, rows = T.curved(problem.terms), problem.terms.table[:, T.KIND] == T.PENALTY
    on_arcs, on_trips = (
        np.isin(np.arange(len(rows)), np.concatenate([[], *(own.totals.idx for own in parts)]))
        for parts in (
            {id(b.graph): b.graph for b in networks}.values(),
            [b.trips for b in networks if b.trips],
        )
    )
    if (curved & (on_arcs | on_trips)).any() or not rows.any():
        return ""
    return "the flows' cost is linear"


def make_plan(problem: Problem, options: Options, processors: int, remote: bool) -> Plan:
    asked = "network" if problem.is_logit else options.subsolver
    on_kernel = np.array([suits_kernel(block, asked) for block in problem.blocks])
    if options.subsolver == "network" and not on_kernel.all():
        raise OptionError(
            f"subsolver='network' cannot take block {problem.blocks[on_kernel.argmin()].name}: "
            "it needs a network with one source or one sink, and `analyze` says why this is none. "
            "Use 'auto' or 'highs'"
        )
    algorithm = _algorithm(problem, options, processors, remote)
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
    networks = problem.is_logit or all(suits_kernel(block, "auto") for block in problem.blocks)
    irregular = (problem.coupling and networks) or problem.poles or flexible
    always = bool(not accelerate or irregular or small or len(problem.blocks) == 1)
    plain = networks and not flexible
    signed = any(getattr(block, "one_signed", None) is not None for block in problem.blocks)
    ends = problem.terms.table[problem.terms.size - len(problem.coupling) :, [T.LOW, T.HIGH]]
    stiff = bool(np.isfinite(ends).any()) or signed
    may_switch = options.algorithm == "auto" and options.accelerate is None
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
        may_switch,
    )


def _algorithm(problem: Problem, options: Options, processors: int, remote: bool) -> str:
    if problem.is_logit:
        if options.algorithm != "auto" or options.subsolver == "highs" or options.accelerate:
            raise OptionError(
                "logit route choice has a method of its own; leave out 'algorithm', 'subsolver' and 'accelerate'"
            )
        return "logit"
    if problem.joint is not None:
        if options.algorithm not in ("auto", "pltr", "ltr") or options.accelerate:
            raise OptionError(
                "the objective is no sum of terms f(c·x), so only 'pltr' and 'ltr' apply, "
                "without 'accelerate'"
            )
        return "pltr" if options.algorithm == "auto" else options.algorithm
    if options.algorithm != "auto":
        return options.algorithm
    return "bgs" if processors == 1 else "async" if remote else "pbgs"
