"""The jobs that follow a study's runs: each run's benefit, each scenario's day, and last the page."""

import pickle
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from pyomo_splt.cluster.executor import Supplies
from pyomo_splt.core.errors import SpltError
from pyomo_splt.core.files import write_text
from pyomo_splt.traffic.formats.parsed import Parsed
from pyomo_splt.traffic.formats.table import write_columns
from pyomo_splt.traffic.outputs import charts
from pyomo_splt.traffic.outputs.counts import Validation
from pyomo_splt.traffic.studies import benefits, daily, report, selections
from pyomo_splt.traffic.studies.benefits import Appraisal
from pyomo_splt.traffic.studies.daily import Daily, PartOfDay
from pyomo_splt.traffic.studies.records import FinishedRun
from pyomo_splt.traffic.studies.runs import ChangedNetwork

PAGE = "study.html"
_FOR_THE_PAGE = "day.pickle"  # It stays on the day's bench.


class PeriodsRun(NamedTuple):
    """A period's finished run, as a day's job gets it."""

    run: FinishedRun
    roads: ChangedNetwork
    weight: float


class DayReply(NamedTuple):
    """What study.json says of a scenario's day."""

    totals: dict[str, float]
    files: list[str]  # Those on the bench that belong in the scenario's folder.
    counts: dict[str, Any] | None
    notes: list[str]


def benefit(_: Supplies, bench: Path, reference: FinishedRun, run: FinishedRun) -> Appraisal:
    """Find a run's benefit over its reference, with its accuracy."""
    return benefits.of_run(reference, run)


def day(
    supplies: Supplies, bench: Path, periods: Mapping[str, PeriodsRun], counts: Parsed | None
) -> DayReply:
    """Add up a scenario's day, compare it with any counts, and write its files."""
    all_roads = {period.roads for period in periods.values()}
    networks = {roads: roads.load(supplies.inputs) for roads in all_roads}
    parts = {
        name: PartOfDay(period.run, networks[period.roads], period.weight)
        for name, period in periods.items()
    }
    found = daily.add_up(parts)
    table = found.table()
    write_columns(bench / "daily.csv", table)
    if found.select_link:
        selections.write_links(bench / selections.LINKS, daily.selected(found), table)
        weighted_runs = [(period.run, period.weight) for period in periods.values()]
        selections.write_pairs(bench / selections.PAIRS, weighted_runs)

    notes: list[str] = []
    fit = _fit(found, counts, notes) if counts else None
    if fit:
        write_columns(bench / "counts.csv", fit.table())
        write_text(bench / "counts.svg", charts.scatter(fit))
    files = sorted(path.name for path in bench.iterdir())
    (bench / _FOR_THE_PAGE).write_bytes(pickle.dumps((found, fit), pickle.HIGHEST_PROTOCOL))
    return DayReply(found.totals, files, fit.summary() if fit else None, notes)


def _fit(found: Daily, counts: Any, notes: list[str]) -> Validation | None:
    """Compare a day with its counts. If that cannot be done, add a note that says why."""
    try:
        fit = found.compare_counts(counts)
    except SpltError as error:
        notes.append(f"the day's counts are not compared: {error}")
        return None
    notes += fit.notes
    return fit


def page(
    _: Supplies, bench: Path, summary: Mapping[str, Any], day_benches: Mapping[str, Path]
) -> None:
    """Write study.html, given the contents of study.json and the bench of each scenario's day."""
    days = {}
    fits = {}
    for scenario, day_bench in day_benches.items():
        days[scenario], fits[scenario] = pickle.loads((day_bench / _FOR_THE_PAGE).read_bytes())
    write_text(bench / PAGE, report.of_study(summary, days, fits.get(summary["base"])))
