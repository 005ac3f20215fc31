"""Applying a table of changes to a network: the one way in which a network that was read is edited.

`change_rows` reads the rows, `change_targets` finds or adds their links, and `change_cells` writes
their cells. The times and capacities are then derived from the cells, as they are after reading.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyomo_splt.core.arrays import Ints
from pyomo_splt.traffic.data import shapes
from pyomo_splt.traffic.data.figures import adopt_edits, derive
from pyomo_splt.traffic.data.ids import listed
from pyomo_splt.traffic.data.network import COLUMNS, Network, validate
from pyomo_splt.traffic.data.network_data import Dialect
from pyomo_splt.traffic.formats import blanks, change_rows, columns, links
from pyomo_splt.traffic.formats.change_cells import CellWriter
from pyomo_splt.traffic.formats.change_targets import Targets, drop_directions, find_targets
from pyomo_splt.traffic.formats.table import Table

_DIRECTIONS = ("directed", "dir_flag", "direction", "one_way")


def apply_changes(network: Network, source: Any) -> None:
    """Apply a table of changes from a file or a frame, or a list of such tables in turn."""
    for table in source if isinstance(source, list | tuple) else [source]:
        apply_table(network, change_rows.load(network, table))


def apply_table(network: Network, table: Table, aside: Sequence[str] = ()) -> None:
    """Replace the network's cells by those of the table that are not blank.

    The columns `aside` are the caller's, and no part of the network.
    """
    adopt_edits(network)
    before = link_figures(network)
    old_ends = network.links
    old_turns = len(network.data.movements)
    changes = change_rows.read_changes(network, table, aside)
    targets = find_targets(network, changes, change_rows.has_twins(table))
    writer = CellWriter(network, table)
    for change, its_targets in zip(changes, targets.of_row, strict=True):
        for target in its_targets:
            writer.write(change, target)
    drop_directions(network, targets.kept)
    source = targets.source[targets.kept]
    rows = _rows_by_link(targets)
    _derive_anew(network, source, before["capacity"])
    _place_nodes(network, table, writer.effective)

    places = {link: changes[its_rows[-1]].where for link, its_rows in rows.items()}
    blanks.refuse_open(network, lambda link: places.get(link, ""))
    validate(network, {link: f"{place}: the link" for link, place in places.items()})

    notes = _on_directions(network, source, old_ends, old_turns)
    if notes:
        writer.effective.update(_DIRECTIONS)
    notes += [f": {note}" for note in writer.notes()]
    twice = Counter(network.link_ids[link] for link, its_rows in rows.items() if len(its_rows) > 1)
    if twice:
        notes.append(f": several rows change link {listed(list(twice))}, and the last counts")
    network.provenance.notes += [f"{table.path}{note}" for note in notes]
    _note_first_speeds(network, table)
    network.provenance.changed += _described(network, before, source, sorted(rows), str(table.path))
    _note_idle_columns(network, table, aside, writer.effective)


def link_figures(network: Network) -> dict[str, NDArray]:
    """Return a copy of each column of the links that can change a result."""
    figures = {name: getattr(network, name) for name in (*COLUMNS, "delay")}
    figures |= dict(network.data.tolls.values())
    figures |= network.data.attributes
    figures["allowed_uses"] = network.uses or [""] * len(network.tail)
    return {name: np.array(values) for name, values in figures.items()}


def _rows_by_link(targets: Targets) -> dict[int, list[int]]:
    """Return the rows that changed each link that stays, by the link's final position."""
    final_position = (np.cumsum(targets.kept) - 1).tolist()
    rows: dict[int, list[int]] = {}
    for row, its_targets in enumerate(targets.of_row):
        for target in its_targets:
            if targets.kept[target.link]:
                rows.setdefault(final_position[target.link], []).append(row)
    return rows


def _derive_anew(network: Network, source: Ints, old_capacity: NDArray) -> None:
    """Derive the figures, and close the links whose whole capacity the table has taken."""
    derive(network)
    had_capacity = (source >= 0) & (old_capacity[source] > 0)
    data = network.data
    emptied = (network.capacity == 0) & (had_capacity | data.emptied)
    if (emptied != data.emptied).any():
        data.emptied = emptied
        derive(network)


