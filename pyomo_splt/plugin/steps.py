"""The steps that add reductions to a chain, and the lists of steps that the recipes use."""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from pyomo_splt.plugin.chain import Chain, Step, Unchanged
from pyomo_splt.plugin.objective.definitions import Definitions
from pyomo_splt.plugin.objective.elimination import Elimination
from pyomo_splt.plugin.reading.polyhedron import Polyhedron
from pyomo_splt.plugin.reductions.nesting import Nesting
from pyomo_splt.plugin.reductions.substitution import Substitution
from pyomo_splt.plugin.reductions.tightening import Tightening, check_each, without_fixed

_LEVELS = 8  # Totals may be defined through other totals this many levels deep.
_TIGHTENINGS = 5


def define(chain: Chain) -> Chain:
    """Replace each variable that a nonlinear row defines, so that only linear rows are left."""
    if not chain.flat.nonlinear:
        return chain
    reduction = Definitions(chain.flat)
    return chain.rewritten(reduction, reduction.reduced)


def eliminate(chain: Chain) -> Chain:
    """Rewrite the objective with the help of the equalities, which may show it to be convex."""
    elimination = Elimination(chain.flat)
    if not elimination.replaced.any():
        return chain
    return chain.rewritten(elimination, elimination.reduced)


def _fix(chain: Chain) -> Chain:
    """Move the fixed variables to the rows' sides."""
    return chain.reduced(Unchanged(), without_fixed(chain.p))


def _check_bounds(chain: Chain) -> Chain:
    """Raise `Infeasible` for crossed bounds or a failing empty row, as `tighten` would, but change nothing."""
    Tightening(chain.p)
    return chain


def _check_each(chain: Chain) -> Chain:
    """Raise `Infeasible` for a fault that the engine would not see, and leave all other conflicts to it."""
    check_each(chain.p)
    return chain


def tighten(chain: Chain) -> Chain:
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


WRITTEN_OUT = (tighten, partial(_substitute, tighten), _nest)
# A row that became a bound on a variable of a Flows or a Blocks would lose its dual, so nothing is tightened.
WITH_FLOWS = (_check_bounds, _fix, partial(_substitute, _fix))
UNREDUCED = (_fix,)
UNREDUCED_WITH_FLOWS = (_check_bounds, _fix)
# A block of a `Blocks` that may be a network as it was typed.
AS_NETWORK = (_fix, _check_each)
AS_0_1_2 = (tighten, partial(_substitute, tighten))
