"""Seeded small models over `Flows`, each with a twin that is written out here for an independent solver.

`judge` takes one through copies, edits and warm starts, solves it by every route, and says what is wrong.
"""

import copy
import itertools
import logging
import math
import pickle
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pyomo.environ as pyo
from checks import pounce

from pyomo_splt import OptionError, traffic

ROUTES = {
    "auto": {},
    "kernel": {"algorithm": "bgs"},
    "threads": {"algorithm": "pbgs", "threads": 2},
    "jacobi": {"algorithm": "pbj"},
    "highs": {"subsolver": "highs"},
}
TERMS = {
    "square": lambda t, s: (t / s - 0.6) ** 2,
    "quartic": lambda t, s: (t / s) ** 4,
    "exp": lambda t, s: pyo.exp(0.5 * t / s),
    "toll": lambda t, s: t / s,
    "subsidy": lambda t, s: 0.1 * (t / s) ** 2 - 0.5 * t / s,
}
BENEFITS = {
    "linear demand": lambda q, listed: 6 * q**2 / listed - 18 * q,
    "entropy": lambda q, listed: 4 * q * pyo.log(q / listed) - 10 * q,
}


class Case:
    """All that is drawn: the network, its classes, and the modeller's own terms, rows and bounds."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.nodes = nodes = int(random.integers(4, 8))
        ends = [(v, (v + 1) % nodes) for v in range(nodes)]
        others = [e for e in itertools.permutations(range(nodes), 2) if e not in ends]
        ends += [others[i] for i in random.choice(len(others), nodes + 1, replace=False)]
        self.ends, self.links = sorted(ends), range(len(ends))
        self.ring = {self.ends.index(e) for e in ends[:nodes]}  # It is never closed.
        draw = lambda low, high: random.uniform(low, high, len(ends)).tolist()  # noqa: E731
        self.time, self.capacity, self.toll = draw(1, 3), draw(4, 10), draw(0, 2)
        self.power = random.choice([1, 2, 4], len(ends)).tolist()
        self.classes = {
            name: (pce, self.chance(0.4) * 0.7, self._demand())
            for name, pce in [("car", 1.0), ("lorry", 2.5)][: 1 + self.chance(0.35)]
        }
        self.turns = self._turns() if self.chance(0.25) else {}
        self.system, self.varies = self.chance(0.2), self.chance(0.3)
        self.hard = 2.5 if self.chance(0.15) else None
        self.weight, self.sense = random.choice([1, 1, 0.5, 3]), random.choice([1, 1, -1])
        self.benefit = random.choice(list(BENEFITS))
        self.terms = [
            (random.choice(list(TERMS)), self._form(), random.uniform(2, 20))
            for _ in range(random.integers(0, 3))
        ]
        self.rows = [self._row() for _ in range(random.integers(0, 3))]
        self.rows += self._rows_on_trips() if self.varies else []
        self.bounds = dict(self._bound() for _ in range(random.integers(0, 3)))
        self.linear, self.peak = not self.varies and self.chance(0.3), self.chance(0.25)
        self.balls = [
            (self._form(), random.uniform(3, 9)) for _ in range(random.choice([0, 0, 0, 1, 2]))
        ]

    def chance(self, p):
        return bool(self.random.random() < p)

    def _demand(self):
        origins = self.random.choice(self.nodes, self.random.choice([1, 2, 4]), replace=False)
        pairs = [(o, d) for o in origins.tolist() for d in range(self.nodes) if o != d]
        kept = [pair for pair in pairs if self.chance(0.5)] or pairs[:1]
        return {pair: self.random.uniform(3, 12) / len(kept) for pair in kept}

    def _turns(self):
        turns = {}
        for a, b in itertools.product(self.links, repeat=2):
            (u, v), (via, w) = self.ends[a], self.ends[b]
            if v == via and self.chance(0.3):
                banned = self.chance(0.3) and not {a, b} <= self.ring
                turns[u, v, w] = math.inf if banned else self.random.uniform(0.2, 2)
        return turns

    def _on_link(self):
        a = int(self.random.choice(self.links))
        by_class = self.chance(0.25)
        return (
            ("class_flow", (str(self.random.choice(list(self.classes))), a))
            if by_class
            else ("flow", a)
        )

    def _form(self):
        return {
            self._on_link(): self.random.uniform(0.5, 2)
            for _ in range(self.random.choice([1, 1, 3]))
        }

    def _row(self):
        form, side = self._form(), self.random.uniform(2, 8)
        low, high = [(None, side), (None, side), (0.5 * side, None), (side, side)][
            self.random.integers(4)
        ]
        return form, low, high

    def _rows_on_trips(self):
        rows, listed = [], self.listed()
        for end in (end for end in (1, 2) if self.chance(0.4)):
            for zone in sorted({(key[0], key[end]) for key in listed})[
                : self.random.choice([1, 9])
            ]:
                own = {key: q for key, q in listed.items() if (key[0], key[end]) == zone}
                total, form = sum(own.values()), {("trips", key): 1.0 for key in own}
                rows.append((form, None if self.chance(0.15) else total, total))
        return rows

    def _bound(self):
        if self.varies and self.chance(0.3):
            key, listed = list(self.listed().items())[self.random.integers(len(self.listed()))]
            return ("trips", key), (0.5 * listed, 1.1 * listed)
        name, index = self._on_link()
        closable = (index if name == "flow" else index[1]) not in self.ring
        top = 0.0 if closable and self.chance(0.6) else self.random.uniform(2, 7)
        return (name, index), (0.4 * top * self.chance(0.2), top)

    def listed(self):
        return {
            (c, *pair): q for c, (*_, demand) in self.classes.items() for pair, q in demand.items()
        }

    def edit(self):
        """One more term or bound, as a modeller adds between solves."""
        if self.chance(0.5):
            self.terms.append(("toll", self._form(), self.random.uniform(2, 10)))
        else:
            self.bounds.update([self._bound()])

    def flows(self):
        graph = nx.DiGraph()
        graph.add_nodes_from(range(self.nodes))
        for a, (u, v) in enumerate(self.ends):
            graph.add_edge(
                u,
                v,
                free_flow_time=self.time[a],
                capacity=self.capacity[a],
                beta=self.power[a],
                toll=self.toll[a],
            )
        classes = [
            traffic.TrafficClass(name, demand, pce=pce, toll_weight=weight)
            for name, (pce, weight, demand) in self.classes.items()
        ]
        m = pyo.ConcreteModel()
        m.r = traffic.Flows(
            graph,
            classes,
            variable_demand=self.varies,
            turns=self.turns or None,
            objective="so" if self.system else "ue",
            hard_capacity=self.hard,
        )
        return self.dress(m)

    def twin(self):
        """Each origin's flows by link and by turn, with no code of the package."""
        m, listed = pyo.ConcreteModel(), self.listed()
        m.r = r = pyo.Block()
        groups, positive = sorted({key[:2] for key in listed}), pyo.NonNegativeReals
        turns = {
            (a, b): self.turns.get((*self.ends[a], self.ends[b][1]), 0.0)
            for a, b in itertools.product(self.links, repeat=2)
            if self.ends[a][1] == self.ends[b][0]
        }
        turns = {pair: penalty for pair, penalty in turns.items() if penalty < math.inf}
        r.flow, r.class_flow = pyo.Var(self.links), pyo.Var(list(self.classes), self.links)
        r.trips = pyo.Var(list(listed), within=positive, initialize=listed)
        r.first, r.last = (pyo.Var(groups, self.links, within=positive) for _ in range(2))
        r.turn, r.rows = pyo.Var(groups, list(turns), within=positive), pyo.ConstraintList()
        on_link, paid = {}, 0.0
        for g in groups:
            for a in self.links:
                coming = sum(r.turn[g, turn] for turn in turns if turn[1] == a)
                going = sum(r.turn[g, turn] for turn in turns if turn[0] == a)
                on_link[g, a] = coming + (r.first[g, a] if self.ends[a][0] == g[1] else 0)
                ending = r.last[g, a] if (*g, self.ends[a][1]) in listed else 0
                if not isinstance(row := on_link[g, a] == going + ending, bool):
                    r.rows.add(row)
            paid += self.classes[g[0]][0] * sum(c * r.turn[g, turn] for turn, c in turns.items())
        for key, trips in listed.items():
            arriving = sum(r.last[key[:2], a] for a in self.links if self.ends[a][1] == key[2])
            r.rows.add(arriving == (r.trips[key] if self.varies else trips))
        for a in self.links:
            for name, (pce, weight, _) in self.classes.items():
                r.rows.add(
                    r.class_flow[name, a] == sum(on_link[g, a] for g in groups if g[0] == name)
                )
                paid += pce * weight * self.toll[a] * r.class_flow[name, a]
            r.rows.add(
                r.flow[a] == sum(own[0] * r.class_flow[c, a] for c, own in self.classes.items())
            )
            if self.hard:
                r.rows.add(r.flow[a] <= self.hard * self.capacity[a])
            t, p, c = r.flow[a], self.power[a], self.capacity[a]
            t.setlb(0)
            paid += self.time[a] * (
                t + 0.15 * c * (t / c) ** (p + 1) / (1 if self.system else p + 1)
            )
        r.cost = pyo.Expression(expr=paid)
        return self.dress(m, flat=True)

    def dress(self, m, flat=False):
        """Give the model its objective, rows and bounds, in place of any that it has.

        A convex row is the square of a sum, which the `flat` twin bounds by linear rows.
        """
        for name in ("o", "rows", "dual", "rc", "u", "more"):
            m.del_component(name)
        m.u, m.more = pyo.Var(initialize=1), pyo.ConstraintList()
        if self.linear:
            total = sum(time * m.r.flow[a] for a, time in enumerate(self.time))
        else:
            total = self.weight * m.r.cost + sum(
                c * TERMS[k](_sum(m, f), 5.0) for k, f, c in self.terms
            )
        for a in self.links if self.peak else ():
            m.more.add(m.r.flow[a] <= self.capacity[a] * m.u)
        total += 20 * m.u if self.peak else 0
        for form, radius in self.balls:
            m.more.add(_sum(m, form) <= radius if flat else _sum(m, form) ** 2 <= radius**2)
        for key, listed in self.listed().items() if self.varies else ():
            total += self.weight * BENEFITS[self.benefit](m.r.trips[key], listed)
        m.o, m.rows = (
            pyo.Objective(expr=int(self.sense) * total, sense=int(self.sense)),
            pyo.ConstraintList(),
        )
        for form, low, high in self.rows:
            m.rows.add(_sum(m, form) == low if low == high else (low, _sum(m, form), high))
        for key, (low, high) in self.bounds.items():
            _var(m, key).setlb(low)
            _var(m, key).setub(high)
        m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
        return m


