"""The split objective as the engine's terms, each checked for convexity where t can reach."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_splt.blocks.highs import proofs
from pyomo_splt.blocks.highs.lp import Outcome
from pyomo_splt.core.arrays import EPSILON, Floats
from pyomo_splt.core.budget import Deadline
from pyomo_splt.core.term_sums import joined
from pyomo_splt.core.terms import power_terms
from pyomo_splt.plugin.objective.domains import Domain, Unusable, find_domain, proved
from pyomo_splt.plugin.objective.joint import JointFunction
from pyomo_splt.plugin.objective.shapes import Shape
from pyomo_splt.plugin.objective.split import Split
from pyomo_splt.plugin.reading.families import Family
from pyomo_splt.plugin.reading.polyhedron import Infeasible, Polyhedron


class _Name:
    """A term's name, worked out only if a message needs it."""

    __slots__ = ("split", "source")

    def __init__(self, split: Split, source: Any) -> None:
        self.split = split
        self.source = source

    def __str__(self) -> str:
        return self.split.describe(self.source)

    def __reduce__(self) -> tuple[Any, ...]:
        """The model stays at home, and putting each of many terms into words would take longer than the solve."""
        few = self.split.count <= 1000
        return str, (str(self) if few else self.split.describe(None),)


class ModelTerms:
    def __init__(self, split: Split, p: Polyhedron) -> None:
        self.split = split
        self.p = p
        forms = split.forms
        self.cost = split.cost()
        self.constant = split.constant
        self.joint = self._joint()
        numbers = [forms.variable(v) for v in self.joint.columns.tolist()] if self.joint else []
        rows: list[Any] = [(0.0, 0.0, 2.0, 1.0, 0.0, -math.inf, math.inf)] * len(numbers)
        tapes = {}
        limits = []
        self.poles: list[tuple[int, int, Any]] = []
        self._domains: dict[Any, Domain | None] = {}
        self.limit_names: list[Any] = []
        self.tested = 0  # The terms whose convexity was tested and not proved.
        for number, shape in split.shapes.items():
            split.flat.clock.check()
            row, tape = shape.row()
            domain = self._domain(number, (row, *tape))
            if tape:
                tapes[len(rows)] = tape
            for side in domain.poles:
                self.poles.append((len(rows), side, _Name(split, shape.source)))
            if domain.limits:
                low = domain.low if 0 in domain.limits else -math.inf
                limits.append((number, low, domain.high if 1 in domain.limits else math.inf))
                self.limit_names.append(_Name(split, shape.source))
            self.tested += not domain.proved
            numbers.append(number)
            rows.append((*row, domain.low, domain.high))
        self.table = power_terms(*np.array(rows).reshape(-1, 7).T, tapes=tapes)
        self.totals = forms.matrix(numbers)
        for family in split.families:
            self._add_family(family)
        ends = np.array(limits).reshape(-1, 3)
        self.limits = forms.matrix(ends[:, 0].astype(int).tolist()), ends[:, 1], ends[:, 2]

    def _add_family(self, family: Family) -> None:
        expansion = family.expansion
        at = family.columns
        first = self.table.size
        bounds = self.p.lower[at], self.p.upper[at]
        terms, constant = expansion.terms(self.split.flat.sense, *bounds)
        self.table = joined(self.table, terms)
        self.constant = self.constant + constant
        pick = sp.eye_array(len(self.p.lower), format="csr")[at]
        self.totals = sp.vstack([self.totals, pick], format="csr")
        steep = np.flatnonzero(expansion.poles(*bounds))
        sides = (expansion.scale[steep] < 0).astype(int).tolist()
        names = (_Name(self.split, source) for source in family.sources[steep])
        self.poles += zip((first + steep).tolist(), sides, names, strict=True)

    def _domain(self, number: int, program: tuple[Any, ...]) -> Domain:
        """Bounds alone usually show convexity. Otherwise ask what the rows let t reach."""
        forms = self.split.forms
        shape = self.split.shapes[number]
        if shape.is_square:
            return Domain(forms.low[number], forms.high[number], True)
        if not shape.rest and not proved(shape, forms.low[number], forms.high[number]):
            self._by_parallel_rows(number)
        for narrow in (self._by_parallel_rows, self._by_all_rows, None):
            try:
                domain = self._find(shape, program, forms.low[number], forms.high[number])
                break
            except Unusable as error:
                if narrow is None:
                    raise self.split.refusal(shape.source, str(error)) from None
                narrow(number)
        if domain is None:
            text = f"{self.split.describe(shape.source)} is undefined wherever the bounds allow"
            raise Infeasible([], text=text)
        return domain

    def _find(
        self, shape: Shape, program: tuple[Any, ...], low: float, high: float
    ) -> Domain | None:
        """A tape needs a grid, so one that many terms share is examined once."""
        if not shape.rest:
            return find_domain(shape, low, high)
        key = program, len(shape.written), low, high
        if key not in self._domains:
            self._domains[key] = find_domain(shape, low, high)
        return self._domains[key]

    def _by_parallel_rows(self, number: int) -> None:
        """Rows on the form itself, which spare a linear program for each term."""
        forms = self.split.forms
        a = self.p.matrix
        columns, weights = forms.entries[number]
        if not self.split.flat.conventions.parallel_rows:
            return
        for row in self.p.rows_of(columns[0]):
            span = slice(a.indptr[row], a.indptr[row + 1])
            if np.array_equal(a.indices[span], columns):
                ratio = a.data[span] / weights
                if np.ptp(ratio) <= 4 * EPSILON * abs(ratio[0]):
                    sides = self.p.row_lower[row] / ratio[0], self.p.row_upper[row] / ratio[0]
                    forms.narrow(number, *sorted(sides))

    def _by_all_rows(self, number: int) -> None:
        form = self.split.forms.matrix([number]).toarray()[0]
        self.split.forms.narrow(number, self._least(form), -self._least(-form))

    def _least(self, form: Floats) -> float:
        answer = proofs.minimise(self.p.system, form, self.split.flat.clock.reading)
        if answer.outcome == Outcome.kInfeasible:
            raise Infeasible(np.flatnonzero(answer.multipliers).tolist() or [0])
        if answer.outcome != Outcome.kOptimal:
            return -math.inf
        least = float(form @ answer.values)
        return 0.0 if abs(least) <= 1e-12 * float(np.abs(form) @ np.abs(answer.values)) else least

    def _joint(self) -> JointFunction | None:
        split = self.split
        forms = self.split.forms
        if not split.joint:
            return None
        doubtful = split.unproved_joint()
        joint = JointFunction([part[:2] for part in split.joint], forms, convex=not doubtful)
        self.interior = _interior(self.p, split.flat.clock.reading)
        if not np.isfinite(joint.tangent(self.interior[joint.columns])[0]):
            raise split.refusal(split.joint[0][2], "is undefined at a point well inside the bounds")
        if doubtful:
            # The terms may make up for it, as x⁴ + x² + y² does for x·y.
            terms = [
                (1.0, ("sum", 0.0, _nodes(n, shape)))
                for n, shape in split.shapes.items()
                if _nodes(n, shape)
            ]
            whole = JointFunction([part[:2] for part in split.joint] + terms, forms, False)
            at = whole.columns
            if whole.bends_down(self.interior[at], self.p.lower[at], self.p.upper[at]):
                raise split.refusal(doubtful[0], "is not convex within the variables' bounds")
        return joint


