"""The edges of an OSMnx graph as links. OpenStreetMap has no capacities, so they follow the road's class."""

import ast
import math
import re
from collections import Counter
from contextlib import suppress
from typing import Any

from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data.ids import as_id
from pyomo_splt.traffic.formats.columns import LINK_NAMES
from pyomo_splt.traffic.formats.hints import Hints
from pyomo_splt.traffic.formats.table import simplify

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
    "track": (300, 1, 10),
    "ferry": (300, 1, 10),
    **dict.fromkeys(("road", "motorway_junction"), (600, 1, 30)),
}
# Ways of these classes stay closed even if they have a speed limit, which opens one of an unknown class.
_NO_CARS = {
    *("footway", "path", "cycleway", "pedestrian", "steps", "bridleway", "corridor", "elevator"),
    *("busway", "bus_guideway", "platform", "raceway", "escape", "conveying", "bicycle_road"),
    *("construction", "proposed", "planned", "abandoned", "disused", "razed"),
}
# OSMnx's filter for driving leaves these out, so a graph that has them was not filtered by the access tags.
_MINOR = {"service", "track", "footway", "path", "cycleway", "pedestrian", "steps"}
_ACCESS = ("motorcar", "motor_vehicle", "vehicle", "access")  # The first of these tags decides.
_ALLOWED = {"yes", "permissive", "designated", "destination", "delivery"}
_KPH_IN_MPH = 1.609344
OWN = ("free_flow_time", "capacity")  # The user's own figures for these come before the tags.
_READ = {
    *("lanes", "maxspeed", "speed_kph", "travel_time", "oneway", "reversed", "from", "to"),
    *("width", "est_width", "bearing", "junction", "area", "u_original", "v_original", *_ACCESS),
}


def is_osm(edges: list[Any]) -> bool:
    """A graph of our own has an OSM graph's labels, but its rules have been applied."""
    keys = {key for *_, data in edges for key in data}
    return (
        "highway" in keys
        and not keys.isdisjoint(("osmid", "oneway"))
        and "volume_capacity" not in keys
    )


def _values(tag: Any) -> list[str]:
    """A tag is a list where OSMnx has merged several ways into one edge, and that list's text once saved."""
    if isinstance(tag, str) and tag.startswith("["):
        with suppress(ValueError, SyntaxError):
            tag = ast.literal_eval(tag)
    parts = tag if isinstance(tag, list | tuple | set) else [tag]
    words = (word.strip().lower() for part in parts for word in str(part).split(";"))
    return [word for word in words if word not in ("", "nan", "none")]


def _numbers(tag: Any) -> list[float]:
    found = []
    for text in _values(tag):
        if number := re.match(r"\d+(?:\.\d+)?(?:e[-+]?\d+)?", text):
            found.append(float(number[0]) * (_KPH_IN_MPH if "mph" in text else 1))
    return [number for number in found if number > 0]


def _is_one_way(data: dict[str, Any]) -> bool:
    return not {"true", "yes", "1", "1.0", "-1"}.isdisjoint(_values(data.get("oneway")))


def _why_closed(data: dict[str, Any], kinds: list[str]) -> str:
    access = next(filter(None, (_values(data.get(tag)) for tag in _ACCESS)), [])
    invited = "yes" in _values(data.get("motorcar"))
    limited = bool(_numbers(data.get("maxspeed")))
    if (
        not kinds
        or "yes" in _values(data.get("area"))
        or any(
            not (
                kind.removesuffix("_link") in ROAD_CLASSES
                or invited
                or limited
                and kind not in _NO_CARS
            )
            for kind in kinds
        )
    ):
        return "are closed, as they are no roads for cars"
    if not _ALLOWED.issuperset(access):
        return "are closed by their access tags"
    turning = not {"reversible", "alternating"}.isdisjoint(_values(data.get("oneway")))
    return "are closed, as their direction changes" if turning else ""


