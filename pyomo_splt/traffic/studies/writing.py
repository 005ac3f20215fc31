"""The files of a whole study: each scenario's day, study.json and study.html."""

import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from pyomo_splt.core.files import check_replaceable, reporting_failure, staged, write_json
from pyomo_splt.traffic.formats.parsed import Parsed
from pyomo_splt.traffic.outputs import settling
from pyomo_splt.traffic.studies import advice, benefits, conclusions, leftovers, records, reporting
from pyomo_splt.traffic.studies.benefits import Appraisal
from pyomo_splt.traffic.studies.jobs import Done, Job
from pyomo_splt.traffic.studies.ledger import PlannedLedger
from pyomo_splt.traffic.studies.names import folder_in
from pyomo_splt.traffic.studies.outline import Key, label
from pyomo_splt.traffic.studies.placing import Site
from pyomo_splt.traffic.studies.reporting import DayReply, PeriodsRun

SUMMARY = "study.json"
FORMAT_VERSION = 1
_OF_A_RUN = (
    "relative_gap",
    "iterations",
    "solve_seconds",
    "trips",
    "dropped_trips",
    "total_time",
    "counts",
    "notes",
    "files",
)


def prepare(ledger: PlannedLedger) -> None:
    """See that a study's old files can be replaced, before anything is solved."""
    with reporting_failure(ledger.folder):
        check_replaceable(ledger.folder / name for name in _outgoing_files(ledger))


def _outgoing_files(ledger: PlannedLedger) -> list[str]:
    """The last report's files, and those of its runs that are not kept."""
    last = ledger.last_report
    names = [SUMMARY, reporting.PAGE]
    for day_files in last.day_files.values():
        names += day_files
    kept = {folder_in(ledger.folder, *key) for key in ledger.summaries}
    for run in last.run_folders:
        if run not in kept:
            names += [f"{run}/{name}" for name in records.own_files(ledger.folder / run)]
    return names


