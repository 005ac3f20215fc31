"""A table of changes to a network's links, in the columns of a link table or of GMNS."""

from pathlib import Path
from typing import Any

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data.extension import add_links
from pyomo_splt.traffic.data.ids import listed
from pyomo_splt.traffic.data.network import DELAYS, LinkIndex, Network, fill_defaults, validate
from pyomo_splt.traffic.formats import columns, dialects
from pyomo_splt.traffic.formats.dialects import Geometry, either
from pyomo_splt.traffic.formats.table import Table, simplify
from pyomo_splt.traffic.formats.text import read_text

# For each thing that can change, the columns that may say so.
_SAID_BY = {
    "free_flow_time": ("free_flow_time", "VDF_fftt"),
    "capacity": ("capacity", "VDF_cap"),
    "length": ("length", "vdf_length_mi"),
    "speed": ("free_speed", "vdf_free_speed_mph"),
    "alpha": ("alpha", "VDF_alpha", "conic_a"),
    "beta": ("beta", "VDF_beta"),
    "delay": ("delay", "VDF_type"),
    "toll": ("toll", "VDF_toll"),
    "preload": ("preload", "VDF_preload"),
}


def apply_changes(network: Network, path: Path, encoding: str | None) -> None:
    """Overwrite links' values with the cells of a table that are not blank."""
    text, names = read_text(path, encoding), columns.GMNS_NAMES
    table = Table.with_columns(path, text, names, ("link_id",))
    table = table or Table.named(path, text, names, ("from", "to"))
    table.names = columns.without_stray_b(table.names, table.header)
    if network._extra.geometry:
        table.blank_out("nan")
    count, pairs = len(network.tail), _match(network, table)
    change = _Change(network, table, *np.array(pairs, int).reshape(-1, 2).T)
    for step in (change.attributes, change.delays, change.capacities, change.times, change.others):
        step()
    table.refuse_misspelt()
    fill_defaults(network)
    if added := [f"{u}>{v}" for u, v in network.links[count:]]:
        network._notes.append(f"{path} adds {len(added):,} links: {listed(added)}")
        change.effective |= {"directed", "dir_flag"}
    validate(network, {i: f"{table.where(row)}: the link" for i, row in pairs})
    meanings = network._extra.columns[str(path)] = table.meanings()
    keys = {table.place(name) for name in ("link_id", "from", "to")}
    named = (name for i, name in enumerate(table.header) if i not in keys)
    if idle := [name for name in named if meanings[name] not in change.effective]:
        network._notes.append(f"{path}: these columns change nothing: {', '.join(idle)}")


def _match(network: Network, table: Table) -> list[tuple[int, int]]:
    """Each row's links. A row that names none adds one, if it gives the ends, a time and a capacity."""
    index, pairs, new = LinkIndex(network, network._notes), [], []
    ends = list(zip(table.ids("from", True), table.ids("to", True), strict=True))
    timed, sized = (
        [any(cells) for cells in zip(*map(table.texts, names), strict=True)]
        for names in ((*_SAID_BY["free_flow_time"], *_SAID_BY["speed"]), _SAID_BY["capacity"])
    )
    for row, link_id in enumerate(table.ids("link_id", True)):
        try:
            pairs += [
                (i, row)
                for i in index.find(ends[row] if link_id == "" else link_id, table.where(row))
            ]
        except InputError as error:
            if "" in ends[row] or not (timed[row] and sized[row]):
                raise InputError(
                    f"{error}; to add it, give its two nodes, a time and a capacity"
                ) from None
            new.append((row, ends[row], f"added {row + 1}" if link_id == "" else link_id))
    if not new:
        return pairs
    both = (np.array(table.texts("directed")) != "") & ~np.array(table.flags("directed"))
    both |= table.numbers("dir_flag") == 0
    new += [(row, own[::-1], link_id) for row, own, link_id in new if both[row]]
    rows, added, ids = zip(*new, strict=True)
    return pairs + list(zip(add_links(network, added, ids).tolist(), rows, strict=True))


