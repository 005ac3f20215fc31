"""The engine's one entry point, shared by the Pyomo plugin and by `assign`."""

import os
import sys
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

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
from pyomo_splt.engine.plan import Plan, make_plan, wants_newton, why_columns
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
        if not (newton or planners_gap) and (why := why_columns(problem, options)):
            solution = _by_columns(problem, options, log, layout, guess, duals, why)
        elif newton or (wants_newton(problem, options) and not planners_gap):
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

    log.begin_newton()
    budget = Budget(options.time_limit)
    history: list[Iteration] = []
    route, saver = NewtonRoute(problem, options, budget), Saver(layout, options, budget)
    if saved := saver.load():
        guess, route.iterations = saved.point, saved.iterations
    with budget.catching_interrupts():
        solution = route.solve(
            guess, lambda row: _record(row, history, log, options), options.iteration_limit, saver
        )
    solution.history = history
    return solution


def _by_columns(
    problem: Problem,
    options: Options,
    log: Log,
    layout: Format,
    guess: Sparse | None,
    duals: bool,
    why: str,
) -> Solution:
    from pyomo_splt.engine.columns.listing import Networks  # These load SciPy, HiGHS and PIQP.
    from pyomo_splt.engine.columns.route import ColumnRoute
    from pyomo_splt.engine.columns.smoothing import smoothed

    networks, history, budget = Networks(problem), list[Iteration](), Budget(options.time_limit)
    if guess is None and not (options.checkpoint and os.path.exists(options.checkpoint)):
        guess = smoothed(problem, networks, _quietly, options.time_limit and options.time_limit / 4)
    on_kernel = replace(options, subsolver="network")
    with closing(
        _open_pool(problem, options, make_plan(networks.for_pricing, on_kernel, 1, False))
    ) as pool:
        plan = make_plan(networks.for_pricing, on_kernel, pool.processors, pool.workers > 0)
        pool.load(plan.batches)
        log.begin_columns(why, pool)
        state = State(networks.for_pricing, pool, plan.places, budget, options.eta0, None)

        def report(row: Iteration) -> bool:
            pool.publish(row)
            return _record(row, history, log, options)

        route = ColumnRoute(
            problem, networks, state, options, report, Saver(layout, options, state.budget)
        )
        with state.budget.catching_interrupts():
            solution = route.solve(guess, duals)
    return replace(solution, history=history, workers=pool.workers)


def _quietly(problem: Problem, options: Options, guess: Sparse | None) -> Solution:
    return _by_blocks(
        problem,
        options,
        Log(lambda line: None, problem),
        ByBlock(problem),
        guess,
        None,
        False,
        False,
    )


def _record(row: Iteration, history: list[Iteration], log: Log, options: Options) -> bool:
    """Returns whether the callback asks to stop."""
    history.append(row)
    log.row(row)
    return bool(options.callback and options.callback(row))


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