def _var(m, key):
    return getattr(m.r, key[0])[key[1]]


def _sum(m, form):
    return sum(c * _var(m, key) for key, c in form.items())


def _minimum(m, **options):
    """By an interior-point method, or None if it fails."""
    options |= {
        "tol": 1e-9,
        "bound_relax_factor": 1e-11,
        "max_iter": 300,
        "honor_original_bounds": "yes",
    }
    results = pounce().solve(m, options=options, load_solutions=False)
    if not pyo.check_optimal_termination(results):
        return None
    m.solutions.load_from(results)
    for trips in m.r.trips.values():
        trips.set_value(max(trips.value, 1e-300))
    rows = m.component_data_objects(pyo.Constraint, active=True)
    if any(min(row.lslack(), row.uslack()) < -1e-5 for row in rows):
        return None  # It overlooks some rows whose variables are all fixed by their bounds.
    return int(m.o.sense) * pyo.value(m.o)


def _is_feasible(twin):
    twin.o.set_value(0 * twin.r.flow[0])
    results = pyo.SolverFactory("highs").solve(twin, load_solutions=False)
    return pyo.check_optimal_termination(results)


def reference(case):
    twin = case.twin()
    if (optimum := _minimum(twin)) is None:
        return SimpleNamespace(optimum=None, feasible=_is_feasible(twin))
    return SimpleNamespace(optimum=optimum, feasible=True)


