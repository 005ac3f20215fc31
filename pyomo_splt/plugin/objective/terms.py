"""The split objective as the engine's terms, each checked for convexity where its total t can reach."""

import math
from collections.abc import Hashable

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
from pyomo_splt.plugin.objective.split import Source, Split
from pyomo_splt.plugin.reading.nodes import Family, Leaf, Power, PyomoExpression, Resolved, Sum
from pyomo_splt.plugin.reading.polyhedron import Infeasible, Polyhedron

# The arguments of `power_terms` for a term that is zero everywhere.
_ZERO_TERM = (0.0, 0.0, 2.0, 1.0, 0.0, -math.inf, math.inf)
_MOST_NAMED = 1000  # Putting more terms into words would take longer than the solve.


class _Name:
    """Names a term, and works the text out only if a message needs it."""

    __slots__ = ("split", "source")

    def __init__(self, split: Split, source: Source | PyomoExpression) -> None:
        self.split = split
        self.source = source

    def __str__(self) -> str:
        return self.split.describe(self.source)

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        """Pickle the name as plain text, so that the model is not sent along."""
        source = self.source if self.split.count <= _MOST_NAMED else None
        return str, (self.split.describe(source),)


class ModelTerms:
    """Builds the engine's terms from a split objective, and refuses those that are not convex within `p`.

    `table` has the terms, and each row of `totals` is a term's form. The joint function's variables come
    first, each with a term that is zero; then the shapes, and then the families' members.
    """

    def __init__(self, split: Split, p: Polyhedron) -> None:
        self.split = split
        self.p = p
        self.cost = split.cost()
        self.constant = split.constant
        self.poles: list[tuple[int, int, object]] = []  # A term, its steep side, and its name.
        self.limit_names: list[object] = []  # The term behind each row of `limits`.
        self.tested = 0  # The number of terms whose convexity was tested and not proved.
        self.rest_on_rows = False  # Whether they depend on p's rows, and not only on its bounds.
        self._domains: dict[Hashable, Domain | None] = {}
        self._limits: list[tuple[int, float, float]] = []  # A form's number, and its two sides.
        self.joint = self._joint()
        self._add_shapes()
        for family in split.families:
            self._add_family(family)
        numbers, lower, upper = np.array(self._limits).reshape(-1, 3).T
        # The rows that keep totals within their terms' domains.
        self.limits = split.forms.matrix(numbers.astype(int).tolist()), lower, upper

    def _add_shapes(self) -> None:
        """Start `table` and `totals` with the joint function's variables and the shapes."""
        split = self.split
        joint_columns = self.joint.columns.tolist() if self.joint else []
        numbers = [split.forms.variable(column) for column in joint_columns]
        rows = [_ZERO_TERM] * len(numbers)
        tapes = {}
        for number, shape in split.shapes.items():
            split.flat.clock.check()
            term = len(rows)
            row, tape = shape.row()
            domain = self._domain(number, (row, *tape))
            if tape:
                tapes[term] = tape
            for side in domain.poles:
                self.poles.append((term, side, _Name(split, shape.source)))
            if domain.limits:
                low = domain.low if 0 in domain.limits else -math.inf
                high = domain.high if 1 in domain.limits else math.inf
                self._limits.append((number, low, high))
                self.limit_names.append(_Name(split, shape.source))
            if not domain.proved:
                self.tested += 1
            numbers.append(number)
            rows.append((*row, domain.low, domain.high))
        self.table = power_terms(*np.array(rows).reshape(-1, len(_ZERO_TERM)).T, tapes=tapes)
        self.totals = split.forms.matrix(numbers)

    def _add_family(self, family: Family) -> None:
        """Append a term for each member of the family."""
        expansion = family.expansion
        first_term = self.table.size
        lower = self.p.lower[family.columns]
        upper = self.p.upper[family.columns]
        terms, constant = expansion.terms(self.split.flat.sense, lower, upper)
        self.table = joined(self.table, terms)
        self.constant += constant
        variables = sp.eye_array(len(self.p.lower), format="csr")[family.columns]
        self.totals = sp.vstack([self.totals, variables], format="csr")

        steep = np.flatnonzero(expansion.poles(lower, upper))
        sides = (expansion.scale[steep] < 0).astype(int).tolist()
        names = (_Name(self.split, source) for source in family.sources[steep])
        self.poles += zip((first_term + steep).tolist(), sides, names, strict=True)

    def _domain(self, number: int, program: Hashable) -> Domain:
        """Return the domain of a form's term, whose row and tape are `program`.

        The variables' bounds usually show convexity. Otherwise the rows are asked what they let t reach.
        """
        forms = self.split.forms
        shape = self.split.shapes[number]
        if shape.is_square:
            return Domain(forms.low[number], forms.high[number], True)
        if not shape.rest and not proved(shape, forms.low[number], forms.high[number]):
            self._narrow_by_parallel_rows(number)
        narrowings = [self._narrow_by_parallel_rows, self._narrow_by_all_rows]
        while True:
            try:
                domain = self._find(shape, program, forms.low[number], forms.high[number])
                break
            except Unusable as error:
                if not narrowings:
                    raise self.split.refusal(shape.source, str(error)) from None
                narrow = narrowings.pop(0)
                narrow(number)
        if domain is None:
            text = f"{self.split.describe(shape.source)} is undefined wherever the bounds allow"
            raise Infeasible([], text=text)
        return domain

    def _find(self, shape: Shape, program: Hashable, low: float, high: float) -> Domain | None:
        """Call `find_domain`, but only once for like terms with a tape, which need a costly grid."""
        if not shape.rest:
            return find_domain(shape, low, high)
        key = program, len(shape.written), low, high
        if key not in self._domains:
            self._domains[key] = find_domain(shape, low, high)
        return self._domains[key]

    def _narrow_by_parallel_rows(self, number: int) -> None:
        """Narrow a form's reach by the rows that are multiples of it, which needs no linear program."""
        if not self.split.flat.conventions.parallel_rows:
            return
        self.rest_on_rows = True
        forms = self.split.forms
        matrix = self.p.matrix
        columns, weights = forms.entries[number]
        for row in self.p.rows_of(columns[0]):
            span = slice(matrix.indptr[row], matrix.indptr[row + 1])
            if not np.array_equal(matrix.indices[span], columns):
                continue
            ratio = matrix.data[span] / weights
            if np.ptp(ratio) <= 4 * EPSILON * abs(ratio[0]):
                sides = self.p.row_lower[row] / ratio[0], self.p.row_upper[row] / ratio[0]
                forms.narrow(number, *sorted(sides))

    def _narrow_by_all_rows(self, number: int) -> None:
        """Narrow a form's reach to its exact range, by two linear programs."""
        self.rest_on_rows = True
        form = self.split.forms.matrix([number]).toarray()[0]
        self.split.forms.narrow(number, self._least(form), -self._least(-form))

    def _least(self, form: Floats) -> float:
        """Return the least value of form·x over the polyhedron, or −∞ if none is found."""
        answer = proofs.minimise(self.p.system, form, self.split.flat.clock.reading)
        if answer.outcome == Outcome.kInfeasible:
            raise _conflict(answer.multipliers)
        if answer.outcome != Outcome.kOptimal:
            return -math.inf
        least = float(form @ answer.values)
        rounding = 1e-12 * float(np.abs(form) @ np.abs(answer.values))
        return 0.0 if abs(least) <= rounding else least

    def _joint(self) -> JointFunction | None:
        """Build and check the joint function, if there is one, and set `interior` to a start for it."""
        split = self.split
        if not split.joint:
            return None
        self.rest_on_rows = True
        doubtful = split.unproved_joint()
        parts = [(part.weight, part.node) for part in split.joint]
        joint = JointFunction(parts, split.forms, convex=not doubtful)
        self.interior = _interior(self.p, split.flat.clock.reading)
        value, _ = joint.tangent(self.interior[joint.columns])
        if not np.isfinite(value):
            why = "is undefined at a point well inside the bounds"
            raise split.refusal(split.joint[0].source, why)
        if doubtful and self._bends_down_with_terms(parts):
            raise split.refusal(doubtful[0], "is not convex within the variables' bounds")
        return joint

    def _bends_down_with_terms(self, joint_parts: list[tuple[float, Resolved]]) -> bool:
        """Test the joint parts together with the terms, which may make up for them as x⁴ + x² + y² does for x·y."""
        parts = list(joint_parts)
        for number, shape in self.split.shapes.items():
            if curved := _curved_parts(number, shape):
                parts.append((1.0, Sum(0.0, curved)))
        whole = JointFunction(parts, self.split.forms, convex=False)
        at = whole.columns
        return whole.bends_down(self.interior[at], self.p.lower[at], self.p.upper[at])


