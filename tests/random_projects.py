"""Seeded lists of projects, and a check of `choose_projects` against trying every set with `assign`.

The check reads each set's network with `read_network(changes=...)`, so it shares no code with the search.
"""

import itertools
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from pyomo_splt import InputError, traffic

SIDE = 3
CLOSE = 2e-5  # Of the total time, whose error is the root of an equilibrium's gap.
PLAIN_EDITS = ("widen", "lanes", "speed", "toll", "close", "road", "road")
OTHER_EDITS = (
    "lane_capacity",
    "class_toll",
    "uses",
    "limit",
    "pool_lane",
    "same_road",
    "reopen",
    "two_way",
)


@dataclass
class Case:
    links: Path
    classes: list
    settings: dict
    projects: dict  # Each one's rows.
    cost: dict
    budget: float

    @property
    def table(self):
        return pd.DataFrame(
            {"project": name, "cost": self.cost[name], **row}
            for name, rows in self.projects.items()
            for row in rows
        )

    def assign(self, names):
        """The set's equilibrium, or None if `assign` refuses the set."""
        table = self.table
        changes = [table[table.project == name].drop(columns=["project", "cost"]) for name in names]
        try:
            network = traffic.read_network(self.links, changes=changes)
            return traffic.assign(network, self.classes, gap=1e-12, **self.settings)
        except InputError:
            return None

    def choose(self, **keywords):
        return traffic.choose_projects(
            self.links, self.classes, self.table, self.budget, **self.settings, **keywords
        )


def _road(random, link_id, ends):
    return {
        "link_id": link_id,
        "from": ends[0],
        "to": ends[1],
        "length": round(random.uniform(1, 4), 3),
        "free_speed": round(random.uniform(25, 50), 2),
        "lanes": int(random.integers(1, 3)),
        "lane_capacity": int(random.integers(300, 700)),
    }


def _links(random):
    """A grid of two-way streets, less a few directions. Its last link has no lanes, and so is closed."""
    node = np.arange(1, SIDE * SIDE + 1).reshape(SIDE, SIDE)
    streets = [
        pair
        for lines in (node, node.T)
        for line in lines.tolist()
        for pair in itertools.pairwise(line)
    ]
    ends = streets + [pair[::-1] for pair in streets if random.random() < 0.9]
    links = [_road(random, i, pair) for i, pair in enumerate(ends, 1)]
    for link in links:
        link["toll"] = round(random.uniform(0, 2), 2) * (random.random() < 0.2)
    closed = _road(random, len(links) + 1, (1, 5)) | {"toll": 0, "lanes": 0}
    return [*links, closed]


def _edit(random, kind, links, new_id):
    """One row of a project. Most fall on a few links, so that projects meet."""
    link = {
        "link_id": links[random.integers(4 if random.random() < 0.6 else len(links))]["link_id"]
    }
    ends = (random.choice(SIDE * SIDE, 2, replace=False) + 1).tolist()
    rows = {
        "widen": link | {"capacity": int(random.integers(300, 2500))},
        "lanes": link | {"lanes": int(random.integers(1, 5))},
        "lane_capacity": link | {"lane_capacity": int(random.integers(300, 900))},
        "speed": link | {"free_speed": round(random.uniform(15, 90), 2)},
        "toll": link | {"toll": round(random.uniform(0, 4), 2)},
        "close": link | {"capacity": 0},
        "reopen": {"link_id": links[-1]["link_id"], "lanes": 2},
        "class_toll": link | {"toll_truck": round(random.uniform(0, 6), 2)},
        "uses": link | {"allowed_uses": str(random.choice(["hov", "auto", "auto,truck"]))},
        "two_way": link | {"directed": "false"},
        "limit": link | {"max_flow": int(random.integers(200, 600))},
        "road": _road(random, new_id, ends),
        "pool_lane": _road(random, new_id, ends) | {"allowed_uses": "hov"},
        "same_road": _road(random, 99, (2, 9)),
    }
    return rows[kind]


def _classes(random):
    pairs = [(1, 9), (1, 3), (2, 9), (4, 6), (7, 3), (9, 1)]
    names = ["car", "truck", "hov"][: random.integers(1, 4)]
    classes = []
    for name in names:
        trips = {pair: float(random.integers(100, 900)) / len(names) for pair in pairs}
        pce = float(random.choice([1, 2, 2.5])) if name == "truck" else 1.0
        classes.append(traffic.TrafficClass(name, trips, pce=pce))
    return classes


