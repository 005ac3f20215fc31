"""The digests that version 1 of `run.npz` holds, by which a study knows such a run again.

This module is frozen: for given inputs, what it returns must never change. It therefore spells out
every field, in the form that the field had in version 1. A dataclass is written as `digest` reads
it, as a list of its name and its fields. When the data's classes change, adapt this module so that
the literal digests in `tests/traffic/test_stored_studies.py` still hold.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_splt.core.arrays import Ints
from pyomo_splt.core.digests import digest
from pyomo_splt.traffic.data.demand import Demand, TrafficClass
from pyomo_splt.traffic.data.demand_models import DemandModel, Elastic, Gravity, cost_source
from pyomo_splt.traffic.data.network import Network
from pyomo_splt.traffic.data.network_data import Dialect, Movement
from pyomo_splt.traffic.data.route_choice import Logit
from pyomo_splt.traffic.data.units import MILE, Units
from pyomo_splt.traffic.formats.parsed import Parsed
from pyomo_splt.traffic.formats.table import Table
from pyomo_splt.traffic.outputs.writing import Wanted
from pyomo_splt.traffic.studies.runs import Input, Inputs, Run, demand_of

_OF_NETWORK = [
    "name",
    "nodes",
    "tail",
    "head",
    "link_ids",
    "delay",
    "free_flow_time",
    "capacity",
    "alpha",
    "beta",
    "length",
    "toll",
    "preload",
    "max_flow",
    "zones",
    "no_through",
    "coordinates",
    "uses",
]
_OF_DATA = [
    "has_ids",
    "declared",
    "members",
    "centroids",
    "groups",
    "units",
    "time_unit",
    "length_unit",
    "labels",
    "shapes",
    "crs",
    "attributes",
]
_OF_PROVENANCE = ("mappings", "encoding", "row_word")


def network_digest(network: Network) -> str:
    data = network.data
    content = {name: getattr(network, name) for name in _OF_NETWORK}
    content |= {name: getattr(data, name) for name in _OF_DATA}
    content |= {name: getattr(network.provenance, name) for name in _OF_PROVENANCE}
    content["backward"] = None if data.conventions.dialect == Dialect.TNTP else data.backward
    content["defaulted"] = _defaulted(network)
    content["tolls"] = {_toll_key(name): (name, tolls) for name, tolls in data.tolls.values()}
    content["_settings"] = network.defaults
    content["blanks"] = sorted(data.blanks)
    content["geometry"] = _geometry(network)
    content["movements"] = [_movement(row) for row in data.movements]
    content["formulas"] = {name: formula.text for name, formula in data.formulas.items()}
    return digest(content)


def _toll_key(column: str) -> str:
    """Version 1 knew a class's tolls by the Latin letters and the digits of their column."""
    use = re.sub("[^a-z0-9]", "", column.lower()).partition("toll")[2]
    return use.removesuffix("1") if column.lower().startswith("vdf") else use


def _defaulted(network: Network) -> dict[str, Ints]:
    """In version 1 a column that the link table lacked stayed flagged, whatever changes gave."""
    provenance = network.provenance
    defaulted = dict(network.data.defaulted)
    if provenance.changed:
        was_read = set(provenance.columns.get(provenance.source, {}).values())
        for column in ("length", "toll", "preload"):
            if was_read.isdisjoint({column, f"VDF_{column}", "vdf_length_mi"}):
                defaulted[column] = np.ones(len(network.tail), bool)
    return defaulted


def _geometry(network: Network) -> list[object] | None:
    """None unless times followed from speeds, or capacities from lanes."""
    data = network.data
    conventions = data.conventions
    if not data.cells:  # The network came from its constructor.
        return None
    lanes = data.cells["lanes"]
    lane_capacity = data.cells["lane_capacity"]
    # Connectors, and roads that changes added, had no lanes and counted as having no time.
    rows = network.provenance.lines
    is_added = data.road >= (np.inf if rows is None else len(rows))
    if conventions.dialect != Dialect.GMNS:
        if np.isnan(lane_capacity).all():
            lanes = lane_capacity
        elif not conventions.has_lanes:
            lanes = np.ones(len(lanes))
        lanes = np.where(is_added & np.isnan(lane_capacity), np.nan, lanes)
        if np.isnan([lanes, data.cells["free_speed"]]).all():
            return None
    units = conventions.units if data.units else Units()
    metres = MILE if conventions.in_miles else units.sizes[0]
    timed = ~(np.isnan(data.cells["free_flow_time"]) | is_added)
    return ["Geometry", list(units), metres, lanes, lane_capacity, data.cells["free_speed"], timed]


def _movement(row: Movement) -> list[object]:
    return [row.before, row.after, row.penalty, "", row.traffic_class, row.uses, row.u_turn]


def _changes_digest(table: Table) -> str:
    return digest(("changes", table.header, table.rows, table.delimiter))


def _demand_digest(demand: Demand) -> str:
    trips = [demand.zones, demand.origin, demand.destination, demand.trips]
    return digest(("demand", *trips, demand.defaults))


def _costs_digest(costs: object) -> str:
    return _demand_digest(costs) if isinstance(costs, Demand) else digest(("costs", costs))


def _route_choice(choice: Logit | None) -> list[object] | None:
    return None if choice is None else ["Logit", choice.theta]


def _keywords(run: Run) -> dict[str, object]:
    keywords = dict(run.keywords)
    if isinstance(keywords.get("turns"), Parsed):
        keywords["turns"] = [_movement(row) for row in keywords["turns"].rows]
    if "route_choice" in keywords:
        keywords["route_choice"] = _route_choice(keywords["route_choice"])
    return keywords


def _outputs(run: Run) -> dict[str, object]:
    return {
        name: value.rows if isinstance(value, Parsed) else value
        for name, value in run.outputs._asdict().items()
        if value is not Wanted._field_defaults[name]
    }


class ReleasedDigests:
    """The digests of one study's runs. Each large input is digested once."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self._known: dict[Input, str] = {}

    def of_run(self, run: Run, base_digest: str | None) -> str:
        """`base_digest` is that of the run on which this one pivots, if it does."""
        network = self._input(run.roads.network, network_digest)
        changes = [self._input(table, _changes_digest) for table in run.roads.changes]
        return digest(
            ["ChangedNetwork", network, changes],
            run.capacity_factor,
            [self._class(traffic_class) for traffic_class in run.classes],
            float(run.growth),
            _keywords(run),
            _outputs(run),
            base_digest,
        )

    def _input(self, given: Input, digest_of: Callable[[Any], str]) -> list[str]:
        if given not in self._known:
            self._known[given] = digest_of(given.load(self._inputs))
        return ["Input", self._known[given]]

    def _class(self, traffic_class: TrafficClass) -> list[object]:
        return [
            "TrafficClass",
            traffic_class.name,
            self._input(demand_of(traffic_class), _demand_digest),
            traffic_class.pce,
            traffic_class.toll_weight,
            traffic_class.distance_weight,
            traffic_class.closed,
            traffic_class.use,
            self._demand_model(traffic_class.demand_model),
            _route_choice(traffic_class.route_choice),
            traffic_class.toll_column,
            traffic_class.max_speed,
        ]

    def _demand_model(self, model: DemandModel | None) -> list[object] | None:
        if model is None:
            return None
        costs = cost_source(model)[1]
        if isinstance(costs, Input):
            costs = self._input(costs, _costs_digest)
        if isinstance(model, Gravity):
            return ["Gravity", model.beta, model.totals, costs]
        if isinstance(model, Elastic):
            return ["Elastic", model.elasticity, costs]
        return ["ModeChoice", model.beta, costs]
