"""Objectives with closed-form optima, and models that must be refused."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from checks import objective, reference, solve
from pyomo.environ import exp, log, sqrt

import pyomo_splt
from pyomo_splt import ModelError, OptionError

FREE, POSITIVE = (None, None), (0, None)


def pair(rule, bounds=POSITIVE, total=None, sense=pyo.minimize):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=bounds), pyo.Var(bounds=bounds)
    if total is not None:
        m.total = pyo.Constraint(expr=m.x + m.y == total)
    m.goal = pyo.Objective(expr=rule(m.x, m.y), sense=sense)
    return m


CLOSED_FORMS = {
    "zero optimum": (lambda x, y: (x - 1) ** 2 + (x + y) ** 2, FREE, None, 0),
    "flat zero optimum": (lambda x, y: (x - 1) ** 4 + y**4, (-3, 3), None, 0),
    "exp": (lambda x, y: exp(x) - 2 * x + exp(-y) + y, FREE, None, 3 - 2 * math.log(2)),
    "steep exp": (lambda x, y: exp(x) + exp(y), POSITIVE, 200, 2 * math.exp(100)),
    "base 2": (lambda x, y: 2**x + 2**y, FREE, 4, 8),
    "x to the x": (lambda x, y: x**x + y**y, POSITIVE, 4, 8),
    "cosh": (lambda x, y: pyo.cosh(x) + pyo.cosh(y), FREE, 2, 2 * math.cosh(1)),
    "entropy": (
        lambda x, y: x * log(x) + y * log(y) + 3 * y,
        POSITIVE,
        1,
        -math.log(1 + math.exp(-3)),
    ),
    "remote entropy": (lambda x, y: x * log(x) + y * (log(y) + 60) + 1, POSITIVE, 1, 1),
    "free barrier": (lambda x, y: -log(x) - 2 * log(y), FREE, 3, -2 * math.log(2)),
    "log10": (lambda x, y: -pyo.log10(x) - pyo.log10(y), FREE, 20, -2),
    "inner barrier": (lambda x, y: -log(1 - x**2) + (y - 1) ** 2 + 1, FREE, 1, 1),
    "reciprocal": (lambda x, y: 1 / x + 4 / y, POSITIVE, 3, 3),
    "queues": (lambda x, y: x / (4 - x) + y / (4 - y), POSITIVE, 7.9, 2 * 3.95 / 0.05),
    "tight queues": (lambda x, y: x / (1 - x) + y / (1 - y), POSITIVE, 1.9999, 2 * 0.99995 / 5e-5),
    "roots": (lambda x, y: -sqrt(x) - 2 * sqrt(y), POSITIVE, 5, -5),
    "edge of a domain": (lambda x, y: x**1.5 + 2 * x + (y - 3) ** 2, FREE, 1, 4),
    "edge for a sum": (lambda x, y: (x + y) ** 2.5 + x + y + (x - 1) ** 2 + 1, FREE, None, 1),
    "even fraction": (lambda x, y: (x**2) ** 1.5 + (y**2) ** 1.5, FREE, -2, 2),
    "cross terms": (lambda x, y: x * x + x * y + y * y - 3 * x, FREE, None, -3),
    "singular square": (lambda x, y: x**2 - 2 * x * y + y**2 + x + 1, (0, 4), None, 1),
    "square less a product": (lambda x, y: (x + y) ** 2 - x * y, FREE, 2, 3),
    "difference of squares": (lambda x, y: 3 * x**2 + 3 * y**2 - (x - y) ** 2, FREE, 2, 6),
    "convex as a whole": (lambda x, y: x**3 - x**2 + y**3 - y**2, (1, 9), 4, 8),
    "softplus": (lambda x, y: log(1 + exp(x)) + log(1 + exp(y)), (-5000, 5000), 0, 2 * math.log(2)),
    "linear": (lambda x, y: 2 * x + 3 * y + 1, POSITIVE, 4, 9),
    "constant": (lambda x, y: 0 * x + 7, POSITIVE, 4, 7),
    "log-sum-exp": (
        lambda x, y: log(exp(x) + exp(2 * y)),
        FREE,
        3,
        2 + math.log(3) - 2 * math.log(2) / 3,
    ),
    "norm": (lambda x, y: sqrt(x**2 + y**2 + 1), FREE, 2, math.sqrt(3)),
}


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name, sign):
    rule, bounds, total, optimum = CLOSED_FORMS[name]
    model = pair(lambda x, y: sign * rule(x, y), bounds, total, sign)
    problem = solve(model).problem
    bound, value = (problem.lower_bound, problem.upper_bound)[::sign]
    assert sign * objective(model) == pytest.approx(optimum, rel=2e-8, abs=1e-12)
    assert value == pytest.approx(objective(model), rel=1e-10, abs=1e-14)
    assert bound is None or sign * bound <= optimum + 1e-11 * abs(optimum)


def test_rows_can_supply_the_convex_interval():
    m = pair(lambda x, y: x**3 + y**3, FREE, 4)
    m.close = pyo.Constraint(expr=(-1, m.x - m.y, 1))
    solve(m)
    assert objective(m) == pytest.approx(16)


@pytest.mark.parametrize(
    ("rule", "convexity"),
    [
        (lambda x, y: x**5 + exp(y) - log(x + y) + x * log(x) + y / (9 - y), "proved"),
        (lambda x, y: x**4 - x**3 + x**2 + y, "tested"),
        (lambda x, y: log(exp(x) + exp(y)), "proved"),
        (lambda x, y: x**2 / (y + 1), "proved"),
        (lambda x, y: -sqrt(x * y), "unknown"),
    ],
)
def test_analyze_says_how_convexity_is_known(rule, convexity):
    assert pyomo_splt.analyze(pair(rule, total=2), quiet=True).convexity == convexity


def test_no_bound_without_established_convexity():
    m = pair(lambda x, y: -sqrt(x * y), total=2)
    results = solve(m)
    assert objective(m) == pytest.approx(-1) and results.problem.lower_bound is None


@pytest.mark.parametrize(("algorithm", "route"), [("auto", "newton"), ("pltr", "pltr")])
def test_log_sum_exp(algorithm, route):
    def model():
        a, m = np.random.default_rng(0).normal(size=(8, 6)), pyo.ConcreteModel()
        m.x = pyo.Var(range(6), bounds=(0, 1), initialize=0.3)
        m.halves = pyo.Constraint([0, 3], rule=lambda m, i: m.x[i] + m.x[i + 1] + m.x[i + 2] == 1)
        forms = [sum(float(c) * m.x[i] for i, c in enumerate(row)) for row in a]
        m.goal = pyo.Objective(expr=log(sum(exp(form) for form in forms)) + m.x[0] ** 2)
        return m

    from pyomo.contrib.solver.common.factory import SolverFactory

    results, optimum = SolverFactory("splt").solve(model(), algorithm=algorithm), reference(model())
    assert results.extra_info.algorithm == route
    assert results.incumbent_objective == pytest.approx(optimum, rel=2e-8)
    assert optimum * (1 - 2e-8) <= results.objective_bound <= optimum
    with pytest.raises(OptionError, match="pltr"):
        solve(model(), algorithm="bgs")


@pytest.mark.parametrize(
    ("rule", "bounds", "message"),
    [
        (lambda x, y: -(x**2) + y, (0, 1), "'goal'.*not convex"),
        (lambda x, y: x * y, (0, 1), "'goal'.*x, y.*not convex"),
        (lambda x, y: x**3 + y, (-1, 1), r"x\*\*3 of Objective 'goal' is not convex"),
        (lambda x, y: sqrt(x) + y, POSITIVE, r"sqrt\(x\).*not convex"),
        (lambda x, y: x**4 - 1e-3 * x**2 + y, (-9, 9), "not convex"),
        (lambda x, y: -exp(-((x - 500) ** 2)) + y, (0, 1000), "not convex"),
        (lambda x, y: x * y * y, (0, 1), "not convex"),
        (lambda x, y: 1 / x**2 + y, (-1, 1), "across t = 0"),
        (lambda x, y: sqrt(x**2) + y, (-1, 1), "across t = 0"),
        (lambda x, y: abs(x) + y, (-1, 1), "'goal' uses 'abs'"),
        (lambda x, y: pyo.sin(x) + y, (-1, 1), "uses 'sin'"),
        (lambda x, y: pyo.Expr_if(x >= 0, x, 0) + y, (-1, 1), "uses 'Expr_if'"),
        (lambda x, y: math.nan * x + y, (-1, 1), "'goal'"),
    ],
)
def test_objectives_outside_the_class(rule, bounds, message):
    m = pair(rule, bounds)
    m.x.value = 0.25
    with pytest.raises(ModelError, match=message):
        solve(m)
    assert (m.x.value, m.x.stale, m.y.value) == (0.25, False, None)


def test_components_outside_the_class():
    def refused(message, change):
        m = pair(lambda x, y: x**2 + y, total=1)
        change(m)
        with pytest.raises(ModelError, match=message):
            solve(m)

    refused("Var 'y' has the domain", lambda m: setattr(m.y, "domain", pyo.RangeSet(0, 4, 2)))
    refused(
        "Constraint 'c' is nonlinear",
        lambda m: setattr(m, "c", pyo.Constraint(expr=m.x * m.y <= 1)),
    )
    refused(
        "Constraint 'c' has a NaN",
        lambda m: setattr(m, "c", pyo.Constraint(expr=m.x + math.nan * m.y <= 1)),
    )
    refused("'goal' and 'other'", lambda m: setattr(m, "other", pyo.Objective(expr=m.x)))
    refused("'goal' uses y, which has no", lambda m: m.y.fix(None))
    with pytest.raises(ModelError, match="concave"):
        solve(pair(lambda x, y: exp(x), (0, 1), sense=pyo.maximize))
    with pytest.raises(ModelError, match="create_instance"):
        solve(pyo.AbstractModel())


@pytest.mark.parametrize(
    ("rule", "bounds", "total", "status"),
    [
        (lambda x, y: x / (1 - x) + y / (1 - y), POSITIVE, 3, "infeasible"),
        (lambda x, y: x / (1 - x) + y / (1 - y), POSITIVE, 2, "infeasible"),
        (lambda x, y: -log(x) - log(y), FREE, -1, "infeasible"),
        (lambda x, y: -log(x) + y, (-2, -1), None, "infeasible"),
        (lambda x, y: x**2 + y**2, (0, 1), 3, "infeasible"),
        (lambda x, y: (x - y) ** 2 - x, POSITIVE, None, "unbounded"),
        (lambda x, y: exp(x) + y, FREE, None, "unbounded"),
        (lambda x, y: -log(x) + y**2, POSITIVE, None, "unbounded"),
        (lambda x, y: -sqrt(x) + y**2, POSITIVE, None, "unbounded"),
    ],
)
def test_no_optimum(rule, bounds, total, status):
    m = pair(rule, bounds, total)
    solve(m, status)
    assert m.x.value is None


def test_deep_nesting_is_refused_but_deep_sums_are_not():
    def nested(x, y, depth, wrap):
        e = x
        for _ in range(depth):
            e = wrap(e)
        return e + y

    with pytest.raises(ModelError, match="more than 100 operations"):
        solve(pair(lambda x, y: nested(x, y, 5000, lambda e: sqrt(e**2 + 1))))
    m = pair(lambda x, y: nested(x, y, 45, lambda e: sqrt(e**2 + 1)))
    solve(m)
    assert objective(m) == pytest.approx(math.sqrt(45))
    m = pair(lambda x, y: nested((x - 1) ** 2, y, 5000, lambda e: 1.0001 * (e + 1)))
    solve(m)
    assert m.x.value == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
def test_a_sum_of_a_hundred_thousand_terms():
    m, count = pyo.ConcreteModel(), 100
    m.x = pyo.Var(range(count), bounds=(0, 2000))
    m.goal = pyo.Objective(
        expr=pyo.quicksum((m.x[i] - k) ** 2 for i in range(count) for k in range(1000))
    )
    assert solve(m).problem.upper_bound == pytest.approx(count * 1000 * (1000**2 - 1) / 12)
    assert m.x[7].value == pytest.approx(499.5)
