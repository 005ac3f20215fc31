"""The equality rows that the trips keep to at every step, by projection.

They come in two families, within each of which no two rows share a variable: origins' totals and
destinations', say. Given the second family's multipliers, each row of the first is one equation in its own.
The second family's follow by Newton's method, whose systems conjugate gradients solve.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyomo_splt.core import conjugate_gradients as cg
from pyomo_splt.core.arrays import INDEX, Floats, Ints, Sparse, dot, indices, offsets
from pyomo_splt.core.jit import in_place, kernel
from pyomo_splt.solvers.master.demand.utilities import Pull, Variables, respond

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_EXACT = 1e-12  # A row holds if its residual is this share of its size.
_LINEAR = 1e-7  # A residual of this relative size is closed by one linear step.
_ITERATIONS = 200


class RowFamily(NamedTuple):
    """Equality rows of which no two share a variable."""

    row: Ints  # By variable. One that is in no row has a coefficient of zero.
    coefficient: Floats
    rhs: Floats

    def sums(self, x: Floats) -> Floats:
        return _sums(self, x)


@kernel
def _sums(rows: RowFamily, x: Floats) -> Floats:
    out = np.zeros(len(rows.rhs))
    for k in range(len(rows.row)):
        out[rows.row[k]] += rows.coefficient[k] * x[k]
    return out


@kernel
def _less(x: Floats, first: RowFamily, a: Floats, second: RowFamily, b: Floats) -> Floats:
    """Subtract from x each family's coefficients times its multipliers, which may be empty."""
    out = np.empty(len(x))
    for k in range(len(x)):
        reduced = x[k] - first.coefficient[k] * a[first.row[k]] if len(a) else x[k]
        out[k] = reduced - second.coefficient[k] * b[second.row[k]] if len(b) else reduced
    return out


Multipliers = tuple[Floats, Floats]


class _Response(NamedTuple):
    """The variables' best responses at some multipliers."""

    q: Floats
    mu: Multipliers
    give: Floats  # How fast each variable falls as its cost rises.
    residuals: Multipliers


