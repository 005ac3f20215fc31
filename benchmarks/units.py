"""Seeded models in arbitrary units, with optima known by construction: is any status or bound false?

A model is built in plain variables z round a point that satisfies the KKT conditions. It is typed in
x = unit·(z + offset). Every variable, row and term draws its own unit and offset from 1e-6 to 1e6.
"""

import argparse
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

import pyomo_splt  # noqa: F401

# Each is f(u), f′(u), and whether u must be positive.
SHAPES = [
    *[(lambda u: u**2, lambda u: 2 * u, False)] * 4,
    (lambda u: u**4, lambda u: 4 * u**3, False),
    (pyo.exp, np.exp, False),
    (lambda u: pyo.log(1 + pyo.exp(u)), lambda u: 1 / (1 + np.exp(-u)), False),
    (lambda u: pyo.sqrt(1 + u**2), lambda u: u / np.sqrt(1 + u**2), False),
    (lambda u: u * pyo.log(u), lambda u: np.log(u) + 1, True),
    (lambda u: -pyo.log(u), lambda u: -1 / u, True),
    (lambda u: -pyo.sqrt(u), lambda u: -0.5 / np.sqrt(u), True),
]


class Case(NamedTuple):
    model: Any
    status: str
    optimum: float
    rounding: float  # What typing the offsets in doubles can change the optimum by.


def build(seed: int, status: str = "optimal") -> Case:
    """With "infeasible" two rows conflict, and with "unbounded" a ray descends."""
    random = np.random.default_rng(seed)

    def magnitudes(count: int) -> Any:
        return 10 ** random.uniform(-6, 6, count)

    def offsets(count: int) -> Any:
        return magnitudes(count) * random.choice([-1, 1], count)

    def limits(at: Any, worth: Any) -> tuple[Any, Any, Any]:
        """Sides round these values, and multipliers of the right sign for those that bind."""
        choices = [0, 0, 0.7, 3, np.inf, np.inf, 1e9]
        below, above = random.choice(choices, (2, len(at)))
        price = worth * random.uniform(0.1, 1, len(at)) * (random.random(len(at)) < 0.9)
        sign = np.where(
            below + above == 0, random.choice([-1, 1], len(at)), 1 * (below == 0) - (above == 0)
        )
        return at - below, at + above, sign * price

    blocks, width = random.integers(1, 4), random.integers(2, 6)
    n, block = blocks * width, np.repeat(np.arange(blocks), width)
    owners = [
        *np.repeat(np.arange(blocks), random.integers(0, width, blocks)),
        *[-1] * random.integers(2),
    ]
    rows = np.array([(block == q) | (q < 0) for q in owners]).reshape(-1, n) * 1.0
    rows *= random.normal(size=rows.shape) * (random.random(rows.shape) < 0.8)
    rows = rows[rows.any(axis=1)]
    count = random.integers(1, n + 3)
    forms = random.normal(size=(count, n)) * (random.random((count, n)) < 2 / n)
    forms[np.arange(count), random.integers(n, size=count)] = 1.0
    weight, constant = magnitudes(count), offsets(count)
    shapes = [SHAPES[i] for i in random.integers(len(SHAPES) if seed % 3 else 4, size=count)]
    best = random.normal(size=n)
    u = np.array([random.uniform(0.2, 2) if s[2] else random.normal() for s in shapes])
    lower, upper, bound_price = limits(best, random.choice(weight, n))
    low, high, row_price = limits(rows @ best, random.choice(weight, len(rows)))
    slope = weight * [s[1](at) for s, at in zip(shapes, u, strict=True)]
    cost = rows.T @ row_price + bound_price - forms.T @ slope

    unit, offset, m = magnitudes(n), offsets(n), pyo.ConcreteModel()
    ends = (np.array([lower, upper]) + offset) * unit
    m.x = pyo.Var(range(n), bounds=lambda m, i: tuple(ends[:, i].tolist()))

    def form(weights: Any) -> Any:
        typed = (
            (weights[i], m.x[i] / unit[i] - offset[i]) for i in np.flatnonzero(weights).tolist()
        )
        return sum(float(c) * z for c, z in typed)

    m.rows = pyo.ConstraintList()

    blur = 0.0  # The largest offset of a row that binds, in units of its smallest coefficient.

    def add_row(weights: Any, least: float, most: float) -> None:
        nonlocal blur
        scale, shift = float(magnitudes(1)[0]), float(offsets(1)[0])
        body, sides = scale * (form(weights) + shift), [scale * (s + shift) for s in (least, most)]
        if min(weights @ best - least, most - weights @ best) < 0.1:
            blur = max(
                blur, (abs(shift) + abs(weights) @ abs(offset)) / abs(weights[weights != 0]).min()
            )
        if np.isfinite(sides).any():
            m.rows.add(body == sides[0] if least == most else (sides[0], body, sides[1]))

    for row in zip(rows, low.tolist(), high.tolist(), strict=True):
        add_row(*row)
    parts, optimum = [form(cost)], float(cost @ best)
    for (f, _, _), c, at, w, k in zip(shapes, forms, u, weight.tolist(), constant, strict=True):
        parts.append(w * f(form(c) + float(at - c @ best)) + float(k))
        optimum += w * f(float(at)) + k
    if status == "infeasible":
        a, b = random.normal(size=(2, n))
        add_row(a, float(a @ best), np.inf)
        add_row(b, float(b @ best), np.inf)
        add_row(a + b, -np.inf, float((a + b) @ best) - 0.1)
    if status == "unbounded":
        m.far = pyo.Var([0, 1], within=pyo.NonNegativeReals)
        a, b = (m.far[i] / float(own) for i, own in enumerate(magnitudes(2)))
        parts.append(float(weight[0]) * ((a - b + form(forms[0])) ** 2 - a))
    sense = int(random.choice([1, -1]))
    m.cost = pyo.Objective(expr=sense * sum(parts), sense=sense)
    pull = abs(cost) + abs(forms.T) @ abs(slope) + abs(rows.T) @ abs(row_price) + abs(bound_price)
    size = (
        pull @ (abs(offset) + abs(best))
        + blur * (abs(row_price).sum() + abs(bound_price).sum())
        + abs(constant).sum()
    )
    return Case(m, status, optimum, 2e-15 * size)


