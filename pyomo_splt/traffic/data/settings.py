"""What shapes a traffic model, beside its network and its demand."""

from collections.abc import Collection
from dataclasses import dataclass, fields, replace
from typing import Any

from pyomo_splt.core import values
from pyomo_splt.core.errors import InputError, OptionError
from pyomo_splt.core.options import suggestion
from pyomo_splt.traffic.data.demand import DEFAULT_USE, TrafficClass
from pyomo_splt.traffic.data.demand_models import DemandModel
from pyomo_splt.traffic.data.route_choice import Logit
from pyomo_splt.traffic.data.zones import ZONE_NODES


@dataclass(frozen=True)
class Settings:
    """None leaves the choice to the files."""

    objective: str = "ue"
    toll_weight: float | None = None
    distance_weight: float | None = None
    demand_multiplier: float | None = None
    hard_capacity: float | None = None
    drop_unreachable: bool = False
    through_zones: bool | None = None
    zone_nodes: str = "centroids"
    turns: Any = None  # A table or a mapping; or False, to ignore a GMNS folder's movements.
    ban_u_turns: bool = False
    listed_turns_only: bool = False
    delays: Any = None  # Formulas, by name.
    demand_model: Any = None
    route_choice: Any = None

    def __post_init__(self) -> None:
        checked = {
            "objective": values.one_of(self.objective, "objective", ("ue", "so")),
            "zone_nodes": values.one_of(self.zone_nodes, "zone_nodes", ZONE_NODES),
            "through_zones": values.optional(values.flag, self.through_zones, "through_zones"),
            "turns": values.plain(self.turns),
        }
        for name in ("drop_unreachable", "ban_u_turns", "listed_turns_only"):
            checked[name] = values.switch(getattr(self, name), name)
        for name in ("toll_weight", "distance_weight", "demand_multiplier", "hard_capacity"):
            positive = name == "hard_capacity"
            checked[name] = values.optional(
                values.amount, getattr(self, name), name, positive=positive
            )
        _check_models(self, "")
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @staticmethod
    def parse(given: dict[str, Any]) -> "Settings":
        for name in given.keys() - set(SETTINGS):
            raise OptionError(f"unknown setting {name!r}{suggestion(name, SETTINGS)}")
        return Settings(**given)


SETTINGS = [field.name for field in fields(Settings)]


def _check_models(owner: Settings | TrafficClass, whose: str) -> None:
    for name, kind, wanted in (
        ("demand_model", DemandModel, "Gravity, ModeChoice or Elastic"),
        ("route_choice", Logit, "Logit"),
    ):
        if not isinstance(given := getattr(owner, name), kind | None):
            raise OptionError(f"{name}{whose} must be a traffic.{wanted}, not {given!r}")


def as_classes(demand: Any) -> list[TrafficClass]:
    if isinstance(demand, list | tuple) and not (
        demand and all(isinstance(c, TrafficClass) for c in demand)
    ):
        raise InputError("a list of demands must hold one or more TrafficClass objects")
    single = demand if isinstance(demand, TrafficClass) else TrafficClass("all", demand)
    classes = list(demand) if isinstance(demand, list | tuple) else [single]
    classes = [_checked_class(given) for given in classes]
    for i, traffic_class in enumerate(classes):
        if traffic_class.name in [other.name for other in classes[:i]]:
            raise InputError(f"two classes are named {traffic_class.name!r}")
    return classes


def _checked_class(given: TrafficClass) -> TrafficClass:
    """The class with plain Python values in its fields."""
    values.label(given.name, "the name of a class")
    whose = f" of class {given.name}"
    _check_models(given, whose)
    checked = {
        "name": values.plain(given.name),
        "pce": values.amount(given.pce, f"pce{whose}", positive=True),
        "use": DEFAULT_USE if given.use is None else values.text(given.use, f"use{whose}"),
        "toll_column": values.optional(values.label, given.toll_column, f"toll_column{whose}"),
    }
    for name in ("toll_weight", "distance_weight", "max_speed"):
        positive = name == "max_speed"
        checked[name] = values.optional(
            values.amount, getattr(given, name), name + whose, positive=positive
        )
    if not isinstance(given.closed, Collection):  # An iterator would serve only one assignment.
        raise values.refusal(given.closed, f"closed{whose}", "a list of links")
    closed = values.links(given.closed, f"closed{whose}")
    checked["closed"] = tuple(closed) if isinstance(given.closed, tuple) else closed
    return replace(given, **checked)
