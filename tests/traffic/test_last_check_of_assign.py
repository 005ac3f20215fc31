"""The last check of `assign`, and generated assignments beside code that is independent of it."""

from dataclasses import replace

import pytest
import random_assignments
from small_networks import grid, roads

from pyomo_splt import traffic
from pyomo_splt.core.options import Options
from pyomo_splt.traffic import assignment
from pyomo_splt.traffic.analysis import last_check
from pyomo_splt.traffic.formats.reading import read_classes
from pyomo_splt.traffic.result import record_of


@pytest.mark.parametrize(
    "settings", [{}, {"route_choice": traffic.Logit(0.5)}, {"demand_model": traffic.Gravity(0.1)}]
)
def test_a_false_claim_of_the_engine_is_withheld(monkeypatch, settings):
    from pyomo_splt.engine import solving

    honest = solving.solve

    def boasting(problem, options, *arguments, **keywords):
        solution = honest(problem, replace(options, iteration_limit=0), *arguments, **keywords)
        return replace(solution, status=type(solution.status).CONVERGED)

    monkeypatch.setattr(solving, "solve", boasting)
    result = assignment.assign(*grid(), **settings)
    assert result.status == "stalled" and "the last check failed" in result.notes[-1]


def test_a_subarea_carries_hard_capacities_and_one_closed_parallel_link(tmp_path):
    graph = roads(("a", "b", 5, 500), ("a", "b", 1, 500), ("a", "b", 20, 500))
    cars = [traffic.TrafficClass("car", {("a", "b"): 900}, closed=[2])]
    whole = traffic.assign(graph, cars, hard_capacity=1)
    whole.write(tmp_path, subarea=["a>b"])
    part = traffic.assign(
        tmp_path / "subarea/links.csv", read_classes(tmp_path / "subarea/classes.csv")
    )
    assert part.flow == pytest.approx([500, 0, 400], abs=1e-3)


@pytest.mark.parametrize("first", range(0, 120, 30))
def test_generated_assignments_agree_with_their_flows(first):
    verdicts = {random_assignments.verdict(seed) for seed in range(first, first + 30)}
    assert verdicts <= {"converged", "refused"} and "converged" in verdicts


@pytest.mark.parametrize("seed", [1890, 2356, 4363])
def test_logit_skims_agree_with_the_flows_beside_huge_costs(seed):
    assert random_assignments.verdict(seed) == "converged"


def test_small_misses_of_many_origins_do_not_pass_the_last_check():
    graph, trips = grid()
    result = traffic.assign(graph, trips, gap=1e-12)
    scenario, solution = record_of(result).instance, record_of(result).solution
    assert not last_check.examine(scenario, solution, Options()).objection
    # Each origin misses one destination by less than is allowed.
    extra = 0.9e-8 * scenario.most_flow
    zone = scenario.origins[0].destinations[0]
    scenario.origins = [
        replace(origin, trips=origin.trips + extra * (origin.destinations == zone))
        for origin in scenario.origins
    ]
    assert "miss its trips" in last_check.examine(scenario, solution, Options()).objection
