"""Vehicle distance, time and delay: in all, and by a column of the links."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.traffic.data.ids import numbered

MEASURES = ("vehicle_distance", "vehicle_time", "vehicle_delay")
Totals = dict[str, float]


def on_links(vehicles: Floats, length: Floats, time: Floats, free_flow_time: Floats) -> Floats:
    """A row for each measure. Delay is the time beyond the free-flow time."""
    used = vehicles > 0
    travel = np.zeros((len(MEASURES), len(vehicles)))
    travel[:, used] = vehicles[used] * [length[used], time[used], time[used] - free_flow_time[used]]
    return np.nan_to_num(travel, posinf=0.0)


def in_all(travel: Floats) -> Totals:
    return dict(zip(MEASURES, travel.sum(axis=1).tolist(), strict=True))


def grouped(travel: Floats, values: Sequence[str]) -> dict[str, Totals]:
    """Total the travel for each of the links' values. Numbers come in their order, and before words."""
    place = numbered(sorted(set(values), key=lambda v: (len(v) if v.isdigit() else 99, v)))
    group = np.array([place[value] for value in values])
    sums = np.array([np.bincount(group, row) for row in travel])
    return {value: in_all(sums[:, [i]]) for value, i in place.items()}


def changes(
    before: Mapping[str, Totals], after: Mapping[str, Totals]
) -> dict[str, dict[str, tuple[float, float]]]:
    """For each value and measure, its totals before and after."""
    none = dict.fromkeys(MEASURES, 0.0)
    both = {
        value: (before.get(value, none), after.get(value, none)) for value in {**before, **after}
    }
    return {
        value: {name: (a[name], b[name]) for name in MEASURES} for value, (a, b) in both.items()
    }


def link_table(
    ends: Sequence[Any], ids: list[Any], columns: Mapping[str, Floats]
) -> dict[str, list[Any]]:
    """Return the columns of links.csv: the links' ends, these figures, and the links' ids."""
    numbers = {name: values.tolist() for name, values in columns.items()}
    return {"from": [u for u, _ in ends], "to": [v for _, v in ends], **numbers, "link_id": ids}
