"""A table of changes to a network's links, in the columns of a link table or of GMNS."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.traffic.data.delays import Delays
from pyomo_splt.traffic.data.ids import listed
from pyomo_splt.traffic.data.network import COLUMNS, DELAYS, Network, fill_defaults, validate
from pyomo_splt.traffic.formats import change_rows, columns, dialects, links
from pyomo_splt.traffic.formats.dialects import Geometry, either
from pyomo_splt.traffic.formats.table import Table, simplify, variables_of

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


def apply_changes(network: Network, source: Any) -> None:
    """From a file, a frame, or a list of those in turn."""
    for table in source if isinstance(source, list | tuple) else [source]:
        apply_table(network, change_rows.load(network, table))


def apply_table(network: Network, table: Table, aside: Sequence[str] = ()) -> None:
    """Overwrite links' values with the cells that are not blank. The columns `aside` are for the caller."""
    before, extra, path = link_figures(network), network.data, table.path
    pairs, names, effective = change_rows.match(network, table), table.names, set[str]()
    link, row = np.array(pairs, int).reshape(-1, 2).T
    twins = change_rows.back_columns(table)
    backward = extra.backward[link] if twins and extra.backward is not None else link < 0
    for chosen, renamed in (
        (~backward, {}),
        (backward, {name: names[f"{name}_ba"] for name in twins}),
    ):
        if chosen.any() or not renamed and not backward.any():
            table.names = {**table.names, **renamed}
            change = _Change(network, table, link[chosen], row[chosen], effective)
            change.delays()
            change.capacities()
            change.times()
            change.others()
            change.attributes()
            table.names = {**table.names, **names}
    table.refuse_misspelt()
    fill_defaults(network)
    count = len(before["capacity"])
    if added := [f"{u}>{v}" for u, v in network.links[count:]]:
        network.provenance.notes.append(f"{path} adds {len(added):,} links: {listed(added)}")
        effective |= {"directed", "dir_flag", "direction", "one_way"}
    validate(network, {i: f"{table.where(row)}: the link" for i, row in pairs})
    # A capacity of zero closes a link of constant time only here, where it can mean nothing else.
    emptied = np.flatnonzero((network.capacity[:count] == 0) & (before["capacity"] > 0))
    network.free_flow_time[emptied[~Delays.of(network).closed[emptied]]] = np.inf
    network.provenance.changed += _described(network, before, np.unique(link).tolist(), str(path))
    if twice := [network.link_ids[i] for i, rows in Counter(link.tolist()).items() if rows > 1]:
        network.provenance.notes.append(
            f"{path}: several rows change link {listed(twice)}, and the last counts"
        )
    meanings = network.provenance.columns[str(path)] = table.meanings()
    keys = {table.place(name) for name in ("link_id", "from", "to", *aside)}
    named = (name for i, name in enumerate(table.header) if i not in keys)
    network.provenance.idle_changes.append(
        (str(path), [name for name in named if meanings[name] not in effective])
    )
    network.provenance.notes += columns.idle_changes_note(*network.provenance.idle_changes[-1])


def link_figures(network: Network) -> dict[str, Any]:
    figures = {name: getattr(network, name) for name in (*COLUMNS, "delay")} | dict(
        network.data.tolls.values()
    )
    figures |= network.data.attributes | {"allowed_uses": network.uses or [""] * len(network.tail)}
    return {name: np.array(values) for name, values in figures.items()}


def _described(
    network: Network, before: dict[str, Any], changed: list[int], source: str
) -> list[str]:
    after, ends, lines = link_figures(network), network.links, []
    for i in changed:
        name = "{}: link {} ({}>{})".format(source, network.link_ids[i], *ends[i])
        if i >= len(before["capacity"]):
            lines.append(
                f"{name} is new, with time {network.free_flow_time[i]:g} and capacity {network.capacity[i]:g}"
            )
            continue
        cells = (
            (key, _shown(before[key][i]) if key in before else "blank", _shown(new[i]))
            for key, new in after.items()
        )
        figures = ", ".join(f"{key} {old} becomes {new}" for key, old, new in cells if old != new)
        lines.append(f"{name}: {figures or 'no change'}")
    return lines


def _shown(cell: Any) -> str:
    if isinstance(cell, str):
        return cell or "blank"
    return "blank" if np.isnan(cell) else f"{cell:.10g}"


