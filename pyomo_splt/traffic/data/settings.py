"""What shapes a traffic model, beside its network and its demand."""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from pyomo_splt.core.errors import InputError, OptionError
from pyomo_splt.core.options import suggestion
from pyomo_splt.traffic.data.demand import TrafficClass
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
    turns: Any = None  # A file or a mapping; or False, to ignore a GMNS folder's movements.
    ban_u_turns: bool = False
    listed_turns_only: bool = False
    delays: Any = None  # Formulas, by name.
    demand_model: Any = None
    route_choice: Any = None

    def __post_init__(self) -> None:
        choices = {
            "objective": ("ue", "so"),
            "through_zones": (True, False, None),
            "zone_nodes": ZONE_NODES,
            "ban_u_turns": (True, False),
            "listed_turns_only": (True, False),
        }
        for name, allowed in choices.items():
            if getattr(self, name) not in allowed:
                wanted = " or ".join(map(repr, allowed))
                raise OptionError(f"{name} must be {wanted}, not {getattr(self, name)!r}")
        for name in ("toll_weight", "distance_weight", "demand_multiplier", "hard_capacity"):
            check_amount(getattr(self, name), name)
        _check_models(self, "")
        if self.hard_capacity == 0:
            raise OptionError("hard_capacity must be above 0")

    @staticmethod
    def parse(given: dict[str, Any]) -> "Settings":
        for name in given.keys() - set(SETTINGS):
            raise OptionError(f"unknown setting {name!r}{suggestion(name, SETTINGS)}")
        return Settings(**given)


SETTINGS = [field.name for field in fields(Settings)]


def check_amount(value: Any, name: str) -> None:
    if value is not None and not (
        isinstance(value, int | float | np.number) and 0 <= value < math.inf
    ):
        raise OptionError(f"{name} must be a finite number ≥ 0, not {value!r}")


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
    for i, traffic_class in enumerate(classes):
        if traffic_class.name in [other.name for other in classes[:i]]:
            raise InputError(f"two classes are named {traffic_class.name!r}")
        for name in ("pce", "toll_weight", "distance_weight", "max_speed"):
            check_amount(getattr(traffic_class, name), f"{name} of class {traffic_class.name}")
        _check_models(traffic_class, f" of class {traffic_class.name}")
        if not traffic_class.pce or traffic_class.max_speed == 0:
            name = "max_speed" if traffic_class.pce else "pce"
            raise OptionError(f"{name} of class {traffic_class.name} must be above 0")
    return classes
