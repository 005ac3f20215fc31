"""The examples of §3.2 and Lemmas 3.1-3.13, on the h^S that the subsolvers use."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyomo_splt.blocks.batch import Batch
from pyomo_splt.blocks.kinds import resident_for
from pyomo_splt.blocks.messages import Request, StepRequest
from pyomo_splt.blocks.resident import Start
from pyomo_splt.core.arrays import Sparse, floats, indices
from pyomo_splt.core.evaluate import rise, totals_at
from pyomo_splt.core.problem import Graph, NetworkBlock
from pyomo_splt.core.terms import power_terms

seeds = st.integers(0, 10**6)


def h(terms, t, change):
    return rise(terms, floats(t), floats(change), 1.0, 0)


def h_scaled(terms, t, parts, sigma):
    """Each row of `parts` is one variable's (or one commodity's) change of the totals."""
    if sigma == 0:
        return totals_at(terms, floats(t)).g @ np.sum(parts, axis=0)
    return sum(h(terms, t, sigma * np.array(part)) / sigma for part in parts)


@pytest.mark.parametrize("sigma", [0, 0.5, 1, 2])
def test_examples(sigma):
    square, (d, e) = power_terms([0.0], 1.0), (0.7, -0.2)
    assert h_scaled(square, [0], [[d]], sigma) == pytest.approx(sigma * d**2)
    assert h_scaled(square, [1], [[d]], sigma) == pytest.approx(2 * d + sigma * d**2)
    assert h_scaled(square, [0], [[d], [e]], sigma) == pytest.approx(sigma * (d**2 + e**2))
    assert h_scaled(square, [2], [[d], [e]], sigma) == pytest.approx(
        sigma * (d**2 + e**2) + 4 * (d + e)
    )


def random_case(seed, general):
    random = np.random.default_rng(seed)
    count, k = 6, random.integers(1, 6)
    terms = power_terms(
        random.normal(size=count), random.random(count), random.uniform(1.5, 5, count), low=0.0
    )
    c = (
        random.normal(size=(k, count)) * (random.random((k, count)) < 0.7)
        if general
        else np.ones((k, count))
    )
    parts = c * random.normal(size=(k, 1 if general else count))
    return terms, random.uniform(0.5, 2, count), parts, max((c != 0).sum(axis=0).max(), 1), random


@given(seeds, st.booleans())
def test_bounds_and_monotonicity(seed, general):
    """Lemmas 3.1, 3.2, 3.8 and 3.9, and Corollaries 3.4 and 3.11."""
    terms, t, parts, k, random = random_case(seed, general)
    low, high = np.sort(random.uniform(0.01, 6, 2))
    true = h(terms, t, parts.sum(axis=0))
    assert h_scaled(terms, t, parts, 0) - 1e-9 <= true <= h_scaled(terms, t, parts, k) + 1e-9
    assert h_scaled(terms, t, parts, low) <= h_scaled(terms, t, parts, high) + 1e-9


@given(seeds, st.booleans())
def test_limit_gradient_and_descent(seed, general):
    """Lemmas 3.3, 3.5, 3.6, 3.10, 3.12 and 3.13."""
    terms, t, parts, _, random = random_case(seed, general)
    sigma, slope = random.uniform(0.1, 5), h_scaled(terms, t, parts, 0)
    assert h_scaled(terms, t, parts, 1e-10) == pytest.approx(slope, abs=1e-6)
    assert h_scaled(terms, t, 1e-11 * parts, sigma) / 1e-11 == pytest.approx(slope, abs=1e-6)
    for step in (0.05 * parts, -0.05 * parts):
        assert h_scaled(terms, t, step, sigma) >= h_scaled(terms, t, step, 0) - 1e-12


@given(seeds, st.sampled_from(["highs", "network"]), st.sampled_from([0.0, 0.5, 1.0, 3.0]))
def test_subproblem_descends_within_its_radius(seed, subsolver, sigma):
    """Lemma 3.7, with h^S(d) at most the value that the subsolver reports."""
    random, arcs = np.random.default_rng(seed), 5
    terms = power_terms(random.uniform(1, 2, arcs), random.uniform(0.5, 1, arcs), low=0.0)
    own = Sparse.of(range(arcs + 1), range(arcs), np.ones(arcs))
    graph = Graph(2, indices([0] * arcs), indices([1] * arcs), np.zeros(arcs), own)
    block = NetworkBlock("", graph, 0, indices([1]), floats([4.0]))
    resident = resident_for(Batch([[block]], arcs, subsolver == "network"))
    resident.use_terms(terms)
    resident.start(Start(random.random(arcs)))
    t, radius = resident.count().totals, random.uniform(0.1, 2)
    reply = resident.solve(Request(t, step=StepRequest(radius, sigma, full_mesh=True)))
    resident.take(1.0)
    d = resident.export()[0].dense(0, arcs) - t
    assert d == pytest.approx(reply.change) and abs(d.sum()) < 1e-12
    assert np.abs(d).max() <= radius * (1 + 1e-12) and (t + d >= 0).all()
    assert (
        h_scaled(terms, t, [d], 0) - 1e-9
        <= h_scaled(terms, t, [d], sigma)
        <= reply.predicted + 1e-9
    )
    assert reply.predicted < 0
