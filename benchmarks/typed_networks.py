"""The models of network_models.py and block_models.py with the default options, beside a peer. Prints Markdown.

The peer is HiGHS for a linear model, and else POUNCE. Much of HiGHS's time is Pyomo's interface to it, so
its own run is shown too.
"""

import argparse
import statistics
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import block_models
import network_models
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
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
MODELS: dict[str, Callable[[], pyo.ConcreteModel]] = {
    **{name: getattr(network_models, name) for name in LINEAR + CURVED},
    "transit": lambda: block_models.whole(*block_models.transit(8)),
    "depots": lambda: block_models.whole(*block_models.depots(100)),
}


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


def rows(names: list[str], repeats: int, limit: float) -> Iterator[tuple[object, ...]]:
    """Each model may take 1.5 times its peer's time, or a second."""
    by_name("splt", network_models.pipe_network(), {})  # Loads the kernels.
    for name in names:
        our_runs = []
        their_runs = []
        for _ in range(repeats):
            our_runs.append(by_name("splt", MODELS[name](), {}))
            if name in LINEAR:
                their_runs.append(by_highs(MODELS[name](), limit))
            else:
                their_runs.append(by_name("pounce", MODELS[name](), {"max_wall_time": limit}))
        ours = median(our_runs)
        theirs = median(their_runs)
        is_right = ours.optimum is not None
        if ours.optimum is not None and theirs.optimum is not None:
            is_right = abs(ours.optimum / theirs.optimum - 1) < 1e-6
        is_quick = ours.seconds <= max(1.5 * theirs.seconds, 1.0)
        peer = theirs.seconds if theirs.optimum is not None else f"over {theirs.seconds:.0f}"
        met = verdict(is_quick) if is_right else "**wrong or unfinished**"
        yield name, ours.seconds, peer, theirs.own_seconds or "", met


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("names", nargs="*", default=list(MODELS))
    arguments.add_argument("--repeats", type=int, default=3)
    arguments.add_argument("--peer-limit", type=float, default=20.0, help="in seconds")
    given = arguments.parse_args()
    print(machine())
    header = ["model", "splt", "peer", "HiGHS's own run", "target"]
    table("Seconds of solve()", header, rows(given.names, given.repeats, given.peer_limit))
