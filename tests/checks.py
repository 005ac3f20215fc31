"""Checks of a solved Pyomo model that use none of the package's code."""

import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.repn import generate_standard_repn

import pyomo_splt  # noqa: F401


def solve(model, expect="optimal", **options):
    options = {"time_limit": 200} | options  # So that a solve that never ends fails its test.
    results = pyo.SolverFactory("splt").solve(model, options=options)
    assert results.solver.termination_condition == expect, results.solver.termination_message
    return results


def objective(model):
    return pyo.value(next(model.component_data_objects(pyo.Objective, active=True)))


def pounce():
    """Return the independent solver. Only on Windows is a test skipped if it cannot be loaded."""
    try:
        import pyomo_pounce  # noqa: F401
    except ImportError as error:
        if sys.platform != "win32":
            raise
        pytest.skip(f"POUNCE needs bcryptprimitives.dll, which Wine 8 lacks: {error}")
    return pyo.SolverFactory("pounce")


def reference(model):
    """The optimum by an interior-point method, which also loads its point and duals."""
    options = {"tol": 1e-10, "bound_relax_factor": 0}
    results = pounce().solve(model, options=options)
    assert pyo.check_optimal_termination(results)
    return objective(model)


def kkt_residual(model):
    """The largest breach of feasibility, stationarity and complementarity by x and model.dual."""
    goal = next(model.component_data_objects(pyo.Objective, active=True))
    variables = [v for v in model.component_data_objects(pyo.Var) if not v.stale and not v.fixed]
    gradient = differentiate(goal.expr, wrt_list=variables, mode=Modes.reverse_numeric)
    reduced = {id(v): g for v, g in zip(variables, gradient, strict=True)}
    pairs = []
    for row in model.component_data_objects(pyo.Constraint, active=True):
        linear = generate_standard_repn(row.body)
        for v, a in zip(linear.linear_vars, linear.linear_coefs, strict=True):
            reduced[id(v)] -= a * model.dual[row]
        pairs.append((model.dual[row], pyo.value(row.body), row.lb, row.ub))
    pairs += [(reduced[id(v)], v.value, v.lb, v.ub) for v in variables]
    worst = (
        max(abs(reduced[id(v)] - model.rc[v]) for v in variables) if model.component("rc") else 0
    )
    for price, at, low, high in pairs:
        low, high = -np.inf if low is None else low, np.inf if high is None else high
        distance = at - low if price * int(goal.sense) > 0 else high - at
        worst = max(worst, low - at, at - high, abs(price) * min(abs(distance), 1.0))
    return worst
