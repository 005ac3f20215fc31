"""Two models that a wrong cut makes slow, each in turn with what it must beat. Prints Markdown.

`transit(8)` is set beside a checkout of release 0.5.1. `depots(100)` is set beside PIQP alone, which gets
the matrices that our reader makes of the model.
"""

import argparse
import statistics
import time
from pathlib import Path

import numpy as np
import piqp
import pyomo.environ as pyo
import scipy.sparse as sp
from common import machine, table, verdict
from pyomo.repn import generate_standard_repn
from released import HERE, python
from typed_networks import build, by_name

from pyomo_splt.plugin import recipes
from pyomo_splt.plugin.reading.clock import Clock
from pyomo_splt.plugin.reading.flatten import FlatModel

TRANSIT = """
import sys, time
import pyomo.environ as pyo, pyomo_splt
sys.path.append(sys.argv[1])
from block_models import transit, whole
for side in (4, 8):  # The first solve loads the kernels.
    model = whole(*transit(side))
    began = time.perf_counter()
    pyo.assert_optimal_termination(pyo.SolverFactory("splt").solve(model))
print(time.perf_counter() - began)
"""


def transit(checkout: Path, repeats: int) -> tuple[object, ...]:
    command = "-c", TRANSIT, HERE.resolve() / "benchmarks"
    before = []
    now = []
    for _ in range(repeats):
        before.append(float(python(checkout, *command)[0]))
        now.append(float(python(HERE, *command)[0]))
    ours = statistics.median(now)
    theirs = statistics.median(before)
    return "transit(8)", ours, f"0.5.1: {theirs:.3g}", theirs / 5, verdict(ours <= theirs / 5)


def by_piqp(flat: FlatModel) -> tuple[float, float]:
    """Return the seconds of PIQP's own run on a quadratic program, and the optimum."""
    objective = generate_standard_repn(flat.objective.expr, quadratic=True)
    cost = np.zeros(len(flat.variables))
    cost[[flat.column[id(v)] for v in objective.linear_vars]] = objective.linear_coefs
    squares = np.zeros(len(flat.variables))
    squares[[flat.column[id(v)] for v, _ in objective.quadratic_vars]] = objective.quadratic_coefs
    p = flat.polyhedron
    is_equality = p.row_lower == p.row_upper
    hessian = sp.csc_matrix(sp.diags_array(2 * squares))
    equalities = sp.csc_matrix(p.matrix[is_equality]), p.row_lower[is_equality]
    sides = p.row_lower[~is_equality], p.row_upper[~is_equality]
    inequalities = sp.csc_matrix(p.matrix[~is_equality]), *sides

    began = time.perf_counter()
    solver = piqp.SparseSolver()
    solver.setup(hessian, cost, *equalities, *inequalities, p.lower, p.upper)
    if solver.solve() != piqp.PIQP_SOLVED:
        raise RuntimeError("PIQP did not solve the model")
    return time.perf_counter() - began, solver.result.info.primal_obj + objective.constant


def depots(repeats: int) -> tuple[object, ...]:
    by_name("splt", build("depots", "medium"), {})  # Loads the kernels.
    solves = []
    readings = []
    peers = []
    for _ in range(repeats):
        model: pyo.ConcreteModel = build("depots")
        began = time.perf_counter()
        flat = recipes.read(model, Clock()).typed
        readings.append(time.perf_counter() - began)
        seconds, optimum = by_piqp(flat)
        peers.append(seconds)
        began = time.perf_counter()
        pyo.assert_optimal_termination(pyo.SolverFactory("splt").solve(model))
        solves.append(time.perf_counter() - began)
        if abs(model.o() / optimum - 1) > 1e-6:
            raise RuntimeError(f"PIQP's optimum is {optimum}, and ours {model.o()}")
    ours, reading, theirs = map(statistics.median, (solves, readings, peers))
    allowed = 2 * theirs + reading
    beside = f"PIQP: {theirs:.3g}; reading: {reading:.3g}"
    return "depots(100)", ours, beside, allowed, verdict(ours <= allowed)


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("checkout", type=Path, help="of release 0.5.1")
    arguments.add_argument("--repeats", type=int, default=3)
    given = arguments.parse_args()
    print(machine())
    rows = [depots(given.repeats), transit(given.checkout, given.repeats)]
    table("Seconds of solve()", ["model", "splt", "beside", "target", ""], rows)