def judge(case: Case, **options: Any) -> str:
    """The status, or what is false."""
    m, sense = case.model, int(case.model.cost.sense)
    results = pyo.SolverFactory("splt").solve(m, options={"time_limit": 60} | options)
    status = str(results.solver.termination_condition)
    if status in ("optimal", "infeasible", "unbounded") and status != case.status:
        return f"false {status}"
    bound = results.problem.lower_bound if sense > 0 else results.problem.upper_bound
    if (
        case.status == "optimal"
        and bound is not None
        and sense * bound > case.optimum + case.rounding
    ):
        return "false bound"
    if status != "optimal":
        return status
    if abs(sense * pyo.value(m.cost) - case.optimum) > 1e-8 * abs(case.optimum) + case.rounding:
        return "false optimal"
    for row in m.rows.values():
        terms = (abs(pyo.value(part)) for part in _summands(row.body))
        if min(row.lslack(), row.uslack()) < -1e-7 * sum(terms):
            return "false row"
    return status


def _summands(body: Any) -> list[Any]:
    linear = generate_standard_repn(body)
    return [
        linear.constant,
        *(c * x for c, x in zip(linear.linear_coefs, linear.linear_vars, strict=True)),
    ]


def _one(job: tuple[int, str, str]) -> str:
    return judge(build(*job[:2]), algorithm=job[2])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--algorithm", default="auto")
    given = parser.parse_args()
    for status, share in (("optimal", 1), ("infeasible", 20), ("unbounded", 20)):
        seeds = range(given.first, given.first + given.count // share)
        with ProcessPoolExecutor() as pool:
            ends = list(pool.map(_one, [(s, status, given.algorithm) for s in seeds], chunksize=10))
        others = [(seed, end) for seed, end in zip(seeds, ends, strict=True) if end != status]
        others.sort(key=lambda other: not other[1].startswith("false"))
        print(
            f"{len(seeds):,} {status} models: {dict(Counter(ends))}; others {others[:20]}",
            flush=True,
        )


if __name__ == "__main__":
    main()
