"""A model with convex rows as the barrier takes it, if it is proved convex and is cheap to factor."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pyomo_splt.core.arrays import Floats
from pyomo_splt.plugin.chain import Chain
from pyomo_splt.plugin.curved_functions import CurvedFunctions
from pyomo_splt.plugin.objective.curvature import curvature
from pyomo_splt.plugin.objective.forms import Forms
from pyomo_splt.plugin.objective.split import NotConvex, Split
from pyomo_splt.plugin.objective.terms import ModelTerms
from pyomo_splt.plugin.reading.families import without_families
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.reading.nodes import Leaf, Node, Resolved, Sum, form_numbers
from pyomo_splt.plugin.reading.polyhedron import Infeasible
from pyomo_splt.plugin.structure import forms_of
from pyomo_splt.solvers.barrier.curved import CurvedProgram

# A factor of so many multiplications takes a few seconds. The estimate is usually well above the truth.
_BEARABLE_FACTOR = 1e10
_MOST_HESSIAN_ENTRIES = 2e6


class ObjectiveParts(NamedTuple):
    """Counts the parts of an objective, for `analyze`."""

    terms: int
    tested_terms: int  # Those whose convexity was only tested numerically.
    joint_variables: int


class CurvedModel(NamedTuple):
    """Holds a typed model and its program, whose variables are the model's and then the rows' slacks."""

    typed: FlatModel
    program: CurvedProgram
    signs: Floats  # For each row, -1 if it was turned round to make it convex, and otherwise 1.

    @staticmethod
    def find(typed: FlatModel) -> "CurvedModel | None":
        """Return the model for the barrier, or None if it does not suit that method."""
        p = typed.polyhedron
        numbers = list(typed.nonlinear)
        is_one_sided = np.isfinite(p.row_lower[numbers]) != np.isfinite(p.row_upper[numbers])
        is_crossed = (p.lower > p.upper).any() or (p.row_lower > p.row_upper).any()
        if typed.hides or is_crossed or not is_one_sided.all():
            return None
        signs = np.ones(len(p.row_lower))
        signs[numbers] = np.where(np.isfinite(p.row_upper[numbers]), 1.0, -1.0)
        try:
            program = _program(typed, signs)
        except (NotConvex, Infeasible):
            return None
        if program is None or not _is_cheap_to_factor(program):
            return None
        return CurvedModel(typed, program, signs)

    def objective_parts(self) -> ObjectiveParts:
        """Count the objective's terms, and the variables of what is left beside them."""
        resolver = _Resolver(self.typed)
        forms = resolver.forms
        split = Split(self.typed, forms)
        resolved = forms.resolve(_minimised(self.typed))
        is_proved = isinstance(resolved, float) or curvature(resolved, forms.reach).convex
        tested = 0 if is_proved else ModelTerms(split, resolver.box).tested
        joint_forms = [number for part in split.joint for number in form_numbers(part.node)]
        joint_columns = np.unique(forms.matrix(joint_forms).indices)
        return ObjectiveParts(split.count, tested, len(joint_columns))


def _minimised(typed: FlatModel) -> Node:
    """Return the objective's tree, signed to be minimised."""
    return Sum(0.0, ((typed.sense, without_families(typed.tree)),))


class _Resolver:
    """Rewrites trees over the linear forms, and raises NotConvex for one that the barrier cannot trust."""

    def __init__(self, typed: FlatModel) -> None:
        p = typed.polyhedron
        # The iterates need not meet the rows, so only the bounds may serve to show convexity.
        self.box = p.only_rows(np.zeros(len(p.row_lower), bool))
        self._typed = typed
        self.forms = forms_of(Chain.of(replace(typed, polyhedron=self.box)))

    def convex(self, tree: Node) -> Resolved | float:
        """Return the resolved tree, once it is shown to be convex wherever it has a value."""
        self._typed.clock.check()
        resolved = self.forms.resolve(tree)
        if isinstance(resolved, float):
            if not np.isfinite(resolved):
                raise NotConvex
        elif not curvature(resolved, self.forms.reach).convex:
            self._test_thoroughly(tree)
        return resolved

    def _test_thoroughly(self, tree: Node) -> None:
        """Test the tree as an objective. It must need no limit, since nothing would enforce that."""
        typed = self._typed
        named = typed.constraints[next(iter(typed.nonlinear))]
        split = Split(replace(typed, tree=tree, sense=1.0, objective=named), self.forms)
        if split.unproved_joint():
            raise NotConvex
        terms = ModelTerms(split, self.box)
        if terms.poles or terms.limit_names:
            raise NotConvex


