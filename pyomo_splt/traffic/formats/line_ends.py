"""Nodes for a layer that has only lines, from where their ends meet."""

from collections.abc import Sequence

import numpy as np

from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data import shapes
from pyomo_splt.traffic.data.ids import Id, listed
from pyomo_splt.traffic.formats.gis import metres_in_a_unit, need
from pyomo_splt.traffic.formats.table import Table


def nodes(
    table: Table, lines: Sequence[shapes.Line], crs: str, snap: float, notes: list[str]
) -> tuple[list[Id], list[Id]]:
    """Each line's first and last node, numbered from 1. Ends within `snap` metres of one another are one node."""
    import scipy.sparse as sp  # SciPy is slow to import, and seldom needed.
    from scipy.sparse.csgraph import connected_components

    shapely = need("shapely", "making nodes from the lines' ends")
    for row, line in enumerate(lines):
        if line is None:
            raise InputError(f"{table.where(row)}: there is no line to make the link's nodes from")
    drawn = shapes.Shapes.of(lines)
    scale = metres_in_a_unit(drawn.points, crs)
    places = drawn.points * (1.0 if scale is None else scale)
    ends = shapely.points(places[np.column_stack([drawn.ptr[:-1], drawn.ptr[1:] - 1]).ravel()])
    near = shapely.STRtree(ends).query(ends, "dwithin", snap)
    graph = sp.coo_array((np.ones(near.shape[1]), tuple(near)), (len(ends),) * 2)
    count, node = connected_components(graph, directed=False)
    unit = "m" if scale is not None else "of the coordinates' unit"
    notes.append(
        f"{table.path}: {count:,} nodes join the line ends within {snap:g} {unit}; see --snap"
    )
    whole = shapely.linestrings(
        places, indices=np.repeat(np.arange(len(lines)), np.diff(drawn.ptr))
    )
    end, line = shapely.STRtree(whole).query(ends, "dwithin", snap)
    beside = np.unique(line[(node[end] != node[2 * line]) & (node[end] != node[2 * line + 1])])
    if len(beside):
        notes.append(
            f"{table.path}: other lines end on the middle of {table.row_word}s "
            f"{listed([table.lines[row] for row in beside])}, and are not joined to them; split those lines there"
        )
    return (node[::2] + 1).tolist(), (node[1::2] + 1).tolist()
