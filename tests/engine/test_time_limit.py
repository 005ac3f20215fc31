"""The time limit inside a batch, on a clock that moves only when HiGHS is called."""

import pickle
from types import SimpleNamespace

import pytest
from checks import objective, solve
from large_models import fleet

from pyomo_splt.blocks.highs import lp
from pyomo_splt.core import budget


@pytest.fixture
def clock(monkeypatch):
    clock, run = SimpleNamespace(now=0.0, perf_counter=lambda: clock.now), lp.solve

    def slowly(*call):
        answer = run(*call)
        clock.now += 100.0
        return answer

    monkeypatch.setattr(budget, "time", clock)
    monkeypatch.setattr(lp, "solve", slowly)
    return clock


@pytest.mark.parametrize("share", [0.2, 0.3, 0.4, 0.5])
def test_the_calls_of_highs_share_the_time_that_is_left(clock, share):
    m, options = fleet(12, 24), {"subsolver": "highs", "threads": 1}
    solve(m, time_limit=None, **options)
    best, limit, clock.now = objective(m), share * clock.now, 0.0
    m = fleet(12, 24)
    solve(m, "maxTimeLimit", time_limit=limit, **options)
    assert clock.now <= 1.25 * (limit + 100) + 102  # The last pass has a quarter more.
    assert objective(m) >= best * (1 - 1e-8)
    assert max(abs(row.lslack()) for row in m.c.values()) < 1e-9


def test_a_deadline_travels_as_the_time_that_is_left(clock):
    packed = pickle.dumps(budget.Deadline(5.0))
    clock.now = 1000.0
    assert pickle.loads(packed).left == 5.0
