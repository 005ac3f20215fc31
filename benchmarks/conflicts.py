"""Infeasible network models, by splt and by HiGHS in turn. Prints Markdown.

The times are those of `solve()`. Ours include the certificate and the message, and HiGHS's only its verdict.
"""

import argparse
import statistics
import time
from collections.abc import Callable

import network_models as models
import pyomo.environ as pyo
from common import machine, table, verdict
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results

import pyomo_splt  # noqa: F401  # Registers the solver.

TARGET = 2.0  # The most that our time may be, as a multiple of HiGHS's.
LIMIT = 20.0  # Seconds. A solve that has no proof by then is given up.


def short_of_capacity(share: float, commodities: int = 16) -> pyo.ConcreteModel:
    m = models.mnetgen(128, commodities, 1000)
    for arc in m.u:
        m.u[arc] = share * m.u[arc].value
    return m


def with_a_typo() -> pyo.ConcreteModel:
    m = models.mnetgen(128, 16, 1000)
    row = m.balance[3, 7]
    row.set_value(row.body == row.ub + 1)
    return m


def all_demand_served() -> pyo.ConcreteModel:
    m = models.te_paths(total=3_000_000)
    for row in m.demand.values():
        row.set_value(row.body == row.ub)
    return m


def twice_the_packets() -> pyo.ConcreteModel:
    """The delays are left out, since HiGHS cannot take them."""
    m = models.planar_kleinrock()
    m.scale = 2.0
    m.obj.expr = sum(m.y.values())
    return m


def too_few_arcs() -> pyo.ConcreteModel:
    m = models.fixed_charge()
    m.budget = pyo.Constraint(expr=sum(m.y.values()) <= 10)
    return m


CASES: dict[str, Callable[[], pyo.ConcreteModel]] = {
    "`mnetgen`, 70% of its capacities": lambda: short_of_capacity(0.7),
    "The same with 64 commodities": lambda: short_of_capacity(0.7, 64),
    "`mnetgen`, one supply mistyped": with_a_typo,
    "`te_paths`, all demand to be served": all_demand_served,
    "`planar_kleinrock`, linear, twice the demand": twice_the_packets,
    "`fixed_charge`, at most 10 arcs": too_few_arcs,
}


def refuted(solver: str, model: pyo.ConcreteModel) -> tuple[float, Results]:
    """Return the seconds that a new solver object takes to find the model infeasible, and its results."""
    began = time.perf_counter()
    results = SolverFactory(solver).solve(
        model, time_limit=LIMIT, raise_exception_on_nonoptimal_result=False, load_solutions=False
    )
    seconds = time.perf_counter() - began
    if results.termination_condition.name not in ("provenInfeasible", "maxTimeLimit"):
        raise RuntimeError(f"{solver} ended as {results.termination_condition.name}")
    return seconds, results


def measured(name: str, repeats: int) -> tuple[object, ...]:
    model = CASES[name]()
    _, results = refuted("splt", model)  # Also loads the kernels.
    if results.termination_condition.name == "maxTimeLimit":
        theirs, _ = refuted("highs", model)
        return name, "", "", f"over {LIMIT:g}", theirs, "", verdict(False)
    conflict = results.extra_info.conflict
    if not conflict:
        raise RuntimeError(f"{name} has no certificate")
    rows = sum(member.ctype is pyo.Constraint for member, _ in conflict)
    turns = [(refuted("splt", model)[0], refuted("highs", model)[0]) for _ in range(repeats)]
    ours, theirs = map(statistics.median, zip(*turns, strict=True))
    ratio = ours / theirs
    return name, rows, len(conflict) - rows, ours, theirs, ratio, verdict(ratio < TARGET)


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--repeats", type=int, default=3)
    given = arguments.parse_args()
    print(machine())
    header = ["model", "rows named", "bounds named", "splt", "HiGHS", "ratio", f"under {TARGET:g}"]
    table("Seconds to prove infeasibility", header, (measured(n, given.repeats) for n in CASES))
