"""Choosing projects over a study's day: one scenario's runs become the periods of the search.

The projects make a further scenario, which is the given one with their rows as its last changes. It
refers to the same scenario as the given one does. So where a scenario is its own reference, a demand
model pivots on that scenario's run with no project.
"""

import copy
import tempfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from pyomo_splt.core.errors import InputError, OptionError
from pyomo_splt.core.options import DECLARED
from pyomo_splt.traffic.assignment import parse_keywords, solve
from pyomo_splt.traffic.data.settings import SETTINGS
from pyomo_splt.traffic.data.sources import TableSource
from pyomo_splt.traffic.formats import pairs
from pyomo_splt.traffic.instances.origins import UnservedTrips
from pyomo_splt.traffic.projects import tables
from pyomo_splt.traffic.projects.choosing import checked_request
from pyomo_splt.traffic.projects.outcome import ProjectChoice
from pyomo_splt.traffic.projects.rebuilding import Rebuilt, naming_period
from pyomo_splt.traffic.projects.selection import Selection
from pyomo_splt.traffic.studies import capacity_factor, names
from pyomo_splt.traffic.studies.definitions import Definition, Period, Scenario
from pyomo_splt.traffic.studies.outline import Key, label
from pyomo_splt.traffic.studies.plan import RunPlan, new_reader
from pyomo_splt.traffic.studies.runs import ChangedNetwork, by_run

_WITH_PROJECTS = ""  # The further scenario's name, which no study can have.

Part = TypeVar("Part", Period, Scenario)


def choose(
    study: Definition,
    projects: TableSource,
    budget: float,
    scenario: object,
    next_best: int,
    gap: float,
    write: Callable[[str], None],
    keywords: Mapping[str, Any],
) -> ProjectChoice:
    """Carry out `Study.choose_projects`."""
    if settled := [name for name in keywords if name in SETTINGS]:
        raise OptionError(
            f"{', '.join(settled)} must be given to the study, or to a period or a scenario of it"
        )
    _, options = parse_keywords(gap, keywords)
    budget, next_best = checked_request(projects, budget, next_best, options)
    outline = study.outline()
    name = outline.base if scenario is None else outline.scenario(scenario)
    if faults := names.folder_faults(outline.periods, "period"):
        raise OptionError("; ".join(faults))

    day = _Day(study, name, projects)
    periods = [day.period(period) for period in outline.periods]
    notes = by_run(day.notes, len(periods))
    choice = Selection(periods, budget, next_best, options, write, notes).run()
    folders = {period: names.folder_name(period) for period in outline.periods}
    return replace(choice, scenario=name, weights=outline.weights, folders=folders)


class _Day:
    """Makes the periods of the search from a scenario's runs. `notes` has the warnings about each run."""

    def __init__(self, study: Definition, scenario: str, projects: TableSource) -> None:
        self._study = study
        self._scenario = scenario
        self._table = projects
        self._plan = RunPlan(_with_projects(study, scenario), new_reader(study))
        self._read: dict[ChangedNetwork, tables.Projects] = {}
        self.notes: dict[Key, list[str]] = {}

    def period(self, name: str) -> Rebuilt:
        """Return one period, in which any set of projects can be tried."""
        with naming_period(name):
            self._refuse_faults((_WITH_PROJECTS, name))
            return self._rebuilt(name)

    def _refuse_faults(self, key: Key) -> None:
        """Raise the faults of a run, with those of the runs that it cannot do without."""
        plan = self._plan
        faults = list(plan.faults.get(key, ()))
        if not faults:
            return
        for other, its_faults in plan.faults.items():
            if other[1] == key[1]:
                faults += [
                    f"{label(other)}: {fault}" for fault in its_faults if fault not in faults
                ]
        raise InputError("; ".join(faults))

    def _rebuilt(self, name: str) -> Rebuilt:
        plan = self._plan
        run = plan.runs[_WITH_PROJECTS, name]
        given = self._study.settings_of((self._scenario, name))
        notes = _on_unused(given)
        network = plan.network_of(run.roads)
        if run.roads not in self._read:
            self._read[run.roads] = tables.read(network, self._table)
        # The turns may name a project's links, so they are read against each set's own network.
        settings = replace(run.settings(), turns=given.get("turns"))
        stretch = partial(capacity_factor.apply, factor=run.capacity_factor, delays=settings.delays)
        projects = replace(self._read[run.roads], last_step=stretch)
        with tempfile.TemporaryDirectory(prefix="splt-") as folder:
            reference = self._solve_reference(run.key, Path(folder), notes)
            classes = run.loaded_classes(plan.inputs, network, reference)
        period = Rebuilt(projects, classes, settings, plan.outline.weights[name], name)
        notes += period.base.notes + projects.notes + _on_stretching(period, run.capacity_factor)
        self.notes[self._scenario, name] = notes
        return period

    def _solve_reference(self, key: Key, folder: Path, notes: list[str]) -> Path | None:
        """Solve the run on which this one's demand model pivots, if any, and return its state file."""
        plan = self._plan
        if not plan.runs[key].pivots_on_base:
            return None
        run = plan.runs[plan.outline.reference_of(key)]
        earlier = self._solve_reference(run.key, folder, notes)
        keywords = dict(run.keywords)
        _, options = parse_keywords(keywords.pop("gap"), keywords)
        named = f"the run {label(run.key)}, on which a demand model pivots"
        try:
            result = solve(run.instance(plan.inputs, earlier), options, None, None)
        except InputError as error:
            raise InputError(f"{named}: {error}") from None
        if result.status == "interrupted":
            raise KeyboardInterrupt
        if result.status != "converged":
            notes.append(f"{named}, ended as {result.status}")
        result.write(folder)
        return folder / pairs.FILE


def _with_projects(study: Definition, scenario: str) -> Definition:
    """Return a study of the further scenario and those that it refers to, with no outputs or counts."""
    against = study.outline().against
    further = _without_outputs(study.scenarios[scenario])
    further.against = against[scenario]
    further.settings["turns"] = None  # The plan could not read a turn onto a project's link.
    scenarios = {_WITH_PROJECTS: further}
    name = against[scenario]
    while name not in scenarios:
        scenarios[name] = _without_outputs(study.scenarios[name])
        scenarios[name].against = against[name]
        name = against[name]
    periods = {name: _without_outputs(period) for name, period in study.periods.items()}
    for period in periods.values():
        period.counts = None
    return Definition(study.network, periods, scenarios, study.settings | {"outputs": {}}, None)


def _without_outputs(part: Part) -> Part:
    """Return a copy of a period or a scenario that asks for no further files."""
    bare = copy.copy(part)
    bare.settings = part.settings | {"outputs": {}}
    return bare


def _on_unused(keywords: Mapping[str, Any]) -> list[str]:
    """Name those of a run's keywords that a choice of projects does not follow."""
    notes = []
    if unused := [name for name in keywords if name in DECLARED and name != "threads"]:
        notes.append(
            f"the search solves each set of projects exactly, without the study's {', '.join(unused)}"
        )
    if keywords["outputs"]:
        notes.append("the study's outputs are not written for a choice of projects")
    return notes


def _on_stretching(period: Rebuilt, factor: float) -> list[str]:
    """Name what the capacity factor leaves as it is, on the network or on the projects' links."""
    notes = capacity_factor.notes(period.base.network, factor)
    if factor != 1:
        with suppress(UnservedTrips):
            fullest = period.instance(period.projects.fullest.design)
            notes += capacity_factor.notes(fullest.network, factor)
    return notes
