"""Weighing a solve's verdict: what rounding may explain, and which rows a conflict blames."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_splt.blocks.highs import proofs
from pyomo_splt.core.arrays import EPSILON, Floats, largest
from pyomo_splt.core.problem import NetworkBlock
from pyomo_splt.core.scaling import equilibrate
from pyomo_splt.core.solution import Solution
from pyomo_splt.plugin.chain import Chain, Unchanged
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.reading.polyhedron import Infeasible, Polyhedron, components, entry_rows
from pyomo_splt.plugin.structure import Structure

_RESIDUE = 1e-11  # The most that arithmetic on numbers of ordinary size leaves in place of zero.
_DUST = 1e-13  # And what steps leave in a variable, as a share of its floor.


@dataclass
class MovedSides(Unchanged):
    """The reduction that shifts the rows' sides by next to nothing."""

    shift: Floats


def _moved(chain: Chain, low: Floats, high: Floats, shift: Floats) -> Chain:
    p = replace(chain.p, row_lower=low, row_upper=high)
    return chain.rewritten(MovedSides(shift), replace(chain.flat, polyhedron=p))


def with_rounding(chain: Chain) -> Chain:
    """Each row widened by the rounding of the constants and fixed values that move to its sides."""
    p = chain.p
    fixed = np.abs(np.where(p.lower == p.upper, p.lower, 0.0))
    rounding = 4 * EPSILON * (chain.flat.constants + abs(p.matrix) @ fixed)
    return _moved(chain, p.row_lower - rounding, p.row_upper + rounding, rounding)


def is_infeasible(flat: FlatModel, suspects: list[int]) -> bool:
    """Whether a sum of the suspected rows, or else of any, proves it beyond their rounding."""
    p = with_rounding(Chain.of(flat)).p
    few = p.system.part([row for row in suspects if row < len(flat.constraints)])
    systems = (few, p.system) if few.matrix.nnz else (p.system,)
    return any(proofs.contradiction(s, flat.clock.reading) is not None for s in systems)


def without_residues(chain: Chain, in_conflict: bool) -> tuple[Chain, Floats]:
    """The model with sides such as 0.3 − 0.1 − 0.2 read as zero, and how far each row's has moved.

    Such a side could also be a small unit. So unless the rows are in conflict, it must be as small
    beside the other sides, once the units have been scaled away.
    """
    p = chain.p
    sides = np.abs([p.row_lower, p.row_upper])
    tiny = (sides > 0) & (sides <= _RESIDUE * max(largest(p.matrix.data), 1.0))
    if tiny.any():
        top = np.zeros(sides.shape[1])
        np.maximum.at(top, entry_rows(p.matrix), np.abs(p.matrix.data))
        tiny &= sides <= _RESIDUE * np.where(top > 0, top, 1.0)
    if tiny.any() and not in_conflict:
        tiny &= sides <= 10 * _RESIDUE * _usual_sides(p, np.where(tiny, 0.0, sides))
    low, high = np.where(tiny, 0.0, [p.row_lower, p.row_upper])
    shift = np.where(tiny, sides, 0.0).max(axis=0)
    return _moved(chain, low, high, shift), shift


def _usual_sides(p: Polyhedron, sides: Floats) -> Floats:
    """The size that each row's side would have, going by the sides and bounds that it is tied to."""
    data = np.hstack([sides, np.abs([p.lower, p.upper])])
    data = np.where(data > 0, data, np.inf).min(axis=0)
    data[np.isinf(data)] = 0.0
    matrix = sp.csr_array(sp.vstack([p.matrix, sp.eye_array(len(p.lower))]))
    row, unit = equilibrate(sp.hstack([matrix, sp.csr_array(data[:, None])]))
    label = components(matrix)[0]
    usual = np.where(np.bincount(label, data)[label] > 0, 1 / (row * unit[-1]), 0.0)
    return usual[: sides.shape[1]]


def tidied(found: Structure, x: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """x within its bounds and less its dust; and for each variable, the size of the sums that it is in.

    Steps within a block leave rounding in variables that should be zero. In a network that is
    relative to its flows, and elsewhere to the rows that the variable is in.
    """
    flat = found.flat
    p = found.flat.polyhedron
    none = np.zeros(len(x))
    x = _within_bounds(p, x, tolerance)
    a = abs(p.matrix)
    floor = none.copy()
    np.maximum.at(floor, a.indices, (a @ np.abs(x))[entry_rows(a)] / a.data)
    flows = found.flow_sizes(x)
    floor = np.where(np.isnan(flows), np.minimum(floor, largest(x)), flows)
    swept = np.where(np.abs(x) <= _DUST * floor, 0.0, x)
    if (swept != x).any() and p.breach(swept, none)[0] < 1e-3 * p.breach(x, none)[0]:
        x = swept
    # So that Pyomo can take x·log(x).
    x[flat.logarithms] = np.where(x[flat.logarithms] == 0, 1e-300, x[flat.logarithms])
    return x, floor


def _within_bounds(p: Polyhedron, x: Floats, tolerance: float) -> Floats:
    """A substituted variable may end just outside a bound, where t**2.5 is complex.

    Its defining row takes that error instead, if it can. `tolerance` is that of the coupling rows.
    """
    inside = np.clip(x, p.lower, p.upper)
    if (inside == x).all():
        return x
    floor = np.full(len(x), 1e-6 * largest(x))
    if p.breach(inside, floor)[0] <= max(10 * tolerance, p.breach(x, floor)[0]):
        return inside
    return np.where(np.abs(inside - x) <= 1e-13 * largest(x), inside, x)


def conflict(found: Structure, solution: Solution) -> tuple[str, list[int]]:
    """An infeasible solution's message, naming the rows to blame; and those that HiGHS only suspects."""
    if solution.conflict is None or solution.conflict[0] >= len(found.parts):
        return solution.message, []
    part = found.parts[solution.conflict[0]]
    local = solution.conflict[1]
    rows = part.model_rows(local).tolist()
    blame = f": {explain(found.flat, Infeasible(rows), found.row_name)}" if rows else ""
    return solution.message + blame, [] if isinstance(part.block, NetworkBlock) else rows


def explain(
    flat: FlatModel, failure: Infeasible, row_name: Callable[[int], str] | None = None
) -> str:
    """Name the rows and the bounds that cannot hold."""
    names = [row_name(r) if row_name else flat.constraints[r].name for r in failure.rows[:8]]
    if len(failure.rows) > 8:
        names.append(f"{len(failure.rows) - 8} more rows")
    if failure.variable is not None:
        names.append(f"the bounds of {flat.variables[failure.variable].name}")
    return failure.text or f"no point satisfies {', '.join(names)}"
