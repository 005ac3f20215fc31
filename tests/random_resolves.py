"""Seeded models with sequences of edits. After each edit, one solver object must agree with a new one.

python tests/random_resolves.py 1000

Most seeds give a model that is written out. Every tenth has a `Flows`, and every tenth a `Blocks`.
"""

import logging
import math
import random
import sys
import warnings
from collections import Counter

import pyomo.environ as pyo
import random_blocks
import random_flows
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition
from pyomo.core.expr import replace_expressions
from pyomo.core.expr.calculus.derivatives import Modes, differentiate

from pyomo_splt import Blocks, ModelError

EDITS = 6  # In each sequence.
OPTIMAL = TerminationCondition.convergenceCriteriaSatisfied
SHAPES = ("linear", "linear", "square", "power", "queue", "exponential")


class Sequence:
    """A model and the options of its solves. Each method `edit_...` of a subclass is one kind of edit."""

    def __init__(self, seed):
        self.seed = seed
        self.rng = random.Random(seed)
        self.options = {}
        self.model = self._build()

    def edit(self):
        """Make one random edit, and return its name."""
        name = self.rng.choice([name for name in dir(self) if name.startswith("edit_")])
        getattr(self, name)(self.model, self.rng)
        return name

    def _any(self, component):
        return self.rng.choice(list(component.values()))


class OverFlows(Sequence):
    """A model of `random_flows`."""

    def _build(self):
        self.case = random_flows.Case(self.seed)
        return self.case.flows()

    def edit_a_term_or_a_bound(self, m, rng):
        self.case.edit()
        self.case.dress(m)

    def edit_close_a_link(self, m, rng):
        self._any(m.r.flow).setub(0)

    def edit_open_the_links(self, m, rng):
        for flow in m.r.flow.values():
            flow.setub(None)

    def edit_add_a_row(self, m, rng):
        m.more.add(self._any(m.r.flow) + self._any(m.r.flow) <= rng.uniform(2, 20))


class OverBlocks(Sequence):
    """A model of `random_blocks`."""

    def _build(self):
        return random_blocks.build(self.seed)

    def _group(self, m):
        return self.rng.choice([each for each in m.component_objects() if isinstance(each, Blocks)])

    def edit_add_a_row(self, m, rng):
        m.rows.add(self._any(self._group(m).total) <= rng.uniform(1, 6))

    def edit_delete_a_row(self, m, rng):
        if len(m.rows):
            del m.rows[rng.choice(list(m.rows))]

    def edit_a_price(self, m, rng):
        m.goal.expr += int(m.goal.sense) * rng.uniform(0, 3) * self._any(self._group(m).total)

    def edit_rebuild(self, m, rng):
        self._group(m).rebuild()


