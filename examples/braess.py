"""Braess's paradox: opening a road makes every one of six drivers slower."""

import pyomo.environ as pyo

import pyomo_splt  # noqa: F401

DELAY = {"sa": (0, 10), "at": (50, 1), "sb": (50, 1), "bt": (0, 10), "ab": (10, 1)}  # a + b·flow.


def main():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(list(DELAY), within=pyo.NonNegativeReals)
    m.leave = pyo.Constraint(expr=m.x["sa"] + m.x["sb"] == 6)
    m.at_a = pyo.Constraint(expr=m.x["sa"] == m.x["at"] + m.x["ab"])
    m.at_b = pyo.Constraint(expr=m.x["sb"] + m.x["ab"] == m.x["bt"])
    m.cost = pyo.Objective(
        expr=sum(a * m.x[r] + b / 2 * m.x[r] ** 2 for r, (a, b) in DELAY.items())
    )
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)  # The dual of `leave` is the trip's time.
    solver = pyo.SolverFactory("splt")
    m.x["ab"].fix(0)
    solver.solve(m)
    closed = m.dual[m.leave]
    m.x["ab"].unfix()
    solver.solve(m)
    return closed, m.dual[m.leave]


if __name__ == "__main__":
    print("minutes for a trip: {:.0f} with the road closed, {:.0f} with it open".format(*main()))
