"""Compiled evaluation of the terms: f, f′ and f″, exact differences, and a line search."""

import math
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import INDEX, Floats, Ints
from pyomo_splt.core.jit import inline, kernel, leaf
from pyomo_splt.core.terms import Terms

Jet = tuple[float, float, float]  # A function's value and its first two derivatives.
_CEILING = 1e150  # Derivatives saturate here, so that sums of them stay finite.
_QUADRATURE = 1e-9  # Where two rules agree so well, the finer is exact to rounding.
_NARROWEST = 1e-7  # Of a panel, as a share of the whole interval.


def _lobatto(points: int) -> Floats:
    """Return Lobatto's rule on [0, 1], as a row of its inner nodes and a row of their weights.

    Each of the two ends has the weight 1/(points·(points − 1)).
    """
    k = np.arange(1, points - 2)
    recurrence = np.sqrt(k * (k + 2) / ((2 * k + 1) * (2 * k + 3)))
    nodes = np.linalg.eigvalsh(np.diag(recurrence, -1))  # Golub and Welsch's method.
    before = np.ones(len(nodes))
    legendre = nodes
    for n in range(1, points - 1):
        following = ((2 * n + 1) * nodes * legendre - n * before) / (n + 1)
        before = legendre
        legendre = following
    weights = 1 / (points * (points - 1) * legendre**2)
    return np.array([0.5 * (nodes + 1), weights])


_COARSE = _lobatto(8)
_FINE = _lobatto(12)


class Totals(NamedTuple):
    """The totals t, with g = f′(t) and h = f″(t)."""

    t: Floats
    g: Floats
    h: Floats


