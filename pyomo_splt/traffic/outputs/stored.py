"""A result's flows by origin, kept so that another scenario can start from them or be compared.

Version 6 of `state.npz` is a NumPy archive, read without pickle. `header` is JSON with `format`, `version`,
`links` (a key for each link and then each connector), `ends`, `origins` (class and zone), `summary`, `link_ids`
(null if the network gave none), `crs`, `classes`, `pce`, `zones`, and `labels` (the links' other columns).
`travel` has the links' vehicle distance, time and delay. `turns` has the two links of each turn at an expanded
junction, with -1 for a trip's end. `flow`, `flow_error` and `time` are the links' results, and `shape_ptr` and
`shape_points` their lines on a map. The arrays of `pairs.Pairs` hold the trips and their costs. Those of
`packing.Packed` hold each origin's flows over the links and then the turns, in passenger-car equivalents, and `sink`
has each zone's node for them.

Version 5 lacks `flow_error`, and version 4 `pivot_cost` too. Version 3 has no pairs, labels or travel, and lists all
flows in `ptr`, `idx` and `value`. Version 2 also lacks `crs`, the turns and the shapes, and version 1 lacks
`link_ids` too.
"""

import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_splt.core import archives
from pyomo_splt.core.arrays import INDEX, Floats, Ints, Sparse, offsets, stacked
from pyomo_splt.core.errors import InputError
from pyomo_splt.core.files import PathLike
from pyomo_splt.core.values import refusal
from pyomo_splt.traffic.analysis import accuracy
from pyomo_splt.traffic.analysis.record import SolutionRecord
from pyomo_splt.traffic.analysis.skims import of_pairs
from pyomo_splt.traffic.data.ids import numbered
from pyomo_splt.traffic.data.network import Network, link_column, link_keys, other_columns
from pyomo_splt.traffic.data.shapes import Shapes
from pyomo_splt.traffic.formats import pairs
from pyomo_splt.traffic.formats.pairs import Pairs
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.instances.layout import even_turns
from pyomo_splt.traffic.outputs import summaries

FILE = pairs.FILE
_FLOWS = ("ptr", "idx", "value", "flow", "time")
_VERSION_1 = archives.ArchiveLayout(
    pairs.FORMAT, 1, ("links", "ends", "origins", "summary"), _FLOWS
)
_VERSION_2 = _VERSION_1._replace(version=2, header=(*_VERSION_1.header, "link_ids"))
_VERSION_3 = _VERSION_2._replace(
    version=3,
    header=(*_VERSION_2.header, "crs"),
    arrays=(*_VERSION_2.arrays, "turns", "shape_ptr", "shape_points"),
)
_PACKED = ("tail", "head", "used", "given_ptr", "given_arc", "given_flow")
_VERSION_4 = _VERSION_3._replace(
    version=4,
    header=(*_VERSION_3.header, *pairs.HEADER, "pce", "labels"),
    arrays=(*_VERSION_3.arrays[3:], *pairs.ARRAYS, *_PACKED, "sink", "travel"),
)
_VERSION_5 = _VERSION_4._replace(version=5, arrays=(*_VERSION_4.arrays, "pivot_cost"))
_LAYOUT = _VERSION_5._replace(version=6, arrays=(*_VERSION_5.arrays, "flow_error"))
_EARLIER = (_VERSION_5, _VERSION_4, _VERSION_3, _VERSION_2, _VERSION_1)


class Stored(NamedTuple):
    """What a result keeps. The module's docstring describes the fields.

    A field is None if an old file lacks it, or if only a warm start was asked for.
    """

    links: list[str]
    ends: list[Any]
    origins: list[str]
    link_ids: list[str] | None
    by_origin: Callable[[], Iterable[Sparse]]  # A region's are large, so they are made on request.
    flow: Floats
    time: Floats
    turns: Ints
    pairs: Pairs | None
    summary: dict[str, Any] = {}
    shapes: Shapes | None = None
    crs: str | None = None
    travel: Floats | None = None
    labels: dict[str, list[str]] | None = None
    flow_error: Floats | None = None


def flow_errors(flow: Floats, known: Floats | None, summary: Mapping[str, Any]) -> Floats:
    """Return the errors of a run's flows. If its file is too old to have them, take every link's time for flat."""
    if known is not None:
        return known
    return np.full(len(flow), accuracy.error_on_flat_links(flow, summary["relative_gap"]))


def read_flow_errors(folder: Path, summary: Mapping[str, Any]) -> Floats:
    """Read only the errors of the flows from a run's folder."""
    latest = archives.ArchiveLayout(pairs.FORMAT, 6, (), ("flow", "flow_error"))
    earlier = (layout._replace(header=(), arrays=("flow",)) for layout in _EARLIER)
    _, arrays = archives.load(folder / FILE, latest, *earlier)
    return flow_errors(arrays["flow"], arrays.get("flow_error"), summary)


