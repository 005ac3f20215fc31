"""The files of a whole study: each scenario's daily.csv, study.json and study.html."""

from pathlib import Path
from typing import Any

from pyomo_splt.core.errors import SpltError
from pyomo_splt.core.files import reporting_failure, write_json, write_text
from pyomo_splt.traffic.analysis.benefits import benefits
from pyomo_splt.traffic.formats.table import write_columns
from pyomo_splt.traffic.outputs import charts, pairs
from pyomo_splt.traffic.outputs.counts import Validation
from pyomo_splt.traffic.studies import report
from pyomo_splt.traffic.studies.daily import Daily
from pyomo_splt.traffic.studies.plan import folder_name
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


def remove_outdated(results: StudyResults) -> None:
    """The sums must never stand beside runs that they were not made from."""
    changing = {
        scenario
        for scenario, period in results._keys
        if (scenario, period) not in results._summaries
    }
    with reporting_failure(results.folder):
        results.folder.mkdir(parents=True, exist_ok=True)
        for name in ("study.json", "study.html"):
            (results.folder / name).unlink(missing_ok=True)
        for scenario in changing:
            for name in ("daily.csv", "counts.csv", "counts.svg"):
                Path(results.folder, folder_name(scenario), name).unlink(missing_ok=True)


def write(results: StudyResults) -> list[str]:
    """A scenario that lacks a run has no day. Returns the notes on the study as a whole."""
    plan, notes = results._plan, list[str]()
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
        for name, day in days.items():
            write_columns(results.folder / folder_name(name) / "daily.csv", day.table())
        if fit:
            write_columns(results.folder / folder_name(plan.base) / "counts.csv", fit.table())
            write_text(results.folder / folder_name(plan.base) / "counts.svg", charts.scatter(fit))
        write_text(results.folder / "study.html", report.of_study(summary, days, fit))
        write_json(results.folder / "study.json", summary)
    return notes


def _fit(day: Daily, counts: Any, notes: list[str]) -> Validation | None:
    try:
        fit = day.compare_counts(counts)
    except SpltError as error:
        notes.append(f"the day's counts are not compared: {error}")
        return None
    notes += fit.notes
    return fit


def _of_run(results: StudyResults, key: Key) -> dict[str, Any]:
    summary, base = results._summaries.get(key, {}), (results._plan.base, key[1])
    found = {
        "scenario": key[0],
        "period": key[1],
        "folder": "/".join(map(folder_name, key)),
        "status": results._status(key),
        "error": results.failed.get(key),
        **{name: summary.get(name) for name in _OF_A_RUN},
        "users_benefit": None,
    }
    if summary and key != base and base in results._summaries:
        gain = benefits(*(pairs.load(results._folder(run) / pairs.FILE) for run in (base, key)))
        found |= {"users_benefit": gain.total, "notes": summary["notes"] + gain.notes}
    return found
