"""study.html: the scenarios side by side, each run's status, and a map of each scenario's daily change."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_splt.traffic.data.delays import Delays
from pyomo_splt.traffic.outputs import charts, differences, maps, page
from pyomo_splt.traffic.outputs.counts import Validation, fit_tables
from pyomo_splt.traffic.outputs.page import heading, number, table
from pyomo_splt.traffic.studies.daily import Daily, first_network, link_list
from pyomo_splt.traffic.studies.day_links import spread
from pyomo_splt.traffic.studies.outline import label
from pyomo_splt.traffic.studies.runs import by_run


def of_study(summary: Mapping[str, Any], days: Mapping[str, Daily], fit: Validation | None) -> str:
    runs = summary["runs"]
    scenarios = summary["scenarios"]
    totals = [
        (name, *(number(scenario and scenario[key]) for scenario in scenarios.values()))
        for key, name in differences.MEASURES.items()
    ]
    totals += _benefit_rows(summary)
    rows = (
        (
            _label(run),
            page.status(run["status"]),
            page.gap(run["relative_gap"]),
            number(run["iterations"]),
            number(run["total_time"]),
            _benefit(run["users_benefit"], [run]),
        )
        for run in runs
    )
    top = (
        heading("The day, by scenario")
        + table("scenarios", ("", *scenarios), *totals)
        + heading("Runs")
    )
    top += table(
        "runs",
        ("Run", "Status", "Relative gap", "Iterations", "Total time", "Users' benefit"),
        *rows,
    )
    warnings = [
        f"{_label(run)} failed: {run['error']}"
        if run["error"]
        else f"{_label(run)}: {page.status(run['status'])}"
        for run in runs
        if run["status"] != "converged"
    ]
    facts = {
        "Periods": ", ".join(_with_weight(*period) for period in summary["weights"].items()),
        "Runs converged": f"{len(runs) - len(warnings)} of {len(runs)}",
    }
    left, right = _maps(summary, days) if days else ("", "")
    if fit:
        right += (
            heading("The day's counts")
            + charts.scatter(fit)
            + table("groups", *fit_tables(fit)["Count"])
        )
    notes = summary["notes"] + by_run(
        {(run["scenario"], run["period"]): run["notes"] or [] for run in runs}, len(runs)
    )
    return page.fill(f"{summary['network']}: study", facts, notes, left, right, top, warnings)


def _with_weight(period: str, weight: float) -> str:
    return period if weight == 1 else f"{period} (×{weight:g})"


def _benefit_rows(summary: Mapping[str, Any]) -> list[tuple[str, ...]]:
    """Return a row of the scenarios' benefits for each scenario that others are set against."""
    against = summary["against"]
    references = [reference for name, reference in against.items() if reference != name]
    rows = []
    for reference in dict.fromkeys(references or [summary["base"]]):
        cells = []
        for name, totals in summary["scenarios"].items():
            benefit = totals["users_benefit"] if totals and against[name] == reference else None
            runs = [run for run in summary["runs"] if run["scenario"] == name]
            cells.append(_benefit(benefit, runs))
        rows.append((f"Users' benefit over {reference}", *cells))
    return rows


def _benefit(benefit: float | None, runs: list[Mapping[str, Any]]) -> str:
    """Format the benefit of these runs, with a mark if any of them cannot be compared."""
    if benefit is not None and any(run["comparable"] is False for run in runs):
        return f"{number(benefit)} (not comparable)"
    return number(benefit)


def _label(run: Mapping[str, Any]) -> str:
    return label((run["scenario"], run["period"]))


def _maps(summary: Mapping[str, Any], days: Mapping[str, Daily]) -> tuple[str, str]:
    first = next(iter(days.values()))
    links = replace(link_list(first))
    places = {name: links.join(link_list(day)) for name, day in days.items()}
    count = len(links.keys)
    gaps = {(run["scenario"], run["period"]): run["relative_gap"] for run in summary["runs"]}
    flows = {name: spread(day.flow, places[name], count, np.nan) for name, day in days.items()}
    accuracy = {
        name: sum(
            differences.flow_accuracy(flow, gaps[name, period])
            for period, flow in day.period_flow.items()
        )
        for name, day in days.items()
    }
    figures = {}
    views = []
    right = ""
    for k, name in enumerate(days):
        figures[f"{name}: vehicles a day"] = flows[name]
        base = summary["against"][name]
        if name != base and base in days:
            difference = differences.Difference(
                flows[base], flows[name], accuracy[base] + accuracy[name]
            )
            figures[f"{name}: change"] = difference.change
            views.append(difference.view(title := f"Change in {name}"))
            over = "" if base == summary["base"] else f", against {base}"
            right += heading(f"Largest changes in {name}{over}") + difference.largest(
                f"changes{k}", links.drawn, title
            )
            right += difference.altered(f"altered{k}", links.drawn, title)
    congestible = np.ones(count, bool)
    network = first_network(first)
    congestible[: len(network.tail)] = Delays.of(network).congestible
    for name, flow in flows.items():
        views.append(
            maps.flow_view(f"Flow in {name}", np.nan_to_num(flow), congestible, "vehicles a day")
        )
    return heading("Daily flows") + maps.draw(links.drawn, figures, views), right