class TripRows:
    """The rows R·q = b of both families. Multipliers and residuals are pairs, with an array for each family."""

    def __init__(self, first: RowFamily, second: RowFamily, variables: int, scale: float) -> None:
        """A row whose side is smaller than a millionth of `scale` is held to that size."""
        self.first = first
        self.second = second
        self.count = len(first.rhs) + len(second.rhs)
        self.size = [np.maximum(np.abs(family.rhs), 1e-6 * scale) for family in (first, second)]
        held = first.coefficient != 0 if len(first.rhs) else np.zeros(variables, bool)
        order = np.flatnonzero(held)
        order = order[np.argsort(first.row[order], kind="stable")]
        counts = np.bincount(first.row[order], minlength=len(first.rhs))
        self.members = Sparse.of(offsets(counts), order, first.coefficient[order])
        self._loose = indices(np.flatnonzero(~held))

    def zero(self) -> Multipliers:
        return np.zeros(len(self.first.rhs)), np.zeros(len(self.second.rhs))

    def less(self, x: Floats, mu: Multipliers) -> Floats:
        """Return x − Rᵀμ."""
        return _less(x, self.first, mu[0], self.second, mu[1]) if self.count else x

    def sums(self, x: Floats) -> Multipliers:
        return self.first.sums(x), self.second.sums(x)

    def residuals(self, q: Floats) -> Multipliers:
        return self.first.rhs - self.first.sums(q), self.second.rhs - self.second.sums(q)

    def violation(self, residuals: Multipliers) -> float:
        """Return the largest residual, relative to the size of its row."""
        return float(
            (np.abs(np.concatenate(residuals)) / np.concatenate(self.size)).max(initial=0.0)
        )

    def _respond(
        self, v: Variables, cost: Floats, pull: Pull, mu: Multipliers, start: Floats
    ) -> _Response:
        """Find the best responses that keep the first family's rows, at the second family's given multipliers."""
        a = mu[0].copy()
        b = mu[1]
        q = start.copy()
        give = np.empty(len(q))
        reduced = _less(cost, self.first, a[:0], self.second, b) if len(b) else cost
        _respond_all(
            v, reduced, pull, self.members, self.first.rhs, self.size[0], self._loose, a, q, give
        )
        return _Response(q, (a, b), give, self.residuals(q))

    def balance(
        self, v: Variables, cost: Floats, pull: Pull, start: Floats, mu: Multipliers
    ) -> tuple[Floats, Multipliers] | None:
        """Find the best responses to these costs that keep the rows. Return them with their multipliers, or None."""

        now = self._respond(v, cost, pull, mu, start)
        usual_cost = float(np.abs(cost).mean()) or 1.0
        stride = usual_cost  # No multiplier of the second family changes by more in one step.
        for _ in range(_ITERATIONS):
            a, b = now.mu
            worst = self.violation(now.residuals)
            if worst <= _EXACT:
                return (now.q, now.mu) if np.isfinite(now.q).all() else None
            # Newton's method on the second family assumes that the first family holds.
            if not (len(b) and self.violation((now.residuals[0], 0 * b)) <= _LINEAR):
                return None

            accuracy = min(0.1, max(worst, 0.1 * _EXACT / worst))
            da, db = Metric(self, now.give).solve(now.residuals, accuracy)
            if worst <= _LINEAR:
                polished = np.clip(
                    now.q - now.give * self.less(0 * now.q, (da, db)), v.lower, v.upper
                )
                if self.violation(self.residuals(polished)) <= _EXACT:
                    return polished, (a + da, b + db)

            step = min(1.0, stride / max(np.abs(db).max(), 1e-300))
            if step < 1:
                stride *= 2.0
            rise = dot(db, now.residuals[1])
            for _ in range(_ITERATIONS // 5):  # The dual is concave: stop short of a steep fall.
                trial = self._respond(v, cost, pull, (a + step * da, b + step * db), now.q)
                if dot(db, trial.residuals[1]) >= -0.5 * rise:
                    break
                step *= 0.4
            now = trial._replace(mu=(trial.mu[0], b + step * db))
            if stride > 1e12 * usual_cost:
                break
        return None


class Metric:
    """Solves (R·diag(give)·Rᵀ)·μ = r."""

    def __init__(self, rows: TripRows, give: Floats) -> None:
        first = rows.first
        second = rows.second
        self.rows = rows
        self.give = give
        diagonal = first.sums(give * first.coefficient) if len(first.rhs) else np.zeros(0)
        self._inverse = 1 / np.where(diagonal > 0, diagonal, np.inf)
        self._cross: Floats | csr_array | None = None
        if len(second.rhs):
            weighted = give * second.coefficient
            self._cross = _cross(rows, weighted)
            sums = second.sums(weighted)
            # The totals of both ends repeat one another, and a row may have no variable that can move.
            self._diagonal = np.where(sums == 0, 1e-9 * (sums.mean() or 1.0), sums * (1 + 1e-13))

    def solve(self, r: Multipliers, tolerance: float) -> Multipliers:
        """Eliminate the first family, and solve for the second by conjugate gradients to this relative tolerance."""
        if self._cross is None:
            return self._inverse * r[0], r[1]
        cross = self._cross
        inverse = self._inverse
        diagonal = self._diagonal
        steps = cg.iterates(
            lambda d: diagonal * d - (inverse * (cross @ d)) @ cross,
            r[1] - (inverse * r[0]) @ cross,
            lambda left: (left, left / diagonal),
        )
        most = min(2 * len(diagonal) + 10, 5 * _ITERATIONS)
        b = cg.solve(steps, lambda now, first: now.norm <= tolerance**2 * first.norm, most)
        return inverse * (r[0] - cross @ b), b

    def project(self, r: Floats, tolerance: float) -> tuple[Floats, Multipliers]:
        """Find the μ for which a change of give·(r − Rᵀμ) alters no row. Return r − Rᵀμ, and μ."""
        if not self.rows.count:
            return r, self.rows.zero()
        mu = self.solve(self.rows.sums(self.give * r), tolerance)
        return self.rows.less(r, mu), mu


def _cross(rows: TripRows, weighted: Floats) -> "Floats | csr_array":
    """Compute R₁·diag(give)·R₂ᵀ, as a dense array where most pairs have trips."""
    members = rows.members
    shape = (len(rows.first.rhs), len(rows.second.rhs))
    if shape[0] * shape[1] <= 4 * len(members.idx) + 10_000:
        return _dense_cross(rows.first, rows.second, weighted)
    from scipy.sparse import csr_array

    column = rows.second.row[members.idx].astype(np.int64)
    ptr = members.ptr.astype(np.int64)
    return csr_array((members.value * weighted[members.idx], column, ptr), shape)


@kernel
def _dense_cross(first: RowFamily, second: RowFamily, weighted: Floats) -> Floats:
    """Compute R₁·diag(give)·R₂ᵀ as a dense array. `weighted` is give times the second family's coefficients."""
    out = np.zeros((len(first.rhs), len(second.rhs)))
    for k in range(len(first.row)):
        out[first.row[k], second.row[k]] += first.coefficient[k] * weighted[k]
    return out


@in_place
def _respond_all(
    v: Variables,
    cost: Floats,
    pull: Pull,
    members: Sparse,
    rhs: Floats,
    size: Floats,
    loose: Ints,
    mu: Floats,
    q: Floats,
    give: Floats,
) -> None:
    """Solve each row for its multiplier, by Newton's method in a bracket. `q` and `mu` are also the start."""
    for i in range(-1, len(rhs)):  # First the variables that are in no row.
        below = -np.inf
        above = np.inf
        stride = 0.0
        start = INDEX(0) if i < 0 else members.ptr[i]
        stop = INDEX(len(loose)) if i < 0 else members.ptr[i + 1]
        for _ in range(_ITERATIONS):
            total = 0.0  # The row's sum at this multiplier.
            rate = 0.0  # How fast the sum rises with the multiplier.
            typical = 0.0  # The size of the reduced costs, in the multiplier's unit.
            for e in range(start, stop):
                k = np.int64(loose[e] if i < 0 else members.idx[e])
                c = 0.0 if i < 0 else members.value[e]
                reduced = cost[k] - c * mu[i] if c else cost[k]
                stiffness = pull.stiffness[k] if len(pull.centre) else 0.0
                centre = pull.centre[k] if len(pull.centre) else 0.0
                last = q[k] if abs(q[k]) < np.inf else 0.0
                q[k], give[k] = respond(v, k, reduced, stiffness, centre, last)
                total = total + c * q[k]
                rate = rate + c * c * give[k]
                typical = typical + abs(reduced / c)
            if i < 0 or abs(rhs[i] - total) <= 0.01 * _EXACT * size[i]:
                break
            short = rhs[i] - total
            if short > 0.0:
                below = mu[i]
            else:
                above = mu[i]
            # Close a small shortfall by one linear step, unless that takes a variable to a bound.
            if abs(short) <= _LINEAR * size[i] and rate > 0.0:
                fits = True
                for e in range(start, stop):
                    k = np.int64(members.idx[e])
                    q[k] += give[k] * members.value[e] * short / rate
                    fits &= give[k] == 0.0 or v.lower[k] < q[k] < v.upper[k]
                if fits:
                    mu[i] += short / rate
                    break
            ratio = rhs[i] / total  # A sum of exponentials is best solved in its logarithm.
            step = math.log(ratio) * total / rate if 0.0 < ratio < np.inf else short / rate
            if not abs(step) < np.inf:
                stride = max(4.0 * stride, 1e-3 * typical / (stop - start), 1e-300)
                if not typical < np.inf:
                    stride = 1.0
                step = math.copysign(stride, short)
            trial = mu[i] + step if below < mu[i] + step < above else 0.5 * (below + above)
            if not below < trial < above:
                break
            mu[i] = trial
