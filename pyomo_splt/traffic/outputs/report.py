"""One offline HTML page: the flow map, the convergence and the most congested links."""

import math
from html import escape
from importlib import resources
from string import Template
from typing import Any

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.traffic.outputs.view import ResultView

# The upper end of each band of volume/capacity, and its colour, from light to dark.
_BANDS = (
    (0.5, "#7fb2d6"),
    (0.8, "#e3b93c"),
    (1.0, "#e8771f"),
    (1.5, "#c9262c"),
    (math.inf, "#5c0f3c"),
)
_NO_DELAY = "#c3c9cf"
_SIZE = 1000
_SKETCHED = 500  # The most nodes that are laid out when there are no coordinates.


def page(result: ResultView) -> str:
    summary = result.summary()
    gap = "unknown" if result.relative_gap is None else f"{result.relative_gap:.1e}"
    facts = {
        "Status": result.status.replace("_", " "),
        "Relative gap": gap,
        "Iterations": f"{result.iterations} in {result.solve_seconds:.2f} s",
        "Trips assigned": f"{summary['trips']:,.0f}",
        "Total travel time": f"{summary['total_time']:,.0f}",
        "Objective": "none" if result.objective is None else f"{result.objective:,.2f}",
    }
    template = Template(resources.files(__package__).joinpath("report.html").read_text("utf-8"))
    return template.substitute(
        name=escape(result.network.name),
        model="system optimum" if summary["model"] == "so" else "user equilibrium",
        facts="".join(
            f"<div><dt>{name}</dt><dd>{value}</dd></div>" for name, value in facts.items()
        ),
        notes="".join(f"<li>{escape(note)}</li>" for note in result.notes),
        map=_map(result),
        convergence=_convergence(result),
        congested=_congested(result),
    )


def _positions(result: ResultView) -> tuple[Floats | None, str]:
    """Each node's place, or NaN; and a remark on where the places came from."""
    network = result.network
    if network.coordinates:
        xy = np.array([network.coordinates.get(node, (np.nan, np.nan)) for node in network.nodes])
        known = xy[~np.isnan(xy[:, 0])]
        if len(known):
            if (np.abs(known) <= (180, 90)).all() and np.ptp(known, axis=0).max() < 5:  # Degrees.
                xy[:, 0] *= math.cos(math.radians(known[:, 1].mean()))
            return xy, ""
    if len(network.nodes) > _SKETCHED:
        return None, "There is no map, as the nodes have no coordinates. Give them with --nodes."
    import networkx  # It is slow to import, and seldom needed.

    graph = networkx.Graph(zip(network.tail.tolist(), network.head.tolist(), strict=True))
    places = networkx.spring_layout(graph, seed=0, iterations=200)
    xy = np.array([places.get(i, (np.nan, np.nan)) for i in range(len(network.nodes))])
    return xy, " The nodes have no coordinates, so this layout is a sketch."


