"""Which roads to widen within a budget, with a proof that no other set is better."""

import pyomo.environ as pyo
from town import town

from pyomo_splt import traffic

COSTS = {(1, 5): 3, (5, 6): 4, (6, 7): 4, (7, 8): 2, (4, 9): 3, (9, 13): 2}
BUDGET = 8


def main():
    """Returns the links to widen, the total time, and its lower bound."""
    roads, trips = town()
    m = pyo.ConcreteModel()
    m.widen = pyo.Var(list(COSTS), within=pyo.Binary)
    doubled = {link: roads.edges[link]["capacity"] * (1 + m.widen[link]) for link in COSTS}
    m.roads = traffic.Equilibrium(roads, trips, capacity=doubled)
    m.budget = pyo.Constraint(
        expr=sum(cost * m.widen[link] for link, cost in COSTS.items()) <= BUDGET
    )
    m.time = pyo.Objective(expr=m.roads.total_time)
    results = pyo.SolverFactory("splt").solve(m)
    pyo.assert_optimal_termination(results)
    return (
        [link for link in COSTS if m.widen[link].value],
        pyo.value(m.time),
        results.problem.lower_bound,
    )


if __name__ == "__main__":
    print("widen {}, for a total time of {:.0f}; no set takes less than {:.0f}".format(*main()))
