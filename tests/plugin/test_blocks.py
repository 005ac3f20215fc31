"""What a `Blocks` keeps, refuses and checks, on the model of `firms.py`."""

import signal
import weakref
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import firms
import pyomo.environ as pyo
import pytest
from block_models import by_blocks, transit
from checks import kkt_residual, solve
from firms import LOADS, OPTIMUM, PRICE, ROADS, carry, firm, model
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from random_blocks import solved

import pyomo_splt
from pyomo_splt import Blocks, ModelError
from pyomo_splt.plugin.by_rule import reducing
from pyomo_splt.plugin.by_rule.members import Members

approx = partial(pytest.approx, rel=1e-5, abs=1e-6)


def counted(loads=LOADS):
    """Return a model, and the list of the keys for which its rule has been called."""
    calls = []

    def rule(block, name):
        calls.append(name)
        return carry(block, loads[name])

    return model(rule), calls


def ending(m, **options):
    solver = pyo.SolverFactory("splt").solve(m, options=options, load_solutions=False).solver
    return str(solver.termination_condition), str(solver.termination_message)


@pytest.mark.parametrize("factory", [pyo.SolverFactory, NewFactory])
def test_values_and_duals(factory):
    m = model()
    factory("splt").solve(m)
    assert m.goal() == approx(OPTIMUM)
    assert m.firms.map(lambda b: b.dual[b.carry]) == approx(dict.fromkeys(LOADS, PRICE))
    assert m.firms.map(lambda b: b.carry()) == approx(LOADS)
    assert sum(m.firms.block(name).x["north"].value for name in LOADS) == approx(9)


def test_a_total_that_no_block_can_move_has_no_reduced_cost():
    m = model(lambda block, name: {"north": firm(block, name)["north"], "south": 1})
    m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m)
    assert m.goal() == approx(27)
    assert m.rc[m.firms.total["south"]] == 0


def test_a_share_that_cannot_move_has_the_price_of_its_total():
    def rule(block, name):
        block.held = pyo.Var(bounds=(2, 2))
        block.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        return {"load": block.held}

    m = pyo.ConcreteModel()
    m.firms = Blocks(["mill", "dairy"], ["load"], rule)
    m.goal = pyo.Objective(expr=m.firms.total["load"] ** 2)
    solve(m)
    assert m.firms.map(lambda b: b.rc[b.held]) == approx({"mill": 8, "dairy": 8})


def test_a_solution_is_loaded_only_when_asked_for():
    m = model()
    results = pyo.SolverFactory("splt").solve(m, load_solutions=False)
    assert m.firms.total["north"].value is None
    with pytest.raises(ModelError, match="has not been solved"):
        m.firms.block("mill")
    m.solutions.load_from(results)
    assert m.firms.total["north"].value == approx(9)
    assert m.firms.block("mill").carry() == approx(3)


def test_the_new_interface_loads_later():
    m = model()
    results = NewFactory("splt").solve(m, load_solutions=False)
    assert m.firms.total["north"].value is None
    results.solution_loader.load_vars()
    assert m.firms.block("mill").carry() == approx(3)


# What was read is kept.


def test_other_outer_params_and_rows_build_nothing():
    m, calls = counted()
    solve(m)
    m.room = pyo.Param(initialize=8, mutable=True)
    m.limit = pyo.Constraint(expr=m.firms.total["north"] <= m.room)
    solve(m)
    assert m.goal() == approx(8**2 + 3 * 4**2)
    m.room = 6
    solve(m)
    assert m.goal() == approx(6**2 + 3 * 6**2)
    m.goal.set_value(-m.firms.total["south"])
    solve(m)
    assert m.goal() == approx(-12)
    assert calls == list(LOADS)


def test_rebuild_reads_only_the_given_blocks():
    loads = dict(LOADS)
    m, calls = counted(loads)
    solve(m)
    loads["mill"] = 7
    m.firms.rebuild(["mill"])
    solve(m)
    assert m.goal() == approx(0.75 * 16**2)
    assert calls == [*LOADS, "mill"]
    m.firms.rebuild()
    solve(m)
    assert calls == [*LOADS, "mill", *LOADS]


