"""The models of network_models.py and block_models.py with the default options, beside a peer. Prints Markdown.

The peer is HiGHS for a linear model, and else POUNCE. Much of HiGHS's time is Pyomo's interface to it, so
its own run is shown too.
"""

import argparse
import math
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import block_models
import network_models
import pyomo.environ as pyo
from common import machine, table, verdict
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_splt  # noqa: F401

LINEAR = [
    "te_paths",
    "sndlib_fractions",
    "survivable",
    "stochastic_sonet",
    "mnetgen",
    "fixed_charge",
    "supply_chain",
    "rail_freight",
    "cell_transmission",
    "amod_mpc",
]
CURVED = [
    "mnetgen_quadratic",
    "mnetgen_congested",
    "planar_kleinrock",
    "spatial_prices",
    "merchant_nemhauser",
    "path_equilibrium",
    "path_logit",
    "amod_congestion",
    "dc_opf",
    "pipe_network",
]
MODELS: dict[str, Callable[..., pyo.ConcreteModel]] = {
    **{name: getattr(network_models, name) for name in LINEAR + CURVED},
    "transit": lambda side=8, seed=0: block_models.whole(*block_models.transit(side, seed)),
    "depots": lambda count=100, seed=0: block_models.whole(*block_models.depots(count, seed=seed)),
}
# For each model, the leading arguments of a small one and of a medium one.
SIZES = {
    "te_paths": [(20, 30, 3, 40_000), (50, 70, 4, 120_000)],
    "sndlib_fractions": [(12, 18, 60), (20, 32, 300)],
    "survivable": [(9, 14), (14, 22)],
    "stochastic_sonet": [(15, 28, 60, 3, 5), (24, 45, 60, 5, 20)],
    "mnetgen": [(20, 4, 80), (64, 24, 500)],
    "fixed_charge": [(10, 60, 15), (16, 150, 30)],
    "supply_chain": [(3, 5, 15, 3, 6), (4, 8, 40, 8, 10)],
    "rail_freight": [(8, 24, 15), (15, 28, 50)],
    "cell_transmission": [(3, 2, 20), (4, 2, 40)],
    "amod_mpc": [(8, 10, 300), (18, 16, 900)],
    "mnetgen_quadratic": [(20, 4, 80), (40, 16, 250)],
    "mnetgen_congested": [(20, 4, 80), (40, 16, 250)],
    "planar_kleinrock": [(20, 80), (50, 400)],
    "spatial_prices": [(10, 3), (28, 7)],
    "merchant_nemhauser": [(3, 15), (5, 20)],
    "path_equilibrium": [(15, 100, 3), (40, 700, 5)],
    "path_logit": [(15, 100, 3), (40, 700, 5)],
    "amod_congestion": [(20, 100), (50, 500)],
    "dc_opf": [(30, 41, 12, 8), (80, 120, 36, 24)],
    "pipe_network": [(60, 80, 2), (1500, 2000, 8)],
    "transit": [(3,), (5,)],
    "depots": [(5,), (30,)],
}


def build(name: str, size: str = "default", seed: int | None = None) -> pyo.ConcreteModel:
    """Make a model at the size "small", "medium" or "default", with its own seed unless one is given."""
    small, medium = SIZES[name]
    arguments = {"small": small, "medium": medium, "default": ()}[size]
    if seed is None:
        return MODELS[name](*arguments)
    return MODELS[name](*arguments, seed=seed)


class Run(NamedTuple):
    """One solve. Its optimum is None if it did not finish."""

    seconds: float
    optimum: float | None
    own_seconds: float | None = None  # HiGHS's own run, without Pyomo's interface.


def by_highs(model: pyo.ConcreteModel, limit: float) -> Run:
    began = time.perf_counter()
    results = SolverFactory("highs").solve(
        model, time_limit=limit, raise_exception_on_nonoptimal_result=False, load_solutions=False
    )
    seconds = time.perf_counter() - began
    is_optimal = results.solution_status.name == "optimal"
    optimum = results.incumbent_objective if is_optimal else None
    return Run(seconds, optimum, results.timing_info.highs_time)


def by_name(solver: str, model: pyo.ConcreteModel, options: dict[str, float]) -> Run:
    began = time.perf_counter()
    results = pyo.SolverFactory(solver).solve(model, options=options, load_solutions=False)
    seconds = time.perf_counter() - began
    if not pyo.check_optimal_termination(results):
        return Run(seconds, None)
    model.solutions.load_from(results)
    objective = next(model.component_data_objects(pyo.Objective, active=True))
    return Run(seconds, pyo.value(objective))


def median(runs: list[Run]) -> Run:
    seconds = statistics.median_low(run.seconds for run in runs)
    return next(run for run in runs if run.seconds == seconds)


def rows(given: argparse.Namespace) -> Iterator[tuple[object, ...]]:
    """Each model may take 1.5 times its peer's time, or a second."""
    by_name("splt", network_models.pipe_network(), {})  # Loads the kernels.
    limit = given.peer_limit
    for name in given.names:
        fresh = partial(build, name, given.size, given.seed)
        our_runs = []
        their_runs = []
        for _ in range(given.repeats):
            our_runs.append(by_name("splt", fresh(), {}))
            if name in LINEAR:
                their_runs.append(by_highs(fresh(), limit))
            else:
                their_runs.append(by_name("pounce", fresh(), {"max_wall_time": limit}))
        ours = median(our_runs)
        theirs = median(their_runs)
        is_right = ours.optimum is not None
        if ours.optimum is not None and theirs.optimum is not None:
            is_right = math.isclose(ours.optimum, theirs.optimum, rel_tol=1e-6, abs_tol=1e-9)
        is_quick = ours.seconds <= max(1.5 * theirs.seconds, 1.0)
        peer = theirs.seconds if theirs.optimum is not None else f"over {theirs.seconds:.0f}"
        met = verdict(is_quick) if is_right else "**wrong or unfinished**"
        yield name, ours.seconds, peer, theirs.own_seconds or "", met


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("names", nargs="*", default=list(MODELS))
    arguments.add_argument("--repeats", type=int, default=3)
    arguments.add_argument("--peer-limit", type=float, default=20.0, help="in seconds")
    arguments.add_argument("--size", choices=["small", "medium", "default"], default="default")
    arguments.add_argument("--seed", type=int)
    given = arguments.parse_args()
    import pyomo_pounce  # noqa: F401  Tests use this file's models, also where POUNCE cannot load.

    print(machine())
    header = ["model", "splt", "peer", "HiGHS's own run", "target"]
    table("Seconds of solve()", header, rows(given))
