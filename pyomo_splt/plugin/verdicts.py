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
from pyomo_splt.plugin.conflicts.certificates import of_crossed_sides
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.reading.polyhedron import Infeasible, Polyhedron, components, entry_rows
from pyomo_splt.plugin.structure import Structure

_RESIDUE = 1e-11  # The most that arithmetic on numbers of ordinary size leaves in place of zero.
_NAMED = 8  # The most rows that a message names.


@dataclass
class MovedSides(Unchanged):
    """The reduction that shifts the rows' sides by next to nothing."""

    shift: Floats


def _moved(chain: Chain, low: Floats, high: Floats, shift: Floats) -> Chain:
    """Give the rows new sides, and record by how much each may have shifted."""
    p = replace(chain.p, row_lower=low, row_upper=high)
    return chain.rewritten(MovedSides(shift), replace(chain.flat, polyhedron=p))


def with_rounding(chain: Chain) -> Chain:
    """Widen each row by the rounding of the constants and fixed values that move to its sides."""
    p = chain.p
    fixed = np.abs(np.where(p.lower == p.upper, p.lower, 0.0))
    rounding = 4 * EPSILON * (chain.flat.constants + abs(p.matrix) @ fixed)
    return _moved(chain, p.row_lower - rounding, p.row_upper + rounding, rounding)


def is_infeasible(flat: FlatModel, suspects: list[int]) -> bool:
    """Return whether a sum of rows proves infeasibility beyond their rounding. The suspects are tried first."""
    p = with_rounding(Chain.of(flat)).p
    if of_crossed_sides(p) is not None:
        return True
    few = p.system.part([row for row in suspects if row < len(flat.constraints)])
    if few.matrix.nnz and proofs.contradiction(few, flat.clock.reading) is not None:
        return True
    return proofs.contradiction(p.system, flat.clock.reading) is not None


def without_residues(chain: Chain, in_conflict: bool) -> tuple[Chain, Floats]:
    """Return the model with sides such as 0.3 − 0.1 − 0.2 read as zero, and how far each row's has moved.

    Such a side could also be a small unit. So unless the rows are in conflict, it must be as small
    beside the other sides, once the units have been scaled away.
    """
    p = chain.p
    sides = np.abs([p.row_lower, p.row_upper])
    tiny = (sides > 0) & (sides <= _RESIDUE * max(largest(p.matrix.data), 1.0))
    if tiny.any():
        largest_entry = np.zeros(sides.shape[1])
        np.maximum.at(largest_entry, entry_rows(p.matrix), np.abs(p.matrix.data))
        tiny &= sides <= _RESIDUE * np.where(largest_entry > 0, largest_entry, 1.0)
    if tiny.any() and not in_conflict:
        tiny &= sides <= 10 * _RESIDUE * _usual_sides(p, np.where(tiny, 0.0, sides))
    low, high = np.where(tiny, 0.0, [p.row_lower, p.row_upper])
    shift = np.where(tiny, sides, 0.0).max(axis=0)
    return _moved(chain, low, high, shift), shift


def _usual_sides(p: Polyhedron, sides: Floats) -> Floats:
    """Return the size that each row's side would have, going by the sides and bounds that it is tied to."""
    # Each variable's bounds count as one more row. A row's size is its least side that is not zero.
    all_sides = np.hstack([sides, np.abs([p.lower, p.upper])])
    size = np.where(all_sides > 0, all_sides, np.inf).min(axis=0)
    size[np.isinf(size)] = 0.0
    matrix = sp.csr_array(sp.vstack([p.matrix, sp.eye_array(len(p.lower))]))
    # With the sizes as a last column, equilibration finds the scale at which each is about one.
    row_scale, column_scale = equilibrate(sp.hstack([matrix, sp.csr_array(size[:, None])]))
    component = components(matrix)[0]
    is_tied_to_a_side = np.bincount(component, size)[component] > 0
    usual = np.where(is_tied_to_a_side, 1 / (row_scale * column_scale[-1]), 0.0)
    return usual[: sides.shape[1]]


def conflict(found: Structure, solution: Solution) -> tuple[str, list[int]]:
    """Return a solution's message with the conflicting rows named, and the rows that HiGHS only suspects."""
    if solution.conflict is None:
        return solution.message, []
    block, block_rows = solution.conflict
    if block >= len(found.parts):  # An origin of a Flows has no rows in the model.
        return solution.message, []
    part = found.parts[block]
    rows = part.model_rows(block_rows).tolist()
    message = solution.message
    if rows:
        message += f": {explain(found.flat, Infeasible(rows), found.row_name)}"
    if isinstance(part.block, NetworkBlock):
        return message, []
    return message + _name_bounds(found, rows), rows


def _name_bounds(found: Structure, rows: list[int]) -> str:
    """Name the variables of these rows that have an upper bound, which may be the cause of a conflict."""
    p = found.p
    columns = np.unique(p.matrix[rows].indices)
    bounded = columns[np.isfinite(p.upper[columns])]
    if not len(bounded):
        return ""
    names = [found.flat.variables[column].name for column in bounded[:_NAMED]]
    if len(bounded) > _NAMED:
        names.append(f"{len(bounded) - _NAMED} more variables")
    return f" within the bounds of {', '.join(names)}"


def explain(
    flat: FlatModel, failure: Infeasible, row_name: Callable[[int], str] | None = None
) -> str:
    """Name the rows and the bounds that cannot hold."""
    if failure.text:
        return failure.text
    shown = failure.rows[:_NAMED]
    names = (
        [flat.constraints[row].name for row in shown]
        if row_name is None
        else [row_name(row) for row in shown]
    )
    if len(failure.rows) > _NAMED:
        names.append(f"{len(failure.rows) - _NAMED} more rows")
    if failure.variable is not None:
        names.append(f"the bounds of {flat.variables[failure.variable].name}")
    return f"no point satisfies {', '.join(names)}"
