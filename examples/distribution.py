"""Trip distribution and assignment in one model (Evans 1976), with both ends' totals kept."""

import pyomo.environ as pyo
from town import town

from pyomo_splt import traffic

DECAY = 0.1  # The gravity model's, for each minute.


def main():
    roads, demand = town()
    m = pyo.ConcreteModel()
    m.roads = traffic.Flows(roads, demand, variable_demand=True)
    trips = m.roads.trips
    m.totals = pyo.ConstraintList()
    for end in (0, 1):
        for zone in sorted({pair[end] for pair in demand}):
            pairs = [pair for pair in demand if pair[end] == zone]
            m.totals.add(sum(trips["all", *p] for p in pairs) == sum(demand[p] for p in pairs))
    entropy = sum(q * pyo.log(q) - q for q in trips.values())
    m.cost = pyo.Objective(expr=m.roads.cost + entropy / DECAY)
    pyo.assert_optimal_termination(pyo.SolverFactory("splt").solve(m))
    return m


if __name__ == "__main__":
    for (_, origin, destination), trips in main().roads.trips.items():
        print(f"{origin} to {destination}: {trips.value:.1f} trips")
