"""From a verdict of infeasibility to its certificate, in the model as it was typed.

Many solvers and reductions can prove a model infeasible, each in its own variables. None of those proofs is
mapped back. They only say where to look, and the certificate is then sought in the typed rows and checked there.
With no objective to mind, the dual simplex method finds one quickly, and with no row to spare.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_splt.core import terms as T
from pyomo_splt.core.arrays import Flags
from pyomo_splt.core.errors import OutOfTime, SubsolverError
from pyomo_splt.core.solution import Status
from pyomo_splt.plugin import verdicts
from pyomo_splt.plugin.by_rule.names import StandIn
from pyomo_splt.plugin.by_rule.written_out import WrittenOut, fits_written_out
from pyomo_splt.plugin.chain import Chain
from pyomo_splt.plugin.conflicts import certificates, wording
from pyomo_splt.plugin.conflicts.certificates import Certificate, Weights
from pyomo_splt.plugin.conflicts.hidden_rows import HiddenRows
from pyomo_splt.plugin.flows.routing import Routing
from pyomo_splt.plugin.outcome import Conflict, Outcome
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.reading.polyhedron import Polyhedron
from pyomo_splt.plugin.structure import Structure


class _Explanation(NamedTuple):
    message: str
    conflict: Conflict


def explained(outcome: Outcome, flat: FlatModel, write: Callable[[str], None]) -> Outcome:
    """Give an infeasible outcome its certificate, and a message that names it. Return any other as it is.

    If no certificate is found, the solver's own message stays.
    """
    solution = outcome.solution
    if solution.status != Status.INFEASIBLE or outcome.blamed is not None:
        return outcome  # A block of a Blocks that is to blame is next solved alone.
    try:
        found = _explanation(outcome, flat)
    except OutOfTime:
        found = _Explanation(f"{solution.message}; no time was left to find the whole conflict", [])
    except SubsolverError as error:
        found = _Explanation(f"{solution.message}; the whole conflict is unknown, as {error}", [])
    if found is None:
        found = _Explanation(solution.message, [])
    write(f"infeasible: {found.message}")
    solution = replace(solution, message=found.message)
    return replace(outcome, solution=solution, conflict=found.conflict, refuted=None)


def _explanation(outcome: Outcome, flat: FlatModel) -> _Explanation | None:
    """Seek the conflict in the model's rows, then with those that can be written out, and last over hidden ones."""
    structure = outcome.refuted
    narrowed = flat
    flat = _as_given(narrowed)
    # A side such as 0.3 − 0.1 − 0.2 is blamed only if nothing else is in conflict.
    cleaned, shift = verdicts.without_residues(Chain.of(flat), in_conflict=True)
    found = _in_rows(outcome, flat, _linear_rows(cleaned.flat))
    if found is None and shift.any():
        found = _in_rows(outcome, flat, _linear_rows(flat))
    if found is not None:
        return _Explanation(wording.describe(flat, found), _pairs(flat, found))

    whole = WrittenOut(flat).whole if flat.pooled and fits_written_out(flat) else flat
    p = _linear_rows(whole)
    terms: list[object] = []
    if structure is not None:
        p, terms = _with_domains(p, structure)
    if len(p.row_lower) > len(flat.constraints):
        found = certificates.among(p, np.ones(len(p.row_lower), bool), flat.clock.reading)
    if found is not None:
        return _Explanation(wording.describe(whole, found, terms), _pairs(whole, found))

    phrases = wording.hidden_rows(flat)
    if flat.pooled:
        found = _beyond_reach(outcome, narrowed, flat.polyhedron)
    if found is None and isinstance(structure, Routing):
        hidden = HiddenRows(flat, _linear_rows(flat), structure, outcome.solution)
        found = hidden.certificate()
        phrases = hidden.capacities() + phrases
    if found is None:
        return None
    return _Explanation(wording.describe(flat, found, others=phrases), _pairs(flat, found))


