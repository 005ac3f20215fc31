"""study.html: the scenarios side by side, each run's status, and a map of each scenario's daily change."""

from collections.abc import Mapping
from dataclasses import replace
from html import escape

import numpy as np

from pyomo_splt.traffic.data.delays import Delays
from pyomo_splt.traffic.outputs import charts, differences, maps, page
from pyomo_splt.traffic.outputs.counts import Validation, fit_tables
from pyomo_splt.traffic.outputs.page import heading, table
from pyomo_splt.traffic.outputs.settling import Summary
from pyomo_splt.traffic.studies import advice, page_tables
from pyomo_splt.traffic.studies.daily import Daily, first_network, flow_error, link_list
from pyomo_splt.traffic.studies.day_links import spread
from pyomo_splt.traffic.studies.outline import label
from pyomo_splt.traffic.studies.runs import by_run

_CHANGES_SHOWN = 3


def of_study(summary: Summary, days: Mapping[str, Daily], fit: Validation | None) -> str:
    """Return the page, given the contents of study.json, the scenarios' days and any fit to counts."""
    runs = summary["runs"]
    top = "".join(f'<p class="conclusion">{escape(line)}</p>' for line in summary["conclusions"])
    top += page_tables.scenarios(summary) + _changes(summary) + page_tables.runs(summary)
    converged = sum(run["status"] == "converged" for run in runs)
    facts = {
        "Periods": ", ".join(_with_weight(*period) for period in summary["weights"].items()),
        "Runs converged": f"{converged} of {len(runs)}",
    }
    left, right = _maps(summary, days) if days else ("", "")
    if fit:
        right += (
            heading("The day's counts")
            + charts.scatter(fit)
            + table("groups", *fit_tables(fit)["Count"])
        )
    notes = summary["notes"] + by_run(
        {(run["scenario"], run["period"]): _own_notes(run) for run in runs}, len(runs)
    )
    if notes:  # Each run may have several, so they follow the tables.
        items = "".join(f"<li>{escape(note)}</li>" for note in notes)
        top += heading("Notes") + f'<ul id="notes">{items}</ul>'
    title = f"{summary['network']}: study"
    byline = f"Scenarios {', '.join(summary['scenarios'])}. This page was {page.made_at()}."
    html = page.fill(title, facts, [], left, right, top, _warnings(summary), byline)
    return advice.reworded_page(html)


def _own_notes(run: Summary) -> list[str]:
    """Return a run's notes, less those on what cannot be compared, which stand under the scenarios' table."""
    reasons = tuple(reason for reasons in run["not_comparable"].values() for reason in reasons)
    return [note for note in run["notes"] or [] if not note.endswith(reasons)]


def _warnings(summary: Summary) -> list[str]:
    """Return the banners: one for an interruption, one for each run that went wrong, and any on accuracy."""
    runs = summary["runs"]
    warnings = []
    if waiting := sum(run["status"] == "not_run" for run in runs):
        warnings.append(
            f"This study was interrupted, with {waiting} of its {len(runs)} runs still to do. To go on, "
            "repeat the command or the call of run() with the same folder. The finished runs are kept."
        )
    for run in runs:
        name = label((run["scenario"], run["period"]))
        if run["error"]:
            warnings.append(f"{name} failed: {run['error']}")
        elif run["status"] not in ("converged", "not_run"):
            warnings.append(f"{name}: {page.status(run['status'])}")
    return warnings + summary["doubts"]


def _changes(summary: Summary) -> str:
    """Return the section on what each scenario changes. A long list is folded away."""
    items = ""
    for name, lines in summary["changes"].items():
        shown = "; ".join(lines[:_CHANGES_SHOWN]) or "no changes"
        items += f"<li><b>{escape(name)}:</b> {escape(shown)}"
        if rest := lines[_CHANGES_SHOWN:]:
            items += page.folded("The other changes", "<br>".join(map(escape, rest)))
        items += "</li>"
    return heading("What each scenario changes") + f'<ul id="scenario-changes">{items}</ul>'


def _with_weight(period: str, weight: float) -> str:
    return period if weight == 1 else f"{period} (×{weight:g})"


def _maps(summary: Summary, days: Mapping[str, Daily]) -> tuple[str, str]:
    first = next(iter(days.values()))
    links = replace(link_list(first))
    places = {name: links.join(link_list(day)) for name, day in days.items()}
    count = len(links.keys)
    flows = {name: spread(day.flow, places[name], count, np.nan) for name, day in days.items()}
    errors = {name: spread(flow_error(day), places[name], count) for name, day in days.items()}
    figures = {}
    views = []
    right = ""
    for k, name in enumerate(days):
        figures[f"{name}: vehicles a day"] = flows[name]
        base = summary["against"][name]
        if name != base and base in days:
            error = np.hypot(errors[base], errors[name])
            difference = differences.Difference(flows[base], flows[name], error)
            figures[f"{name}: change"] = difference.change
            title = f"Change in {name}"
            views += difference.views(title, f"With unsettled changes in {name}")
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
