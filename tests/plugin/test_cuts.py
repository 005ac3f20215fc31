"""A model is cut where the least work is left, and `analyze` says why."""

import block_models
import network_models
import pyomo.environ as pyo
import pytest
from checks import kkt_residual, objective, solve
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_splt
from pyomo_splt.plugin import recipes
from pyomo_splt.plugin.reading.clock import Clock


def analyze(model):
    return pyomo_splt.analyze(model, quiet=True)


def test_commodities_with_several_sources_are_found():
    model = network_models.mnetgen(64, 16, 400)
    found = analyze(model)
    assert found.blocks == 16
    assert set(found.coupling) == {row.name for row in model.cap.values()}
    assert found.cut.startswith("along an index set")
    # The cut is right, but the simplex method on the whole is quicker than decomposition.
    assert found.subproblems == 1
    assert found.solvers[0][0] == "simplex"


def test_a_blocks_own_rows_do_not_couple():
    found = analyze(block_models.whole(*block_models.transit(4)))
    assert (found.blocks, found.coupling) == (16, ())
    assert found.cut.startswith("as the model falls apart by itself, since its work is about")
    assert f"cut: {found.cut}" in str(found)


def test_the_blocks_of_release_0_1_2_are_not_chosen_by_work():
    model = block_models.whole(*block_models.transit(4))
    found = recipes.as_0_1_2(model, Clock(), recipes.Recipe.BEST)
    assert len(found.problem.coupling) == 240


def test_depots_are_one_quadratic_program():
    """With their bounds as coupling rows, one step of `columns` would outlast any time limit."""
    model = block_models.whole(*block_models.depots(12, days=2))
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    found = analyze(model)
    assert (len(found.coupling), found.coupled_bounds) == (48, 0)
    assert found.cut.startswith("along the model's Pyomo Blocks")
    assert found.solvers[0][0] == "newton"
    solve(model)
    assert kkt_residual(model) < 1e-6


@given(st.integers(3, 8), st.booleans())
@settings(max_examples=6)
def test_the_modellers_own_blocks_come_first(count, as_blocks):
    """Each plant splits one unit among three uses, and a budget holds the first use to half its share."""
    model = pyo.ConcreteModel()
    model.plants = pyo.RangeSet(count)
    model.x = pyo.Var(model.plants, range(3), within=pyo.NonNegativeReals)
    if as_blocks:
        model.plant = pyo.Block(model.plants)
        for k in model.plants:
            model.plant[k].output = pyo.Constraint(expr=sum(model.x[k, :]) == 1)
    else:
        model.output = pyo.Constraint(model.plants, rule=lambda m, k: sum(m.x[k, :]) == 1)
    model.budget = pyo.Constraint(expr=sum(model.x[:, 0]) <= count / 6)
    model.cost = pyo.Objective(expr=sum(x**2 for x in model.x.values()))
    found = analyze(model)
    assert (found.blocks, found.coupling) == (count, ("budget",))
    assert ("Pyomo Blocks" if as_blocks else "an index set") in found.cut.split(", since")[0]
    solve(model)
    assert objective(model) == pytest.approx(count * (1 / 6**2 + 2 * (5 / 12) ** 2))