def _beyond_reach(outcome: Outcome, narrowed: FlatModel, given: Polyhedron) -> Certificate | None:
    """Return a certificate that rests on the range which a Blocks' totals can have, if one is found.

    The ends of that range stand for the blocks' rows, and so are not listed as bounds.
    """
    p = narrowed.polyhedron
    found = _in_rows(outcome, narrowed, _linear_rows(narrowed))
    if found is None:
        return None
    bounds = found.bounds
    is_given = bounds.sides(p.lower, p.upper) == bounds.sides(given.lower, given.upper)
    return found._replace(bounds=Weights(bounds.places[is_given], bounds.values[is_given]))


def _as_given(flat: FlatModel) -> FlatModel:
    """Return the model with the typed bounds on a Blocks' totals, which reading has narrowed."""
    p = flat.polyhedron
    lower = p.lower.copy()
    upper = p.upper.copy()
    for pooled in flat.pooled:
        lower[pooled.columns], upper[pooled.columns] = pooled.given_bounds
    return replace(flat, polyhedron=replace(p, lower=lower, upper=upper))


def _linear_rows(flat: FlatModel) -> Polyhedron:
    """Return the bounds and the linear rows, widened so that their rounding is never taken for the conflict."""
    p = verdicts.with_rounding(Chain.of(flat)).p
    return p.only_rows(~np.isin(np.arange(len(p.row_lower)), list(flat.nonlinear)))


def _in_rows(outcome: Outcome, flat: FlatModel, p: Polyhedron) -> Certificate | None:
    """Seek a certificate in p, and return it if it also holds with the model's own sides."""
    deadline = flat.clock.reading
    found = certificates.of_crossed_sides(p)
    if found is not None:
        return found
    found = certificates.first_among(p, _where_to_look(outcome, len(p.row_lower)), deadline)
    if found is None:
        return None

    is_own = flat.polyhedron.row_lower == flat.polyhedron.row_upper
    if outcome.refuted is not None:
        is_own[list(outcome.refuted.chain.defined)] = False
    found = certificates.within_one_block(p, found, is_own, deadline)
    return certificates.verified(flat.polyhedron, found.rows, found.bounds)


def _where_to_look(outcome: Outcome, count: int) -> Iterator[Flags]:
    """Yield ever larger sets of rows: those that the proof suspects, those that it may need, and all."""
    rows = np.arange(count)
    yield np.isin(rows, outcome.suspects)
    weights = outcome.solution.coupling_weights
    if outcome.refuted is not None and weights is not None:
        coupling = np.flatnonzero(outcome.refuted.linking)
        yield ~np.isin(rows, coupling[weights[: len(coupling)] == 0])
    yield np.ones(count, bool)


def _with_domains(p: Polyhedron, structure: Structure) -> tuple[Polyhedron, list[object]]:
    """Append a row for each end of a term's domain. Also return those terms' names."""
    terms = structure.terms
    limits, lower, upper = terms.limits
    term, side = np.array([pole[:2] for pole in terms.poles], int).reshape(-1, 2).T
    pole = terms.table.table[term, T.LOW + side]
    matrix = sp.csr_array(sp.vstack([limits, terms.totals[term]]))
    matrix.resize((matrix.shape[0], len(p.lower)))
    lower = np.append(lower, np.where(side == 0, pole, -np.inf))
    upper = np.append(upper, np.where(side == 1, pole, np.inf))
    names = [*terms.limit_names, *(name for _, _, name in terms.poles)]
    return p.with_rows(matrix, lower, upper), names


def _pairs(flat: FlatModel, found: Certificate) -> Conflict:
    """Return the weights of the model's own Constraints, and then of its Vars."""
    pairs: list[tuple[Any, float]] = []
    for members, weights in ((flat.constraints, found.rows), (flat.variables, found.bounds)):
        for place, weight in zip(weights.places.tolist(), weights.values.tolist(), strict=True):
            if place < len(members) and not isinstance(members[place], StandIn):
                pairs.append((members[place], weight))
    return pairs