def _place_nodes(network: Network, table: Table, effective: set[str]) -> None:
    """Give the nodes the places and the zones that the rows say, as a link table's rows do."""
    if "geometry" in effective:
        known = dict(network.coordinates)
        shapes.place_ends(network)
        if network.data.conventions.dialect != Dialect.TABLE:  # There the nodes have their own.
            network.coordinates |= known
    if table.has("from") and any(map(table.has, links.ZONE_COLUMNS)):
        rows = [row for row, node in enumerate(table.ids("from", True)) if node != ""]
        with_nodes = table.only(rows)
        links.read_zones(with_nodes, network, (with_nodes.ids("from"), with_nodes.ids("to")))
        effective.update(links.ZONE_COLUMNS)


def _on_directions(
    network: Network, source: Ints, old_ends: list[tuple[Any, Any]], old_turns: int
) -> list[str]:
    """Return the ends of notes on the links that the table has added and removed."""
    ends = network.links
    added = np.flatnonzero(source < 0).tolist()
    removed = np.setdiff1d(np.arange(len(old_ends)), source).tolist()
    notes = []
    for verb, pairs in (
        ("adds", [ends[i] for i in added]),
        ("removes", [old_ends[i] for i in removed]),
    ):
        if pairs:
            names = [f"{tail}>{head}" for tail, head in pairs]
            notes.append(f" {verb} {len(names):,} links: {listed(names)}")
    lost_turns = old_turns - len(network.data.movements)
    if lost_turns:
        notes.append(f" removes {lost_turns:,} listed turns with those links, for good")
    if network.data.conventions.two_way:
        repeats = Counter(ends)
        twice = sorted({"{}>{}".format(*ends[i]) for i in added if repeats[ends[i]] > 1})
        if twice:
            notes.append(
                f": a new row is two-way, as the network's are, so {listed(twice)} is there twice"
            )
    return notes


def _note_first_speeds(network: Network, table: Table) -> None:
    """Say in which units a speed was taken, if no time of the network had followed from one."""
    cells = network.data.cells
    untimed = np.isnan(cells["free_flow_time"]) & ~np.isnan(cells["free_speed"])
    if untimed.any() and not network.data.units:
        minutes = network.free_flow_time[untimed]
        links.note_speeds(network, table, minutes, cells["free_speed"][untimed])


def _note_idle_columns(
    network: Network, table: Table, aside: Sequence[str], effective: set[str]
) -> None:
    provenance = network.provenance
    path = str(table.path)
    meanings = table.meanings()
    provenance.columns[path] = meanings
    keys = {table.place(name) for name in ("link_id", "from", "to", *aside)}
    idle = [
        heading
        for at, heading in enumerate(table.header)
        if at not in keys and effective.isdisjoint({heading, meanings[heading]})
    ]
    provenance.idle_changes.append((path, idle))
    provenance.notes += columns.idle_changes_note(path, idle)


def _described(
    network: Network, before: dict[str, NDArray], source: Ints, changed: list[int], path: str
) -> list[str]:
    """Return a line for each changed link, with its figures before and after."""
    after = link_figures(network)
    for column in network.data.attributes.keys() - before.keys():
        del after[column]  # A column that the network did not have is no figure of its links.
    ends = network.links
    lines = []
    for link in changed:
        tail, head = ends[link]
        name = f"{path}: link {network.link_ids[link]} ({tail}>{head})"
        if source[link] < 0:
            time = network.free_flow_time[link]
            lines.append(
                f"{name} is new, with time {time:g} and capacity {network.capacity[link]:g}"
            )
            continue
        differences = []
        for column, values in after.items():
            old = _shown(before[column][source[link]]) if column in before else "blank"
            new = _shown(values[link])
            if old != new:
                differences.append(f"{column} {old} becomes {new}")
        lines.append(f"{name}: {', '.join(differences) or 'no change'}")
    return lines


def _shown(cell: str | float) -> str:
    if isinstance(cell, str):
        return cell or "blank"
    return "blank" if np.isnan(cell) else f"{cell:.10g}"