def _lagrangian(case, m):
    """The least value of the twin with m's duals as prices, in place of the rows and the bounds."""
    free = copy.copy(case)
    free.rows, free.bounds = [], {}
    twin, sense, priced = free.twin(), int(case.sense), 0.0
    for (form, low, high), row in zip(case.rows, m.rows.values(), strict=True):
        y = sense * m.dual[row]
        if (side := low if y > 0 else high) is None and abs(y) > 1e-6:
            return -math.inf
        priced -= 0 if side is None else y * (_sum(twin, form) - side)
    for key, (low, high) in case.bounds.items():
        z = sense * m.rc[_var(m, key)]
        priced -= z * (_var(twin, key) - (low if z > 0 else high))
    twin.o.expr += sense * priced
    return _minimum(twin)


def _fault(case, m, results, truth, priced):
    """What is false of a solve, or else its status. `priced` has the duals that have been vetted."""
    status, sense = str(results.solver.termination_condition), int(case.sense)
    if status == "unbounded" or status == ("infeasible" if truth.feasible else "optimal"):
        return f"false {status}"
    if truth.optimum is None:
        return status
    slack = 2e-6 * (10 + abs(truth.optimum))
    if status == "optimal" and sense * pyo.value(m.o) < truth.optimum - slack:
        # The independent solver can stop a little short, so it gets a second try.
        again = _minimum(case.twin(), mu_strategy="adaptive", acceptable_iter=0)
        truth.optimum = min(truth.optimum, math.inf if again is None else again)
    bound = results.problem.lower_bound if sense > 0 else results.problem.upper_bound
    if bound is not None and sense * bound > truth.optimum + slack:
        return "false bound"
    if status != "optimal":
        return status
    if abs(sense * pyo.value(m.o) - truth.optimum) > slack:
        return "false value"
    if any(min(row.lslack(), row.uslack()) < -1e-6 for row in m.rows.values()):
        return "false row"
    duals = np.array(
        [*(m.dual[row] for row in m.rows.values()), *(m.rc[_var(m, k)] for k in case.bounds)]
    )
    if np.abs(duals).max(initial=0) > 1e-9 and not any(
        np.allclose(duals, own, atol=1e-3) for own in priced
    ):
        if (least := _lagrangian(case, m)) is not None and least < truth.optimum - 10 * slack:
            return "false dual"
        priced.append(duals)
    return status


