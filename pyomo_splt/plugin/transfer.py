"""Carrying points, duals and conflicts between a model and the blocks that were found in it."""

from typing import Any

import numpy as np

from pyomo_splt.core.arrays import Floats, Sparse, largest
from pyomo_splt.core.problem import NetworkBlock
from pyomo_splt.core.solution import Solution
from pyomo_splt.plugin.flows.results import hidden_duals
from pyomo_splt.plugin.objective.gradient import Differentiator
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.reading.polyhedron import Infeasible
from pyomo_splt.plugin.structure import Structure


def conflict(found: Structure, solution: Solution) -> tuple[str, list[int]]:
    """An infeasible solution's message, naming the rows to blame; and those that HiGHS only suspects."""
    if solution.conflict is None or solution.conflict[0] >= len(found.parts):
        return solution.message, []
    part, local = found.parts[solution.conflict[0]], solution.conflict[1]
    rows = part.rows[local[local < len(part.rows)]].tolist()
    blame = f": {explain(found.flat, Infeasible(rows), found.row_name)}" if rows else ""
    return solution.message + blame, [] if isinstance(part.block, NetworkBlock) else rows


def objective(flat: FlatModel, x: Floats) -> float:
    """As it was typed, to be minimised."""
    return flat.sense * float(Differentiator(flat.column, x).value(flat.written))


def guess(found: Structure, x: Floats) -> Sparse:
    """The model's values as a point of the blocks; the engine repairs it where it must."""
    x = np.clip(x, found.p.lower, found.p.upper)
    activity = found.p.matrix @ x
    loose = np.flatnonzero(
        (np.diff(found.p.matrix.indptr) > 0) & (found.p.row_lower != found.p.row_upper)
    )
    low, high = found.p.row_lower[loose], found.p.row_upper[loose]
    slack = np.where(np.abs(low) <= np.abs(high), activity[loose] - low, high - activity[loose])
    x = np.concatenate([x, np.clip(slack, 0.0, high - low)])
    parts = [Sparse.from_dense(x[part.columns] * part.scale) for part in found.parts]
    return Sparse.join(
        parts + [roads.guess(x) for roads in (found.routing.roads if found.routing else ())]
    )


def values(found: Structure, point: Sparse) -> Floats:
    """Those of the model's variables, at a point of the blocks."""
    n = len(found.p.lower)
    x = np.zeros(n + len(found.p.row_lower))
    x[:n] = np.where(found.p.lower == found.p.upper, found.p.lower, 0.0)
    for q, part in enumerate(found.parts):
        x[part.columns] = point.dense(q, len(part.columns)) / part.scale
    x = x[:n]
    for roads, start, stop in found.routing.sections(point.size) if found.routing else ():
        roads.fill(x, point.section(start, stop))
    for reduction in reversed(found.reductions):
        x = reduction.point(x)
    return x


def point(found: Structure, solution: Solution, tolerance: float) -> Floats:
    """The values, within their bounds. `tolerance` is that of the coupling rows."""
    assert solution.point is not None
    x = values(found, Sparse.join(solution.point))
    # A substituted variable may end just outside a bound, where t**2.5 is complex. Its defining
    # row takes that error instead, if it can.
    given = found.flat.polyhedron
    inside = np.clip(x, given.lower, given.upper)
    if (inside == x).all():
        return x
    floor = np.full(len(x), 1e-6 * largest(x))
    if given.breach(inside, floor)[0] <= max(10 * tolerance, given.breach(x, floor)[0]):
        return inside
    return np.where(np.abs(inside - x) <= 1e-13 * largest(x), inside, x)


def duals(found: Structure, solution: Solution, x: Floats) -> tuple[Floats, Floats]:
    """The rows' duals and the reduced costs, with Pyomo's signs."""
    assert solution.duals is not None and solution.prices is not None
    y, flat = np.zeros(len(found.linking)), found.flat
    for part, own in zip(found.parts, solution.duals, strict=False):
        if isinstance(part.block, NetworkBlock):  # The last node stands for no row.
            own = own[:-1] - (own[-1] if part.rooted else 0.0)
        y[part.rows] = own * part.row_scale
    prices = solution.prices[len(solution.prices) - len(found.problem.coupling) :]
    y[found.linking] = -prices[: len(found.row_size)] / found.row_size
    distance = hidden_duals(found, solution, y) if found.routing else 0.0
    y = y[: len(flat.constraints)]
    slopes = Differentiator(flat.column, x)
    slopes.add(flat.sense, flat.written)
    rewritten = sum(rewriting.multipliers(slopes) for rewriting in flat.rewritings)
    gradients = [np.array(slopes.gradient, dtype=float)]
    for reduction in found.reductions[:-1]:
        gradients.append(reduction.gradient(gradients[-1]))
    with np.errstate(invalid="ignore"):
        for reduction, gradient in zip(found.reductions[::-1], gradients[::-1], strict=False):
            y = reduction.duals(y, gradient)
        reduced = gradients[0] - flat.polyhedron.matrix.T @ y + distance
    if routing := found.routing:
        reduced[routing.on_links] = 0.0
        reduced[routing.limited] = -prices[len(found.row_size) :][: len(routing.limited)]
    return flat.sense * (y + rewritten) + 0.0, flat.sense * reduced + 0.0


def explain(flat: FlatModel, failure: Infeasible, row_name: Any = None) -> str:
    """Name the rows and the bounds that cannot hold."""
    names = [row_name(r) if row_name else flat.constraints[r].name for r in failure.rows[:8]]
    if len(failure.rows) > 8:
        names.append(f"{len(failure.rows) - 8} more rows")
    if failure.variable is not None:
        names.append(f"the bounds of {flat.variables[failure.variable].name}")
    return failure.text or f"no point satisfies {', '.join(names)}"
