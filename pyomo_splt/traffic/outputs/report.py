"""One offline HTML page of a result."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.traffic.analysis.record import SolutionRecord
from pyomo_splt.traffic.outputs import charts, maps, page
from pyomo_splt.traffic.outputs.counts import GOOD_GEH, Validation, counted_links, fit_tables
from pyomo_splt.traffic.outputs.maps import BLUE, GREY, ORANGE, MapLinks, View
from pyomo_splt.traffic.outputs.page import LISTED, LinkRow, heading, table

_RATIO_BANDS = (0.5, 0.8, 1.0, 1.5)  # Of volume/capacity.
_DELAY_BANDS = (0.1, 0.25, 0.5, 1.0)  # Of delay, as a share of the free-flow time.
_BAND_COLOURS = ("#7fb2d6", "#e3b93c", ORANGE, "#c9262c", "#5c0f3c")
_WORTH = {"hardly any": GREY, "saves time": BLUE, "costs time (Braess)": ORANGE}
_HARDLY = 0.01  # Of the largest value of capacity.
_NEARLY = 0.9  # Of a stretch's worst volume/capacity.


def of_result(
    record: SolutionRecord, summary: Mapping[str, Any], fit: Validation | None, worth: Floats | None
) -> str:
    extra = record.network.data
    links = MapLinks.of(record.network)
    congestible = record.instance.delays.rising(record.instance.most_flow)
    facts = {
        "Status": page.status(record.status),
        "Relative gap": page.gap(record.relative_gap),
        "Iterations": f"{record.iterations} in {record.solve_seconds:.2f} s",
        "Trips assigned": f"{summary['trips']:,.0f}",
        "Total travel time": f"{summary['total_time']:,.0f}{_unit(extra.time_unit)}",
        "Delay": f"{summary['vehicle_delay']:,.0f}{_unit(extra.time_unit)}",
        "Distance": f"{summary['vehicle_distance']:,.0f}{_unit(extra.length_unit)}",
        "Objective": "none" if record.objective is None else f"{record.objective:,.2f}",
    }
    if "proportionality" in summary:
        facts["Proportional to within"] = f"{summary['proportionality']:.1e} PCE"
    stopped = record.status != "converged"
    end = (record.iterations, record.relative_gap) if stopped else None
    right = heading("Convergence") + charts.convergence(record.history, end)
    if fit is not None:
        tables = (
            table(f"groups{i or ''}", *rows) for i, rows in enumerate(fit_tables(fit).values())
        )
        right += heading("Counts") + charts.scatter(fit) + "<br>".join(tables)
        right += heading("Counts that fit worst") + _worst_counts(fit, links)
    for name, groups in summary.get("totals_by", {}).items():
        rows = (
            (value, *(f"{x:,.0f}" for x in totals.values())) for value, totals in groups.items()
        )
        right += heading("Travel") + table("travel", (name, "Distance", "Time", "Delay"), *rows)
    right += heading("Most congested links") + _congested(record, links, congestible)
    model = "system optimum" if summary["model"] == "so" else "user equilibrium"
    model += " with logit route choice" if "theta" in summary else ""
    fits = zip(counted_links(fit), (fit.geh < GOOD_GEH).tolist(), strict=True) if fit else ()
    counted = [(positions[0], is_good) for positions, is_good in fits]
    views = _views(record, congestible, worth)
    left = heading("Flows") + maps.draw(links, _figures(record, fit, worth), views, counted)
    warning = (
        f"This run stopped early ({facts['Status']}), so its flows may be far from the answer."
    )
    title = f"{record.network.name}: {model}"
    warnings = [warning] if stopped else []
    return page.fill(title, facts, summary["notes"], left, right, "", warnings)


def _unit(name: str) -> str:
    return f" vehicle-{name}" if name else " in the network's unit"


def _figures(
    record: SolutionRecord, fit: Validation | None, worth: Floats | None
) -> dict[str, Floats]:
    """The classes' vehicles times their PCE add up to the flow, and with the preload to the volume."""
    network = record.network
    layers = record.instance.layers
    figures = {"flow (PCE)" if any(layer.pce != 1 for layer in layers) else "flow": record.flow}
    if record.lists_classes:
        for class_layer in layers:
            each = f", at {class_layer.pce:g} PCE each" if class_layer.pce != 1 else ""
            figures[f"  {class_layer.name} (vehicles{each})"] = record.class_flow[class_layer.name]
    if network.preload.any():
        figures |= {
            "preload": network.preload,
            "volume (flow + preload)": record.flow + network.preload,
        }
    unit = f" ({network.data.time_unit})" if network.data.time_unit else ""
    figures |= {
        "capacity": network.capacity,
        "volume/capacity": record.volume_capacity,
        f"time{unit}": record.time,
        f"free-flow time{unit}": network.free_flow_time,
        f"delay{unit}": _delay(record),
    }
    if fit:
        for links, count, geh in zip(counted_links(fit), fit.count, fit.geh, strict=True):
            for name, value in (("count", count), ("GEH", geh)):
                figures.setdefault(name, np.full(len(record.flow), np.nan))[links] = value
    return figures | ({} if worth is None else {"value of capacity": worth})