class WrittenOut(Sequence):
    """A multicommodity flow model with Params in every place that takes one."""

    def _build(self):
        rng = self.rng
        # The larger models have too many variables for the solvers that take every small one.
        nodes, commodities = rng.choice([(4, 1), (5, 2), (6, 3), (12, 8)])
        self.arcs = [(i, (i + 1) % nodes) for i in range(nodes)]
        chords = {tuple(rng.sample(range(nodes), 2)) for _ in range(2 * nodes)}
        self.arcs += sorted(chords - set(self.arcs))
        ends = [rng.sample(range(nodes), 2) for _ in range(commodities)]
        room = 4.0 * commodities

        m = pyo.ConcreteModel()
        m.K = pyo.RangeSet(0, commodities - 1)
        m.A = pyo.Set(initialize=self.arcs)
        m.demand = pyo.Param(m.K, initialize=lambda *_: rng.uniform(1, 3), mutable=True)
        m.price = pyo.Param(m.A, initialize=lambda *_: rng.uniform(1, 5), mutable=True)
        m.room = pyo.Param(m.A, initialize=lambda *_: rng.uniform(0.3, 1) * room, mutable=True)
        m.bulk = pyo.Param(m.K, initialize=1.0, mutable=True)
        m.most = pyo.Param(initialize=3 * room, mutable=True)
        m.power = pyo.Param(initialize=3.0, mutable=True)
        m.weight = pyo.Expression(expr=1.0)
        m.x = pyo.Var(m.K, m.A, within=pyo.NonNegativeReals)
        m.y = pyo.Var(m.A, bounds=(0, m.most))
        m.extra = pyo.VarList(bounds=(0, 2))

        def balance(m, k, node):
            leaving = sum(m.x[k, i, j] for i, j in self.arcs if i == node)
            entering = sum(m.x[k, i, j] for i, j in self.arcs if j == node)
            source, sink = ends[k]
            return leaving - entering == m.demand[k] * ((node == source) - (node == sink))

        m.balance = pyo.Constraint(m.K, range(nodes), rule=balance)
        m.total = pyo.Constraint(m.A, rule=lambda m, *a: m.y[a] == sum(m.x[k, a] for k in m.K))
        m.cap = pyo.Constraint(
            rng.sample(self.arcs, len(self.arcs) // 2),
            rule=lambda m, *a: sum(m.bulk[k] * m.x[k, a] for k in m.K) <= m.room[a],
        )
        m.further = pyo.ConstraintList()
        m.burden = pyo.Expression(expr=m.y[self.arcs[0]] + m.y[self.arcs[1]])
        if rng.random() < 0.3:
            m.limit = pyo.Constraint(expr=m.weight * m.burden <= m.most)
        m.goal = pyo.Objective(expr=self._cost(m))
        return m

    def _cost(self, m):
        pole = 20.0 * len(m.K)
        curve = {
            "linear": lambda y: 0,
            "square": lambda y: 0.3 * m.weight * y**2,
            "power": lambda y: (y / 2) ** m.power,
            "queue": lambda y: 20 * y / (pole - y),
            "exponential": lambda y: pyo.exp(y / len(m.K) / 2),
        }[self.rng.choice(SHAPES)]
        return sum(m.price[a] * m.y[a] + curve(m.y[a]) for a in self.arcs) + m.burden

    def _some_sum(self, m):
        return sum(self.rng.uniform(0.5, 2) * self._any(m.x) for _ in range(4))

    def edit_nothing(self, m, rng):
        pass

    def edit_a_demand(self, m, rng):
        self._any(m.demand).set_value(rng.choice([0, rng.uniform(0.5, 4), rng.uniform(0.5, 4)]))

    def edit_every_room(self, m, rng):
        factor = rng.choice([0.1, 0.6, 0.9, 1.5])
        for room in m.room.values():
            room.set_value(factor * room.value)

    def edit_a_price(self, m, rng):
        self._any(m.price).set_value(rng.uniform(-2, 8))

    def edit_a_coefficient(self, m, rng):
        self._any(m.bulk).set_value(rng.choice([0, 0.5, 2]))

    def edit_the_param_in_bounds(self, m, rng):
        m.most = rng.uniform(1.5, 6) * len(m.K)

    def edit_the_exponent(self, m, rng):
        m.power = rng.choice([1, 2, 2.5, 4])

    def edit_a_bound(self, m, rng):
        variable = self._any(rng.choice([m.x, m.y]))
        if rng.random() < 0.6:
            variable.setub(rng.uniform(0, 3))
        else:
            variable.setlb(rng.uniform(0, 0.5))

    def edit_a_domain(self, m, rng):
        self._any(m.x).domain = rng.choice([pyo.UnitInterval, pyo.NonPositiveReals])

    def edit_add_a_fixed_charge(self, m, rng):
        is_open = m.extra.add()
        is_open.domain = pyo.Binary
        m.further.add(self._any(m.y) <= 4 * len(m.K) * is_open)
        m.goal.expr += int(m.goal.sense) * rng.uniform(0, 5) * is_open

    def edit_switch_integrality(self, m, rng):
        for variable in m.extra.values():
            variable.domain = pyo.UnitInterval if variable.is_integer() else pyo.Binary

    def edit_fix(self, m, rng):
        self._any(rng.choice([m.x, m.y])).fix(rng.choice([0, rng.uniform(0, 2)]))

    def edit_what_is_fixed(self, m, rng):
        for variable in m.component_data_objects(pyo.Var):
            if variable.fixed and rng.random() < 0.5:
                variable.unfix()
            elif variable.fixed:
                variable.set_value(0.5 * variable.value, skip_validation=True)

    def edit_add_a_row(self, m, rng):
        m.further.add(rng.choice([self._some_sum(m) <= 2, self._some_sum(m) >= 0.5]))

    def edit_add_a_convex_row(self, m, rng):
        m.further.add(self._any(m.y) ** 2 + self._any(m.y) ** 2 <= rng.uniform(1, 9) * len(m.K))

    def edit_add_a_joint_term(self, m, rng):
        both = pyo.exp(self._any(m.x)) + pyo.exp(self._any(m.x))
        m.goal.expr += int(m.goal.sense) * pyo.log(both)

    def edit_add_a_variable(self, m, rng):
        bought = m.extra.add()
        m.further.add(self._some_sum(m) + bought >= 1)
        m.goal.expr += int(m.goal.sense) * rng.uniform(0, 3) * bought

    def edit_delete_a_row(self, m, rng):
        rows = m.further if len(m.further) else m.cap
        if len(rows):
            del rows[rng.choice(list(rows))]

    def edit_switch_a_row(self, m, rng):
        row = rng.choice([*m.cap.values(), *m.further.values(), self._any(m.balance)])
        if row.active:
            row.deactivate()
        else:
            row.activate()

    def edit_switch_all_caps(self, m, rng):
        if m.cap.active:
            m.cap.deactivate()
        else:
            m.cap.activate()

    def edit_rewrite_a_row(self, m, rng):
        if len(m.cap):
            self._any(m.cap).set_value((0.2, self._some_sum(m), m.most))

    def edit_a_named_number(self, m, rng):
        m.weight.set_value(rng.choice([0.5, 2, m.power / 2]))

    def edit_a_named_sum(self, m, rng):
        m.burden.set_value(self._some_sum(m))

    def edit_replace_the_objective(self, m, rng):
        m.del_component("goal")
        m.goal = pyo.Objective(expr=self._cost(m))

    def edit_negate_the_objective(self, m, rng):
        m.goal.expr = -m.goal.expr
        m.goal.sense = -int(m.goal.sense)

    def edit_only_the_sense(self, m, rng):
        if m.goal.expr.polynomial_degree() == 1:
            m.goal.sense = -int(m.goal.sense)

    def edit_the_options(self, m, rng):
        self.options = rng.choice([{}, {"rel_gap": 1e-9}, {"warmstart": True}, {"threads": 1}])

    def edit_another_model(self, m, rng):
        self.model = m.clone() if rng.random() < 0.5 else self._build()


def kkt_residual(model, results):
    """Return the most that the loaded point and the results' duals breach feasibility or could still gain."""
    variables = list(results.solution_loader.get_vars())
    duals = results.solution_loader.get_duals()
    rows = list(model.component_data_objects(pyo.Constraint, active=True))
    assert set(duals) == set(rows)
    lagrangian = model.goal.expr - sum(duals[row] * row.body for row in rows)
    # Pyomo would differentiate by the exponent too, and so take the logarithm of zero.
    lagrangian = replace_expressions(lagrangian, {id(model.power): model.power.value})
    reduced = differentiate(lagrangian, wrt_list=variables, mode=Modes.reverse_numeric)
    priced = [(duals[row], pyo.value(row.body), row.lb, row.ub) for row in rows]
    for price, variable in zip(reduced, variables, strict=True):
        # The duals are those with the integer variables fixed.
        ends = (round(variable.value),) * 2 if variable.is_integer() else variable.bounds
        priced.append((price, variable.value, *ends))
    largest_price = max(1.0, *(abs(price) for price, *_ in priced))
    worst = 0.0
    for price, at, low, high in priced:
        low = -math.inf if low is None else low
        high = math.inf if high is None else high
        distance = at - low if price * int(model.goal.sense) > 0 else high - at
        gain = abs(price) * min(abs(distance), 1.0) / largest_price
        worst = max(worst, low - at, at - high, gain)
    return worst


def ending(solver, model, options):
    """Return the results, or the message with which the model is refused."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return solver.solve(
                model, load_solutions=False, raise_exception_on_nonoptimal_result=False, **options
            )
    except ModelError as refusal:
        return str(refusal)


def check(seed):
    """Assert that one solver agrees with new ones all along a sequence. Return how each solve ended."""
    sequence = {8: OverFlows, 9: OverBlocks}.get(seed % 10, WrittenOut)(seed)
    solver = SolverFactory("splt")
    edits = []
    endings = []
    for _ in range(EDITS + 1):
        model = sequence.model
        again = ending(solver, model, sequence.options)
        afresh = ending(SolverFactory("splt"), model, sequence.options)
        if isinstance(again, str) or isinstance(afresh, str):
            assert again == afresh, (seed, edits)
            endings.append("refused")
        else:
            condition = again.termination_condition
            assert condition == afresh.termination_condition, (seed, edits, condition)
            endings.append(condition.name)
            if condition == TerminationCondition.provenInfeasible:
                is_named = bool(again.extra_info.conflict)
                assert is_named == bool(afresh.extra_info.conflict), (seed, edits)
            if condition == OPTIMAL:
                value = afresh.incumbent_objective
                assert _is_close(again.incumbent_objective, value), (seed, edits)
                again.solution_loader.load_vars()
                if isinstance(sequence, WrittenOut):
                    _check_point_and_duals(model, again, (seed, edits))
        edits.append(sequence.edit())
    return endings


def _is_close(first, second):
    return math.isclose(first, second, rel_tol=1e-6, abs_tol=1e-7)


def _check_point_and_duals(model, results, where):
    assert _is_close(pyo.value(model.goal), results.incumbent_objective), where
    rows = model.component_data_objects(pyo.Constraint, active=True)
    is_linear = all(each.expr.polynomial_degree() == 1 for each in (model.goal, *rows))
    # Duals need not be unique, so they are tested for validity. Their error is about the gap's root.
    allowed = 1e-7 if is_linear else 1e-3
    assert kkt_residual(model, results) <= allowed, where


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    counts = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        try:
            counts.update(check(seed))
        except AssertionError as difference:
            counts["DIFFERENT"] += 1
            print(difference, flush=True)
    print(dict(counts))
