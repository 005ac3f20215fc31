"""Elastic demand: a pair makes d = 2·D·(1 − time/100) trips, where D is its nominal demand."""

import pyomo.environ as pyo
from equilibrium import build, read

import pyomo_splt  # noqa: F401


def main():
    m, (_, nominal) = build(), read("nguyen_dupuis")
    m.trips = pyo.Var(m.pairs, within=pyo.NonNegativeReals)
    for (o, d, node), row in m.balance.items():
        row.set_value(row.body == m.trips[o, d] * ((node == d) - (node == o)))
    # Subtract the travellers' benefit: the inverse demand function, integrated.
    m.cost.expr -= sum(100 * m.trips[p] - 25 * m.trips[p] ** 2 / nominal[p] for p in m.pairs)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.assert_optimal_termination(pyo.SolverFactory("splt").solve(m))
    times = {(o, d): m.dual[m.balance[o, d, d]] - m.dual[m.balance[o, d, o]] for o, d in m.pairs}
    return {pair: (m.trips[pair].value, times[pair]) for pair in m.pairs}


if __name__ == "__main__":
    for pair, (trips, time) in main().items():
        print(f"{pair}: {trips:.1f} trips of {time:.2f} minutes")