def test_a_rule_that_gives_another_block_is_an_error():
    loads = dict(LOADS)
    m, _ = counted(loads)
    solve(m)
    loads["mill"] = 7
    for look in (lambda: m.firms.block("mill"), lambda: m.firms.map(len)):
        with pytest.raises(ModelError, match="block 'mill' of 'firms'.*another block"):
            look()
    assert m.firms.block("dairy").carry() == approx(5)


@pytest.mark.parametrize("is_curved", [False, True])
def test_no_two_blocks_are_alive_at_once(is_curved):
    earlier = []
    alive = []

    def rule(block, name):
        alive.append(sum(reference() is not None for reference in earlier))
        shares = firm(block, name)
        if is_curved:
            block.cost = pyo.Objective(expr=block.x["north"] ** 2)
        earlier.extend([weakref.ref(block), weakref.ref(block.x)])
        return shares

    m = model(rule)
    solve(m)
    m.firms.map(lambda block: block.carry())
    assert alive == [0] * 6


def test_a_clone_shares_what_was_read_but_not_its_solution():
    m, calls = counted()
    solve(m)
    copy = m.clone()
    copy.firms.total["north"].setub(6)
    solve(copy)
    assert calls == list(LOADS)
    assert copy.goal() == approx(144)
    assert sum(copy.firms.map(lambda b: b.x["north"].value).values()) == approx(6)
    assert sum(m.firms.map(lambda b: b.x["north"].value).values()) == approx(9)


# The last check.


def test_the_last_check_catches_a_wrong_reduction(monkeypatch):
    honest = reducing.Reducing.__init__

    def with_half_the_load(self, flat, *arguments, **keywords):
        p = flat.polyhedron
        halved = replace(p, row_lower=p.row_lower / 2, row_upper=p.row_upper / 2)
        honest(self, replace(flat, polyhedron=halved), *arguments, **keywords)

    monkeypatch.setattr(reducing.Reducing, "__init__", with_half_the_load)
    assert_is_caught()


@pytest.mark.parametrize("spoilt", ["cost", "totals"])
def test_the_last_check_catches_a_wrong_composition(monkeypatch, spoilt):
    honest = Members._composed

    def composed(self, q, local):
        cost, totals = honest(self, q, local)
        if spoilt == "cost":
            cost[1:] += 5
            return cost, totals
        return cost, totals._replace(value=totals.value * (1 + totals.idx))

    monkeypatch.setattr(Members, "_composed", composed)
    assert_is_caught()


def assert_is_caught():
    """The wrong answer must be withheld, after which the blocks are written out."""
    m = model()
    status, log = solved(m)
    assert status == "optimal"
    assert "so the blocks are written out" in log
    assert m.goal() == approx(OPTIMUM)
    assert m.firms.map(lambda b: b.dual[b.carry]) == approx(dict.fromkeys(LOADS, PRICE))


# Errors name the key.


def test_an_exception_comes_with_the_users_traceback():
    with pytest.raises(ModelError, match="block 'dairy' of 'firms'.*KeyError") as caught:
        solve(model(firms.with_a_typo))
    assert 'LOADS["diary"]' in str(caught.value)
    assert "building.py" not in str(caught.value)
    assert isinstance(caught.value.__cause__, KeyError)


def test_a_refusal_names_the_key():
    with pytest.raises(ModelError, match="block 'dairy' of 'firms'.*convex"):
        solve(model(firms.with_a_concave_cost))


@pytest.mark.parametrize(
    "rule", [firms.with_a_negative_load, firms.with_crossed_bounds, firms.with_rows_in_conflict]
)
def test_an_infeasible_block_names_its_key(rule):
    status, message = ending(model(rule))
    assert status == "infeasible"
    assert "block 'dairy' of 'firms'" in message


@pytest.mark.parametrize(
    ("shares", "words"),
    [
        (lambda x: [x], "returned a list"),
        (lambda x: {"west": x}, "'west', which is not in `totals`"),
        (lambda x: {"north": x**2}, "no linear expression"),
        (lambda x: {"north": x <= 1}, "no linear expression"),
        (lambda x: {"north": x.parent_component()}, "no linear expression"),
        (lambda x: {"north": None}, "no linear expression"),
        (lambda x: {"north": float("nan")}, "NaN"),
    ],
)
def test_bad_shares(shares, words):
    m = model(lambda block, name: shares(firm(block, name)["north"]))
    with pytest.raises(ModelError, match=f"block 'mill' of 'firms'.*{words}"):
        solve(m)


