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
from pyomo_splt.traffic.studies.ledger import Ledger
from pyomo_splt.traffic.studies.names import folder_in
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


def prepare(ledger: Ledger) -> None:
    """Make the study's folder, and see that its old files can be replaced, before anything is solved."""
    with reporting_failure(ledger.folder):
        ledger.folder.mkdir(parents=True, exist_ok=True)
        check_replaceable(ledger.folder / name for name in _outgoing_files(ledger))
    leftovers.remove_scratch(ledger.folder)


def _outgoing_files(ledger: Ledger) -> list[str]:
    """The last report's files, and those of its runs that are not kept."""
    last = ledger.last_report
    names = ["study.json", "study.html"]
    for day_files in last.day_files.values():
        names += day_files
    kept = {folder_in(ledger.folder, *key) for key in ledger.summaries}
    for run in last.run_folders:
        if run not in kept:
            names += [f"{run}/{name}" for name in records.own_files(ledger.folder / run)]
    return names


def write(ledger: Ledger, tell: Callable[[str], None]) -> list[str]:
    """Replace the last report, and return the notes on the study as a whole.

    A scenario that lacks a run has no day. What an earlier definition left is removed only once
    the new report is in place.
    """
    plan = ledger.plan
    notes = list[str]()
    whole = [
        scenario
        for scenario in plan.scenarios
        if all((scenario, period) in ledger.summaries for period in plan.periods)
    ]
    days = {name: ledger.day(name) for name in whole}
    fit = None
    if plan.base in days and plan.day_counts is not None:
        fit = _fit(days[plan.base], plan.day_counts, notes)
    runs = [_of_run(ledger, key) for key in ledger.keys]
    scenarios: dict[str, Any] = dict.fromkeys(plan.scenarios)
    for name, day in days.items():
        parts = [run["users_benefit"] for run in runs if run["scenario"] == name]
        scenarios[name] = day.totals | {"users_benefit": None if None in parts else sum(parts)}
    summary = {
        "format_version": 1,
        "ok": ledger.ok,
        "network": plan.name,
        "base": plan.base,
        "periods": plan.periods,
        "scenarios": scenarios,
        "runs": runs,
        "counts": fit.summary() if fit else None,
        "notes": notes,
    }
    with reporting_failure(ledger.folder):
        with staged(ledger.folder, "study.json") as scratch:
            for name, day in days.items():
                write_columns(scratch / folder_in(ledger.folder, name) / "daily.csv", day.table())
            if fit:
                base = scratch / folder_in(ledger.folder, plan.base)
                write_columns(base / "counts.csv", fit.table())
                write_text(base / "counts.svg", charts.scatter(fit))
            write_text(scratch / "study.html", report.of_study(summary, days, fit))
            write_json(scratch / "study.json", summary)
            written = records.files_in(scratch)
        _remove_leftovers(ledger, written, tell)
    return notes


def _remove_leftovers(ledger: Ledger, written: list[str], tell: Callable[[str], None]) -> None:
    """Remove the last report's files that were not rewritten, and runs that the study has dropped."""
    last = ledger.last_report
    for day_files in last.day_files.values():
        leftovers.remove_files(ledger.folder, day_files, kept=written)
    wanted = map(ledger.folder_of, ledger.keys)
    for name in leftovers.remove_dropped_runs(ledger.folder, wanted, last):
        tell(f"{name}: removed, as the study no longer has this run")


def _fit(day: Daily, counts: Any, notes: list[str]) -> Validation | None:
    """Compare a day with its counts. If that cannot be done, add a note that says why."""
    try:
        fit = day.compare_counts(counts)
    except SpltError as error:
        notes.append(f"the day's counts are not compared: {error}")
        return None
    notes += fit.notes
    return fit


def _of_run(ledger: Ledger, key: Key) -> dict[str, Any]:
    """Return a run's entry in study.json, with its users' benefit over the base's run."""
    summary = ledger.summaries.get(key, {})
    base = ledger.base_of(key)
    found = {
        "scenario": key[0],
        "period": key[1],
        "folder": folder_in(ledger.folder, *key),
        "status": ledger.status(key),
        "error": ledger.failed.get(key),
        **{name: summary.get(name) for name in _OF_A_RUN},
        "users_benefit": None,
    }
    if summary and key != base and base in ledger.summaries:
        gain = benefits(*(pairs.load(ledger.folder_of(run) / pairs.FILE) for run in (base, key)))
        found |= {"users_benefit": gain.total, "notes": summary["notes"] + gain.notes}
    return found
