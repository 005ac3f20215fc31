"""What a page says of counts: its tables, each link's counts, and the dots on the map."""

import numpy as np

from pyomo_splt.traffic.outputs import charts
from pyomo_splt.traffic.outputs.counts import (
    GOOD_GEH,
    Validation,
    counted_links,
    fit_tables,
    screenline_links,
)
from pyomo_splt.traffic.outputs.maps import MapLinks
from pyomo_splt.traffic.outputs.page import LISTED, LinkRow, heading, number, table


def sections(fit: Validation, links: MapLinks) -> str:
    """Return the sections on the fit to counts."""
    tables = [table(f"groups{i or ''}", *rows) for i, rows in enumerate(fit_tables(fit).values())]
    overall = heading("Counts") + charts.scatter(fit) + "<br>".join(tables)
    return overall + _screenlines(fit) + heading("Counts that fit worst") + _worst(fit, links)


def dots(fit: Validation) -> list[tuple[int, bool]]:
    """Return each counted link, and whether all its counts fit."""
    fits: dict[int, bool] = {}
    for positions, geh in zip(counted_links(fit), fit.geh.tolist(), strict=True):
        for link in positions:
            fits[link] = fits.get(link, True) and geh < GOOD_GEH
    return list(fits.items())


def remarks(fit: Validation, links: MapLinks) -> dict[int, list[str]]:
    """Return a line for each count of each link, the worst first."""
    geh = fit.geh
    lines: dict[int, list[str]] = {}
    for k in np.argsort(-geh, kind="stable").tolist():
        positions = counted_links(fit)[k]
        whose = f"of {fit.classes[k]}" if fit.classes[k] else "of all vehicles"
        line = (
            f"Count {whose}{_extent(positions, links)}: "
            f"{fit.count[k]:,.0f}, assigned {fit.flow[k]:,.0f}, GEH {geh[k]:.1f}"
        )
        for link in positions:
            lines.setdefault(link, []).append(line)
    return lines


def _extent(positions: list[int], links: MapLinks) -> str:
    """Say in brackets what a count covers, if that is more than one link."""
    if len(positions) == 1:
        return ""
    ends = {links.ends[link] for link in positions}
    if not all((head, tail) in ends for tail, head in ends):
        return f" (sum of {len(positions)} links)"
    if len(positions) == 2:
        return " (both directions)"
    return f" (both directions, sum of {len(positions)} links)"


def _screenlines(fit: Validation) -> str:
    """Return the section with each screenline's sums, or nothing if there are no screenlines."""
    crossed = screenline_links(fit)
    if not crossed:
        return ""
    sums = fit.summary()["by"]["screenline"]
    header = ("Screenline", "Counted", "Assigned", "Difference", "Flow/count")
    rows = [LinkRow(links, (name, *_sum_cells(sums[name]))) for name, links in crossed.items()]
    return heading("Sums across screenlines") + table("screenlines", header, *rows)


def _sum_cells(sums: dict[str, float]) -> list[str]:
    return [
        number(sums["count"]),
        number(sums["flow"]),
        number(sums["flow"] - sums["count"], "+z,.0f"),
        number(sums["flow_over_count"], ".3f"),
    ]


def _worst(fit: Validation, links: MapLinks) -> str:
    """Return the table of the counts with the largest GEH."""
    rows = []
    for k in np.argsort(-fit.geh, kind="stable")[:LISTED].tolist():
        positions = counted_links(fit)[k]
        name = links.name(positions[0]) + _extent(positions, links)
        if fit.classes[k]:
            name += f", {fit.classes[k]}"
        cells = name, f"{fit.count[k]:,.0f}", f"{fit.flow[k]:,.0f}", f"{fit.geh[k]:.1f}"
        rows.append(LinkRow(positions, cells))
    return table("worst", ("Link", "Count", "Vehicles", "GEH"), *rows)
