"""One offline HTML page: of a result, or of the differences between two."""

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib import resources
from string import Template
from typing import Any

import numpy as np

from pyomo_splt.traffic.outputs import charts, maps
from pyomo_splt.traffic.outputs.counts import Validation
from pyomo_splt.traffic.outputs.view import ResultView
from pyomo_splt.traffic.shapes import Shapes

_GREY = "#c3c9cf"
_BANDS = (0.5, 0.8, 1.0, 1.5)  # Of volume/capacity.
_BAND_COLOURS = ("#7fb2d6", "#e3b93c", "#e8771f", "#c9262c", "#5c0f3c")
_CHANGES = {
    "hardly any": _GREY,
    "less flow": "#1f6fb2",
    "more flow": "#e8771f",
    "link removed": "#5c0f3c",
    "link added": "#1b8a5a",
}
_HARDLY = 0.01  # Of the largest change.
_LISTED = 15


def _fill(title: str, facts: Mapping[str, str], notes: Iterable[str], left: str, right: str) -> str:
    template, script = (
        resources.files(__package__).joinpath(name).read_text("utf-8")
        for name in ("report.html", "map.js")
    )
    return Template(template).substitute(
        title=escape(title),
        facts="".join(
            f"<div><dt>{name}</dt><dd>{value}</dd></div>" for name, value in facts.items()
        ),
        notes="".join(f"<li>{escape(note)}</li>" for note in notes),
        left=left,
        right=right,
        script=script,
    )


def _table(name: str, header: Sequence[str], *rows: Sequence[str]) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return (
        f'<table id="{name}">{row("th", header)}{"".join(row("td", own) for own in rows)}</table>'
    )


def page(result: ResultView, summary: Mapping[str, Any], fit: Validation | None) -> str:
    facts = {
        "Status": result.status.replace("_", " "),
        "Relative gap": "unknown" if result.relative_gap is None else f"{result.relative_gap:.1e}",
        "Iterations": f"{result.iterations} in {result.solve_seconds:.2f} s",
        "Trips assigned": f"{summary['trips']:,.0f}",
        "Total travel time": f"{summary['total_time']:,.0f}",
        "Objective": "none" if result.objective is None else f"{result.objective:,.2f}",
    }
    if "proportionality" in summary:
        facts["Proportional to within"] = f"{summary['proportionality']:.1e} PCE"
    right = f"<h2>Convergence</h2>{charts.convergence(result.history)}"
    if fit is not None:
        right += f"<h2>Counts</h2>{charts.scatter(fit)}{_table('groups', *fit._cells())}"
    right += f"<h2>Most congested links</h2>{_congested(result)}"
    model = "system optimum" if summary["model"] == "so" else "user equilibrium"
    title = f"{result.network.name}: {model}"
    return _fill(title, facts, summary["notes"], f"<h2>Flows</h2>{_flow_map(result)}", right)


def _flow_map(result: ResultView) -> str:
    network, congestible = result.network, result._scenario.delays.congestible
    most = result.flow[congestible].max(initial=0.0) or result.flow.max() or 1.0
    labels = [*(f"up to {limit:g}" for limit in _BANDS), f"over {_BANDS[-1]:g}"]
    drawing = maps.Drawing(
        [f"{u} → {v}, link {i}" for (u, v), i in zip(network.links, network.link_ids, strict=True)],
        {
            "flow": result.flow,
            "capacity": network.capacity,
            "volume/capacity": result.volume_capacity,
            "time": result.time,
            "free-flow time": network.free_flow_time,
        },
        congestible * result.flow / most,
        congestible * (1 + np.searchsorted(_BANDS, result.volume_capacity)),
        {"fixed time": _GREY} | dict(zip(labels, _BAND_COLOURS, strict=True)),
        "Volume/capacity",
        f"Width shows flow, up to {most:,.0f}.",
    )
    return maps.draw(Shapes.on_map(network), network._extra.crs, network.links, drawing)


def _congested(result: ResultView) -> str:
    network, congestible = result.network, np.flatnonzero(result._scenario.delays.congestible)
    worst = congestible[np.argsort(-result.volume_capacity[congestible], kind="stable")[:_LISTED]]
    rows = (
        (
            f"{network.nodes[network.tail[i]]} → {network.nodes[network.head[i]]}",
            *(f"{values[i]:,.0f}" for values in (result.flow, network.capacity)),
            *(f"{x[i]:.2f}" for x in (result.volume_capacity, result.time, network.free_flow_time)),
        )
        for i in worst
    )
    return _table("congested", ("Link", "Flow", "Capacity", "V/C", "Time", "Free-flow time"), *rows)


def difference_page(
    before: Mapping[str, Any], after: Mapping[str, Any], links: Sequence[Any], shapes: Shapes | None, crs: str
) -> str:  # fmt: skip
    """`links` are those of a Comparison, the largest change first."""
    numbers = np.array([link[2:] for link in links], float).T
    old, new, change = numbers[:3]
    most, names = abs(change[0]) or 1.0, [f"{link.tail} → {link.head}" for link in links]
    kinds = [np.isnan(old), np.isnan(new), change > _HARDLY * most, change < -_HARDLY * most]
    labels = ("flow before", "flow after", "change", "time before", "time after")
    drawing = maps.Drawing(
        names,
        dict(zip(labels, numbers, strict=True)),
        np.abs(change) / most,
        np.select(kinds, [4, 3, 2, 1]),
        _CHANGES,
        "Change",
        f"Width shows the change of flow, up to {most:,.0f}.",
    )
    facts = {
        label: f"{before[key]:,.0f} → {after[key]:,.0f} ({after[key] - before[key]:+,.0f})"
        for label, key in (("Trips assigned", "trips"), ("Total travel time", "total_time"))
    }
    facts["Relative gaps"] = " and ".join(
        "unknown" if side["relative_gap"] is None else f"{side['relative_gap']:.1e}"
        for side in (before, after)
    )
    rows = (
        (name, *("-" if math.isnan(x) else f"{x:,.0f}" for x in own[:2]), f"{own[2]:+,.0f}")
        for name, own in zip(names[:_LISTED], numbers.T, strict=False)
    )
    left = maps.draw(shapes, crs, [link[:2] for link in links], drawing)
    right = _table("changes", ("Link", "Before", "After", "Change"), *rows)
    title = f"{after['network']}: changes of flow"
    return _fill(
        title, facts, [], f"<h2>Differences</h2>{left}", f"<h2>Largest changes</h2>{right}"
    )
