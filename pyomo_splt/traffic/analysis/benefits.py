"""The users' benefit by the rule of a half: Σ ½(trips before + after) × (cost before − after), in units of cost."""

from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.traffic.data.ids import Id, listed
from pyomo_splt.traffic.formats.pairs import Pairs


class Benefits(NamedTuple):
    """The users' benefit with its parts. If it cannot be known, `total` is None and a note says why."""

    total: float | None
    by_class: dict[str, float]
    by_origin: dict[Id, float]
    notes: list[str]
    lacks_pairs: bool = False  # Whether some pair travels only before, or only after.
    # For each of the two runs, the largest ratio of a pair's mean trips to its trips in that run.
    leverage: tuple[float, float] = (1.0, 1.0)
    largest_saving: float = 0.0  # The largest change of any pair's cost, whether up or down.


def benefits(old: Pairs | None, new: Pairs | None) -> Benefits:
    """Add up the rule of a half over the pairs that travel both before and after."""
    if old is None or new is None:
        return Benefits(
            None, {}, {}, ["a result is too old to hold its pairs' costs, so there is no benefit"]
        )
    notes = []
    if len(old.classes) == len(new.classes) == 1 and old.classes != new.classes:
        notes.append(f"class {old.classes[0]} is taken to be class {new.classes[0]} afterwards")
        old = old._replace(classes=new.classes)
    if lone := sorted(set(old.classes) ^ set(new.classes)):
        return Benefits(
            None, {}, {}, [f"only one result has class {listed(lone)}, so there is no benefit"]
        )
    before = new.matched(old, old.trips)
    mean_trips = 0.5 * (before + new.trips)
    saving = new.matched(old, old.cost) - new.cost
    gain = mean_trips * saving
    lacks_pairs = False
    for word, trips, is_lone in (
        ("before", old.trips, np.isnan(old.matched(new, new.trips))),
        ("after", new.trips, np.isnan(before)),
    ):
        if is_lone.any():
            lacks_pairs = True
            notes.append(
                f"the benefit leaves out {is_lone.sum():,} pairs with {trips[is_lone].sum():,.6g} trips, "
                f"which travel only {word}"
            )
    origin = np.repeat(np.arange(len(new.origin_zone)), np.diff(new.pair_ptr))
    sums = np.bincount(origin, np.where(np.isnan(gain), 0.0, gain), len(new.origin_zone))
    by_class = np.bincount(new.origin_class, sums, len(new.classes))
    by_zone = np.bincount(new.origin_zone, sums)
    return Benefits(
        float(sums.sum()),
        dict(zip(new.classes, by_class.astype(float).tolist(), strict=True)),
        {new.zones[i]: float(by_zone[i]) for i in np.unique(new.origin_zone).tolist()},
        notes,
        lacks_pairs,
        (_largest_ratio(mean_trips, before), _largest_ratio(mean_trips, new.trips)),
        float(np.abs(saving[np.isfinite(saving)]).max(initial=0.0)),
    )


def _largest_ratio(mean_trips: Floats, trips: Floats) -> float:
    is_counted = (trips > 0) & ~np.isnan(mean_trips)
    return float((mean_trips[is_counted] / trips[is_counted]).max(initial=1.0))
