"""Seeded link tables with sequences of changes, each beside the table that was edited cell by cell.

python tests/random_edits.py 2000
"""

import csv
import random
import sys
import tempfile
from pathlib import Path

import numpy as np

from pyomo_splt import InputError, traffic
from pyomo_splt.traffic.data.network import COLUMNS, link_column, numeric_column

NODES = range(1, 12)
FIRST_THROUGH = 4
FORMULAS = {"lights": "t0 + wait + flow / (100 * lanes)"}
VALUES = {
    "free_flow_time": [1, 2.5, 7, "inf"],
    "capacity": [0, 500, 900, 2000],
    "length": [0, 1, 3.5],
    "free_speed": [30, 45, 60],
    "lanes": [0, 1, 2, 3],
    "lane_capacity": [600, 1000, 1200],
    "alpha": [2, 3],
    "beta": [2, 4],
    "delay": ["bpr", "conical", "akcelik", "lights"],
    "toll": [0, 1, 5],
    "preload": [0, 50],
    "max_flow": [3000, 9000],
    "toll_truck": [0, 2, 9],
    "toll_hov": [0, 1],
    "allowed_uses": ["all", "hov", "auto", "truck;hov"],
    "wait": [0, 0.5],
    "district": ["north", "south"],
    "dir": [1, 0, -1],
    "capacity_ba": [0, 700, 1500],
    "toll_ba": [0, 3],
    "free_speed_ba": [20, 50],
}
GMNS_VALUES = {
    name: VALUES[name]
    for name in ("length", "free_speed", "lanes", "toll", "toll_truck", "allowed_uses", "district")
} | {"capacity": [0, 600, 1000], "VDF_alpha1": [0.5, 1], "directed": ["true", "false"]}


def write(path, header, rows):
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, header)
        writer.writeheader()
        writer.writerows(rows)
    return path


class Sequence:
    """A network's rows, and the tables that change them."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.is_gmns = seed % 4 == 3
        self.values = dict(GMNS_VALUES if self.is_gmns else VALUES)
        self.keywords = {} if self.is_gmns else self._choose_keywords()
        self.rows = [self._new_road(number) for number in range(1, self.random.randint(3, 8))]
        self.rows[0]["from"] = 1  # Some node is below the first through node.
        self.rows[0]["to"] = 5
        # Some columns first appear in a change, and some are there but blank.
        for name in {"toll", "toll_truck", "toll_hov", "district", "allowed_uses"} & {*self.values}:
            if self.random.random() < 0.4:
                for row in self.rows:
                    row.pop(name, None)
        self.edited = [dict(row) for row in self.rows]
        self.tables = [self._new_table() for _ in range(self.random.randint(1, 4))]

    def _choose_keywords(self):
        keywords = {"delays": FORMULAS}
        directions = self.random.choice(["one way", "two way", "by column"])
        if directions == "by column":
            keywords["columns"] = {"direction": "dir"}
        else:
            del self.values["dir"]
            keywords["two_way"] = directions == "two way"
        for name in ("capacity_ba", "toll_ba", "free_speed_ba"):
            if directions == "one way" or self.random.random() < 0.5:
                del self.values[name]
        if self.random.random() < 0.5:
            keywords |= {"length_unit": "km", "speed_unit": "mph"}
        if self.random.random() < 0.5:
            keywords["first_through_node"] = FIRST_THROUGH
        if self.random.random() < 0.3:
            keywords["lane_capacity"] = 800
        return keywords

    def _cells(self, names, share):
        chosen = [name for name in names if self.random.random() < share]
        return {name: self.random.choice(self.values[name]) for name in chosen}

    def _shape(self, row):
        bend = self.random.random()
        return f"LINESTRING ({row['from']} 0, {bend} 1, {row['to']} 0)"

    def _new_road(self, link_id):
        tail, head = self.random.sample(NODES, 2)
        row = {"link_id": link_id, "from": tail, "to": head} | self._cells(self.values, 0.4)
        needed = ["lanes", "wait", "dir", "length"]
        if self.is_gmns:
            needed += ["free_speed", "capacity"]
        else:
            needed += [self.random.choice(["free_flow_time", "free_speed"])]
            needed += [self.random.choice(["capacity", "lane_capacity"])]
        row |= self._cells([name for name in needed if name in self.values], 1)
        if self.random.random() < 0.5:
            row["geometry"] = self._shape(row)
        return row

    def _new_table(self):
        table = []
        for _ in range(self.random.randint(1, 4)):
            if self.random.random() < 0.25:
                row = self._new_road(len(self.edited) + 1)
                self.edited.append(dict(row))
            else:
                road = self.random.choice(self.edited)
                row = {"link_id": road["link_id"]} | self._cells(self.values, 0.15)
                if self.random.random() < 0.1:
                    row["geometry"] = self._shape(road)
                road.update(row)
            table.append(row)
        return table

    def read(self, folder, rows, tables=()):
        folder.mkdir()
        blank_columns = [name for name in self.values if not name.startswith("toll_h")]
        header = list(dict.fromkeys([*blank_columns, *(name for row in rows for name in row)]))
        source = write(folder / "link.csv", header, rows)
        if self.is_gmns:
            places = [{"node_id": node, "x_coord": node, "y_coord": 0} for node in NODES]
            source = write(folder / "node.csv", list(places[0]), places).parent
        changes = []
        for number, table in enumerate(tables):
            # In GMNS, a capacity is that of a lane only in a table that has the column lanes.
            header = list(dict.fromkeys(["lanes", *(name for row in table for name in row)]))
            changes.append(write(folder / f"changes {number}.csv", header, table))
        return traffic.read_network(source, changes=changes, **self.keywords)


def content(network):
    """Return all that a result can depend on, in a form that can be compared."""
    count = len(network.links)
    found = {name: getattr(network, name).tolist() for name in (*COLUMNS, "delay")}
    found["links"] = list(zip(network.link_ids, network.links, strict=True))
    found["uses"] = network.uses or [""] * count
    found["no_through"] = network.no_through
    found["zones"] = network.data.declared
    found["places"] = network.coordinates
    shapes = network.data.shapes or [None] * count
    found["shapes"] = [None if line is None else line.tolist() for line in shapes]
    found["district"] = link_column(network, "district")
    for use in ("truck", "hov"):
        _, tolls = network.data.tolls.get(use, ("", np.full(count, np.nan)))
        found[f"toll of {use}"] = np.nan_to_num(tolls, nan=-1).tolist()
    if "lights" in network.data.formulas:
        found["wait"] = numeric_column(network, "wait").tolist()
        found["lanes"] = numeric_column(network, "lanes").tolist()
    # A change that takes all the capacity also closes a link whose time does not rise with flow.
    for link in np.flatnonzero(network.capacity == 0):
        found["free_flow_time"][link] = None
    return found


def differences(seed, folder):
    """Return the figures in which the changed network differs from the edited table's."""
    sequence = Sequence(seed)
    changed = content(sequence.read(folder / "changed", sequence.rows, sequence.tables))
    edited = content(sequence.read(folder / "edited", sequence.edited))
    return {name: (changed[name], edited[name]) for name in edited if changed[name] != edited[name]}


if __name__ == "__main__":
    faults = 0
    for seed in range(int(sys.argv[1])):
        with tempfile.TemporaryDirectory() as scratch:
            try:
                found = differences(seed, Path(scratch))
            except InputError as error:
                found = {"refusal": str(error)}
        if found:
            faults += 1
            print(seed, found)
    print(f"{faults} of {sys.argv[1]} sequences differ")
