"""A result's flows by origin, kept so that another scenario can start from them or be compared.

Version 1 of `state.npz` is a NumPy archive, read without pickle. `header` is JSON with `format`,
`version`, `links` (a key for each link and then each connector), `ends`, `origins` (class and
zone) and `summary`. `ptr`, `idx` and `value` hold each origin's flows over those links, in
passenger-car equivalents. `flow` and `time` are the links' results.
"""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core import archives
from pyomo_splt.core.arrays import Floats, Sparse
from pyomo_splt.core.errors import InputError
from pyomo_splt.core.files import PathLike
from pyomo_splt.traffic.network import link_keys
from pyomo_splt.traffic.scenario import Scenario

FILE = "state.npz"
_LAYOUT = archives.Layout(
    "pyomo_splt result",
    1,
    ("links", "ends", "origins", "summary"),
    ("ptr", "idx", "value", "flow", "time"),
)


class Stored(NamedTuple):
    links: list[str]
    ends: list[Any]
    origins: list[str]
    summary: dict[str, Any]
    by_origin: Sparse
    flow: Floats
    time: Floats


def keys_of(scenario: Scenario) -> tuple[list[str], list[str]]:
    """Names of the arcs and of the origins that hold across scenarios."""
    origins = [json.dumps([o.layer.name, repr(scenario.zones[o.zone])]) for o in scenario.origins]
    return link_keys(scenario.network) + scenario.connector_keys, origins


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
    header, arrays = archives.load(path, _LAYOUT)
    by_origin = Sparse.of(arrays["ptr"], arrays["idx"], arrays["value"])
    return Stored(
        *(header[name] for name in _LAYOUT.header), by_origin, arrays["flow"], arrays["time"]
    )  # type: ignore[call-arg]


def as_guess(stored: Stored, scenario: Scenario) -> Sparse | None:
    """The stored flows on the scenario's arcs. The engine makes up for what no longer fits."""
    links, origins = keys_of(scenario)
    place, row = (
        {key: i for i, key in enumerate(links)},
        {key: i for i, key in enumerate(stored.origins)},
    )
    now = np.array([place.get(key, -1) for key in stored.links])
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
