"""One offline HTML page of a result."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np

from pyomo_splt.core.arrays import Flags, Floats, Ints
from pyomo_splt.traffic.analysis.record import SolutionRecord
from pyomo_splt.traffic.outputs import breakdowns, charts, count_sections, maps, page, selections
from pyomo_splt.traffic.outputs.counts import Validation
from pyomo_splt.traffic.outputs.maps import BLUE, GREY, ORANGE, MapLinks, View
from pyomo_splt.traffic.outputs.page import LISTED, LinkRow, heading, table
from pyomo_splt.traffic.outputs.selections import Selection

_RATIO_BANDS = (0.5, 0.8, 1.0, 1.5)  # Of volume/capacity.
_DELAY_BANDS = (0.1, 0.25, 0.5, 1.0)  # Of delay, as a share of the free-flow time.
_BAND_COLOURS = ("#7fb2d6", "#e3b93c", ORANGE, "#c9262c", "#5c0f3c")
_WORTH = {"hardly any": GREY, "saves time": BLUE, "costs time (Braess)": ORANGE}
_HARDLY = 0.01  # Below this share of the largest, a value of capacity is drawn as none.
_NEARLY = 0.9  # A stretch goes on while its links have this share of its worst volume/capacity.


def of_result(
    record: SolutionRecord,
    summary: Mapping[str, Any],
    scenario: str,
    fit: Validation | None,
    worth: Floats | None,
    selected: Sequence[Selection],
) -> str:
    """Return the page. `fit` is the fit to any counts, and `worth` any value of each link's capacity."""
    links = MapLinks.of(record.network)
    congestible = record.instance.delays.rising(record.instance.most_flow)
    facts = _facts(record, summary)
    stopped = record.status != "converged"

    end = (record.iterations, record.relative_gap) if stopped else None
    right = heading("Convergence") + charts.convergence(record.history, end)
    if selected:
        right += selections.section(selected)
    if fit is not None:
        right += count_sections.sections(fit, links)
    for column, groups in summary.get("totals_by", {}).items():
        right += breakdowns.travel(column, groups)
    right += heading("Most congested links") + _congested(record, links, congestible)

    views = _views(record, congestible, worth)
    views += [selection.view(_flow_label(record)) for selection in selected]
    remarks = _closures(record)
    dots = []
    if fit is not None:
        dots = count_sections.dots(fit)
        for link, lines in count_sections.remarks(fit, links).items():
            remarks.setdefault(link, []).extend(lines)
    figures = _figures(record, worth, selected)
    left = heading("Flows") + maps.draw(links, figures, views, dots, remarks)

    model = "system optimum" if summary["model"] == "so" else "user equilibrium"
    if "theta" in summary:
        model += " with logit route choice"
    warnings = []
    if stopped:
        warnings.append(
            f"This run stopped early ({facts['Status']}), so its flows may be far from the answer."
        )
    return page.fill(
        f"{scenario} ({record.network.name}): {model}",
        facts,
        summary["notes"],
        left,
        right,
        top=page.changes("Changes", summary["changes"]),
        warnings=warnings,
        byline=f"Scenario {scenario}, {page.made_at()}.",
    )


def _facts(record: SolutionRecord, summary: Mapping[str, Any]) -> dict[str, str]:
    """Return the figures at the top of the page, by their labels."""
    data = record.network.data
    facts = {
        "Status": page.status(record.status),
        "Relative gap": page.gap(record.relative_gap),
        "Iterations": f"{record.iterations} in {record.solve_seconds:.2f} s",
        "Trips assigned": f"{summary['trips']:,.0f}",
        "Total travel time": f"{summary['total_time']:,.0f}{_unit(data.time_unit)}",
        "Delay": f"{summary['vehicle_delay']:,.0f}{_unit(data.time_unit)}",
        "Distance": f"{summary['vehicle_distance']:,.0f}{_unit(data.length_unit)}",
        "Objective": "none" if record.objective is None else f"{record.objective:,.2f}",
    }
    if "proportionality" in summary:
        facts["Proportional to within"] = f"{summary['proportionality']:.1e} PCE"
    return facts


def _unit(name: str) -> str:
    return f" vehicle-{name}" if name else " in the network's unit"


def _flow_label(record: SolutionRecord) -> str:
    return "flow (PCE)" if any(layer.pce != 1 for layer in record.instance.layers) else "flow"


def _closed_to_all(record: SolutionRecord) -> Flags:
    closed: Flags = np.all([layer.shut for layer in record.instance.layers], axis=0)
    return closed


def _closures(record: SolutionRecord) -> dict[int, list[str]]:
    """Return a remark for each link that is closed, to all traffic or to some classes."""
    layers = record.instance.layers
    shut = np.array([layer.shut for layer in layers])
    remarks = {}
    for link in np.flatnonzero(shut.any(axis=0)).tolist():
        barred = [str(layer.name) for layer in layers if layer.shut[link]]
        whom = "all traffic" if len(barred) == len(layers) else ", ".join(barred)
        remarks[link] = [f"Closed to {whom}"]
    return remarks


