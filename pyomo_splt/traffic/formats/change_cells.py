"""Writing the rows of a table of changes into the cells of a network's links.

A cell of a change replaces the network's, and that is all, with three exceptions:

- A network that has no lanes takes a `capacity` beside `lanes` for that of one lane. One that has
  no capacities by lane lets a `lane_capacity` replace a link's capacity.
- In GMNS, a `capacity` with no `lanes` column beside it is the link's total. A dialect's own time
  and capacity yield to a new speed and to new lanes.
- A new delay function gets its default alpha and beta where the old ones cannot be meant for it.
"""

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.traffic.data import shapes
from pyomo_splt.traffic.data.ids import Id, listed
from pyomo_splt.traffic.data.network import DELAYS, Network
from pyomo_splt.traffic.data.network_data import Dialect
from pyomo_splt.traffic.formats.change_rows import Change, OtherCell
from pyomo_splt.traffic.formats.change_targets import Target
from pyomo_splt.traffic.formats.links import BLANK_IS_NONE
from pyomo_splt.traffic.formats.table import Table, simplify, variables_of

# For each cell, the columns of GMNS's dialects that may have given it.
_ALSO_SAID_BY = {
    "free_flow_time": ("VDF_fftt",),
    "length": ("vdf_length_mi",),
    "free_speed": ("vdf_free_speed_mph",),
    "alpha": ("VDF_alpha", "conic_a"),
    "beta": ("VDF_beta",),
    "delay": ("VDF_type",),
    "toll": ("VDF_toll",),
    "preload": ("VDF_preload",),
    "allowed_uses": ("modes", "open_to"),
}


