"""One offline HTML page: of a result, or of the differences between two."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from importlib import resources
from itertools import islice
from string import Template
from typing import Any

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.traffic.data.network import Network
from pyomo_splt.traffic.data.shapes import Shapes
from pyomo_splt.traffic.formats.table import simplify
from pyomo_splt.traffic.outputs import charts, maps
from pyomo_splt.traffic.outputs.counts import GOOD_GEH, Validation
from pyomo_splt.traffic.outputs.view import ResultView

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
_WORTH = {"hardly any": _GREY, "saves time": "#1b8a5a", "costs time (Braess)": "#c9262c"}
_HARDLY = 0.01  # Of the largest change.
_LISTED = 15
_NEARLY = 0.9
_STREET = ("name", "streetname", "street", "roadname", "road", "stname")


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


def page(
    result: ResultView, summary: Mapping[str, Any], fit: Validation | None, worth: Floats | None
) -> str:
    extra = result.network._extra
    facts = {
        "Status": result.status.replace("_", " "),
        "Relative gap": "unknown" if result.relative_gap is None else f"{result.relative_gap:.1e}",
        "Iterations": f"{result.iterations} in {result.solve_seconds:.2f} s",
        "Trips assigned": f"{summary['trips']:,.0f}",
        "Total travel time": f"{summary['total_time']:,.0f}{_unit(extra.time_unit)}",
        "Delay": f"{summary['vehicle_delay']:,.0f}{_unit(extra.time_unit)}",
        "Distance": f"{summary['vehicle_distance']:,.0f}{_unit(extra.length_unit)}",
        "Objective": "none" if result.objective is None else f"{result.objective:,.2f}",
    }
    if "proportionality" in summary:
        facts["Proportional to within"] = f"{summary['proportionality']:.1e} PCE"
    right = f"<h2>Convergence</h2>{charts.convergence(result.history)}"
    if fit is not None:
        tables = (
            _table(f"groups{i or ''}", *rows) for i, rows in enumerate(fit._tables().values())
        )
        right += f"<h2>Counts</h2>{charts.scatter(fit)}{'<br>'.join(tables)}"
    for name, groups in summary.get("totals_by", {}).items():
        rows = ((value, *(f"{x:,.0f}" for x in own.values())) for value, own in groups.items())
        right += f"<h2>Travel</h2>{_table('travel', (name, 'Distance', 'Time', 'Delay'), *rows)}"
    right += f"<h2>Most congested links</h2>{_congested(result)}"
    model = "system optimum" if summary["model"] == "so" else "user equilibrium"
    model += " with logit route choice" if "theta" in summary else ""
    title = f"{result.network.name}: {model}"
    return _fill(
        title, facts, summary["notes"], f"<h2>Flows</h2>{_flow_map(result, fit, worth)}", right
    )


def _unit(name: str) -> str:
    return f" vehicle-{name}" if name else " in the network's unit"


def _streets(network: Network) -> list[str]:
    named = (cells for name, cells in network._extra.labels.items() if simplify(name) in _STREET)
    return next(named, [""] * len(network.tail))


def _flow_map(result: ResultView, fit: Validation | None, worth: Floats | None) -> str:
    network, congestible = result.network, result._scenario.delays.congestible
    most = result.flow[congestible].max(initial=0.0) or result.flow.max() or 1.0
    labels = [*(f"up to {limit:g}" for limit in _BANDS), f"over {_BANDS[-1]:g}"]
    unit = f" ({network._extra.time_unit})" if network._extra.time_unit else ""
    figures = {
        "flow": result.flow,
        "capacity": network.capacity,
        "volume/capacity": result.volume_capacity,
        f"time{unit}": result.time,
        f"free-flow time{unit}": network.free_flow_time,
    }
    counted = []
    for links, count, geh in zip(fit._positions, fit.count, fit.geh, strict=True) if fit else ():
        for name, value in (("count", count), ("GEH", geh)):
            figures.setdefault(name, np.full(len(result.flow), np.nan))[links] = value
        counted.append((links[0], bool(geh < GOOD_GEH)))
    names = zip(_streets(network), network.links, network.link_ids, strict=True)
    drawing = maps.Drawing(
        [(f"{street}: " if street else "") + f"{u} → {v}, link {i}" for street, (u, v), i in names],
        figures,
        congestible * result.flow / most,
        congestible * (1 + np.searchsorted(_BANDS, result.volume_capacity)),
        {"fixed time": _GREY} | dict(zip(labels, _BAND_COLOURS, strict=True)),
        "Volume/capacity",
        f"Width shows flow, up to {most:,.0f}.",
        counted,
    )
    views = [drawing]
    if worth is not None:
        figures["value of capacity"], top = worth, float(np.abs(worth).max()) or 1.0
        kinds = np.select([worth > _HARDLY * top, worth < -_HARDLY * top], [1, 2])
        caption = f"Width shows the total time that a unit of capacity saves, up to {top:,.3g}."
        views.append(
            maps.Drawing([], {}, np.abs(worth) / top, kinds, _WORTH, "Value of capacity", caption)
        )
    return maps.draw(Shapes.on_map(network), network._extra.crs, network.links, *views)


def _stretches(result: ResultView, streets: list[str]) -> Iterator[list[int]]:
    """From each worst link that is left, on along the same street while that is nearly as congested."""
    n, ratio = result.network, result.volume_capacity
    left = result._scenario.delays.congestible.copy()
    for worst in np.argsort(-ratio, kind="stable").tolist():
        if not left[worst]:
            continue
        stretch, left[worst] = [worst], False
        for here, there in ((n.head, n.tail), (n.tail, n.head)):
            while True:
                seen = np.append(n.tail[stretch], n.head[stretch])
                near = left & (there == here[stretch[-1]]) & (ratio > _NEARLY * ratio[worst])
                onward = [
                    i
                    for i in np.flatnonzero(near)
                    if streets[i] == streets[worst] and here[i] not in seen
                ]
                if not onward:
                    break
                stretch.append(max(onward, key=ratio.__getitem__))
                left[stretch[-1]] = False
            stretch.reverse()
        yield stretch


def _congested(result: ResultView) -> str:
    """A stretch has its worst link's flow, capacity and ratio, and the sum of its links' times."""
    n, streets, rows = result.network, _streets(result.network), []
    for links in islice(_stretches(result, streets), _LISTED):
        i = max(links, key=result.volume_capacity.__getitem__)
        nodes = [str(n.nodes[v]) for v in (n.tail[links[0]], *n.head[links])]
        name = " → ".join(
            nodes if len(nodes) < 5 else (nodes[0], f"({len(links)} links)", nodes[-1])
        )
        rows.append((
            (f"{streets[i]}: " if streets[i] else "") + name,
            *(f"{values[i]:,.0f}" for values in (result.flow, n.capacity)),
            f"{result.volume_capacity[i]:.2f}",
            *(f"{values[links].sum():.2f}" for values in (result.time, n.free_flow_time)),
        ))  # fmt: skip
    unit = f", {n._extra.time_unit}" if n._extra.time_unit else ""
    return _table(
        "congested",
        ("Link", "Flow", "Capacity", "V/C", f"Time{unit}", f"Free-flow time{unit}"),
        *rows,
    )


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