def _nodes(number: int, shape: Any) -> tuple[Any, ...]:
    return (*shape.rest, *((c, ("pow", ("t", number, a, b), p)) for a, b, p, c in shape.curved()))


def _interior(p: Polyhedron, deadline: Deadline) -> Floats:
    """A feasible point as far from the variables' bounds as may be, up to their units."""
    plain, _, origin, unit = p.system.equilibrated()
    n = len(p.lower)
    free = np.flatnonzero(p.lower < p.upper)
    margin = sp.csr_array(np.minimum(0.5 * (plain.upper - plain.lower)[free], 1.0)[:, None])
    pick = sp.eye_array(n, format="csr")[free]
    endless = np.full(len(free), np.inf)
    # A bound far beyond the unit would otherwise be the nearest vertex.
    lower, upper = (np.where(np.abs(b) > 1e3, np.copysign(np.inf, b), b) for b in plain[3:])
    for low, high in ((lower, upper), plain[3:]):
        widened = proofs.System(
            sp.block_array([[plain.matrix, None], [pick, -margin], [pick, margin]], format="csr"),
            np.concatenate([plain.row_lower, low[free], -endless]),
            np.concatenate([plain.row_upper, endless, high[free]]),
            np.append(low, 0.0),
            np.append(high, 1.0),
        )
        answer = widened.solve(np.append(np.zeros(n), -1.0), deadline)
        if answer.outcome != Outcome.kOptimal:
            raise Infeasible(np.flatnonzero(answer.multipliers[: len(p.row_lower)]).tolist() or [0])
        x = origin + unit * answer.values[:n]
        if ((x >= p.lower) & (x <= p.upper))[free].all():
            break
    return np.clip(x, p.lower, p.upper)
