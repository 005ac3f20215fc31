"""Studies of each kind of input. Their digests are pinned, so nothing here may change."""

from pathlib import Path

import networkx as nx
import numpy as np

from pyomo_splt import traffic
from pyomo_splt.traffic import Period, Scenario, Study, TrafficClass

STORED = Path(__file__).parent / "stored" / "study-1"
TRIPS = {(1, 2): 900, (2, 1): 300}
FILES = {
    "plain.csv": "from,to,free_flow_time,capacity\n1,2,10,1000\n2,1,10,1000\n1,3,6,800\n3,2,6,800\n",
    "lanes.csv": "link_id,from,to,length,free_speed,lanes,lane_capacity,directed\n"
    "1,1,2,5,30,2,500,no\n2,1,3,3,40,1,600,yes\n3,3,2,3,40,1,600,yes\n",
    "timed.csv": "from,to,free_flow_time,capacity,length,free_speed,lanes\n"
    "1,2,10,1000,5,30,2\n2,1,,1000,5,40,1\n",
    "per_lane.csv": "from,to,length,speed,lanes\n1,2,5,50,2\n2,1,5,50,1\n",
    "both_ways.csv": "from,to,free_flow_time,capacity,capacity_ba\n1,2,10,900,800\n",
    "own.csv": "i,j,t,c,delay,kind,grade,toll_lorry,allowed_uses,geometry\n"
    '1,2,10,1000,steep,main,2,3,auto;lorry,"LINESTRING (0 0, 1 1, 2 0)"\n'
    "2,1,10,1000,conical,side,1,,,\n",
    "nodes.csv": "node_id,x,y,is_centroid\n1,0,0,1\n2,2,0,1\n3,1,1,0\n",
    "gmns/config.csv": "dataset_name,long_length,speed\ntown,mi,mph\n",
    "gmns/node.csv": "node_id,x_coord,y_coord,zone_id\n1,0,0,1\n2,2,0,2\n3,1,1,\n",
    "gmns/link.csv": "link_id,from_node_id,to_node_id,directed,length,free_speed,lanes,capacity,"
    "allowed_uses\n1,1,2,false,5,30,2,500,auto\n2,1,3,true,3,30,1,600,auto\n"
    "3,3,2,true,3,30,1,600,auto\n4,2,3,true,1,,,,walk\n",
    "gmns/movement.csv": "mvmt_id,node_id,ib_link_id,ob_link_id,type,penalty\n1,3,2,3,thru,30\n",
    "town_net.tntp": "<NUMBER OF ZONES> 2\n<NUMBER OF NODES> 3\n<FIRST THRU NODE> 3\n"
    "<NUMBER OF LINKS> 4\n<TOLL FACTOR> 0.5\n<END OF METADATA>\n"
    "~ init_node term_node capacity length free_flow_time b power speed toll link_type ;\n"
    "1 2 1000 5 10 0.15 4 30 1 1 ;\n2 1 1000 5 10 0.15 4 30 0 1 ;\n"
    "1 3 800 3 6 0.15 4 30 0 2 ;\n3 2 800 3 6 0.15 4 30 0 2 ;\n",
    "town_trips.tntp": "<NUMBER OF ZONES> 2\n<TOTAL OD FLOW> 1200\n<END OF METADATA>\n"
    "Origin 1\n2 : 900;\nOrigin 2\n1 : 300;\n",
    "fares.csv": "origin,destination,trips\n1,2,14\n2,1,12\n",
    "toll.csv": "from,to,toll\n1,2,3\n",
    "road.csv": "from,to,free_flow_time,capacity\n2,3,4,500\n",
    "turns.csv": "from,via,to,penalty\n1,3,2,0.5\n",
    "counts.csv": "from,to,count\n1,2,800\n",
}


def write_files():
    """Into the present folder."""
    Path("gmns").mkdir()
    for name, text in FILES.items():
        Path(name).write_text(text)


def _graph():
    roads = nx.DiGraph()
    roads.add_edges_from([(1, 2), (2, 1)], free_flow_time=10, capacity=1000)
    return roads


NETWORKS = {
    "plain": lambda: traffic.read_network("plain.csv"),
    "nodes": lambda: traffic.read_network("plain.csv", nodes="nodes.csv", encoding="utf-8"),
    "changed": lambda: traffic.read_network("plain.csv", changes=["toll.csv", "road.csv"]),
    "lanes": lambda: traffic.read_network("lanes.csv", length_unit="km", speed_unit="mph"),
    "changed lanes": lambda: traffic.read_network("lanes.csv", changes=["toll.csv", "road.csv"]),
    "timed": lambda: traffic.read_network("timed.csv"),
    "per lane": lambda: traffic.read_network("per_lane.csv", lane_capacity=900),
    "both ways": lambda: traffic.read_network("both_ways.csv", two_way=True),
    "own columns": lambda: traffic.read_network(
        "own.csv",
        columns={"from": "i", "to": "j", "free_flow_time": "t", "capacity": "c"},
        delays={"steep": "t0 * (1 + grade * (flow / capacity)^2)"},
    ),
    "gmns": lambda: traffic.read_network("gmns"),
    "tntp": lambda: traffic.read_network("town_net.tntp"),
    "graph": lambda: traffic.read_network(_graph()),
}


def _with(demand=TRIPS, **settings):
    return Study("plain.csv", {"am": demand}, {"base": None, "next": Scenario(**settings)})


def _classes():
    lorry = TrafficClass(
        "lorry", TRIPS, 2, 1, 0.5, [(1, 3), 4], "truck", None, traffic.Logit(1), "toll", 20
    )
    return [TrafficClass("car", TRIPS, demand_model=traffic.Gravity(0.1)), lorry]


# The pinned run of each is that of the last scenario.
STUDIES = {
    "tntp": lambda: Study("town_net.tntp", {"am": "town_trips.tntp"}),
    "gmns": lambda: Study("gmns", {"am": Period(TRIPS, 2)}, gap=1e-6),
    "changes": lambda: _with(changes=["toll.csv", "road.csv"], demand_multiplier=2),
    "classes": lambda: _with(_classes()),
    "settings": lambda: _with(
        objective="so", toll_weight=1, hard_capacity=2.5, ban_u_turns=True, turns="turns.csv"
    ),
    "options": lambda: _with(route_choice=traffic.Logit(0.5), iteration_limit=50, gap=0),
    "outputs": lambda: _with(
        outputs={"skims": "csv", "select_link": 1, "counts": "counts.csv", "subarea": "toll.csv"}
    ),
    "pivot": lambda: _with(demand_model=traffic.Gravity(0.1, "origins", "base")),
    "fares in a file": lambda: _with(demand_model=traffic.ModeChoice(0.2, "fares.csv")),
    "fares in an array": lambda: _with(demand_model=traffic.ModeChoice(1, np.ones((3, 3)))),
    "costs in a folder": lambda: _with(demand_model=traffic.Elastic(-1, STORED / "out/base/pm")),
}