def _settings(random, pairs):
    settings = {}
    if random.random() < 0.5:
        settings["toll_weight"] = round(random.uniform(0.5, 2), 2)
    if random.random() < 0.2:
        settings["distance_weight"] = 0.3
    if random.random() < 0.2:
        settings["turns"] = {(1, 2, 3): 1.5, (4, 5, 6): 0.7}
    model = random.choice(["fixed", "logit", "mode", "gravity"], p=[0.5, 0.2, 0.2, 0.1])
    if model == "logit":
        settings["route_choice"] = traffic.Logit(round(random.uniform(0.2, 1), 2))
    elif model == "mode":
        other_cost = {pair: random.uniform(10, 25) for pair in pairs}
        settings["demand_model"] = traffic.ModeChoice(0.15, other_cost)
    elif model == "gravity":
        settings["demand_model"] = traffic.Gravity(0.1, totals="origins")
    return settings


def generate(seed, folder):
    random = np.random.default_rng(seed)
    links = _links(random)
    path = Path(folder, "links.csv")
    pd.DataFrame(links).to_csv(path, index=False)
    kinds = PLAIN_EDITS + OTHER_EDITS * int(random.integers(2))
    new_ids = itertools.count(100)
    projects = {}
    for number in range(random.integers(2, 5)):
        chosen = random.choice(kinds, random.integers(1, 3), replace=False)
        rows = [_edit(random, kind, links, next(new_ids)) for kind in chosen]
        projects[f"p{number}"] = list({row["link_id"]: row for row in rows}.values())
    cost = {name: float(random.integers(1, 10)) for name in projects}
    budget = round(random.uniform(0.3, 1.1) * sum(cost.values())) + 0.5
    classes = _classes(random)
    return Case(path, classes, _settings(random, classes[0].demand), projects, cost, budget)


def judge(seed):
    """Check one seed. Returns how the search proved its answer, and raises if anything is false."""
    with tempfile.TemporaryDirectory() as folder:
        return _check(generate(seed, folder))


def _check(case):
    names = list(case.projects)
    sets = [own for size in range(len(names) + 1) for own in itertools.combinations(names, size)]
    results = {own: result for own in sets if (result := case.assign(own))}
    times = {own: result.summary()["total_time"] for own, result in results.items()}
    affordable = [own for own in results if sum(map(case.cost.get, own)) <= case.budget]
    bounds = []
    try:
        found = case.choose(threads=1, callback=lambda row: bounds.append(row.bound))
    except InputError:
        assert not affordable, "a set within the budget carries every trip"
        return "refused"
    chosen = tuple(found.chosen)
    close = CLOSE * times[chosen]
    assert found.status == "optimal" and chosen in affordable
    assert abs(found.total_time - times[chosen]) <= close
    assert found.result.network.links == results[chosen].network.links
    assert abs(found.result.summary()["total_time"] - times[chosen]) <= close
    for own, time in found.next_best:
        assert abs(time - times[tuple(own)]) <= close
    _check_savings(found.benefit_alone, found.benefit_within, chosen, times, close)
    values = times
    if "demand_model" in case.settings:
        assert found.criterion == "users_benefit" and found.lower_bound is None
        if () not in results:
            return "no baseline"
        values = {own: -traffic.compare(results[()], results[own]).users_benefit for own in results}
        assert abs(found.users_benefit + values[chosen]) <= close
        _check_savings(found.users_benefit_alone, found.users_benefit_within, chosen, values, close)
    order = sorted(values[own] for own in affordable)
    assert values[chosen] <= order[0] + close, "a better set exists"
    assert len(found.next_best) == min(3, len(order) - 1)
    for (own, _), due in zip(found.next_best, order[1:], strict=False):
        assert abs(values[tuple(own)] - due) <= close, "a next best set is out of place"
    assert all(bound is None or bound <= order[0] + close for bound in [*bounds, found.lower_bound])
    return "every set" if "tried" in found.message else "bound"


def _check_savings(alone, within, chosen, values, close):
    for name in alone:
        without = tuple(other for other in chosen if other != name)
        with_it = tuple(sorted({*chosen, name}))
        for saving, before, after in ((alone[name], (), (name,)), (within[name], without, with_it)):
            if before in values and after in values:
                scale = max(
                    1.0, CLOSE * abs(values[before]) / close, CLOSE * abs(values[after]) / close
                )
                assert abs(saving - (values[before] - values[after])) <= close * scale
            else:
                assert saving is None