@intrinsic
def _stack_memory(context: Any) -> Any:
    """Reserve room for a tape's stack on the processor's stack, so that nothing is allocated."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = target.get_data_type(numba.float64)
        return cgutils.alloca_once(builder, double, size=3 * T.STACK_DEPTH)

    return numba.types.CPointer(numba.float64)(), generate


@inline
def _times(a: float, b: float) -> float:
    """Return a·b with 0·∞ = 0, the limit that t·log t and its kin need at the end of their domain."""
    return 0.0 if a == 0.0 or b == 0.0 else a * b


@leaf
def _power(u: float, p: float) -> Jet:
    """Return the jet of u^p. The common exponents avoid the slow general power."""
    if p == 2.0:
        return u * u, 2.0 * u, 2.0
    if p == 3.0:
        return u * u * u, 3.0 * u * u, 6.0 * u
    if p == 5.0:  # The integral of the usual BPR function.
        w = u * u * u
        return w * u * u, 5.0 * w * u, 20.0 * w
    if p == 4.0:
        return u * u * u * u, 4.0 * u * u * u, 12.0 * u * u
    if p == 0.5 and u > 1e-30:
        w = math.sqrt(u)
        return w, 0.5 / w, -0.25 / (w * u)
    if abs(u) < 1e-30:
        u += 0.0  # Turns -0 into +0.
        return u**p, _times(p, u ** (p - 1.0)), _times(p * (p - 1.0), u ** (p - 2.0))
    w = u ** (p - 2.0)
    return w * u * u, p * w * u, p * (p - 1.0) * w


@inline
def _outer_jet(operation: float, a: float, u: float) -> Jet:
    """Return the jet at u of a tape's function of one argument. `a` is that row's constant."""
    if operation == T.RAISE:
        return _power(u, a)
    if operation == T.EXP:
        value = math.exp(u)
        return value, value, value
    if operation == T.LOG:
        return np.log(u), 1.0 / u, -1.0 / (u * u)
    if operation == T.HYPERBOLA:
        root = math.sqrt(u * u + a)
        u_plus_root = u + root if u > 0.0 else a / (root - u)  # The second form does not cancel.
        return 0.5 * (u * root + _times(a, np.log(u_plus_root))), root, u / root
    return _times(u, np.log(u)), np.log(u) + 1.0, 1.0 / u  # XLOGX.


@leaf
def _run_tape(program: Floats, start: int, stop: int, t: float) -> Jet:
    """Return the jet at t of the tape in rows `start` to `stop` of the program.

    The tape runs on a stack of jets. Its top is (f, g, h), and (u, v, w) is the other operand.
    """
    below: Any = _stack_memory()  # type: ignore[call-arg]
    depth = 0
    f = g = h = 0.0
    for i in range(start, stop):
        operation = program[i, 0]
        a = program[i, 1]
        b = program[i, 2]
        if operation == T.AFFINE:
            below[depth] = f
            below[depth + 1] = g
            below[depth + 2] = h
            depth += 3
            f = a * (t + b)
            g = a
            h = 0.0
        elif operation == T.ADD_POWER:
            c = program[i, 3]
            u, v, w = _power(c * (t + program[i, 4]), b)
            f += a * u
            g += a * c * v
            h += a * c * c * w
        elif operation == T.TIMES:
            f = a * f + b
            g = a * g
            h = a * h
        elif operation <= T.MULTIPLY or operation == T.MAXIMUM:  # These take two operands.
            depth -= 3
            u = below[depth]
            v = below[depth + 1]
            w = below[depth + 2]
            if operation == T.ADD:
                f += u
                g += v
                h += w
            elif operation == T.MAXIMUM:
                if u > f or (u == f and v > g):
                    f = u
                    g = v
                    h = w
            else:  # The product rule.
                h = _times(f, w) + 2.0 * _times(g, v) + _times(h, u)
                g = _times(f, v) + _times(g, u)
                f = _times(f, u)
        else:  # The chain rule.
            u, v, w = _outer_jet(operation, a, f)
            h = _times(w, g * g) + _times(v, h)
            g = _times(v, g)
            f = u
    return f, g, h


@leaf
def _integral(program: Floats, start: int, stop: int, t: float) -> float:
    """Integrate a tape from zero to t by Lobatto's rules, on panels that narrow where two rules disagree."""
    total = 0.0
    done = 0.0  # This and the panel's width are shares of the whole interval.
    width = 1.0
    left = _run_tape(program, start, stop, 0.0)[0]
    while done < 1.0 and t != 0.0:
        width = min(width, 1.0 - done)
        right = _run_tape(program, start, stop, (done + width) * t)[0]
        coarse = (left + right) / 56  # The ends' weights, with 8 points and with 12.
        fine = (left + right) / 132
        for i in range(_COARSE.shape[1]):
            at = (done + width * _COARSE[0, i]) * t
            coarse += _COARSE[1, i] * _run_tape(program, start, stop, at)[0]
        for i in range(_FINE.shape[1]):
            at = (done + width * _FINE[0, i]) * t
            fine += _FINE[1, i] * _run_tape(program, start, stop, at)[0]
        if abs(fine - coarse) > _QUADRATURE * abs(fine) and width > _NARROWEST:
            width *= 0.5
        else:
            total += width * fine
            done += width
            width *= 1.5
            left = right
    return total * t


@leaf
def _written(terms: Terms, j: int, t: float, with_value: int) -> Jet:
    """Return the jet of term j as it was written, even outside its interval.

    Without `with_value`, an integral is skipped, so only the derivatives are right.
    """
    row = terms.table[j]
    f = row[T.LINEAR] * t
    g = row[T.LINEAR]
    h = 0.0
    if row[T.COEF] != 0.0:
        c = row[T.COEF]
        s = row[T.SCALE]
        u, v, w = _power(s * (t + row[T.SHIFT]), row[T.POWER])
        f = f + c * u
        g = g + c * s * v
        h = c * s * s * w
    if row[T.KIND] == T.TAPED:
        start = int(row[T.START])
        stop = int(row[T.STOP])
        if terms.program[start, 0] == T.INTEGRATE:
            v, w, _ = _run_tape(terms.program, start + 1, stop, t)
            u = _integral(terms.program, start + 1, stop, t) if with_value else 0.0
        else:
            u, v, w = _run_tape(terms.program, start, stop, t)
        f = f + u
        g = g + v
        h = h + w
    return f, g, h


