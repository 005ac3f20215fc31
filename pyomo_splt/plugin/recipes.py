"""The lists of reductions that take a model to the engine, and the choice among them."""

import enum
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp
from pyomo.core.base.block import BlockData

from pyomo_splt.core.errors import ModelError
from pyomo_splt.plugin.chain import Chain, Step, Unchanged
from pyomo_splt.plugin.flows.routing import Routing
from pyomo_splt.plugin.objective.definitions import Definitions
from pyomo_splt.plugin.objective.elimination import Elimination
from pyomo_splt.plugin.objective.split import NotConvex, Split
from pyomo_splt.plugin.reading.clock import Clock, no_collection
from pyomo_splt.plugin.reading.conventions import OF_0_1_2, TODAYS, Conventions
from pyomo_splt.plugin.reading.flatten import flatten
from pyomo_splt.plugin.reading.polyhedron import Polyhedron
from pyomo_splt.plugin.reductions.nesting import Nesting
from pyomo_splt.plugin.reductions.partition import Allowed
from pyomo_splt.plugin.reductions.substitution import Substitution
from pyomo_splt.plugin.reductions.tightening import Tightening, without_fixed
from pyomo_splt.plugin.structure import Splitting, Structure, forms_of

_LEVELS = 8  # Totals may be defined through other totals this many levels deep.
_TIGHTENINGS = 5


def define(chain: Chain) -> Chain:
    """Replace each variable that a nonlinear row defines, so that only linear rows are left."""
    if not chain.flat.nonlinear:
        return chain
    reduction = Definitions(chain.flat)
    return chain.rewritten(reduction, reduction.reduced)


def _eliminate(chain: Chain) -> Chain:
    """Rewrite the objective with the help of the equalities, which may show it to be convex."""
    elimination = Elimination(chain.flat)
    if not elimination.replaced.any():
        return chain
    return chain.rewritten(elimination, elimination.reduced)


def _fix(chain: Chain) -> Chain:
    """Move the fixed variables to the rows' sides."""
    return chain.reduced(Unchanged(), without_fixed(chain.p))


def _check_bounds(chain: Chain) -> Chain:
    """Raise `Infeasible` for crossed bounds or a failing empty row, as `_tighten` would, but change nothing."""
    Tightening(chain.p)
    return chain


def _tighten(chain: Chain) -> Chain:
    """Turn rows of one variable into bounds. Fixing a variable can leave more such rows, so repeat."""
    for _ in range(_TIGHTENINGS):
        tightening = Tightening(chain.p)
        chain = chain.reduced(tightening, tightening.reduced)
        if not _is_worth_tightening(chain.p):
            break
    return chain


def _is_worth_tightening(p: Polyhedron) -> bool:
    """Return whether a row of one variable is left, other than a network's leaf, which does no harm."""
    matrix = p.matrix
    single_rows = np.flatnonzero(np.diff(matrix.indptr) == 1)
    their_variables = matrix.indices[matrix.indptr[single_rows]]
    rows_by_variable = np.bincount(matrix.indices, minlength=matrix.shape[1])
    is_in_no_other_row = rows_by_variable[their_variables] == 1
    is_inequality = (p.row_lower != p.row_upper)[single_rows]
    return bool((is_in_no_other_row | is_inequality).any())


def _substitute(afterwards: Step, chain: Chain) -> Chain:
    """Replace totals by their definitions, level by level. If any was replaced, run `afterwards`."""
    given = chain.p
    nonlinear = chain.flat.curved_variables()
    kept = chain.flat.hidden_variables()
    for _ in range(_LEVELS):
        substitution = Substitution.find(chain.p, nonlinear, kept)
        if substitution is None:
            break
        nonlinear = substitution.nonlinear
        chain = _with_substitution(chain, substitution, given)
    if chain.p is given:
        return chain
    return afterwards(chain)


def _with_substitution(chain: Chain, substitution: Substitution, given: Polyhedron) -> Chain:
    """Append a substitution, and compose its map x = forward·x′ + offset with the chain's own."""
    forward = substitution.forward
    offset = substitution.offset
    if chain.forward is not None:
        forward = sp.csr_array(chain.forward @ forward)
        offset = chain.forward @ offset + chain.offset
    defined = dict(chain.defined)
    defined.update(zip(substitution.rows.tolist(), substitution.columns.tolist(), strict=True))
    longer = chain.reduced(substitution, substitution.reduced)
    return replace(longer, forward=forward, offset=offset, given=given, defined=defined)