def _program(typed: FlatModel, signs: Floats) -> CurvedProgram | None:
    """Write the model with a slack for each inequality. Return None if no row is left curved."""
    p = typed.polyhedron
    resolver = _Resolver(typed)
    objective = resolver.convex(_minimised(typed))
    trees: list[Resolved] = [Sum(objective, ()) if isinstance(objective, float) else objective]
    low = np.where(signs > 0, p.row_lower, -p.row_upper)
    high = np.where(signs > 0, p.row_upper, -p.row_lower)
    curved_rows = []
    for row in sorted(typed.nonlinear):
        parts = tuple((float(signs[row]) * c, node) for c, node in typed.nonlinear[row])
        resolved = resolver.convex(Sum(0.0, parts))
        if isinstance(resolved, float):
            high[row] -= resolved
        else:
            trees.append(resolved)
            curved_rows.append(row)
    if all(isinstance(tree, Leaf) for tree in trees[1:]) or resolver.forms.blurred:
        return None
    if _hessian_entries(trees, resolver.forms) > _MOST_HESSIAN_ENTRIES:
        return None

    variable_count = len(p.lower)
    with_slack = np.flatnonzero(low < high)
    width = variable_count + len(with_slack)
    slack_columns = -sp.eye_array(len(low), format="csc")[:, with_slack]
    return CurvedProgram(
        matrix=sp.hstack([sp.diags_array(signs) @ p.matrix, slack_columns], format="csr"),
        rhs=np.where(low < high, 0.0, low),
        lower=np.append(p.lower, low[with_slack]),
        upper=np.append(p.upper, high[with_slack]),
        cost=np.zeros(width),
        curves=CurvedFunctions(trees, resolver.forms, width),
        curved_rows=np.array(curved_rows),
        slacks=variable_count + np.searchsorted(with_slack, curved_rows),
        has_objective=not isinstance(objective, float),
    )


def _hessian_entries(trees: list[Resolved], forms: Forms) -> int:
    """Return an upper estimate of the entries in the Hessians: each summand couples all its variables."""
    count = 0
    stack = list(trees)
    while stack:
        node = stack.pop()
        if isinstance(node, Sum):
            stack += [child for _, child in node.parts]
        elif not isinstance(node, Leaf):
            count += sum(len(forms.entries[number][0]) for number in form_numbers(node)) ** 2
    return count


def _is_cheap_to_factor(program: CurvedProgram) -> bool:
    """Return whether a step's linear system has a narrow band, once its few dense rows are put last."""
    size = sum(program.matrix.shape)
    if size**3 / 3 <= _BEARABLE_FACTOR:
        return True
    v = np.clip(
        np.random.default_rng(0).uniform(0.5, 1.0, len(program.cost)), program.lower, program.upper
    )
    with np.errstate(all="ignore"):
        values, jacobian = program.curves.tangents(v)
        directions, _ = program.curves.weighted_hessian(v, np.ones(len(values)))
    rows = abs(program.matrix) + abs(program.placing() @ jacobian)
    hessian = abs(directions).T @ abs(directions)
    system = sp.block_array([[hessian, rows.T], [rows, None]], format="csr")
    is_sparse = np.diff(system.indptr) <= np.sqrt(size)
    band = sp.csr_array(system[is_sparse][:, is_sparse] + sp.eye_array(is_sparse.sum()))
    dense_count = size - band.shape[0]
    if not band.shape[0]:
        return False
    place = np.argsort(reverse_cuthill_mckee(band, symmetric_mode=True))
    widths = place - np.minimum.reduceat(place[band.indices], band.indptr[:-1])
    work = np.square(widths + float(dense_count)).sum() + dense_count**3 / 3
    return bool(work <= _BEARABLE_FACTOR)