def _figures(
    record: SolutionRecord, worth: Floats | None, selected: Sequence[Selection]
) -> dict[str, Floats]:
    """Return the figures that the map shows for a picked link, by their labels."""
    network = record.network
    layers = record.instance.layers
    figures = {_flow_label(record): record.flow}
    if record.lists_classes:
        for class_layer in layers:
            each = f", at {class_layer.pce:g} PCE each" if class_layer.pce != 1 else ""
            figures[f"  {class_layer.name} (vehicles{each})"] = record.class_flow[class_layer.name]
    for selection in selected:
        figures[f"selected {_flow_label(record)}, via {selection.name}:"] = selection.flow
    if network.preload.any():
        figures |= {
            "preload": network.preload,
            "volume (flow + preload)": record.flow + network.preload,
        }
    unit = f" ({network.data.time_unit})" if network.data.time_unit else ""
    is_open = np.isfinite(record.time)
    figures |= {
        "capacity": network.capacity,
        "volume/capacity": np.where(is_open, record.volume_capacity, np.nan),
        f"time{unit}": record.time,
        f"free-flow time{unit}": network.free_flow_time,
        f"delay{unit}": np.where(is_open, _delay(record), np.nan),
    }
    if worth is not None:
        figures["value of capacity"] = worth
    return figures


def _delay(record: SolutionRecord) -> Floats:
    """Return each link's time beyond its free-flow time."""
    with np.errstate(invalid="ignore"):  # A closed link has no finite time.
        return np.nan_to_num(record.time - record.network.free_flow_time, posinf=0.0, neginf=0.0)


def _banded(
    values: Floats, bands: Sequence[float], form: str, congestible: Flags
) -> tuple[Ints, dict[str, str]]:
    """Return each link's colour, by the band that its value falls in, and the key. Colour 0 is for fixed times."""
    labels = [*(f"up to {limit:{form}}" for limit in bands), f"over {bands[-1]:{form}}"]
    key = {"fixed time": GREY} | dict(zip(labels, _BAND_COLOURS, strict=True))
    return np.where(congestible, 1 + np.searchsorted(bands, values), 0), key


def _views(record: SolutionRecord, congestible: Flags, worth: Floats | None) -> list[View]:
    """Return the ways in which the map can draw the links."""
    flow = maps.flow_view("Flow", record.flow, congestible, "flow")
    delay = np.maximum(_delay(record), 0.0)
    share = delay / np.maximum(record.network.free_flow_time, 1e-100)
    longest = float(delay.max())
    views = [
        View(
            "Volume/capacity",
            np.where(congestible, flow.size, 0.0),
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
    closed = _closed_to_all(record)
    views = [view.with_closed(closed) for view in views]
    if len(record.class_flow) > 1:
        for layer in record.instance.layers:
            vehicles = record.class_flow[layer.name]
            unit = f"the vehicles of class {layer.name}"
            view = maps.flow_view(f"Class {layer.name}", vehicles, congestible, unit)
            views.append(view.with_closed(layer.shut))
    if worth is not None:
        top = float(np.abs(worth).max()) or 1.0
        kinds = np.select([worth > _HARDLY * top, worth < -_HARDLY * top], [1, 2])
        caption = f"Width shows the total time that a unit of capacity saves, up to {top:,.3g}."
        views.append(View("Value of capacity", np.abs(worth) / top, kinds, _WORTH, caption))
    return views


def _stretches(
    record: SolutionRecord, streets: Sequence[str], congestible: Flags
) -> Iterator[list[int]]:
    """Yield stretches of road, the most congested first. Each follows one street while that is nearly as congested."""
    n = record.network
    ratio = record.volume_capacity
    left = congestible.copy()
    for worst in np.argsort(-ratio, kind="stable").tolist():
        if not left[worst]:
            continue
        stretch = [worst]
        left[worst] = False
        # Extend the stretch downstream, and then turn it round to extend it upstream.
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


def _congested(record: SolutionRecord, shown: MapLinks, congestible: Flags) -> str:
    """Return the table of the most congested stretches of road."""
    network = record.network
    stretches = islice(_stretches(record, shown.streets, congestible), LISTED)
    rows = [_stretch_row(record, shown.streets, links) for links in stretches]
    unit = f", {network.data.time_unit}" if network.data.time_unit else ""
    volume = "Flow + preload" if network.preload.any() else "Flow"
    if any(layer.pce != 1 for layer in record.instance.layers):
        volume += ", PCE"
    header = ("Link", volume, "Capacity", "V/C", f"Time{unit}", f"Free-flow time{unit}")
    html = table("congested", header, *rows)
    if any(len(row.links) > 1 for row in rows):
        html += "<p>A row of several links has the flow, capacity and V/C of its worst, and the sum of their times.</p>"
    return html


def _stretch_row(record: SolutionRecord, streets: Sequence[str], links: list[int]) -> LinkRow:
    """Describe a stretch by its worst link, and by the sums of its links' times."""
    network = record.network
    worst = max(links, key=lambda link: record.volume_capacity[link])
    nodes = [str(network.nodes[v]) for v in (network.tail[links[0]], *network.head[links])]
    name = " → ".join(nodes if len(nodes) < 5 else (nodes[0], "…", nodes[-1]))
    if len(links) > 1:
        name += f" ({len(links)} links)"
    if streets[worst]:
        name = f"{streets[worst]}: {name}"
    cells = (
        name,
        f"{record.flow[worst] + network.preload[worst]:,.0f}",
        f"{network.capacity[worst]:,.0f}",
        f"{record.volume_capacity[worst]:.2f}",
        f"{record.time[links].sum():.2f}",
        f"{network.free_flow_time[links].sum():.2f}",
    )
    return LinkRow([worst, *(link for link in links if link != worst)], cells)