def _nest(chain: Chain) -> Chain:
    """Subtract equalities from the longer equalities that contain them."""
    nesting = Nesting.find(chain.p)
    if not nesting:
        return chain
    return chain.reduced(nesting, nesting.reduced)


WRITTEN_OUT = (_tighten, partial(_substitute, _tighten), _nest)
# A row that became a bound on a Flows' variable would lose its dual, so nothing is tightened.
WITH_FLOWS = (_check_bounds, _fix, partial(_substitute, _fix))
UNREDUCED = (_fix,)
UNREDUCED_WITH_FLOWS = (_check_bounds, _fix)
AS_0_1_2 = (_tighten, partial(_substitute, _tighten))


class Recipe(enum.Enum):
    """How far to take a model apart."""

    BEST = enum.auto()
    FOR_KERNEL = enum.auto()  # Look for coupling rows even in a small linear program.
    FOR_HIGHS = enum.auto()  # Nothing becomes a coupling row only so that a block suits the kernel.
    JOINED = enum.auto()  # No coupling rows are sought.
    UNREDUCED = enum.auto()  # No coupling rows are sought, and no row is altered.


def read(
    model: BlockData, clock: Clock, in_full: bool = False, conventions: Conventions = TODAYS
) -> Chain:
    """Read a model and make the first part of every chain, which leaves linear rows only."""
    with no_collection():
        return Chain.of(flatten(model, clock, conventions, in_full)).then(define)


def reduce(linear: Chain, recipe: Recipe = Recipe.BEST, may_be_whole: bool = True) -> Structure:
    """Make the rest of the chain by a recipe, and cut the model into blocks.

    `may_be_whole` says that the options allow a solver that ignores the blocks.
    """
    is_unreduced = recipe is Recipe.UNREDUCED
    splitting = Splitting(
        sought=recipe not in (Recipe.UNREDUCED, Recipe.JOINED),
        always=recipe is Recipe.FOR_KERNEL,
        allowed=Allowed(
            trips=True,
            caps=recipe is not Recipe.FOR_HIGHS,
            shared=recipe in (Recipe.BEST, Recipe.FOR_KERNEL),
        ),
        by_work=recipe is not Recipe.FOR_KERNEL,
    )
    steps: tuple[Step, ...]
    try:
        with no_collection():
            if linear.flat.hidden:
                steps = UNREDUCED_WITH_FLOWS if is_unreduced else WITH_FLOWS
                return Routing(linear.then(*steps))
            steps = UNREDUCED if is_unreduced else WRITTEN_OUT
            return _written_out(linear, steps, splitting, may_be_whole)
    except RecursionError:
        raise ModelError(f"model '{linear.flat.name}' nests its definitions too deeply") from None


def _written_out(
    linear: Chain, steps: tuple[Step, ...], splitting: Splitting, may_be_whole: bool = False
) -> Structure:
    """Reduce a model that has no `Flows`.

    An objective that is not convex as typed gets a second look, with the equalities used.
    """
    try:
        chain = linear.then(*steps)
        split = Split(chain.flat, forms_of(chain))
        # A joint function is solved as one system, whose factor its substituted totals would fill.
        if may_be_whole and split.joint and chain.defined:
            with_totals = _with_totals(linear)
            if with_totals is not None:
                return with_totals
        return Structure(chain, splitting, split)
    except NotConvex as refusal:
        eliminated = linear.then(_eliminate)
        if eliminated is not linear:
            with suppress(NotConvex):
                return Structure(eliminated.then(*steps), splitting)
        raise refusal from None


def _with_totals(linear: Chain) -> Structure | None:
    """Return a structure that keeps the totals as variables, if the objective is provably convex in them."""
    with suppress(NotConvex):
        chain = linear.then(_tighten)
        split = Split(chain.flat, forms_of(chain))
        if not split.unproved_joint():
            return Structure(chain, Splitting(), split)
    return None


def as_0_1_2(model: BlockData, clock: Clock, recipe: Recipe) -> Structure:
    """Return the blocks that a checkpoint of release 0.1.2 holds. They must never change."""
    splitting = Splitting(
        sought=True, always=recipe is Recipe.FOR_KERNEL, allowed=Allowed(tiny=200)
    )
    linear = read(model, clock, conventions=OF_0_1_2)
    return _written_out(linear, AS_0_1_2, splitting)