def _map(result: ResultView) -> str:
    xy, remark = _positions(result)
    if xy is None:
        return f"<p>{remark}</p>"
    network, congestible = result.network, result._scenario.delays.rise > 0
    xy = (xy - np.nanmin(xy, axis=0)) * (1, -1)
    xy *= _SIZE / (np.nanmax(np.abs(xy)) or 1.0)
    most = result.flow[congestible].max(initial=0.0) or result.flow.max() or 1.0
    widest = float(np.clip(280 / math.sqrt(len(result.flow)), 2.5, 14))
    width = np.where(congestible, 0.5 + widest * result.flow / most, 0.5)
    start, along = xy[network.tail], xy[network.head] - xy[network.tail]
    side = along[:, ::-1] * (-1, 1) / np.maximum(np.hypot(*along.T), 1e-9)[:, None]
    start = start + side * (width / 2 + 0.2)[:, None]  # Each direction keeps to its right.
    band = np.searchsorted([limit for limit, _ in _BANDS[:-1]], result.volume_capacity)
    ends, lines = network.links, []
    for i in np.argsort(np.where(congestible, result.volume_capacity, -1), kind="stable").tolist():
        if not np.isnan(along[i]).any():
            tip = f"{ends[i][0]} → {ends[i][1]}: flow {result.flow[i]:,.0f}, time {result.time[i]:.3g}"
            lines.append(
                f'<path d="M{start[i, 0]:.1f} {start[i, 1]:.1f}l{along[i, 0]:.1f} {along[i, 1]:.1f}" '
                f'stroke="{_BANDS[band[i]][1] if congestible[i] else _NO_DELAY}" '
                f'stroke-width="{width[i]:.1f}"><title>{escape(tip)}</title></path>'
            )
    right, top = np.nanmax(xy[:, 0]), np.nanmin(xy[:, 1])
    labels = [f"up to {limit:g}" for limit, _ in _BANDS[:-1]] + [
        f"over {_BANDS[-2][0]:g}",
        "fixed time",
    ]
    colours = [colour for _, colour in _BANDS] + [_NO_DELAY]
    key = "".join(
        f'<span><i style="background:{c}"></i>{label}</span>'
        for c, label in zip(colours, labels, strict=True)
    )
    return (
        f'<p class="key">Volume/capacity: {key}</p>'
        f'<svg id="map" role="img" aria-label="Flow map" viewBox="-20 {top - 20:.0f} {right + 40:.0f} {40 - top:.0f}">'
        f"{''.join(lines)}</svg><p>Width shows flow, up to {most:,.0f}.{remark}</p>"
    )


def _convergence(result: ResultView) -> str:
    rows = [row for row in result.history if math.isfinite(row.gap)]
    if not rows:
        return "<p>No iteration was completed.</p>"
    logs = np.log10([max(row.gap, 1e-16) for row in rows])
    low, high = math.floor(logs.min()), math.floor(logs.max()) + 1
    first, last = rows[0].iteration, max(rows[-1].iteration, rows[0].iteration + 1)

    def y(level: Any) -> Any:
        return 10 + 190 * (high - level) / (high - low)

    parts = [
        f'<path d="M45 {y(level):.0f}H490" stroke="#e3e7eb"/>'
        f'<text x="40" y="{y(level) + 4:.0f}" text-anchor="end">1e{level}</text>'
        for level in range(high, low - 1, -math.ceil((high - low) / 8))
    ]
    points = [
        (45 + 445 * (row.iteration - first) / (last - first), y(level))
        for row, level in zip(rows, logs, strict=True)
    ]
    parts.append(
        f'<polyline fill="none" stroke="#1f6fb2" points="{" ".join(f"{a:.1f},{b:.1f}" for a, b in points)}"/>'
    )
    parts += [
        f'<circle cx="{a:.1f}" cy="{b:.1f}" r="3" stroke="#1f6fb2" fill="{"#1f6fb2" if row.certified else "#fff"}"/>'
        for row, (a, b) in zip(rows, points, strict=True)
    ]
    parts.append(
        f'<text x="45" y="220">iteration {first}</text><text x="490" y="220" text-anchor="end">{last}</text>'
    )
    return (
        f'<svg id="convergence" role="img" aria-label="Relative gap" viewBox="0 0 500 226">{"".join(parts)}</svg>'
        "<p>The relative gap at each iteration. Hollow points are estimates.</p>"
    )


def _congested(result: ResultView) -> str:
    network, rows = result.network, []
    congestible = np.flatnonzero(result._scenario.delays.rise > 0)
    for i in congestible[np.argsort(-result.volume_capacity[congestible], kind="stable")[:15]]:
        name = escape(f"{network.nodes[network.tail[i]]} → {network.nodes[network.head[i]]}")
        numbers = (
            f"{result.flow[i]:,.0f}",
            f"{network.capacity[i]:,.0f}",
            f"{result.volume_capacity[i]:.2f}",
        )
        cells = name, *numbers, f"{result.time[i]:.2f}", f"{network.free_flow_time[i]:.2f}"
        rows.append("<tr>" + "".join(f"<td>{cell}</td>" for cell in cells) + "</tr>")
    return "".join(rows)