def _link(edge: Any, hints: Hints, tally: Counter[str]) -> dict[str, Any]:
    u, v, tags = edge
    data = {
        key: value for key, value in tags.items() if not isinstance(value, float) or value == value
    }
    attributes = {}
    for name in OWN:
        aliases = [simplify(hints.mapping[name])] if name in hints.mapping else LINK_NAMES[name]
        for key in [
            k
            for k in data
            if simplify(k) in aliases and (k != "travel_time" or name in hints.mapping)
        ]:
            attributes[name] = data.pop(key)
    kinds = _values(data.get("highway")) or (
        ["ferry"] if ("ferry" in _values(data.get("route"))) else []
    )
    known = [(k, ROAD_CLASSES.get(k.removesuffix("_link"))) for k in kinds or [""]]
    kind, figures = min(known, key=lambda pair: pair[1] or ROAD_CLASSES["unclassified"])
    per_lane, lanes, speed = figures or ROAD_CLASSES["unclassified"]
    tagged = min(_numbers(data.get("lanes")), default=0) / (1 if _is_one_way(data) else 2)
    count = max(tagged, 1) if tagged else 1 if kind.endswith("_link") else lanes
    speeds = _numbers(data.get("speed_kph")) or _numbers(data.get("maxspeed"))
    seconds = _numbers(data.get("travel_time"))
    if "length" not in data and not (seconds or "free_flow_time" in attributes):
        raise InputError(f"the graph's edge {u}>{v} needs a number for length, in metres")
    metres = sum(_numbers(data.get("length")))
    minutes = (sum(seconds) or 3.6 * metres / min(speeds, default=speed)) / 60
    link = {
        "capacity": (hints.lane_capacity or per_lane) * count,
        "free_flow_time": minutes,
    } | attributes
    if why := _why_closed(data, kinds):
        tally[why] = tally[why] + 1
        link["free_flow_time"] = math.inf
    else:
        tally["have a class that is taken for unclassified"] += not figures
        tally["have their class's lanes"] += not (tagged or "capacity" in attributes)
        tally["have their class's speed"] += not (
            speeds or seconds or "free_flow_time" in attributes
        )
    if not re.match(r"[-+.\d]", str(data.get("toll", 0))):
        tally["have a toll tag, which holds no amount"] += "yes" in _values(data.pop("toll"))
    kept = {key for key in data if key not in _READ or key in hints.mapping.values()}
    return link | {key: value for key, value in data.items() if key in kept}


def _directed(u: Any, v: Any, data: dict[str, Any]) -> list[Any]:
    """OSMnx's undirected graphs keep each way's first node in `from`."""
    if not _is_one_way(data):
        return [(u, v, data), (v, u, data)]
    if "from" not in data:
        raise InputError(
            f"the undirected graph does not say which way {u}>{v} runs; give a directed one"
        )
    return [(u, v, data) if as_id(data["from"]) == as_id(u) else (v, u, data)]


def as_links(edges: list[Any], directed: bool, hints: Hints, notes: list[str]) -> list[Any]:
    for name in OWN:
        if hints.mapping.get(name) and not any(hints.mapping[name] in data for *_, data in edges):
            raise InputError(f"the graph: there is no column {hints.mapping[name]!r}")
    tally: Counter[str] = Counter()
    edges = edges if directed else [link for edge in edges for link in _directed(*edge)]
    links = [(edge[0], edge[1], _link(edge, hints, tally)) for edge in edges]
    found = "".join(f"; {count:,} links {what}" for what, count in tally.items() if count)
    notes.append(
        f"the OSMnx graph's times are in minutes, and its capacities hourly, by road class{found}"
    )
    tags = {key for *_, data in edges for key in data}
    minor = sum(not _MINOR.isdisjoint(_values(data.get("highway"))) for *_, data in edges)
    if minor and tags.isdisjoint(("motorcar", "motor_vehicle")):
        notes.append(
            f"the graph has no motorcar or motor_vehicle tags, and {minor:,} minor ways that may be closed to cars; "
            "add both to osmnx.settings.useful_tags_way, or ask for network_type='drive'"
        )
    return links
