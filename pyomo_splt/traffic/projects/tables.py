"""A table of projects: changes to a network, each row with its project, and each project with its cost."""

import copy
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data.delays import Delays
from pyomo_splt.traffic.data.extension import add_links
from pyomo_splt.traffic.data.ids import Id
from pyomo_splt.traffic.data.network import Network, describe, fill_defaults
from pyomo_splt.traffic.formats import change_rows
from pyomo_splt.traffic.formats.changes import apply_table, link_figures
from pyomo_splt.traffic.formats.columns import idle_changes_note
from pyomo_splt.traffic.formats.links import SUMS
from pyomo_splt.traffic.formats.table import Table, simplify
from pyomo_splt.traffic.projects.alternatives import MOST_CHOICES_A_LINK, Variants, states

_NAMES = {"project": ("project", "projectid"), "cost": ("cost", "projectcost")}
_MAY_VARY = ("free_flow_time", "capacity", "alpha", "beta", "delay", "length", "toll", "preload")


class Projects(NamedTuple):
    names: list[Id]
    cost: Floats
    network: Network  # With every link that any project adds or opens.
    variants: list[Variants]
    notes: list[str]


def read(network: Network, source: Any) -> Projects:
    table = change_rows.load(network, source, _NAMES)
    for key in _NAMES:
        if not table.has(key):
            raise InputError(f"{table.path}, line {table.header_line}: no column is named {key}")
    rows: dict[Id, list[int]] = {}
    for row, name in enumerate(table.ids("project")):
        rows.setdefault(name, []).append(row)
    if not rows:
        raise InputError(f"{table.path}: there are no projects")
    given = table.numbers("cost")
    notes = [
        f"{table.where(rows[name][0])} looks like a row of totals, but was read as a project"
        for name in rows
        if simplify(str(name)) in SUMS
    ]
    cost = np.array(
        [_cost(table, name, its_rows, given[its_rows], notes) for name, its_rows in rows.items()]
    )
    union, before, count = copy.deepcopy(network), link_figures(network), len(network.tail)
    # By link and project, the figures that change.
    edits: dict[int, dict[int, dict[str, Any]]] = {}
    idle = set(table.header)
    for k, (name, its_rows) in enumerate(rows.items()):
        changed = copy.deepcopy(network)
        apply_table(changed, table.only(its_rows), ("project", "cost"))
        idle &= set(changed.provenance.idle_changes[-1][1])
        notes += [
            n
            for n in changed.provenance.notes[len(network.provenance.notes) :]
            if " adds " not in n and "change nothing" not in n
        ]
        for column, values in link_figures(changed).items():
            old = before.get(column, np.full(count, np.nan))
            for link in np.flatnonzero(
                (values[:count] != old) & (values[:count] == values[:count])
            ).tolist():
                if column not in _MAY_VARY:
                    raise InputError(
                        f"{table.where(its_rows[0])}: a project cannot change {column} on a link that exists"
                    )
                edits.setdefault(link, {}).setdefault(k, {})[column] = values[link]
        for link in _add_new(union, changed, count).tolist():
            edits[link] = {k: {}}
        if not any(k in by_project for by_project in edits.values()):
            notes.append(f"{table.path}: project {name} changes nothing")
    notes += idle_changes_note(table.path, sorted(idle))
    variants = [
        _variants(union, link, by_project, link >= count, list(rows), notes)
        for link, by_project in sorted(edits.items())
    ]
    return Projects(list(rows), cost, union, variants, list(dict.fromkeys(notes)))


def _cost(table: Table, name: Id, rows: list[int], given: Floats, notes: list[str]) -> float:
    known = given[~np.isnan(given)]
    if not len(known) or not (np.isfinite(known) & (known >= 0)).all():
        raise InputError(
            f"{table.where(rows[0])}: project {name} needs a cost, which is a finite number ≥ 0"
        )
    if (known != known[0]).any():
        notes.append(
            f"{table.path}: the rows of project {name} have different costs, which add up to {known.sum():,g}"
        )
        return float(known.sum())
    if len(known) > 1 and known[0]:
        notes.append(f"{table.path}: a cost that is repeated on a project's rows counts once")
    return float(known[0])


def _add_new(union: Network, changed: Network, count: int) -> Ints:
    """Copy the links that a project adds. Returns their places."""
    if len(changed.tail) == count:
        return np.zeros(0, int)
    new, extra = add_links(union, changed.links[count:], changed.link_ids[count:]), changed.data
    for column in (*_MAY_VARY, "max_flow"):
        getattr(union, column)[new] = getattr(changed, column)[count:]
    for name, values in extra.attributes.items():
        union.data.attributes[name][new] = values[count:]
    for use, (name, values) in extra.tolls.items():
        union.data.tolls.setdefault(use, (name, np.full(len(union.tail), np.nan)))[1][new] = values[
            count:
        ]
    if changed.uses:
        union.uses = (union.uses or [""] * new[0])[: new[0]] + changed.uses[count:]
    fill_defaults(union)
    return new


def _variants(
    union: Network, link: int, edits: dict[int, dict[str, Any]], is_new: bool, names: list[Id], notes: list[str]
) -> Variants:  # fmt: skip
    """Where two projects change one figure, the later counts. The union gets the figures of an open state."""
    choices, columns = list(edits), [name for figures in edits.values() for name in figures]
    if len(choices) > MOST_CHOICES_A_LINK:
        raise InputError(
            f"{describe(union, link)} is changed by more than {MOST_CHOICES_A_LINK} projects"
        )
    if len(set(columns)) < len(columns):
        both = " and ".join(str(names[k]) for k in choices)
        notes.append(
            f"projects {both} change one figure of a link; with several built, the last in the table counts"
        )
    listed = {name: getattr(union, name)[link] for name in columns}
    by_state, is_open = [], []
    for design in states(choices, len(names)):
        by_state.append(
            listed | {name: x for k in choices if design[k] for name, x in edits[k].items()}
        )
        for name, value in by_state[-1].items():
            getattr(union, name)[link] = value
        is_open.append(bool(design.any()) if is_new else not Delays.of(union).closed[link])
    for name, value in by_state[is_open.index(True) if any(is_open) else 0].items():
        getattr(union, name)[link] = value
    figures = {name: np.array([figures[name] for figures in by_state]) for name in listed}
    return Variants(link, np.array(choices), np.array(is_open), figures)