@leaf
def continued(terms: Terms, j: int, t: float, with_value: int) -> Jet:
    """Return the jet of term j, which continues as a quadratic outside its interval."""
    row = terms.table[j]
    if row[T.KIND] == T.PENALTY:
        under = (t - row[T.LOW]) + row[T.SHIFT]
        over = (t - row[T.HIGH]) + row[T.SHIFT]
        if under > 0.0 > over:
            return 0.0, 0.0, 0.0
        excess = over if over >= 0.0 else under
        return 0.5 * row[T.COEF] * excess * excess, row[T.COEF] * excess, row[T.COEF]
    edge = min(max(t, row[T.LOW]), row[T.HIGH])
    f, g, h = _written(terms, j, edge, with_value)
    if not abs(g) < _CEILING:
        g = math.copysign(_CEILING, t if math.isnan(g) else g)
        return _CEILING * (1.0 + abs(t)), g, 0.0
    if not 0.0 < h < _CEILING:  # Infinite curvature counts as none: line searches guard the step.
        h = 0.0
    beyond = t - edge
    return f + beyond * (g + 0.5 * beyond * h), g + beyond * h, h


@inline
def slopes(terms: Terms, j: int, t: float) -> tuple[float, float]:
    """Return f′ and f″ of the continued term j. One power inside its interval takes a short path."""
    table = terms.table
    if table[j, T.KIND] == T.PLAIN and table[j, T.LOW] <= t <= table[j, T.HIGH]:
        s = table[j, T.SCALE]
        p = table[j, T.POWER]
        u = s * (t + table[j, T.SHIFT])
        if p == 5.0:
            w = u * u * u
        elif p == 2.0:
            w = 1.0
        elif p == 2.5:
            w = math.sqrt(u)
        else:
            w = u ** (p - 2.0)
        w *= table[j, T.COEF] * p * s
        if abs(w) < _CEILING:
            return table[j, T.LINEAR] + w * u, w * s * (p - 1.0)
    _, g, h = continued(terms, np.int64(j), t, np.int64(0))
    return g, h


@leaf
def increment(terms: Terms, j: int, t: float, d: float) -> float:
    """Return f(t + d) − f(t) for term j. Where that would cancel, Simpson's rule on f′ gives it."""
    no = np.int64(0)  # A literal would make numba compile `continued` once for each value.
    yes = np.int64(1)
    g0 = continued(terms, j, t, no)[1]
    g1 = continued(terms, j, t + d, no)[1]
    simpson = d * (g0 + 4.0 * continued(terms, j, t + 0.5 * d, no)[1] + g1) / 6.0
    # By convexity the value lies between g0·d and g1·d; a narrow range leaves no doubt.
    if abs(g1 - g0) <= 1e-5 * abs(g0):
        return simpson
    f0 = continued(terms, j, t, yes)[0]
    f1 = continued(terms, j, t + d, yes)[0]
    rounding = 1e-14 * (abs(f0) + abs(f1) + abs(t * g0))
    return simpson if abs(simpson - (f1 - f0)) <= rounding else f1 - f0


@leaf
def descend(
    terms: Terms,
    at: Totals,
    term: Ints,
    weight: Floats,
    linear: float,
    scale: float,
    limit: float,
    tolerance: float,
) -> float:
    """Move `at` by s·scale·weight, for the s in [0, limit] that roughly minimises the objective.

    The slope along the line is ±(linear + Σ weight·g), with the sign of `scale`. A safeguarded
    Newton iteration stops once it is within `tolerance` of zero, relative to its first value.
    """
    sign = 1.0 if scale > 0.0 else -1.0
    slope = linear
    curvature = 0.0
    size = abs(linear)
    for i in range(len(term)):
        slope += weight[i] * at.g[term[i]]
        size += abs(weight[i] * at.g[term[i]])
        curvature += weight[i] * weight[i] * at.h[term[i]]
    slope *= sign
    if slope >= 0.0 or limit <= 0.0:
        return 0.0
    goal = max(-slope * tolerance, 4e-16 * size)
    s = 0.0
    low = 0.0  # The minimum lies between these two.
    high = limit
    bracketed = False  # Whether the slope has been seen to turn positive.
    last = math.inf  # The length of the last step within the bracket.
    for _ in range(100):
        trial = s - slope / (curvature * abs(scale))
        if not bracketed:
            trial = min(trial, high)
        elif not low < trial < high or abs(trial - s) > 0.5 * last:
            trial = 0.5 * (low + high) if low > 0.0 else 0.1 * high
        last = abs(trial - s) if bracketed else math.inf
        change = (trial - s) * scale
        s = trial
        slope = linear
        curvature = 0.0
        moved = False
        for i in range(len(term)):
            j = term[i]
            t = at.t[j] + change * weight[i]
            moved |= t != at.t[j]
            g, h = slopes(terms, j, t)
            at.t[j] = t
            at.g[j] = g
            at.h[j] = h
            slope += weight[i] * g
            curvature += weight[i] * weight[i] * h
        slope *= sign
        if slope > 0.0:
            high = s
            bracketed = True
        else:
            low = s
        if -5.0 * goal <= slope <= goal or low == limit or not moved:
            break
    return s


