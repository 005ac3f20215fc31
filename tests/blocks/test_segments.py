"""The HiGHS block's linear program, with its chains merged, against the same program in full."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from pyomo_splt.blocks.highs import lp
from pyomo_splt.blocks.highs.segments import SegmentProgram
from pyomo_splt.core.arrays import Sparse
from pyomo_splt.core.budget import Deadline


def roads(random, junctions, count, gains):
    """The rows of roads of several arcs each, which point either way. A few arcs have a third row."""
    ends, nodes = [], junctions
    for _ in range(count):
        inner = random.integers(0, 9)
        path = [
            random.integers(junctions),
            *range(nodes, nodes + inner),
            random.integers(junctions),
        ]
        ends += [random.permutation(pair) for pair in zip(path, path[1:], strict=False)]
        nodes += inner
    a = np.zeros((nodes, len(ends)))
    for arc, (tail, head) in enumerate(ends):
        a[tail, arc] -= 1
        a[head, arc] += random.choice([1, 1, 0.9, 3]) if gains else 1
        if gains and random.random() < 0.03:
            a[random.integers(nodes), arc] += 0.5
    return a


def program_of(a):
    matrix = sp.csc_array(a)
    return SegmentProgram(Sparse.of(matrix.indptr, matrix.indices, matrix.data), len(a))


@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([0.0, 0.1, 0.5]))
def test_chains_keep_the_solution_the_multipliers_and_a_basis(seed, gains, blocked):
    random = np.random.default_rng(seed)
    a = roads(random, 18, 50, gains)
    n, both, program = a.shape[1], np.hstack([a, -a]), program_of(a)
    for _ in range(3):  # Each starts from the basis that the last one left.
        tangent, kink = random.normal(size=n), random.random(n) * (random.random(n) < 0.5)
        slope = np.concatenate([tangent + kink, kink - tangent])
        width = random.choice([0.3, 1.0], 2 * n) * (random.random(2 * n) >= blocked)
        z, _ = program.solve(slope, width, 1.0, Deadline())
        best = linprog(slope, A_eq=both, b_eq=np.zeros(len(a)), bounds=np.c_[0 * width, width]).fun
        assert np.abs(both @ z).max() <= 1e-9
        assert ((z >= 0) & (z <= width)).all()
        assert slope @ z == pytest.approx(best, abs=1e-7)
        assert np.minimum(slope - program.y @ both, 0) @ width == pytest.approx(best, abs=1e-7)
        basis = np.hstack([a[:, program.side != 0], np.eye(len(a))[:, program.slack]])
        assert basis.shape[1] == np.linalg.matrix_rank(basis) == len(a)


@pytest.mark.parametrize("blocked", [False, True])
def test_a_ring_goes_to_highs_once_as_one_chain(monkeypatch, blocked):
    n, seen, solve = 300, [], lp.solve
    monkeypatch.setattr(lp, "solve", lambda p, *rest: seen.append(len(p.cost)) or solve(p, *rest))
    a = np.roll(np.eye(n + 30, n), 1, axis=0) - np.eye(n + 30, n)
    a[0, -1], a[n, -1] = 1, 0
    branch = np.eye(n + 30, 30, -n) - np.eye(n + 30, 30, 1 - n)
    a = np.hstack([a, branch])
    program, arcs = program_of(a), np.arange(n + 30)
    program.begin_from(np.delete(arcs, n - 1), arcs[1:])
    slope, width = np.repeat([-1.0, 1.0], n + 30), np.repeat([2.0, 0.0], n + 30)
    width[7] = 0.0 if blocked else 0.5
    z, pricing = program.solve(slope, width, 1.0, Deadline())
    assert seen == [1]
    assert pricing.worst == 0
    assert (z[:n] == width[7]).all()
    assert not z[n:].any()
