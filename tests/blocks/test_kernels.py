"""The compiled parts against NumPy and SciPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.sparse.csgraph import dijkstra

from pyomo_splt.blocks.highs.nullspace import null_basis
from pyomo_splt.blocks.network.paths import Paths
from pyomo_splt.core import moves
from pyomo_splt.core.arrays import Sparse, nonzero
from pyomo_splt.solvers.decomposition.sweep import box_qp

seeds = st.integers(0, 10**6)


def columns(dense):
    matrix = sp.csc_array(dense)
    return Sparse.of(matrix.indptr, matrix.indices, matrix.data)


def as_dense(vectors, length):
    return np.array([vectors.dense(i, length) for i in range(vectors.size)]).reshape(-1, length).T


@given(seeds)
def test_null_basis_spans_the_null_space(seed):
    random = np.random.default_rng(seed)
    rows, n = random.integers(1, 15), random.integers(1, 30)
    a = random.normal(size=(rows, n)) * (random.random((rows, n)) < 0.25)
    a[-1] = a[0] - 2 * a[rows // 2]
    free = random.random(n) < 0.8
    basis = as_dense(null_basis(columns(a), rows, nonzero(free), random.random(n)), n)
    assert np.abs(a @ basis).max(initial=0) <= 1e-10 * np.abs(basis).max(initial=0)
    assert not basis[~free].any()
    assert basis.shape[1] == free.sum() - (np.linalg.matrix_rank(a[:, free]) if free.any() else 0)


@given(seeds)
def test_trees_are_shortest(seed):
    random, nodes = np.random.default_rng(seed), 40
    cost = 10 ** random.uniform(-6, 6, (nodes, nodes)) * (random.random((nodes, nodes)) < 0.08)
    tail, head = np.nonzero(cost)
    true, everyone = dijkstra(sp.csr_array(cost)), np.arange(nodes)
    paths, found = Paths(nodes, tail, head, cost[tail, head]), np.full((nodes, nodes), np.nan)
    for which, distance in paths.distances(everyone):
        found[which] = distance.T
    assert found == pytest.approx(true, rel=1e-14)
    assert paths.skims(everyone, everyone, [3 * cost[tail, head]])[0] == pytest.approx(
        3 * true, rel=1e-14
    )
    start = np.where(random.random((nodes, 3)) < 0.1, random.random((nodes, 3)), np.inf)
    assert paths.lowered(start) == pytest.approx(
        (start[:, None] + true[:, :, None]).min(axis=0), rel=1e-14
    )


@given(seeds)
def test_merging_keeps_each_effect(seed):
    random = np.random.default_rng(seed)
    distinct = random.integers(-1, 3, (7, 5)).astype(float)
    effects = distinct[:, random.integers(0, 5, 40)] * random.choice([-1, 1], 40)
    found = moves.collect(columns(np.eye(40)), columns(effects[1:]), effects[0].copy(), 40, 6)
    merged = np.vstack([found.linear, as_dense(found.effect, 6)])
    assert merged.shape[1] <= 5
    assert (merged[:, found.effect_of] * found.sign == effects).all()


@given(seeds)
@example(1002)  # These solve one face exactly, and then have to leave it.
@example(414290)
def test_box_qp_meets_the_kkt_conditions(seed):
    random = np.random.default_rng(seed)
    e, b = (
        random.normal(size=(12, 8)) * 10 ** random.uniform(-1, 1, (12, 1)),
        random.normal(size=12),
    )
    low, high, z = -0.3 * random.random(8), 0.3 * random.random(8), np.zeros(8)
    box_qp.minimise(
        box_qp.BoxQuadratic(columns(e), 12, -e.T @ b, (e**2).sum(axis=0), low, high),
        z,
        1e-12,
        2000,
    )
    assert z == pytest.approx(np.clip(z - e.T @ (e @ z - b), low, high), abs=1e-7)


@given(seeds)
def test_folding_terms_in_series_keeps_the_hessian(seed):
    random = np.random.default_rng(seed)
    distinct = random.integers(-1, 3, (6, 9)).astype(float)
    effects = distinct[random.integers(0, 6, 30)] * random.choice([-1, 1], (30, 1))
    curvature, zero = random.random(30) * (random.random(30) < 0.5), np.zeros(9)
    qp = box_qp.Folded.of(columns(effects), 30).quadratic(zero, curvature, zero, zero)
    folded, hessian = as_dense(qp.effect, qp.rows), effects.T * curvature @ effects
    assert qp.rows <= 6
    assert folded.T @ folded == pytest.approx(hessian)
    assert qp.diagonal == pytest.approx(hessian.diagonal())
