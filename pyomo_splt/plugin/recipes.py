"""The lists of reductions that take a model to the engine, and the choice among them."""

import enum
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core.errors import ModelError
from pyomo_splt.plugin.chain import Chain, Step, Unchanged
from pyomo_splt.plugin.flows.routing import Routing
from pyomo_splt.plugin.objective.definitions import Definitions
from pyomo_splt.plugin.objective.elimination import Elimination
from pyomo_splt.plugin.objective.split import NotConvex, Split
from pyomo_splt.plugin.reading.clock import Clock, no_collection
from pyomo_splt.plugin.reading.conventions import OF_0_1_2, TODAYS, Conventions
from pyomo_splt.plugin.reading.flatten import flatten
from pyomo_splt.plugin.reductions.nesting import Nesting
from pyomo_splt.plugin.reductions.partition import Allowed
from pyomo_splt.plugin.reductions.substitution import Substitution
from pyomo_splt.plugin.reductions.tightening import Tightening, without_fixed
from pyomo_splt.plugin.structure import Splitting, Structure, forms_of

_LEVELS = 8  # Totals may be defined through other totals this many levels deep.
_TIGHTENINGS = 5


def define(chain: Chain) -> Chain:
    if not chain.flat.nonlinear:
        return chain
    reduction = Definitions(chain.flat)
    return chain.rewritten(reduction, reduction.reduced)


def _eliminate(chain: Chain) -> Chain:
    reduction = Elimination(chain.flat)
    return chain.rewritten(reduction, reduction.reduced) if reduction.replaced.any() else chain


def _fix(chain: Chain) -> Chain:
    return chain.reduced(Unchanged(), without_fixed(chain.p))


def _check_bounds(chain: Chain) -> Chain:
    """Crossed bounds, and rows that fail with no variable left, raise as they would in `_tighten`."""
    Tightening(chain.p)
    return chain


def _tighten(chain: Chain) -> Chain:
    """Fixing variables can leave further rows with just one, so repeat a few times."""
    for _ in range(_TIGHTENINGS):
        reduction = Tightening(chain.p)
        chain = chain.reduced(reduction, reduction.reduced)
        p = reduction.reduced
        a = reduction.reduced.matrix
        single = np.flatnonzero(np.diff(a.indptr) == 1)
        alone = np.bincount(a.indices, minlength=a.shape[1])[a.indices[a.indptr[single]]] == 1
        if not (alone | (p.row_lower != p.row_upper)[single]).any():
            break  # What is left are the leaves of networks, which do no harm.
    return chain


def _substitute(afterwards: Step, chain: Chain) -> Chain:
    given = chain.p
    nonlinear = chain.flat.curved_variables()
    kept = chain.flat.hidden_variables()
    for _ in range(_LEVELS):
        if (reduction := Substitution.find(chain.p, nonlinear, kept)) is None:
            break
        forward = reduction.forward
        offset = reduction.offset
        nonlinear = reduction.nonlinear
        if chain.forward is not None:
            forward = sp.csr_array(chain.forward @ forward)
            offset = chain.forward @ offset + chain.offset
        defined = {
            **chain.defined,
            **dict(zip(reduction.rows.tolist(), reduction.columns.tolist(), strict=True)),
        }
        chain = chain.reduced(
            reduction,
            reduction.reduced,
            forward=forward,
            offset=offset,
            given=given,
            defined=defined,
        )
    return chain if chain.p is given else afterwards(chain)


def _nest(chain: Chain) -> Chain:
    reduction = Nesting.find(chain.p)
    return chain.reduced(reduction, reduction.reduced) if reduction else chain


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
    UNREDUCED = enum.auto()  # Nor is any row altered.


def read(
    model: Any, clock: Clock, in_full: bool = False, conventions: Conventions = TODAYS
) -> Chain:
    """The first part of every chain, which leaves linear rows only."""
    with no_collection():
        return Chain.of(flatten(model, clock, conventions, in_full)).then(define)


def reduce(linear: Chain, recipe: Recipe = Recipe.BEST, may_be_whole: bool = True) -> Structure:
    """The rest of the chain. An objective that is not convex as typed gets a second look, with the equalities used."""
    whole = recipe is Recipe.UNREDUCED
    splitting = Splitting(
        sought=not whole and recipe is not Recipe.JOINED,
        always=recipe is Recipe.FOR_KERNEL,
        allowed=Allowed(
            trips=True,
            caps=recipe is not Recipe.FOR_HIGHS,
            shared=recipe in (Recipe.BEST, Recipe.FOR_KERNEL),
        ),
    )
    try:
        with no_collection():
            if linear.flat.hidden:
                return Routing(linear.then(*(UNREDUCED_WITH_FLOWS if whole else WITH_FLOWS)))
            steps = UNREDUCED if whole else WRITTEN_OUT
            return _written_out(linear, steps, splitting, may_be_whole)
    except RecursionError:
        raise ModelError(f"model '{linear.flat.name}' nests its definitions too deeply") from None


def _written_out(
    linear: Chain, steps: tuple[Step, ...], splitting: Splitting, may_be_whole: bool = False
) -> Structure:
    try:
        chain = linear.then(*steps)
        split = Split(chain.flat, forms_of(chain))
        # A joint function is solved as one system, whose factor its substituted totals would fill.
        if may_be_whole and split.joint and chain.defined and (found := _with_totals(linear)):
            return found
        return Structure(chain, splitting, split)
    except NotConvex as refusal:
        if (eliminated := linear.then(_eliminate)) is not linear:
            with suppress(NotConvex):
                return Structure(eliminated.then(*steps), splitting)
        raise refusal from None


def _with_totals(linear: Chain) -> Structure | None:
    """With the totals left as variables, if the objective can be proved convex so."""
    with suppress(NotConvex):
        chain = linear.then(_tighten)
        split = Split(chain.flat, forms_of(chain))
        if not split.unproved_joint():
            return Structure(chain, Splitting(), split)
    return None


def as_0_1_2(model: Any, clock: Clock, recipe: Recipe) -> Structure:
    """The blocks that a checkpoint of version 0.1.2 holds. They must never change."""
    splitting = Splitting(True, recipe is Recipe.FOR_KERNEL, Allowed(tiny=200))
    return _written_out(read(model, clock, conventions=OF_0_1_2), AS_0_1_2, splitting)
