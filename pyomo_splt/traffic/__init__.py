"""Traffic assignment: a network and a demand in; flows, skims and routes out."""

from pyomo_splt.traffic.analysis.checking import check
from pyomo_splt.traffic.analysis.trip_ends import balance
from pyomo_splt.traffic.assignment import assign
from pyomo_splt.traffic.comparison import compare
from pyomo_splt.traffic.components.equilibrium import Equilibrium
from pyomo_splt.traffic.components.flows import Flows
from pyomo_splt.traffic.components.model import build_model
from pyomo_splt.traffic.data.demand import Demand, TrafficClass
from pyomo_splt.traffic.data.demand_models import Elastic, Gravity, ModeChoice
from pyomo_splt.traffic.data.network import Network
from pyomo_splt.traffic.data.route_choice import Logit
from pyomo_splt.traffic.estimation import estimate_demand
from pyomo_splt.traffic.formats.demand_files import write_demand
from pyomo_splt.traffic.formats.download import fetch
from pyomo_splt.traffic.formats.reading import read_demand, read_network
from pyomo_splt.traffic.projects.choosing import choose_projects
from pyomo_splt.traffic.result import Result
from pyomo_splt.traffic.studies.definitions import Period, Scenario
from pyomo_splt.traffic.studies.opening import read_study
from pyomo_splt.traffic.studies.study import Study

__all__ = [
    "Demand",
    "Elastic",
    "Equilibrium",
    "Flows",
    "Gravity",
    "Logit",
    "ModeChoice",
    "Network",
    "Period",
    "Result",
    "Scenario",
    "Study",
    "TrafficClass",
    "assign",
    "balance",
    "build_model",
    "check",
    "choose_projects",
    "compare",
    "estimate_demand",
    "fetch",
    "read_demand",
    "read_network",
    "read_study",
    "write_demand",
]
