"""A point that a limit loads keeps its flows in balance, and is called feasible only if it keeps every row."""

import pytest
from checks import solve
from network_models import rail_freight


def worst_breach(rows):
    return max(-min(row.lslack(), row.uslack()) for row in rows.values())


@pytest.mark.parametrize("seed", [3, 13])
def test_the_message_names_a_row_that_the_point_breaks(seed):
    m = rail_freight(12, 24, 40, seed)
    results = solve(m, "maxIterations", algorithm="bgs", iteration_limit=2)
    assert worst_breach(m.balance) < 1e-9
    is_broken = max(worst_breach(m.cap), worst_breach(m.tons)) > 1e-4
    assert ("the final point breaks" in results.solver.termination_message) == is_broken
    assert (results.problem.upper_bound is None) == is_broken
