"""Traffic assignment: a network and a demand in; flows, skims and routes out."""

from pyomo_splt.traffic.assignment import assign
from pyomo_splt.traffic.checking import check
from pyomo_splt.traffic.comparison import compare
from pyomo_splt.traffic.demand import Demand, TrafficClass
from pyomo_splt.traffic.demand_models import Elastic, Gravity, ModeChoice
from pyomo_splt.traffic.download import fetch
from pyomo_splt.traffic.equilibrium import Equilibrium
from pyomo_splt.traffic.estimation import estimate_demand
from pyomo_splt.traffic.flows import Flows
from pyomo_splt.traffic.model import build_model
from pyomo_splt.traffic.network import Network
from pyomo_splt.traffic.reading import read_demand, read_network
from pyomo_splt.traffic.result import Result
from pyomo_splt.traffic.route_choice import Logit

__all__ = [
    "Demand",
    "Elastic",
    "Equilibrium",
    "Flows",
    "Gravity",
    "Logit",
    "ModeChoice",
    "Network",
    "Result",
    "TrafficClass",
    "assign",
    "build_model",
    "check",
    "compare",
    "estimate_demand",
    "fetch",
    "read_demand",
    "read_network",
]