def _curved_parts(number: int, shape: Shape) -> list[tuple[float, Resolved]]:
    """Return the nonlinear parts of a form's shape, as weighted trees."""
    parts = list(shape.rest)
    for a, b, p, c in shape.curved():
        parts.append((c, Power(Leaf(number, a, b), p)))
    return parts


def _conflict(multipliers: Floats) -> Infeasible:
    """Return the error that blames the rows with a multiplier, or the first row if none has one."""
    return Infeasible(np.flatnonzero(multipliers).tolist() or [0])


def _interior(p: Polyhedron, deadline: Deadline) -> Floats:
    """Return a feasible point as far from the variables' bounds as may be, up to their units.

    A linear program maximises the share s ≤ 1 such that each free variable is s × its margin from its bounds.
    """
    scaled, _, origin, unit = p.system.equilibrated()
    count = len(p.lower)
    free = np.flatnonzero(p.lower < p.upper)
    margin = sp.csr_array(np.minimum(0.5 * (scaled.upper - scaled.lower)[free], 1.0)[:, None])
    pick = sp.eye_array(count, format="csr")[free]
    endless = np.full(len(free), np.inf)
    # A bound far beyond the unit would be the nearest vertex, so the first try is without such bounds.
    near_bounds = _without_far(scaled.lower), _without_far(scaled.upper)
    for lower, upper in (near_bounds, (scaled.lower, scaled.upper)):
        widened = proofs.System(
            sp.block_array([[scaled.matrix, None], [pick, -margin], [pick, margin]], format="csr"),
            np.concatenate([scaled.row_lower, lower[free], -endless]),
            np.concatenate([scaled.row_upper, endless, upper[free]]),
            np.append(lower, 0.0),
            np.append(upper, 1.0),
        )
        answer = widened.solve(np.append(np.zeros(count), -1.0), deadline)
        if answer.outcome != Outcome.kOptimal:
            raise _conflict(answer.multipliers[: len(p.row_lower)])
        x = origin + unit * answer.values[:count]
        if ((x >= p.lower) & (x <= p.upper))[free].all():
            break
    return np.clip(x, p.lower, p.upper)


def _without_far(bounds: Floats) -> Floats:
    """Make infinite the scaled bounds that lie more than a thousand units away."""
    return np.where(np.abs(bounds) > 1e3, np.copysign(np.inf, bounds), bounds)
