"""Convex models in the forms that their fields write them in, and the advice that a refusal gives."""

import pyomo.environ as pyo
import pytest
from checks import objective, reference, solve
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_splt import ModelError, OptionError


def two_pipes(friction):
    m = pyo.ConcreteModel()
    m.q = pyo.Var([1, 2])
    m.node = pyo.Constraint(expr=m.q[1] - m.q[2] == 3)
    m.obj = pyo.Objective(expr=sum(friction(i, m.q[i]) for i in m.q))
    return m


def three_routes():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2, 3], bounds=(0.01, 10), initialize=1)
    m.demand = pyo.Constraint(expr=sum(m.x.values()) == 10)
    return m


@pytest.mark.parametrize(
    "friction",
    [
        lambda r, q: r * q**2 * abs(q),
        lambda r, q: abs(q) * q * r * q,
        lambda r, q: 2 * r * (-q) ** 2 / 2 * abs(-q),
        lambda r, q: r * abs(q) ** 0.5 * abs(q) ** 0.5 * q**2,
    ],
)
def test_a_product_that_is_the_cube_of_a_magnitude(friction):
    m = two_pipes(friction)
    solve(m)
    first = 3 * 2**0.5 / (1 + 2**0.5)  # Where the two slopes agree.
    assert objective(m) == pytest.approx(first**3 + 2 * (3 - first) ** 3)


@pytest.mark.parametrize(
    "friction",
    [
        lambda r, q: q * abs(q),
        lambda r, q: q**2 * abs(q + 1),
        lambda r, q: q**0.5 * q**1.5 * abs(q),
    ],
)
def test_a_product_that_is_no_power_of_a_magnitude_is_refused(friction):
    with pytest.raises(ModelError, match="abs"):
        solve(two_pipes(friction))


def test_a_rotated_cone():
    m = three_routes()
    m.cone = pyo.Constraint(expr=m.x[1] ** 2 <= m.x[2] * m.x[3])
    m.obj = pyo.Objective(expr=m.x[1] + 2 * m.x[2] + 5 * m.x[3])
    solve(m)
    assert objective(m) == pytest.approx(19.29632483)


@settings(max_examples=8)
@given(st.integers(1, 4), st.integers(2, 6), st.booleans(), st.sampled_from([0, 1]))
def test_a_cones_dual_is_that_of_the_row_as_typed(factor, price, turned, shift):
    def build():
        m = three_routes()
        squares = m.x[1] * m.x[1] + (m.x[2] - 4) ** 2
        product = factor * (m.x[2] + shift) * m.x[3]
        m.cone = pyo.Constraint(expr=product - squares >= 0 if turned else squares <= product)
        m.obj = pyo.Objective(expr=m.x[1] + 2 * m.x[2] + price * m.x[3] + m.x[3] ** 2)
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        return m

    ours = build()
    theirs = build()
    solve(ours)
    assert objective(ours) == pytest.approx(reference(theirs), rel=1e-7)
    assert abs(theirs.dual[theirs.cone]) > 1e-3
    assert ours.dual[ours.cone] == pytest.approx(theirs.dual[theirs.cone], rel=1e-3)


@pytest.mark.parametrize("least", [-10, 0])
def test_a_cone_needs_a_factor_that_stays_above_zero(least):
    m = three_routes()
    m.x.setlb(least)
    m.cone = pyo.Constraint(expr=m.x[1] ** 2 <= m.x[2] * m.x[3])
    m.obj = pyo.Objective(expr=m.x[2])
    with pytest.raises(ModelError, match="'cone'.*lower bound above zero"):
        solve(m)


def test_the_refusal_of_a_piecewise_equality_names_the_form_that_solves():
    def tariff(kind, representation="SOS2"):
        m = three_routes()
        m.x.setlb(0)
        m.z = pyo.Var()
        points = {"pw_pts": [0, 5, 8, 10], "f_rule": [0, 5, 11, 19]}
        m.tariff = pyo.Piecewise(m.z, m.x[1], pw_constr_type=kind, pw_repn=representation, **points)
        m.obj = pyo.Objective(expr=m.z + 1.5 * m.x[2] + 3 * m.x[3])
        return m

    with pytest.raises(ModelError, match="Piecewise 'tariff'.*pw_constr_type=\"LB\""):
        solve(tariff("EQ"))
    for m in (tariff("LB"), tariff("LB", "INC"), tariff("EQ", "INC")):
        solve(m)
        assert objective(m) == pytest.approx(12.5)


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("mipgap", "rel_gap"),
        ("MaxIter", "iteration_limit"),
        ("thread", "threads"),
        ("presolve", None),
    ],
)
def test_an_unknown_option_gets_only_a_likely_suggestion(name, meant):
    m = three_routes()
    m.obj = pyo.Objective(expr=m.x[1])
    with pytest.raises(OptionError) as refusal:
        solve(m, **{name: 1})
    assert str(refusal.value).endswith(f"(did you mean {meant!r}?)" if meant else f"{name!r}")