class _Change:
    """Row `row[k]` of the table applies to link `link[k]`."""

    def __init__(
        self, network: Network, table: Table, link: Floats, row: Floats, effective: set[str]
    ) -> None:
        self.network, self.table, self.link, self.row = network, table, link, row
        self.geometry: Geometry | None = network.data.geometry
        self.effective = effective  # The columns that changed something.

    def _put(self, target: Any, new: Any, given: Any, name: str) -> None:
        if (target[self.link[given]] != new[given]).any():
            self.effective.update(_SAID_BY.get(name, (name,)))
        target[self.link[given]] = new[given]

    def _set(self, name: str, new: Floats) -> None:
        self._put(getattr(self.network, name), new, ~np.isnan(new), name)

    def _note(self, text: str) -> None:
        self.network.provenance.notes.append(f"{self.table.path}: {text}")

    def delays(self) -> None:
        network = self.network
        kinds, alpha, beta = dialects.delays(
            self.table, network.data.formulas, network.provenance.notes
        )
        new = np.array(kinds, str)[self.row]
        other = self.link[np.isin(new, DELAYS) & (new != network.delay[self.link])]
        network.alpha[other] = network.beta[other] = np.nan  # They mean other things there.
        self._put(network.delay, new, new != "", "delay")
        self._set("alpha", alpha[self.row])
        self._set("beta", beta[self.row])

    def capacities(self) -> None:
        table, geometry, capacity = self.table, self.geometry, self.network.capacity
        now = capacity[self.link]
        lanes, given = (table.numbers(name)[self.row] for name in ("lanes", "capacity"))
        before = geometry.lanes[self.link] if geometry else np.full(len(now), np.nan)
        per_lane = table.numbers("lane_capacity")[self.row]
        if not np.isnan(per_lane).all():  # Then capacity is the link's, as it is in a link table.
            count = either(lanes, either(before, np.ones(1)))
            self._put(
                capacity,
                per_lane * count,
                ~np.isnan(per_lane) & np.isnan(given),
                "lane_capacity",
            )
            self.effective.update({"lanes"} if "lane_capacity" in self.effective else ())
            lanes = np.where(np.isnan(per_lane), lanes, np.nan)
            self._put(capacity, given, ~np.isnan(per_lane + given), "capacity")
            given = np.where(np.isnan(per_lane), given, np.nan)
        if table.has("lanes"):
            # A row that repeats a link table's own capacity and lanes is a copy, and not a figure for each lane.
            listed_lanes = self.network.data.attributes.get(
                "lanes", np.full(len(self.network.tail), np.nan)
            )
            is_copy = (given == now) & (lanes == listed_lanes[self.link])
            given, lanes = np.where(is_copy, np.nan, [given, lanes])
            per_lane = now / np.where(before > 0, before, np.nan)
            per_lane = either(per_lane, geometry.lane_capacity[self.link]) if geometry else per_lane
            total = either(given, per_lane) * either(lanes, either(before, np.ones(1)))
            if (np.isnan(total) & ~np.isnan(lanes)).any() and "lanes" not in self.effective:
                self._note("lanes needs capacity beside it, where the network has no lanes")
            self._put(capacity, total, ~np.isnan(total + either(given, lanes)), "lanes")
            if "lanes" in self.effective and (given != per_lane)[~np.isnan(given)].any():
                self.effective.add("capacity")
            by_link = np.isnan(geometry.lane_capacity[self.link]) if geometry else True
            for k in np.flatnonzero(by_link & (total != given) & ~np.isnan(given))[:1]:
                self._note(
                    f"beside lanes, capacity is for each lane, so that of link {self.network.link_ids[self.link[k]]} "
                    f"is now {total[k]:,g}; leave lanes out to give the link's total"
                )
            if geometry:
                geometry.lanes[self.link] = either(lanes, before)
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
            of_use = network.data.tolls.setdefault(use, (name, np.full(count, np.nan)))[1]
            self._put(of_use, tolls[self.row], ~np.isnan(tolls[self.row]), f"the toll of {use}")
        texts = table.texts("allowed_uses")
        if table.has("modes") and not table.has("allowed_uses") and (car := self._car_letter()):
            texts = [links.spelled_out(text, car) for text in table.texts("modes")]
            self.effective.add("modes")
        if table.has("open_to"):
            texts = table.texts("open_to")
            self.effective.add("open_to")
        new = np.array(texts, object)[self.row]
        if (new != "").any():
            allowed = np.array(network.uses or [""] * count, object)
            self._put(allowed, new, new != "", "allowed_uses")
            network.uses = allowed.tolist()

    def _car_letter(self) -> str:
        """That of a network whose uses came from mode letters; or else nothing."""
        marked = next((uses for uses in self.network.uses or () if ",auto" in uses), "")
        found = re.search(r"(?:^|,)([^,]),auto(?:,|$)", marked)
        return found[1] if found else ""

    def attributes(self) -> None:
        """The network's other columns of numbers. They count as a change only where something reads them."""
        extra, table = self.network.data, self.table
        used = variables_of(extra.formulas.values())
        for name, values in extra.attributes.items():
            if (key := simplify(name)) not in map(simplify, table.header):
                continue
            if key in used:
                table.names = {**table.names, key: (key,)}
                new = table.numbers(key)[self.row]
                self._put(values, new, ~np.isnan(new), key)
                continue
            aside = table.only(range(len(table.rows)))
            aside.used = {}
            for theirs, new in aside.unread_numbers().items():
                if simplify(theirs) == key:
                    values[self.link] = either(new[self.row], values[self.link])
