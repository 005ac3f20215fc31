"""`Blocks` on workers that run in a folder of their own, and so cannot import the tests' modules."""

import os
import subprocess
import sys
import threading

import firms
import pyomo.environ as pyo
import pytest
from checks import solve
from clusters import ByHand
from firms import LOADS, OPTIMUM, PRICE, carry, model
from random_blocks import check

from pyomo_splt import ModelError

SCRIPT = """
import sys, pyomo.environ as pyo, pyomo_splt

sizes = [2, 5]

def scaled_by(factor):
    def plant(block, key):
        block.output = pyo.Var(bounds=(0, factor * sizes[key]))
        return {"power": block.output}
    return plant

m = pyo.ConcreteModel()
m.plants = pyomo_splt.Blocks([0, 1], totals=["power"], rule=scaled_by(3))
m.goal = pyo.Objective(expr=m.plants.total["power"], sense=pyo.maximize)
pyo.SolverFactory("splt").solve(m, options={"scheduler": sys.argv[1]})
print(m.goal())
"""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with ByHand(tmp_path_factory.mktemp("workers")) as by_hand:
        by_hand.add("a", "b")
        yield by_hand


def noting(path):
    """Return a function that appends its arguments and its process to a file."""

    def note(*words):
        with open(path, "a") as file:
            print(*words, os.getpid(), file=file)

    return note


@pytest.mark.slow
def test_a_rule_from_a_module_that_workers_lack(cluster):
    with pytest.raises(ModuleNotFoundError):
        cluster.client.run(lambda: __import__("firms"))
    m = model()
    solve(m, scheduler=cluster.client)
    assert m.goal() == pytest.approx(OPTIMUM)
    found = m.firms.map(lambda b: (b.dual[b.carry], os.getpid()), scheduler=cluster.client)
    assert list(found) == list(LOADS)
    for dual, process in found.values():
        assert dual == pytest.approx(PRICE, rel=1e-5)
        assert process != os.getpid()


def test_a_closure_from_a_script(cluster):
    command = [sys.executable, "-c", SCRIPT, cluster.address]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200, check=True)
    assert float(done.stdout) == pytest.approx(21)


@pytest.mark.filterwarnings("ignore:.*outside its bounds")
@pytest.mark.parametrize("seed", range(6))
def test_random_models(cluster, seed):
    check(seed, scheduler=cluster.client)


def test_errors_name_the_key(cluster):
    with pytest.raises(ModelError, match=r"(?s)block 'dairy' of 'firms'.*firms\.py.*diary"):
        solve(model(firms.with_a_typo), scheduler=cluster.client)
    with pytest.raises(ModelError, match="block 'dairy' of 'firms'.*convex"):
        solve(model(firms.with_a_concave_cost), scheduler=cluster.client)


@pytest.mark.parametrize("rule", [firms.with_a_negative_load, firms.with_rows_in_conflict])
def test_an_infeasible_block_names_its_key(cluster, rule):
    results = solve(model(rule), "infeasible", scheduler=cluster.client)
    assert "block 'dairy' of 'firms'" in results.solver.termination_message


def test_the_outer_model_does_not_travel(cluster):
    m = model()
    solve(m)
    with pytest.raises(ModelError, match="outer model"):
        m.firms.map(lambda block: m.goal(), scheduler=cluster.client)


def test_data_that_cannot_travel(cluster):
    lock = threading.Lock()
    m = model(lambda block, name: carry(block, lock.locked()))
    with pytest.raises(ModelError, match="rule of 'firms' cannot be sent"):
        solve(m, scheduler=cluster.client)


def test_a_rules_data_reach_each_worker_once(cluster, tmp_path):
    note = noting(str(tmp_path / "arrivals"))

    def arrive():
        note()
        return 1.0

    class Load:
        def __reduce__(self):
            return arrive, ()

    load = Load()
    m = model(lambda block, _: carry(block, load), keys=range(40))
    solve(m, scheduler=cluster.client)
    assert m.goal() == pytest.approx(0.75 * 40**2)
    processes = (tmp_path / "arrivals").read_text().split()
    assert len(processes) == len(set(processes))


def test_a_time_limit_stops_the_reading(cluster, monkeypatch):
    monkeypatch.setattr("pyomo_splt.plugin.reading.clock._GRACE", 0.0)
    options = {"scheduler": cluster.client, "time_limit": 0}
    results = pyo.SolverFactory("splt").solve(model(), options=options, load_solutions=False)
    assert results.solver.termination_condition == "maxTimeLimit"


def test_a_lost_worker_costs_only_its_unread_blocks(cluster, tmp_path):
    """This test comes last, since it ends one of the workers."""
    path = str(tmp_path / "builds")
    marker = str(tmp_path / "has ended")
    note = noting(path)

    def rule(block, key):
        note(key)
        if key == 30 and not os.path.exists(marker):
            os.mkdir(marker)
            os._exit(1)
        return carry(block, 1)

    m = model(rule, keys=range(40))
    solve(m, scheduler=cluster.client)
    assert m.goal() == pytest.approx(0.75 * 40**2)
    keys = [line.split()[0] for line in (tmp_path / "builds").read_text().splitlines()]
    assert keys.count("30") == 2
    assert keys.count("0") == 1
    assert len(keys) <= 50
