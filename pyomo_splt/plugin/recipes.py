"""The recipes that take a model to the engine, by the steps of `steps.py`."""

import enum
from contextlib import suppress

from pyomo.core.base.block import BlockData

from pyomo_splt.core.errors import ModelError
from pyomo_splt.plugin.again.terms import still_hold
from pyomo_splt.plugin.chain import Chain, Step
from pyomo_splt.plugin.flows.routing import Routing
from pyomo_splt.plugin.objective.split import NotConvex, Split
from pyomo_splt.plugin.objective.terms import ModelTerms
from pyomo_splt.plugin.reading.clock import Clock, no_collection
from pyomo_splt.plugin.reading.conventions import OF_0_1_2, TODAYS, Conventions
from pyomo_splt.plugin.reading.flatten import flatten
from pyomo_splt.plugin.reductions.partition import Allowed
from pyomo_splt.plugin.steps import (
    AS_0_1_2,
    UNREDUCED,
    UNREDUCED_WITH_FLOWS,
    WITH_FLOWS,
    WRITTEN_OUT,
    define,
    eliminate,
    tighten,
)
from pyomo_splt.plugin.structure import Splitting, Structure, forms_of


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


def reduce(
    linear: Chain,
    recipe: Recipe = Recipe.BEST,
    may_be_whole: bool = True,
    similar: Structure | None = None,
) -> Structure:
    """Make the rest of the chain by a recipe, and cut the model into blocks.

    `may_be_whole` says that the options allow a solver that ignores the blocks. A `similar` model's
    terms and cut are taken over, as far as they still fit.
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
        known=similar.chosen_cut if similar else None,
    )
    steps: tuple[Step, ...]
    try:
        with no_collection():
            if linear.flat.hides:
                steps = UNREDUCED_WITH_FLOWS if is_unreduced else WITH_FLOWS
                return Routing(linear.then(*steps))
            steps = UNREDUCED if is_unreduced else WRITTEN_OUT
            return _written_out(linear, steps, splitting, may_be_whole, similar)
    except RecursionError:
        raise ModelError(f"model '{linear.flat.name}' nests its definitions too deeply") from None


def _written_out(
    linear: Chain,
    steps: tuple[Step, ...],
    splitting: Splitting,
    may_be_whole: bool = False,
    similar: Structure | None = None,
) -> Structure:
    """Reduce a model that has no `Flows` and no `Blocks`.

    An objective that is not convex as typed gets a second look, with the equalities used.
    """
    try:
        chain = linear.then(*steps)
        forms = forms_of(chain)
        if (
            similar is not None
            and not similar.flat.hides
            and still_hold(similar.terms, chain.flat, forms)
        ):
            return Structure(chain, splitting, similar.terms)
        split = Split(chain.flat, forms)
        # A joint function is solved as one system, whose factor its substituted totals would fill.
        if may_be_whole and split.joint and chain.defined:
            with_totals = _with_totals(linear)
            if with_totals is not None:
                return with_totals
        return Structure(chain, splitting, ModelTerms(split, chain.p))
    except NotConvex as refusal:
        eliminated = linear.then(eliminate)
        if eliminated is not linear:
            with suppress(NotConvex):
                return Structure(eliminated.then(*steps), splitting)
        raise refusal from None


def _with_totals(linear: Chain) -> Structure | None:
    """Return a structure that keeps the totals as variables, if the objective is provably convex in them."""
    with suppress(NotConvex):
        chain = linear.then(tighten)
        split = Split(chain.flat, forms_of(chain))
        if not split.unproved_joint():
            return Structure(chain, Splitting(), ModelTerms(split, chain.p))
    return None


def as_0_1_2(model: BlockData, clock: Clock, recipe: Recipe) -> Structure:
    """Return the blocks that a checkpoint of release 0.1.2 holds. They must never change."""
    splitting = Splitting(
        sought=True, always=recipe is Recipe.FOR_KERNEL, allowed=Allowed(tiny=200)
    )
    linear = read(model, clock, conventions=OF_0_1_2)
    return _written_out(linear, AS_0_1_2, splitting)
