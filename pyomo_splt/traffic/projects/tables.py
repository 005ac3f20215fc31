"""A table of projects: changes to a network, each row with its project, and each project with its cost."""

import copy
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Flags, Floats
from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data.ids import Id
from pyomo_splt.traffic.data.network import Network
from pyomo_splt.traffic.data.sources import TableSource
from pyomo_splt.traffic.formats import change_rows
from pyomo_splt.traffic.formats.changes import apply_table, link_figures
from pyomo_splt.traffic.formats.columns import idle_changes_note
from pyomo_splt.traffic.formats.links import SUMS
from pyomo_splt.traffic.formats.table import Table, simplify
from pyomo_splt.traffic.projects.alternatives import MOST_CHOICES_A_LINK, states

_NAMES = {"project": ("project", "projectid"), "cost": ("cost", "projectcost")}

# The two nodes of a road, whichever way it runs.
Road = frozenset[Id]


class Built(NamedTuple):
    design: Flags
    network: Network


@dataclass(eq=False)
class Projects:
    """A network and its projects. A design has a flag for each project, in the order of their first rows."""

    network: Network  # Before any project's rows, and before the `last_step`.
    names: list[Id]
    cost: Floats
    tables: list[Table]  # Each project's rows.
    notes: list[str]
    # For each road, or link id, the projects whose rows name it.
    sharing: dict[Road | Id, list[int]] = field(default_factory=dict)
    # For each project, how many more links the network has once it is built.
    added: list[int] = field(default_factory=list)
    # Edits each design's network after the projects' rows, as a period's capacity factor does.
    last_step: Callable[[Network], None] | None = None

    def applied(self, design: Flags) -> Network:
        """A copy of the network, with the tables of the design's projects applied in turn."""
        network = copy.deepcopy(self.network)
        for project in np.flatnonzero(design).tolist():
            apply_table(network, copy.copy(self.tables[project]), tuple(_NAMES))
        if self.last_step:
            self.last_step(network)
        return network

    @cached_property
    def unbuilt(self) -> Network:
        """The network of the design that has no project. It is only to be read."""
        return self.applied(self.design()) if self.last_step else self.network

    def design(self, *built: int) -> Flags:
        """The design that has just these projects."""
        return np.isin(np.arange(len(self.names)), built)

    def named(self, design: Flags) -> list[Id]:
        return [self.names[project] for project in np.flatnonzero(design)]

    @cached_property
    def fullest(self) -> Built:
        """Every project, less those whose tables cannot follow the earlier ones."""
        design = np.ones(len(self.names), bool)
        with suppress(InputError):
            return Built(design, self.applied(design))
        design[:] = False
        for project in range(len(design)):
            design[project] = True
            design[project] = self.refusal(design) is None
        return Built(design, self.applied(design))

    def refusal(self, design: Flags) -> InputError | None:
        """Why the design's tables cannot be applied, if they cannot."""
        try:
            self.applied(design)
        except InputError as error:
            return error
        return None

    def samples(self) -> list[Flags]:
        """Designs that show all that the projects do to any one road.

        They are: no project, each alone, each mix of those that share a road, and all together.
        """
        count = len(self.names)
        designs = [self.design(), *np.eye(count, dtype=bool)]
        for group in self.sharing.values():
            if 1 < len(group) <= MOST_CHOICES_A_LINK:
                designs += states(group, count)
        designs.append(self.fullest.design)
        return list({design.tobytes(): design for design in designs}.values())


def read(network: Network, source: TableSource) -> Projects:
    """From a file or a frame."""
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
    tables = [table.only(its_rows) for its_rows in rows.values()]
    projects = Projects(network, list(rows), cost, tables, notes)
    _try_each(projects, table)
    _note_shared_roads(projects)
    projects.notes = list(dict.fromkeys(notes))
    return projects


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


def _try_each(projects: Projects, table: Table) -> None:
    """Refuse a project whose rows are faulty, note what is odd in the others, and fill in `sharing` and `added`."""
    before = link_figures(projects.network)
    known_notes = len(projects.network.provenance.notes)
    idle = set(table.header)
    sharing: dict[Road | Id, list[int]] = defaultdict(list)
    for project, name in enumerate(projects.names):
        changed = _first_built(projects, project)
        projects.added.append(len(changed.tail) - len(projects.network.tail))
        idle &= set(changed.provenance.idle_changes[-1][1])
        projects.notes += [
            note
            for note in changed.provenance.notes[known_notes:]
            if " adds " not in note and "change nothing" not in note
        ]
        if _are_alike(before, link_figures(changed)):
            projects.notes.append(f"{table.path}: project {name} changes nothing")
        for road in _roads_named(projects.tables[project], changed):
            sharing[road].append(project)
    projects.notes += idle_changes_note(table.path, sorted(idle))
    projects.sharing = dict(sharing)


def _first_built(projects: Projects, project: int) -> Network:
    """The network with this project alone; or after the earlier ones, if it changes a link that they add."""
    try:
        return projects.applied(projects.design(project))
    except InputError as error:
        earlier = projects.fullest.design & (np.arange(len(projects.names)) < project)
        for others in (earlier, *map(projects.design, range(project))):
            design = others | projects.design(project)
            if projects.refusal(design) is None:
                projects.notes.append(
                    f"project {projects.names[project]} can be built only with an earlier one: {error}"
                )
                return projects.applied(design)
        raise


def _are_alike(before: dict[str, Any], after: dict[str, Any]) -> bool:
    return before.keys() == after.keys() and all(
        np.array_equal(values, after[name], equal_nan=values.dtype.kind == "f")
        for name, values in before.items()
    )


def _roads_named(table: Table, changed: Network) -> list[Road | Id]:
    """The roads and the link ids that a project's rows name. `changed` has the project built."""
    ids = [link_id for link_id in table.ids("link_id", True) if link_id != ""]
    ends = zip(table.ids("from", True), table.ids("to", True), strict=True)
    roads = [frozenset(pair) for pair in ends if "" not in pair]
    links = dict(enumerate(changed.links)) if ids else {}
    wanted = set(ids)
    roads += [frozenset(pair) for i, pair in links.items() if changed.link_ids[i] in wanted]
    return list(dict.fromkeys([*roads, *ids]))


def _note_shared_roads(projects: Projects) -> None:
    for group in dict.fromkeys(tuple(group) for group in projects.sharing.values()):
        if len(group) == 1:
            continue
        names = " and ".join(str(projects.names[project]) for project in group)
        if error := projects.refusal(projects.design(*group)):
            projects.notes.append(f"projects {names} cannot be built as a set: {error}")
        else:
            projects.notes.append(
                f"projects {names} name one road; with several built, their rows apply in the "
                "table's order, so the last figure counts"
            )