class CellWriter:
    """Applies the rows of one table, and remembers which of its columns had an effect."""

    def __init__(self, network: Network, table: Table) -> None:
        self._network = network
        self._data = network.data
        self._conventions = network.data.conventions
        self._is_gmns = self._conventions.dialect == Dialect.GMNS
        self._table_has_lanes = table.has("lanes")
        self._in_formulas = variables_of(network.data.formulas.values())
        self._remarks: dict[str, dict[Id, None]] = {}  # The ids of the links that each is about.
        self._first_total = ""
        self.effective: set[str] = set()  # Our names of those columns, or else their headings.

    def notes(self) -> list[str]:
        """Return what the user should know about the way in which the rows were taken."""
        found = [text.format(listed(list(ids))) for text, ids in self._remarks.items()]
        return [*filter(None, [self._first_total]), *found]

    def write(self, change: Change, target: Target) -> None:
        """Apply one row to one of its links."""
        link = target.link
        cells = self._cells_for(change, target)
        if change.delay:
            self._write_delay(link, change.delay, cells)
        for name in ("alpha", "beta", "toll", "preload", "max_flow", "length"):
            if name in cells:
                self._put(link, name, cells[name])
        self._write_time(link, cells)
        self._write_capacity(link, cells)
        for use, (column, toll) in change.tolls.items():
            self._write_class_toll(link, use, column, toll)
        if "toll" in cells:
            self._remark_on_hidden_toll(link)
        if change.uses:
            self._write_uses(link, change.uses)
        if change.shape is not None and not self._conventions.has_node_places:
            self._write_shape(link, change.shape, target.is_against)
        for other in change.others:
            self._write_other(link, other)

    def _cells_for(self, change: Change, target: Target) -> dict[str, float]:
        """Choose, between a column and its twin for the way back, the cells for one link."""
        if not target.is_whole_road:
            return change.cells
        data = self._data
        link = target.link
        for name in change.cells_back:
            if name not in data.separate:
                data.separate[name] = np.full(len(data.road), name in BLANK_IS_NONE)
                data.opposite[name] = data.cells[name].copy()
            data.separate[name][link] = True
        if not target.is_against:
            return change.cells
        shared = {
            name: value
            for name, value in change.cells.items()
            if not (name in data.separate and data.separate[name][link])
        }
        return shared | change.cells_back

    def _put(self, link: int, name: str, value: float, *columns: str) -> bool:
        """Set a cell, and return whether that changed it. `columns` gave it, or else `name` did."""
        cells = self._data.cells[name]
        is_changed = not (cells[link] == value or (np.isnan(cells[link]) and np.isnan(value)))
        cells[link] = value
        if is_changed:
            self._credit(*(columns or (name,)))
        return is_changed

    def _credit(self, *columns: str) -> None:
        for name in columns:
            self.effective.update((name, f"{name}_ba", *_ALSO_SAID_BY.get(name, ())))

    def _remark(self, link: int, text: str) -> None:
        """Add a link to a note. The text has {} in the place of the links' ids."""
        self._remarks.setdefault(text, {})[self._network.link_ids[link]] = None

    def _is_given(self, link: int, name: str) -> bool:
        return not np.isnan(self._data.cells[name][link])

    def _write_delay(self, link: int, delay: str, new_cells: dict[str, float]) -> None:
        network = self._network
        if network.delay[link] == delay:
            return
        network.delay[link] = delay
        self._credit("delay")
        old = [name for name in ("alpha", "beta") if name not in new_cells]
        old = [name for name in old if self._is_given(link, name)]
        if delay not in DELAYS or not old:
            return
        cells = self._data.cells
        least = {"conical": {"alpha": 1.0}, "akcelik": {"alpha": 0.0, "beta": 0.0}}.get(delay, {})
        is_unfit = any(cells[name][link] <= least.get(name, -np.inf) for name in old)
        if is_unfit or self._conventions.dialect == Dialect.TNTP:  # TNTP's are BPR's by definition.
            for name in old:
                cells[name][link] = np.nan
        elif not (delay == "conical" and old == ["beta"]):  # A conical delay reads no beta.
            self._remark(link, "link {} has a new delay function, but keeps its alpha and beta")

    def _write_time(self, link: int, cells: dict[str, float]) -> None:
        if "free_flow_time" in cells:
            self._put(link, "free_flow_time", cells["free_flow_time"])
        if "free_speed" not in cells:
            return
        speeds = self._data.cells["free_speed"]
        is_changed = speeds[link] != cells["free_speed"]
        speeds[link] = cells["free_speed"]
        if not is_changed or "free_flow_time" in cells:
            return
        if not self._is_given(link, "free_flow_time"):
            self._credit("free_speed")
        elif self._is_gmns:
            self._put(link, "free_flow_time", np.nan, "free_speed")
            self._remark(link, "length / free_speed replaces VDF_fftt on link {}")
        else:
            self._remark(
                link, "link {} has a free_flow_time of its own, which free_speed does not change"
            )

    def _write_capacity(self, link: int, cells: dict[str, float]) -> None:
        """Write the lanes, the capacity of a lane and the link's total, as far as they are given."""
        lanes = cells.get("lanes")
        per_lane = cells.get("lane_capacity")
        total = cells.get("capacity")
        lane_column = "lane_capacity"
        if total is not None and per_lane is None and self._capacity_is_by_lane(lanes):
            per_lane = total
            total = None
            lane_column = "capacity"
        elif total is not None:
            self._remark_on_total(link, total, lanes)
        total_column = "VDF_cap" if "VDF_cap" in cells else "capacity"
        total = cells.get("VDF_cap", total)

        stored = self._data.cells
        if total is not None:
            self._put(link, "capacity", total, total_column)
        elif per_lane is not None and (self._is_gmns or not self._conventions.has_lane_capacity):
            self._put(link, "capacity", np.nan, lane_column, "lanes")
        elif lanes is not None and self._is_gmns:
            self._share_among_lanes(link, lanes)
        follows_lanes = not self._is_given(link, "capacity")
        if per_lane is not None and lanes is None and not self._is_given(link, "lanes"):
            stored["lanes"][link] = 1.0
        if per_lane is None and not self._is_given(link, "lane_capacity"):
            stored["lane_capacity"][link] = self._conventions.lane_capacity or np.nan
        for name, value, column in (
            ("lanes", lanes, "lanes"),
            ("lane_capacity", per_lane, lane_column),
        ):
            if value is None or value == stored[name][link]:
                continue
            stored[name][link] = value
            if follows_lanes:
                self._credit(column)
            elif total is None and "lanes" not in self._in_formulas:
                self._remark(
                    link,
                    f"link {{}} has a capacity of its own, so {column} needs capacity beside it",
                )
        if lane_column == "capacity" and follows_lanes and not self._is_gmns:
            self._note_total(link)

    def _capacity_is_by_lane(self, lanes: float | None) -> bool:
        """Say whether a row's `capacity` is that of one lane."""
        if self._is_gmns:
            return self._table_has_lanes
        conventions = self._conventions
        return lanes is not None and not (conventions.has_lanes or conventions.has_lane_capacity)

    def _share_among_lanes(self, link: int, lanes: float) -> None:
        """Let a link's total capacity grow with its lanes, where the number of those changes."""
        stored = self._data.cells
        before = stored["lanes"][link]
        if lanes == before or not self._is_given(link, "capacity"):
            return
        if before > 0:
            stored["lane_capacity"][link] = stored["capacity"][link] / before
        if self._is_given(link, "lane_capacity"):
            stored["capacity"][link] = np.nan

    def _remark_on_total(self, link: int, total: float, lanes: float | None) -> None:
        """Say that a capacity is the whole link's, where a user might mean that of a lane."""
        stored = self._data.cells
        if self._is_gmns and self._is_given(link, "lane_capacity"):
            self._remark(
                link, "capacity is taken as the total of link {}; beside lanes it is for each lane"
            )
        elif lanes not in (None, 1) and stored["capacity"][link] != total:
            self._remark(
                link,
                "capacity is the total of link {}, as in the network's table, and not that of each lane",
            )

    def _note_total(self, link: int) -> None:
        stored = self._data.cells
        lanes = stored["lanes"][link]
        if lanes != 1 and not self._first_total:
            total = lanes * stored["lane_capacity"][link]
            self._first_total = (
                f"beside lanes, capacity is for each lane, so that of link "
                f"{self._network.link_ids[link]} is now {total:,g}; leave lanes out to give the "
                "link's total"
            )

    def _write_class_toll(self, link: int, use: str, column: str, toll: float) -> None:
        if use not in self._data.tolls:
            self._data.tolls[use] = column, np.full(len(self._data.road), np.nan)
        tolls = self._data.tolls[use][1]
        if tolls[link] != toll:
            tolls[link] = toll
            self.effective.add(f"the toll of {use}")

    def _remark_on_hidden_toll(self, link: int) -> None:
        own = [column for column, tolls in self._data.tolls.values() if not np.isnan(tolls[link])]
        if own:
            columns = ", ".join(own).replace("{", "{{").replace("}", "}}")
            self._remark(
                link, f"on link {{}}, the classes that pay {columns} do not pay the new toll"
            )

    def _write_uses(self, link: int, uses: str) -> None:
        network = self._network
        if network.uses is None:
            network.uses = [""] * len(network.tail)
        if network.uses[link] != uses:
            network.uses[link] = uses
            self._credit("allowed_uses")

    def _write_shape(self, link: int, line: Floats, is_against: bool) -> None:
        data = self._data
        if data.shapes is None:
            data.shapes = [None] * len(data.road)
        if self._conventions.dialect != Dialect.TABLE:
            line = shapes.oriented(self._network, link, line, is_against)
        elif is_against:  # Here the nodes' places come from the shapes, so they cannot tell.
            line = line[::-1]
        old = data.shapes[link]
        if old is None or not np.array_equal(old, line):
            data.shapes[link] = line
            self.effective.add("geometry")

    def _write_other(self, link: int, cell: OtherCell) -> None:
        """Keep a cell for formulas, totals and outputs. It counts as an effect if a formula reads it."""
        data = self._data
        if cell.label not in data.labels and cell.attribute in data.attributes:
            old = data.attributes[cell.attribute].tolist()
            data.labels[cell.label] = ["" if np.isnan(number) else str(number) for number in old]
        elif cell.label not in data.labels:
            data.labels[cell.label] = [""] * len(data.road)
        data.labels[cell.label][link] = cell.text
        if cell.attribute is None:
            return
        if cell.attribute not in data.attributes:
            data.attributes[cell.attribute] = np.full(len(data.road), np.nan)
        numbers = data.attributes[cell.attribute]
        if numbers[link] != cell.number and simplify(cell.attribute) in self._in_formulas:
            self.effective.add(cell.heading)
        numbers[link] = cell.number
