"""The arguments that `assign` shares with other public functions, as types that an editor can check."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypedDict

from pyomo_splt.core.keywords import OptionKeywords
from pyomo_splt.traffic.data.demand import DemandSource, TrafficClass
from pyomo_splt.traffic.data.demand_models import DemandModel
from pyomo_splt.traffic.data.network import Network
from pyomo_splt.traffic.data.route_choice import Logit
from pyomo_splt.traffic.data.sources import Graph, TableSource

NetworkSource: TypeAlias = Network | TableSource | Graph
# One demand, or the classes that share the roads.
Traffic: TypeAlias = DemandSource | TrafficClass | Sequence[TrafficClass]
# A table of turns, or a penalty for each turn. False sets a GMNS folder's movements aside.
TurnsSource: TypeAlias = TableSource | Mapping[Any, Any] | Literal[False]


class SettingKeywords(TypedDict, total=False):
    """The keywords that shape a traffic model. `assign` describes them."""

    objective: str
    toll_weight: float | None
    distance_weight: float | None
    demand_multiplier: float | None
    hard_capacity: float | None
    drop_unreachable: bool
    through_zones: bool | None
    zone_nodes: str
    turns: TurnsSource | None
    ban_u_turns: bool
    listed_turns_only: bool
    delays: Mapping[str, str] | None
    demand_model: DemandModel | None
    route_choice: Logit | None


class AssignKeywords(SettingKeywords, OptionKeywords, total=False):
    """The keywords that shape a traffic model, and the solver's options. `assign` describes them."""