@kernel
def evaluate(terms: Terms, t: Floats, as_continued: bool) -> Floats:
    """Return rows of f, f′ and f″ for every term, as continued or as written."""
    out = np.empty((3, len(t)))
    yes = np.int64(1)
    for j in range(len(t)):
        if as_continued:
            f, g, h = continued(terms, j, t[j], yes)
        else:
            f, g, h = _written(terms, j, t[j], yes)
        out[0, j] = f
        out[1, j] = g
        out[2, j] = h
    return out


@kernel
def _slopes_at(terms: Terms, t: Floats, copies: int) -> Floats:
    """Return so many copies of the three rows t, f′(t) and f″(t)."""
    at = np.empty((copies, 3, len(t)))
    for j in range(len(t)):
        g, h = slopes(terms, INDEX(j), t[j])
        for c in range(copies):
            at[c, 0, j] = t[j]
            at[c, 1, j] = g
            at[c, 2, j] = h
    return at


def totals_at(terms: Terms, t: Floats) -> Totals:
    """Return a copy of the totals t, with the terms' derivatives there."""
    return Totals(*_slopes_at(terms, t, 1)[0])


@kernel
def follow(terms: Terms, at: Totals, t: Floats) -> None:
    """Move `at` to the totals t, and update the derivatives of those that change."""
    for j in range(INDEX(len(t))):
        if t[j] != at.t[j]:
            at.t[j] = t[j]
            at.g[j], at.h[j] = slopes(terms, j, t[j])


def totals_twice(terms: Terms, t: Floats) -> tuple[Totals, Totals]:
    """Return two separate copies of what `totals_at` gives, from one evaluation."""
    first, second = _slopes_at(terms, t, 2)
    return Totals(*first), Totals(*second)


@kernel
def best_step(terms: Terms, t: Floats, change: Floats, linear: float, limit: float) -> float:
    """Return the step in [0, limit] along `change` that minimises the objective, and leave t as it is.

    `linear` is the slope of the linear cost. Only the terms that change are evaluated.
    """
    at = Totals(np.empty(len(t)), np.empty(len(t)), np.empty(len(t)))
    term = np.empty(len(t), INDEX)
    weight = np.empty(len(t))
    count = 0
    for j in range(len(t)):
        term[count] = j
        weight[count] = change[j]
        count += change[j] != 0.0  # An entry of zero is written over, which spares a branch.
    for j in term[:count]:
        at.t[j] = t[j]
        at.g[j], at.h[j] = slopes(terms, j, t[j])
    return line_search(terms, at, term[:count], weight[:count], linear, 1.0, limit)


@kernel
def rise(terms: Terms, t: Floats, change: Floats, scale: float, first: int) -> float:
    """Return Σ f(t + scale·change) − f(t), over the terms from number `first` on."""
    total = 0.0
    for j in range(first, len(t)):
        if change[j] != 0.0:
            total += increment(terms, j, t[j], scale * change[j])
    return total


@kernel
def line_search(
    terms: Terms, at: Totals, term: Ints, change: Floats, linear: float, scale: float, limit: float
) -> float:
    """Move `at` along a line to a near-exact minimum, and return the step. See `descend`."""
    return descend(terms, at, term, change, linear, scale, limit, 1e-4)
