"""Demand estimation: stay near an old matrix and near today's counts, with routes near equilibrium."""

import pyomo.environ as pyo
from town import town

from pyomo_splt import traffic


def main():
    """Returns the squared errors of the old matrix and of the estimate."""
    roads, truth = town()
    counts = traffic.assign(roads, truth).flow.tolist()
    old = {pair: trips * (0.7 if pair[0] == 1 else 1.2) for pair, trips in truth.items()}
    m = pyo.ConcreteModel()
    m.roads = traffic.Flows(roads, old, variable_demand=True)
    trips = {pair: m.roads.trips["all", *pair] for pair in old}
    misfit = sum((m.roads.flow[a] - counts[a]) ** 2 for a in m.roads.links)
    change = sum((trips[pair] - old[pair]) ** 2 for pair in old)
    m.cost = pyo.Objective(expr=m.roads.cost + 10 * misfit + change)
    pyo.assert_optimal_termination(pyo.SolverFactory("splt").solve(m))
    guesses = old, {pair: q.value for pair, q in trips.items()}
    return [sum((guess[pair] - truth[pair]) ** 2 for pair in truth) for guess in guesses]


if __name__ == "__main__":
    print("squared error: {:.0f} in the old matrix, and {:.0f} in the estimate".format(*main()))
