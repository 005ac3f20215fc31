"""The files of a whole study: each scenario's daily.csv, study.json and study.html."""

from collections.abc import Callable
from typing import Any

from pyomo_splt.core.errors import SpltError
from pyomo_splt.core.files import (
    check_replaceable,
    reporting_failure,
    staged,
    write_json,
    write_text,
)
from pyomo_splt.traffic.analysis.benefits import benefits
from pyomo_splt.traffic.formats import pairs
from pyomo_splt.traffic.formats.table import write_columns
from pyomo_splt.traffic.outputs import charts
from pyomo_splt.traffic.outputs.counts import Validation
from pyomo_splt.traffic.studies import leftovers, records, report
from pyomo_splt.traffic.studies.daily import Daily
from pyomo_splt.traffic.studies.names import folder_in
from pyomo_splt.traffic.studies.results import StudyResults
from pyomo_splt.traffic.studies.runs import Key

_OF_A_RUN = (
    "relative_gap",
    "iterations",
    "solve_seconds",
    "trips",
    "total_time",
    "counts",
    "notes",
)


def prepare(results: StudyResults) -> None:
    """Make the study's folder, and see that its old files can be replaced, before anything is solved."""
    with reporting_failure(results.folder):
        results.folder.mkdir(parents=True, exist_ok=True)
        check_replaceable(results.folder / name for name in _outgoing_files(results))
    leftovers.remove_scratch(results.folder)


def _outgoing_files(results: StudyResults) -> list[str]:
    """The last report's files, and those of its runs that are not kept."""
    last = results._last_report
    names = ["study.json", "study.html"]
    for day_files in last.day_files.values():
        names += day_files
    kept = {folder_in(results.folder, *key) for key in results._summaries}
    for run in last.run_folders:
        if run not in kept:
            names += [f"{run}/{name}" for name in records.own_files(results.folder / run)]
    return names


def write(results: StudyResults, tell: Callable[[str], None]) -> list[str]:
    """Replace the last report, and return the notes on the study as a whole.

    A scenario that lacks a run has no day. What an earlier definition left is removed only once
    the new report is in place.
    """
    plan = results._plan
    notes = list[str]()
    whole = [
        scenario
        for scenario in plan.scenarios
        if all((scenario, period) in results._summaries for period in plan.periods)
    ]
    days = {name: results.daily(name) for name in whole}
    fit = (
        _fit(days[plan.base], plan.day_counts, notes)
        if plan.base in days and plan.day_counts is not None
        else None
    )
    runs = [_of_run(results, key) for key in results._keys]
    scenarios: dict[str, Any] = dict.fromkeys(plan.scenarios)
    for name, day in days.items():
        parts = [run["users_benefit"] for run in runs if run["scenario"] == name]
        scenarios[name] = day.totals | {"users_benefit": None if None in parts else sum(parts)}
    summary = {
        "format_version": 1,
        "ok": results.ok,
        "network": plan.name,
        "base": plan.base,
        "periods": plan.periods,
        "scenarios": scenarios,
        "runs": runs,
        "counts": fit and fit.summary(),
        "notes": notes,
    }
    with reporting_failure(results.folder):
        with staged(results.folder, "study.json") as scratch:
            for name, day in days.items():
                write_columns(scratch / folder_in(results.folder, name) / "daily.csv", day.table())
            if fit:
                base = scratch / folder_in(results.folder, plan.base)
                write_columns(base / "counts.csv", fit.table())
                write_text(base / "counts.svg", charts.scatter(fit))
            write_text(scratch / "study.html", report.of_study(summary, days, fit))
            write_json(scratch / "study.json", summary)
            written = records.files_in(scratch)
        _remove_leftovers(results, written, tell)
    return notes


def _remove_leftovers(
    results: StudyResults, written: list[str], tell: Callable[[str], None]
) -> None:
    last = results._last_report
    for day_files in last.day_files.values():
        leftovers.remove_files(results.folder, day_files, kept=written)
    wanted = map(results._folder, results._keys)
    for name in leftovers.remove_dropped_runs(results.folder, wanted, last):
        tell(f"{name}: removed, as the study no longer has this run")


def _fit(day: Daily, counts: Any, notes: list[str]) -> Validation | None:
    try:
        fit = day.compare_counts(counts)
    except SpltError as error:
        notes.append(f"the day's counts are not compared: {error}")
        return None
    notes += fit.notes
    return fit


def _of_run(results: StudyResults, key: Key) -> dict[str, Any]:
    summary = results._summaries.get(key, {})
    base = (results._plan.base, key[1])
    found = {
        "scenario": key[0],
        "period": key[1],
        "folder": folder_in(results.folder, *key),
        "status": results._status(key),
        "error": results.failed.get(key),
        **{name: summary.get(name) for name in _OF_A_RUN},
        "users_benefit": None,
    }
    if summary and key != base and base in results._summaries:
        gain = benefits(*(pairs.load(results._folder(run) / pairs.FILE) for run in (base, key)))
        found |= {"users_benefit": gain.total, "notes": summary["notes"] + gain.notes}
    return found
