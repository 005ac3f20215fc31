"""Block models that are no networks, beside PIQP and Clarabel on their matrices. Prints Markdown.

The engine's time is `solve_seconds`. Reading is the rest of `solve()`, loading the answer included.
"""

import argparse
import importlib.util
import time
from collections.abc import Iterator
from typing import Any

import large_models
import numpy as np
import piqp
import pyomo.environ as pyo
import scipy.sparse as sp
from common import machine, table, verdict
from pyomo.repn import generate_standard_repn
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler

import pyomo_splt  # noqa: F401

SIZES = {"fleet": 1000, "dispatch": 1000, "charging": 10_000}


def matrices(m: Any) -> tuple[Any, ...]:
    """P, c, A, b, G, h and the bounds of min ½xᵀPx + c·x, with Ax = b and Gx ≤ h, by Pyomo's own compiler."""
    cost = generate_standard_repn(m.o.expr)
    m.o.deactivate()
    form = LinearStandardFormCompiler().write(m, mixed_form=True, set_sense=None)
    m.o.activate()
    place, n = {id(v): i for i, v in enumerate(form.columns)}, len(form.columns)
    c = np.bincount(np.array([place[id(v)] for v in cost.linear_vars], int), cost.linear_coefs, n)
    squares = np.bincount([place[id(v)] for v, _ in cost.quadratic_vars], cost.quadratic_coefs, n)
    sense, rhs, a = (
        np.array([row.bound_type for row in form.rows]),
        np.array(form.rhs),
        sp.csr_array(form.A),
    )
    g, h = sp.diags_array(1.0 * sense[sense != 0]) @ a[sense != 0], (sense * rhs)[sense != 0]
    bounds = np.array([v.bounds for v in form.columns], float).T
    lower, upper = np.where(np.isnan(bounds), [[-np.inf], [np.inf]], bounds)
    p = sp.csc_matrix(sp.diags_array(2 * squares))
    return (
        p,
        c * 1.0,
        sp.csc_matrix(a[sense == 0]),
        rhs[sense == 0],
        sp.csc_matrix(g),
        h,
        lower,
        upper,
    )


def by_piqp(p: Any, c: Any, a: Any, b: Any, g: Any, h: Any, lower: Any, upper: Any) -> float:
    began, solver = time.perf_counter(), piqp.SparseSolver()
    solver.setup(p, c, a, b, g, np.full(len(h), -np.inf), h, lower, upper)
    return time.perf_counter() - began if solver.solve() == piqp.PIQP_SOLVED else np.inf


def by_clarabel(p: Any, c: Any, a: Any, b: Any, g: Any, h: Any, lower: Any, upper: Any) -> float:
    if not importlib.util.find_spec("clarabel"):
        return np.nan
    import clarabel

    eye, ends = sp.eye_array(len(c), format="csr"), np.concatenate([-lower, upper])
    rows = sp.csc_matrix(sp.vstack([a, g, sp.vstack([-eye, eye], format="csr")[np.isfinite(ends)]]))
    cones = [clarabel.ZeroConeT(len(b)), clarabel.NonnegativeConeT(rows.shape[0] - len(b))]
    settings, sides = clarabel.DefaultSettings(), np.concatenate([b, h, ends[np.isfinite(ends)]])
    settings.verbose, settings.max_threads, began = False, 1, time.perf_counter()
    status = clarabel.DefaultSolver(p, c, rows, sides, cones, settings).solve().status
    return time.perf_counter() - began if "Solved" in str(status) else np.inf


def by_splt(m: Any) -> tuple[float, float]:
    began = time.perf_counter()
    results = pyo.SolverFactory("splt").solve(m)
    pyo.assert_optimal_termination(results)
    engine = results.timing_info["solve_seconds"]
    return engine, time.perf_counter() - began - engine


def rows(names: list[str]) -> Iterator[tuple[Any, ...]]:
    for name in names:
        build, count = getattr(large_models, name), SIZES[name]
        by_splt(build(count // 100))  # Loads the kernels.
        tenth, began = by_splt(build(count // 10))[0], time.perf_counter()
        m = build(count)
        building = time.perf_counter() - began
        (engine, reading), data = by_splt(m), matrices(m)
        ratios = (
            engine / by_piqp(*data),
            engine / by_clarabel(*data),
            engine / tenth,
            reading / building,
        )
        met = (ratio <= limit for ratio, limit in zip(ratios, (2, 1, 12, 1), strict=True))
        yield f"{name}({count})", engine, *ratios, ", ".join(map(verdict, met))


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("names", nargs="*", default=list(SIZES))
    print(machine())
    header = [
        "model",
        "engine, s",
        "over PIQP",
        "over Clarabel",
        "over a tenth",
        "reading over building",
        "",
    ]
    table("To 1e-8 (targets: 2, 1, 12 and 1)", header, rows(arguments.parse_args().names))
