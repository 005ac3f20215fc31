"""Toll design: choose tolls on three links so that the drivers' own routes take the least time in all."""

import pyomo.environ as pyo
from town import town

from pyomo_splt import traffic


def main():
    """Returns the total time of each trial, the untolled one first."""
    m = pyo.ConcreteModel()
    m.booths = pyo.Set(initialize=[(5, 6), (7, 8), (9, 13)])
    m.toll = pyo.Var(m.booths, bounds=(0, 10))
    m.roads = traffic.Equilibrium(*town(), extra_cost=m.toll)
    m.cost = pyo.Objective(expr=m.roads.total_time)
    results = pyo.SolverFactory("splt").solve(m)
    pyo.assert_optimal_termination(results)
    print(*(f"toll on {link}: {toll.value:.2f}" for link, toll in m.toll.items()), sep="\n")
    return [row.objective for row in results.history]


if __name__ == "__main__":
    trials = main()
    print(f"{len(trials)} equilibria cut the total time from {trials[0]:.0f} to {min(trials):.0f}")