def for_warm_start(record: SolutionRecord) -> Stored:
    """Gather only what a warm start needs of a solution."""
    instance = record.instance
    layout = instance.layout
    n = record.network
    links, origins = keys_of(instance)
    turns = np.column_stack([layout.before, layout.after])

    def by_origin() -> Iterable[Sparse]:
        return (flows for _, flows in record.origin_flows())

    trips = pairs_of(instance, np.zeros(0))
    return Stored(
        links, n.links, origins, ids_of(n), by_origin, record.flow, record.time, turns, trips
    )


def of_result(record: SolutionRecord) -> Stored:
    """Gather all that is stored of a solution."""
    n = record.network
    return for_warm_start(record)._replace(
        summary=summaries.summary(record),
        pairs=priced_pairs(record),
        shapes=Shapes.on_map(n),
        crs=n.data.crs,
        flow_error=accuracy.flow_errors(record),
        travel=summaries.travel_on_links(record),
        labels={name: link_column(n, name) for name in other_columns(n)},
    )


def priced_pairs(record: SolutionRecord) -> Pairs:
    """Return each pair's trips and cost, with the cost that demand answers to if that differs."""
    instance = record.instance
    found = pairs_of(instance, record.pair_costs())
    if not (instance.rule.further_skims or instance.is_system_optimum):
        return found
    return found._replace(pivot_cost=of_pairs(instance, lambda c: record.pivot_costs(c.name)))


def keys_of(instance: Instance) -> tuple[list[str], list[str]]:
    """Names of the arcs and of the origins that hold across scenarios."""
    origins = [json.dumps([o.layer.name, repr(instance.zones[o.zone])]) for o in instance.origins]
    return link_keys(instance.network) + instance.layout.connector_keys, origins


def ids_of(network: Network) -> list[str] | None:
    """Return the links' ids as text, or None if they are only row numbers."""
    is_named = network.data.has_ids or any(isinstance(name, str) for name in network.link_ids)
    return list(map(repr, network.link_ids)) if is_named else None


def match(
    old: tuple[list[str], list[str] | None], links: list[str], ids: list[str] | None
) -> list[int]:
    """For each of the `old` arcs, given by keys and ids too, its place among these, or -1.

    Links match by their ends. Parallel ones match by id if any of them can, and else in their order.
    """
    place = {key: i for i, key in enumerate(links)}
    old_keys, old_ids = old
    found = [place.get(key, -1) for key in old_keys]
    if not (ids and old_ids):
        return found

    before = _ends_and_ids(old_keys, old_ids)
    unmatched: dict[tuple[str, str], list[int]] = {}
    for i, link in enumerate(_ends_and_ids(links, ids)):
        unmatched.setdefault(link, []).append(i)
    ends_matched_by_id = {ends for ends, _ in unmatched.keys() & before}
    for i, link in enumerate(before):
        if link[0] in ends_matched_by_id:
            found[i] = unmatched[link].pop(0) if unmatched.get(link) else -1
    return found


def _ends_and_ids(keys: list[str], ids: list[str]) -> list[tuple[str, str]]:
    """Pair each link's ends, which its key has before "#", with its id. Connectors have no ids, and are left out."""
    return [(key.rpartition("#")[0], name) for key, name in zip(keys, ids, strict=False)]


def pairs_of(instance: Instance, cost: Floats) -> Pairs:
    """Return the instance's pairs and their trips, with these costs."""
    origins = instance.origins
    names = instance.class_names
    destination = stacked((origin.destinations for origin in origins), INDEX)
    return Pairs(
        names,
        instance.zones,
        offsets([len(origin.trips) for origin in origins]),
        np.array([names.index(origin.layer.name) for origin in origins], int),
        np.array([origin.zone for origin in origins], int),
        destination.astype(np.min_scalar_type(len(instance.zones))),
        stacked(origin.trips for origin in origins),
        cost,
    )


def _demands(
    pairs: Pairs, pce: list[float], tail: Ints, head: Ints, sink: Ints
) -> Iterator[Floats]:
    """Yield each origin's demand at every node, in passenger-car equivalents."""
    nodes = 1 + max(int(ends.max(initial=0)) for ends in (tail, head, sink))
    for k, (a, b) in zip(pairs.origin_class, pairwise(pairs.pair_ptr), strict=True):
        yield np.bincount(sink[pairs.destination[a:b]], pce[k] * pairs.trips[a:b], nodes)