def test_a_variable_with_steps_that_is_only_in_a_share_is_refused():
    def rule(block, name):
        block.n = pyo.Var(within=pyo.RangeSet(0, 4, 2))
        return {"north": block.n}

    with pytest.raises(ModelError, match="block 'mill' of 'firms'"):
        solve(model(rule))


@pytest.mark.parametrize(
    ("keys", "totals", "rule", "words"),
    [
        ("mill", ROADS, firm, "keys.*list"),
        (3, ROADS, firm, "keys.*list"),
        ([1, 1], ROADS, firm, "1 twice"),
        ([[1]], ROADS, firm, "hashable"),
        (LOADS, ["a", "a"], firm, "totals.*twice"),
        (LOADS, ROADS, None, "must be a function"),
    ],
)
def test_bad_arguments(keys, totals, rule, words):
    with pytest.raises(ModelError, match=words):
        Blocks(keys, totals, rule)


def test_bad_calls():
    m = model()
    solve(m)
    for call, words in [
        (lambda: m.firms.block("farm"), "no key 'farm'"),
        (lambda: m.firms.rebuild(["farm"]), "no key 'farm'"),
        (lambda: m.firms.rebuild("mill"), "list of keys"),
        (lambda: m.firms.map(3), "needs a function"),
        (lambda: m.firms.map(lambda block: 1 / 0), "block 'mill'.*ZeroDivisionError"),
    ]:
        with pytest.raises(ModelError, match=words):
            call()


# Reaching into the outer model.

OUTER = None


def by_a_global(block, name):
    return carry(block, OUTER.load_of)


class Study:
    def __init__(self, m):
        self.m = m

    def by_a_method(self, block, name):
        return carry(block, self.m.load_of)

    @property
    def load(self):
        return self.m.load_of

    def by_a_property(self, block, name):
        return carry(block, self.load)

    @staticmethod
    def by_a_static_method():
        return OUTER.load_of


class Slotted:
    __slots__ = ("load",)

    def __init__(self, load):
        self.load = load


def passed_through(function):
    return lambda *arguments: function(*arguments)


def reaching_rules(m):
    variable, load, members = m.extra, m.load_of, m.members
    nested = SimpleNamespace(loads={"all": [load]})
    slotted = Slotted(load)
    doubled = 2 * load
    return {
        "var": lambda block, name: carry(block, variable),
        "share": lambda block, name: {"north": variable},
        "param": lambda block, name: carry(block, load),
        "set": lambda block, name: carry(block, len(members)),
        "model": lambda block, name: carry(block, pyo.value(m.load_of)),
        "default": lambda block, name, load=load: carry(block, load),
        "partial": partial(lambda load, block, name: carry(block, load), load),
        "nested": lambda block, name: carry(block, nested.loads["all"][0]),
        "slot": lambda block, name: carry(block, slotted.load),
        "expression": lambda block, name: carry(block, doubled),
        "global": by_a_global,
        "decorated": passed_through(by_a_global),
        "method": Study(m).by_a_method,
        "property": Study(m).by_a_property,
        "static": lambda block, name: carry(block, Study.by_a_static_method()),
    }


def outer_model():
    m = pyo.ConcreteModel()
    m.extra = pyo.Var(bounds=(1, 2))
    m.load_of = pyo.Param(initialize=2, mutable=True)
    m.members = pyo.Set(initialize=[1, 2])
    return m


@pytest.mark.parametrize("way", reaching_rules(outer_model()))
def test_a_rule_may_not_reach_into_the_outer_model(way, monkeypatch):
    m = outer_model()
    monkeypatch.setitem(globals(), "OUTER", m)
    with pytest.raises(ModelError, match="block 'mill' of 'firms'.*outer model"):
        solve(model(reaching_rules(m)[way], m=m))


def test_an_object_may_hold_the_model_if_its_rule_leaves_it_alone():
    class Holder:
        def rule(self, block, name):
            return carry(block, self.loads[name])

    holder = Holder()
    holder.loads = LOADS
    holder.m = model(holder.rule)
    solve(holder.m)
    assert holder.m.goal() == approx(OPTIMUM)