def _delay(record: SolutionRecord) -> Floats:
    with np.errstate(invalid="ignore"):  # A closed link has no finite time.
        return np.nan_to_num(record.time - record.network.free_flow_time, posinf=0.0, neginf=0.0)


def _banded(
    values: Floats, bands: Sequence[float], form: str, congestible: Ints
) -> tuple[Ints, dict[str, str]]:
    labels = [*(f"up to {limit:{form}}" for limit in bands), f"over {bands[-1]:{form}}"]
    key = {"fixed time": GREY} | dict(zip(labels, _BAND_COLOURS, strict=True))
    return congestible * (1 + np.searchsorted(bands, values)), key


def _views(record: SolutionRecord, congestible: Ints, worth: Floats | None) -> list[View]:
    flow = maps.flow_view("Flow", record.flow, congestible, "flow")
    delay = np.maximum(_delay(record), 0.0)
    share = delay / np.maximum(record.network.free_flow_time, 1e-100)
    longest = float(delay.max())
    views = [
        View(
            "Volume/capacity",
            congestible * flow.size,
            *_banded(record.volume_capacity, _RATIO_BANDS, "g", congestible),
            flow.caption,
        ),
        flow,
        View(
            "Delay",
            delay / (longest or 1.0),
            *_banded(share, _DELAY_BANDS, ".0%", congestible),
            f"Width shows a vehicle's delay, up to {longest:,.3g}, and colour its share of the free-flow time.",
        ),
    ]
    if len(record.class_flow) > 1:
        for name, vehicles in record.class_flow.items():
            views.append(
                maps.flow_view(
                    f"Class {name}", vehicles, congestible, f"the vehicles of class {name}"
                )
            )
    if worth is not None:
        top = float(np.abs(worth).max()) or 1.0
        kinds = np.select([worth > _HARDLY * top, worth < -_HARDLY * top], [1, 2])
        caption = f"Width shows the total time that a unit of capacity saves, up to {top:,.3g}."
        views.append(View("Value of capacity", np.abs(worth) / top, kinds, _WORTH, caption))
    return views


def _worst_counts(fit: Validation, links: MapLinks) -> str:
    rows = []
    for k in np.argsort(-fit.geh, kind="stable")[:LISTED].tolist():
        positions = counted_links(fit)[k]
        name = links.name(positions[0]) + (
            f" (sum of {len(positions)} links)" if len(positions) > 1 else ""
        )
        name += f", {fit.classes[k]}" if fit.classes[k] else ""
        rows.append(
            LinkRow(
                positions,
                (name, f"{fit.count[k]:,.0f}", f"{fit.flow[k]:,.0f}", f"{fit.geh[k]:.1f}"),
            )
        )
    return table("worst", ("Link", "Count", "Vehicles", "GEH"), *rows)


def _stretches(
    record: SolutionRecord, streets: Sequence[str], congestible: Ints
) -> Iterator[list[int]]:
    """From each worst link that is left, on along the same street while that is nearly as congested."""
    n = record.network
    ratio = record.volume_capacity
    left = congestible.copy()
    for worst in np.argsort(-ratio, kind="stable").tolist():
        if not left[worst]:
            continue
        stretch = [worst]
        left[worst] = False
        for here, there in ((n.head, n.tail), (n.tail, n.head)):
            while True:
                seen = np.append(n.tail[stretch], n.head[stretch])
                near = left & (there == here[stretch[-1]]) & (ratio > _NEARLY * ratio[worst])
                onward = [
                    i
                    for i in np.flatnonzero(near).tolist()
                    if streets[i] == streets[worst] and here[i] not in seen
                ]
                if not onward:
                    break
                stretch.append(max(onward, key=ratio.__getitem__))
                left[stretch[-1]] = False
            stretch.reverse()
        yield stretch


def _congested(record: SolutionRecord, shown: MapLinks, congestible: Ints) -> str:
    n = record.network
    rows = []
    for links in islice(_stretches(record, shown.streets, congestible), LISTED):
        i = max(links, key=record.volume_capacity.__getitem__)
        nodes = [str(n.nodes[v]) for v in (n.tail[links[0]], *n.head[links])]
        name = " → ".join(nodes if len(nodes) < 5 else (nodes[0], "…", nodes[-1]))
        name += f" ({len(links)} links)" if len(links) > 1 else ""
        cells = (
            (f"{shown.streets[i]}: " if shown.streets[i] else "") + name,
            *(f"{value:,.0f}" for value in (record.flow[i] + n.preload[i], n.capacity[i])),
            f"{record.volume_capacity[i]:.2f}",
            *(f"{values[links].sum():.2f}" for values in (record.time, n.free_flow_time)),
        )
        rows.append(LinkRow([i, *(k for k in links if k != i)], cells))
    unit = f", {n.data.time_unit}" if n.data.time_unit else ""
    volume = "Flow + preload" if n.preload.any() else "Flow"
    volume += ", PCE" if any(layer.pce != 1 for layer in record.instance.layers) else ""
    merged = "<p>A row of several links has the flow, capacity and V/C of its worst, and the sum of their times.</p>"
    header = ("Link", volume, "Capacity", "V/C", f"Time{unit}", f"Free-flow time{unit}")
    return table("congested", header, *rows) + (
        merged if any(len(row.links) > 1 for row in rows) else ""
    )
