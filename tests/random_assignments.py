"""Seeded random assignments, and a check of their results that uses none of the package's code.

    python tests/random_assignments.py FIRST LAST

The check works on the graph of links and turns: a state is the link that a driver has just travelled.
"""

import heapq
import itertools
import math
import sys
from collections import Counter, defaultdict
from dataclasses import dataclass

import networkx as nx
import numpy as np

from pyomo_splt import InputError, traffic

GAP = 1e-10


@dataclass
class Case:
    links: list  # (from, to, attributes)
    classes: list
    settings: dict

    @property
    def graph(self):
        roads = nx.MultiDiGraph()
        roads.add_edges_from(self.links)
        return roads

    def solve(self, **changes):
        options = {"gap": GAP, "iteration_limit": 600}
        return traffic.assign(self.graph, self.classes, **self.settings | options | changes)


def _links(random, extreme):
    size = int(random.integers(4, 11))
    ends = [pair for i in range(size) for pair in ((i, (i + 1) % size), ((i + 1) % size, i))]
    ends += [tuple(random.choice(size, 2, replace=False).tolist()) for _ in range(size)]
    free = {frozenset(ends[i]) for i in random.choice(len(ends), random.choice([0, 0, 1, 3]))}
    links = []
    for k, (i, j) in enumerate(ends):
        data = {
            "free_flow_time": 0.0 if frozenset((i, j)) in free else random.uniform(1, 10),
            "capacity": random.uniform(100, 600),
            "alpha": random.choice([0.15, 0.15, 1.0, 0.0]),
            "beta": random.choice([1.0, 2.0, 4.0]),
            "length": random.uniform(0.5, 3),
            "toll": random.choice([0.0, 0.0, 0.0, 4.0]),
        }
        if k >= 2 * size and random.random() < 0.1:
            data["free_flow_time"] = math.inf
        elif extreme and random.random() < 0.15:
            data["free_flow_time"] *= 10.0 ** random.choice([-6, 6, 9])
        links.append((i, j, data))
    return size, sorted(links, key=lambda link: link[:2])


def generate(seed):
    random = np.random.default_rng(seed)
    size, links = _links(random, extreme := random.random() < 0.2)
    zones = random.choice(size, random.integers(2, min(size, 5) + 1), replace=False).tolist()
    pairs = [pair for pair in itertools.permutations(zones, 2) if random.random() < 0.8]
    pairs = pairs or [tuple(zones[:2])]
    classes = [
        traffic.TrafficClass(
            f"class{k}",
            {pair: random.uniform(10, 300) for pair in pairs},
            pce=random.choice([1.0, 2.5]) if k else 1.0,
            toll_weight=random.choice([0.0, 0.5, 2.0]),
            distance_weight=random.choice([0.0, 0.0, 0.3]),
            closed=[links[random.integers(len(links))][:2]] if random.random() < 0.3 else (),
        )
        for k in range(random.choice([1, 1, 2, 3]))
    ]
    settings = {
        "objective": random.choice(["ue", "ue", "ue", "so"]).item(),
        "demand_multiplier": random.choice([1.0, 1.0, 0.01, 2.0, 6.0]).item(),
        "through_zones": True,
    }
    if random.random() < 0.35:
        turns = [(i, j, n) for i, j, _ in links for k, n, _ in links if k == j]
        chosen = (turns[i] for i in random.choice(len(turns), 4))
        settings["turns"] = {turn: [math.inf, 0.5, 3.0][random.integers(3)] for turn in chosen}
    case, kind = Case(links, classes, settings), random.integers(8)
    beta = random.choice([0.02, 0.1, 0.5]).item()
    if kind == 0:
        settings["route_choice"] = traffic.Logit(random.choice([0.05, 0.5, 5.0]).item())
    elif kind == 1:
        settings["demand_model"] = traffic.Gravity(beta, random.choice(["both", "origins"]).item())
    elif kind == 2:
        costs = [5.0, 15.0, 40.0, 99999.0, 1e12, 1e20, math.inf]
        settings["demand_model"] = traffic.ModeChoice(
            beta, {p: random.choice(costs) for p in pairs}
        )
    elif kind == 3 and not extreme:
        base = {pair: random.uniform(5, 30) for pair in pairs}
        if all(data["free_flow_time"] for *_, data in links):
            settings["demand_model"] = traffic.Elastic(-random.uniform(0.2, 1.5), base)
    return case


