"""Carrying points, duals and conflicts between a model and the blocks that were found in it."""

from typing import Any

import numpy as np

from pyomo_splt.core.arrays import Floats, Sparse, largest
from pyomo_splt.core.problem import NetworkBlock
from pyomo_splt.core.solution import Solution
from pyomo_splt.plugin.objective.joint import gradient_as_written
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.reading.polyhedron import Infeasible
from pyomo_splt.plugin.structure import Structure


def conflict(found: Structure, solution: Solution) -> str:
    """The message of an infeasible solution, with the rows that HiGHS or the kernel blames."""
    if solution.conflict is None:
        return solution.message
    part, local = found.parts[solution.conflict[0]], solution.conflict[1]
    rows = part.rows[local[local < len(part.rows)]].tolist()
    return (
        f"{solution.message}: {explain(found.flat, Infeasible(rows), found.row_name)}"
        if rows
        else solution.message
    )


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
    return Sparse.join([Sparse.from_dense(x[part.columns] * part.scale) for part in found.parts])


def point(found: Structure, solution: Solution, tolerance: float) -> Floats:
    """The values of the model's variables. `tolerance` is that of the coupling rows."""
    assert solution.point is not None
    point, n = Sparse.join(solution.point), len(found.p.lower)
    x = np.zeros(n + len(found.p.row_lower))
    x[:n] = np.where(found.p.lower == found.p.upper, found.p.lower, 0.0)
    for q, part in enumerate(found.parts):
        x[part.columns] = point.dense(q, len(part.columns)) / part.scale
    x = x[:n]
    x[found.terms.logarithms] = np.maximum(x[found.terms.logarithms], 1e-300)
    for reduction in reversed(found.reductions):
        x = reduction.point(x)
    # A substituted variable may end just outside a bound, where t**2.5 is complex. Its defining
    # row takes that error instead, if it can.
    given = found.flat.polyhedron
    inside = np.clip(x, given.lower, given.upper)
    x = np.where(np.abs(inside - x) <= 1e-13 * largest(x), inside, x)
    return inside if (inside != x).any() and given.breach(inside)[0] <= 10 * tolerance else x


def duals(found: Structure, solution: Solution, x: Floats) -> tuple[Floats, Floats]:
    """The rows' duals and the reduced costs, with Pyomo's signs."""
    assert solution.duals is not None and solution.prices is not None
    y, flat = np.zeros(len(found.linking)), found.flat
    for part, own in zip(found.parts, solution.duals, strict=True):
        if isinstance(part.block, NetworkBlock):  # The last node stands for no row.
            graph = part.block.graph
            rooted = graph.nodes - 1 in graph.tail or graph.nodes - 1 in graph.head
            own = own[:-1] - (own[-1] if rooted else 0.0)
        y[part.rows] = own * part.row_scale
    y[found.linking] = -solution.prices[found.terms.table.size :] / found.row_size
    y = y[: len(flat.constraints)]
    gradients = [flat.sense * gradient_as_written(flat.tree, flat.column, x)]
    for reduction in found.reductions[:-1]:
        gradients.append(reduction.gradient(gradients[-1]))
    with np.errstate(invalid="ignore"):
        for reduction, gradient in zip(found.reductions[::-1], gradients[::-1], strict=True):
            y = reduction.duals(y, gradient)
        reduced = gradients[0] - flat.polyhedron.matrix.T @ y
    return flat.sense * y + 0.0, flat.sense * reduced + 0.0


def explain(flat: FlatModel, failure: Infeasible, row_name: Any = None) -> str:
    """Name the rows and the bounds that cannot hold."""
    names = [row_name(r) if row_name else flat.constraints[r].name for r in failure.rows[:8]]
    if len(failure.rows) > 8:
        names.append(f"{len(failure.rows) - 8} more rows")
    if failure.variable is not None:
        names.append(f"the bounds of {flat.variables[failure.variable].name}")
    return failure.text or f"no point satisfies {', '.join(names)}"
