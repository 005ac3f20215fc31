"""The barrier's elimination of routes and clusters, against a dense solve of the same Newton system."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_splt.solvers.columns.interior.detours import Detours
from pyomo_splt.solvers.columns.interior.newton import NewtonSystem
from pyomo_splt.solvers.columns.routes import distinct_rows

SEEDS = st.integers(0, 10**6)


def sparse(random, shape, density):
    return sp.csr_array(random.normal(size=shape) * (random.random(shape) < density))


def draw_routes(random, pairs, ties):
    pair = np.append(np.repeat(np.arange(pairs), random.integers(1, 4, pairs)), [-1, -1])
    sums = sp.csr_array(1.0 * (random.random((len(pair), ties)) < 0.2))
    return pair, sums, 10 ** random.uniform(-3, 2, len(pair))


def covariance_by_hand(pair, sums, weight):
    routes = sums.toarray()
    total = (routes.T * weight) @ routes
    for own in (pair == k for k in range(pair.max() + 1)):
        weighted = weight[own] @ routes[own]
        total -= np.outer(weighted, weighted) / weight[own].sum()
    return total


@settings(max_examples=40, derandomize=True, deadline=None)
@given(SEEDS, st.booleans(), st.booleans(), st.booleans())
def test_a_step_solves_the_whole_system(seed, has_long_row, has_long_column, has_joint):
    random = np.random.default_rng(seed)
    ties = 30
    pairs = 12
    trips = 2 * ties + np.arange(pairs)
    variables = 2 * ties + pairs + 1
    pair, sums, weight = draw_routes(random, pairs, ties)
    detours = Detours(pair, sums, weight, pairs)

    # Each tie's sum shares a row with a variable of its own. The last variable may be in all those rows.
    each = np.eye(ties)
    rows = np.hstack(
        [each, -each, np.zeros((ties, pairs)), has_long_column * random.random((ties, 1))]
    )
    if has_long_row:
        rows = np.vstack([rows, random.random(variables)])
    curvature = 10 ** random.uniform(-4, 2, variables)
    joint = (sparse(random, (3, variables), 0.3), random.random(3)) if has_joint else None
    on_ties = -sp.eye_array(variables, ties, format="csr")

    system = NewtonSystem(sp.csr_array(rows), on_ties, trips, np.ones(variables))
    mean_routes = detours.mean_routes(np.arange(pairs))
    gates = on_ties.toarray()
    gates[trips] += mean_routes.toarray()
    assert system.prepare(curvature, joint, detours.covariance(), mean_routes).factor()
    sides = [random.normal(size=size) for size in (variables, len(rows), ties)]
    found = system.solve(*sides, allowed=np.array(1e-11))

    hessian = np.diag(curvature)
    if has_joint:
        directions = joint[0].toarray()
        hessian += (directions.T * joint[1]) @ directions
    zeros = np.zeros((len(rows), len(rows) + ties))
    last_rows = np.hstack([gates.T, zeros.T[:ties], -covariance_by_hand(pair, sums, weight)])
    matrix = np.vstack([np.hstack([hessian, rows.T, gates]), np.hstack([rows, zeros]), last_rows])
    expected = np.linalg.solve(matrix, np.concatenate(sides))
    assert np.concatenate(found) == pytest.approx(expected, abs=1e-6 * np.abs(expected).max())


@settings(max_examples=30, derandomize=True, deadline=None)
@given(SEEDS)
def test_rows_that_are_multiples_are_found(seed):
    random = np.random.default_rng(seed)
    kinds = np.eye(4, 9) + np.hstack([np.zeros((4, 4)), random.integers(-2, 3, (4, 5))])
    chosen = random.integers(0, 4, 12)
    factors = random.choice([0, -2, 1, 0.5], 12)
    matrix = factors[:, None] * kinds[chosen]
    rows, multiples = distinct_rows(sp.csr_array(matrix))
    assert rows.shape[0] == len(set(chosen[factors != 0]))
    assert (multiples @ rows).toarray() == pytest.approx(matrix)
