"""A page's totals in parts: travel by a column of the links, and the users' benefit by origin."""

from collections.abc import Mapping

from pyomo_splt.traffic.data.ids import Id
from pyomo_splt.traffic.outputs.page import LISTED, folded, heading, number, table

_MEASURES = {"vehicle_distance": "Distance", "vehicle_time": "Time", "vehicle_delay": "Delay"}
_BLANK = "(blank)"
_SIGNED = "+z,.0f"


def travel(column: str, groups: Mapping[str, Mapping[str, float]]) -> str:
    """Return the section with the distance, time and delay for each value of a link column."""
    rows = [
        (value or _BLANK, *(number(totals[measure]) for measure in _MEASURES))
        for value, totals in groups.items()
    ]
    return heading(f"Travel by {column}") + table("travel", (column, *_MEASURES.values()), *rows)


def travel_changes(column: str, groups: Mapping[str, Mapping[str, tuple[float, float]]]) -> str:
    """Return the section with that travel in two runs, or nothing if no column was asked for."""
    if not groups:
        return ""
    rows = []
    for value, totals in groups.items():
        for measure, label in _MEASURES.items():
            before, after = totals[measure]
            change = number(after - before, _SIGNED)
            rows.append(
                (f"{value or _BLANK}: {label.lower()}", number(before), number(after), change)
            )
    header = (column, "Before", "After", "Change")
    return heading(f"Travel by {column}") + table("travel", header, *rows)


def benefit_by_origin(benefits: Mapping[Id, float]) -> str:
    """Return the section with each origin's benefit, the largest gains and losses first; or nothing."""
    if not benefits:
        return ""
    zones = sorted(benefits, key=lambda zone: -abs(benefits[zone]))
    rows = [(str(zone), number(benefits[zone], _SIGNED)) for zone in zones]
    header = ("Origin", "Benefit")
    html = heading("Users' benefit by origin") + table("origins", header, *rows[:LISTED])
    if others := zones[LISTED:]:
        total = number(sum(benefits[zone] for zone in others), _SIGNED)
        rest = table("other-origins", header, *rows[LISTED:])
        html += folded(f"The other {len(others):,}, with {total} in all", rest)
    return html
