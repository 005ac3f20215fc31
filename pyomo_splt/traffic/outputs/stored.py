"""A result's flows by origin, kept so that another scenario can start from them or be compared.

Version 2 of `state.npz` is a NumPy archive, read without pickle. `header` is JSON with `format`,
`version`, `links` (a key for each link and then each connector), `ends`, `origins` (class and
zone), `summary` and `link_ids` (null if the network gave none). `ptr`, `idx` and `value` hold each
origin's flows over those links, in passenger-car equivalents. `flow` and `time` are the links'
results. Version 1 lacks `link_ids`.
"""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core import archives
from pyomo_splt.core.arrays import Floats, Sparse
from pyomo_splt.core.errors import InputError
from pyomo_splt.core.files import PathLike
from pyomo_splt.traffic.network import Network, link_keys
from pyomo_splt.traffic.scenario import Scenario

FILE = "state.npz"
_VERSION_1 = archives.Layout(
    "pyomo_splt result",
    1,
    ("links", "ends", "origins", "summary"),
    ("ptr", "idx", "value", "flow", "time"),
)
_LAYOUT = _VERSION_1._replace(version=2, header=(*_VERSION_1.header, "link_ids"))


class Stored(NamedTuple):
    links: list[str]
    ends: list[Any]
    origins: list[str]
    summary: dict[str, Any]
    link_ids: list[str] | None
    by_origin: Sparse
    flow: Floats
    time: Floats


def keys_of(scenario: Scenario) -> tuple[list[str], list[str]]:
    """Names of the arcs and of the origins that hold across scenarios."""
    origins = [json.dumps([o.layer.name, repr(scenario.zones[o.zone])]) for o in scenario.origins]
    return link_keys(scenario.network) + scenario.layout.connector_keys, origins


def ids_of(network: Network) -> list[str] | None:
    return list(map(repr, network.link_ids)) if network._extra.has_ids else None


def match(old: Stored, links: list[str], ids: list[str] | None) -> list[int]:
    """For each of the stored arcs, its place among these, or -1.

    Links match by their ends. Parallel ones match by id if any of them can, and else in their order.
    """
    place = {key: i for i, key in enumerate(links)}
    found = [place.get(key, -1) for key in old.links]
    if ids and old.link_ids:
        before, after = (
            [(key.rpartition("#")[0], own) for key, own in zip(*side, strict=False)]
            for side in ((old.links, old.link_ids), (links, ids))
        )
        free: dict[tuple[str, str], list[int]] = {}
        for i, key in enumerate(after):
            free.setdefault(key, []).append(i)
        by_id = {ends for ends, _ in free.keys() & before}
        for i, pair in enumerate(before):
            if pair[0] in by_id:
                found[i] = free[pair].pop(0) if free.get(pair) else -1
    return found


def save(path: PathLike, stored: Stored) -> None:
    header = {name: getattr(stored, name) for name in _LAYOUT.header}
    archives.save(
        path,
        _LAYOUT,
        header,
        stored.by_origin._asdict() | {"flow": stored.flow, "time": stored.time},
    )


def load(source: PathLike) -> Stored:
    path = Path(source, FILE) if Path(source).is_dir() else Path(source)
    if not path.exists():
        raise InputError(f"{path}: no such file; give a folder that `assign` wrote")
    header, arrays = archives.load(path, _LAYOUT, _VERSION_1)
    by_origin = Sparse.of(arrays["ptr"], arrays["idx"], arrays["value"])
    fields: dict[str, Any] = {name: header.get(name) for name in _LAYOUT.header}
    return Stored(**fields, by_origin=by_origin, flow=arrays["flow"], time=arrays["time"])


def as_guess(stored: Stored, scenario: Scenario) -> Sparse | None:
    """The stored flows on the scenario's arcs. The engine makes up for what no longer fits."""
    links, origins = keys_of(scenario)
    row = {key: i for i, key in enumerate(stored.origins)}
    now = np.array(match(stored, links, ids_of(scenario.network)))
    if origins and not ((now >= 0).any() and row.keys() & origins):
        raise InputError(
            "the warm start shares no links, or no classes and origins, with this scenario"
        )
    arc_of = {}
    for layer in scenario.layers:
        arcs = np.full(len(links) + 1, -1)
        arcs[layer.arc] = np.arange(len(layer.arc))
        arc_of[layer.name] = arcs[now]
    parts = []
    for origin, key in zip(scenario.origins, origins, strict=True):
        own = (
            stored.by_origin.section(row[key], row[key] + 1)
            if key in row
            else Sparse.of([0, 0], [], [])
        )
        arcs = arc_of[origin.layer.name][own.idx]
        parts.append(Sparse.of([0, (arcs >= 0).sum()], arcs[arcs >= 0], own.value[arcs >= 0]))
    return Sparse.join(parts) if parts else None
