"""The engine's one entry point, shared by the Pyomo plugin and by `assign`."""

import sys
from collections.abc import Callable
from contextlib import closing

from pyomo_splt.blocks.warmup import rehearse
from pyomo_splt.cluster.pool import Pool
from pyomo_splt.cluster.threads import ThreadPool, cores
from pyomo_splt.core.arrays import Floats, Sparse
from pyomo_splt.core.budget import Budget
from pyomo_splt.core.options import Options
from pyomo_splt.core.problem import Problem
from pyomo_splt.core.solution import Iteration, Solution
from pyomo_splt.demand.separation import Separation, has_trips
from pyomo_splt.engine.checkpoint import ByBlock, Format, Saver
from pyomo_splt.engine.driver import Driver
from pyomo_splt.engine.log import Log
from pyomo_splt.engine.plan import Plan, make_plan, wants_newton
from pyomo_splt.engine.warmup import compiling_ahead
from pyomo_splt.methods.state import State


def solve(
    problem: Problem,
    options: Options,
    write: Callable[[str], None] | None = None,
    guess: Sparse | None = None,
    duals: bool = False,
    planners_gap: bool = False,
    newton: bool = False,
    layout: Format | None = None,
    multipliers: Floats | None = None,
) -> Solution:
    """Solve the problem. `write` takes the log's lines, and `guess` is a point of every block.

    With `planners_gap`, `rel_gap` is relative to Σ f′(t)·t and not to the objective.
    `newton` insists on the Newton route, and `layout` is that of any checkpoint.
    `multipliers` are a start for those of the coupling rows.
    """
    log, layout = Log(write or (lambda line: None), problem), layout or ByBlock(problem)
    try:
        if newton or (wants_newton(problem, options) and not planners_gap):
            solution = _by_newton(problem, options, log, layout, guess)
        else:
            solution = _by_blocks(
                problem, options, log, layout, guess, multipliers, duals, planners_gap
            )
    finally:
        if lp := sys.modules.get("pyomo_splt.blocks.highs.lp"):  # Loaded only if it was needed.
            lp.release_threads()
    log.end(solution)
    return solution


def _by_newton(
    problem: Problem, options: Options, log: Log, layout: Format, guess: Sparse | None
) -> Solution:
    from pyomo_splt.engine.newton_route import NewtonRoute  # It loads SciPy and PIQP.

    def report(row: Iteration) -> bool:
        history.append(row)
        log.row(row)
        return bool(options.callback and options.callback(row))

    log.begin_newton()
    budget = Budget(options.time_limit)
    history: list[Iteration] = []
    route, saver = NewtonRoute(problem, options, budget), Saver(layout, options, budget)
    if saved := saver.load():
        guess, route.iterations = saved.point, saved.iterations
    with budget.catching_interrupts():
        solution = route.solve(guess, report, options.iteration_limit, saver)
    solution.history = history
    return solution


def _by_blocks(
    problem: Problem,
    options: Options,
    log: Log,
    layout: Format,
    guess: Sparse | None,
    multipliers: Floats | None,
    duals: bool,
    planners_gap: bool,
) -> Solution:
    demand = Separation(problem) if has_trips(problem) else None
    problem = demand.problem if demand else problem
    with compiling_ahead():
        plan = make_plan(problem, options, 1, False)  # Refuses bad choices before a cluster starts.
        rehearse(plan.batches, guess is not None or bool(options.checkpoint))
    with closing(_open_pool(problem, options, plan)) as pool:
        if pool.processors > 1 or pool.workers:
            plan = make_plan(problem, options, pool.processors, pool.workers > 0)
            rehearse([] if pool.workers else plan.batches)
        pool.load(plan.batches)
        log.begin(plan, pool)
        state = State(problem, pool, plan.places, Budget(options.time_limit), options.eta0, demand)
        saver = Saver(layout, options, state.budget)
        with state.budget.catching_interrupts():
            solution = Driver(state, plan, options, planners_gap, log, saver).solve(
                guess, multipliers, duals
            )
        solution.algorithm = solution.algorithm or plan.algorithm
        solution.subsolver, solution.workers = solution.subsolver or plan.subsolver, pool.workers
    return solution


def _open_pool(problem: Problem, options: Options, alone: Plan) -> Pool:
    """`alone` is the plan for one processor."""
    if options.workers or options.scheduler is not None:
        from pyomo_splt.cluster.remote import DaskPool  # dask loads only if needed.

        return DaskPool(options, problem.name)
    if options.algorithm == "auto" and not alone.gains_from_threads:
        return Pool()
    threads = options.threads or cores()
    return ThreadPool(threads) if threads > 1 else Pool()