class Checker:
    def __init__(self, case, result):
        self.case, self.result, self.ends = case, result, result.network.links
        n, flow = result.network, result.flow
        rise = n.alpha * (flow / n.capacity) ** n.beta
        self.time = n.free_flow_time * (1 + rise)
        system = case.settings["objective"] == "so"
        self.slope = n.free_flow_time * (1 + rise * (n.beta + 1)) if system else self.time
        self.scale = flow.max() + 1e-9

    def penalty(self, a, b):
        return self.case.settings.get("turns", {}).get((*self.ends[a], self.ends[b][1]), 0.0)

    def costs(self, own):
        n = self.result.network
        cost = self.slope + own.toll_weight * n.toll + own.distance_weight * n.length
        return np.where([ends in own.closed for ends in self.ends], np.inf, cost)

    def least(self, cost, origin):
        heap = [(cost[a], a) for a, (i, _) in enumerate(self.ends) if i == origin]
        heapq.heapify(heap)
        done, found = set(), {}
        while heap:
            paid, a = heapq.heappop(heap)
            if a not in done and paid < math.inf:
                done.add(a)
                found.setdefault(node := self.ends[a][1], paid)
                for b in (b for b, (i, _) in enumerate(self.ends) if i == node):
                    heapq.heappush(heap, (paid + self.penalty(a, b) + cost[b], b))
        return found

    def along(self, values, links):
        return sum(values[a] for a in links) + sum(map(self.penalty, links, links[1:]))

    def same(self, found, expected, what, share=1e-5):
        miss = np.abs(np.subtract(found, expected)).max(initial=0.0)
        assert miss <= share * self.scale, f"{what}: off by {miss:.3g} of {self.scale:.3g}"

    def run(self):
        routes = list(self.result.routes())
        self.routes_add_up(routes)
        self.turns_and_selections_add_up(routes)
        paid = least = 0.0
        for own in self.case.classes:
            cost, trips = self.costs(own), self.result.demand(own.name).to_dict()
            cheapest = {o: self.least(cost, o) for o, _ in own.demand}
            costs = {(o, d): cheapest[o][d] for o, d in own.demand}
            mine = [route for route in routes if route.traffic_class == own.name]
            paid += own.pce * sum(route.flow * self.along(cost, route.links) for route in mine)
            least += own.pce * sum(trips.get(pair, 0.0) * c for pair, c in costs.items())
            self.demand_holds(own, trips, costs)
            self.skims_add_up(own, mine, trips)
        if logit := self.case.settings.get("route_choice"):
            for own in self.case.classes:
                mine = [route for route in routes if route.traffic_class == own.name]
                self.logit_holds(logit.theta, mine, self.costs(own), paid)
        else:
            assert paid - least <= 1e-7 * paid + 1e-9, f"the gap is {1 - least / paid:.1e}"

    def routes_add_up(self, routes):
        result, pce = self.result, {own.name: own.pce for own in self.case.classes}
        flows, trips = {name: np.zeros(len(self.ends)) for name in pce}, Counter()
        for route in routes:
            nodes = [self.ends[a] for a in route.links]
            assert (nodes[0][0], nodes[-1][1]) == (route.origin, route.destination)
            assert all(a[1] == b[0] for a, b in itertools.pairwise(nodes))
            np.add.at(flows[route.traffic_class], route.links, route.flow)
            trips[route[:3]] += route.flow
        self.same(sum(pce[name] * flows[name] for name in pce), result.flow, "the routes")
        for name in pce:
            self.same(result.class_flow[name], flows[name], "the class flows")
            for pair, amount in result.demand(name).to_dict().items():
                self.same(trips[(name, *pair)], amount, "the trips")

    def turns_and_selections_add_up(self, routes):
        result, pce = self.result, {own.name: own.pce for own in self.case.classes}
        turning, ids, busiest = Counter(), result.network.link_ids, int(result.flow.argmax())
        selected = np.zeros(len(self.ends))
        for route in routes:
            amount = route.flow * pce[route.traffic_class]
            for a, b in itertools.pairwise(route.links):
                turning[ids[a], ids[b]] += amount
            if busiest in route.links:
                np.add.at(selected, route.links, amount)
        table = result.turn_flows()
        listed = [turning[turn] for turn in zip(table["from_link"], table["to_link"], strict=True)]
        self.same(table["flow"], listed, "the turns")
        self.same(result.select_link(ids[busiest])["flow"], selected, "the selection")

    def skims_add_up(self, own, routes, trips):
        skims, place = self.result.skims(own.name), self.result.zones.index
        found = sum(q * skims["time"][place(o), place(d)] for (o, d), q in trips.items() if q)
        expected = sum(route.flow * self.along(self.time, route.links) for route in routes)
        assert abs(found - expected) <= 1e-6 * expected + 1e-9, "the time skim"

    def demand_holds(self, own, trips, costs):
        model, times = (
            self.case.settings.get("demand_model"),
            self.case.settings["demand_multiplier"],
        )
        listed = np.array([times * own.demand[pair] for pair in costs])
        found, cost = (
            np.array([trips.get(pair, 0.0) for pair in costs]),
            np.array([*costs.values()]),
        )
        if isinstance(model, traffic.Gravity):
            self.gravity_holds(model, list(costs), listed, found, cost)
            return
        expected = listed
        if isinstance(model, traffic.ModeChoice):
            other = np.array([model.other_cost[pair] for pair in costs])
            expected = listed / (1 + np.exp(np.minimum(model.beta * (cost - other), 700)))
        elif model:
            expected = listed * (cost / [model.base[pair] for pair in costs]) ** model.elasticity
        assert np.abs(found - expected).sum() <= 1e-3 * expected.sum() + 1e-9, "the demand model"

    def gravity_holds(self, model, pairs, listed, found, cost):
        """The totals are kept, and log(trips) + β·cost is a sum of one number for each end."""
        sides = range(2 if model.totals == "both" else 1)
        ends = sorted({(side, pair[side]) for pair in pairs for side in sides})
        member = np.array([[pair[side] == zone for side, zone in ends] for pair in pairs], float)
        assert np.allclose(found @ member, listed @ member, rtol=1e-7), "the totals"
        used = found > 1e-6 * found.sum()
        weight, value = found[used] / found.sum(), np.log(found[used]) + model.beta * cost[used]
        fit = np.linalg.lstsq(member[used] * weight[:, None], value * weight, rcond=None)[0]
        assert weight @ np.abs(member[used] @ fit - value) <= 1e-3, "the gravity model"

    def logit_holds(self, theta, routes, cost, paid):
        by_pair, total = defaultdict(list), sum(route.flow for route in routes)
        for route in routes:
            by_pair[route[1:3]].append((route.flow, self.along(cost, route.links)))
        for flow, along in (np.transpose(found) for found in by_pair.values()):
            share = np.exp(-theta * (along - along.min()))
            miss = np.abs(flow - flow.sum() * share / share.sum()).sum()
            assert miss <= 1e-5 * total + 10 * theta * GAP * paid, "the logit shares"


def verdict(seed):
    """ "refused", or the status. Raises if a converged result is wrong."""
    case = generate(seed)
    try:
        result = case.solve()
    except InputError as error:
        if "unreachable" not in str(error):
            raise
        return "refused"
    if result.status == "converged":
        Checker(case, result).run()
    return result.status


if __name__ == "__main__":
    counts = Counter()
    for seed in range(*map(int, sys.argv[1:3])):
        try:
            found = verdict(seed)
        except Exception as error:
            found = "wrong"
            print(seed, type(error).__name__, error)
        if found not in ("converged", "refused"):
            print(seed, found, str(generate(seed).settings)[:200])
        counts[found] += 1
    print(dict(counts))
