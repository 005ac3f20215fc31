"""Seeded random models against an interior-point solver and the KKT conditions."""

import numpy as np
import pyomo.environ as pyo
import pytest
from checks import kkt_residual, objective, reference, solve
from hypothesis import given
from hypothesis import strategies as st
from random_models import STYLES, build


def bound_of(results, model):
    return results.problem.lower_bound if model.cost.sense == 1 else results.problem.upper_bound


@pytest.mark.parametrize("seed", [*range(60), 323, 388, 482, 790])
def test_agrees_with_an_independent_solver(seed):
    optimum = reference(build(seed))
    for style in STYLES:
        model = build(seed, style)
        bound = bound_of(solve(model), model)
        assert objective(model) == pytest.approx(optimum, rel=1e-7)
        assert bound is None or int(model.cost.sense) * (bound - optimum) <= 1e-10 * abs(optimum)
        assert kkt_residual(model) < 1e-5


def unique_duals(model):
    """Whether the gradients of the active rows and bounds are independent."""
    from pyomo.repn import generate_standard_repn

    place, active = {id(x): i for i, x in enumerate(model.x.values())}, []
    items = [(x, x.value, x.lb, x.ub) for x in model.x.values()]
    items += [(r.body, r(), r.lb, r.ub) for r in (*model.rows.values(), *model.coupling.values())]
    for body, at, *ends in items:
        if any(end is not None and abs(at - end) < 1e-4 for end in ends):
            linear, row = generate_standard_repn(body), np.zeros(len(place))
            row[[place[id(x)] for x in linear.linear_vars]] = linear.linear_coefs
            active.append(row)
    return np.linalg.matrix_rank(np.array(active)) == len(active)


def test_duals_agree_where_they_are_unique():
    compared = 0
    for seed in range(30):
        theirs, ours = build(seed), build(seed)
        reference(theirs)
        solve(ours, rel_gap=1e-11)
        if unique_duals(ours):
            compared += 1
            for name in ("rows", "coupling"):
                duals = [
                    [m.dual[row] for row in m.component(name).values()] for m in (ours, theirs)
                ]
                assert duals[0] == pytest.approx(duals[1], rel=1e-6, abs=1e-6), seed
    assert compared >= 15


@given(st.integers(0, 10**4), st.sampled_from([1e-6, 1, 1e6]), st.sampled_from([1e-6, 1, 1e6]))
def test_units_do_not_matter(seed, flows, costs):
    plain, scaled = build(seed), build(seed, STYLES[seed % 3], flows, costs)
    solve(plain)
    solve(scaled)
    assert objective(scaled) / costs == pytest.approx(objective(plain), rel=2e-8)


@given(
    st.integers(0, 10**4),
    st.sampled_from(["pbj", "pbgs", "async"]),
    st.sampled_from(["auto", "highs"]),
)
def test_every_accelerated_method_on_threads(seed, algorithm, subsolver):
    model = build(seed, STYLES[seed % 3])
    solve(model, algorithm=algorithm, subsolver=subsolver, threads=2)
    assert kkt_residual(model) < 1e-5


@pytest.mark.parametrize("power", [2, 4])
@pytest.mark.parametrize("cap", [0.5, 0.999])
@pytest.mark.parametrize("algorithm", ["auto", "bgs"])
def test_a_coupling_row_pulls_x_off_a_minimum_that_has_no_slope(power, cap, algorithm):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(6), range(3), bounds=(0, 10))
    model.own = pyo.Constraint(range(6), rule=lambda m, k: sum(m.x[k, :]) == 3)
    model.shared = pyo.Constraint(expr=sum(model.x[:, 0]) <= 6 * cap)
    model.cost = pyo.Objective(expr=sum((x - 1) ** power for x in model.x.values()))
    history = solve(model, algorithm=algorithm).history
    if algorithm == "bgs":  # The blocks begin at their own minimum, which breaks the shared row.
        assert any(row.violation > 1e-6 for row in history)
    short = 1 - cap
    assert objective(model) == pytest.approx(6 * (short**power + 2 * (short / 2) ** power))