# Limits.


def test_a_time_limit_stops_the_reading(monkeypatch):
    monkeypatch.setattr("pyomo_splt.plugin.reading.clock._GRACE", 0.0)
    m, calls = counted()
    assert ending(m, time_limit=0)[0] == "maxTimeLimit"
    assert not calls
    solve(m)
    assert m.goal() == approx(OPTIMUM)


def test_an_iteration_limit_leaves_blocks_that_add_up_to_the_totals():
    m = by_blocks(*transit(3))
    solve(m, "maxIterations", iteration_limit=1, algorithm="bgs", rel_gap=0)
    by_key = m.parts.map(lambda block: {ride: block.v[ride].value for ride in m.parts.total})
    for ride, total in m.parts.total.items():
        assert total.value == approx(sum(flows[ride] for flows in by_key.values()))


def test_ctrl_c_stops_the_reading_and_keeps_what_was_read():
    calls = []

    def rule(block, name):
        calls.append(name)
        if calls == ["mill", "dairy"]:
            signal.raise_signal(signal.SIGINT)
        return firm(block, name)

    m = model(rule)
    assert "interrupted" in ending(m)[1]
    assert calls == ["mill", "dairy"]
    solve(m)
    assert m.goal() == approx(OPTIMUM)
    assert calls.count("mill") == 1


# Other tools.


def test_analyze_counts_the_blocks_and_keeps_them():
    m, calls = counted()
    analysis = pyomo_splt.analyze(m, quiet=True)
    assert (analysis.blocks, analysis.network_blocks, analysis.terms) == (3, 3, 2)
    solve(m)
    assert calls == list(LOADS)


def test_analyze_names_an_infeasible_block():
    with pytest.raises(ModelError, match="block 'dairy' of 'firms'.*is infeasible"):
        pyomo_splt.analyze(model(firms.with_crossed_bounds), quiet=True)


def test_expanding_gives_an_ordinary_model():
    m = model()
    pyo.TransformationFactory("splt.expand").apply_to(m)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m)
    assert m.goal() == approx(OPTIMUM)
    assert kkt_residual(m) < 1e-5
    assert m.firms.block("mill") is m.firms.part["mill"]
    assert m.firms.map(lambda block: block.carry()) == approx(LOADS)
    with pytest.raises(ModelError, match="is expanded"):
        m.firms.rebuild()


def test_a_failed_expansion_leaves_the_model_as_it_was():
    m = model(firms.with_a_typo)
    for _ in range(2):
        with pytest.raises(ModelError, match="block 'dairy' of 'firms'.*KeyError"):
            pyo.TransformationFactory("splt.expand").apply_to(m)


@pytest.mark.parametrize("use", [solve, pyo.TransformationFactory("splt.expand").apply_to])
def test_a_block_has_at_most_one_objective(use):
    def rule(block, name):
        shares = firm(block, name)
        block.aims = pyo.Objective(ROADS, rule=lambda _, road: shares[road])
        return shares

    with pytest.raises(ModelError, match="block 'mill' of 'firms'.*both active"):
        use(model(rule))


def test_expanding_reaches_a_blocks_within_a_block():
    def group(block, _):
        block.inner = Blocks(LOADS, ROADS, firm)
        return dict(block.inner.total.items())

    m = model(group, keys=[1, 2])
    solve(m)
    assert m.goal() == approx(4 * OPTIMUM)
    pyo.TransformationFactory("splt.expand").apply_to(m)
    assert m.firms.part[1].inner.component("part") is not None
    solve(m)
    assert m.goal() == approx(4 * OPTIMUM)


def test_another_solver_needs_the_expansion():
    m = model()
    m.goal.set_value(m.firms.total["north"] + 2 * m.firms.total["south"])
    with pytest.raises(Exception, match="does not support"):
        NewFactory("highs").solve(m)
    pyo.TransformationFactory("splt.expand").apply_to(m)
    NewFactory("highs").solve(m)
    assert m.goal() == approx(12)


@pytest.mark.parametrize("suffix", ["lp", "nl"])
def test_writers_refuse_an_unexpanded_model(suffix, tmp_path):
    with pytest.raises(ValueError, match="Unexpanded"):
        model().write(str(tmp_path / f"model.{suffix}"))
