"""Like terms that are read as arrays must give what they give when read one by one."""

import numpy as np
import pyomo.environ as pyo
import pytest
from checks import kkt_residual, objective, solve
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.environ import log

from pyomo_splt import ModelError
from pyomo_splt.plugin import recipes
from pyomo_splt.plugin.reading import families
from pyomo_splt.plugin.reading.clock import Clock

FORMS = {
    "entropy": lambda x, a, b: a * x * log(x) - b * x,
    "relative entropy": lambda x, a, b: x * (log(x / a) - 1),
    "square": lambda x, a, b: (x - b) ** 2 / a,
    "delay": lambda x, a, b: a * x * (1 + 0.15 * (x / b) ** 4),
    "utility": lambda x, a, b: -a * log(b * x + 1),
    "queue": lambda x, a, b: x / (5 + a - x),
    "root": lambda x, a, b: -((a * x) ** 0.5),
    "mixed": lambda x, a, b: a * (x + b) * (log(x + b) + (x + b) ** 1.5 + (x + b) ** 2),
}


def build(form, seed=0, sense=1, count=120):
    m, random = pyo.ConcreteModel(), np.random.default_rng(seed)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.x = pyo.Var(range(count), bounds=(0, 5))
    m.a = pyo.Param(
        range(count), mutable=True, initialize=dict(enumerate(random.uniform(0.5, 2, count)))
    )
    m.rows = pyo.Constraint(
        range(3), rule=lambda m, r: sum(m.x[i] for i in range(r, count, 3)) == 60
    )
    terms = (FORMS[form](x, m.a[i], float(random.uniform(0.5, 2))) for i, x in m.x.items())
    m.o = pyo.Objective(expr=sense * sum(terms), sense=sense)
    return m


def members(m):
    return sum(
        len(own.columns) for own in recipes.reduce(recipes.read(m, Clock())).terms.split.families
    )


def singly(m):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(families, "_SMALLEST", 10**9)
        solve(m)
    return objective(m)


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=3)
@given(seed=st.integers(0, 999), sense=st.sampled_from([1, -1]))
def test_a_family_is_its_members(form, seed, sense):
    m = build(form, seed, sense)
    results = solve(m)
    assert members(m) == 120 and kkt_residual(m) < 1e-5
    assert objective(m) == pytest.approx(singly(m.clone()), rel=2e-8)
    assert results.problem.upper_bound == pytest.approx(objective(m), rel=2e-8)


def test_members_that_differ_are_read_singly():
    m = build("entropy")
    m.x[0].fix(1.0)
    m.x[1].setlb(-1)  # The logarithm's domain holds it.
    m.x[2].setub(0)
    m.o.expr += (m.x[3] - m.x[4]) ** 2 + m.x[5] ** 4
    assert members(m) == 114
    solve(m)
    assert objective(m) == pytest.approx(singly(m.clone()), rel=2e-8)


@pytest.mark.parametrize(
    ("value", "message"), [(-1.0, r"x\[7\].*not convex"), (None, r"a\[7\].*no numeric value")]
)
def test_one_bad_member_is_named(value, message):
    m = build("entropy")
    m.a[7] = float("nan") if value is None else value
    with pytest.raises(ModelError, match=message):
        solve(m)


def test_the_last_check_does_not_trust_the_expansion(monkeypatch):
    true = families.expand
    monkeypatch.setattr(
        families, "expand", lambda template, weights: true(template, 1.01 * weights)
    )
    assert "last check" in solve(build("delay"), "minStepLength").solver.termination_message
