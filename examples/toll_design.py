"""Toll design: try tolls on one link after another, and keep those that cut the total travel time."""

import pyomo.environ as pyo
from town import town

from pyomo_splt import traffic


def main():
    """Returns the total time of each trial, the untolled one first."""
    m = pyo.ConcreteModel()
    m.roads = traffic.Flows(*town())
    booths = [m.roads.link(5, 6), m.roads.link(7, 8), m.roads.link(9, 13)]
    m.toll = pyo.Param(booths, initialize=0, mutable=True)
    m.cost = pyo.Objective(expr=m.roads.cost + sum(m.toll[a] * m.roads.flow[a] for a in booths))
    solver, times = pyo.SolverFactory("splt"), []

    def total_time():
        pyo.assert_optimal_termination(solver.solve(m, warmstart=True))
        times.append(m.roads.result().summary()["total_time"])
        return times[-1]

    best = total_time()
    for a in booths:
        while True:
            m.toll[a] = m.toll[a].value + 0.25
            if total_time() >= best:
                m.toll[a] = m.toll[a].value - 0.25
                break
            best = times[-1]
    return times


if __name__ == "__main__":
    trials = main()
    print(f"{len(trials)} solves cut the total time from {trials[0]:.0f} to {min(trials):.0f}")