class Report:
    """Hands out the jobs of `reporting.py` as the runs finish, and at the end puts their files in place.

    A job that is never done, or fails on a worker, is done by the master at the end.
    """

    def __init__(self, ledger: PlannedLedger, day_counts: Parsed | None) -> None:
        self._ledger = ledger
        self._outline = ledger.outline
        self._day_counts = day_counts
        # Each job is known by its subject: a run for a benefit, a scenario for a day, and None for the page.
        self._subject_of: dict[Job, Key | str | None] = {}
        self._done: dict[Key | str | None, Done] = {}

    def next_job(self) -> Job | None:
        """Return a job that is ready, and has not been handed out before."""
        for subject in self._ready_subjects():
            if subject not in self._subject_of.values():
                job = self._job(subject)
                self._subject_of[job] = subject
                return job
        return None

    def take_in(self, job: Job, done: Done) -> None:
        """Keep the reply and the files of a job that was handed out."""
        self._done[self._subject_of[job]] = done

    def _ready_subjects(self) -> Iterator[Key | str | None]:
        ledger = self._ledger
        subjects = self._days_and_benefits()
        yield from subjects
        if ledger.done_count == len(ledger.keys) and self._done.keys() >= set(subjects):
            yield None

    def _days_and_benefits(self) -> list[Key | str]:
        """List the scenarios that have all their runs, and the runs that can be compared with another."""
        ledger = self._ledger
        subjects: list[Key | str] = [
            name for name in self._outline.scenarios if ledger.has_day(name)
        ]
        for key in ledger.summaries:
            reference = self._outline.reference_of(key)
            if reference != key and reference in ledger.summaries:
                subjects.append(key)
        return subjects

    def _job(self, subject: Key | str | None) -> Job:
        if subject is None:
            benches = {name: self._done[name].bench for name in self._days()}
            return Job("the study's page", reporting.page, (self._summary(), benches))
        if isinstance(subject, str):
            return self._day_job(subject)
        runs = map(self._ledger.finished, (self._outline.reference_of(subject), subject))
        return Job(f"benefit of {label(subject)}", reporting.benefit, tuple(runs))

    def _day_job(self, scenario: str) -> Job:
        ledger = self._ledger
        periods = {}
        for period, weight in self._outline.weights.items():
            key = scenario, period
            periods[period] = PeriodsRun(ledger.finished(key), ledger.plan.runs[key].roads, weight)
        needs = {name for period in periods.values() for name in period.roads.needs}
        counts = self._day_counts if scenario == self._outline.base else None
        return Job(f"day of {scenario}", reporting.day, (periods, counts), tuple(needs))

    def _days(self) -> dict[str, DayReply]:
        """Return the days that have been added up, in the scenarios' order."""
        scenarios = self._outline.scenarios
        return {name: self._done[name].reply for name in scenarios if name in self._done}

    def write(self, site: Site, tell: Callable[[str], None]) -> list[str]:
        """Replace the last report, and return the notes on the study as a whole.

        A scenario that lacks a run has no day. What an earlier definition left is removed only once
        the new report is in place.
        """
        for subject in (*self._days_and_benefits(), None):
            if subject not in self._done:
                self._done[subject] = site.do_here(self._job(subject))
        folder = self._ledger.folder
        summary = self._summary()
        with reporting_failure(folder):
            with staged(folder, SUMMARY) as scratch:
                for scenario, day in self._days().items():
                    _move(day.files, self._done[scenario], scratch / folder_in(folder, scenario))
                _move([reporting.PAGE], self._done[None], scratch)
                write_json(scratch / SUMMARY, summary)
                written = records.files_in(scratch)
            self._remove_leftovers(written, tell)
        self._ledger.conclusions = summary["conclusions"]
        return [*summary["notes"], *summary["doubts"]]

    def _remove_leftovers(self, written: list[str], tell: Callable[[str], None]) -> None:
        """Remove the last report's files that were not rewritten, and runs that the study has dropped."""
        ledger = self._ledger
        last = ledger.last_report
        for day_files in last.day_files.values():
            leftovers.remove_files(ledger.folder, day_files, kept=written)
        wanted = map(ledger.folder_of, ledger.keys)
        for name in leftovers.remove_dropped_runs(ledger.folder, wanted, last):
            tell(f"{name}: removed, as the study no longer has this run")

    def _summary(self) -> dict[str, Any]:
        """Return the contents of study.json."""
        outline = self._outline
        days = self._days()
        runs = {key: self._of_run(key) for key in outline.keys}
        scenarios: dict[str, Any] = dict.fromkeys(outline.scenarios)
        appraisals = self._day_appraisals()
        for name, day in days.items():
            scenarios[name] = day.totals | {"users_benefit": None}
            if name in appraisals:
                scenarios[name]["users_benefit"] = appraisals[name].benefit
        notes = [
            note for name, day in days.items() for note in day.notes + self._partly_selected(name)
        ]
        any_run = next(iter(self._ledger.summaries.values()), {})
        summary = {
            "format_version": FORMAT_VERSION,
            "ok": self._ledger.ok,
            "network": self._ledger.plan.name,
            "base": outline.base,
            "periods": outline.periods,
            "weights": outline.weights,
            "against": outline.against,
            "scenarios": scenarios,
            "day_files": {name: day.files for name, day in days.items()},
            "runs": list(runs.values()),
            "counts": days[outline.base].counts if outline.base in days else None,
            "notes": list(map(advice.reworded, notes)),
            "time_unit": any_run.get("time_unit", ""),
            "length_unit": any_run.get("length_unit", ""),
            "changes": {name: self._changes_of(name) for name in outline.scenarios},
            "comparisons": {name: appraisal.entry() for name, appraisal in appraisals.items()},
            "doubts": [
                line for name in appraisals for line in self._doubts(name, appraisals[name])
            ],
        }
        return summary | {"conclusions": conclusions.of_study(summary, appraisals)}

    def _day_appraisals(self) -> dict[str, Appraisal]:
        """Appraise the day of each scenario whose every run has been set against its reference."""
        outline = self._outline
        found = {}
        for name in outline.scenarios:
            keys = outline.keys_of(name)
            if all(key in self._done for key in keys):
                periods = {key[1]: self._done[key].reply for key in keys}
                found[name] = benefits.of_day(periods, outline.weights)
        return found

    def _doubts(self, scenario: str, day: Appraisal) -> list[str]:
        """Warn of a scenario's daily figures that could be compared, but are not settled."""
        keys = self._outline.keys_of(scenario)
        keys += [self._outline.reference_of(key) for key in keys]
        summaries = [self._ledger.summaries[key] for key in keys]
        lines = settling.warnings(day.accuracy, day.not_comparable, summaries)
        return [f"{scenario}: {line}" for line in lines]

    def _changes_of(self, scenario: str) -> list[str]:
        """Say what a scenario was given, and what its runs record of changes that the base's runs lack."""
        summaries = self._ledger.summaries
        base = self._outline.base
        recorded = {}
        for period in self._outline.periods:
            if (scenario, period) not in summaries:
                continue
            lines = summaries[scenario, period].get("changes", [])
            of_base = summaries.get((base, period), {}).get("changes", [])
            recorded[period] = [line for line in lines if scenario == base or line not in of_base]
        return self._ledger.plan.descriptions[scenario] + benefits.by_period(recorded)

    def _of_run(self, key: Key) -> dict[str, Any]:
        """Return a run's entry in study.json, with its users' benefit over its reference."""
        ledger = self._ledger
        summary = ledger.summaries.get(key, {})
        found: dict[str, Any] = {
            "scenario": key[0],
            "period": key[1],
            "folder": folder_in(ledger.folder, *key),
            "status": ledger.status(key),
            "error": ledger.failed.get(key),
            **{name: summary.get(name) for name in _OF_A_RUN},
            "users_benefit": None,
            "comparable": None,
            "accuracy": {},
            "not_comparable": {},
        }
        if key in self._done:
            appraisal: Appraisal = self._done[key].reply
            found |= appraisal.entry()
            found["users_benefit"] = appraisal.benefit
            found["comparable"] = appraisal.is_comparable
            found["notes"] = summary["notes"] + appraisal.notes
        if found["notes"]:  # A run that an earlier release solved may still name flags.
            found["notes"] = list(map(advice.reworded, found["notes"]))
        return found

    def _partly_selected(self, scenario: str) -> list[str]:
        """Name each select link of a scenario that only some of its periods ask for."""
        periods_of: dict[str, list[str]] = {}
        for key in self._outline.keys_of(scenario):
            for name in self._ledger.plan.runs[key].outputs.selections:
                periods_of.setdefault(str(name), []).append(key[1])
        return [
            f"{scenario}: the day's select link {name} covers only {', '.join(periods)}"
            for name, periods in periods_of.items()
            if len(periods) < len(self._outline.periods)
        ]


def _move(names: list[str], done: Done, folder: Path) -> None:
    """Move some of a job's files from its bench into a folder."""
    folder.mkdir(exist_ok=True)
    for name in names:
        shutil.move(done.bench / name, folder)
