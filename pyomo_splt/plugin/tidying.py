"""Clearing a solver's point of the rounding that its steps leave."""

from collections.abc import Callable

import numpy as np

from pyomo_splt.core.arrays import Floats, largest
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.reading.polyhedron import Polyhedron, entry_rows

_DUST = 1e-13  # The most that steps leave in a variable, as a share of the sums that it is in.


def tidied(
    flat: FlatModel, flow_sizes: Callable[[Floats], Floats], x: Floats, tolerance: float
) -> tuple[Floats, Floats]:
    """Return x within its bounds and cleared of dust, and the size of the sums that each variable is in.

    Steps within a block leave rounding in variables that should be zero. In a network that is
    relative to its `flow_sizes`, and elsewhere to the rows that the variable is in.
    """
    p = flat.polyhedron
    x = _within_bounds(p, x, tolerance)
    by_flows = flow_sizes(x)
    scale = np.where(np.isnan(by_flows), sizes_by_rows(p, x), by_flows)
    x = _without_dust(p, x, scale)
    # Pyomo cannot evaluate x·log(x) at zero.
    logarithms = flat.logarithms
    x[logarithms] = np.where(x[logarithms] == 0, 1e-300, x[logarithms])
    return x, scale


def sizes_by_rows(p: Polyhedron, x: Floats) -> Floats:
    """Return for each variable the size of its largest row, but no more than the largest variable."""
    entries = abs(p.matrix)
    row_size = entries @ np.abs(x)
    by_rows = np.zeros(len(x))
    np.maximum.at(by_rows, entries.indices, row_size[entry_rows(entries)] / entries.data)
    return np.minimum(by_rows, largest(x))


def _without_dust(p: Polyhedron, x: Floats, scale: Floats) -> Floats:
    """Set values of next to nothing to zero, if the rows then hold a thousand times better."""
    swept = np.where(np.abs(x) <= _DUST * scale, 0.0, x)
    if (swept == x).all():
        return x
    no_floor = np.zeros(len(x))
    if p.breach(swept, no_floor)[0] < 1e-3 * p.breach(x, no_floor)[0]:
        return swept
    return x


def _within_bounds(p: Polyhedron, x: Floats, tolerance: float) -> Floats:
    """Clip x to its bounds, as far as the rows can take up the change.

    A substituted variable may end just outside a bound, where t**2.5 is complex. `tolerance` is that
    of the coupling rows.
    """
    inside = np.clip(x, p.lower, p.upper)
    if (inside == x).all():
        return x
    floor = np.full(len(x), 1e-6 * largest(x))
    if p.breach(inside, floor)[0] <= max(10 * tolerance, p.breach(x, floor)[0]):
        return inside
    return np.where(np.abs(inside - x) <= 1e-13 * largest(x), inside, x)