def save(path: PathLike, stored: Stored, instance: Instance) -> None:
    """Write state.npz in the current version."""
    from pyomo_splt.traffic.instances.packing import pack  # It loads numba.

    assert stored.pairs is not None
    layout = instance.layout
    pce = [layer.pce for layer in instance.layers]
    demands = _demands(stored.pairs, pce, layout.tail, layout.head, layout.sink)
    packed = pack(layout.tail, layout.head, zip(stored.by_origin(), demands, strict=False))
    shapes = stored.shapes or Shapes.of([None] * len(stored.flow))
    parts = stored._asdict() | stored.pairs._asdict() | packed._asdict()
    parts |= {"shape_ptr": shapes.ptr, "shape_points": shapes.points}
    archives.save(path, _LAYOUT, parts | {"pce": pce, "sink": layout.sink})


def load(source: PathLike, keyword: str = "a stored result") -> Stored:
    """Read state.npz, or the one in a folder, in any version. `keyword` names the argument in messages."""
    if not isinstance(source, str | os.PathLike):
        raise refusal(source, keyword, "a Result, or the folder that one was written to")
    path = Path(source, FILE) if Path(source).is_dir() else Path(source)
    if not path.exists():
        raise InputError(f"{path}: no such file; give a folder that `assign` wrote")
    header, arrays = archives.load(path, _LAYOUT, *_EARLIER)
    listed = Pairs.of(header, arrays) if "trips" in arrays else None

    def by_origin() -> Iterable[Sparse]:
        if listed is None:
            return Sparse.of(arrays["ptr"], arrays["idx"], arrays["value"]).apart()
        from pyomo_splt.traffic.instances.packing import Packed, unpack

        demands = _demands(listed, header["pce"], arrays["tail"], arrays["head"], arrays["sink"])
        return unpack(Packed(*(arrays[name] for name in _PACKED)), demands)

    parts = {"turns": np.zeros((0, 2), int)} | header | arrays
    if "shape_ptr" in arrays:
        parts["shapes"] = Shapes(arrays["shape_ptr"], arrays["shape_points"])
    parts |= {"by_origin": by_origin, "pairs": listed}
    return Stored._make(map(parts.get, Stored._fields))


def as_guess(stored: Stored, instance: Instance) -> Sparse | None:
    """The stored flows on the instance's arcs. The engine makes up for what no longer fits."""
    links, origins = keys_of(instance)
    row = numbered(stored.origins)
    now = np.array(match((stored.links, stored.link_ids), links, ids_of(instance.network)))
    if origins and not ((now >= 0).any() and row.keys() & origins):
        why = "shares no links, or no classes and origins, with this scenario"
        raise InputError(f"the warm start {why}")
    layout = instance.layout
    network = instance.network
    turns, new = _match_turns(stored, now, instance)
    now = np.append(now, turns)
    parts = []
    flows = list(stored.by_origin())
    trips = _trips(stored, instance)
    for origin, key, last in zip(instance.origins, origins, trips, strict=True):
        flow = np.zeros(len(layout.tail) + 1)  # The last place is for arcs that are gone.
        if key in row:
            earlier_flows = flows[row[key]]
            flow[now[earlier_flows.idx]] = earlier_flows.value
        if len(new):
            ends = layout.before[new], layout.after[new]
            flow[layout.first_turn + new] = even_turns(network, flow[: layout.links], *ends)
        parts.append(Sparse.from_dense(np.append(flow[origin.layer.arc], origin.layer.pce * last)))
    return Sparse.join(parts) if parts else None


def _trips(stored: Stored, instance: Instance) -> list[Floats]:
    """Return each origin's first trips, where a demand model lets them vary: those stored, or else those listed."""
    if not instance.has_models:
        return [np.zeros(0)] * len(instance.origins)
    listed = pairs_of(instance, np.zeros(0))
    trips = listed.matched(stored.pairs, stored.pairs.trips) if stored.pairs else listed.trips
    parts = np.split(np.where(np.isnan(trips), listed.trips, trips), listed.pair_ptr[1:-1])
    return [q if o.terms else q[:0] for o, q in zip(instance.origins, parts, strict=True)]


def _match_turns(stored: Stored, links: Ints, instance: Instance) -> tuple[Ints, Ints]:
    """Each stored turn's arc, or -1; and the turns at junctions of which nothing was stored."""
    layout = instance.layout
    n = instance.network
    pairs = zip(layout.before.tolist(), layout.after.tolist(), strict=True)
    place = {pair: i for i, pair in enumerate(pairs)}
    # A link that is gone becomes -2, which no turn has. A trip's end stays -1.
    renamed = np.append(np.where(links < 0, -2, links), -1)[stored.turns]
    found = np.array([place.get((i, j), -1) for i, j in renamed.tolist()], int)
    node = np.where(layout.before < 0, n.tail[layout.after], n.head[layout.before])
    new = np.flatnonzero(~np.isin(node, node[found[found >= 0]]))
    return np.where(found < 0, -1, layout.first_turn + found), new
