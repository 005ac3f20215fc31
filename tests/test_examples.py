import runpy
from pathlib import Path

import braess
import capacities
import counts
import distribution
import elastic_demand
import hydro
import induced_traffic
import marginal_tolls
import multicommodity
import numpy as np
import packet_routing
import peak_utilisation
import pyomo.environ as pyo
import pytest
import road_projects
import toll_design
import transit
from checks import kkt_residual, objective, reference
from equilibrium import read


@pytest.mark.parametrize(
    "path", sorted(Path(braess.__file__).parent.glob("*.py")), ids=lambda p: p.stem
)
def test_runs_as_a_script(path, capsys):
    runpy.run_path(str(path), run_name="__main__")
    assert any(character.isdigit() for character in capsys.readouterr().out)


def test_braess():
    assert braess.main() == pytest.approx((83, 92))


def test_marginal_tolls_give_the_system_optimum():
    selfish, best, tolled = marginal_tolls.main()
    assert selfish > best + 100 and tolled == pytest.approx(best, rel=1e-10)


def test_elastic_demand_lies_on_its_curve():
    _, nominal = read("nguyen_dupuis")
    for pair, (trips, time) in elastic_demand.main().items():
        assert trips == pytest.approx(2 * nominal[pair] * (1 - time / 100))


def test_capacities_have_tolls():
    m = capacities.main()
    assert min(m.dual[row] for row in m.capacity.values()) < -0.1 and kkt_residual(m) < 1e-4


@pytest.mark.parametrize("example", [packet_routing, hydro])
def test_against_an_independent_solver(example):
    m = example.main()
    assert kkt_residual(m) < 1e-3
    assert objective(m) == pytest.approx(reference(m.clone()), rel=1e-8)


@pytest.mark.slow
def test_the_commodities_have_one_optimum_typed_out_and_by_blocks():
    whole, apart = multicommodity.main(workers=0)
    assert objective(whole) == pytest.approx(reference(whole.clone()), rel=1e-7)
    assert objective(apart) == pytest.approx(objective(whole), rel=1e-7)
    tolls = [-apart.dual[row] for row in apart.room.values()]
    assert tolls == pytest.approx([-whole.dual[row] for row in whole.room.values()], abs=1e-2)
    assert min(tolls) > 0.1


def test_transit_against_an_independent_solver():
    m = transit.main()
    expanded = pyo.TransformationFactory("splt.expand").create_using(transit.build())
    assert objective(m) == pytest.approx(reference(expanded), rel=1e-7)
    for ride, load in m.travellers.total.items():
        assert load.value == pytest.approx(expanded.travellers.total[ride].value, abs=0.5)


def test_distribution_follows_the_gravity_law():
    m = distribution.main()
    cost, zones = m.roads.result().skims()["cost"], m.roads.result().zones
    utility = {
        (o, d): np.log(m.roads.trips["all", o, d].value)
        + distribution.DECAY * cost[zones.index(o), zones.index(d)]
        for _, o, d in m.roads.pairs
    }
    assert utility[1, 2] - utility[1, 3] == pytest.approx(utility[4, 2] - utility[4, 3], abs=1e-3)


def test_counts_pull_the_demand_towards_the_truth():
    prior, estimate = counts.main()
    assert estimate < 0.5 * prior


def test_toll_design_saves_time():
    times = toll_design.main()
    assert min(times) < times[0] - 1


def test_the_chosen_projects_keep_the_budget_and_meet_their_bound():
    chosen, time, bound = road_projects.main()
    assert 0 < sum(road_projects.COSTS[link] for link in chosen) <= road_projects.BUDGET
    assert time == pytest.approx(bound, rel=1e-7)


def test_a_widened_road_induces_traffic():
    fixed, elastic = induced_traffic.main()
    assert fixed.trips_change == 0 and elastic.trips_change > 1
    assert 0 < elastic.users_benefit < fixed.users_benefit


def test_peak_utilisation_is_that_of_the_tightest_cut():
    """Fifteen gigabits leave a and b, over lines of 25."""
    assert peak_utilisation.main().peak.value == pytest.approx(15 / 25)
