"""The costs that a demand model is given, looked up for the listed pairs."""

from collections.abc import Mapping, Sequence
from functools import singledispatch
from typing import Any, Protocol

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data.demand_models import DemandModel, Elastic, ModeChoice, cost_source
from pyomo_splt.traffic.data.ids import Id, as_id, numbered
from pyomo_splt.traffic.formats import pairs as stored_pairs
from pyomo_splt.traffic.formats.reading import read_demand

# Some zones, and for each entry the places of its origin and its destination among them, and its value.
_Entries = tuple[Sequence[Id], Ints, Ints, Floats]


class SolvedCosts(Protocol):
    """The costs between zones that an earlier assignment found."""

    zones: list[Id]
    class_cost: dict[str, Floats]

    def pivot_costs(self, traffic_class: str) -> Floats:
        """Return the matrix over `zones` of the costs that the class's demand answers to."""


@singledispatch
def solved_costs(source: object) -> SolvedCosts | None:
    """Return the costs of a source that is a Result, and None for any other source.

    Results are built on instances, so this module cannot import Result. Its module registers it here.
    """
    return None


def pair_costs(
    model: DemandModel,
    name: str,
    zones: list[Id],
    origin: Ints,
    destination: Ints,
    all_zones: list[Id],
    notes: list[str],
) -> Floats | None:
    """Look up the costs that the model of class `name` was given, or return None if it takes none.

    The pairs' ends are places in `zones`. A bare matrix of costs follows `all_zones`.
    """
    what, source = cost_source(model)
    if source is None:
        return None
    whose = f"{type(model).__name__}'s {what}"
    ids, rows, columns, values = _entries(source, name, all_zones, whose, notes)
    place = numbered(zones)
    number = np.array([place.get(zone, -1) for zone in ids], np.int64)
    rows = number[rows]
    columns = number[columns]
    known = (rows >= 0) & (columns >= 0)
    keys = rows * len(zones) + columns
    wanted = origin.astype(np.int64) * len(zones) + destination
    costs = stored_pairs.look_up(keys[known], values[known], wanted)
    wrong = ~(costs > -np.inf) if isinstance(model, ModeChoice) else ~np.isfinite(costs)
    if isinstance(model, Elastic):
        wrong |= costs <= 0
    if wrong.any():
        k = int(wrong.argmax())
        count = int(wrong.sum())
        found = "no cost" if np.isnan(costs[k]) else f"the cost {costs[k]:g}"
        message = f"{whose} has {found} from {zones[origin[k]]} to {zones[destination[k]]}"
        if name != "all":
            message += f" for class {name}"
        if count > 1:
            message += f", and {count - 1:,} more listed pairs lack a usable one"
        raise InputError(message)
    return costs


def _entries(source: Any, name: str, zones: Sequence[Id], whose: str, notes: list[str]) -> _Entries:
    """Read costs from a result, its folder, a mapping, a matrix or a table. `whose` names them in messages."""
    if (solved := solved_costs(source)) is not None:
        matrix = solved.pivot_costs(_class_in(list(solved.class_cost), name, whose))
        return _of_matrix(solved.zones, matrix)
    is_folder = stored_pairs.is_folder(source)
    if is_folder or isinstance(source, stored_pairs.Pairs):
        found = stored_pairs.of_folder(source, f"{whose}: ") if is_folder else source
        if found.pivot_cost is None:
            notes.append(
                f"{whose}: {source if is_folder else 'it'} was written before results kept logit's mean costs and "
                "the system optimum's marginal ones, so its logsums or its users' costs stand in; assign it again"
            )
        costs = (
            found.cost
            if found.pivot_cost is None or not len(found.pivot_cost)
            else found.pivot_cost
        )
        return found.of_class(_class_in(found.classes, name, whose), costs)
    if isinstance(source, Mapping):
        return _of_mapping(source, whose)
    if isinstance(source, np.ndarray | list):
        if np.shape(source) != (len(zones),) * 2:
            shape = np.shape(source)
            raise InputError(f"{whose} has the shape {shape}, but there are {len(zones)} zones")
        return _of_matrix(zones, np.asarray(source, float))
    table = read_demand(source)
    return table.zones, table.origin, table.destination, table.trips


def _class_in(classes: list[str], name: str, whose: str) -> str:
    """Return which of an earlier result's classes stands for class `name`. A lone class stands for any."""
    if name not in classes and len(classes) > 1:
        raise InputError(f"{whose} has no class {name!r}, only {', '.join(classes)}")
    return name if name in classes else classes[0]


def _of_matrix(zones: Sequence[Id], matrix: Floats) -> _Entries:
    rows, columns = np.indices(matrix.shape, np.int32).reshape(2, -1)
    return zones, rows, columns, matrix.ravel()


def _of_mapping(costs: Mapping[Any, Any], whose: str) -> _Entries:
    try:
        entries = [(as_id(o), as_id(d), float(cost)) for (o, d), cost in costs.items()]
    except (TypeError, ValueError):
        raise InputError(f"{whose} must map (origin, destination) to a number") from None
    place = numbered(zone for entry in entries for zone in entry[:2])
    rows, columns = (np.array([place[entry[end]] for entry in entries], int) for end in (0, 1))
    return list(place), rows, columns, np.array([entry[2] for entry in entries])