def _copies(m):
    expand = pyo.TransformationFactory("splt.expand")
    return {
        "clone": m.clone,
        "deepcopy": lambda: copy.deepcopy(m),
        "pickle": lambda: pickle.loads(pickle.dumps(m)),
        "expansion": lambda: expand.create_using(m),
    }


def judge(seed):
    """How each solve of this seed's model ended, by its route. A wrong one begins with "false"."""
    logging.disable(logging.WARNING)
    try:
        return dict(_solves(Case(seed)))
    finally:
        logging.disable(logging.NOTSET)


def _solves(case):
    def solve(m, warmstart=False, **options):
        # A named method cannot change its route, and may crawl. Whatever it says by then must be true.
        options |= {"time_limit": 0.5 if "algorithm" in options else 20, "iteration_limit": 400}
        results = pyo.SolverFactory("splt").solve(m, options=options, warmstart=warmstart)
        return _fault(case, m, results, truth, priced)

    m, truth, priced = case.flows(), reference(case), []
    copies = _copies(m)
    for route, options in ROUTES.items():
        way = case.random.choice(list(copies)[:3])
        try:
            yield route, solve(copies[way](), **options)
        except OptionError:
            yield route, "refused"
    yield "expanded", solve(copies["expansion"]())
    solve(m)
    case.edit()
    truth, priced = reference(case), []
    yield "warm", solve(case.dress(copies[case.random.choice(list(copies)[:3])]()), warmstart=True)
