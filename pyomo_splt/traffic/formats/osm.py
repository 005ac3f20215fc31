"""The edges of an OSMnx graph as links. OpenStreetMap has no capacities, so they follow the road's class."""

import re
from collections import Counter
from typing import Any

from pyomo_splt.core.errors import InputError

# Vehicles an hour in a lane, lanes in one direction, and km/h. A class ending in _link has one lane.
ROAD_CLASSES = {
    "motorway": (2000, 2, 110),
    "trunk": (1800, 2, 90),
    "primary": (1200, 2, 60),
    "secondary": (1000, 1, 50),
    "tertiary": (800, 1, 40),
    "residential": (600, 1, 30),
    "unclassified": (600, 1, 30),
    "living_street": (300, 1, 10),
    "service": (300, 1, 20),
}
_NO_CARS = {"footway", "path", "cycleway", "pedestrian", "steps", "bridleway", "corridor", "busway"}
_KPH_IN_MPH = 1.609344
_READ = ("highway", "lanes", "maxspeed", "speed_kph", "travel_time", "oneway", "reversed")


def is_osm(edges: list[Any]) -> bool:
    return any("highway" in data and "osmid" in data for *_, data in edges)


def _numbers(tag: Any) -> list[float]:
    """A tag is a list where OSMnx has merged several ways into one edge."""
    found = []
    for text in map(str, tag if isinstance(tag, list) else [tag]):
        if number := re.match(r"\s*(\d+(?:\.\d+)?)", text):
            found.append(float(number[1]) * (_KPH_IN_MPH if "mph" in text else 1))
    return [number for number in found if number > 0]


def _link(edge: Any, tally: Counter[str]) -> dict[str, Any]:
    u, v, data = edge
    tag = data.get("highway")
    kinds = [str(kind) for kind in (tag if isinstance(tag, list) else [tag])]
    known = [(k, ROAD_CLASSES.get(k.removesuffix("_link"))) for k in kinds]
    kind, figures = min(known, key=lambda pair: pair[1] or ROAD_CLASSES["unclassified"])
    per_lane, lanes, speed = figures or ROAD_CLASSES["unclassified"]
    tagged = min(_numbers(data.get("lanes")), default=0) / (1 if data.get("oneway") else 2)
    count = max(tagged, 1) if tagged else 1 if kind.endswith("_link") else lanes
    speeds = _numbers(data.get("speed_kph")) or _numbers(data.get("maxspeed"))
    if not isinstance(data.get("length"), int | float):
        raise InputError(f"the graph's edge {u}>{v} needs a number for length, in metres")
    seconds = data.get("travel_time") or 3.6 * data["length"] / min(speeds, default=speed)
    barred = not _NO_CARS.isdisjoint(kinds)
    tally["are closed, as they are no roads for cars"] += barred
    tally["have a class that is taken for unclassified"] += not (figures or barred)
    tally["have their class's lanes"] += not (tagged or "capacity" in data)
    tally["have their class's speed"] += not (
        speeds or data.keys() & {"travel_time", "free_flow_time"}
    )
    derived = {
        "capacity": per_lane * count,
        "free_flow_time": float("inf") if barred else seconds / 60,
    }
    return derived | {key: value for key, value in data.items() if key not in _READ}


def as_links(edges: list[Any], notes: list[str]) -> list[Any]:
    tally: Counter[str] = Counter()
    links = [(edge[0], edge[1], _link(edge, tally)) for edge in edges]
    found = "".join(f"; {count:,} links {what}" for what, count in tally.items() if count)
    notes.append(
        f"the OSMnx graph's times are in minutes, and its capacities hourly, by road class{found}"
    )
    return links
