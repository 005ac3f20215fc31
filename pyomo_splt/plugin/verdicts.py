"""Checks of a solve's verdict against the model as it was read, before any reduction."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_splt.blocks.highs import proofs
from pyomo_splt.core.arrays import EPSILON, Floats, largest
from pyomo_splt.core.problem import NetworkBlock
from pyomo_splt.core.scaling import equilibrate
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.reading.polyhedron import Polyhedron, components, entry_rows
from pyomo_splt.plugin.structure import Structure

_RESIDUE = 1e-11  # The most that arithmetic on numbers of ordinary size leaves in place of zero.
_DUST = 1e-13  # And what steps leave in a variable, as a share of its floor.
_DRIFT = 1e-6  # A variable's own size counts as at least this share of the sums that it is part of.


def with_rounding(flat: FlatModel) -> FlatModel:
    """Each row widened by the rounding of the constants and fixed values that move to its sides."""
    p = flat.polyhedron
    fixed = np.abs(np.where(p.lower == p.upper, p.lower, 0.0))
    rounding = 4 * EPSILON * (flat.constants + abs(p.matrix) @ fixed)
    p = replace(p, row_lower=p.row_lower - rounding, row_upper=p.row_upper + rounding)
    return replace(flat, polyhedron=p)


def is_infeasible(flat: FlatModel, suspects: list[int]) -> bool:
    """Whether a sum of the suspected rows, or else of any, proves it beyond their rounding."""
    p = with_rounding(flat).polyhedron
    few = p.system.part([row for row in suspects if row < len(flat.constraints)])
    systems = (few, p.system) if few.matrix.nnz else (p.system,)
    return any(proofs.contradiction(s, flat.clock.reading) is not None for s in systems)


def without_residues(flat: FlatModel, in_conflict: bool) -> tuple[FlatModel, Floats]:
    """The model with sides such as 0.3 − 0.1 − 0.2 read as zero, and how far each row's has moved.

    Such a side could also be a small unit. So unless the rows are in conflict, it must be as small
    beside the other sides, once the units have been scaled away.
    """
    p = flat.polyhedron
    sides = np.abs([p.row_lower, p.row_upper])
    tiny = (sides > 0) & (sides <= _RESIDUE * max(largest(p.matrix.data), 1.0))
    if tiny.any():
        top = np.zeros(sides.shape[1])
        np.maximum.at(top, entry_rows(p.matrix), np.abs(p.matrix.data))
        tiny &= sides <= _RESIDUE * np.where(top > 0, top, 1.0)
    if tiny.any() and not in_conflict:
        tiny &= sides <= 10 * _RESIDUE * _usual_sides(p, sides * ~tiny)
    low, high = np.where(tiny, 0.0, [p.row_lower, p.row_upper])
    cleaned = replace(flat, polyhedron=replace(p, row_lower=low, row_upper=high))
    return cleaned, np.where(tiny, sides, 0.0).max(axis=0)


def _usual_sides(p: Polyhedron, sides: Floats) -> Floats:
    """The size that each row's side would have, going by the sides and bounds that it is tied to."""
    data = np.hstack([sides, np.abs([p.lower, p.upper])])
    data = np.where(data > 0, data, np.inf).min(axis=0)
    data[np.isinf(data)] = 0.0
    matrix = sp.csr_array(sp.vstack([p.matrix, sp.eye_array(len(p.lower))]))
    row, unit = equilibrate(sp.hstack([matrix, sp.csr_array(data[:, None])]))
    label = components(matrix)[0]
    return ((np.bincount(label, data)[label] > 0) / (row * unit[-1]))[: sides.shape[1]]


def tidied(found: Structure, x: Floats) -> tuple[Floats, float, str]:
    """x less its dust, its worst violation of a row or a bound at that one's own scale, and the name.

    Steps within a block leave rounding in variables that should be zero. In a network that is
    relative to its flows, and elsewhere to the rows that the variable is in.
    """
    flat, floor = found.flat, np.zeros(len(x))
    a = abs(flat.polyhedron.matrix)
    np.maximum.at(floor, a.indices, (a @ np.abs(x))[entry_rows(a)] / a.data)
    floor = np.minimum(floor, largest(x))
    for part in found.parts:
        if isinstance(part.block, NetworkBlock) and len(part.columns):
            own = part.columns < len(x)
            unit = np.abs(part.scale * np.ones(len(own)))[own]
            flows = 0.0 if part.block.plain else np.abs(x[part.columns[own]]) * unit
            floor[part.columns[own]] = 10 * (part.block.demand.sum() + np.max(flows)) / unit
    for roads in found.routing.roads if found.routing else ():
        floor[roads.hidden.on_links] = sum(o.trips.sum() for o in roads.scenario.origins)
    p, none = flat.polyhedron, np.zeros(len(x))
    swept = np.where(np.abs(x) <= _DUST * floor, 0.0, x)
    if (swept != x).any() and p.breach(swept, none)[0] < 1e-3 * p.breach(x, none)[0]:
        x = swept
    worst, where = p.breach(x, _DRIFT * floor)
    if not worst:
        return x, 0.0, ""
    return x, worst, flat.constraints[where].name if where >= 0 else flat.variables[-1 - where].name
