"""An integer model as linear rows and convex functions, which is what outer approximation needs.

Tangents give a bound only where a function is convex with the integers relaxed. Anything else is refused here.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.arrays import Floats, Ints, dot
from pyomo_splt.core.errors import ModelError
from pyomo_splt.plugin.chain import Chain
from pyomo_splt.plugin.convex_rows import ConvexRows
from pyomo_splt.plugin.integers.curves import NO_SWITCH, Curves, JointCurve, TermCurves
from pyomo_splt.plugin.objective.definitions import Definitions
from pyomo_splt.plugin.objective.forms import Forms
from pyomo_splt.plugin.objective.joint import JointFunction
from pyomo_splt.plugin.objective.split import NotConvex, Split
from pyomo_splt.plugin.objective.terms import ModelTerms
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.reading.nodes import variable_keys
from pyomo_splt.plugin.reading.polyhedron import entry_rows
from pyomo_splt.plugin.steps import define, eliminate
from pyomo_splt.plugin.structure import forms_of

_NEARLY_WHOLE = 1e-9  # A bound such as 0.3 / 0.1 stands for the whole number beside it.


class Function(NamedTuple):
    """Holds constant + cost·x + the sum of the curves."""

    constant: float
    cost: sp.csr_array  # One row.
    curves: list[Curves]

    def size(self, x: Floats) -> float:
        """Return the sum of the sizes of the function's parts at x."""
        linear = dot(np.abs(self.cost.data), np.abs(x[self.cost.indices]))
        return abs(self.constant) + linear + sum(curves.size(x) for curves in self.curves)


class ConvexModel:
    """Holds the model as: minimise `objective` within `p`, with each of `rows` at most zero."""

    def __init__(self, typed: FlatModel) -> None:
        """Raise a ModelError for a model that is not shown to be convex, or `Infeasible`."""
        self.typed = typed
        self.integers = typed.integers
        linear, convex_rows = _without_nonlinear_rows(typed)
        self._linear = linear.p
        self.p = linear.p  # It gains the rows that keep terms within their domains.
        try:
            self.objective = self._function(linear.flat, forms_of(linear))
        except NotConvex as refusal:
            self.objective = self._with_equalities(linear, refusal)

        self.rows: list[Function] = []
        if convex_rows is not None:
            forms = forms_of(linear)
            for row in convex_rows.rows:
                named = typed.constraints[row.number]
                as_objective = replace(typed, tree=row.excess, sense=1.0, objective=named)
                self.rows.append(self._function(as_objective, forms))

        lower = self.p.lower.copy()
        upper = self.p.upper.copy()
        lower[self.integers] = np.ceil(lower[self.integers] - _NEARLY_WHOLE)
        upper[self.integers] = np.floor(upper[self.integers] + _NEARLY_WHOLE)
        self.p = replace(self.p, lower=lower, upper=upper)

    @property
    def functions(self) -> list[Function]:
        """The objective, and then the convex rows."""
        return [self.objective, *self.rows]

    @property
    def curves(self) -> list[Curves]:
        """The curves of all the functions."""
        return [curves for function in self.functions for curves in function.curves]

    def _with_equalities(self, linear: Chain, refusal: NotConvex) -> Function:
        """Return the objective as rewritten by the equalities, or raise the refusal if that is no help."""
        eliminated = linear.then(eliminate)
        if eliminated is not linear:
            with suppress(NotConvex):
                return self._function(eliminated.flat, forms_of(eliminated))
        raise refusal from None

    def _function(self, flat: FlatModel, forms: Forms) -> Function:
        """Return a model's objective, signed to be minimised."""
        split = Split(flat, forms)
        terms = ModelTerms(split, self._linear)
        unproved = split.unproved_joint()
        if unproved:
            name = self.typed.variables[self.integers[0]].name
            why = f"is not proved convex, so it gives no bound on the integer Var '{name}'"
            raise split.refusal(unproved[0], why)
        if terms.limit_names:
            self.p = self.p.with_rows(*terms.limits)
        curves: list[Curves] = []
        if split.count:
            curves.append(TermCurves(terms, self._switches_of))
        for part in split.joint:
            function = JointFunction([(part.weight, part.node)], forms, convex=True)
            curves.append(JointCurve(function, terms.interior))
        return Function(terms.constant, sp.csr_array(terms.cost[None]), curves)

    @cached_property
    def _switch_rows(self) -> tuple[sp.csr_array, Ints]:
        """The rows Σ a·x ≤ M·y, with a > 0, x ≥ 0 and y binary: ones for their x, and each row's y."""
        p = self._linear
        rows = sp.vstack([p.matrix[p.row_upper == 0], -p.matrix[p.row_lower == 0]], format="csr")
        is_binary = np.zeros(len(p.lower), bool)
        is_binary[self.integers] = True
        is_binary &= (p.lower >= 0) & (p.upper <= 1)
        row = entry_rows(rows)
        is_switch = (rows.data < 0) & is_binary[rows.indices]
        is_switched = (rows.data > 0) & (p.lower[rows.indices] >= 0)
        count = rows.shape[0]
        has_one_switch = np.bincount(row, is_switch, count) == 1
        has_no_other = np.bincount(row, ~(is_switch | is_switched), count) == 0
        fits = has_one_switch & has_no_other
        switched = sp.csr_array((is_switched.astype(float), rows.indices, rows.indptr), rows.shape)
        return switched[fits], rows.indices[is_switch & fits[row]]

    def _switches_of(self, forms: sp.csr_array) -> Ints:
        """Return for each form a binary variable whose zero forces all the form's variables to zero."""
        switched, switches = self._switch_rows
        ones = sp.csr_array((np.ones(forms.nnz), forms.indices, forms.indptr), forms.shape)
        shared = sp.coo_array(ones @ switched.T)
        covers = shared.data == np.diff(forms.indptr)[shared.row]
        found = np.full(forms.shape[0], NO_SWITCH)
        found[shared.row[covers]] = switches[shared.col[covers]]
        return found


def _without_nonlinear_rows(typed: FlatModel) -> tuple[Chain, ConvexRows | None]:
    """Set the convex inequalities aside, and let the other nonlinear rows define variables."""
    rows = ConvexRows.find(typed) if typed.nonlinear else None
    if rows is not None:
        numbers = [row.number for row in rows.rows]
        p = typed.polyhedron
        is_kept = ~np.isin(np.arange(len(p.row_lower)), numbers)
        others = {row: parts for row, parts in typed.nonlinear.items() if is_kept[row]}
        linear = _defined(replace(typed, polyhedron=p.only_rows(is_kept), nonlinear=others))
        used = {typed.column[key] for row in rows.rows for key in variable_keys(row.excess)}
        if used.isdisjoint(_defined_columns(linear)):
            return linear, rows
    return _defined(typed), None


def _defined(typed: FlatModel) -> Chain:
    """Substitute the variables that nonlinear rows define, and refuse an integer one."""
    linear = Chain.of(typed).then(define)
    integers = set(typed.integers.tolist())
    for column, row in _defined_columns(linear).items():
        if column in integers:
            raise ModelError(
                f"Constraint '{typed.constraints[row].name}' ties the integer Var "
                f"'{typed.variables[column].name}' to a nonlinear equality or to a row that is not "
                "convex. Write the nonlinear row as f(x) <= b with f convex"
            )
    return linear


def _defined_columns(linear: Chain) -> dict[int, int]:
    """Return the row that defines each defined variable, by that variable's column."""
    return {
        definition.column: definition.row
        for definitions in linear.find(Definitions)
        for definition in definitions.order
    }
