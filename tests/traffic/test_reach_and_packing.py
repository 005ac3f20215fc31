"""Which pairs have no route, and whether packed flows come back as they were."""

import networkx as nx
import numpy as np
import pytest
from small_networks import roads

from pyomo_splt import traffic
from pyomo_splt.core.arrays import Sparse
from pyomo_splt.traffic.data.settings import Settings
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.instances.packing import pack, unpack


@pytest.mark.parametrize("seed", range(20))
def test_just_the_pairs_with_no_route_are_dropped(seed):
    links = list(nx.gnm_random_graph(25, 20 + 4 * seed, seed=seed, directed=True).edges)
    graph = roads(*[(i, j, 1, 100) for i, j in links])
    pairs = [(i, j) for i in graph for j in graph if i != j and (i + j + seed) % 3]
    shuffled = [pairs[k] for k in np.random.default_rng(seed).permutation(len(pairs))]
    settings = Settings(drop_unreachable=True, through_zones=True)
    instance = Instance(traffic.read_network(graph), dict.fromkeys(shuffled, 1.0), settings)
    zones = instance.zones
    kept = {(zones[o.zone], zones[d]) for o in instance.origins for d in o.destinations}
    assert kept == {pair for pair in pairs if nx.has_path(graph, *pair)}


@pytest.mark.parametrize(
    ("flow", "given"),
    [
        ([5.0, 3.0, 0.0, 0.0], 0),
        ([5.0, 3.0, 1e-15, 0.0], 1),  # Rounding has left a trace on an arc into the source.
        ([7.0, 5.0, 0.0, 2.0], 3),  # A circuit.
        ([5.0, 2.0, 0.0, 0.0], 2),  # The trips are not carried.
    ],
)
def test_packed_flows_come_back_as_they_were(flow, given):
    tail = np.array([0, 1, 3, 2])
    head = np.array([1, 2, 0, 0])
    due = np.array([0.0, 2.0, 3.0, 0.0])
    packed = pack(tail, head, [(Sparse.from_dense(np.array(flow)), due.copy())])
    (back,) = unpack(packed, [due])
    assert back.dense(0, 4).tolist() == flow
    assert len(packed.given_arc) == given
