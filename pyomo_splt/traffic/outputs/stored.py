"""A result's flows by origin, kept so that another scenario can start from them or be compared.

Version 3 of `state.npz` is a NumPy archive, read without pickle. `header` is JSON with `format`,
`version`, `links` (a key for each link and then each connector), `ends`, `origins` (class and
zone), `summary`, `link_ids` (null if the network gave none) and `crs`. `turns` has the two links of each
turn at an expanded junction, with -1 for a trip's end. `ptr`, `idx` and `value` hold each origin's flows over
those links and then those turns, in passenger-car equivalents. `flow` and `time` are the links' results, and
`shape_ptr` and `shape_points` their lines on a map. Version 2 lacks `crs`, the turns and the shapes, and
version 1 lacks `link_ids` too.
"""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core import archives
from pyomo_splt.core.arrays import Floats, Ints, Sparse
from pyomo_splt.core.errors import InputError
from pyomo_splt.core.files import PathLike
from pyomo_splt.traffic.layout import even_turns
from pyomo_splt.traffic.network import Network, link_keys
from pyomo_splt.traffic.scenario import Scenario
from pyomo_splt.traffic.shapes import Shapes

FILE = "state.npz"
_VERSION_1 = archives.Layout(
    "pyomo_splt result",
    1,
    ("links", "ends", "origins", "summary"),
    ("ptr", "idx", "value", "flow", "time"),
)
_VERSION_2 = _VERSION_1._replace(version=2, header=(*_VERSION_1.header, "link_ids"))
_LAYOUT = _VERSION_2._replace(
    version=3,
    header=(*_VERSION_2.header, "crs"),
    arrays=(*_VERSION_2.arrays, "turns", "shape_ptr", "shape_points"),
)


class Stored(NamedTuple):
    links: list[str]
    ends: list[Any]
    origins: list[str]
    summary: dict[str, Any]
    link_ids: list[str] | None
    by_origin: Sparse
    flow: Floats
    time: Floats
    turns: Ints
    shapes: Shapes | None
    crs: str | None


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
    shapes = stored.shapes or Shapes.of([None] * len(stored.flow))
    arrays = {name: getattr(stored, name) for name in ("flow", "time", "turns")}
    arrays |= {"shape_ptr": shapes.ptr, "shape_points": shapes.points}
    archives.save(path, _LAYOUT, header, stored.by_origin._asdict() | arrays)


def load(source: PathLike) -> Stored:
    path = Path(source, FILE) if Path(source).is_dir() else Path(source)
    if not path.exists():
        raise InputError(f"{path}: no such file; give a folder that `assign` wrote")
    header, arrays = archives.load(path, _LAYOUT, _VERSION_2, _VERSION_1)
    by_origin = Sparse.of(arrays["ptr"], arrays["idx"], arrays["value"])
    fields: dict[str, Any] = {name: header.get(name) for name in _LAYOUT.header}
    fields |= {name: arrays[name] for name in ("flow", "time")}
    shapes = Shapes(arrays["shape_ptr"], arrays["shape_points"]) if "shape_ptr" in arrays else None
    turns = arrays.get("turns", np.zeros((0, 2), int))
    return Stored(**fields, by_origin=by_origin, turns=turns, shapes=shapes)


def as_guess(stored: Stored, scenario: Scenario) -> Sparse | None:
    """The stored flows on the scenario's arcs. The engine makes up for what no longer fits."""
    links, origins = keys_of(scenario)
    row = {key: i for i, key in enumerate(stored.origins)}
    now = np.array(match(stored, links, ids_of(scenario.network)))
    if origins and not ((now >= 0).any() and row.keys() & origins):
        raise InputError(
            "the warm start shares no links, or no classes and origins, with this scenario"
        )
    layout, network = scenario.layout, scenario.network
    turns, new = _match_turns(stored, now, scenario)
    now, parts = np.append(now, turns), []
    for origin, key in zip(scenario.origins, origins, strict=True):
        flow = np.zeros(len(layout.tail) + 1)  # The last place is for arcs that are gone.
        if key in row:
            own = stored.by_origin.section(row[key], row[key] + 1)
            flow[now[own.idx]] = own.value
        if len(new):
            ends = layout.before[new], layout.after[new]
            flow[layout.first_turn + new] = even_turns(network, flow[: layout.links], *ends)
        parts.append(Sparse.from_dense(flow[origin.layer.arc]))
    return Sparse.join(parts) if parts else None


def _match_turns(stored: Stored, links: Ints, scenario: Scenario) -> tuple[Ints, Ints]:
    """Each stored turn's arc, or -1; and the turns at junctions of which nothing was stored."""
    layout, n = scenario.layout, scenario.network
    pairs = zip(layout.before.tolist(), layout.after.tolist(), strict=True)
    place = {pair: i for i, pair in enumerate(pairs)}
    renamed = np.append(np.where(links < 0, -2, links), -1)[stored.turns]
    found = np.array([place.get((i, j), -1) for i, j in renamed.tolist()], int)
    node = np.where(layout.before < 0, n.tail[layout.after], n.head[layout.before])
    new = np.flatnonzero(~np.isin(node, node[found[found >= 0]]))
    return np.where(found < 0, -1, layout.first_turn + found), new