class _Change:
    """Row `row[k]` of the table applies to link `link[k]`."""

    def __init__(self, network: Network, table: Table, link: Floats, row: Floats) -> None:
        self.network, self.table, self.link, self.row = network, table, link, row
        self.geometry: Geometry | None = network._extra.geometry
        self.effective: set[str] = set()  # The columns that changed something.

    def _put(self, target: Any, new: Any, given: Any, name: str) -> None:
        if (target[self.link[given]] != new[given]).any():
            self.effective.update(_SAID_BY.get(name, (name,)))
        target[self.link[given]] = new[given]

    def _set(self, name: str, new: Floats) -> None:
        self._put(getattr(self.network, name), new, ~np.isnan(new), name)

    def _note(self, text: str) -> None:
        self.network._notes.append(f"{self.table.path}: {text}")

    def delays(self) -> None:
        network = self.network
        (kinds, alpha, beta) = dialects.delays(
            self.table, self.network._extra.formulas, self.network._notes
        )
        new = np.array(kinds, str)[self.row]
        other = self.link[np.isin(new, DELAYS) & (new != network.delay[self.link])]
        network.alpha[other] = network.beta[other] = np.nan  # They mean other things there.
        self._put(network.delay, new, new != "", "delay")
        self._set("alpha", alpha[self.row])
        self._set("beta", beta[self.row])

    def capacities(self) -> None:
        table, geometry, now = self.table, self.geometry, self.network.capacity[self.link]
        lanes, given = (table.numbers(name)[self.row] for name in ("lanes", "capacity"))
        before = geometry.lanes[self.link] if geometry else np.full(len(now), np.nan)
        if table.has("lanes"):
            per_lane = now / np.where(before > 0, before, np.nan)
            per_lane = either(per_lane, geometry.lane_capacity[self.link]) if geometry else per_lane
            total = either(given, per_lane) * either(lanes, either(before, np.ones(1)))
            if (np.isnan(total) & ~np.isnan(lanes)).any() and "lanes" not in self.effective:
                self._note("lanes needs capacity beside it, where the network has no lanes")
            self._put(
                self.network.capacity, total, ~np.isnan(total + either(given, lanes)), "lanes"
            )
            if "lanes" in self.effective and (given != per_lane)[~np.isnan(given)].any():
                self.effective.add("capacity")
        else:
            self._set("capacity", given)
            if geometry and not np.isnan(given + geometry.lane_capacity[self.link]).all():
                self._note(
                    "capacity is taken as the link's total; beside lanes it is for each lane"
                )
        self._set("capacity", table.numbers("VDF_cap")[self.row])

    def times(self) -> None:
        table, geometry, network = self.table, self.geometry, self.network
        given = dialects.value(table, "free_flow_time")[self.row]
        if geometry is None:
            self._set("length", table.numbers("length")[self.row])
        else:
            both = dialects.length_and_speed(table, geometry.units, geometry.metres)
            length, speed = (column[self.row] for column in both)
            faster = ~np.isnan(speed) & (speed != geometry.speed[self.link])
            self._set("length", length)
            self._put(geometry.speed, speed, faster, "speed")
            derived = dialects.minutes(network.length, geometry.speed)[self.link]
            timed = geometry.timed[self.link]
            if (overruled := faster & timed & np.isnan(given)).any():
                self._note(f"length / free_speed replaces VDF_fftt on {overruled.sum():,} links")
            given = either(given, np.where(faster | (~np.isnan(length) & ~timed), derived, np.nan))
        self._set("free_flow_time", given)

    def others(self) -> None:
        table, network, count = self.table, self.network, len(self.network.tail)
        for name in ("toll", "preload", "max_flow"):
            self._set(name, dialects.value(table, name)[self.row])
        for use, (name, tolls) in dialects.class_tolls(table).items():
            own = network._extra.tolls.setdefault(use, (name, np.full(count, np.nan)))[1]
            self._put(own, tolls[self.row], ~np.isnan(tolls[self.row]), f"the toll of {use}")
        new = np.array(table.texts("allowed_uses"), object)[self.row]
        if (new != "").any():
            allowed = np.array(network.uses or [""] * count, object)
            self._put(allowed, new, new != "", "allowed_uses")
            network.uses = allowed.tolist()

    def attributes(self) -> None:
        """The network's other columns, where a formula uses them."""
        extra = self.network._extra
        used = {simplify(name) for own in extra.formulas.values() for name in own.variables}
        for name, values in extra.attributes.items():
            if (key := simplify(name)) in used:
                self.table.names = {**self.table.names, key: (key,)}
                new = self.table.numbers(key)[self.row]
                self._put(values, new, ~np.isnan(new), key)
